"""The measurement update of a Kalman filter, plain or in generalized maximum-likelihood form."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from gridkoop.arrays import FloatArray

HUBER = 1.5
_OUTLYING = 2.716  # the root of the 97.5 % point of chi-squared with two degrees of freedom
_ITERATIONS = 20


@dataclass(frozen=True)
class Update:
    """The `shift` of the state, a `root` of its new covariance, and each measurement's weight."""

    shift: FloatArray
    root: FloatArray
    weights: FloatArray


def middle(values: FloatArray) -> float:
    """Return the median, without the cost of numpy's on a few numbers."""
    ordered = np.sort(values, axis=None)
    return float(ordered[(ordered.size - 1) // 2] + ordered[ordered.size // 2]) / 2


def projection_weights(before: FloatArray, now: FloatArray) -> FloatArray:
    """Return a weight for each measurement from its standardised innovations at two instants.

    A projection statistic is a point's largest distance, in robust deviations, along any line
    from the centre through a point. The innovations are known to centre on zero with unit
    spread or more, which holds the statistic steady even with two measurements, and means that
    only lines through points that are already far out can make one outlying.
    """
    lengths = np.hypot(before, now)
    far = lengths > _OUTLYING
    if not far.any():
        return np.ones(len(now))
    distances = np.abs(np.outer(before[far], before) + np.outer(now[far], now)) / lengths[far, None]
    if len(now) > 4:
        distances /= np.maximum(1.4826 * np.sort(distances)[:, len(now) // 2, None], 1)
    statistics = distances.max(axis=0)
    return np.where(statistics > _OUTLYING, (HUBER / np.maximum(statistics, HUBER)) ** 2, 1.0)


def update(
    root: FloatArray, design: FloatArray, innovation: FloatArray, limits: FloatArray | None
) -> Update:
    """Regress the measurements and the prediction together, by reweighted least squares.

    The prediction has covariance `root`·`root`ᵀ. `design` is H·`root` and `innovation` is
    y − ŷ, both in units of the noise. A residual past its entry in `limits` is down-weighted as
    Huber does; with no limits this is the plain update.
    """
    rows, columns = design.shape
    measured, predicted = np.ones(rows), np.ones(columns)
    if limits is not None:
        spread = np.sqrt(1 + np.einsum("ij,ij->i", design, design))
        measured = np.minimum(1, limits * spread / (np.abs(innovation) + 1e-300))
    step = np.zeros(columns)
    for _ in range(_ITERATIONS):
        previous, step = step, _solve(design, innovation, measured, predicted)
        if limits is None or np.abs(step - previous).max() < 0.02:
            break
        measured = np.minimum(1, limits / (np.abs(innovation - design @ step) + 1e-300))
        predicted = HUBER / np.maximum(np.abs(step), HUBER)
    information = (design.T * measured) @ design
    information.flat[:: columns + 1] += predicted
    inverse = lapack.dtrtri(_cholesky(information))[0]
    return Update(root @ step, root @ inverse, measured)


def _solve(
    design: FloatArray, y: FloatArray, measured: FloatArray, predicted: FloatArray
) -> FloatArray:
    if len(y) < len(predicted):  # the smaller of the two equivalent systems
        scaled = design / predicted
        matrix = scaled @ design.T
        matrix.flat[:: len(y) + 1] += 1 / measured
        return np.asarray(lapack.dpotrs(_cholesky(matrix), y)[0] @ scaled)
    weighted = design.T * measured
    matrix = weighted @ design
    matrix.flat[:: len(predicted) + 1] += predicted
    return np.asarray(lapack.dpotrs(_cholesky(matrix), weighted @ y)[0])


def _cholesky(matrix: FloatArray) -> FloatArray:
    """Return the upper factor; where rounding has cost definiteness, of a slightly larger matrix."""
    factor, failed = lapack.dpotrf(matrix)
    for jitter in (1e-13, 1e-10, 1e-7, 1e-3) if failed else ():
        factor, failed = lapack.dpotrf(matrix + np.diag(jitter * np.diag(matrix) + 1e-300))
        if not failed:
            break
    return np.asarray(factor if not failed else np.full_like(matrix, np.nan))


def square_root(covariance: FloatArray) -> FloatArray:
    """Return a lower triangular L with L·Lᵀ equal to `covariance`."""
    return _cholesky(covariance).T
