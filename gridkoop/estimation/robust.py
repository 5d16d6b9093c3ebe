"""The measurement update of a Kalman filter, plain or in generalized maximum-likelihood form."""

import numpy as np

from gridkoop.compiled.jit import kernel
from gridkoop.support.arrays import FloatArray

HUBER = 1.5
_OUTLYING = 2.716  # the root of the 97.5 % point of chi-squared with two degrees of freedom
_ITERATIONS = 20


@kernel
def projection_weights(before: FloatArray, now: FloatArray) -> FloatArray:
    """Return a weight for each measurement from its standardised innovations at two instants.

    A projection statistic is a point's largest distance, in robust deviations, along any line
    from the centre through a point. The innovations are known to centre on zero with unit
    spread or more, which holds the statistic steady even with two measurements, and means that
    only lines through points that are already far out can make one outlying.
    """
    count = len(now)
    statistics, distances, weights = np.zeros(count), np.empty(count), np.ones(count)
    for j in range(count):
        length = np.hypot(before[j], now[j])
        if length > _OUTLYING:
            for i in range(count):
                distances[i] = abs(before[j] * before[i] + now[j] * now[i]) / length
            spread = max(1.4826 * lower_median(distances), 1.0) if count > 4 else 1.0
            for i in range(count):
                statistics[i] = max(statistics[i], distances[i] / spread)
    for i in range(count):
        if statistics[i] > _OUTLYING:
            weights[i] = (HUBER / statistics[i]) ** 2
    return weights


@kernel
def lower_median(values: FloatArray) -> float:
    """With two channels, this lets one be an outlier."""
    return float(np.sort(values)[(len(values) - 1) // 2])


@kernel
def _factor(design: FloatArray, rows: FloatArray, columns: FloatArray) -> FloatArray:
    """Return the lower Cholesky factor of designᵀ·diag(rows)·design + diag(columns)."""
    weighted = np.empty(design.shape)
    for i in range(design.shape[0]):
        for j in range(design.shape[1]):
            weighted[i, j] = design[i, j] * rows[i]
    matrix = weighted.T @ design
    for j in range(len(columns)):
        matrix[j, j] += columns[j] + 1e-14 * matrix[j, j]
    return np.ascontiguousarray(np.linalg.cholesky(matrix))


@kernel
def _solved(factor: FloatArray, right: FloatArray) -> FloatArray:
    x, count = right.copy(), len(right)
    for i in range(count):
        for j in range(i):
            x[i] -= factor[i, j] * x[j]
        x[i] /= factor[i, i]
    for i in range(count - 1, -1, -1):
        x[i] /= factor[i, i]
        for j in range(i):
            x[j] -= factor[i, j] * x[i]
    return x


@kernel
def _shrunk(root: FloatArray, factor: FloatArray) -> FloatArray:
    """Return `root` times the inverse of the transposed `factor`."""
    out = np.ascontiguousarray(root.T)
    for i in range(len(factor)):
        for j in range(i):
            share = factor[i, j]
            for k in range(out.shape[1]):
                out[i, k] -= share * out[j, k]
        for k in range(out.shape[1]):
            out[i, k] /= factor[i, i]
    return np.ascontiguousarray(out.T)


@kernel
def update(
    root: FloatArray,
    sensitivity: FloatArray,
    innovation: FloatArray,
    before: FloatArray,
    scale: float,
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """Regress the measurements and the prediction together, by reweighted least squares.

    The prediction has covariance `root`·`root`ᵀ. The measurements' `sensitivity` and `innovation`
    are in units of their noise, and `before` holds the last frame's standardised innovations.
    Residuals are judged against `scale`; with 0 this is the plain update. Returns the shift of
    the state, the new root, the measurements' weights, and their standardised innovations.
    """
    design = sensitivity @ root
    rows, columns = design.shape
    standard, measured, predicted = np.empty(rows), np.ones(rows), np.ones(columns)
    for i in range(rows):
        standard[i] = innovation[i] / np.sqrt(1 + design[i] @ design[i])
    limits = (
        HUBER * scale * projection_weights(before / max(scale, 1.0), standard / max(scale, 1.0))
    )
    step: FloatArray = np.zeros(columns)
    residual, turned = standard, np.ascontiguousarray(design.T)
    factor = root
    for _ in range(_ITERATIONS if scale else 1):
        for i in range(rows if scale else 0):
            measured[i] = min(1.0, max(limits[i] / (abs(residual[i]) + 1e-300), 1e-30))
        for j in range(columns):
            predicted[j] = HUBER / max(abs(step[j]), HUBER)
        previous = step
        if rows < columns:  # the smaller of two equivalent systems
            step = (
                turned
                @ _solved(_factor(turned, 1 / predicted, 1 / measured), innovation)
                / predicted
            )
        else:
            factor = _factor(design, measured, predicted)
            step = _solved(factor, turned @ (measured * innovation))
        if np.abs(step - previous).max() < 0.02:
            break
        residual = innovation - design @ step
    if rows < columns:
        factor = _factor(design, measured, predicted)
    return root @ step, _shrunk(root, factor), measured, standard
