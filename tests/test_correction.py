"""Learning what a case lacks: here, the stabilisers of Kundur's plants."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gridkoop as gk
from gridkoop.devices.correction import LAGS, Correction, is_learned
from gridkoop.devices.correction import Path as LearnedPath
from oracles import mode_damping_errors, terminal_records

EVENTS = [gk.Fault(bus, 1.0117, 0.0833, impedance=0.02j) for bus in (7, 9)]
pytestmark = pytest.mark.filterwarnings("ignore::gridkoop.GridkoopWarning")


@pytest.fixture(scope="module")
def real(case):
    return case("kundur-detailed")


@pytest.fixture(scope="module")
def dyr(real, tmp_path_factory):
    """The real plants, but for the stabiliser of machine 3."""
    path = tmp_path_factory.mktemp("case") / "case.dyr"
    path.write_text(re.sub(r"(?m)^3 'STAB1'.*\n", "", real.grid.recipe.dyr.path.read_text()))
    return path


@pytest.fixture(scope="module")
def lacking(dyr):
    return gk.load_case("kundur-detailed", dynamics=dyr)


@pytest.fixture(scope="module")
def records(real):
    return terminal_records(real, EVENTS, 60, 2e-4, 0, 7, ["1", "3"])


@pytest.fixture(scope="module")
def result(lacking, records):
    return gk.calibrate(lacking, records)


def test_a_missing_stabiliser_is_learned_and_a_right_plant_is_left_alone(real, lacking, result):
    assert result.fits.groupby("machine").change.first().to_dict() == {
        "1": "none",
        "3": "correction",
    }
    assert mode_damping_errors(real, lacking).max() > 5
    assert mode_damping_errors(real, result.model).max() < 0.5
    assert any("speed to field voltage, like a stabiliser" in note for note in result.model.notes)
    right = result.table.query("machine == '1'")
    assert ((right.low <= right.case) & (right.case <= right.high)).mean() > 0.9
    found, true = gk.clearing_time(result.model, 11), gk.clearing_time(real, 11).seconds
    assert found.interval[0] <= true <= found.interval[1]
    assert found.seconds == pytest.approx(true, rel=0.05)


def test_parameters_alone_do_not_give_that_damping(real, lacking, records):
    plain = gk.calibrate(lacking, records[0], correction=None)
    assert not plain.model.corrections
    assert any("machine 3 cannot fit" in warning for warning in plain.warnings)
    assert mode_damping_errors(real, plain.model).max() > 1


def test_the_filter_and_the_validation_use_the_correction(real, lacking, result):
    (other,) = terminal_records(real, [gk.LoadStep(9, 200, 50, 1.0117)], 60, 2e-4, 1, 7, ["3"])
    before, after = (gk.validate(m, other).table.mismatch[0] for m in (lacking, result.model))
    assert after < 1.6 < 3 < before
    true = gk.simulate(real, 7, 1 / 60, events=[gk.LoadStep(9, 200, 50, 1.0117)])
    found = gk.estimate(result.model, other)
    assert np.abs(found.columns(["omega_3"]) - true.columns(["omega_3"])).max() < 0.01


def test_the_offered_device_is_the_missing_one(real, result, tmp_path):
    assert list(result.offers) == ["3"]
    result.write_dyr(tmp_path / "new.dyr", offers=True)
    offered = gk.load_case("kundur-detailed", dynamics=tmp_path / "new.dyr")
    assert not offered.warnings
    assert "stabiliser" in [model.role for model in offered.machines[2].models]
    assert mode_damping_errors(real, offered).max() < 0.5


def test_a_dyr_file_says_what_it_leaves_out(lacking, result, tmp_path):
    with pytest.warns(gk.GridkoopWarning, match="leaves out that of machine 3"):
        result.write_dyr(tmp_path / "new.dyr")
    written = gk.load_case("kundur-detailed", dynamics=tmp_path / "new.dyr").parameters()
    assert written["EXST1.KA_3"] == lacking.parameters()["EXST1.KA_3"]
    assert written["H_3"] == pytest.approx(result.table.estimate["H_3"], rel=1e-4)


def test_the_command_stores_the_correction_and_draws_it(cli, real, dyr, records):
    records[0].to_frame().filter(regex="_3").to_csv("fault.csv")
    outputs = "-o new.toml -o new.html --json"
    report = cli("calibrate kundur-detailed --dynamics", dyr, "--data fault.csv", outputs).json
    (found,) = report["corrections"]
    assert found["machine"] == "3"
    assert re.search("3 '(STAB1|IEEEST|ST2CUT)' 1", found["offer"])
    assert "The learned paths of machine 3" in Path("new.html").read_text()
    text = Path("new.toml").read_text()
    assert tomllib.loads(text)["format"] == 2
    for options in ({}, {"loads": "impedance"}):
        stored = gk.load_case("new.toml", **options)
        assert mode_damping_errors(real, stored).max() < 1
        assert any(map(is_learned, stored.uncertainty.values))
    faults = {
        "lack LEARNED": re.sub(r'(?m)^"LEARNED.vs1_band2_3" = [^[].*\n', "", text),
        "learned observable": text.replace('"omega"', '"__import__(1)"'),
        "end of a learned path": text.replace('"vs"', '"valve"'),
    }
    for message, damaged in faults.items():
        Path("bad.toml").write_text(damaged)
        with pytest.raises(gk.GridkoopError, match=message):
            gk.load_case("bad.toml")


@pytest.mark.parametrize("name", ["linear", "delay:delays=2", "of-arrays"])
def test_any_dictionary_serves(real, lacking, name):
    def of_arrays(model):
        return lambda x: np.c_[np.tanh((x - model.centre) / 5), np.ones(len(x))]

    (record,) = terminal_records(real, EVENTS[1:], 30, 2e-4, 0, 7, ["3"])
    gk.register(dictionaries={"of-arrays": of_arrays})
    found = gk.calibrate(lacking, record, correction=name)
    assert found.model.corrections["3"].dictionary == name
    assert mode_damping_errors(real, found.model).max() < 1.5


def test_a_dictionary_that_cannot_serve_is_named(lacking, records):
    with pytest.raises(gk.GridkoopError, match="Did you mean 'lie'"):
        gk.calibrate(lacking, records, correction="lei")
    with pytest.raises(gk.GridkoopError, match="'lie-plants' cannot serve"):
        gk.calibrate(lacking, records[0], correction="lie-plants")


def test_runs_of_states_teach_the_same_correction(real, lacking, tmp_path):
    runs = [gk.simulate(real, 5, 1 / 120, events=[event]) for event in EVENTS[1:]]
    gk.fit(runs, gk.dictionary("lie-plants", lacking), "generator").save(tmp_path / "plants.gk")
    placed = gk.load(tmp_path / "plants.gk").placed(lacking)
    assert list(placed.corrections) == ["3"]
    assert mode_damping_errors(real, placed).max() < 1


def test_runs_too_short_to_teach_it_give_no_answer(real, lacking):
    runs, plants = gk.sample(real, 10), gk.dictionary("lie-plants", lacking)
    with pytest.raises(gk.GridkoopError, match="The case lacks a control of machine 3"):
        lacking.modes(learned=gk.fit(runs, plants, "generator"))
    assert len(lacking.modes(learned=gk.fit(runs, plants, "generator", correction=None)))


PATHS = [("omega", "vs"), ("v*q", "vref"), ("efd*v", "efd"), ("omega", "pref"), ("pm", "pm")]


@settings(max_examples=10)
@given(seed=st.integers(0, 1000))
def test_no_gains_move_the_equilibrium_before_or_after_a_trip(real, seed):
    paths = tuple(LearnedPath(*pair) for pair in PATHS)
    blank, random = real.with_corrections({"1": Correction("", paths)}), np.random.default_rng(seed)
    model = blank.tuned({k: random.normal(0, 0.02) for k in blank.parameters() if "band" in k})
    own = [model.state_names.index(name) for name in real.state_names]
    assert model.equilibrium[own] == pytest.approx(real.equilibrium, abs=1e-9)
    assert np.abs(model.rhs(model.equilibrium)).max() < 1e-8
    ours, plain = (m.without("7-8:1").equilibrium for m in (model, real))
    assert np.diff(ours[:4]) == pytest.approx(np.diff(plain[:4]), abs=1e-4)


def test_a_path_is_the_transfer_function_that_its_gains_state(real, lacking):
    """The last four bands with one gain are a washout behind a lag, which STAB1 can be as well."""
    lag, washout, gain = LAGS[1], LAGS[-1], 12.0
    learned = lacking.with_corrections({"3": Correction("", (LearnedPath("omega", "vs"),))})
    gains = {f"LEARNED.vs1_band{k}_3": gain / (2 * np.pi * 60) for k in (2, 3, 4, 5)}
    same = {"K_T": gain * (1 - lag / washout), "T": washout, "T1_T3": 0, "T3": lag, "T2_T4": 1}
    stated = real.tuned({f"STAB1.{name}_3": value for name, value in same.items()})
    assert mode_damping_errors(stated, learned.tuned(gains)).max() < 1e-3
