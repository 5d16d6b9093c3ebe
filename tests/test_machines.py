"""Generator models and events, against the unreduced network and against their limits."""

import runpy

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import gridkoop as gk
from manual import example
from oracles import after_fault, angle_error

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
# Anderson and Fouad's machines, with controls of our choosing.
TABLE = pd.DataFrame(
    {
        "bus": [0, 1, 2], "H": [23.64, 6.4, 3.01], "D": [20, 6, 3], "xd1": [0.0608, 0.1198, 0.1813],
        "xd": [0.146, 0.8958, 1.3125], "xq": [0.0969, 0.8645, 1.2578], "Td01": [8.96, 6, 5.89],
        "Tq01": [0.31, 0.535, 0.6], "KA": 20.0, "TA": 0.2, "R": 0.05, "TG": 2.0,
    }
)  # fmt: skip


@pytest.fixture(scope="module")
def net():
    net = pandapower.networks.case9()
    pp.runpp(net, numba=False)
    return net


def unreduced(net, m, shunts, stopped=()):
    """Return the state of Sauer and Pai's two-axis machines after `shunts` at each end time."""
    ws, v = 120 * np.pi, net._ppc["internal"]["V"]
    lines = net._ppc["internal"]["Ybus"].toarray()
    current = (lines @ v)[:3]
    nodal = lines - np.diag(np.r_[0, 0, 0, (lines @ v / v)[3:]])
    delta = np.angle(v[:3] + 1j * m["xq"] * current)
    i, e = (z * 1j * np.exp(-1j * delta) for z in (current, v[:3] + 1j * m["xd1"] * current))
    efd, pm = e.imag + (m["xd"] - m["xd1"]) * i.real, (v[:3] * current.conj()).real
    vref, pref = abs(v[:3]) + efd / m["KA"], pm

    def rates(t, state, shunt):
        delta, omega, eq, ed, efd, pm = state.reshape(6, 3)
        running = np.array([k not in stopped or t < 0.1 for k in range(3)])
        inner, source = running / (1j * m["xd1"]), (eq - 1j * ed) * np.exp(1j * delta)
        matrix = nodal + np.diag(np.pad(inner, (0, 6)) + shunt)
        terminal = np.linalg.solve(matrix, np.pad(inner * source, (0, 6)))[:3]
        i = inner * (source - terminal) * 1j * np.exp(-1j * delta)
        return (running * np.array([
            omega,
            (ws * (pm - ed * i.real - eq * i.imag) - m["D"] * omega) / (2 * m["H"]),
            (efd - eq - (m["xd"] - m["xd1"]) * i.real) / m["Td01"],
            ((m["xq"] - m["xd1"]) * i.imag - ed) / m["Tq01"],
            (m["KA"] * (vref - abs(terminal)) - efd) / m["TA"],
            (pref - omega / ws / m["R"] - pm) / m["TG"],
        ])).ravel()  # fmt: skip

    state, start = np.concatenate([delta, 0 * delta, e.imag, e.real, efd, pm]), 0.1
    for end, shunt in shunts.items():
        span = (start, end)
        state, start = (
            solve_ivp(rates, span, state, args=[shunt], rtol=1e-9, atol=1e-9).y[:, -1],
            end,
        )
    return state.reshape(6, 3)


def final(model, names, **events):
    run = gk.simulate(model, 1.5, 0.5, **events)
    return np.array([run.columns([f"{name}_{k}" for k in range(3)])[-1] for name in names])


def columns(table):
    return {name: column.to_numpy() for name, column in table.items()}


@pytest.mark.parametrize(
    ("machine", "states", "limits"),
    [
        ("two-axis:exciter,governor", "delta omega eq1 ed1 efd pm", {}),
        ("two-axis", "delta omega eq1 ed1", {"TA": 1e12, "TG": 1e12}),
        ("one-axis:exciter", "delta omega eq1", {"xq": TABLE.xd1, "TG": 1e12}),
    ],
)
def test_detailed_machines_follow_the_unreduced_network(net, machine, states, limits):
    model, impedance = gk.from_pandapower(net, TABLE, machine=machine), 0.01 + 0.03j
    ours = final(model, states.split(), fault=gk.Fault(7, 0.1, 0.1, impedance=impedance))
    theirs = unreduced(
        net, columns(TABLE.assign(**limits)), {0.2: np.eye(9)[7] / impedance, 1.5: 0}
    )
    assert ours == pytest.approx(theirs[: len(ours)], abs=1e-5)


def test_a_load_step_and_a_generator_trip_follow_the_unreduced_network(net):
    model = gk.from_pandapower(net, TABLE, machine="two-axis:exciter,governor")
    ours = final(model, ["delta", "omega"], events=[gk.LoadStep(4, 30, 10), gk.GeneratorTrip(2)])
    load = np.eye(9)[4] * (0.3 - 0.1j) / net.res_bus.vm_pu[4] ** 2
    assert ours == pytest.approx(unreduced(net, columns(TABLE), {1.5: load}, [2])[:2], abs=1e-5)


def test_with_frozen_fluxes_any_mix_of_machines_is_the_classical_grid(net):
    frozen = TABLE.assign(Td01=1e12, Tq01=1e12, model=["two-axis", "classical", "one-axis"])
    mixed, classical = (gk.from_pandapower(net, table) for table in (frozen, TABLE))
    assert mixed.state_names[6:] == ["eq1_0", "eq1_2", "ed1_0"]
    ours, theirs = (final(m, ["omega"], fault=gk.Fault(7)) for m in (mixed, classical))
    assert ours == pytest.approx(theirs, abs=1e-6)


def test_typical_values_do_not_depend_on_the_base_of_the_table(net):
    sizes, options = np.array([4.0, 2.0, 1.5]), {"machine": "two-axis:governor", "typical": True}
    own = pd.DataFrame({"bus": [0, 1, 2], "xd1": 0.25, "sn_mva": 100 * sizes})
    common = pd.DataFrame({"bus": [0, 1, 2], "xd1": 0.25 / sizes})
    first, second = (gk.from_pandapower(net, table, **options) for table in (own, common))
    assert first.eigenvalues() == pytest.approx(second.eigenvalues(), abs=1e-6)
    assert "Typical values, not data" in second.notes[0]


def test_machines_are_chosen_from_the_command_line(cli):
    command = "simulate kundur --machine one-axis --machine 2=two-axis:exciter --json"
    assert cli(command).json["names"][8:] == ["eq1_1", "eq1_2", "eq1_3", "eq1_4", "ed1_2", "efd_2"]


def test_a_cases_own_disturbance_carries_over_to_other_machines(cli):
    run = cli("simulate smib --machine one-axis:exciter --typical --json").json
    assert (run["names"], run["x"][0][1]) == (["delta", "omega", "eq1", "efd"], 12)


def test_a_machine_with_no_q_axis_circuit_is_one_axis_and_says_so(case):
    model = case("ne39", machine="two-axis")
    assert "ed1_30" not in model.state_names
    assert "Machine 30 is modelled as one-axis" in model.notes[0]


def test_lie_lifts_the_exciters_square_root_and_predicts_with_it(net):
    model = gk.from_pandapower(net, TABLE, machine="two-axis:exciter,governor")
    lie = gk.dictionary("lie", model)
    assert sum(name.startswith("sqrt") for name in lie.names) == 3
    truth = after_fault(model, 7, 0.12)
    predicted = gk.fit(gk.sample(model), lie, "generator").predict(truth.x[0])
    assert angle_error(model, predicted.x, truth.x) < 1e-3


def test_an_inverter_plugin_simulates_lifts_fits_and_predicts(net):
    gk.register(example("droop.py"))
    table = TABLE.assign(
        model=["classical", "classical", "droop"], xf=0.15, mp=0.05, mq=0.05, Tf=0.1
    )
    model = gk.from_pandapower(net, table)
    settled = gk.simulate(model, 40, 1, events=[gk.LoadStep(4, 20)]).x[-1]
    before, after = model.equilibrium, model.switched([gk.LoadStep(4, 20)])
    extra = after.outputs(settled[None])[0, -2] - model.outputs(before[None])[0, -2]
    assert settled[5] == pytest.approx(-120 * np.pi * 0.05 * extra, rel=1e-3)
    assert gk.lift(model.equations()).check()
    truth = after_fault(model, 7, 0.15)
    koopman = gk.fit(gk.sample(model), gk.dictionary("lie", model), "generator")
    assert angle_error(model, koopman.predict(truth.x[0]).x, truth.x) < 1e-3


def test_a_machine_that_does_not_start_at_rest_is_refused(net):
    class Restless(runpy.run_path(example("droop.py"))["Droop"]):
        def initial(self, p, voltage, current):
            return super().initial(p, voltage, current) | {"pref": 0.0}

    gk.register(machines={"restless": Restless})
    with pytest.raises(gk.GridkoopError, match=r"does not start at equilibrium.*'restless'"):
        gk.from_pandapower(net, TABLE.assign(sn_mva=100), machine="restless", typical=True)


def test_parallel_circuits_are_told_apart(case):
    kundur = case("kundur")
    with pytest.raises(gk.GridkoopError, match=r"2 parallel circuits on 7-8; name one: 7-8:1"):
        kundur.without((7, 8))
    assert kundur.without("7-8:1").reduced == pytest.approx(kundur.without((8, 7, 2)).reduced)
    with pytest.raises(gk.IslandingError):
        kundur.without("7-8:1").without("7-8:2")


@pytest.mark.parametrize(
    ("branch", "message"),
    [
        ((16, 19), "islands the grid: it cuts off buses 19, 20, 33, 34, with machines 33, 34"),
        ("2-30", "islands the grid: it cuts off bus 30"),
        ((16, 18), r"no line or transformer 16-18 in service \(bus 16 connects to"),
        ("16", "names no branch"),
    ],
)
def test_a_trip_that_islands_or_does_not_exist_says_so(ne39, branch, message):
    with pytest.raises(gk.GridkoopError, match=message):
        gk.simulate(ne39, fault=gk.Fault(16, trip=branch))


def test_switching_needs_no_new_factorisation(ne39, monkeypatch):
    monkeypatch.setattr("scipy.sparse.linalg.splu", lambda *_: pytest.fail("factorised again"))
    assert gk.clearing_time(ne39, 3, (3, 4)).seconds == 0.243
