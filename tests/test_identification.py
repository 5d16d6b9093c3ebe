"""The solver that every fit shares, and what a fit makes of an exact case."""

import re
from dataclasses import dataclass

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import gridkoop as gk
from gridkoop.identification.least_squares import (
    Linearisation,
    Solution,
    gauss_newton,
    with_gross_errors,
)
from gridkoop.identification.posterior import posterior_samples
from oracles import MILD_EVENTS, POOR_DATA, fitted_on_poor_data, terminal_records


@dataclass
class Linear:
    """The errors A·x − y, with each unknown at `lowest` or above."""

    matrix: np.ndarray
    target: np.ndarray
    lowest: float = -np.inf

    def linearise(self, change):
        def errors_at(changes):
            return changes @ self.matrix.T - self.target

        return Linearisation(errors_at(change), self.matrix, errors_at)

    def allowed(self, trial, known):
        return np.maximum(trial, self.lowest)


def _problem(seed, lowest=-np.inf):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(8, 5)) * 10.0 ** random.uniform(-2, 2, 5)
    prior = random.uniform(0.1, 2, 5)
    return Linear(matrix, random.normal(matrix @ random.normal(0, prior)), lowest), prior


@given(st.integers(0, 10**6))
def test_a_linear_fit_is_the_bayesian_one(seed):
    problem, prior = _problem(seed)
    precision = problem.matrix.T @ problem.matrix + np.diag(prior**-2)
    exact = np.linalg.solve(precision, problem.target @ problem.matrix)
    found = gauss_newton(Solution.at(problem, prior), least_gain=1e-9)
    gap = found.change - exact
    assert gap @ precision @ gap < 2
    assert found.covariance @ precision == pytest.approx(np.eye(5), abs=1e-6)


@given(st.integers(0, 10**6))
def test_a_bounded_fit_is_as_good_as_scipy_s(seed):
    problem, prior = _problem(seed, lowest=-0.1)
    stacked = np.vstack([problem.matrix, np.diag(1 / prior)]), np.pad(problem.target, (0, 5))
    exact = optimize.lsq_linear(*stacked, bounds=(-0.1, np.inf), method="bvls")
    found = gauss_newton(Solution.at(problem, prior))
    assert found.change.min() >= -0.1 - 1e-12
    assert found.cost(found.change, found.linearisation.errors) < 2 * exact.cost + 5


def test_samples_have_the_posterior_s_covariance():
    found = gauss_newton(Solution.at(*_problem(0)))
    samples = posterior_samples(found, 4000, np.random.default_rng(0), rounds=2)
    standard = np.linalg.solve(np.linalg.cholesky(found.covariance), (samples - found.change).T)
    assert np.cov(standard) == pytest.approx(np.eye(5), abs=0.08)


def test_a_gross_error_is_not_spread_over_its_neighbour():
    problem = Linear(np.array([[100.0, 100.0], [10.0, 0.0]]), np.array([100.0, 10.0]))
    plain = gauss_newton(Solution.at(problem, np.full(2, 0.1)))
    assert plain.change[1] > 0.25
    assert with_gross_errors(plain).change == pytest.approx([1, 0], abs=0.03)


def test_noise_in_the_regressor_does_not_shrink_a_rate():
    """Plain least squares would find the rate too small, by the noise's share of the variance."""
    x, rate = sympy.symbols("x rate")
    model, t = gk.Model.from_equations({x: -rate * x}, parameters={rate: 1.5}), np.arange(40) / 10
    random = np.random.default_rng(0)
    runs = [
        gk.Trajectory(t, random.normal(np.exp(-2 * t), 0.1)[:, None], ["x"]) for _ in range(600)
    ]
    found = gk.calibrate(model, runs, level=0.999).table.loc["rate"]
    assert found.low < 2 < found.high < found.low + 0.4


@pytest.mark.filterwarnings("ignore:.*(excitation|far outside):gridkoop.GridkoopWarning")
@pytest.mark.parametrize("kind", POOR_DATA)
def test_poor_data_leaves_an_exact_case_within_its_interval_and_unblamed(case, kind):
    model = case("kundur-detailed")
    true = gk.clearing_time(model, 7, "7-8:1").seconds
    found = gk.clearing_time(model, 7, "7-8:1", learned=fitted_on_poor_data(model, kind, 0))
    assert found.interval[0] <= true <= found.interval[1]
    assert found.seconds == pytest.approx(true, rel=0.08)


def test_an_exact_case_is_not_biased_by_noisy_records_at_30_hz(case):
    model = case("ne39-detailed")
    table = gk.calibrate(model, terminal_records(model, MILD_EVENTS[3:], 30, 1e-3, 0)).table
    # With no correction for the noise, X'' comes out about 10 % too large.
    assert abs(np.log(table.estimate / table.case).filter(like="xd2_").mean()) < 0.06
    assert ((table.low <= table.case) & (table.case <= table.high)).mean() > 0.9


def test_suspects_have_the_right_size_and_the_errors_show_the_verdict(case):
    model, true = case("kundur-detailed"), {"H": 5 / 6.5 - 1, "EXST1.KA": -0.15}
    real = model.tuned({"H_2": 5.0, "EXST1.KA_2": 170})
    result = gk.validate(model, terminal_records(real, [gk.LoadStep(9, 150, start=1)], 50, 1e-3, 0))
    wrong, right = result.table.iloc[0], result.table.iloc[1:]
    sizes = dict(re.findall(r"([\w.]+) ([+-]\d+)%", wrong.suspects))
    assert (wrong.machine, right.agrees.all(), "H" in sizes) == ("2", True, True)
    assert {k: int(v) / 100 for k, v in sizes.items()} == pytest.approx(
        {k: true.get(k, 0) for k in sizes}, abs=0.1
    )
    assert wrong.error_mw > 2 * right.error_mw.max()
    for (machine, _), shown in result.overlays.items():
        assert (np.abs(shown.errors.real / shown.noise.real).max() > 5) == (machine == "2")


def test_lie_plants_is_called_parameter_estimation_and_counts_no_observables(cli):
    assert re.search("lie-plants.*Parameter estimation", cli("list").out)
    fit = "fit wscc9 --dictionary lie-plants --runs 2 -o plants.gk"
    assert "parameter estimation of 3 plants" in cli(fit).out
    assert cli(fit, "--json").json["observables"] == 0
