"""Many plants' Kalman filters, resumed for one frame at a time."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridkoop.compiled import playback
from gridkoop.devices.unknowns import Unknowns
from gridkoop.estimation.plants import CLIP, DRIFTS, FITS, LOST, align
from gridkoop.grid.model import GridModel
from gridkoop.identification.terminal.playback import Filter, PlaybackModel
from gridkoop.identification.terminal.record import distortion_of, local_cubic, prepared
from gridkoop.recordings.terminals import Phasors
from gridkoop.support.arrays import BoolArray, ComplexArray, FloatArray
from gridkoop.support.errors import GridkoopError

_KEPT = 5  # frames, for a fourth difference
_SET_POINTS = 2e-3  # pu in a root second: operators and dispatch move them
_MEMORY, _CALMING = 0.2, 2.0  # s: of the errors' mean square, and of a drift that has risen
_GIVE_UP = 1.0  # s for which a plant is lost or unseen, before its filter starts anew
_BEND = 4.0  # pu/s², of a swing that a gap hides
_NONE = np.zeros((0, 1, 1))


class RunningFilters:
    """`history` is (frames, plants, 2): the voltages and currents from which the filters start."""

    def __init__(
        self, grid: GridModel, plants: Sequence[int], history: ComplexArray, dt: float, robust: bool
    ) -> None:
        self._grid, self._indices, self._dt = grid, plants, dt
        self._history, self._frame = history, len(history) - 1
        self._clip, count = CLIP if robust else math.inf, len(plants)
        models = [grid.machines[k].plant_type for k in plants]
        self._filters: list[Filter | None] = [None] * count
        self._values = np.zeros((count, _KEPT, 4))
        self._level, self._slip = np.ones((count, 4)), np.zeros(count)
        self._noise, self._used = np.zeros((count, 2, 4)), np.ones((count, 2))
        self._drift, self._square = np.full(count, DRIFTS[0]), np.ones(count)
        self._since, self._astray, self._unseen = np.zeros((3, count))
        self._hidden = np.zeros((count, 4))
        self._wander = [np.zeros((2, 0))] * count
        self._outs = [np.zeros((2, 0, 4))] * count
        self._owner = np.repeat(range(count), [len(model.states) for model in models])
        self._bounds = np.searchsorted(self._owner, range(count + 1)).tolist()
        states = np.array([name for model in models for name in model.states])
        self._angular, self._speed = np.isin(states, ("delta", "pll")), states == "omega"
        self._places = np.array([k for plant in plants for k in grid.states_of(plant)])
        self._turns, self._fresh = np.zeros(len(states)), np.zeros(count, bool)
        self._weights: dict[int, tuple[FloatArray, FloatArray]] = {}
        for k in range(count):
            self._start(k)

    def _start(self, k: int) -> None:
        """Start a plant's filter on the recent frames, if they allow it."""
        plant, dt, frames = self._grid.machines[self._indices[k]], self._dt, len(self._history)
        voltage, current = np.roll(self._history[:, k], -self._frame - 1, axis=0).T
        self._filters[k], self._astray[k], self._unseen[k] = None, 0, 0
        if not np.isfinite(voltage[-_KEPT:] + current[-_KEPT:]).all():
            return
        with contextlib.suppress(GridkoopError), np.errstate(all="ignore"):
            record = prepared(Phasors(dt * np.arange(frames), voltage, current), plant.impedance)
            unknowns = Unknowns(plant, tied=False)
            passes = []
            for own, drift in [(record.still(), DRIFTS[0]), *((record, d) for d in DRIFTS)]:
                model = PlaybackModel(plant, unknowns, own, whole=True)
                result = model.filtered(np.zeros(unknowns.count), False, drift, self._clip)
                passes.append(
                    (np.fmin(result.errors[frames // 2 :] ** 2, 100).mean(), drift, result)
                )
                if passes[-1][0] < FITS:
                    break
            _, drift, result = min(passes, key=lambda own: own[0])
            if not np.isfinite(result.states[-1]).all():
                return
            self._filters[k] = replace(result.end, variances=result.end.variances / drift**2)
            n = result.states.shape[1]
            self._values[k], self._level[k] = record.values[-_KEPT:], record.level
            self._noise[k], self._used[k], self._hidden[k] = record.level, 1, 0
            self._slip[k], self._since[k] = record.slip, record.t[-1] - record.t[0]
            self._drift[k], self._square[k], self._fresh[k] = drift, 1, True
            held = np.arange(n) >= len(model.opened.states)
            self._wander[k] = np.tile(held * _SET_POINTS**2 * dt, (2, 1))
            self._outs[k] = np.zeros((2, n + 2, 4))
            frames_at = 2 + np.linspace(0, 1, 2 * result.end.substeps + 1)
            lines = np.column_stack([np.interp(frames_at, range(4), row) for row in np.eye(4)])
            self._weights[result.end.substeps] = local_cubic(np.eye(4), frames_at), lines

    def _prepare(self, phasors: ComplexArray) -> BoolArray:
        """Take in a frame, with its noise and whether it is evidence. Tell where it jumps."""
        self._since += self._dt
        parts = (phasors * np.exp(-1j * self._slip * self._since)[:, None]).view(float)
        values, level = self._values, self._level
        known = (np.abs(parts) < 1e3).all(axis=1)
        self._unseen = np.where(known, 0, self._unseen + self._dt)
        # A short gap is bridged by a line, which then flattens.
        ahead = np.exp(-self._unseen / _MEMORY)[:, None] * (values[:, -1] - values[:, -2])
        ahead *= self._used[:, 1:] + (self._unseen[:, None] > 1.5 * self._dt) > 0
        guess = values[:, -1] + ahead.clip(-_BEND * self._dt, _BEND * self._dt)
        values[:, :-1], values[:, -1] = values[:, 1:].copy(), np.where(known[:, None], parts, guess)
        distortion = distortion_of(values, level[:, None])[:, 0]
        hidden = (2 * level + _BEND * self._unseen[:, None] ** 2).clip(0, 0.5) * ~known[:, None]
        self._hidden = np.maximum(hidden, self._hidden * math.exp(-2 * self._dt / _MEMORY))
        self._noise[:, 0], self._used[:, 0] = self._noise[:, 1], self._used[:, 1]
        self._noise[:, 1] = np.hypot(level * np.hypot(1, distortion)[:, None], self._hidden)
        self._used[:, 1] = known & (distortion < 3)
        return np.asarray(distortion > 30)

    def step(self, phasors: ComplexArray) -> tuple[FloatArray, FloatArray, BoolArray]:
        """Return the states in the PMUs' frame, their deviations, and which plants are lost."""
        dt, count = self._dt, len(self._filters)
        self._frame = (self._frame + 1) % len(self._history)
        self._history[self._frame] = phasors
        rough, recent = self._prepare(phasors)[:, None, None], self._values[:, 1:]
        fines, noises = {}, {}
        own, seen = np.full((len(self._owner), 2), np.nan), np.full((count, 2, 4), np.nan)
        growths = (self._drift**2).tolist()
        for k, running in enumerate(self._filters):
            if running is None:
                continue
            if (key := (running.substeps, running.inputs)) not in fines:
                cubic, lines = self._weights[running.substeps]
                fines[key] = np.zeros((count, len(cubic), running.inputs, 1))
                fines[key][:, :, :4, 0] = np.where(rough, lines @ recent, cubic @ recent)
                noises[key] = np.zeros((count, 2, running.inputs))
                noises[key][:, :, :4] = self._noise
            out, first, end = self._outs[k], self._bounds[k], self._bounds[k + 1]
            playback.kalman(
                *running.arguments, fines[key][k], dt / running.substeps, noises[key][k],
                self._used[k], running.variances * growths[k], self._wander[k], self._clip, out,
                _NONE, running.latest, True,
            )  # fmt: skip
            own[first:end], seen[k] = out[1, : end - first, :2], out[1, -2:]
        squares = np.sum(np.einsum("pij,pj->pi", seen[:, :, 2:], seen[:, :, 0]) ** 2, axis=1)
        x = own[:, 0] + self._slip[self._owner] * (
            self._speed + self._angular * self._since[self._owner]
        )
        x = self._aligned(x)
        return x, np.sqrt(own[:, 1].clip(0)), self._judged(squares)

    def _aligned(self, x: FloatArray) -> FloatArray:
        """A filter starts within a turn of zero, so it is given the turns of the others."""
        if self._fresh.any():
            whole = np.full((1, len(self._grid.states)), np.nan)
            fresh = self._fresh[self._owner]
            self._turns[fresh] = 0
            whole[0, self._places] = x + self._turns
            align(self._grid, self._indices, whole)
            self._turns = np.nan_to_num(whole[0, self._places] - x)
            self._fresh[:] = False
        return x + self._turns

    def _judged(self, squares: FloatArray) -> BoolArray:
        """Let the parameters drift until the errors fit the noise, and restart what is lost."""
        dt, used = self._dt, self._used[:, 1] > 0
        self._square += used * min(dt / _MEMORY, 1) * (np.fmin(squares / 2, 100) - self._square)
        rate = np.where(self._square > FITS, 4 / _MEMORY, -1 / _CALMING)
        self._drift = (self._drift * np.exp(rate * dt * used)).clip(DRIFTS[0], DRIFTS[-1])
        self._astray = np.where(used & (squares < LOST**2), 0, self._astray + dt)
        lost = (self._astray > max(_MEMORY, 4 * dt)) | np.isnan(squares)
        for k in np.flatnonzero(self._astray > _GIVE_UP).tolist():
            self._start(k)
        return np.asarray(lost)
