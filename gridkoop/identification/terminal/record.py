"""A terminal's phasors, made ready to drive a plant: its noise, its event, and its bad frames."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import solveh_banded
from scipy.ndimage import maximum_filter1d, median_filter

from gridkoop.recordings.terminals import Phasors
from gridkoop.support.arrays import BoolArray, ComplexArray, FloatArray
from gridkoop.support.errors import GridkoopError

LEAST_NOISE = 5e-5  # pu: no record is held to be better, as no playback is
LEAST_QUIET = 4  # frames
_SMOOTH_HZ = 3.0
_FOURTH = math.sqrt(70)  # what a fourth difference does to white noise


@dataclass(frozen=True, eq=False)
class Record:
    """`values` (frames, 4) are V and I in a frame that turns at `slip` rad/s, with gaps bridged.

    `level` is their noise, and `noise` that at each frame, which is more where the frames cannot
    follow the signal. Only the frames that are `used` are evidence. The event starts after the
    first `quiet` frames; with no event, all are quiet.
    """

    t: FloatArray
    values: FloatArray
    level: FloatArray
    noise: FloatArray
    used: BoolArray
    quiet: int
    slip: float
    #: The variance in rad² that the common angle gains in a frame.
    wander: float

    @property
    def dt(self) -> float:
        return float(self.t[1] - self.t[0])

    @property
    def problem(self) -> str | None:
        """Why the record can say nothing of a plant's parameters, if so."""
        if self.quiet < LEAST_QUIET:
            return "it has no quiet start to take the operating point from."
        if self.used[self.quiet :].sum() < 10:
            return "it shows no event beyond its noise."
        return None

    @cached_property
    def rest(self) -> FloatArray:
        """The operating point."""
        first = slice(max(self.quiet, 1))
        return np.asarray(np.average(self.values[first], axis=0, weights=self.used[first] + 1e-9))

    @cached_property
    def smoothed(self) -> FloatArray:
        """The values below about 3 Hz, but for their jumps.

        Each frame's own noise is left out of its value, so that a Jacobian taken here does not
        correlate with that frame's error.
        """
        count, distorted = len(self.t), self.noise[:, 0] > 2 * self.level[0]
        stencil = np.array([1.0, -3, 3, -1])
        stiffness = (2 * math.sin(min(math.pi * _SMOOTH_HZ * self.dt, 1.5))) ** -6
        weights = stiffness * ~maximum_filter1d(distorted, 4)[2:-1]
        bands = np.zeros((4, count))
        bands[0] = 1
        for i in range(4):
            for j in range(i, 4):
                bands[j - i, i : count - 3 + i] += weights * stencil[i] * stencil[j]
        smooth = solveh_banded(bands, self.values, lower=True)
        own = np.mean(1 / (1 + stiffness * (2 * np.sin(np.linspace(0, math.pi / 2, 999))) ** 6))
        return np.asarray(smooth + min(own / (1 - own), 1) * (smooth - self.values))

    def fine(self, substeps: int, smoothed: bool = False) -> FloatArray:
        """Return the values at every half of `substeps` steps a frame."""
        values, frames = self.smoothed if smoothed else self.values, np.arange(len(self.t))
        at = np.linspace(0, frames[-1], 2 * substeps * frames[-1] + 1)
        # A spline rings beside a jump, so there the lines between the frames are taken.
        rough = (
            np.interp(at, frames, maximum_filter1d(self.noise[:, 0] > 30 * self.level[0], 3)) > 0
        )
        lines = np.column_stack([np.interp(at, frames, column) for column in values.T])
        return np.ascontiguousarray(np.where(rough[:, None], lines, _local_cubic(values, at)))


def _local_cubic(values: FloatArray, at: FloatArray) -> FloatArray:
    first = np.clip(at.astype(np.int64) - 1, 0, len(values) - 4)
    s = at - first
    weights = [math.prod((s - j) / (i - j) for j in range(4) if j != i) for i in range(4)]
    return np.asarray(
        sum(np.asarray(w)[:, None] * values[first + i] for i, w in enumerate(weights))
    )


def as_parts(voltage: ComplexArray, current: ComplexArray) -> FloatArray:
    return np.column_stack([voltage.real, voltage.imag, current.real, current.imag])


def as_phasors(values: FloatArray) -> tuple[ComplexArray, ComplexArray]:
    return values[..., 0] + 1j * values[..., 1], values[..., 2] + 1j * values[..., 3]


def prepared(phasors: Phasors) -> Record:
    known = np.isfinite(phasors.voltage) & np.isfinite(phasors.current)
    if known.sum() < 20:
        raise GridkoopError("it has fewer than 20 whole frames.")
    span = slice(int(known.argmax()), len(known) - int(known[::-1].argmax()))
    t, known = phasors.t[span], known[span]
    values = as_parts(phasors.voltage[span], phasors.current[span])
    level = _noise_level(values)
    known &= ~_spikes(np.where(known[:, None], values, np.nan), level)
    values, gap = _bridged(values, known)
    level = np.maximum(
        _noise_level(np.where(known[:, None], values, np.nan), trimmed=True), LEAST_NOISE
    )
    quiet = _quiet_frames(values, level)
    (voltage, current), early = as_phasors(values), np.flatnonzero(known[:quiet])
    angle = np.unwrap(
        np.angle(median_filter(voltage.real, 3) + 1j * median_filter(voltage.imag, 3))
    )
    slip = (
        float(np.polyfit(t[early] - t[0], angle[early], 1)[0]) if len(early) >= LEAST_QUIET else 0.0
    )
    turn = np.exp(-1j * slip * (t - t[0]))
    values = as_parts(voltage * turn, current * turn)
    if len(early) >= 30:  # a PMU's filter leaves its noise slower than differences can show
        slow = np.sqrt(
            np.mean((np.abs(as_phasors(values[early])).std(axis=1) ** 2)[:, None], axis=1)
        )
        level = np.maximum(level, np.repeat(slow / 1.3, 2))
    bend = np.pad(np.linalg.norm(np.diff(values, 4, axis=0) / level, axis=1), 2) / _FOURTH
    distortion = maximum_filter1d((bend - 5).clip(0), 3) * _FOURTH / 8
    speed = maximum_filter1d(np.linalg.norm(np.gradient(values, axis=0) / level, axis=1), 31)
    noise = (
        level
        * np.sqrt(1 + distortion**2 + 2 * (gap > 0) + (0.02 * speed * gap**2).clip(0, 1e4) ** 2)[
            :, None
        ]
    )
    wander = (
        float(np.median(np.abs(np.diff(angle, 3))) / 0.6745) ** 2 * 2
        if phasors.from_frequency
        else 0.0
    )
    return Record(t, values, level, noise, known & (distortion < 3), quiet, slip, wander)


def _noise_level(values: FloatArray, trimmed: bool = False) -> FloatArray:
    """Return the white noise of V and of I, from fourth differences, which swings barely reach."""
    bends = np.abs(np.diff(values, 4, axis=0)) / _FOURTH
    levels = []
    for part in (bends[:, :2], bends[:, 2:]):
        part = part[np.isfinite(part)]
        rough = float(np.median(part)) / 0.6745 if part.size else 0.0
        inside = part[part <= 4 * rough]
        levels.append(math.sqrt(np.mean(inside**2)) if trimmed and inside.size else rough)
    return np.repeat(np.maximum(levels, 1e-9), 2)


def _spikes(values: FloatArray, level: FloatArray) -> BoolArray:
    """Tell which frames stand alone or in twos, far from neighbours that agree with each other."""
    rows, found = np.flatnonzero(np.isfinite(values).all(axis=1)), np.zeros(len(values), bool)
    x = np.pad(values[rows] / np.maximum(level, LEAST_NOISE), ((3, 3), (0, 0)), "reflect")
    for run in (1, 2):
        far, near, *own, after, later = (x[k : k + len(rows)] for k in range(1, run + 5))
        moves = np.linalg.norm([near - far, after - near, later - after], axis=2).max(axis=0)
        away = np.linalg.norm((own - (near + after) / 2).reshape(run, -1, 2, 2), axis=3)
        odd = away.max(axis=2).min(axis=0) > 7 + 2 * moves
        if run == 2:  # two in a row are a short fault, unless one phasor does not stir
            odd &= away.max(axis=0).min(axis=1) < 5 + 0.02 * away.max(axis=(0, 2))
            odd[1:] |= odd[:-1].copy()
        found[rows] |= odd
    return found


def _bridged(values: FloatArray, known: BoolArray) -> tuple[FloatArray, FloatArray]:
    """Return the values with their gaps filled, and each frame's distance from a known one."""
    frames, rows = np.arange(len(values)), np.flatnonzero(known)
    after = np.searchsorted(rows, frames).clip(1, len(rows) - 1)
    gap = np.minimum(np.abs(rows[after] - frames), np.abs(frames - rows[after - 1])).astype(float)
    if known.all():
        return values, gap
    curved = CubicSpline(rows, values[rows])(frames.clip(rows[0], rows[-1]))
    lines = np.column_stack([np.interp(frames, rows, column[rows]) for column in values.T])
    short = (rows[after] - rows[after - 1] <= 4)[:, None]
    return np.where(known[:, None], values, np.where(short, curved, lines)), gap


def _quiet_frames(values: FloatArray, level: FloatArray) -> int:
    """Return how many frames pass before the voltage or the power leaves its start for good."""
    voltage, current = as_phasors(values)
    seen = current * np.exp(-1j * np.angle(voltage))
    signals = np.column_stack([np.abs(voltage), seen.real, seen.imag])
    spread = np.array([level[0], *[math.hypot(level[2], level[0] * np.abs(current[0]))] * 2])
    away = np.abs(median_filter(signals, (3, 1), mode="mirror") - np.median(signals[:9], axis=0))
    # Ambient motion and coarse steps in a quiet start are small beside the event.
    beyond = (away > np.maximum(6 * spread, 0.02 * away.max(axis=0))).any(axis=1)
    if not beyond.any():
        return len(values)
    first = int(beyond.argmax())
    while (
        first > 0 and (away[first - 1] > 3 * spread).any() and (away[first - 1] < away[first]).any()
    ):
        first -= 1
    return max(first - 3, 0)
