"""A learned model's text, its pickle, and what it makes of inputs."""

import pickle
import re

import numpy as np
import pytest
import sympy
from scipy.linalg import expm

import gridkoop as gk

pytestmark = pytest.mark.filterwarnings("ignore::gridkoop.GridkoopWarning")
X, Y, U = sympy.symbols("x y u")
DT = 0.02
STEP = expm(DT * np.array([[0, 1, 0], [-1, -0.5, 1], [0, 0, 0]]))[:2]


@pytest.fixture(scope="module")
def spring():
    return gk.Model.from_equations({X: Y, Y: U - X - Y / 2}, inputs=[U])


def evaluated(text, values):
    names = sorted(values, key=len, reverse=True)
    pattern = rf"(?<![\w.])({'|'.join(map(re.escape, names))})(?!\w)"
    return float(sympy.sympify(re.sub(pattern, lambda m: f"({float(values[m[0]])!r})", text)))


def custom(model):
    angle, speed = model.deviations
    terms = [2 * angle + 1, speed, 1 - sympy.cos(angle), -speed / (2 + angle), abs(angle) ** 3]
    return [
        gk.Dictionary.from_expressions(model, terms),
        gk.Dictionary.from_expressions(model, terms, ["delta", "a", "my term", "omega", "b + c"]),
        gk.Dictionary.from_expressions(model, [angle + speed, angle - speed, sympy.sin(angle)]),
    ]


@pytest.mark.parametrize("estimator", ["edmd", "generator"])
@pytest.mark.parametrize(
    "which", ["lie", "lie-paper", "poly", "rbf:size=6", "delay:delays=2", 0, 1, 2]
)
def test_the_equations_as_text_evaluate_to_the_model(smib, which, estimator):
    observables = gk.dictionary(which, smib) if isinstance(which, str) else custom(smib)[which]
    koopman = gk.fit(gk.sample(smib, runs=8), observables, estimator)
    space, dynamics = koopman.space, koopman.dynamics
    point = space.centre + np.random.default_rng(0).uniform(-0.3, 0.3, len(space.names))
    own = dynamics(point[None])[0]
    own = own if dynamics.continuous else (own - point) / koopman.dt
    values = dict(zip(space.names, point, strict=True))
    values |= {f"Δ{n}": x for n, x in zip(space.names, point - space.centre, strict=True)}
    texts = koopman.equations(15).values()
    assert [evaluated(text, values) for text in texts] == pytest.approx(own[:2], 1e-6, 1e-6)


def test_a_small_coefficient_of_a_large_term_is_printed():
    model = gk.Model.from_equations({X: -X - 1e-12 * X**3}, [0.0], spread={"x": 1e6})
    koopman = gk.fit(
        gk.sample(model), gk.Dictionary.from_expressions(model, [X, X**3]), "generator"
    )
    assert koopman.equations(3)["x"] == "-1*x - 1e-12*x**3"


def test_the_equations_of_plants_evaluate_to_their_derivatives(case):
    model = case("kundur-detailed")
    plants = gk.fit(gk.sample(model, runs=6), gk.dictionary("lie-plants", model), "generator")
    run = gk.simulate(model, 0.3, 0.1, fault=gk.Fault(7, 0.1, 0.1), record=["*"], learned=plants)
    values = run.to_frame().iloc[-1].to_dict()
    rates = dict(
        zip(
            model.state_names, plants.placed(model).rhs(run.x[-1, : len(model.states)]), strict=True
        )
    )
    texts = plants.equations(15)
    values["pm_2"] = evaluated(texts["pm_2"], values)  # on the machine's base, not on 100 MVA
    for name in (name for name in model.state_names if name.endswith("_2")):
        assert evaluated(texts[name], values) == pytest.approx(rates[name], rel=1e-6, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "dictionary", "estimator"),
    [
        ("smib", "lie", "edmd"),
        ("smib", "lie", "generator"),
        ("kundur-detailed", "lie-plants", "generator"),
    ],
)
def test_a_learned_model_survives_pickle(case, name, dictionary, estimator):
    model = case(name)
    koopman = gk.fit(
        gk.sample(model, runs=6, noise=1e-5), gk.dictionary(dictionary, model), estimator
    )
    copy = pickle.loads(pickle.dumps(koopman))  # noqa: S301
    start = model.equilibrium + 0.1 * (np.arange(len(model.states)) == 0)
    ours, theirs = (m.predict(start, 0.2, band=0.9) for m in (koopman, copy))
    assert np.array_equal(ours.x, theirs.x)
    assert np.array_equal(ours.upper, theirs.upper)


def closed_loop(law, noise=0.0):
    random, runs = np.random.default_rng(0), []
    for state in random.uniform(-0.5, 0.5, (8, 2)):
        rows = []
        for _ in range(250):
            rows.append([*state, law(state, random)])
            state = STEP @ rows[-1]
        seen = random.normal(rows, [noise, noise, 0])
        runs.append(gk.Trajectory(DT * np.arange(250), seen, ["x", "y", "u"]))
    return runs


@pytest.mark.parametrize("estimator", ["edmd", "ridge", "tls", "hankel", "generator"])
@pytest.mark.parametrize(
    ("law", "noise", "warned"),
    [
        (lambda x, _: -0.5 * x[1], 0, True),
        (lambda x, _: -0.5 * x[1], 0.02, True),
        (lambda x, _: np.clip(x[0] - 3 * x[1], -0.1, 0.1), 0, True),
        (lambda x, random: -0.5 * x[1] + random.normal(0, 0.05), 0, False),
    ],
)
def test_feedback_in_the_data_is_warned_of_unless_it_is_excited(
    spring, estimator, law, noise, warned
):
    koopman = gk.fit(closed_loop(law, noise), gk.dictionary("lie", spring), estimator)
    assert any("closed loop: the input u" in text for text in koopman.warnings) == warned


def test_a_fast_system_that_follows_its_input_is_no_closed_loop():
    model = gk.Model.from_equations({X: 300 * (U - X)}, inputs=[U])
    koopman = gk.fit(gk.sample(model, runs=3, duration=20), gk.dictionary("lie", model))
    assert not any("closed loop" in text for text in koopman.warnings)


@pytest.mark.parametrize("method", ["relift", "linear"])
def test_delays_of_one_measured_signal_learn_the_response_to_an_input(spring, method):
    runs = gk.sample(spring, runs=6, duration=5.0, dt=DT)
    seen = [gk.Trajectory(run.t, run.columns(["u", "x"]), ["u", "x"]) for run in runs]
    gk.fit(seen, gk.dictionary("delay", seen[0], delays=1, inputs=["u"])).save("delays.gk")
    koopman, state, expected = gk.load("delays.gk"), np.zeros(2), [0.0]
    for _ in range(100):
        expected.append((state := STEP @ [*state, 0.1])[0])
    run = koopman.predict(np.zeros((2, 1)), 2, method, inputs={"u": 0.1})
    assert run.x[:, 0] == pytest.approx(expected, abs=1e-6)
    history = [[expected[49], 0.1], [expected[50], 0.1]]
    assert koopman.predict(history, 1, method, inputs={"u": 0.1}).x[-1, 0] == pytest.approx(
        expected[-1]
    )
    assert koopman.modes().eigenvalue[0] == pytest.approx(-0.25 + 0.9375**0.5 * 1j, abs=1e-5)
