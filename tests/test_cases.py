"""The bundled cases against the paper's appendix and against ANDES."""

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy.integrate import solve_ivp

import gridkoop as gk
from oracles import gap_between


def test_smib_has_the_operating_point_of_the_appendix(smib):
    (machine,) = smib.machines
    assert np.angle(smib.grid.flow.voltage[machine.site.node]) == pytest.approx(0.2243, abs=5e-5)
    assert machine.values["efd"] == pytest.approx(1.0854, abs=5e-5)
    assert smib.equilibrium == pytest.approx([0.3651, 0], abs=5e-5)
    assert smib.state_names == ["delta", "omega"]


def test_smib_has_the_four_coefficients_and_the_eigenvalues_of_the_appendix(smib):
    d, w = np.random.default_rng(0).uniform(-2, 2, (2, 20))
    rates = smib.rhs(smib.equilibrium + np.column_stack([d, w]))[:, 1]
    found = np.linalg.lstsq(np.column_stack([d**0, w, np.cos(d), np.sin(d)]), rates)[0]
    assert found == pytest.approx([21.3649, -1, -21.3649, -78.5772], abs=1e-4)
    assert smib.eigenvalues() == pytest.approx([-0.5 - 8.8503j, -0.5 + 8.8503j], abs=1e-4)


@pytest.mark.parametrize("name", ["ne39", "wscc9"])
def test_initial_values_and_eigenvalues_are_those_of_andes(case, reference, name):
    model, start = case(name), pd.read_csv(reference / f"{name}_init.csv")
    for ours, theirs in (("efd", "E_pu"), ("delta", "delta_rad"), ("pm", "Pm_pu")):
        assert [m.values[ours] for m in model.machines] == pytest.approx(start[theirs], abs=1e-6)
    values = pd.read_csv(reference / f"{name}_eig.csv")
    assert gap_between(values["real"] + 1j * values["imag"], model.eigenvalues()) < 1e-5


@pytest.mark.parametrize(
    ("file", "fault", "tolerance"),
    [
        ("bus16_notrip_100ms", gk.Fault(16, 0.1, 0.1), 1e-4),
        ("bus29_trip28-29_150ms", gk.Fault(29, 0.1, 0.15, (28, 29)), 1e-3),
    ],
)
def test_swings_are_those_of_andes(ne39, reference, file, fault, tolerance):
    theirs = pd.read_csv(reference / f"ne39_traj_{file}.csv", index_col="t")
    ours = gk.simulate(ne39, 3.0, 0.01, fault=fault).to_frame()
    assert list(ours.columns) == list(theirs.columns)
    assert np.abs(ours.to_numpy() - theirs.to_numpy())[:, :10].max() < tolerance


def test_the_papers_grid_holds_bus_39_fixed(case):
    model = case("ne39-paper")
    assert model.state_names == [f"{s}_{bus}" for s in ("delta", "omega") for bus in range(30, 39)]
    assert model.equilibrium[:9] == pytest.approx(case("ne39").equilibrium[:9], abs=1e-6)


def test_kundur_has_an_inter_area_mode_below_two_local_ones(case):
    values, shapes = np.linalg.eig(case("kundur").jacobian())
    slowest, *local = np.argsort(values.imag)[-3:]
    assert 0.4 < values[slowest].imag / (2 * np.pi) < 0.7
    assert np.abs(values[local].imag / (2 * np.pi) - 1.15).max() < 0.15
    speeds = shapes[4:, slowest]
    assert np.sign((speeds / speeds[0]).real).tolist() == [1, 1, -1, -1]


def test_events_are_hit_exactly_whatever_the_output_step(ne39):
    fault = gk.Fault(16, 0.1037, 0.0871, (16, 17))
    coarse, fine = (gk.simulate(ne39, 1.0, dt, fault=fault) for dt in (0.25, 0.001))
    assert coarse.t.tolist() == [0, 0.25, 0.5, 0.75, 1]
    assert coarse.x == pytest.approx(fine.x[::250], abs=1e-9)


@pytest.mark.parametrize("machine", ["classical", "two-axis:exciter,governor"])
def test_the_symbolic_equations_are_what_the_simulator_integrates(case, machine):
    model = case("kundur", machine=machine)
    rates = sympy.lambdify([model.states], list(model.equations().values()))
    run = gk.sample(model, 1, 1.0, 0.1)[0]
    theirs = solve_ivp(lambda t, x: rates(x), (0, 1), run.x[0], t_eval=run.t, rtol=1e-9, atol=1e-9)
    assert run.x == pytest.approx(theirs.y.T, abs=1e-6)


def test_samples_are_seeded_and_fill_their_box(ne39):
    first, again, other = (gk.sample(ne39, duration=0.01, seed=seed) for seed in (1, 1, 2))
    starts = np.abs([run.x[0] - ne39.equilibrium for run in first])
    assert 0.49 < starts[:, :10].max() <= 0.5
    assert 0.98 < starts[:, 10:].max() <= 1
    assert np.array_equal(first[7].x, again[7].x)
    assert not np.array_equal(first[7].x, other[7].x)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dt": 0}, "dt must be a positive"),
        ({"duration": np.nan}, "duration must be a positive"),
        ({"duration": 1e9}, "the limit is"),
        ({"x0": [1, 2, 3]}, "there are 2 states"),
        ({"x0": [np.nan, 0]}, "finite"),
        ({"fault": gk.Fault(7)}, "Bus 7 is not in the net"),
        ({"fault": gk.Fault(2)}, "infinite bus"),
        ({"fault": 1}, "not a Fault"),
    ],
)
def test_a_bad_simulation_is_refused_by_its_cause(smib, arguments, message):
    with pytest.raises(gk.GridkoopError, match=message):
        gk.simulate(smib, **arguments)
