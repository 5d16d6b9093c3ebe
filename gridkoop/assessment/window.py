"""Finding the disturbance, and the free oscillation after it."""

import numpy as np
from scipy import ndimage

from gridkoop.assessment.signals import Even
from gridkoop.support.arrays import FloatArray

_MOST_CYCLES = 60


def switching_times(t: FloatArray, x: FloatArray) -> FloatArray:
    """Return the times of the sharp corners and jumps that switching leaves in any channel."""
    if len(t) < 30:
        return np.zeros(0)
    count = int(min((t[-1] - t[0]) / np.median(np.diff(t)) + 1.5, 4 * len(t)))
    grid, found = np.linspace(t[0], t[-1], count), np.zeros(count - 4, bool)
    for column in x.T[:: max(1, x.shape[1] // 40)]:
        if (known := ~np.isnan(column)).mean() > 0.9:
            rough = np.abs(np.diff(np.interp(grid, t[known], column[known]), 4))
            found |= rough > max(
                0.2 * rough.max(),
                20 * np.quantile(rough, 0.9),
                1e-5 * np.ptp(column[known]),
                1e-300,
            )
    return np.asarray(grid[2:-2][found])


def ringdown(
    signals: Even, switchings: FloatArray, band: tuple[float, float], seen: float | None
) -> tuple[float | None, float, float]:
    """Return when the disturbance came, if the record shows it, and the window to analyse.

    `seen` is when the swings were seen to jump, if they were.
    """
    t, dt = signals.t, signals.dt
    power, period = _swing_power(signals, band)
    cycle = max(round(period / dt), 4)
    envelope = np.sqrt(ndimage.uniform_filter1d(power, 2 * cycle, mode="reflect").clip(0))
    first, crest, last = _burst(envelope, cycle)
    onset = _onset(signals)
    if seen is not None and (onset is None or abs(onset - seen) > period):
        onset = seen
    if onset is not None and onset >= t[first] - 4 * period:
        disturbed: float | None = onset
    else:
        disturbed = float(t[first]) if first else None
    if crest > last - 0.25 * (last - first):  # it grows, or holds, to the end
        start = t[first] if disturbed is None else max(t[first], disturbed + period / 2)
    elif disturbed is None and (envelope[0] > 0.5 * envelope[crest] or crest < 12 * cycle):
        start = t[0]
    else:
        high = t[first : last + 1][envelope[first : last + 1] >= 0.85 * envelope[crest]]
        sudden = disturbed is not None and high[0] < disturbed + 3 * period
        # What builds up slowly is driven, and is free only once it starts to fall.
        start = disturbed + period / 2 if disturbed is not None and sudden else high[-1]
        if sudden and onset is None:
            rising = power[first : crest + cycle]
            start = max(start, t[first + np.argmax(rising > 0.5 * rising.max())])
    near = switchings[
        (switchings > start - period) & (switchings < start + min(2 * period, (t[-1] - start) / 3))
    ]
    if near.size:
        disturbed = float(near[0]) if disturbed is None else disturbed
        start = max(start, near[-1] + period / 2)
    end = min(t[-1], start + max(3 * (t[last] - start), 12 * period), start + _MOST_CYCLES * period)
    later = switchings[(switchings > start + 3 * period) & (switchings < end)]
    if (
        later.size
        and envelope[np.searchsorted(t, later[0]) :].max()
        > 1.5 * envelope[max(np.searchsorted(t, later[0]) - 2 * cycle, 0)]
    ):
        end = later[0] - 2 * dt
    return disturbed, float(min(start, t[max(len(t) - 12, 0)])), float(end)


def _swing_power(signals: Even, band: tuple[float, float]) -> tuple[FloatArray, float]:
    """Return the squared swing about the slow trend at each time, and its main period."""
    t, dt = signals.t, signals.dt
    swing = signals.x - ndimage.gaussian_filter1d(
        signals.x, min(max(0.8 / dt, 1.5), len(t) / 8), axis=0, mode="nearest"
    )
    power = (swing**2).sum(axis=1) * signals.valid
    hz = np.fft.rfftfreq(len(t), dt)
    spectrum = (
        np.abs(np.fft.rfft(np.clip(swing, *np.quantile(swing, [0.01, 0.99])), axis=0)) ** 2
    ).sum(axis=1)
    period = 1 / max(
        hz[np.argmax(spectrum * (hz <= band[1]))], 3 / (t[-1] - t[0]), min(0.2, 0.1 / dt)
    )
    return power, float(period)


def _burst(envelope: FloatArray, cycle: int) -> tuple[int, int, int]:
    """Return where the strongest oscillation rises from the background, crests, and fades."""
    # A step is large but brief; the lasting level finds an oscillation in a long record.
    lasting = (
        ndimage.minimum_filter1d(envelope, 6 * cycle)
        if len(envelope) > 2 * _MOST_CYCLES * cycle
        else envelope
    )
    crest = int(np.argmax(lasting))
    background = float(np.quantile(envelope, 0.1))
    level = (
        max(2 * background, 0.003 * envelope[crest]) if envelope[crest] > 4 * background else 0.0
    )
    low = np.flatnonzero(envelope <= level)
    first, last = (
        low[low < crest].max(initial=-1) + 1,
        low[low > crest].min(initial=len(envelope)) - 1,
    )
    first = max(first, crest - _MOST_CYCLES * cycle)
    crest = first + int(np.argmax(envelope[first : min(last, crest + 6 * cycle) + 1]))

    return int(first), int(crest), int(last)


def _onset(signals: Even) -> float | None:
    """Return when signals that start at equilibrium first leave it."""
    moved = np.abs(signals.x - signals.x[0]).max(axis=1)
    size = np.abs(signals.x[1:] - signals.x[:-1]).max()
    left = int(np.argmax(moved > 0.02 * size))
    # A wander leaves its start too, but as fast as it goes on.
    still = (
        left >= 3 and np.median(np.abs(np.diff(signals.x[:left], axis=0)).max(axis=1)) < 1e-3 * size
    )
    return float(signals.t[left - 1]) if still else None
