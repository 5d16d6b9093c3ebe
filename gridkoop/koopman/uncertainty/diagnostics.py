"""What a learned model keeps of its data: how far it went, and how well it is explained."""

import math
from dataclasses import dataclass

import numpy as np

from gridkoop.koopman.dynamics import Dynamics
from gridkoop.koopman.fitting.training import TrainingData
from gridkoop.koopman.state_space import StateSpace
from gridkoop.support.arrays import FloatArray

_ANCHORS = 200
_TRIALS = 48


@dataclass(frozen=True, eq=False)
class Extent:
    """Each state's rms and largest deviation and its noise, and a few of the training states."""

    rms: FloatArray
    largest: FloatArray
    noise: FloatArray
    anchors: FloatArray

    @staticmethod
    def of(data: TrainingData) -> "Extent":
        space, stride = data.dictionary.space, max(1, int(data.samples * data.share) // 4000)
        states = np.concatenate([run.x[::stride] for run in data.kept])
        moved = np.abs(space.relative(states - space.centre))
        floor = 1e-9 * moved.max() or 1.0
        picks = np.random.default_rng(0).choice(len(states), min(_ANCHORS, len(states)), False)
        rms = np.sqrt(np.mean(moved**2, axis=0))
        return Extent(rms.clip(floor), moved.max(axis=0).clip(floor), data.noise, states[picks])

    def reach(self, space: StateSpace, x: FloatArray) -> float:
        """Return how many times further from the centre `x` goes than the data did."""
        ratios = np.abs(space.relative(x - space.centre)) / self.largest
        return float(np.nanmax(ratios))


@dataclass(frozen=True, eq=False)
class Misfit:
    """Errors of predictions `seconds` ahead on the training data, for each state, as rms.

    `expected` is what the noise alone would cause, and `moved` is how far the data moves.
    """

    seconds: float
    error: FloatArray
    expected: FloatArray
    moved: FloatArray

    @staticmethod
    def of(data: TrainingData, dynamics: Dynamics) -> "Misfit":
        steps = max(1, min(round(data.width / data.dt), max(len(run.t) for run in data.kept) - 1))
        inputs = data.dictionary.space.inputs
        steps = 1 if inputs else steps
        random, n = np.random.default_rng(0), len(data.noise)
        runs = [run for run in data.kept if len(run.t) > steps]
        rows, spans = [], []
        for pick in random.integers(len(runs), size=_TRIALS):
            t, x = runs[pick].t, runs[pick].x
            first = random.integers(len(t) - steps)
            if (span := t[first + steps] - t[first]) < 3 * steps * data.dt:
                rows.append((x[first], x[first + steps]))
                spans.append(span if dynamics.continuous else round(span / data.dt) * data.dt)
        if not rows:
            return Misfit(steps * data.dt, np.zeros(n), np.zeros(n), np.ones(n))
        starts, ends = np.array(rows).transpose(1, 0, 2)
        ends[:, n - inputs :] = starts[:, n - inputs :]
        both = np.stack([starts, random.normal(starts, data.noise)])
        lengths = np.round(np.array(spans) / data.dt, 6)
        with np.errstate(all="ignore"):
            for length in np.unique(lengths):
                group = both[:, lengths == length]
                both[:, lengths == length] = dynamics.advance(
                    group.reshape(-1, n), length * data.dt
                ).reshape(group.shape)
            error, spread, moved = (
                np.sqrt(np.mean(np.nan_to_num(gap, nan=1e100).clip(-1e100, 1e100) ** 2, axis=0))
                for gap in (both[0] - ends, both[1] - both[0], ends - starts)
            )
        error[n - inputs :] = 0
        return Misfit(steps * data.dt, error, np.hypot(spread, data.noise), moved.clip(1e-300))

    @property
    def excess(self) -> FloatArray:
        """The error that noise does not account for."""
        return np.asarray(np.sqrt((self.error**2 - (1.3 * self.expected) ** 2).clip(0)))

    @property
    def share(self) -> float:
        """The `excess` as a part of the motion, as rms over the states."""
        return math.sqrt(np.mean(np.minimum(self.excess / self.moved, 1e6) ** 2))
