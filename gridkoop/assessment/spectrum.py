"""Whether a record's spectrum has a peak, with no model of it."""

import numpy as np
from scipy import ndimage

from gridkoop.assessment.signals import Even

_MOST_CHANNELS = 20


def highest_peak(signals: Even, band: tuple[float, float]) -> float | None:
    """Return the frequency that stands highest above both its sides, if chance cannot do that."""
    x = signals.x[:, :: -(-signals.x.shape[1] // _MOST_CHANNELS)]
    steps = np.diff(x, axis=0) * signals.valid[1:, None]
    hz = np.fft.rfftfreq(len(steps), signals.dt)[1:]
    power = np.abs(np.fft.rfft(steps - steps.mean(axis=0), axis=0)[1:]) ** 2
    power = (power / np.sin(np.pi * hz * signals.dt)[:, None] ** 2).sum(axis=1) + 1e-300
    found = [(5.0, None)]
    for width in (w for w in (3, 9, 27, 81, 243) if 5 * w < len(hz)):
        level = np.log(ndimage.uniform_filter1d(power, width).clip(1e-300))
        middle, sides = level[2 * width : -2 * width], (level[: -4 * width], level[4 * width :])
        inside = hz[2 * width : -2 * width]
        height = (middle - np.maximum(*sides) - 0.3) * np.sqrt(width / 2)
        height *= (inside >= band[0]) & (inside <= band[1])
        found.append((height.max(), inside[height.argmax()]))
    return max(found, key=lambda pair: pair[0])[1]
