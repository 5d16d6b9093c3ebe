"""All that lies between a record's events: its tones and its modes."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gridkoop.assessment.ambient.components import components
from gridkoop.assessment.ambient.modes import LEAST_SECONDS, ambient_modes
from gridkoop.assessment.ambient.tones import without_tones
from gridkoop.assessment.signals import Even

_MOST_WINDOWS = 30
# A tone that wavers leaves a line that passes for a mode with less damping than this, or with a
# decay so slow that the record holds fewer time constants than this.
_SHARP_PCT, _SHARP_DECAYS = 1.2, 6.0


@dataclass
class Background:
    """Rows of modes and tones. `searched` says whether there was enough data to seek modes."""

    rows: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    searched: bool = False


def background(signals: Even, band: tuple[float, float]) -> Background:
    first, last = signals.t[signals.valid][[0, -1]].tolist()
    data, tones = without_tones(components(signals, *band), band)
    modes = ambient_modes(data, band)
    found = Background([*tones], searched=modes is not None)
    for mode in modes or ():
        if _left_by_a_tone(mode, tones, data.seconds):
            found.warnings.append(
                f"The forced oscillation near {mode['frequency_hz']:.3f} Hz wavers, and hides any "
                "natural mode there."
            )
        else:
            found.rows.append(mode | {"kind": "ambient", "start_s": first, "end_s": last})
    found.rows.sort(key=lambda row: -float(np.linalg.norm(row["amplitude"])))
    return found


def _left_by_a_tone(mode: dict[str, Any], tones: list[dict[str, Any]], seconds: float) -> bool:
    pole = mode["eigenvalue"]
    sharp = mode["damping_pct"] < _SHARP_PCT or -pole.real < _SHARP_DECAYS / seconds
    return sharp and any(
        abs(tone["eigenvalue"] - pole)
        < 2 * abs(pole.real) + 3 * math.tau / seconds + 0.02 * abs(pole)
        for tone in tones
    )


def follow(
    signals: Even, pole: complex, seconds: float, band: tuple[float, float]
) -> list[dict[str, Any]]:
    """Follow one mode through windows `seconds` long, which overlap by up to three quarters."""
    length, rows = round(max(seconds, LEAST_SECONDS + 5) / signals.dt), []
    stride = max(length // 4, (len(signals.t) - length) // _MOST_WINDOWS)
    for first in range(0, len(signals.t) - length + 1, stride):
        part = signals.part(slice(first, first + length))
        if part.valid.mean() < 0.7:
            continue
        data = without_tones(components(part, *band), band)[0]
        near: list[dict[str, Any]] = [
            mode | {"t": float(part.t.mean()), "kind": "ambient"}
            for mode in ambient_modes(data, band) or ()
            if abs(mode["eigenvalue"].imag - pole.imag) < 0.1 * pole.imag + abs(pole.real)
        ]
        rows += sorted(near, key=lambda mode: abs(mode["eigenvalue"] - pole))[:1]
    return rows
