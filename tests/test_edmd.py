"""Fitting an operator, its spectrum, and prediction."""

import tracemalloc

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import gridkoop as gk
from oracles import after_fault, angle_error, gap_between, lattice

x, y = sympy.symbols("x y")
# Table III of the paper, one of each pair.
TABLE_III = {
    "poly:degree=2,constant=false": [-0.5011 + 8.7504j, -0.9950 + 17.4716j, -1.0048],
    "poly:degree=3,constant=false": [
        -0.4943 + 8.8511j, -0.9961 + 17.4634j, -1.0095, -1.4837 + 26.1940j, -1.4938 + 8.6778j,
    ],
    "poly:degree=4,constant=false": [
        -0.4949 + 8.8487j, -0.9734 + 17.6953j, -1.0001, -1.4782 + 26.1682j, -1.5271 + 8.6792j,
        -1.9806 + 34.9201j, -1.9844, -2.0156 + 17.3382j,
    ],
    "lie-paper:printed": [0.0529, -0.5134 + 8.7623j, -3.5394 + 17.7558j, -5.4014],
}  # fmt: skip


@pytest.fixture(scope="module")
def slow_manifold():
    """A system for which x, y and x² span an invariant subspace, with eigenvalues -1, -5, -2."""
    return gk.Model.from_equations({x: -x, y: -5 * (y - x**2)})


@pytest.mark.parametrize(("name", "printed"), TABLE_III.items())
def test_the_rows_of_table_iii(smib, name, printed):
    assert gap_between(printed, gk.fit(lattice(smib), gk.dictionary(name, smib)).eigenvalues) < 2e-4


@pytest.mark.parametrize("start", [(-1, 12), (1.5, -15)])
def test_lie_predicts_the_papers_two_cases_with_no_measurements(smib, smib_koopman, start):
    true = gk.simulate(smib, 4, 0.005, smib.equilibrium + start)
    predicted = smib_koopman.predict(true.x[0], duration=4)
    assert predicted.t == pytest.approx(true.t)
    assert angle_error(smib, predicted.x, true.x) < 0.02


def test_lie_predicts_new_england_after_a_severe_fault(ne39, ne39_koopman):
    true = after_fault(ne39, 16, 0.17)
    assert angle_error(ne39, ne39_koopman.predict(true.x[0]).x, true.x) < 0.02


def test_modes_are_the_nine_electromechanical_ones_with_shapes_and_participation(
    ne39, ne39_koopman
):
    values, right = np.linalg.eig(ne39.jacobian())
    order = np.argsort(values.imag)[-9:]
    modes, shares = ne39_koopman.modes(), np.abs(right * np.linalg.inv(right).T)
    assert modes.frequency_hz.tolist() == pytest.approx(values[order].imag / (2 * np.pi), rel=1e-3)
    assert modes.damping_pct.tolist() == pytest.approx(25 / np.abs(values[order]), abs=0.02)
    for k, mode in zip(order, modes.itertuples(), strict=True):
        shape = np.array(list(mode.shape.values()))
        assert abs(np.vdot(shape, right[:, k])) == pytest.approx(np.linalg.norm(shape), rel=1e-3)
        assert list(mode.participation.values()) == pytest.approx(
            shares[:, k] / shares[:, k].sum(), abs=5e-3
        )


@pytest.mark.parametrize("estimator", ["edmd", "ridge", "tls", "generator"])
def test_every_estimator_is_exact_on_an_invariant_subspace(slow_manifold, estimator):
    closed = gk.Dictionary.from_expressions(slow_manifold, [x, y, x**2])
    koopman = gk.fit(gk.sample(slow_manifold, 10), closed, estimator)
    true = gk.simulate(slow_manifold, 1, 0.005, [0.6, -0.4])
    assert koopman.eigenvalues == pytest.approx([-1, -2, -5], abs=1e-4)
    assert koopman.predict(true.x[0], 1, "linear").x == pytest.approx(true.x, abs=1e-5)
    phi = koopman.eigenfunctions(true.x)
    assert phi == pytest.approx(phi[0] * np.exp(np.outer(true.t, [-1, -2, -5])), abs=1e-4)
    assert phi @ koopman.koopman_modes.T == pytest.approx(true.x, abs=1e-8)


def test_a_residual_tells_a_spurious_eigenvalue_from_a_true_one(slow_manifold):
    open_set = gk.Dictionary.from_expressions(slow_manifold, [x, y, x**2, y**2])
    spectrum = gk.fit(gk.sample(slow_manifold), open_set).spectrum().sort_values("residual")
    assert gap_between(spectrum.eigenvalue[:3], [-1, -2, -5]) < 1e-6
    assert spectrum.residual.iloc[2] < 1e-4 < 0.1 < spectrum.residual.iloc[3]


def test_no_pair_spans_two_runs_a_gap_or_a_missing_sample():
    t = np.delete(np.arange(200), 90) * 0.01
    runs = [gk.Trajectory(t, size * np.exp(-2 * t), ["x"]) for size in (1, -50, 7)]
    runs[1].x[20] = np.nan
    assert gk.fit(runs, gk.dictionary("linear", runs[0])).eigenvalues == pytest.approx([-2])


def test_a_simulated_run_is_learned_from_its_last_event_on(case):
    model = case("wscc9")
    runs = [gk.simulate(model, 3, 0.01, fault=gk.Fault(bus, trip=(8, 9))) for bus in (4, 6, 8)]
    koopman = gk.fit(runs, gk.dictionary("lie", model), "generator")
    assert gap_between(koopman.modes().eigenvalue, model.without((8, 9)).eigenvalues()) < 1e-3


@pytest.mark.parametrize("estimator", ["edmd", "generator"])
def test_data_streams_through_fit_in_flat_memory(estimator):
    t = np.arange(20_000) * 1e-3

    def runs(count):
        for phase in np.random.default_rng(0).uniform(0, 6, count):
            wave = np.exp((-0.1 + 5j) * t + 1j * phase)
            yield gk.Trajectory(t, np.column_stack([wave.real, wave.imag]), ["a", "b"])

    def peak(count):
        tracemalloc.start()
        koopman = gk.fit(runs(count), gk.dictionary("linear", next(runs(1))), estimator)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert koopman.summary.samples == count * len(t)
        assert koopman.eigenvalues[0] == pytest.approx(-0.1 + 5j, abs=1e-5)
        return size

    assert peak(480) < 1.2 * peak(120)


def test_a_fit_reports_and_warns_of_lost_rank(smib):
    delta, omega = smib.deviations
    repeated = gk.Dictionary.from_expressions(smib, [delta, omega, delta + omega])
    with pytest.warns(gk.GridkoopWarning, match="rank 2 of 3"):
        koopman = gk.fit(lattice(smib), repeated)
    assert koopman.rank == 2
    assert koopman.condition > 1e12


def test_growth_is_warned_of_and_a_diverging_prediction_says_when():
    growing = gk.Model.from_equations({x: 5 * x})
    with pytest.warns(gk.GridkoopWarning, match="spectral radius 1.025"):
        koopman = gk.fit(gk.sample(growing), gk.dictionary("linear", growing))
    for method in ("relift", "linear"):
        with pytest.warns(gk.GridkoopWarning, match="diverged at"):
            predicted = koopman.predict([1.0], 10, method)
        assert np.array_equal(np.isnan(predicted.x[:, 0]), predicted.t >= predicted.diverged_at)


def test_total_least_squares_removes_the_false_damping_that_noise_gives():
    spring = gk.Model.from_equations({x: y, y: -x - 0.1 * y})
    runs, linear = gk.sample(spring, 45, 20, 0.1, noise=0.05), gk.dictionary("linear", spring)
    with pytest.warns(gk.GridkoopWarning, match="Noise also biases"):
        plain = gk.fit(runs, linear).eigenvalues[0].real
    total = gk.fit(runs, linear, "tls").eigenvalues[0].real
    assert total == pytest.approx(-0.05, abs=0.01)
    assert plain < -0.3


def test_ridge_is_the_penalised_solution(slow_manifold):
    runs, poly = gk.sample(slow_manifold, 5), gk.dictionary("poly", slow_manifold)
    now = np.vstack([poly(run.x[:-1]) for run in runs])
    steps = np.vstack([poly(run.x[1:]) for run in runs]) - now
    gram = now.T @ now
    expected = np.linalg.solve(gram + 0.01 * np.diag(np.diag(gram)), now.T @ steps)
    assert gk.fit(runs, poly, "ridge", alpha=0.01).operator == pytest.approx(np.eye(6) + expected.T)


def test_delays_find_two_modes_in_one_signal_and_continue_it():
    t = np.arange(400) / 20
    signal = np.exp(-0.1 * t) * np.cos(3 * t) + np.exp(-0.2 * t) * np.sin(7 * t)
    run = gk.Trajectory(t[:300], signal[:300], ["s"])
    koopman = gk.fit(run, gk.dictionary("delay", run, delays=12), "hankel")
    assert koopman.modes().eigenvalue.tolist() == pytest.approx([-0.1 + 3j, -0.2 + 7j], abs=1e-6)
    assert koopman.predict(run.x, 5).x[:, 0] == pytest.approx(signal[299:], abs=1e-6)


def test_fit_leaves_the_data_alone_and_does_not_depend_on_it_afterwards(smib):
    runs, lie = gk.sample(smib, 12, noise=1e-3), gk.dictionary("lie", smib)
    saved = [run.x.copy() for run in runs]
    first, second = gk.fit(runs, lie, "generator"), gk.fit(runs, lie, "generator")
    assert all(np.array_equal(run.x, x) for run, x in zip(runs, saved, strict=True))
    band = first.predict(saved[0][0], 0.5, band=0.9).upper
    runs[0].x[:] = 0
    assert np.array_equal(second.predict(saved[0][0], 0.5, band=0.9).upper, band)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([], "no run with two complete samples"),
        ([np.zeros((5, 2))], "Wrap arrays as Trajectory"),
        (gk.Trajectory([0, 1], np.eye(2), ["delta", "speed"]), "Unknown signal 'omega'"),
        (gk.Trajectory([0, 1, 2], np.ones((3, 2)), ["delta", "omega"]), "does not move"),
        (gk.Trajectory(np.arange(40) ** 2, np.eye(40, 2), ["delta", "omega"]), "one even step"),
    ],
)
def test_data_that_cannot_be_fitted_is_refused_by_its_cause(smib, data, message):
    with pytest.raises(gk.GridkoopError, match=message):
        gk.fit(data, gk.dictionary("lie", smib))


def spiral(rate=50, seconds=8):
    t = np.arange(seconds * rate) / rate
    return gk.Trajectory(
        t, np.exp(-0.5 * t)[:, None] * np.c_[np.cos(6 * t), -np.sin(6 * t)], ["a", "b"]
    )


@given(st.sets(st.integers(1, 398), min_size=1, max_size=4))
def test_delays_never_reach_across_absent_rows(absent):
    whole = spiral()
    kept = np.setdiff1d(np.arange(400), list(absent))
    run = gk.Trajectory(whole.t[kept], whole.x[kept, 0], ["a"])
    koopman = gk.fit(run, gk.dictionary("delay", run), "hankel")
    assert koopman.modes().eigenvalue.tolist() == pytest.approx([-0.5 + 6j], abs=1e-5)


def test_a_prediction_with_delays_does_not_start_across_a_gap(cli):
    run = spiral()
    gk.fit(run, gk.dictionary("delay", run, delays=4), "hankel").save("m.gk")
    run.to_frame().drop(run.t[98]).to_csv("run.csv")
    assert "has a gap" in cli("predict m.gk --from run.csv --at 2").error
    assert cli("predict m.gk --from run.csv --at 3").status == 0


def test_runs_at_two_rates_are_fitted_at_one_and_at_three_are_refused_by_name():
    linear = gk.dictionary("linear", spiral())
    with pytest.warns(gk.GridkoopWarning, match="399 steps are not 0.0166667 s long"):
        koopman = gk.fit([spiral(50), spiral(60)], linear)
    assert koopman.modes().eigenvalue[0] == pytest.approx(-0.5 + 6j)
    with pytest.raises(gk.GridkoopError, match=r"the runs have 0\.0166667, 0\.02, 0\.025 s"):
        gk.fit([spiral(40), spiral(50), spiral(60)], linear)


def test_a_model_that_cannot_follow_its_training_data_warns():
    run = spiral()
    half = gk.Trajectory(run.t, run.x[:, 0], ["a"])
    with pytest.warns(gk.GridkoopWarning, match="cannot follow its own training data"):
        assert gk.fit(half, gk.dictionary("linear", half)).warnings
    both = gk.fit(run, gk.dictionary("linear", run), "hankel")
    assert both.modes().eigenvalue[0] == pytest.approx(-0.5 + 6j)
