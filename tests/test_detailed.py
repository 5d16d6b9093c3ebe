"""Simulation of detailed grids: loads, recorded signals, the sparse solver, islands and modes."""

import math
from pathlib import Path

import cloudpickle
import numpy as np
import pytest

import gridkoop as gk
from gridkoop.network.solver import Network
from small_cases import dyr, raw


@pytest.fixture(scope="module")
def detailed(case):
    return case("ne39-detailed")


@pytest.mark.parametrize(
    ("loads", "shares"),
    [
        ("impedance", (1, 0, 0)),
        ("current", (0, 1, 0)),
        ("power", (0, 0, 1)),
        ("20,30,50", (0.2, 0.3, 0.5)),
        ({"p": {"power": 0.5, "current": 0.5}, "q": "power"}, (0, 0.5, 0.5)),
    ],
)
def test_a_load_draws_what_its_law_says(loads, shares):
    dyr()
    lossless = {"branch": ["2,3,'1',0,0.15"], "transformer": ["1,2,0,'1',1,1,1", "0,0.1", "1", "1"]}
    model = gk.load_case(raw(**lossless), loads=loads)
    fault = gk.Fault(2, 0.1, 0.1, impedance=0.6j)
    run = gk.simulate(model, 0.3, fault=fault, record=["vm_*", "va_*", "p_1"]).to_frame()
    sent = run.vm_2 * run.vm_3 * np.sin(run.va_2 - run.va_3) / 0.15
    v = run.vm_2 / run.vm_2.iloc[0]
    assert v.min() < 0.9
    assert (run.p_1 - sent).to_numpy() == pytest.approx(
        0.3 * np.dot(shares, [v**2, v, v**0]), abs=1e-7
    )


def test_constant_power_gives_way_to_an_impedance_in_a_fault():
    dyr()
    lossless = {"branch": ["2,3,'1',0,0.15"], "transformer": ["1,2,0,'1',1,1,1", "0,0.1", "1", "1"]}
    model = gk.load_case(raw(**lossless), loads="power")
    at = (
        gk.simulate(model, 0.2, fault=gk.Fault(2, impedance=0.05j), record=["v[ma]_*", "p_1"])
        .to_frame()
        .iloc[-1]
    )
    assert at.p_1 - at.vm_2 * at.vm_3 * math.sin(at.va_2 - at.va_3) / 0.15 == pytest.approx(
        0.3 * (at.vm_2 / 0.7) ** 2
    )


@pytest.mark.parametrize("loads", ["powr", (0.5, 0.2, 0.1), {"p": "power", "r": "power"}, 3])
def test_a_wrong_choice_of_loads_is_refused(loads):
    with pytest.raises(gk.GridkoopError, match="load"):
        gk.load_case("smib", loads=loads)


@pytest.mark.parametrize("loads", [None, "power"])
def test_the_sparse_solver_gives_what_the_reduced_matrix_gives(monkeypatch, loads):
    events, runs = (
        [gk.Fault(16, trip="16-17"), gk.GeneratorTrip(30, 0.5), gk.LoadStep(4, 50, 10, 0.7)],
        [],
    )
    for sparse in (False, True):
        monkeypatch.setattr(Network, "prefers_sparse", sparse)
        runs.append(
            gk.simulate(
                gk.load_case("ne39-detailed", loads=loads), 1, events=events, record=["vm_*"]
            ).x
        )
    assert runs[0] == pytest.approx(runs[1], abs=1e-3)


def test_recorded_voltages_are_those_that_a_pmu_sees(detailed):
    run = gk.simulate(
        detailed,
        8,
        0.02,
        events=[gk.GeneratorTrip(32)],
        record=["vm_30", "va_30", "pm_30", "efd_3?"],
    )
    seen, table = gk.measure(detailed, run, 0).to_frame(), run.to_frame()
    assert (table.vm_30 * np.exp(1j * table.va_30)).to_numpy() == pytest.approx(
        seen.vr_30 + 1j * seen.vi_30
    )
    assert table.va_30.iloc[-1] < -math.pi
    assert table.pm_30.iloc[0] == pytest.approx(2.5)
    assert (
        gk.assess(gk.simulate(detailed, 6, fault=gk.Fault(16), record=["vm_16"])).verdict
        == "stable"
    )
    with pytest.raises(gk.GridkoopError, match=r"'efd_99'.*efd, eq"):
        gk.simulate(detailed, record=["efd_99"])


def test_a_set_point_step_ends_where_the_gain_says(detailed):
    run = gk.simulate(
        detailed, 60, 1, events=[gk.SetPointStep(30, "vref", 0.02)], record=["vm_30", "efd_30"]
    )
    voltage, field = (run.x[-1] - run.x[0])[-2:]
    assert field == pytest.approx(100 * (0.02 - voltage), rel=1e-2)
    with pytest.raises(gk.GridkoopError, match=r"Did you mean 'vref'"):
        gk.simulate(detailed, events=[gk.SetPointStep(30, "vrev", 0.02)])


def test_a_classical_machine_takes_a_step_of_its_power(smib):
    run = gk.simulate(smib, 30, 1, events=[gk.SetPointStep(1, "pm", 0.1)], record=["p"])
    assert run.x[-1, -1] == pytest.approx(0.9, abs=1e-5)


def test_dropping_a_radial_machine_is_tripping_it_with_its_transformer():
    model = gk.load_case("wscc9", drop_islands=True)
    dropped = gk.simulate(model, events=[gk.Trip("3-6")], record=["vm_3"])
    assert dropped.x[:, :6] == pytest.approx(
        gk.simulate(model, events=[gk.GeneratorTrip(3)]).x, abs=1e-7
    )
    assert dropped.x[-1, -1] == 0
    assert "85 MW of generation" in dropped.notes[-1]
    assert "islands the grid" not in set(gk.screen(model).status)


def test_the_modes_of_one_machine_are_those_of_its_swing_equation(smib):
    (mode,) = smib.modes().itertuples()
    assert mode.eigenvalue == pytest.approx(-0.5 + 1j * math.sqrt(-smib.jacobian()[1, 0] - 0.25))
    assert mode.participation == pytest.approx({"delta": 0.5, "omega": 0.5})


def test_kundur_s_areas_swing_against_each_other_and_stabilisers_damp_them(case):
    model = case("kundur-detailed")
    bare = model.tuned({f"STAB1.K_T_{k}": 0 for k in range(1, 5)})
    with_them, without = (
        m.modes().query("0.5 < frequency_hz < 0.7").iloc[0] for m in (model, bare)
    )
    assert without.damping_pct < 2 < 10 < with_them.damping_pct
    assert (without["shape"]["omega_1"] / without["shape"]["omega_3"]).real < 0


def test_the_modes_after_a_trip_are_those_of_the_ringdown(case):
    model = case("kundur-detailed").tuned({f"STAB1.K_T_{k}": 5 for k in range(1, 5)})
    run = gk.simulate(model, 25, 0.02, events=[gk.Trip("7-8:1")])
    seen = gk.assess(run, window=(8, 25)).modes.query("frequency_hz > 0.3").iloc[0]
    mode = model.without("7-8:1").modes().query("0.3 < frequency_hz < 0.7").iloc[0]
    assert seen.frequency_hz == pytest.approx(mode.frequency_hz, rel=0.01)
    assert seen.damping_pct == pytest.approx(mode.damping_pct, abs=0.5)


def test_a_detailed_model_travels_to_a_worker():
    model = gk.load_case("kundur-detailed", loads="current")
    copy = cloudpickle.loads(cloudpickle.dumps(model))
    assert gk.clearing_time(copy, 7, "7-8:1").seconds == gk.clearing_time(model, 7, "7-8:1").seconds


def test_the_commands_take_a_raw_file_and_a_case_file_names_the_same(cli):
    raw(), dyr("1 'SEXS' 1 0.1 10 100 0.1 -4 5 /", name="other.dyr")
    flags = "case.raw --dynamics other.dyr --loads p=current,q=impedance"
    Path("c.toml").write_text(
        'network = "case.raw"\ndynamics = "other.dyr"\nloads = { p = "current" }\n'
    )
    modes = cli(f"modes {flags} --json -o modes.html -o modes.csv").json["modes"]
    assert modes == cli("modes c.toml --json").json["modes"]
    assert "Electromechanical modes" in Path("modes.html").read_text()
    run = cli(
        f"simulate {flags} --set-point vref_1=0.02@1 --record vm_1,efd_* --json -o run.html"
    ).json
    assert run["names"][-2:] == ["vm_1", "efd_1"]
    assert run["x"][-1][-2] > run["x"][0][-2] + 0.005
    assert len(cli(f"screen {flags} --json").json["contingencies"]) == 4
    assert "Name the raw file" in cli("modes other.dyr").error
