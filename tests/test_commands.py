"""The main job and the paper, through the command line."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gridkoop as gk

EXAMPLE = Path(__file__).parents[1] / "plugins/example/gridkoop_harmonics.py"


def assert_self_contained(file, pictures):
    page = Path(file).read_text()
    sources = re.findall(r'(?:src|href)="(.{5})(?!,")', page)
    assert sources == ["data:"] * pictures


def test_the_examples_are_written_once_and_never_over_a_users_changes(cli):
    assert cli("examples my/own").status == 0
    assert gk.load_case("my/own/new-england.raw").describe().startswith("new-england: 39 buses")
    Path("my/own/new-england.dyr").write_text("mine")
    assert "new-england.dyr, which is there already" in cli("examples my/own").err
    assert Path("my/own/new-england.dyr").read_text() == "mine"
    refused = cli("examples my/own/new-england.dyr")
    assert (refused.status, "Cannot make the folder" in refused.err) == (2, True)


def test_a_prediction_and_an_estimate_are_tabulated_in_the_units_of_a_simulation(cli):
    start = "--deviation delta=0.5 --duration 1"
    cli("fit smib -o smib.gk")
    commands = (
        f"simulate smib {start} --dt 0.005 --noise 0.001 --pmu pmu.csv",
        f"predict smib.gk {start} -o predicted.csv",
        "estimate smib.gk pmu.csv --noise 0.001 -o estimated.csv",
    )
    for shown in (cli(command).out for command in commands):
        first = float(re.search(r"delta, ° +(\S+)", shown)[1])
        assert first == pytest.approx(np.degrees(gk.load_case("smib").equilibrium[0] + 0.5), abs=1)
        assert "omega, rad/s" in shown


def test_a_warning_points_at_the_users_own_line(smib):
    koopman = gk.fit(gk.sample(smib, angle=0.1), gk.dictionary("poly", smib))
    with pytest.warns(gk.GridkoopWarning, match="far outside") as caught:
        koopman.predict(smib.equilibrium + np.array([1.0, 0.0]), 0.5)
    assert caught[0].filename == __file__


def test_the_study_of_new_england_sets_lie_far_ahead_of_the_baselines(cli):
    outcome = cli("study ne39 --json")
    study = outcome.json
    errors = {
        row["dictionary"]: row["max_angle_error_rad"] or np.inf
        for row in study["predictions"]
        if row["method"] == "relift"
    }
    assert errors.pop("lie") < 0.02
    assert errors.keys() == {"linear", "poly", "rbf"}
    assert min(errors.values()) > 0.2
    assert {"estimator", "observables"} <= study["predictions"][0].keys()
    assert (study["case"], len(study["modes"])) == ("ne39", 9)
    assert "Learning with lie" in outcome.err
    assert_self_contained("study-ne39.html", 4)


def test_the_study_of_one_machine_has_a_phase_portrait_and_takes_another_disturbance(cli):
    outcome = cli("study smib --deviation delta=1.5,omega=-15 --dictionary lie")
    assert "delta +1.5, omega -15" in outcome.out
    assert re.search(r"1\.408\d +1\.4086", outcome.out)
    assert "Phase portrait" in Path("study-smib.html").read_text()


def test_a_study_with_a_trip_and_noise_learns_the_network_after_the_fault(cli):
    study = cli("study wscc9 --fault 8 --trip 8-9 --noise 1e-3 --dictionary lie --json").json
    assert study["disturbance"] == "a 161 ms fault at bus 8, cleared by opening 8-9"
    assert study["predictions"][0]["estimator"] == "generator"
    assert study["predictions"][0]["max_angle_error_rad"] < 0.05


def test_simulate_writes_what_the_library_computes(cli, case):
    text = cli("simulate wscc9 --fault 8 --clear 0.05 --trip 8-9 --load-step 5=20,5@1").out
    events = [gk.Fault(8, 0.1, 0.05, (8, 9)), gk.LoadStep(5, 20, 5, 1.0)]
    expected = gk.simulate(case("wscc9"), events=events).to_frame()
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(text), index_col="t"), expected)


def test_lift_prints_the_appendix_as_text_or_latex(cli):
    assert re.search(r"d/dt Δomega = .*78\.577", cli("lift smib --centred").out)
    latex = cli("lift smib --latex").out
    assert latex.startswith(r"\begin{align*}")
    assert r"\frac{d}{dt} z_{1} &= \omega z_{2}" in latex


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("study smib -o report.pdf", "must be one of .html"),
        ("study smib -o absent/report.html", "its folder does not exist"),
        ("study smib --deviation angle=1", "Unknown state 'angle'"),
        ("simulate smib --clear 0.1", "go with --fault"),
        ("simulate wscc9 --load-step 5", "NAME=VALUE"),
        ("cct wscc9 --bus 77", "Bus 77 is not in the net"),
        ("cct wscc9 --bus 8 --horizon 0.5", "must lie after the longest fault"),
        ("cct smib", "--bus"),
        ("assess kept.csv -o kept.csv", "is an input"),
        ("assess absent.csv", "absent.csv does not exist"),
        ("predict kept.csv --x0 1", "not a whole gridkoop model"),
        ("calibrate smib", "--data"),
    ],
)
def test_bad_input_gets_one_message_and_loses_nothing(cli, command, message):
    Path("kept.csv").write_text("t,a\n0,1\n")
    outcome = cli(command)
    assert message in outcome.error
    assert not outcome.out
    assert Path("kept.csv").read_text() == "t,a\n0,1\n"


def test_reproduce_sets_each_printed_value_beside_ours(cli, monkeypatch):
    monkeypatch.setattr("gridkoop.studies.paper.GRID_SECONDS", 0.1)  # only its sizes are checked
    result = cli("reproduce --json --dictionary harmonics --plugin", EXAMPLE).json
    claims = {claim["claim"]: claim["reproduces"] for claim in result["claims"]}
    assert claims["Table III, rows p2, p3 and p4"]
    assert claims["Table III, row Lie, with sin δ·cos δ for ω·sin δ"]
    assert not claims["Table III, row Lie, with the six observables of the text"]
    table = pd.DataFrame(result["table_iv"]).query("statistic == 'max δ error'")
    peaks = table.groupby("dictionary").ours.apply(list)
    assert table.query("dictionary == 'Lie'").printed.tolist() == [1.5096, 1.5572]
    assert peaks["no motion"] == pytest.approx([1.82, 1.91], abs=0.01)
    assert max(peaks["closed, re-lifted"] + peaks["harmonics, re-lifted"]) < 0.1
    sizes = {row["dictionary"]: row["observables"] for row in result["ne39"]}
    assert (sizes["Lie"], sizes["p2"], sizes["rbf311"]) == (468, 190, 311)
    assert_self_contained("reproduce.html", 3)


def test_fit_writes_the_model_and_its_reports(cli):
    assert cli("fit smib -o m.gk -o fit.html -o fit.csv").status == 0
    assert gk.load("m.gk").estimator == "edmd"
    assert "Learned modes" in Path("fit.html").read_text()
    assert pd.read_csv("fit.csv").frequency_hz[0] == pytest.approx(1.4086, abs=1e-3)


def test_latex_holds_a_users_name_as_text(cli):
    row = r"{bus = 1, H = 5, xd1 = 0.2, D = 1, name = 'A&B \input{x}%'}"
    Path("c.toml").write_text(f"network = 'case9'\ntypical = true\nmachines = [{row}]")
    assert r"{\delta}_{\text{A\&B \textbackslash{}input\{x\}\%}}" in cli("lift c.toml --latex").out
