"""The modal half of an assessment: channels, window, modes, and what to doubt in them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gridkoop.arrays import FloatArray
from gridkoop.assessment.ringdown.identification import LEAST_SAMPLES, Identified, identify
from gridkoop.assessment.signals import (
    Even,
    choose_channels,
    comparable,
    resampled,
    without_drift,
)
from gridkoop.assessment.window import ringdown, switching_times
from gridkoop.recordings.reading import Recording
from gridkoop.system.trajectory import Trajectory

_LEAST_QUALITY = 0.8
_ROUGH_DAMPING = 1.5  # points


@dataclass
class Modal:
    """Filled in as far as the data allows. Signals were divided by `scale` for the fit."""

    names: tuple[str, ...] = ()
    disturbance: float | None = None
    window: tuple[float, float] | None = None
    record: Even | None = None
    found: Identified | None = None
    scale: FloatArray | float = 1.0
    machines: bool = False

    def curves(self) -> dict[str, Trajectory | None]:
        """Return the record, the signals in the window and their fit, in the file's units."""
        curves: dict[str, Trajectory | None] = dict.fromkeys(
            ["record", "signals", "reconstruction"]
        )
        if (record := self.record) is not None:
            x = np.where(record.valid[:, None], record.x * self.scale, np.nan)
            curves["record"] = Trajectory(record.t, x, self.names)
        if (found := self.found) is not None:
            curves["signals"] = Trajectory(found.t, found.signals * self.scale, self.names)
            curves["reconstruction"] = Trajectory(found.t, found.fitted * self.scale, self.names)
        return curves


def modal_analysis(
    data: Recording,
    window: tuple[float, float] | None,
    pattern: str | None,
    band: tuple[float, float],
    lost_at: float | None,
    notes: list[str],
    warnings: list[str],
) -> Modal:
    if window is not None:
        data.window(*window)
    chosen = choose_channels(data, pattern, notes)
    modal = Modal(tuple(data.names[k] for k in chosen))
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
    warnings += _doubts(modal.found, signals)
    return modal


def _doubts(found: Identified, signals: Even) -> Iterator[str]:
    if found.modes and found.quality < _LEAST_QUALITY:
        yield (
            f"The modes explain only {found.quality:.0%} of the motion in the window. "
            "Try another --window."
        )
    if found.modes and found.modes[0]["frequency_hz"] * np.ptp(signals.t) < 2.5:
        yield "The window holds under 2.5 cycles of the strongest mode, so its damping is rough."
    for mode in found.modes:
        if (half := mode["damping_high_pct"] - mode["damping_pct"]) > _ROUGH_DAMPING:
            yield (
                f"The damping at {mode['frequency_hz']:.3f} Hz is uncertain by ±{half:.2g} points. "
                "The window may be too short to tell close modes apart."
            )
        if mode["frequency_hz"] > 0.4 / signals.dt:
            yield (
                f"The mode at {mode['frequency_hz']:.3f} Hz is near the Nyquist limit of "
                f"{0.5 / signals.dt:.3g} Hz, and may be an alias of a faster one."
            )
