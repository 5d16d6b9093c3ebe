"""A terminal's phasors, made ready to drive a plant: its noise, its event, and its bad frames."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import solveh_banded
from scipy.ndimage import maximum_filter1d, median_filter

from gridkoop.identification.terminal.alignment import aligned, jumps_of, with_smooth_rotor
from gridkoop.recordings.terminals import Phasors
from gridkoop.support.arrays import BoolArray, ComplexArray, FloatArray
from gridkoop.support.errors import GridkoopError

LEAST_NOISE = 5e-5  # pu: no record is held to be better, as no playback is
LEAST_QUIET = 4  # frames
_SMOOTH_HZ = 3.0
_LEAD = 2.0  # s of motion before an event, over which a filter finds the plant's state
_MEMORY = 0.3  # s for which a drift of the phasors is taken to have lasted
_SETTLING, _FINDING = 0.1, 1.5  # s: a filter regains its trust in the frames, and finds the states
_SLIGHT = 0.02  # of the event
_SWING_HZ = 1.0
_SHORT, _CUBIC = 4, 0.1  # frames that a cubic bridges, and its error over that of a line
_MOST_MOTION = 0.2  # pu
_UNKNOWN_ANGLE = 0.01  # rad a frame, where the angle is not measured
_FOURTH = math.sqrt(70)  # what a fourth difference does to white noise


@dataclass(frozen=True, eq=False)
class Record:
    """`values` (frames, 4) are V and I in a frame that turns at `slip` rad/s, with gaps bridged.

    `level` is their noise, and `noise` that at each frame, which is more where the frames cannot
    follow the signal. Only the frames that are `used` are evidence. The event starts after the
    first `quiet` frames; with no event, all are quiet.
    """

    #: What it was made from.
    phasors: Phasors
    t: FloatArray
    values: FloatArray
    level: FloatArray
    noise: FloatArray
    used: BoolArray
    quiet: int
    slip: float
    #: How far each value moves before the event, or zeros if the plant is at rest.
    motion: FloatArray
    #: For each frame: the variance in rad² that the common angle gains, and how far the values
    #: may be off where they have been guessed.
    wander: FloatArray
    guessed: FloatArray
    field: FloatArray | None
    #: Whether the network switches in it, and by how much the current was then seen to be late.
    jumps: bool
    delay: float
    #: Whether a fit is to minimise the errors of a plain playback, in place of the filter's.
    plain: bool = False

    @property
    def dt(self) -> float:
        return float(self.t[1] - self.t[0])

    @property
    def problem(self) -> str | None:
        """Why the record can say nothing of a plant's parameters, if so."""
        if self.used[self.quiet :].sum() < 10:
            return "it shows no event beyond its noise."
        return None

    @cached_property
    def adrift(self) -> BoolArray:
        """The frames in and after a gap, and after a start in motion, that no plain playback can
        follow.
        """
        voltage, current = as_phasors(self.values)
        slight = _SLIGHT * np.abs(voltage * current.conj() - voltage[0] * current[0].conj()).max()
        lost = maximum_filter1d(self.guessed.max(axis=1) > slight, 3)
        lost[0] = self.motion.max() > slight
        since = self.t - np.maximum.accumulate(np.where(lost, self.t, -np.inf))
        return np.asarray(since < _FINDING)

    def for_playback(self) -> "Record":
        """Return the record as `plain`, unless it has frames that are `adrift`."""
        return self if self.adrift.any() else replace(self.still(), plain=True)

    @property
    def first(self) -> int:
        """The frame from which it is worth playing."""
        lead = round(_LEAD / self.dt) if self.motion.any() else 1
        steps = (int(np.searchsorted(self.t, step.start)) - 2 for step in self.phasors.steps)
        return int(max(min([self.quiet - lead, *steps]), 0))

    def still(self) -> "Record":
        return replace(self, motion=np.zeros(4))

    def rest(self, first: int) -> FloatArray:
        """Return the operating point, for a playback from the frame `first`."""
        if self.motion.any():
            return np.asarray(self.values[first])
        still = slice(max(self.first, 1))
        return np.asarray(np.average(self.values[still], axis=0, weights=self.used[still] + 1e-9))

    def unsettled(self, first: int) -> FloatArray:
        """Return a further noise for each frame from `first` on, which dies away after a start in
        motion and after a gap. A filter that is far off is too nonlinear to trust them at once.
        """
        errors, decay = self.guessed[first:].copy(), math.exp(-self.dt / _SETTLING)
        errors[0] += self.motion
        for k in range(1, len(errors) * bool(errors.any())):
            errors[k] = np.maximum(errors[k], decay * errors[k - 1])
        return errors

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
        return np.ascontiguousarray(np.where(rough[:, None], lines, local_cubic(values, at)))


def local_cubic(values: FloatArray, at: FloatArray) -> FloatArray:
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


def prepared(given: Phasors, impedance: complex) -> Record:
    """`impedance` is that of the machine, behind which its voltage does not jump."""
    phasors, delay = aligned(given)
    if given.chain is not None:
        voltage, current = given.chain @ np.array([phasors.voltage, phasors.current])
        phasors = replace(phasors, voltage=voltage, current=current)
    if phasors.angle != "measured":
        phasors = with_smooth_rotor(phasors, impedance)
    known = np.isfinite(phasors.voltage) & np.isfinite(phasors.current)
    if known.sum() < 20:
        raise GridkoopError("it has fewer than 20 whole frames.")
    span = slice(int(known.argmax()), len(known) - int(known[::-1].argmax()))
    t, known = phasors.t[span], known[span]
    values = as_parts(phasors.voltage[span], phasors.current[span])
    level = _noise_level(values)
    known &= ~_spikes(np.where(known[:, None], values, np.nan), level)
    values, gap = _bridged(values, known)
    noisy, measured = np.where(known[:, None], values, np.nan), phasors.angle == "measured"
    if not measured:  # the voltage's noise is then all in its magnitude
        noisy[:, :2] = np.abs(as_phasors(noisy)[0])[:, None]
    level = np.maximum(_noise_level(noisy, trimmed=True), LEAST_NOISE)
    quiet = _quiet_frames(values, level)
    before = quiet if quiet >= LEAST_QUIET else round(_LEAD / (t[1] - t[0]))
    (voltage, current), early = as_phasors(values), np.flatnonzero(known[:before])
    angle = np.unwrap(
        np.angle(median_filter(voltage.real, 3) + 1j * median_filter(voltage.imag, 3))
    )
    slip = (
        float(np.polyfit(t[early] - t[0], angle[early], 1)[0]) if len(early) >= LEAST_QUIET else 0.0
    )
    turn = np.exp(-1j * slip * (t - t[0]))
    values = as_parts(voltage * turn, current * turn)
    if quiet >= 30 and len(early) >= 30:
        # A PMU's filter leaves its noise slower than the differences of neighbours can show.
        sizes = np.abs(as_phasors(values[early]))
        bends = np.abs(sizes[:, 6:] - 2 * sizes[:, 3:-3] + sizes[:, :-6]) / math.sqrt(6)
        level = np.maximum(level, np.repeat(np.median(bends, axis=1) / 0.6745 / 1.4, 2))
    distortion = maximum_filter1d(np.pad(distortion_of(values, level), 2), 3)
    noise = level * np.sqrt(1 + distortion**2 + 2 * (gap > 0))[:, None]
    guessed = _bridging_error(values, known, float(t[1] - t[0]))
    noise = np.hypot(noise, guessed)
    used, jumps = known & (distortion < 3), jumps_of(phasors)[span]
    # An angle that is an integral wanders, though the plant is at rest.
    steady = as_parts(np.abs(voltage) + 0j, current * np.abs(voltage) / voltage)
    motion = _motion(t[early], (values if measured else steady)[early], level)
    wander = np.full(len(t), _UNKNOWN_ANGLE**2 * (phasors.angle == "none"))
    if phasors.angle == "frequency":
        wander += float(np.median(np.abs(np.diff(angle, 3))) / 0.6745) ** 2 * 2
        wander[jumps], guessed[jumps], used = _UNKNOWN_ANGLE**2, 3 * _UNKNOWN_ANGLE, used & ~jumps
    field = None if phasors.field is None else phasors.field[span]
    return Record(
        given, t, values, level, noise, used, quiet, slip, motion,
        wander, guessed, field, bool(jumps.any()), delay,
    )  # fmt: skip


def distortion_of(values: FloatArray, level: FloatArray) -> FloatArray:
    """Return by how many times their noise each five frames in a row miss a smooth signal."""
    bend = np.linalg.norm(np.diff(values, 4, axis=-2) / level, axis=-1) / _FOURTH
    return np.asarray((bend - 5).clip(0) * _FOURTH / 8)


def _bridging_error(values: FloatArray, known: BoolArray, dt: float) -> FloatArray:
    """Return the white noise that does as much harm in each gap as its bridge may.

    A line misses a swing by a parabola, and that error adds up over the frames.
    """
    errors, reach = np.zeros(values.shape), math.ceil(0.5 / dt)
    moves = np.abs(np.diff(as_phasors(values), axis=1)).T.repeat(2, axis=1)
    for first, end in np.flatnonzero(np.diff(~known, prepend=False, append=False)).reshape(-1, 2):
        frames, length = np.arange(1, end - first + 1)[:, None], end - first + 1
        usual = np.quantile(moves[max(first - reach, 0) : end + reach], 0.9, axis=0)
        bend = math.tau * _SWING_HZ * dt * usual * (_CUBIC if length <= _SHORT else 1)
        errors[first:end] = (bend * frames * (length - frames) / 2).clip(
            0, _MOST_MOTION
        ) * length**0.5
    return errors


def _motion(t: FloatArray, values: FloatArray, level: FloatArray) -> FloatArray:
    """Return how far the values may be from rest, from the frames before the event."""
    if len(t) < LEAST_QUIET:
        return np.full(4, _MOST_MOTION)
    centred, spread = values - values.mean(axis=0), t - t.mean()
    margin = 1 + 6 / math.sqrt(len(t))  # by which the variance of so few frames exceeds the noise's
    moving = 3 * np.sqrt((centred.var(axis=0) - margin * level**2).clip(0))
    # A few quiet frames do not show that the plant is at rest.
    drift = (np.abs(spread @ centred) + level * np.linalg.norm(spread)) / (spread @ spread)
    motion = np.repeat(np.maximum(moving, _MEMORY * drift).reshape(2, 2).max(axis=1), 2)
    return np.asarray(motion.clip(0, _MOST_MOTION) * (motion > 2 * level).any())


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
    short = (rows[after] - rows[after - 1] <= _SHORT)[:, None]
    return np.where(known[:, None], values, np.where(short, curved, lines)), gap


def _quiet_frames(values: FloatArray, level: FloatArray) -> int:
    """Return how many frames pass before the voltage or the power leaves its start for good."""
    voltage, current = as_phasors(values)
    seen = current * np.exp(-1j * np.angle(voltage))
    signals = np.column_stack([np.abs(voltage), seen.real, seen.imag])
    spread = np.array([level[0], *[math.hypot(level[2], level[0] * np.abs(current[0]))] * 2])
    away = np.abs(median_filter(signals, (3, 1), mode="mirror") - np.median(signals[:9], axis=0))
    # Ambient motion and coarse steps in a quiet start are small beside the event.
    event = np.array([away[:, 0].max(), *[away[:, 1:].max()] * 2])
    beyond = (away > np.maximum(6 * spread, _SLIGHT * event)).any(axis=1)
    if not beyond.any():
        return len(values)
    first = int(beyond.argmax())
    while (
        first > 0 and (away[first - 1] > 3 * spread).any() and (away[first - 1] < away[first]).any()
    ):
        first -= 1
    return max(first - 3, 0)
