"""Integration of a program as a vector field, with an optional watch on separation."""

import math
from dataclasses import dataclass

import numpy as np

from gridkoop.arrays import FloatArray, IntArray
from gridkoop.compiled.program import Program

WHY_FAILED = "it blows up, chatters, or leaves the domain of its equations"
# An explicit method that needs more steps than this, and ten for each sample, is up against
# stiffness; an implicit one takes over.
_EXPLICIT_STEPS = 200_000
_MOST_IMPLICIT = 1_000  # states; the implicit method has a dense Jacobian
TOLERANCE, _ROUGHEST = 1e-9, 1e-5


@dataclass(frozen=True)
class Watch:
    """The largest less the smallest of some states, after `offsets`, and of fixed references."""

    states: IntArray
    offsets: FloatArray
    references: tuple[float, ...] = ()

    def frame(self) -> FloatArray:
        bounds = [min(self.references, default=math.inf), max(self.references, default=-math.inf)]
        return np.concatenate([self.offsets, bounds])

    def __call__(self, x: FloatArray) -> FloatArray:
        """Return the separation of each row of `x`."""
        values, (low, high) = x[..., self.states] - self.offsets, self.frame()[-2:]
        spread = values.max(axis=-1, initial=high) - values.min(axis=-1, initial=low)
        return np.asarray(spread)


_NO_WATCH = Watch(np.zeros(0, np.int64), np.zeros(0), (0.0,))


@dataclass(frozen=True)
class Flow:
    """States at the requested times; NaN from where the integration `stopped`.

    It stops where the separation passes its limit, or where it has `failed`, which says nothing
    about stability.
    """

    x: FloatArray
    last: FloatArray
    stopped: float | None
    failed: bool = False


def integrate(
    program: Program,
    x0: FloatArray,
    times: FloatArray,
    *,
    tolerance: float = TOLERANCE,
    scale: FloatArray | None = None,
    watch: Watch = _NO_WATCH,
    limit: float = math.inf,
) -> Flow:
    """Integrate from `x0` at `times[0]`, until the end, a blow-up, or a separation past `limit`.

    Each step's error is held to `tolerance` times the state's size plus its `scale`.
    """
    from gridkoop.compiled import kernels

    x, times = np.array(x0, float), np.array(times, float)
    out = np.full((len(times), len(x)), np.nan)
    floor = np.ones(len(x)) if scale is None else np.array(scale, float)
    status, reached = kernels.flow(
        *program.start(),
        program.result,
        x,
        times,
        out,
        tolerance,
        floor,
        _EXPLICIT_STEPS + 10 * len(times),
        _step_at_rest(program, x) if tolerance > TOLERANCE and len(times) > 2 else math.inf,
        watch.states,
        watch.frame(),
        float(limit),
    )
    if status == kernels.EXHAUSTED and len(x) <= _MOST_IMPLICIT:
        return _implicit(program, x0, times, tolerance, floor, watch, limit)
    return Flow(out, x, None if status == kernels.FINISHED else reached, status >= kernels.STALLED)


def _step_at_rest(program: Program, x: FloatArray) -> float:
    """Return the longest stable step if `x` is at rest, where no error would hold the step back.

    Beyond it the fastest mode, found here by power iteration, blows rounding up to the tolerance.
    """
    rest = program(x[None])[0]
    if not np.abs(rest).max() < 1e-6:
        return math.inf
    direction, growths = np.cos(np.arange(len(x)) ** 2), []
    for _ in range(24):
        direction = (
            program((x + 1e-7 * direction / np.linalg.norm(direction))[None])[0] - rest
        ) / 1e-7
        growths.append(np.linalg.norm(direction))
        if not growths[-1] > 0:
            return math.inf
    return 2.5 / float(np.exp(np.log(growths[8:]).mean()))


def follow(
    program: Program,
    x0: FloatArray,
    seconds: float,
    scale: FloatArray,
    watch: Watch,
    limit: float,
    tolerance: float = TOLERANCE,
) -> Flow:
    """Integrate for a verdict on stability, which needs fewer digits than a trajectory."""
    times = np.array([0.0, seconds])
    return integrate(
        program,
        x0,
        times,
        tolerance=min(100 * tolerance, _ROUGHEST),
        scale=scale,
        watch=watch,
        limit=limit,
    )


def _implicit(
    program: Program,
    x0: FloatArray,
    times: FloatArray,
    tolerance: float,
    floor: FloatArray,
    watch: Watch,
    limit: float,
) -> Flow:
    from scipy.integrate import LSODA

    def derivative(_time: float, x: FloatArray) -> FloatArray:
        return np.asarray(program(x[None])[0])

    solver = LSODA(derivative, times[0], x0, times[-1], rtol=tolerance, atol=tolerance * floor)
    out = np.full((len(times), len(x0)), np.nan)
    for _ in range(_EXPLICIT_STEPS):
        solver.step()
        if solver.status == "failed" or not np.isfinite(solver.y).all():
            break
        passed = slice(np.searchsorted(times, solver.t_old), times.searchsorted(solver.t, "right"))
        out[passed] = solver.dense_output()(times[passed]).T
        if watch(solver.y) > limit:
            return Flow(out, solver.y, float(solver.t))
        if solver.status == "finished":
            return Flow(out, solver.y, None)
    return Flow(out, solver.y, float(solver.t), failed=True)
