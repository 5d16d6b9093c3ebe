"""Measurements, and the Koopman Kalman filter on them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gridkoop as gk
from oracles import after_fault, extended_kalman, lattice, mild_noisy_runs

STARTS = {"case 1": (-1, 12), "case 2": (1.5, -15)}


@pytest.fixture(scope="module", params=[*STARTS, "ne39"])
def swing(request, smib, smib_koopman, ne39, ne39_koopman):
    """A model, what was learned of it, and a severe swing."""
    if request.param == "ne39":
        return ne39, ne39_koopman, after_fault(ne39, 16, 0.17)
    return smib, smib_koopman, gk.simulate(smib, 4, 0.005, smib.equilibrium + STARTS[request.param])


def rms(errors):
    return np.sqrt(np.mean(errors**2))


def test_measurements_at_rest_are_the_power_flow(smib, ne39):
    assert gk.measure(smib, gk.simulate(smib, 0.1), 0).names == ["p", "q"]
    frame = gk.measure(ne39, gk.simulate(ne39, 0.1), 0, machines=[38]).to_frame().iloc[0]
    # pandapower's case39 has bus 38 at 830 MW and 1.0265 pu.
    voltage, current = complex(frame.vr_38, frame.vi_38), complex(frame.ir_38, frame.ii_38)
    assert (frame.p_38, abs(voltage)) == pytest.approx((8.3, 1.0265))
    assert voltage * current.conjugate() == pytest.approx(complex(frame.p_38, frame.q_38))


def test_measurements_see_the_network_of_their_instant(ne39):
    run = gk.simulate(ne39, 0.4, 0.01, fault=gk.Fault(30, 0.1, 0.1))
    pmu = gk.measure(ne39, run, 0, machines=[30], rate=25)
    assert pmu.t == pytest.approx(np.arange(11) / 25)
    assert (np.hypot(*pmu.x[:, :2].T) < 0.01).tolist() == [0.1 <= t < 0.2 for t in pmu.t]


def test_noise_outliers_and_dropouts_have_their_stated_sizes(ne39):
    run = gk.simulate(ne39, 10)
    clean, noisy = (gk.measure(ne39, run, noise).x for noise in (0, 0.02))
    dirty = gk.measure(ne39, run, 0.02, outliers=0.05, dropouts=0.1).x
    kept = ~np.isnan(dirty).any(axis=1)
    assert np.std(noisy - clean) == pytest.approx(0.02, rel=0.02)
    assert kept.mean() == pytest.approx(0.9, abs=0.03)
    assert np.mean(np.abs(dirty - noisy)[kept] > 0.49) == pytest.approx(0.05, abs=0.005)


@pytest.mark.parametrize("seed", range(3))
def test_the_estimate_is_close_and_its_band_honest(swing, seed):
    model, koopman, true = swing
    estimate = gk.KalmanFilter(koopman, 0.01).run(gk.measure(model, true, 0.01, seed), true.x[0])
    errors = estimate.x - true.x
    assert np.abs(errors[:, model.angles]).max() < (0.02 if model.name == "smib" else 0.01)
    assert np.mean(np.abs(errors) <= 1.96 * estimate.std) >= 0.9
    assert rms(estimate.std[:, model.angles]) < 4 * rms(errors[:, model.angles])


def test_the_error_is_near_that_of_an_extended_filter_with_the_true_equations(swing):
    model, koopman, true = swing
    std = np.repeat([0.01, 0.1], len(model.angles))
    errors = []
    for seed in range(4):
        pmu = gk.measure(model, true, 0.01, seed)
        start = np.random.default_rng(seed).normal(true.x[0], std)
        ours = gk.KalmanFilter(koopman, 0.01).run(pmu, start, std).x
        errors.append([ours - true.x, extended_kalman(model, pmu, start, std, 0.01) - true.x])
    for states in (model.angles, model.speeds):
        ours, theirs = np.array(errors)[..., states].swapaxes(0, 1)
        assert rms(ours) < 1.5 * rms(theirs)


def test_outliers_and_lost_frames_cost_little_and_are_reported(swing):
    model, koopman, true = swing
    clean, dirty = gk.measure(model, true), gk.measure(model, true, outliers=0.05, dropouts=0.1)
    robust = gk.KalmanFilter(koopman)
    base, estimate = (robust.run(pmu, true.x[0]) for pmu in (clean, dirty))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gridkoop.estimation.kalman.warn", str)
        plain = gk.KalmanFilter(koopman, robust=False).run(dirty, true.x[0])
    assert rms(estimate.x - true.x) < 3 * rms(base.x - true.x)
    assert rms(plain.x - true.x) > 3 * rms(estimate.x - true.x)
    gross = np.abs(dirty.x - clean.x) > 0.4
    assert np.mean(estimate.weights.x[gross] < 0.2) > 0.97
    assert len(estimate.downweighted()) < 1.5 * gross.sum()


def test_with_no_start_it_finds_the_state_on_the_nearest_branch(swing):
    model, koopman, true = swing
    estimate = gk.KalmanFilter(koopman).run(gk.measure(model, true, seed=1))
    assert np.abs(estimate.x - true.x)[:, model.angles].max() < 0.03


def test_frame_by_frame_is_the_whole_run(smib, smib_koopman):
    true = gk.simulate(smib, 1, 0.005, smib.equilibrium + STARTS["case 1"])
    pmu, kalman = gk.measure(smib, true, dropouts=0.1), gk.KalmanFilter(smib_koopman)
    whole = kalman.run(pmu, true.x[0])
    kalman.reset(true.x[0])
    stepped = [kalman.step(frame) for _, frame in pmu.to_frame().iterrows()]
    assert np.array(stepped) == pytest.approx(whole.x)
    assert kalman.std == pytest.approx(whole.std[-1])


@pytest.mark.parametrize(
    "options", [{"rate": 30}, {"rate": 120}, {"machines": [30, 33, 36, 38, 39]}]
)
def test_slow_frames_and_missing_channels_work(ne39, ne39_koopman, options):
    fine = after_fault(ne39, 16, 0.17, dt=1 / 600)
    pmu = gk.measure(ne39, fine, **{"rate": 60} | options)
    estimate = gk.KalmanFilter(ne39_koopman).run(pmu, fine.x[0])
    errors = estimate.x - fine.x[np.round(pmu.t * 600).astype(int)]
    assert np.abs(errors[:, :10]).max() < 0.01
    assert np.mean(np.abs(errors) <= 1.96 * estimate.std) > 0.88


@pytest.mark.parametrize("steps", [10_000, pytest.param(100_000, marks=pytest.mark.long)])
def test_the_covariance_stays_positive_definite(smib, smib_koopman, steps):
    true = gk.simulate(smib, 0.005 * steps, 0.005, smib.equilibrium + STARTS["case 1"])
    kalman = gk.KalmanFilter(smib_koopman)
    estimate = kalman.run(gk.measure(smib, true), true.x[0])
    assert np.linalg.eigvalsh(kalman.covariance).min() > 0
    assert estimate.std.min() > 0
    assert np.abs(estimate.x - true.x)[:, 0].max() < 0.02


def test_it_says_when_it_has_lost_track_and_finds_it_again(ne39, ne39_koopman):
    true = gk.simulate(ne39, 2, 0.01, fault=gk.Fault(16, 0.5, 0.15))
    with pytest.warns(gk.GridkoopWarning, match=r"lost track from 0\.5 to"):
        estimate = gk.KalmanFilter(ne39_koopman).run(gk.measure(ne39, true))
    assert not estimate.lost[true.t > 0.8].any()
    assert np.abs(estimate.x - true.x)[true.t > 0.8, :10].max() < 0.01


def test_the_linear_method_is_the_textbook_filter_on_a_linear_system():
    import sympy

    x, y, hidden = sympy.symbols("x y hidden")
    model = gk.Model.from_equations({x: y, y: -4 * x - y, hidden: -hidden}, outputs={"seen": x})
    koopman = gk.fit(gk.sample(model), gk.dictionary("linear", model))
    kalman = gk.KalmanFilter(koopman, method="linear", robust=False)
    pmu = gk.measure(model, gk.simulate(model, 2, 0.005, [0.3, 0, 0.1]))
    expected = extended_kalman(model, pmu, np.zeros(3), 0.3, 0.01)
    assert kalman.run(pmu, np.zeros(3), 0.3).x == pytest.approx(expected, abs=1e-5)
    assert kalman.observability_rank() == 2


def test_recorded_states_need_their_measurements_given(smib):
    simulated, lie = lattice(smib), gk.dictionary("lie", smib)
    runs = [gk.Trajectory(run.t, run.x, run.names) for run in simulated]
    with pytest.raises(gk.GridkoopError, match="no map to measurements"):
        gk.KalmanFilter(gk.fit(runs, lie))
    koopman = gk.fit(runs, lie, measurements=[gk.measure(smib, run, 0) for run in runs])
    estimate = gk.KalmanFilter(koopman).run(gk.measure(smib, runs[0]), runs[0].x[0])
    assert estimate.x[:, 0] == pytest.approx(runs[0].x[:, 0], abs=0.01)


def test_estimate_reads_a_file_and_draws_bands(cli):
    assert cli("simulate smib --dt 0.02 -o true.csv --pmu pmu.csv").status == 0
    assert cli("fit smib -o m.gk").status == 0
    assert cli("estimate m.gk pmu.csv -o e.csv -o e.html").status == 0
    estimate, true = pd.read_csv("e.csv"), pd.read_csv("true.csv")
    assert np.abs(estimate.delta - true.delta).max() < 0.02
    assert (estimate.delta_std > 0).all()
    assert Path("e.html").read_text().count("<img") == 2
    assert "--map CHANNEL=COLUMN" in cli("estimate m.gk true.csv").error


def test_a_filter_trained_on_noisy_runs_is_close_and_allows_for_its_map(ne39, ne39_lie):
    koopman = gk.fit(mild_noisy_runs(ne39, 0, speed=1.0), ne39_lie, "generator")
    koopman.save("m.gk")
    true = after_fault(ne39, 16, 0.17)
    estimate = gk.KalmanFilter(gk.load("m.gk")).run(gk.measure(ne39, true), true.x[0])
    errors = np.abs(estimate.x - true.x)
    assert errors[:, ne39.angles].max() < 0.005
    assert np.mean(errors <= 1.96 * estimate.std) > 0.9
    # Exact measurements of the noisy states would give the true model's map, to rounding.
    assert koopman.components.measurement_map(True).error.min() > 1e-4


def test_a_noisy_run_is_measured_at_its_true_states(ne39):
    clean, noisy = (gk.sample(ne39, 1, noise=noise)[0].window(0.2) for noise in (0, 0.01))
    assert np.array_equal(gk.measure(ne39, noisy, 0).x, gk.measure(ne39, clean, 0).x)


def test_an_event_at_zero_and_a_window_are_measured_on_the_network_in_force(ne39):
    tripped = gk.simulate(ne39, 0.2, events=[gk.GeneratorTrip(30, 0.0)])
    assert not gk.measure(ne39, tripped, 0).columns(["p_30"]).any()
    run = gk.simulate(ne39, 0.3, fault=gk.Fault(30, 0, 0.1, (2, 3)))
    whole = gk.measure(ne39, run, 0)
    for window in ((0, 0.05), (0.05, 0.1), (0.1, 0.3), (0.2, 0.2)):
        assert gk.measure(ne39, run.window(*window), 0).x == pytest.approx(whole.window(*window).x)
    after = gk.simulate(ne39.without((2, 3)), 0.1, x0=run.x[10])
    assert gk.measure(ne39, after, 0).x == pytest.approx(whole.window(0.1, 0.2).x, abs=1e-6)
