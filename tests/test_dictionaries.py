"""Observables: how many, what they are called, and what they span."""

import numpy as np
import pytest
import sympy

import gridkoop as gk


@pytest.mark.parametrize(
    ("name", "dictionary", "size"),
    [
        ("smib", "lie", 7),
        ("smib", "lie-paper", 6),
        ("smib", "linear", 2),
        ("smib", "poly:degree=4,constant=false", 14),
        ("smib", "rbf:size=19", 19),
        ("ne39", "lie", 201),
        ("ne39-paper", "lie", 199),
        ("ne39-paper", "lie-paper", 468),
        ("ne39-paper", "poly", 190),
        ("ne39-paper", "poly:degree=3", 1330),
    ],
)
def test_sizes_are_those_of_the_paper_and_names_differ(case, name, dictionary, size):
    made = gk.dictionary(dictionary, case(name))
    assert len(made) == len(set(made.names)) == size
    assert made(case(name).equilibrium).shape == (size,)


def test_each_name_is_the_formula_of_its_observable(case):
    model = case("wscc9")
    lie, deviation = gk.dictionary("lie", model), np.linspace(-1, 1.5, 6)
    values = dict(zip(map(str, model.deviations), deviation, strict=True))
    named = [float(sympy.sympify(name, values)) for name in lie.names]
    assert lie(model.equilibrium + deviation) == pytest.approx(named)


def test_lie_spans_the_vector_field_of_a_grid_with_other_parameters(ne39, ne39_lie):
    other = ne39.without((16, 17)).tuned({"H_30": 11.0, "D_34": 90.0})
    x = ne39.equilibrium + np.random.default_rng(0).uniform(-3, 3, (400, 20))
    for state, terms in enumerate(ne39_lie.structure):
        design, rate = ne39_lie(x)[:, terms], other.rhs(x)[:, state]
        assert design @ np.linalg.lstsq(design, rate)[0] == pytest.approx(rate, abs=1e-8)


def test_a_further_round_spans_the_derivatives_of_the_round_before(smib):
    first, second = (gk.dictionary("lie", smib, depth=depth) for depth in (1, 2))
    x = smib.equilibrium + np.random.default_rng(0).uniform(-2, 2, (100, 2))
    step = 1e-6 * smib.rhs(x)
    rates = (first(x + step) - first(x - step)) / 2e-6
    assert second(x) @ np.linalg.lstsq(second(x), rates)[0] == pytest.approx(rates, abs=1e-4)
    assert np.linalg.matrix_rank(second(x)) == len(second)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("lie:depth=4", r"depth 4 has at least [\d,]+ observables"),
        ("lie:depth=0", "whole number"),
        ("poly:degree=9", "10,015,005 monomials"),
        ("rbf:size=3", "counts the states"),
    ],
)
def test_a_dictionary_that_is_too_large_or_small_is_refused_with_its_count(ne39, name, message):
    with pytest.raises(gk.GridkoopError, match=message):
        gk.dictionary(name, ne39)


def test_rbf_is_a_seeded_thin_plate_spline(smib):
    centre = np.random.default_rng(4).uniform(-1, 1, 2) * [0.5, 1]
    at_two = smib.equilibrium + centre + [1.2, 1.6]
    assert gk.dictionary("rbf", smib, size=3, seed=4)(at_two)[2] == pytest.approx(4 * np.log(2))


def test_fewer_couplings_give_fewer_observables_and_still_learn_a_large_grid():
    import pandapower.networks

    model = gk.from_pandapower(pandapower.networks.case118(), typical=True)
    lie = gk.dictionary("lie", model, couplings=16)
    assert len(lie) < 0.5 * 4 * (54 * 53 // 2)
    with pytest.warns(gk.GridkoopWarning, match="structure does not fit"):
        koopman = gk.fit(gk.sample(model, 20, 2.0, 0.02, 0.2, 0.5), lie, "generator")
    true = gk.sample(model, 1, 0.5, 0.02, 0.2, 0.5, seed=9)[0]
    error = koopman.predict(true.x[0], 0.5).x - true.x
    assert np.linalg.norm(error) < 0.1 * np.linalg.norm(true.x - model.equilibrium)
