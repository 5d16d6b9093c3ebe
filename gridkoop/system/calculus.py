"""Jacobians and equilibria of any function that takes many points at once."""

from collections.abc import Callable

import numpy as np

from gridkoop.support.arrays import FloatArray

BatchFunction = Callable[[FloatArray], FloatArray]


def jacobian(function: BatchFunction, x: FloatArray, scale: FloatArray | float = 1.0) -> FloatArray:
    """Return the Jacobian at `x` by fourth-order differences, for states of size `scale`."""
    steps = 2e-4 * np.broadcast_to(scale, x.shape)
    matrix = np.empty((0, 0))
    for first in range(0, len(x), 256):
        some = steps[first : first + 256, None]
        nudges = some * np.eye(len(some), len(x), first)
        points = x + np.concatenate([k * nudges for k in (1, -1, 2, -2)])
        up, down, far_up, far_down = np.split(function(points), 4)
        matrix = matrix if first else np.empty((len(x), up.shape[1]))
        matrix[first : first + 256] = (8 * (up - down) - (far_up - far_down)) / (12 * some)
    return matrix.T


def find_equilibrium(
    function: BatchFunction, guess: FloatArray, *, cutoff: float = 1e-11, nudge: float = 1.0
) -> tuple[FloatArray, bool]:
    """Return a zero of `function` near `guess`, and whether it is one.

    Steps are least-squares ones, so a family of zeros (all angles turned alike) does no harm.
    Directions weaker than `cutoff` times the strongest are left alone. `nudge` scales the
    steps of the differences.
    """
    x = np.array(guess, float)
    with np.errstate(all="ignore"):
        for _ in range(60):
            value, matrix = function(x[None])[0], jacobian(function, x, nudge * typical_size(x))
            if not (np.isfinite(value).all() and np.isfinite(matrix).all()):
                return x, False
            rows = np.abs(matrix).max(axis=1) + 1e-300
            if (np.abs(value) <= 1e-14 * rows).all():
                return x, True
            step = np.linalg.lstsq(matrix / rows[:, None], -value / rows, rcond=cutoff)[0]
            trials = x + 0.5 ** np.arange(20)[:, None] * step
            sizes = np.linalg.norm(function(trials) / rows, axis=1)
            better = np.flatnonzero(sizes < 0.999 * np.linalg.norm(value / rows))
            if not better.size:
                break
            x = trials[better[0]]
        return x, bool((np.abs(value) <= 1e-9 * rows * (1 + np.abs(x).max())).all())


def typical_size(x: FloatArray) -> FloatArray:
    """Return a size for each state: its own, or 1 where it is zero to rounding."""
    return np.where(np.abs(x) > 1e-9, np.clip(np.abs(x), 1e-3, None), 1.0)
