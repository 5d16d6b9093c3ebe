"""The error of a learned model's predictions on other runs."""

import math
import warnings
from collections.abc import Callable, Iterable

import numpy as np

from gridkoop.koopman.state_space import StateSpace
from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import GridkoopError, GridkoopWarning
from gridkoop.system.runs import Run
from gridkoop.system.trajectory import Trajectory

_STILL = 1e-3  # of the largest motion: a state that moves less is judged against this much


def relative_error(
    runs: Iterable[Run],
    space: StateSpace,
    delays: int,
    predict: Callable[[FloatArray, float, Trajectory | None], Trajectory],
) -> float:
    """Return the rms error over the rms deviation of each state, as an rms over the states.

    `space` is of the signals in `runs`, and `predict` takes a start, a duration and any inputs.
    """
    from scipy.interpolate import CubicSpline

    n = len(space.names) - space.inputs
    errors, moved = np.zeros((2, len(space.names)))
    for run in (run for run in runs if len(run.t) > delays + 1):
        t, true = run.t[delays:] - run.t[delays], run.x[delays:]
        inputs = Trajectory(t, true, space.names) if space.inputs else None
        with warnings.catch_warnings(action="ignore", category=GridkoopWarning):
            found = predict(run.x[: delays + 1] if delays else true[0, :n], t[-1], inputs)
        if not np.isfinite(found.x).all():
            return math.inf
        predicted = np.hstack([CubicSpline(found.t, found.x[:, :n])(t), true[:, n:]])
        errors += np.sum(space.relative(predicted - true) ** 2, axis=0)
        moved += np.sum(space.relative(true - space.centre) ** 2, axis=0)
    if not moved[:n].any():
        raise GridkoopError("There is no run to score on that is long enough, and moves.")
    return float(np.sqrt(np.mean(errors[:n] / moved[:n].clip(_STILL**2 * moved[:n].max()))))
