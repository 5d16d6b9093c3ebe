"""`assess`: everything that one recording says about stability."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridkoop.arrays import FloatArray
from gridkoop.errors import GridkoopError, positive, within_limit
from gridkoop.parallel import one_thread
from gridkoop.recordings.cleaning import cleaned
from gridkoop.recordings.reading import Recording, read
from gridkoop.ringdown.identification import LEAST_SAMPLES, Identified, identify, track
from gridkoop.ringdown.signals import (
    Even,
    choose_channels,
    comparable,
    resampled,
    waveform_hz,
    without_drift,
)
from gridkoop.ringdown.verdict import STABLE, UNDETERMINED, Verdict, judge
from gridkoop.ringdown.window import ringdown, switching_times
from gridkoop.system.trajectory import Trajectory

MAX_CHANNELS = 5_000
MODE_COLUMNS = [
    "frequency_hz", "damping_pct", "energy_pct", "frequency_low_hz", "frequency_high_hz",
    "damping_low_pct", "damping_high_pct", "poorly_damped", "eigenvalue", "shape",
]  # fmt: skip
_LONG_RECORD = 60.0
_LEAST_QUALITY = 0.8


@dataclass(frozen=True, eq=False, repr=False)
class Assessment:
    """What `assess` found. `modes` is strongest first; `notes` lists what was done to the data."""

    file: str
    verdict: str
    reason: str
    max_separation_deg: float | None
    #: 100·(360° − s)/(360° + s) for the largest separation s.
    stability_index: float | None
    lost_at_s: float | None
    lost_machines: tuple[str, ...]
    modes: Any
    poorly_damped: bool
    min_damping_pct: float
    groups: tuple[tuple[str, ...], ...]
    disturbance_s: float | None
    window: tuple[float, float] | None
    channels: tuple[str, ...]
    #: The share of the oscillation in the window that the fit explains.
    quality: float | None
    sliding: Any
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    record: Trajectory | None
    signals: Trajectory | None
    reconstruction: Trajectory | None
    separation: Trajectory | None

    def __repr__(self) -> str:
        return f"<Assessment: {self.verdict}, {len(self.modes)} modes. {self.reason}>"


@dataclass
class _Modal:
    """The modal half of an assessment, filled in as far as the data allows."""

    names: tuple[str, ...] = ()
    disturbance: float | None = None
    window: tuple[float, float] | None = None
    record: Even | None = None
    found: Identified | None = None
    scale: FloatArray | float = 1.0
    machines: bool = False


def assess(
    recording: Any,
    window: tuple[float, float] | None = None,
    channels: str | None = None,
    *,
    min_damping: float = 3.0,
    band: tuple[float, float] = (0.05, 5.0),
    sliding: float | None = None,
) -> Assessment:
    """Assess a recording, a DataFrame or a file.

    `window` (s) and `channels` (a regular expression) choose where modes within `band` (Hz) are
    sought; the verdict always takes all rotor angles over the whole record. `sliding` is the
    length in s of windows that follow the strongest mode; a long record gets them unasked.
    """
    import pandas as pd

    for name, pair in (("window", window), ("band", band)):
        if pair is not None and not (np.shape(pair) == (2,) and pair[0] < pair[1]):
            raise GridkoopError(f"The {name} is a start and a later end, not {pair!r}.")
    positive("The band's top", band[1])
    positive("min_damping", min_damping, or_zero=True)
    raw = read(recording)
    within_limit("Too many channels", len(raw.names), MAX_CHANNELS)
    if np.isnan(raw.x).all():
        raise GridkoopError("Every value is missing.")
    data = cleaned(raw)
    notes, warnings, modal = list(data.notes), [], _Modal()
    if (hz := waveform_hz(data)) is not None:
        verdict = Verdict(
            UNDETERMINED,
            f"These are waveforms near {50 if hz < 55 else 60} Hz, not phasors or rotor angles. Export RMS quantities.",
        )
        warnings.append(verdict.reason)
    else:
        verdict = judge(data, notes)
        with one_thread():
            modal = _modal(data, window, channels, band, verdict.lost_at_s, notes, warnings)
    rows = [] if modal.found is None else modal.found.modes
    groups = _groups(rows, modal.names) if modal.machines else ()
    for row in rows:
        shape = row["shape"] * modal.scale
        row["shape"] = dict(
            zip(modal.names, (shape / shape[np.argmax(np.abs(shape))]).tolist(), strict=True)
        )
        row["poorly_damped"] = bool(row["damping_pct"] < min_damping)
        if row["poorly_damped"]:
            warnings.append(
                f"The mode at {row['frequency_hz']:.3f} Hz has {row['damping_pct']:.1f} % damping, below {min_damping:g} %."
            )
    if verdict.verdict == STABLE and rows and _swings_grow(data.t, verdict, rows[0]):
        reason = f"The record ends while the swings at {rows[0]['frequency_hz']:.2f} Hz still grow. Simulate for longer."
        verdict = Verdict(
            UNDETERMINED, reason, verdict.max_separation_deg, separation=verdict.separation
        )
    followed = []
    if rows and modal.record is not None and (sliding is not None or np.ptp(data.t) > _LONG_RECORD):
        seconds = 15 / rows[0]["frequency_hz"] if sliding is None else positive("sliding", sliding)
        if sliding is not None and not 2 / rows[0]["frequency_hz"] <= seconds < np.ptp(data.t):
            raise GridkoopError(
                f"A sliding window must hold two cycles and be shorter than the record, and {seconds:g} s is not."
            )
        followed = track(
            modal.record,
            rows[0]["eigenvalue"],
            max(seconds, LEAST_SAMPLES * modal.record.dt),
            band[0],
        )
    found, record, largest = modal.found, modal.record, verdict.max_separation_deg
    return Assessment(
        file=data.source,
        verdict=verdict.verdict,
        reason=verdict.reason,
        max_separation_deg=largest,
        stability_index=None if largest is None else 100 * (360 - largest) / (360 + largest),
        lost_at_s=verdict.lost_at_s,
        lost_machines=verdict.lost_machines,
        modes=pd.DataFrame(rows, columns=MODE_COLUMNS),
        poorly_damped=any(row["poorly_damped"] for row in rows),
        min_damping_pct=min_damping,
        groups=groups,
        disturbance_s=modal.disturbance,
        window=modal.window,
        channels=modal.names,
        quality=found.quality if found and rows else None,
        sliding=pd.DataFrame(
            followed,
            columns=["t", "frequency_hz", "damping_pct", "damping_low_pct", "damping_high_pct"],
        ),
        notes=tuple(dict.fromkeys(notes)),
        warnings=tuple(warnings),
        record=record
        and Trajectory(
            record.t, np.where(record.valid[:, None], record.x * modal.scale, np.nan), modal.names
        ),
        signals=found and Trajectory(found.t, found.signals * modal.scale, modal.names),
        reconstruction=found and Trajectory(found.t, found.fitted * modal.scale, modal.names),
        separation=None
        if verdict.separation is None
        else Trajectory(data.t, verdict.separation, ["separation_deg"]),
    )


def _modal(
    data: Recording,
    window: tuple[float, float] | None,
    pattern: str | None,
    band: tuple[float, float],
    lost_at: float | None,
    notes: list[str],
    warnings: list[str],
) -> _Modal:
    if window is not None:
        data.window(*window)
    chosen = choose_channels(data, pattern, notes)
    modal = _Modal(tuple(data.names[k] for k in chosen))
    inside = data.t <= (math.inf if lost_at is None or window else lost_at)
    if not chosen or inside.sum() < LEAST_SAMPLES:
        notes.append(
            "There are no modes to find: "
            + ("the record is too short." if chosen else "no channel moves.")
        )
        return modal
    x, alike = comparable(data, chosen)
    kinds = {data.channels[k].kind for k in chosen}
    modal.machines = (
        kinds <= {"rotor angle", "speed", "frequency", "bus angle"} and alike and len(chosen) > 1
    )
    record = resampled(data.t[inside], x[inside], band[1], [])
    if not alike and len(chosen) > 1:
        spread = (record.x - np.linspace(record.x[0], record.x[-1], len(record.x))).std(axis=0)
        if spread.max() > 20 * spread.min() or len(kinds) > 1:
            modal.scale = spread + 1e-9 * np.abs(record.x).max(axis=0) + 1e-300
            notes.append("Channels of different kinds or sizes were scaled to count alike.")
    drifts = modal.machines and not (
        kinds == {"frequency"} or all(data.channels[k].relative for k in chosen)
    )
    record = Even(record.t, record.x / modal.scale, record.valid)
    modal.record = without_drift(record, []) if drifts else record
    if window is None:
        modal.disturbance, start, end = ringdown(
            modal.record, switching_times(data.t[inside], data.x[inside]), band
        )
        window = (
            data.t[0] if start == record.t[0] else start,
            data.t[inside][-1] if end == record.t[-1] else end,
        )
    modal.window = (
        max(float(window[0]), float(data.t[0])),
        min(float(window[1]), float(data.t[-1])),
    )
    inside = (data.t >= window[0] - 1e-9) & (data.t <= window[1] + 1e-9)
    signals = (
        resampled(data.t[inside], x[inside] / modal.scale, band[1], notes)
        if inside.sum() >= LEAST_SAMPLES
        else None
    )
    if signals is None or signals.valid.sum() < LEAST_SAMPLES:
        warnings.append(
            f"The window has fewer than {LEAST_SAMPLES} samples, too few to find modes in."
        )
        return modal
    modal.found = identify(without_drift(signals, notes) if drifts else signals, band)
    notes += modal.found.notes
    if modal.found.modes and modal.found.quality < _LEAST_QUALITY:
        warnings.append(
            f"The modes explain only {modal.found.quality:.0%} of the motion in the window. Try another --window."
        )
    if modal.found.modes and modal.found.modes[0]["frequency_hz"] * np.ptp(signals.t) < 2.5:
        warnings.append(
            "The window holds under 2.5 cycles of the strongest mode, so its damping is rough."
        )
    for mode in modal.found.modes:
        if mode["frequency_hz"] > 0.4 / signals.dt:
            warnings.append(
                f"The mode at {mode['frequency_hz']:.3f} Hz is near the Nyquist limit of {0.5 / signals.dt:.3g} Hz, and may be an alias of a faster one."
            )
    return modal


def _swings_grow(t: FloatArray, verdict: Verdict, mode: dict[str, Any]) -> bool:
    assert verdict.separation is not None
    last = t > t[-1] - 1.5 / mode["frequency_hz"]
    widest = np.fmax.reduce(verdict.separation[last]) > np.fmax.reduce(
        verdict.separation[~last], initial=0
    )
    return bool(widest and mode["damping_high_pct"] < -0.05)


def _groups(modes: list[dict[str, Any]], names: tuple[str, ...]) -> tuple[tuple[str, ...], ...]:
    """Cluster the channels by the direction in which they move in the slower strong modes."""
    from scipy.cluster.hierarchy import fcluster, linkage

    if not modes:
        return ()
    # Coherency is a matter of slow modes, so each counts by its energy over its frequency squared.
    parts = [
        m["shape"] / np.linalg.norm(m["shape"]) * math.sqrt(m["energy_pct"]) / m["frequency_hz"]
        for m in modes
    ]
    moves = np.column_stack([np.real(parts).T, np.imag(parts).T]) + 1e-150
    labels = fcluster(linkage(moves, "average", "cosine").clip(0), 0.7, "distance")
    return tuple(
        tuple(name for name, own in zip(names, labels, strict=True) if own == label)
        for label in dict.fromkeys(labels)
    )
