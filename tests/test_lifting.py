"""Polynomial and quadratic form: exact, small, and clear about what it cannot do."""

import itertools
import math

import numpy as np
import pytest
import sympy
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from sympy import Rational, cos, exp, log, sin, sqrt

import gridkoop as gk

x, y, a, b = sympy.symbols("x y a b")
SWING = {x: y, y: 21.4 - y - 21.4 * cos(x) - 78.6 * sin(x)}
CIRCULAR = ["sin", "cos", "tan", "cot", "sec", "csc"]


def degree(lifted):
    """Return the highest total degree; sympy raises if an equation is no polynomial."""
    return max(sympy.Poly(e, *lifted.symbols).total_degree() for e in lifted.equations.values())


def assert_chain_rule(equations, lifted, point):
    values = point | {z: e.evalf(30, subs=point) for z, e in lifted.variables.items()}
    for symbol, rate in lifted.equations.items():
        meaning = lifted.variables.get(symbol, symbol)
        expected = sum(meaning.diff(state) * f for state, f in equations.items())
        expected = float(sympy.N(expected, 30, subs=point))
        assert float(rate.xreplace(values)) == pytest.approx(expected, rel=1e-8, abs=1e-9)


@pytest.mark.parametrize(
    ("rate", "variables"),
    [
        (exp(x), {exp(x)}),
        (1 / (b + x), {1 / (b + x)}),
        (log(x), {log(x), 1 / x}),
        (sin(x), {sin(x), cos(x)}),
        (1 / (1 + exp(-x)), {exp(-x), 1 / (1 + exp(-x))}),
        (x * cos(x), {sin(x), cos(x)}),
    ],
)
def test_the_rows_of_tables_i_and_ii_get_the_papers_elementary_variables(rate, variables):
    lifted = gk.lift({x: rate})
    assert set(lifted.variables.values()) == variables
    assert lifted.check()
    assert_chain_rule({x: rate}, lifted, {x: 0.7, b: 2.0})


@pytest.mark.parametrize(
    "name", [f"{a}{f}{h}" for a in ("", "a") for f in CIRCULAR for h in ("", "h")]
)
def test_every_circular_and_hyperbolic_function_and_its_inverse_lifts(name):
    equations = {x: getattr(sympy, name)(x * y), y: -x}
    outside_one = name in ("asec", "acsc", "acosh", "acoth")
    lifted = gk.lift(equations)
    assert degree(lifted) < 12
    assert lifted.check()
    assert_chain_rule(equations, lifted, {x: 1.9 if outside_one else 0.6, y: 0.8})


def _grown(parts):
    unary = [
        sin, cos, sympy.atan, sympy.tanh, sympy.asinh, lambda u: exp(u / 3), lambda u: u**2,
        lambda u: log(2 + u**2), lambda u: sqrt(1 + u**2),
        lambda u: (3 + sin(u)) ** Rational(-2, 3),
        lambda u: (1 + exp(u)) ** 0.37, lambda u: sympy.cosh(u / 2), lambda u: sin(2 * u + 0.3),
    ]  # fmt: skip
    binary = [sympy.Add, sympy.Mul, lambda u, v: u / (2 + cos(v)), lambda u, v: (2 + sin(u)) ** v]
    return st.one_of(
        st.builds(lambda f, u: f(u), st.sampled_from(unary), parts),
        st.builds(lambda f, u, v: f(u, v), st.sampled_from(binary), parts, parts),
    )


leaves = st.sampled_from([x, y, x - y, a * x, y / 2, x + 1, -1.5 * y])
nested = st.recursive(leaves, _grown, max_leaves=3).filter(lambda e: sympy.count_ops(e) < 14)
points = st.fixed_dictionaries(dict.fromkeys((x, y, a), st.floats(0.1, 0.9)))


@given(nested, nested, points)
def test_random_nested_systems_lift_to_the_chain_rule(f, g, point):
    lifted = gk.lift({x: f, y: g})
    assert all(rate.is_polynomial(*lifted.symbols) for rate in lifted.equations.values())
    assert_chain_rule({x: f, y: g}, lifted, point)
    assert lifted.check()


@given(nested, points)
def test_random_nested_systems_go_on_to_degree_two(f, point):
    assume(sympy.count_ops(f) < 6)
    lifted = gk.lift({x: f, y: x}, quadratic=True)
    assert degree(lifted) <= 2
    assert_chain_rule({x: f, y: x}, lifted, point)


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 3)), min_size=2, max_size=4), points)
def test_any_polynomial_system_has_sparse_quadratic_coefficients(powers, point):
    terms = [a * x**i * y**j for i, j in powers]
    lifted = gk.lift({x: sum(terms[::2]), y: 1 - sum(terms[1::2])}, quadratic=True)
    constant, linear, quadratic = lifted.coefficients({a: point[a]})
    z = np.array([float(lifted.variables.get(s, s).subs(point)) for s in lifted.symbols])
    rates = [float(rate.subs(lifted.variables).subs(point)) for rate in lifted.equations.values()]
    assert constant.toarray() + linear @ z + quadratic @ np.kron(z, z) == pytest.approx(rates)
    assert lifted.check()


@pytest.mark.parametrize(
    ("equations", "most"), [(SWING, 2), ({x: 1 / (1 + exp(-x))}, 3), ({x: x * cos(x)}, 4)]
)
def test_the_quadratic_form_is_no_larger_than_the_papers(equations, most):
    lifted = gk.lift(equations, quadratic=True)
    assert degree(lifted) == 2
    assert len(lifted.variables) <= most


@pytest.mark.parametrize(
    ("rate", "count"),
    [
        (sin(x + 0.3) + cos(x), 2),
        (sin(2 * x) + cos(x + a), 2),
        (exp(2 * x) + exp(x), 1),
        (exp(x + 1) * y + exp(3 * x), 1),
        (sin(x - y) + sin(y - x + 1), 2),
        (1 / (1 + x) + 1 / (2 + 2 * x) ** 2, 1),
    ],
)
def test_related_terms_share_variables(rate, count):
    assert len(gk.lift({x: rate, y: x}).variables) == count


@pytest.mark.parametrize("quadratic", [False, True])
def test_the_lifted_system_integrates_to_the_same_trajectory(quadratic):
    equations = {x: y, y: -sin(x) * exp(-x) - y / (1 + x**2) + log(2 + x) / 4}
    lifted = gk.lift(equations, quadratic)
    start = [float(lifted.variables.get(s, s).subs({x: 0.4, y: -0.3})) for s in lifted.symbols]

    def end(system, z0):
        rates = sympy.lambdify([list(system)], list(system.values()))
        return solve_ivp(lambda t, z: rates(z), (0, 3), z0, rtol=1e-10, atol=1e-12).y[:2, -1]

    assert end(lifted.equations, start) == pytest.approx(end(equations, start[:2]), abs=1e-7)


def test_parameters_stay_symbolic_and_names_do_not_collide():
    z1 = sympy.Symbol("z1")
    lifted = gk.lift({x: z1 * exp(a * x) + x**b})
    assert z1 not in lifted.variables
    assert {a, b, z1} <= set().union(*(e.free_symbols for e in lifted.equations.values()))
    assert lifted.check()


def test_the_result_is_deterministic():
    equations = {x: sin(x * y) + sqrt(y), y: x**3 / (1 + exp(y))}
    first = gk.lift(equations, quadratic=True)
    sympy.core.cache.clear_cache()
    assert list(gk.lift(equations, True).equations.items()) == list(first.equations.items())


def test_the_check_holds_where_only_some_exponentials_share_a_variable():
    equations = {x: exp(-x / 10) * y, y: exp(-x / 20) + exp(-x / 18) / (1 + exp(-x / 80))}
    assert gk.lift(equations, quadratic=True).check()


def test_the_check_fails_on_a_wrong_equation():
    lifted = gk.lift(SWING)
    lifted.equations[lifted.symbols[-1]] *= 1.0001
    with pytest.raises(gk.GridkoopError, match="not its Lie derivative"):
        lifted.check()


def test_the_domain_is_stated_and_a_dictionary_names_the_observable_outside_it():
    assert [str(c) for c in gk.lift({x: -log(x) + 1 / (1 + exp(x))}).domain] == ["x > 0"]
    lie = gk.dictionary("lie", gk.Model.from_equations({x: -log(x)}, [1.0]))
    with pytest.raises(gk.GridkoopError, match=r"observable log\(x\) is not defined at x = -2"):
        lie([-2.0])


@pytest.mark.parametrize(
    "term",
    [sympy.floor(x), sympy.Function("f")(x), sympy.Piecewise((x, x < 1)), sympy.gamma(x)],
    ids=str,
)
def test_what_cannot_be_lifted_is_named_with_its_equation(term):
    with pytest.raises(gk.GridkoopError) as refusal:
        gk.lift({x: y, y: sin(x + term)})
    assert f"{term} in the equation of y" in str(refusal.value)


def test_text_is_never_evaluated():
    with pytest.raises(gk.GridkoopError, match="not a sympy expression"):
        gk.lift({x: "x + 1"})


def test_a_plugin_teaches_a_function_by_its_derivative():
    logistic = sympy.Function("logistic")
    lesson = gk.Elementary(
        lambda u: logistic(u) * (1 - logistic(u)), lambda u: 1 / (1 + math.exp(-u))
    )
    gk.register(functions={"logistic": lambda: lesson})
    lifted = gk.lift({x: 0.5 - logistic(x)})
    (z,) = lifted.variables
    assert sympy.expand(lifted.equations[z] - z * (1 - z) * (0.5 - z)) == 0
    taught, plain = (
        gk.Model.from_equations({x: 0.5 - f}) for f in (logistic(x), 1 / (1 + exp(-x)))
    )
    koopman = gk.fit(gk.sample(taught), gk.dictionary("lie", taught), "generator")
    assert koopman.predict([3.0], 2).x == pytest.approx(
        gk.simulate(plain, 2, 0.005, [3.0]).x, abs=1e-5
    )


def test_a_dense_swing_system_needs_one_pair_of_variables_for_each_pair_of_machines():
    angles, speeds = sympy.symbols("d:12"), sympy.symbols("w:12")
    equations = dict(zip(angles, speeds, strict=True)) | dict.fromkeys(speeds, 1)
    for i, j in itertools.permutations(range(12), 2):
        equations[speeds[i]] -= sin(angles[i] - angles[j] + 0.01 * (i + j))
    assert len(gk.lift(equations).variables) == 12 * 11
