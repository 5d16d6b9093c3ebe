"""Estimators of the operator, all from the one streamed factorisation of the data."""

import numbers

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

import gridkoop as gk

Matrix = NDArray[np.floating]

_NEGLIGIBLE = 1e-11
_LEAST_FOR_MEDIAN = 16


def _svd(matrix: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """Delayed signals are far from full rank, where numpy's method now and then fails."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        left, singular, right = linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
        return left, singular, right


def from_increments(solution: Matrix) -> gk.Operator:
    return gk.Operator(np.eye(len(solution)) + solution.T)


def penalised(data: gk.TrainingData, alpha: float | None) -> gk.Operator:
    """Shrink toward no motion, with observables of unit mean square.

    Without an `alpha`, generalised cross-validation picks one.
    """
    steps = data.increments
    left, singular, right = _svd(steps.factor / steps.norms)
    projected = left.T @ steps.projected
    if alpha is None:
        totals = (projected**2).sum(axis=0) + np.diag(steps.leftover).clip(0)
        weights = 1 / np.where(totals > 0, totals, np.inf)
        if (carriers := data.dictionary.carriers) is not None:
            # Only the states' own steps are used, and the others' are seldom in the span.
            weights *= np.isin(np.arange(len(weights)), carriers[:, 0])
        trials = np.geomspace(1e-22, 1, 89)[:, None]
        lost = trials / (singular**2 + trials)
        errors = lost**2 @ (projected**2 @ weights) + np.diag(steps.leftover).clip(0) @ weights
        freedom = np.maximum(steps.rows - (1 - lost).sum(axis=1), 1e-9)
        alpha = float(trials[np.argmin(errors / freedom**2), 0])
    elif not isinstance(alpha, int | float) or not 0 <= alpha < np.inf:
        raise gk.GridkoopError(f"alpha must be zero or a positive number, not {alpha!r}.")
    gains = singular / (singular**2 + alpha + 1e-28)
    return from_increments((right.T * gains) @ projected / steps.norms[:, None])


def _stacked(data: gk.TrainingData) -> tuple[Matrix, Matrix]:
    """Return two short matrices with the same inner products as all g(now) and all g(next)."""
    steps = data.increments
    sizes = np.sqrt(np.diag(steps.leftover).clip(1e-300))
    values, vectors = np.linalg.eigh((steps.leftover / sizes / sizes[:, None]).clip(-1, 1))
    rest = np.sqrt(values.clip(0))[:, None] * vectors.T * sizes
    return np.vstack([steps.factor, 0 * rest]), np.vstack([steps.factor + steps.projected, rest])


def total(data: gk.TrainingData) -> gk.Operator:
    """Project both samples of each pair on their common leading subspace, then regress."""
    steps = data.increments
    now, later = _stacked(data)
    # In units of each observable's own noise, which the residual of least squares shows.
    noise = np.maximum(np.sqrt(np.diag(steps.leftover).clip(0)), 1e-8 * steps.norms)
    common = _svd(np.hstack([now / noise, later / noise]))[0][:, : steps.rank]
    design, target = common.T @ now / steps.norms, common.T @ (later - now)
    solution = np.linalg.lstsq(design, target, rcond=1e-13)[0]
    return from_increments(solution / steps.norms[:, None])


def truncated(data: gk.TrainingData, order: int | None) -> gk.Operator:
    """Keep `order` directions, by default those above Gavish and Donoho's threshold for noise.

    The directions are those that both samples of a pair share, which removes the bias toward
    heavy damping that noise gives plain least squares.
    """
    now, later = _stacked(data)
    common, singular, _ = _svd(np.hstack([now, later]))
    rank = int((singular > _NEGLIGIBLE * singular[0]).sum())
    if order is None:
        own = np.linalg.svd(now, compute_uv=False)[: data.increments.rows]
        ratio = len(own) / max(data.increments.rows, now.shape[1])
        threshold = (0.56 * ratio**3 - 0.95 * ratio**2 + 1.82 * ratio + 1.43) * np.median(own)
        if len(own) < _LEAST_FOR_MEDIAN:
            # Among so few directions the median may be signal. Noise is no more than the residual.
            threshold = min(threshold, 3 * np.linalg.norm(later[len(now.T) :], 2))
        order = max(1, int((own > max(threshold, 1e-7 * own[0])).sum()))
    elif not isinstance(order, numbers.Integral) or order < 1:
        raise gk.GridkoopError(f"order must be a whole number of at least 1, not {order!r}.")
    kept = common[:, : min(order, rank, now.shape[1])].T
    return gk.Operator(np.linalg.lstsq(kept @ now, kept @ later, rcond=_NEGLIGIBLE)[0].T)
