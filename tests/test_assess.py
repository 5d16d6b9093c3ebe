"""Modes, verdicts and groups, from real files and from signals whose answer is known."""

import html
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gridkoop as gk
from oracles import RINGDOWNS, damping_errors

# File, window, channels, Hz and per cent, as the recordings' own notes give them.
EXPECTED = [
    ("pmu_isone_case3_rebuilt.csv", (80, 110), None, 1.137, 0.3),
    ("pf_9bus_rotor_classical_de.csv", (1, 10), None, 0.96, 0.76),
    ("dynawo_kundur13_avr_pss.csv", (1.8, 5), "theta", 0.90, 15),
    ("psse_genrou_headerless.csv", (1.5, 12), None, 1.124, 5.9),
    ("openipsl_gencls.csv.gz", (2.5, 10), "delta", 0.966, 0),
]
T = np.arange(900) / 60


def angles(*columns):
    return pd.DataFrame({"t": T} | {f"G{k} rotor angle (deg)": c for k, c in enumerate(columns, 1)})


@pytest.mark.parametrize(("file", "window", "channels", "hz", "damping"), EXPECTED)
def test_real_files_give_their_known_modes(recordings, file, window, channels, hz, damping):
    mode = gk.assess(gk.read(recordings / file), window, channels).modes.iloc[0]
    assert mode.frequency_hz == pytest.approx(hz, rel=0.015)
    assert mode.damping_pct == pytest.approx(damping, abs=2 if damping > 10 else 1)


def test_the_field_event_grows_and_then_decays(recordings):
    event = gk.read(recordings / "pmu_isone_case3_rebuilt.csv")
    assert gk.assess(event, (66, 85)).modes.damping_pct[0] < 0
    assert gk.assess(event, (100, 120)).modes.damping_pct[0] > 0
    whole = gk.assess(event)
    followed = whole.sliding.set_index("t").damping_pct
    assert followed.loc[70:78].max() < 0 < followed.loc[106:114].min()
    assert (whole.verdict, whole.poorly_damped) == ("undetermined", True)
    assert any("dropout" in note for note in whole.notes)


def test_the_iberian_mode_is_found_near_the_nyquist_limit(recordings):
    result = gk.assess(recordings / "meas_iberia_20250428_toledo.csv", (4770, 4920))
    assert result.modes.frequency_hz[0] == pytest.approx(0.216, rel=0.015)
    assert any("Nyquist" in warning for warning in result.warnings)


def test_published_verdicts(recordings):
    lost = gk.assess(recordings / "dynawo_kundur13_avr_nopss.csv")
    assert (lost.verdict, lost.lost_at_s) == ("unstable", pytest.approx(3.83, abs=0.02))
    for file in ("dynawo_kundur13_avr_pss.csv", "pf_9bus_rotor_classical_de.csv"):
        assert gk.assess(recordings / file).verdict == "stable"


def test_harmonics_and_split_swings_are_not_modes(recordings):
    assert len(gk.assess(recordings / "openipsl_gencls.csv.gz", (2.5, 10), "delta").modes) == 1
    modes = gk.assess(recordings / "pf_9bus_rotor_classical_de.csv", (1, 10)).modes
    assert modes.frequency_hz.between(0.8, 1.1).sum() == 1


@pytest.mark.parametrize(
    ("file", "shape"),
    [
        ("psse_savnw.outx", (481, 59)),
        ("comtrade_powerfactory.cfg", (1000, 7)),
        ("comtrade_latin1_bin.cfg", (40, 4)),
        ("comtrade_float32.cff", (301, 1)),
    ],
)
def test_binary_files_have_their_known_sizes(recordings, file, shape):
    assert gk.read(recordings / file).x.shape == shape


def test_waveforms_are_told_from_phasors_and_pslf_is_refused(recordings, cli):
    result = gk.assess(recordings / "comtrade_powerfactory.cfg")
    assert "waveforms near 50 Hz" in result.reason
    assert result.modes.empty
    assert "export the channels as CSV" in cli("assess", recordings / "pslf_ee554.chf").error


def test_kundur_needs_no_options_for_its_inter_area_mode_and_its_areas(reference):
    result, true = gk.assess(reference / "kundur_full_ringdown.csv"), -0.1395 + 4.0646j
    assert result.modes.frequency_hz[0] == pytest.approx(true.imag / (2 * np.pi), rel=0.005)
    assert result.modes.damping_pct[0] == pytest.approx(-100 * true.real / abs(true), abs=0.3)
    assert [[name[-1] for name in group] for group in result.groups] == [["1", "2"], ["3", "4"]]
    assert result.disturbance_s == pytest.approx(1.0, abs=0.05)
    assert not result.modes.frequency_hz.between(1.25, 1.35).any()


@pytest.mark.long
def test_damping_is_as_good_as_a_matrix_pencil_that_knows_the_order():
    trials = [damping_errors(modes, seed) for modes in RINGDOWNS.values() for seed in range(20)]
    ours, pencil, covered = np.concatenate(trials).T
    assert np.linalg.norm(ours) <= np.linalg.norm(pencil)
    assert np.mean(covered) >= 0.88


@pytest.mark.parametrize(
    "signal",
    [
        0 * T + 3, 2 * T, np.exp(-T / 2), T > 5, np.random.default_rng(0).normal(size=len(T)),
        np.random.default_rng(1).normal(size=len(T)).cumsum(),
    ],
    ids=["constant", "ramp", "decay", "step", "noise", "walk"],
)  # fmt: skip
def test_a_file_with_no_oscillation_reports_none(signal):
    assert gk.assess(gk.Trajectory(T, signal, ["signal"])).modes.empty


def test_a_common_drift_of_many_turns_is_stable_wrapped_or_not():
    swing, drift = 20 * np.exp(-0.3 * T) * np.sin(5 * T), 4 * T**2
    plain = angles(drift + 30 + swing, drift - swing)
    wrapped = plain.assign(**{name: (plain[name] + 180) % 360 - 180 for name in plain.columns[1:]})
    for result in map(gk.assess, (plain, wrapped)):
        largest = 30 + 2 * swing.max()
        assert (result.verdict, result.max_separation_deg) == ("stable", pytest.approx(largest))
        assert result.stability_index == pytest.approx(100 * (360 - largest) / (360 + largest))
        assert result.modes.eigenvalue.tolist() == pytest.approx([-0.3 + 5j], abs=1e-3)


def test_machines_that_leave_an_infinite_bus_together_are_unstable_or_noted(case):
    run = gk.simulate(case("ne39-paper"), 5, fault=gk.Fault(16, duration=0.135))
    assert gk.assess(run).verdict == "unstable"
    assert any("infinite bus" in note for note in gk.assess(run.to_frame()).notes)


def test_a_window_too_short_for_close_modes_says_so(ne39):
    result = gk.assess(gk.simulate(ne39, 3, fault=gk.Fault(29, duration=0.02)))
    assert any("too short to tell close modes apart" in text for text in result.warnings)


def test_the_machine_that_runs_away_is_named_with_its_time():
    result = gk.assess(angles(0 * T, 0 * T + 10, 20 + 10 * T**2))
    assert (result.verdict, result.lost_machines) == ("unstable", ("G3 rotor angle (deg)",))
    assert result.lost_at_s == pytest.approx(4, abs=1e-3)


@pytest.mark.parametrize(
    ("frame", "reason"),
    [
        (angles(0 * T, 20 + T**2 / 2), "still grows"),
        (angles(0 * T, 40 + np.exp(T / 5) * np.sin(5 * T)), "still grow"),
        (pd.DataFrame({"t": T, "V (pu)": np.sin(5 * T)}), "No channel is a rotor angle"),
        (pd.DataFrame({"t": T, "rotor angle": np.sin(5 * T)}), "degrees or in radians"),
    ],
)
def test_an_open_verdict_gives_its_reason(frame, reason):
    result = gk.assess(frame)
    assert result.verdict == "undetermined"
    assert reason in result.reason


def test_poor_damping_is_flagged_apart_from_the_verdict():
    frame = angles(30 + 10 * np.exp(-0.1 * T) * np.cos(5 * T))
    assert (gk.assess(frame).verdict, gk.assess(frame).poorly_damped) == ("stable", True)
    assert not gk.assess(frame, min_damping=1.5).poorly_damped


def test_a_fast_hum_does_not_fold_into_the_band():
    t = np.arange(24_000) / 1200
    signal = 5 + np.exp(-0.2 * t) * np.sin(4 * t) + 0.5 * np.sin(2 * np.pi * 31.2 * t)
    result = gk.assess(gk.Trajectory(t, signal, ["P (MW)"]))
    assert result.modes.eigenvalue.tolist() == pytest.approx([-0.2 + 4j], abs=1e-3)


def test_a_folder_is_ranked_worst_first_with_a_row_for_what_is_unreadable(cli):
    Path("runs").mkdir()
    angles(30 + 10 * np.exp(-0.5 * T) * np.cos(5 * T)).to_csv("runs/a.csv", index=False)
    angles(30 + 10 * np.exp(-0.1 * T) * np.cos(5 * T)).to_csv("runs/b.csv", index=False)
    angles(30 + T**2).to_csv("runs/c.csv", index=False)
    Path("runs/d.csv").write_bytes(bytes(range(256)))
    outcome = cli("assess runs --json --workers 1 --fail-on unstable")
    rows = json.loads(outcome.out)["recordings"]
    assert outcome.status == 1
    assert [Path(row["file"]).stem for row in rows] == ["c", "b", "a", "d"]
    assert "No reader knows" in rows[3]["error"]
    assert (
        cli("assess runs/c.csv").status == cli("assess runs/a.csv --fail-on unstable").status == 0
    )


def test_channel_names_stay_text_in_the_page_the_figures_and_the_csv(cli):
    names = ["=cmd|<script>alert(1)</script> (deg)", r"$\frac{$ _x (deg)"]
    swing = np.exp(-0.3 * T) * np.sin(5 * T)
    pd.DataFrame({"t": T, names[0]: 2 * swing, names[1]: -swing}).to_csv("run.csv", index=False)
    assert cli("assess run.csv -o a.html -o a.csv").status == 0
    page = Path("a.html").read_text()
    assert "<script>alert" not in page
    assert html.escape(names[0]) in page
    assert page.count("<img") == 5
    assert pd.read_csv("a.csv").strongest_in[0] == "'" + names[0]


def test_the_modes_are_the_same_when_the_quick_svd_does_not_converge(monkeypatch):
    t, quick = np.arange(300) / 30, np.linalg.svd

    def failing(matrix, **options):
        if options.get("compute_uv", True):
            raise np.linalg.LinAlgError("SVD did not converge")
        return quick(matrix, **options)

    monkeypatch.setattr(np.linalg, "svd", failing)
    modes = gk.assess(gk.Trajectory(t, np.exp(-0.3 * t) * np.sin(4 * t), ["power"])).modes
    assert modes.frequency_hz.tolist() == pytest.approx([4 / (2 * np.pi)], rel=1e-4)
    assert modes.damping_pct.tolist() == pytest.approx([30 / np.hypot(0.3, 4)], rel=1e-3)
