"""Equations with inputs and with corners."""

from pathlib import Path

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lsim

import gridkoop as gk

x, y, u = sympy.symbols("x y u")
CORNERS = [
    sympy.Max(-0.2, sympy.Min(x, 0.3)),
    sympy.Abs(x - y),
    sympy.sign(x) * y,
    sympy.Heaviside(x - 0.1),
    sympy.Piecewise((x - 0.1, x > 0.1), (x + 0.1, x < -0.1), (0, True)),
    sympy.sin(sympy.Max(x, y) ** 2),
]


@pytest.fixture(scope="module")
def spring():
    return gk.Model.from_equations({x: y, y: -4 * x - 0.5 * y + u}, inputs={u: 0.4})


@pytest.fixture(scope="module")
def pendulum():
    return gk.Model.from_equations(
        {x: y, y: -sympy.sin(x) - 0.3 * y + u * sympy.cos(x)}, inputs=[u]
    )


def _gentle(t):
    return 0.4 + 0.2 * np.cos(t)


def _spring_answer(t, force):
    return lsim(
        ([[0, 1], [-4, -0.5]], [[0], [1]], np.eye(2), [[0], [0]]), force, t, [0.1, 0], False
    )[2]


def test_a_run_holds_each_sample_of_an_input_until_the_next(spring):
    run = gk.simulate(spring, 3, 0.05, inputs={"u": np.sin})
    assert spring.equilibrium == pytest.approx([0.1, 0])
    assert run.names == ["x", "y", "u"]
    assert run.x[:, :2] == pytest.approx(_spring_answer(run.t, np.sin(run.t)), abs=1e-6)


@pytest.mark.parametrize("method", ["relift", "linear"])
def test_edmd_with_control_is_exact_on_a_linear_system(spring, method):
    gk.fit(gk.sample(spring), gk.dictionary("linear", spring)).save("spring.gk")
    koopman = gk.load("spring.gk")
    found = koopman.predict([0.1, 0], 3, method, inputs={"u": _gentle})
    assert found.x == pytest.approx(_spring_answer(found.t, _gentle(found.t)), abs=1e-5)
    assert koopman.modes().eigenvalue.tolist() == pytest.approx([-0.25 + 3.9375**0.5 * 1j])


def test_the_lifting_learns_how_an_input_acts_far_from_the_data(pendulum):
    koopman = gk.fit(gk.sample(pendulum), gk.dictionary("lie", pendulum), "generator")
    push = {"u": lambda t: 2.0 * (t < 1.5)}
    found = koopman.predict([1, 0], 4, inputs=push)
    true = gk.simulate(pendulum, 4, koopman.dt, [1, 0], inputs=push)
    assert found.x == pytest.approx(true.x[:, :2], abs=5e-3)


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [({"v": 1}, "input"), ({"u": [1, 2]}, "shape"), ({"u": np.nan}, "finite"), ([1], "mapping")],
)
def test_bad_inputs_are_refused(spring, inputs, cause):
    with pytest.raises(gk.GridkoopError, match=cause):
        gk.simulate(spring, 1, inputs=inputs)


def test_a_model_with_no_inputs_takes_none(smib):
    with pytest.raises(gk.GridkoopError, match="no inputs"):
        gk.simulate(smib, 1, inputs={"u": 1})


def test_a_case_file_names_its_inputs_and_the_commands_take_them(cli):
    Path("lag.toml").write_text('format = 1\ninputs = ["u"]\n[equations]\nx = "u - x"\n')
    Path("u.csv").write_text("t,u\n0,1\n1,1\n2,1\n")
    assert cli("fit lag.toml --dictionary linear -o lag.gk").status == 0
    for command in ("simulate lag.toml", "predict lag.gk"):
        run = cli(f"{command} --inputs u.csv --duration 2 --json").json
        assert np.array(run["x"])[:, 0] == pytest.approx(1 - np.exp(-np.array(run["t"])), abs=1e-5)


@pytest.mark.parametrize("corner", CORNERS, ids=str)
@pytest.mark.parametrize("quadratic", [False, True])
def test_a_corner_is_lifted_exactly(corner, quadratic):
    assert gk.lift({x: y, y: u - corner - y}, quadratic, [u]).check()


@pytest.fixture(scope="module", params=CORNERS[::2], ids=str)
def cornered(request):
    model = gk.Model.from_equations({x: y, y: -x - 0.7 * request.param - y}, [0, 0])
    points = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    dictionary = gk.dictionary("lie", model)
    terms = np.column_stack([dictionary(points), np.ones(200)])
    return model, dictionary, np.linalg.lstsq(terms, model.rhs(points), rcond=None)[0]


@given(point=st.tuples(st.floats(-3, 3), st.floats(-3, 3)))
def test_the_derivative_across_a_corner_is_linear_in_the_observables(cornered, point):
    model, dictionary, coefficients = cornered
    terms = np.append(dictionary(np.array([point])), 1)
    assert terms @ coefficients == pytest.approx(model.rhs(np.array(point)), abs=1e-8)
