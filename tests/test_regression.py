"""Least squares on steps, against numpy's on the same rows."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridkoop.koopman.fitting import normal_equations
from gridkoop.koopman.fitting.regression import Regression


def rows_of(random, shape, digits):
    turn = np.linalg.qr(random.normal(size=(shape[-1],) * 2))[0]
    return random.normal(size=shape) * np.logspace(0, -digits, shape[-1]) @ turn


@given(st.integers(0, 999), st.integers(1, 9), st.integers(1, 6), st.integers(0, 9))
def test_regression_in_blocks_is_as_accurate_as_one_orthogonal_solve(seed, columns, blocks, digits):
    random = np.random.default_rng(seed)
    turn = np.linalg.qr(random.normal(size=(columns, columns)))[0]
    values = random.normal(size=(blocks, 40, columns)) * np.logspace(0, -digits, columns) @ turn
    regression = Regression(columns, columns)
    regression.add_increments(lambda: ((v.copy(), np.r_[np.ones(39), 0]) for v in values))
    now, steps = values[:, :-1].reshape(-1, columns), np.diff(values, axis=1).reshape(-1, columns)
    best = np.linalg.lstsq(now, steps, rcond=1e-15)[0]
    assert now @ regression.solve() == pytest.approx(now @ best, abs=1e-6)
    missed = steps - now @ best
    assert regression.residual(best) == pytest.approx(missed.T @ missed / len(now), abs=1e-6)


@given(st.integers(0, 999), st.floats(0.3, 1))
def test_steps_are_taken_in_pairs_wherever_the_gaps_fall(seed, share):
    random = np.random.default_rng(seed)
    values, starts = random.normal(size=(90, 4)), np.r_[random.random(89) < share, 0.0]
    now, steps = values[starts > 0], np.diff(values, axis=0)[starts[:-1] > 0]
    factor, projected, leftover, rows = normal_equations.factored([(values, starts)], 4)
    assert rows == len(now)
    assert factor.T @ factor == pytest.approx(now.T @ now)
    assert factor.T @ projected == pytest.approx(now.T @ steps)
    assert projected.T @ projected + leftover == pytest.approx(steps.T @ steps)


@given(st.integers(0, 999), st.integers(0, 11))
def test_after_a_sketch_ill_conditioned_rows_lose_no_digits(seed, digits):
    values = rows_of(np.random.default_rng(seed), (200, 30), digits)
    now, steps = values[:-1], np.diff(values, axis=0)
    found = normal_equations.factored_after_a_sketch(lambda: [(values, np.r_[[1] * 199, 0])], 30)
    basis = np.linalg.qr(now)[0]
    explained = basis @ (basis.T @ steps)
    assert np.abs(now @ np.linalg.solve(*found[:2]) - explained).max() < 10.0 ** max(
        digits - 14, -11
    )
    assert np.abs(found[2] - (steps - explained).T @ (steps - explained)).max() < 1e-3
    assert np.linalg.cond(found[0]) == pytest.approx(np.linalg.cond(now), rel=1e-3)


def test_a_wide_regression_with_a_repeated_column_reports_its_rank(monkeypatch):
    monkeypatch.setattr("gridkoop.koopman.fitting.regression._WIDEST_PLAIN", 10)
    values = np.random.default_rng(0).normal(size=(200, 20))[:, [*range(20), 3]]
    regression = Regression(21, 21)
    regression.add_increments(lambda: [(values, np.r_[[1] * 199, 0])])
    best = np.linalg.lstsq(values[:-1], np.diff(values, axis=0))[0]
    assert regression.rank == 20
    assert regression.solve() == pytest.approx(best)


@pytest.mark.parametrize("digits", [1, 10, 18])
def test_the_extreme_singular_values_of_a_large_triangle(digits):
    triangle = np.linalg.qr(rows_of(np.random.default_rng(0), (500, 420), digits), "r")
    expected = np.linalg.svd(triangle, compute_uv=False)[[0, -1]]
    assert normal_equations.extreme_singular_values(triangle) == pytest.approx(
        expected, 1e-3, 1e-14
    )
