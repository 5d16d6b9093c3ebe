"""The modes of one time segment that rings down, with the warnings on them."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from gridkoop.assessment.ringdown.identification import LEAST_SAMPLES, Identified, identify
from gridkoop.assessment.signals import Even, resampled, without_drift
from gridkoop.support.arrays import FloatArray

LEAST_QUALITY = 0.8  # of the motion: where modes explain less, the window is no free ringdown
_ROUGH_DAMPING = 1.5  # points: half of the usual criterion of 3 %
_FEW_CYCLES = 2.5  # damping is the ratio of successive crests, and there are then only two
_NEAR_NYQUIST = 0.4  # of the sampling rate: a PMU's filter lets aliases through above this


@dataclass
class Ringdown:
    disturbance: float | None
    window: tuple[float, float]
    found: Identified | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def quality(self) -> float:
        return self.found.quality if self.found and self.found.modes else 0.0


def fitted(
    t: FloatArray,
    x: FloatArray,
    disturbance: float | None,
    window: tuple[float, float],
    band: tuple[float, float],
    drifts: bool,
) -> Ringdown:
    own = Ringdown(disturbance, (float(max(window[0], t[0])), float(min(window[1], t[-1]))))
    inside = (t >= window[0] - 1e-9) & (t <= window[1] + 1e-9)
    enough = inside.sum() >= LEAST_SAMPLES
    signals = resampled(t[inside], x[inside], band[1], own.notes) if enough else None
    if signals is None or signals.valid.sum() < LEAST_SAMPLES:
        own.warnings.append(
            f"The window has fewer than {LEAST_SAMPLES} samples, too few to find modes in."
        )
        return own
    own.found = identify(without_drift(signals, own.notes) if drifts else signals, band)
    own.notes += own.found.notes
    own.warnings += _fit_warnings(own.found, signals)
    return own


def _fit_warnings(found: Identified, signals: Even) -> Iterator[str]:
    if found.modes and found.quality < LEAST_QUALITY:
        yield (
            f"The modes explain only {found.quality:.0%} of the motion in the window. "
            "Try another --window."
        )
    if found.modes and found.modes[0]["frequency_hz"] * np.ptp(signals.t) < _FEW_CYCLES:
        yield (
            f"The window holds under {_FEW_CYCLES} cycles of the strongest mode, so its damping "
            "is rough."
        )
    for mode in found.modes:
        if (half := mode["damping_high_pct"] - mode["damping_pct"]) > _ROUGH_DAMPING:
            yield (
                f"The damping at {mode['frequency_hz']:.3f} Hz is uncertain by ±{half:.2g} points. "
                "The window may be too short to tell close modes apart."
            )
        if mode["frequency_hz"] > _NEAR_NYQUIST / signals.dt:
            yield (
                f"The mode at {mode['frequency_hz']:.3f} Hz is near the Nyquist limit of "
                f"{0.5 / signals.dt:.3g} Hz, and may be an alias of a faster one."
            )
