"""From a recording's channels to evenly sampled signals."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.interpolate import CubicSpline, PchipInterpolator

from gridkoop.recordings.channels import ANGLES, RADIANS, matching
from gridkoop.recordings.reading import Recording
from gridkoop.support.arrays import BoolArray, FloatArray
from gridkoop.support.errors import listing, within_limit

MAX_NUMBERS = 100_000_000
_PREFERRED = ("rotor angle", "speed", "frequency", "bus angle", "power", "voltage", "other")
# A record holds waveforms if enough channels have most of their power near 50 or 60 Hz. Phasors
# have next to none there, and a fault recorder's other channels are status bits.
_ALTERNATING_POWER, _ALTERNATING_CHANNELS = 0.5, 0.3


@dataclass(frozen=True, eq=False)
class Even:
    """Signals `x` at even times `t`. Where `valid` is false, they bridge a gap."""

    t: FloatArray
    x: FloatArray
    valid: BoolArray
    #: The mean of the signals, if it has been taken off them.
    common: FloatArray | None = None

    @property
    def dt(self) -> float:
        return float(self.t[1] - self.t[0])

    @property
    def fastest(self) -> float:
        """The highest frequency that a fit may take, in rad/s: just below the Nyquist limit."""
        return 0.99 * np.pi / self.dt

    def part(self, rows: slice) -> "Even":
        return Even(self.t[rows], self.x[rows], self.valid[rows])

    def between(self, start: float, end: float) -> "Even":
        return self.part(slice(self.t.searchsorted(start), self.t.searchsorted(end, "right")))


def choose_channels(recording: Recording, pattern: str | None, notes: list[str]) -> list[int]:
    """Return the channels that match, or else those of the kind that shows swings best."""
    x, channels = recording.x, recording.channels
    with np.errstate(invalid="ignore"):
        moving = np.fmax.reduce(x) - np.fmin.reduce(x) > 1e-9 * np.fmax.reduce(np.abs(x))
    usable = moving & (np.isfinite(x).mean(axis=0) >= 0.5 * np.isfinite(x).mean(axis=0).max())
    if pattern is not None:
        asked = matching(pattern, list(recording.names), "--channels")
    else:
        kind = next(
            (
                k
                for k in _PREFERRED
                if any(usable[i] and c.kind == k for i, c in enumerate(channels))
            ),
            None,
        )
        # A lone angle drifts with the grid's frequency, which hides its modes.
        kinds = [channel.kind for channel, own in zip(channels, usable, strict=True) if own]
        if kinds.count("rotor angle") == 1 and {"speed", "bus angle"} <= {*kinds}:
            angle = x[:, [c.kind == "rotor angle" for c in channels] & usable][:, 0]
            swing = np.nanstd(angle - ndimage.median_filter(angle, min(len(angle) // 8 + 1, 501)))
            kind = "speed" if np.nanstd(angle) > 10 * swing else kind
        asked = [i for i, channel in enumerate(channels) if channel.kind == kind]
    if idle := [recording.names[i] for i in asked if not usable[i]]:
        notes.append(f"Left out of the modes, as constant or mostly missing: {listing(idle, 4)}.")
    return [i for i in asked if usable[i]]


def resampled(t: FloatArray, x: FloatArray, top_hz: float, notes: list[str]) -> Even:
    """Return even samples, at six times `top_hz` or more unless the data is slower."""
    steps = np.diff(t)
    order = np.sort(steps)
    # The step in which the record spends most of its time; a gap counts for no more than a step.
    spent = np.cumsum(np.minimum(order, 4 * np.quantile(order, 0.9)))
    native = float(order[np.searchsorted(spent, spent[-1] / 2)])
    even = bool(np.abs(steps - native).max() < 1e-3 * native)
    step = (
        native
        if even
        else min(native, float(np.median(steps)) if np.median(steps) > native / 8 else native / 8)
    )
    within_limit(
        "Too many numbers to resample",
        (t[-1] - t[0]) / step * x.shape[1],
        MAX_NUMBERS,
        "Choose a --window or --channels.",
    )
    grid = t if even else t[0] + step * np.arange(int((t[-1] - t[0]) / step + 1e-6) + 1)
    whole = even and not np.isnan(x).any()
    out, absent = x if whole else np.empty((len(grid), x.shape[1])), np.zeros(len(grid))
    for k, column in enumerate(() if whole else x.T):
        known = ~np.isnan(column)
        if even and known.all():
            out[:, k] = column
        elif known.sum() < 4:
            out[:, k], absent = 0.0, absent + 1
        else:
            times = t[known]
            # A spline rings after a jump among tiny steps; the monotone cubic does not.
            smooth = np.diff(times).min() > native / 20 and np.diff(times).max() < 4 * native
            out[:, k] = (CubicSpline if smooth else PchipInterpolator)(times, column[known])(
                grid.clip(times[0], times[-1])
            )
            after = np.searchsorted(times, grid).clip(1, len(times) - 1)
            absent += np.minimum(
                np.abs(times[after] - grid), np.abs(grid - times[after - 1])
            ) > max(1.5 * native, 0.25 / top_hz)
    valid = absent <= 0.2 * x.shape[1]
    if not even:
        notes.append(f"Uneven steps were interpolated to {1 / step:.4g} samples a second.")
    if not valid.all():
        notes.append(f"{np.sum(~valid) * step:.3g} s of gaps were left out of the fit.")
    factor = int(1 / (6 * top_hz * step))
    if factor < 3 or len(grid) < 40 * factor:
        return Even(grid, out, valid)
    # Four running means: a filter with finite response leaves every mode's eigenvalue as it is,
    # and this one damps by 55 dB or more all that would fold into the band.
    for _ in range(4):
        out = ndimage.uniform_filter1d(out, factor, axis=0, origin=-(factor // 2))[
            : len(out) - factor + 1
        ]
    lag = 2 * (factor - 1)
    valid = ndimage.minimum_filter1d(valid, 2 * lag + 1)
    notes.append(
        f"Filtered against aliasing, and reduced to {1 / (step * factor):.4g} samples a second."
    )
    return Even(
        grid[lag : len(grid) - lag : factor], out[::factor], valid[lag : len(grid) - lag : factor]
    )


def comparable(recording: Recording, chosen: list[int]) -> tuple[FloatArray, bool]:
    """Return the chosen channels on one scale, and whether they are all of one kind and unit."""
    channels, x = [recording.channels[i] for i in chosen], recording.x
    x = x if len(chosen) == x.shape[1] else x[:, chosen]
    if len({(c.kind, c.unit) for c in channels}) == 1:
        return x, channels[0].kind != "other"
    if all(c.kind in ANGLES and c.unit in RADIANS for c in channels):
        return x * [RADIANS[c.unit] / RADIANS["deg"] for c in channels], True
    return x, False


def without_drift(signals: Even, notes: list[str]) -> Even:
    """Take the mean off signals of one kind, if it drifts more than it swings."""
    if signals.x.shape[1] < 2:
        return signals
    mean, s = signals.x.mean(axis=1), np.linspace(-1, 1, len(signals.t))
    degree = int(np.clip(0.5 * (signals.t[-1] - signals.t[0]), 2, min(30, len(s) // 4)))
    bent, swing = (mean - np.polynomial.Legendre.fit(s, mean, d)(s) for d in (0, degree))
    apart = signals.x - signals.x.mean(axis=0) - bent[:, None]
    own = (
        apart - np.polynomial.legendre.legval(s, np.polynomial.legendre.legfit(s, apart, degree)).T
    )
    # Machines that swing together against an infinite bus have their mode in the mean.
    if swing @ swing > 0.1 * (bent @ bent) or swing @ swing > 30 * np.mean(own**2) * len(s):
        return signals
    notes.append("The drift common to all channels was removed.")
    return Even(signals.t, signals.x - mean[:, None], signals.valid, mean)


def waveform_hz(recording: Recording) -> float | None:
    """Return the frequency of the alternating voltage or current, if that is what is recorded."""
    t, x = recording.t[:20_000], np.nan_to_num(recording.x[:20_000, :200])
    if len(t) < 8 or (step := (t[-1] - t[0]) / (len(t) - 1)) > 1 / 200:
        return None
    size = 4 * len(t)
    power = np.abs(np.fft.rfft(x, size, axis=0)) ** 2
    hz = np.fft.rfftfreq(size, step)
    near = np.abs(hz - 55) < 12 + 0.7 / (t[-1] - t[0])
    alternating = power[near].sum(axis=0) > _ALTERNATING_POWER * power.sum(axis=0) + 1e-300
    return (
        float(hz[near][np.argmax(power[near][:, alternating].sum(axis=1))])
        if alternating.mean() >= _ALTERNATING_CHANNELS
        else None
    )
