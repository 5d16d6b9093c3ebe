"""Sustained oscillations, as steady ridges of a spectrogram, and the energy that each carries."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import percentile_filter

from gridkoop.assessment.source.meters import Measured
from gridkoop.support.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from gridkoop.support.errors import GridkoopError

SHORTEST = 30.0  # s of a record
_WINDOW, _HOPS, _PADDING = 20.0, 10, 4  # s; steps to a window; bins to its resolution
_NEARBY = 0.4  # Hz on either side, whose lower third is the background
#: A ridge's power over the background: that which random loads never give, and that which is
#: enough if it is steady for long.
_CERTAIN, _PROMINENT = 300.0, 45.0
_ACTIVE = 0.3  # of a ridge's usual power
_SLOWEST_DECAY = 0.01  # 1/s; what decays faster is a ringdown
_BY_PRODUCT = 0.02  # of the largest swing; a grid makes such sums and multiples by itself
_STEADY, _SUDDEN, _DRIFT = 0.04, 20.0, 0.045  # a part of the amplitude, a rise of power, Hz
_MOST_RIDGES, _LEAST_AMPLITUDE = 24, 1e-5  # the second is in pu


@dataclass(frozen=True, eq=False)
class Oscillation:
    """By window: its middle `t`, the `frequencies`, and for each meter the complex amplitudes of
    ln V, θ, P and Q, as `amplitudes` (4, windows, meters). It lasts through the `active` windows.
    """

    t: FloatArray
    frequencies: FloatArray
    amplitudes: ComplexArray
    active: slice
    #: The variance of each meter's mean `flow` that the background alone would give.
    variance: FloatArray
    #: False if it swells and fades as a barely damped mode does under random loads.
    forced: bool

    @property
    def frequency(self) -> float:
        return float(np.median(self.frequencies[self.active]))

    @property
    def flows(self) -> FloatArray:
        """The mean of ΔP dθ/dt + ΔQ d(ln V)/dt, by window and meter, in pu a second."""
        size, angle, p, q = self.amplitudes
        return np.asarray(
            math.pi * self.frequencies[:, None] * (p * angle.conj() + q * size.conj()).imag
        )

    @property
    def flow(self) -> FloatArray:
        return np.asarray(self.flows[self.active].mean(axis=0))

    @property
    def swing(self) -> float:
        """The largest amplitude of a power, in pu."""
        return float(np.median(np.abs(self.amplitudes[2:, self.active]), axis=1).max())


def oscillations(data: Measured, band: tuple[float, float]) -> list[Oscillation]:
    """Return those within `band`."""
    span, dt = float(np.ptp(data.t)), float(data.t[1] - data.t[0])
    if span < SHORTEST:
        raise GridkoopError(f"The record has {span:.3g} s, and this needs {SHORTEST:g} s or more.")
    length = round(min(_WINDOW, span / 3) / dt)
    starts = np.arange(0, len(data.t) - length + 1, max(length // _HOPS, 1))
    every = np.fft.rfftfreq(_PADDING * length, dt)
    kept = slice(0, int(np.searchsorted(every, band[1] + _NEARBY)))
    bins, t = every[kept], data.t[starts] + dt * length / 2
    inside = (bins >= max(band[0], 2 / (length * dt))) & (bins <= band[1])
    if not inside.any():
        raise GridkoopError(f"At {1 / dt:.3g} frames a second, the record has nothing in the band.")
    signals = np.array([data.voltage.real, data.voltage.imag, data.power.real, data.power.imag])
    taper, about = np.hanning(length), dt * (np.arange(length) - (length - 1) / 2)
    trend = np.linalg.qr(np.vander(np.linspace(-1, 1, length), 2))[0]

    def part(start: int) -> FloatArray:
        own = signals[:, start : start + length]
        return np.asarray((own - trend @ (trend.T @ own)) * (2 * taper / taper.sum())[:, None])

    power = np.empty((len(starts), len(bins), 2 * len(data.meters)), np.float32)
    for k, start in enumerate(starts.tolist()):
        spectra = np.fft.rfft(part(start)[2:].astype(np.float32), _PADDING * length, axis=1)
        power[k] = np.hstack([*np.abs(spectra[:, kept]) ** 2])
    reach = round(_NEARBY / bins[1])
    background = percentile_filter(power.mean(axis=0), 33, (2 * reach + 1, 1), mode="mirror")
    power /= background + _LEAST_AMPLITUDE**2
    leading = min(3, power.shape[2])  # one meter's own fault makes no oscillation
    height = np.partition(power, -leading, axis=2)[:, :, -leading:].mean(axis=2)
    found = []
    for ridge, active in _ridges(height, inside, t):
        amplitudes = np.empty((4, len(starts), len(data.meters)), complex)
        shifts = np.array([0, -5, -3, 3, 5]) / (length * dt)
        sides = []
        for k, start in enumerate(starts.tolist()):
            turns = np.exp(-1j * math.tau * np.outer(np.abs(bins[ridge[k]] + shifts), about))
            own = part(start)
            seen = turns.real @ own + 1j * (turns.imag @ own)
            amplitudes[:, k] = seen[:, 0]
            sides += [np.abs(seen[:, 1:]) ** 2] * (active.start <= k < active.stop)
        beside = np.median(np.hstack(sides), axis=1) / math.log(2)
        crossed = np.mean(np.abs(amplitudes[::-1, active]) ** 2, axis=1) * beside
        independent = 1 + 2 * (active.stop - active.start) / _HOPS
        variance = (
            (math.pi * bins[ridge[active]].mean()) ** 2 * crossed.sum(axis=0) / 2 / independent
        )
        frequencies = _refined(bins[ridge], amplitudes[2:], t[1] - t[0])
        off = ((frequencies - bins[ridge]) * length * dt).clip(-0.5, 0.5)[:, None]
        amplitudes *= (1 - off**2) / np.sinc(off)  # what the taper takes beside a bin
        forced = _forced(height[np.arange(len(t)), ridge], frequencies, active)
        found.append(Oscillation(t, frequencies, amplitudes, active, variance, forced))
    least = _BY_PRODUCT * max((own.swing for own in found), default=0)
    return [own for own in found if own.swing > least]


def _refined(rough: FloatArray, powers: ComplexArray, step: float) -> FloatArray:
    """Return the frequencies between the bins, from how the powers turn from window to window."""
    between = (rough[1:] + rough[:-1]) / 2
    turns = np.sum(powers[:, 1:] * powers[:, :-1].conj(), axis=(0, 2))
    between += np.angle(turns * np.exp(-1j * math.tau * between * step)) / (math.tau * step)
    return np.convolve(np.pad(between, 1, "edge"), [0.5, 0.5], "valid")


def _ridges(height: FloatArray, inside: BoolArray, t: FloatArray) -> list[tuple[IntArray, slice]]:
    """Return the bin of each sustained ridge at each time, and the times through which it lasts."""
    left, rows, found = height * inside, np.arange(len(t)), []
    for _ in range(_MOST_RIDGES):
        row, column = map(int, np.unravel_index(left.argmax(), left.shape))
        if left[row, column] < _PROMINENT:
            break
        ridge = np.full(len(t), column)
        for step in (1, -1):
            for k in rows[row + step :: step] if row + step >= 0 else ():
                near = (ridge[k - step] + np.array([0, -1, 1, -2, 2])).clip(1, left.shape[1] - 2)
                faded = left[k, near].max() < 0.02 * left[row, column]
                ridge[k] = near[0 if faded else left[k, near].argmax()]
        along = left[rows, ridge]
        strong = along > _ACTIVE * np.median(np.sort(along)[-_HOPS:])
        runs = np.flatnonzero(np.diff(strong, prepend=False, append=False)).reshape(-1, 2)
        active = slice(*map(int, max(runs, key=np.ptp, default=(row, row + 1))))
        beside = np.maximum(
            *(height[rows, (ridge + k).clip(0, left.shape[1] - 1)] for k in (-2, 2))
        )
        if np.mean((along > beside)[active]) > 0.8 and _sustained(t, along, active):
            found.append((ridge, active))
        # Its main lobe goes, and the side lobes that the taper leaves.
        apart = np.abs(np.arange(left.shape[1]) - ridge[:, None]) / _PADDING
        left[
            (apart < 1.3) | (left < 4 * along[:, None] / (3 * apart * (apart**2 - 1)).clip(1) ** 2)
        ] = 0
    return found


def _sustained(t: FloatArray, along: FloatArray, active: slice) -> bool:
    count, level = active.stop - active.start, float(np.median(along[active]))
    if count < 1.2 * _HOPS:
        return False
    inner = _inner(active, len(t))
    size = np.log(along[inner]) / 2
    rate, scatter = np.polyfit(t[inner] - t[0], size, 1)[0], float(size.std())
    if rate < -_SLOWEST_DECAY and scatter > 0.08:
        return False
    return level > _CERTAIN or (level > _PROMINENT and count >= 2 * _HOPS and scatter < 0.2)


def _inner(active: slice, count: int) -> slice:
    """Leave out the windows that straddle its start or its end."""
    return slice(active.start + 2, active.stop - 2 * (active.stop < count))


def _forced(along: FloatArray, frequencies: FloatArray, active: slice) -> bool:
    """A forcing is as steady as the background allows, or sets in at once, or drifts."""
    inner, level = _inner(active, len(along)), np.median(along[active])
    before = along[: max(active.start - _HOPS // 2, 0)]
    steady = np.log(along[inner]).std() / 2 < max(_STEADY, level**-0.5)
    sudden = before.size > 2 and before.max() < level / _SUDDEN
    return bool(steady or sudden or np.ptp(frequencies[inner]) > _DRIFT)
