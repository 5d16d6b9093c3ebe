"""Set points as inputs, state-space matrices, and sampled controllers."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import sympy
from scipy import signal

import gridkoop as gk

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize(
    ("name", "options", "set_point"),
    [
        ("wscc9", {}, "pm"),
        ("wscc9", {}, "efd"),
        ("kundur", {"machine": "two-axis:exciter"}, "vref"),
        ("kundur-detailed", {}, "vref"),
        ("kundur-detailed", {}, "pref"),
    ],
)
def test_an_input_does_what_a_step_of_its_set_point_does(case, name, options, set_point):
    model, record = case(name, **options), ["p_2", "vm_7"]
    step = gk.simulate(
        model, 2, 0.1, events=[gk.SetPointStep(2, set_point, 0.02, 0.5)], record=record
    )
    driven = model.with_inputs([f"{set_point}_*"])
    run = gk.simulate(
        driven, 2, 0.1, inputs={f"{set_point}_2": lambda t: 0.02 * (t > 0.49)}, record=record
    )
    assert run.columns(step.names) == pytest.approx(step.x, abs=2e-5)
    assert np.abs(step.x[-1] - step.x[0]).max() > 1e-3


def test_scipy_and_python_control_take_the_matrices_of_the_case(case):
    import control

    model = case("kundur-detailed").with_inputs(["vref_1", "pref_3"])
    system, run = model.state_space(), gk.simulate(model, 3, 0.02, inputs={"vref_1": 1e-4})
    moved, held = (
        run.columns(model.state_names) - model.equilibrium,
        run.columns(list(model.inputs)),
    )
    theirs = control.ss(system.A, system.B, system.C, system.D)
    for linear in (
        signal.lsim(system, held, run.t)[1],
        control.forced_response(theirs, run.t, held.T).outputs.T,
    ):
        assert linear == pytest.approx(moved, abs=0.01 * np.abs(moved).max())


@pytest.mark.filterwarnings("ignore::gridkoop.GridkoopWarning")
@pytest.mark.parametrize("name", ["linear", "lie", "delay:delays=2"])
def test_the_lifted_matrices_follow_the_model(case, name):
    import control

    model = case("smib").with_inputs(["pm"])
    runs = gk.sample(model, 20, 1.0, 0.02, 0.05, 0.3, spread=0.05)
    system = gk.fit(runs, gk.dictionary(name, model)).state_space()
    true = gk.simulate(model, 1, 0.02, inputs={"pm": lambda t: 0.02 * (t > 0.1)})
    moved, held = true.x[:, :2] - model.equilibrium, true.x[:, 2]
    theirs = control.ss(system.A, system.B, system.C, system.D, system.dt)
    for lifted in (
        signal.dlsim(system, held)[1],
        control.forced_response(theirs, U=held).outputs.T,
    ):
        assert lifted == pytest.approx(moved, abs=0.05 * np.abs(moved).max())
    assert system.lift(
        np.tile(model.equilibrium, (3, 1))[0 if "delay" not in name else ...]
    ) == pytest.approx(0)


def test_a_controller_is_sampled_and_held():
    x, u = sympy.symbols("x u")
    model = gk.Model.from_equations({x: u}, [0], parameters={u: 0}).with_inputs(["u"])
    run = gk.simulate(model, 1, 0.05, [1.0], controller=lambda t, x: -2 * x, control_dt=0.1)
    assert run.x[::2, 0] == pytest.approx(0.8 ** np.arange(11))
    assert run.x[:-1, 1] == pytest.approx(np.repeat(-2 * 0.8 ** np.arange(10), 2))


def test_a_controlled_clearing_time_is_that_of_the_controlled_runs(case):
    model = case("smib").with_inputs(["pm"])
    options = {"controller": lambda t, x: np.clip(-x[1:], -0.2, 0.2), "control_dt": 0.05}
    idle = gk.clearing_time(model, 1, controller=lambda t, x: [0], control_dt=0.05).seconds
    found = gk.clearing_time(model, 1, **options).seconds
    assert found > idle == gk.clearing_time(case("smib"), 1).seconds
    for seconds, lost in ((found, False), (found + 0.001, True)):
        run = gk.simulate(model, 5, fault=gk.Fault(1, 0.1, seconds), **options)
        assert (model.watch(run.x).max() > np.pi) == lost


def test_a_wrong_controller_or_input_is_named(case):
    model = case("wscc9")
    with pytest.raises(gk.GridkoopError, match="set point 'vref_1'"):
        model.with_inputs(["vref_1"])
    with pytest.raises(gk.GridkoopError, match="use with_inputs"):
        gk.simulate(model, controller=lambda t, x: [0])
    with pytest.raises(gk.GridkoopError, match="one finite number for each input: pm_1, pm_2"):
        gk.simulate(model.with_inputs(["pm_*"]), controller=lambda t, x: [0])


def test_the_example_damps_the_inter_area_mode():
    (before, swing), (after, left) = runpy.run_path(EXAMPLES / "kundur_damping.py")[
        "main"
    ]().values()
    assert after > before + 10
    assert left < swing / 10


def test_the_example_s_predictive_control_lengthens_the_clearing_time():
    found = runpy.run_path(EXAMPLES / "koopman_mpc.py")["main"]([16], ["linear"])
    assert found["MPC on linear"][0] > 1.05 * found["no control"][0]
