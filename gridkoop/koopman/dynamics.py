"""The learned motion of the states, lifted anew at every step: a map, or a vector field."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.sparse import csr_array

from gridkoop.compiled import kernels
from gridkoop.compiled.flow import Flow, Watch, follow, integrate
from gridkoop.compiled.program import Program, assemble
from gridkoop.koopman.dictionary import Dictionary
from gridkoop.support.arrays import FloatArray
from gridkoop.system.calculus import jacobian, typical_size
from gridkoop.system.inputs import steady_segments

_STAGE_STEP = 2.0  # sampling steps that one Runge-Kutta step of `advance` may span
_VERDICT_STEP = 0.3  # times the fastest mode's time constant: a verdict needs fewer digits


@dataclass(frozen=True, eq=False)
class Dynamics:
    """`matrix`·[g(x), 1] is dx/dt if `continuous`, and else the state `dt` later.

    A state further than `bound` from the centre has diverged.
    """

    dictionary: Dictionary
    matrix: FloatArray
    continuous: bool
    dt: float
    bound: float

    @cached_property
    def program(self) -> Program:
        tape = self.dictionary.tape
        one = tape.inputs + len(tape.steps)
        with_one = replace(
            tape, steps=(*tape.steps, ("const", 1.0, 0)), outputs=(*tape.outputs, one)
        )
        return assemble(with_one, matrix=csr_array(self.matrix))

    @cached_property
    def _transposed(self) -> FloatArray:
        return np.ascontiguousarray(self.matrix[:, :-1].T)

    def __call__(self, points: FloatArray) -> FloatArray:
        return np.asarray(self.dictionary.program(points) @ self._transposed + self.matrix[:, -1])

    def derivatives(self, points: FloatArray) -> FloatArray:
        """Return dx/dt; of a map, by a third-order difference of its iterates."""
        if self.continuous:
            return self(points)
        one = self(points)
        two = self(one)
        return np.asarray((18 * one - 11 * points - 9 * two + 2 * self(two)) / (6 * self.dt))

    def advance(self, points: FloatArray, seconds: float) -> FloatArray:
        """Return where each of `points` is after `seconds`, which need not be whole steps."""
        if self.continuous:
            count = max(1, math.ceil(seconds / self._stage - 1e-6))
            for _ in range(count):
                points = self._runge_kutta(points, seconds / count)
            return points
        count, weights = _iterates(seconds / self.dt)
        path = [points]
        for _ in range(count):
            path = [*path[-3:], self(path[-1])]
        return np.asarray(sum(w * x for w, x in zip(weights, path[-len(weights) :], strict=True)))

    def step(self, x: FloatArray, seconds: float) -> FloatArray:
        """Return what `advance` does for one state, at a fraction of its cost."""
        if self.continuous:
            return np.asarray(self.run(x, np.array([0.0, seconds]))[-1])
        count, weights = _iterates(seconds / self.dt)
        return np.asarray(weights @ self._iterate(x, count + 1, math.inf)[-len(weights) :])

    def _iterate(self, x0: FloatArray, samples: int, bound: float) -> FloatArray:
        out = np.full((samples, len(x0)), np.nan)
        out[0] = x0
        if not self.dictionary.compiled:
            return self._stepped(x0, self.dt * np.arange(samples), bound)
        kernels.iterate(
            *self.program.start(), self.program.result, out, self.dictionary.space.centre, bound
        )
        return out

    def _stepped(self, x0: FloatArray, times: FloatArray, bound: float) -> FloatArray:
        """Do what `run` does for a dictionary that the kernels cannot evaluate."""
        out, centre = np.full((len(times), len(x0)), np.nan), self.dictionary.space.centre
        out[0] = x0
        with np.errstate(all="ignore"):
            for row, seconds in enumerate(np.diff(times).tolist(), 1):
                x = self.advance(out[row - 1 : row], seconds)[0]
                if not np.abs(x - centre).max() <= bound:
                    break
                out[row] = x
        return out

    def _side_by_side(
        self, starts: FloatArray, seconds: FloatArray, watch: Watch, limit: float
    ) -> list[Flow]:
        """Do what `follow` does for such a dictionary, with all runs in each call of it."""
        h = (
            max(self._stage, min(_VERDICT_STEP / self._fastest, 0.05))
            if self.continuous
            else self.dt
        )
        x, ends, busy = starts.copy(), dict[int, tuple[float, bool]](), np.arange(len(starts))
        for count in range(1, math.ceil(seconds.max() / h - 1e-6) + 1):
            with np.errstate(all="ignore"):
                moved = self._runge_kutta(x[busy], h) if self.continuous else self(x[busy])
                failed = ~(np.abs(moved - self.dictionary.space.centre).max(axis=1) <= self.bound)
                lost = watch(moved) > limit
            x[busy[lost | ~failed]] = moved[lost | ~failed]
            for k in np.flatnonzero(failed | lost):
                ends[busy[k]] = count * h, not lost[k]
            if not (busy := busy[~(failed | lost) & (seconds[busy] > count * h)]).size:
                break
        return [Flow(last[None], last, *ends.get(k, (None, False))) for k, last in enumerate(x)]

    def _runge_kutta(self, points: FloatArray, h: float) -> FloatArray:
        a = self(points)
        b = self(points + h / 2 * a)
        c = self(points + h / 2 * b)
        return points + h / 6 * (a + 2 * (b + c) + self(points + h * c))

    @cached_property
    def _fastest(self) -> float:
        """The size of the fastest mode at the centre, in 1/s."""
        centre = self.dictionary.space.centre
        matrix = np.nan_to_num(jacobian(self, centre, typical_size(centre)))
        return float(np.abs(np.linalg.eigvals(matrix)).max() + 1e-12)

    @cached_property
    def _stage(self) -> float:
        """A step that is short against the fastest mode at the centre."""
        return min(_STAGE_STEP * self.dt, 0.1 / self._fastest)

    def bound_from(self, x0: FloatArray) -> float:
        """Return `bound`, widened for a run that starts far out."""
        return float(max(self.bound, 10 * np.abs(x0 - self.dictionary.space.centre).max()))

    def driven(self, x0: FloatArray, times: FloatArray, inputs: FloatArray) -> FloatArray:
        """Return what `run` does, with the last states set to `inputs` (samples, inputs)."""
        out, n = np.full((len(times), len(x0)), np.nan), len(x0) - inputs.shape[1]
        out[0] = x0
        for first, last in steady_segments(inputs):
            if np.isfinite(start := np.append(out[first, :n], inputs[first])).all():
                out[first : last + 1] = self.run(start, times[first : last + 1])
        return out

    def run(self, x0: FloatArray, times: FloatArray) -> FloatArray:
        """Return the states at `times`, NaN from where they diverge. A map needs steps of `dt`."""
        centre, bound = self.dictionary.space.centre, self.bound_from(x0)
        if self.continuous and not self.dictionary.compiled:
            return self._stepped(x0, times, bound)
        if self.continuous:
            watch = Watch(np.arange(len(x0)), centre, (0.0,))
            return integrate(self.program, x0, times, scale=self._scale, watch=watch, limit=bound).x
        return self._iterate(x0, len(times), bound)

    @property
    def _scale(self) -> FloatArray:
        return np.full(len(self.matrix), min(1.0, 1e-3 * self.bound))

    def follow(
        self,
        starts: FloatArray,
        seconds: FloatArray | float,
        watch: Watch,
        limit: float,
        until_loss: bool = False,
    ) -> list[Flow]:
        """Go on for `seconds`, or until the motion diverges or the separation passes `limit`."""
        if not self.dictionary.compiled:
            return self._side_by_side(starts, np.broadcast_to(seconds, len(starts)), watch, limit)
        if self.continuous:
            return follow(
                self.program, starts, seconds, self._scale, watch, limit, until_loss=until_loss
            )
        flows = []
        for x0, length in zip(starts, np.broadcast_to(seconds, len(starts)), strict=True):
            flows.append(self._iterated(x0, length, watch, limit))
            if until_loss and flows[-1].stopped is not None:
                break
        return flows

    def _iterated(self, x0: FloatArray, seconds: float, watch: Watch, limit: float) -> Flow:
        steps, x = math.ceil(seconds / self.dt - 1e-6), x0[None]
        for done in range(0, steps, 128):
            x = self.run(x[-1], np.empty(min(128, steps - done) + 1))
            separation = watch(x)
            if not (separation <= limit).all():
                at = int(np.argmin(separation <= limit))
                failed = not np.isfinite(x[at]).all()
                return Flow(x, x[at - failed], (done + at) * self.dt, failed)
        return Flow(x, x[-1], None)


@lru_cache(maxsize=256)
def _iterates(steps: float) -> tuple[int, FloatArray]:
    """Return how many iterates reach `steps`, and the weights of Lagrange's cubic on the last."""
    whole, part = divmod(steps + 1e-6, 1)
    if part < 2e-6:
        return int(whole), np.ones(1)
    s, nodes = min(whole, 2) + part - 1e-6, range(4)
    weights = [math.prod((s - j) / (i - j) for j in nodes if j != i) for i in nodes]
    return max(int(whole) + 1, 3), np.array(weights)
