"""lie-plants, always given a case whose parameters are 15 to 20 % wrong."""

import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
import sympy

import gridkoop as gk
from gridkoop.studies.plants import wrong_case
from manual import example
from oracles import angle_error, mild_noisy_runs

FAULT = gk.Fault(7, 0.1, 0.15, "7-8:1")


def _learn(data, case):
    return gk.fit(data, gk.dictionary("lie-plants", case), "generator")


def _error(real, case, koopman, fault=FAULT):
    runs = gk.simulate(case, 3, fault=fault, learned=koopman), gk.simulate(real, 3, fault=fault)
    return angle_error(real, *(run.x for run in runs))


@pytest.fixture(scope="module")
def real(case):
    return case("kundur-detailed")


@pytest.fixture(scope="module")
def wrong(real):
    return wrong_case(real, 0)


@pytest.fixture(scope="module")
def runs(real):
    return gk.sample(real)


@pytest.fixture(scope="module")
def koopman(runs, wrong):
    return _learn(runs, wrong)


def test_learned_plants_go_through_a_fault_and_a_trip(real, wrong, koopman):
    assert _error(real, wrong, koopman) < 0.01 < _error(real, wrong, None)
    assert not koopman.warnings


def test_a_case_that_is_wrong_in_another_way_gives_the_same_plants(real, runs, wrong, koopman):
    other = wrong_case(real, 1)
    ours, theirs = (
        koopman.placed(wrong).parameters(),
        _learn(runs, other).placed(other).parameters(),
    )
    for name in ("H_1", "xd1_2", "Td01_3", "xq_4", "EXST1.KA_1"):
        assert ours[name] == pytest.approx(theirs[name], rel=2e-3)
        assert ours[name] == pytest.approx(real.parameters()[name], rel=2e-3)


def test_a_gain_that_a_few_samples_show_is_not_taken_as_known(real, runs, wrong):
    run = gk.simulate(wrong, 3, fault=FAULT, learned=_learn(runs[:6], wrong), band=0.9)
    true = gk.simulate(real, 3, fault=FAULT).x
    assert ((run.lower <= true) & (true <= run.upper))[20:, real.angles].mean() > 0.9


def test_what_is_taken_from_the_case_is_listed(koopman, wrong):
    notes = " ".join(gk.simulate(wrong, 0.1, learned=koopman).notes)
    assert "never reached these limits" in notes
    assert "network" in notes


def test_the_commands_take_saved_plants(cli, real, wrong, koopman):
    koopman.save("plants.gk")
    assert b'"format": 2' in zipfile.ZipFile("plants.gk").read("header.json").replace(
        b'":2', b'": 2'
    )
    values = "".join(f'"{key}" = {value}\n' for key, value in wrong.parameters().items())
    Path("wrong.toml").write_text(f'format = 1\nbase = "kundur-detailed"\n[parameters]\n{values}')
    Path("list.csv").write_text("bus,trip\n7,7-8:1\n")
    given, true = (
        "wrong.toml --learned plants.gk --json",
        gk.clearing_time(real, 7, "7-8:1").seconds,
    )
    found = cli(f"cct {given} --bus 7 --trip 7-8:1").json
    assert found["seconds"] == pytest.approx(true, abs=0.002)
    assert found["interval"][0] <= found["seconds"] <= found["interval"][1]
    (row,) = cli(f"screen {given} --contingencies list.csv").json["contingencies"]
    assert row["low_ms"] <= row["clearing_time_ms"] == found["clearing_time_ms"] <= row["high_ms"]
    mode = cli(f"modes {given}").json["modes"][0]
    assert np.abs(real.eigenvalues() - complex(**mode["eigenvalue"])).min() < 1e-3
    assert mode["damping_low_pct"] <= mode["damping_pct"] <= mode["damping_high_pct"]
    run = cli(f"simulate {given} --fault 7 --clear 0.1 --duration 1 --band 0.9").json
    assert (np.array(run["lower"]) <= run["x"]).all()
    assert "none of the learned" in cli("cct ne39 --bus 16 --learned plants.gk").error
    assert "hold no network" in cli("predict plants.gk --deviation delta_1=0.1").error


def test_plants_are_learned_from_another_program_s_files(cli, real, runs, wrong):
    for k, run in enumerate(runs[:12]):
        table = run.to_frame().join(gk.measure(real, run, 0).to_frame().filter(regex="^[vi]"))
        table.to_csv(f"run{k}.csv")
    koopman = _learn([gk.read(f"run{k}.csv") for k in range(12)], wrong)
    assert _error(real, wrong, koopman) < 0.01
    files = "run0.csv run1.csv"
    assert cli(f"fit kundur-detailed --dictionary lie-plants -o p.gk --data {files}").status == 0


def test_a_control_that_the_case_lacks_is_warned_of_by_the_plant_s_name(real, wrong):
    lacking = wrong.tuned({"STAB1.K_T_2": 0})
    with pytest.warns(gk.GridkoopWarning, match=r"(?<!\d, )machine 2\b"):
        _learn(gk.sample(real, runs=8), lacking)


def test_two_axis_machines_are_learned_from_noisy_data(case):
    real = case("ne39", machine="two-axis:exciter")
    wrong = wrong_case(real, 3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gk.GridkoopWarning)
        found = gk.clearing_time(wrong, 16, learned=_learn(mild_noisy_runs(real, 0, 0.2, 1), wrong))
    true = gk.clearing_time(real, 16).seconds
    assert found.seconds == pytest.approx(true, rel=0.01)
    assert found.interval[0] <= true <= found.interval[1]


def test_the_observables_grow_with_the_plants(case):
    counts = [len(gk.dictionary("lie-plants", case(name))) for name in ("kundur", "ne39")]
    assert counts[0] / 4 == counts[1] / 10


def test_a_plugin_s_machine_is_learned_unchanged():
    gk.register(example("droop.py"))
    real = gk.load_case("ne39", machine={"30": "droop"}, typical=True)
    wrong = wrong_case(real, 0)
    koopman = _learn(gk.sample(real, runs=8), wrong)
    assert _error(real, wrong, koopman, gk.Fault(16, 0.1, 0.1, "16-17")) < 0.01


def test_a_study_of_detailed_plants_compares_with_driven_baselines(cli):
    rows = cli("study kundur-detailed --runs 8 --json").json["predictions"]
    errors = {row["dictionary"]: row["max_angle_error_rad"] for row in reversed(rows)}
    assert errors["lie-plants"] < 0.01
    assert {"linear", "poly", "rbf"} <= {name.partition(":")[0] for name in errors}


def test_lie_plants_needs_a_grid_and_motion(real):
    with pytest.raises(gk.GridkoopError, match="no grid"):
        gk.dictionary(
            "lie-plants", gk.Model.from_equations({sympy.Symbol("x"): -sympy.Symbol("x")})
        )
    with pytest.raises(gk.GridkoopError, match="excitation"):
        _learn(gk.simulate(real, 2), real)


def test_the_wrong_case_of_a_study_is_still_a_stable_machine(case):
    assert wrong_case(case("kundur-detailed"), 0).eigenvalues().real.max() < 1e-6
