"""`assess` on noise, on forced oscillations, and on records with several stretches."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import gridkoop as gk
from oracles import ambient, coloured_noise, randomly_loaded, ringdown_in_wander

MODES = [(0.3, 12.0), (0.75, 5.0)]


def _of_kind(result, kind):
    return result.modes[result.modes.kind == kind].sort_values("frequency_hz")


def _assert_modes(result, modes, seconds):
    found = _of_kind(result, "ambient")
    assert found.frequency_hz.tolist() == pytest.approx([hz for hz, _ in modes], rel=0.04)
    for (hz, pct), mode in zip(modes, found.itertuples(), strict=True):
        bound = 100 * np.sqrt(pct / 100 / (2 * np.pi * hz * seconds))
        assert mode.damping_pct == pytest.approx(pct, abs=4 * bound)
        assert 1.5 * bound < mode.damping_high_pct - mode.damping_pct < 7 * bound


def _with_ring(run, *starts):
    turned = 2 * np.pi * 0.75 * (run.t[:, None] - starts).clip(0)
    ring = (np.exp(-0.05 * turned) * np.sin(turned)).sum(axis=1)
    return gk.Trajectory(run.t, run.x + np.outer(ring, [0.1, -0.05, 0.08, 0.02]), run.names)


@settings(max_examples=4, phases=[Phase.generate])
@given(seed=st.integers(0, 1000), hz=st.floats(0.25, 1.5), pct=st.floats(3, 15))
def test_an_ambient_mode_is_found_about_as_well_as_can_be(seed, hz, pct):
    result = gk.assess(ambient(seed, 10, [(hz, pct)]))
    _assert_modes(result, [(hz, pct)], 600)
    assert not result.forced
    assert result.stretches.kind.tolist() == ["ambient"]


def test_the_modes_and_shapes_of_a_grid_under_random_loads(case):
    kundur = case("kundur")
    result, true = (
        gk.assess(randomly_loaded(kundur, 0, 20)),
        kundur.modes().sort_values("frequency_hz"),
    )
    _assert_modes(result, true[["frequency_hz", "damping_pct"]].to_numpy(), 1200)
    one, two, three, four = _of_kind(result, "ambient")["shape"].iloc[0].values()
    assert (one / two).real > 0 > (one / three).real < (three / four).real
    assert result.sliding.damping_pct.median() == pytest.approx(
        result.modes.damping_pct[0], abs=1.5
    )


@pytest.mark.parametrize(("hz", "start", "end"), [(0.31, 0, 600), (0.76, 0, 600), (1.9, 200, 380)])
def test_a_tone_is_forced_and_leaves_the_damping_as_it_is(hz, start, end):
    result = gk.assess(ambient(1, 10, MODES, tone=(hz, start, end)))
    (tone,) = _of_kind(result, "forced").itertuples()
    assert tone.frequency_hz == pytest.approx(hz, abs=0.002)
    assert (tone.start_s, tone.end_s) == pytest.approx((start, end), abs=5)
    assert 0.002 * 1.5 * 0.3 < tone.amplitude < 0.002 * 1.5 * 1.2
    _assert_modes(result, MODES, 600 - (end - start) % 600)
    assert result.forced
    assert not result.poorly_damped


@pytest.mark.parametrize("seed", range(2))
def test_coloured_noise_has_no_mode_and_no_tone(seed):
    modes = gk.assess(coloured_noise(seed)).modes
    assert modes.empty
    assert (modes.frequency_hz.dtype, modes.poorly_damped.dtype) == (float, bool)


def test_a_short_ambient_record_says_so():
    for minutes in (0.7, 1.5):
        assert any(
            "too short" in warning for warning in gk.assess(ambient(0, minutes, MODES)).warnings
        )


def test_a_few_cycles_that_modes_happen_to_fit_are_no_ringdown(case):
    kundur = case("kundur")
    result = gk.assess(randomly_loaded(kundur, 7, 10))
    assert result.stretches.kind.tolist() == ["ambient"]
    assert _of_kind(result, "ambient").frequency_hz.tolist() == pytest.approx(
        sorted(kundur.modes().frequency_hz), rel=0.04
    )
    run = randomly_loaded(kundur, 16, 6)
    short = gk.assess(gk.Trajectory(run.t[:3000], run.x[900:3900], run.names))
    assert short.modes.empty
    assert any("too short for ambient" in warning for warning in short.warnings)


def test_each_event_and_the_noise_between_get_their_own_analysis():
    result = gk.assess(_with_ring(ambient(2, 10, MODES), 150, 400))
    assert result.stretches.kind.tolist() == ["ambient", "ringdown"] * 2 + ["ambient"]
    assert result.stretches.start_s[[1, 3]].tolist() == pytest.approx([150, 400], abs=0.3)
    rings = _of_kind(result, "ringdown").query("0.7 < frequency_hz < 0.8")
    assert rings.damping_pct.tolist() == pytest.approx([5, 5], abs=0.7)
    _assert_modes(result, MODES, 550)
    assert set(result.sliding.kind) == {"ambient", "ringdown"}


@pytest.mark.parametrize("seed", range(3))
def test_a_ringdown_is_found_in_a_wander(seed):
    run, start = ringdown_in_wander(seed)
    result = gk.assess(run)
    assert result.disturbance_s == pytest.approx(start, abs=0.5)
    assert result.modes.frequency_hz[0] == pytest.approx(0.35, abs=0.02)


def test_a_start_up_step_does_not_hide_a_tone_and_a_pipeline_can_fail_on_it(cli):
    t, shape = np.arange(0, 90, 1 / 30), [1, -0.6, 0.4]
    y = (
        1
        - 0.02 * (t < 0.09)[:, None]
        + 0.0015 * np.outer((t > 30) * np.sin(2 * np.pi * 0.82 * t), shape)
    )
    y = np.random.default_rng(0).normal(y, 1e-4)
    gk.Trajectory(t, y, [f"Bus{k} voltage" for k in range(3)]).to_frame().to_csv("start.csv")
    (tone,) = cli("assess start.csv --json -o page.html").json["recordings"][0]["modes"]
    assert tone["kind"] == "forced"
    assert [
        tone[key] for key in ("frequency_hz", "amplitude", "start_s", "end_s")
    ] == pytest.approx([0.82, 0.0015, 30, 90], rel=0.04)
    assert [part["real"] for part in tone["shape"].values()] == pytest.approx(shape, abs=0.02)
    assert [
        cli(f"assess start.csv --fail-on {why}").status for why in ("forced", "poor-damping")
    ] == [1, 0]


def test_real_records_with_no_options(recordings):
    def assessed(name):
        return gk.assess(recordings / name)

    mostar = assessed("mostar_voltage_step.csv").modes.sort_values("start_s")
    assert mostar.start_s.tolist() == pytest.approx([2, 10.5], abs=0.5)
    assert mostar.iloc[0][["frequency_hz", "damping_pct"]].tolist() == pytest.approx(
        [1.9, 8.7], rel=0.1
    )
    assert assessed("pmu_2010_event.csv.gz").disturbance_s == pytest.approx(120.4, abs=0.2)
    assert "0.216 Hz" in assessed("meas_iberia_20250428_toledo.csv").warnings[-1]
    brake = assessed("pslf_wecc_brake_mw.mat").modes[["frequency_hz", "damping_pct"]][:3]
    assert brake.to_numpy() == pytest.approx(
        np.array([[0.405, 6.8], [0.281, 9.6], [0.504, 6.8]]), rel=0.06
    )
    lone = assessed("gridpack_39bus_one_machine.csv.gz")
    assert (lone.verdict, round(lone.max_separation_deg)) == ("stable", 87)
    assert lone.modes.frequency_hz.tolist() == pytest.approx([0.94, 0.71], rel=0.04)
