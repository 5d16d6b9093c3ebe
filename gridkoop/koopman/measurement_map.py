"""The learned map from the state to what is measured."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gridkoop.koopman.dictionary import Dictionary
from gridkoop.koopman.fitting.regression import Regression
from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import GridkoopError
from gridkoop.system.runs import Run

MAX_TERMS = 4_000
_DRAWS = 16


@dataclass(frozen=True, eq=False)
class MeasurementMap:
    """Measurements `names` as `terms`(x)·`matrix`, with an `error` (rms) on the training data.

    Where that data was noisy, `spread` holds samples of the matrix's own error.
    """

    names: tuple[str, ...]
    terms: Dictionary
    matrix: FloatArray
    error: FloatArray
    spread: FloatArray | None = None


def fit_measurement_map(
    runs: Sequence[Run], terms: Dictionary, own: Mapping[str, list[int]], span: int
) -> MeasurementMap | None:
    """Regress the measurements of `runs` on `terms`; None where there are none to use.

    Noisy data has a `span` over 1, and both sides are averaged over that many samples. The
    relation is linear and survives that, while noise on the states, which would flatten the map,
    mostly does not. Each measurement then keeps to its `own` terms, if they are known.
    """
    if len(terms) > MAX_TERMS:
        return None
    regression = None
    names: list[str] = []
    for run in runs:
        if run.measured is None:
            continue
        measured = run.measured()
        names = names or list(measured.names)
        regression = regression or Regression(len(terms), len(names))
        near = np.searchsorted(measured.t, run.t - 1e-7).clip(0, len(measured.t) - 1)
        y = measured.columns(names)[near]
        usable = np.flatnonzero(
            (np.abs(measured.t[near] - run.t) < 2e-7) & np.isfinite(y).all(axis=1)
        )
        for rows in np.array_split(usable, len(usable) // 2000 + 1):
            regression.add(_averaged(terms.values(run.x[rows]), span), _averaged(y[rows], span))
    if regression is None:
        return None
    if not regression.rows:
        raise GridkoopError(
            "No measurement has the time stamp of a state, so they cannot be paired."
        )
    matrix, spread = regression.solve(), None
    if span > 1:
        # Averaged rows overlap, so their noise counts `span` times.
        covariance = span * regression.residual(matrix)
        noises = np.random.default_rng(0).multivariate_normal(
            np.zeros(len(names)), covariance, (len(terms), _DRAWS), check_valid="ignore"
        )
        solved = np.zeros((len(terms), 1 + _DRAWS, len(names)))
        for k, name in enumerate(names):
            used = own.get(name, list(range(len(terms))))
            sides = np.column_stack([regression.projected[:, k], noises[..., k]])
            design = regression.factor[:, used] / regression.norms[used]
            solved[used, :, k] = (
                np.linalg.lstsq(design, sides, 1e-10)[0] / regression.norms[used, None]
            )
        matrix, spread = solved[:, 0], solved[:, 1:].swapaxes(0, 1)
    error = np.sqrt(np.diag(regression.residual(matrix)).clip(0))
    return MeasurementMap(tuple(names), terms, matrix, error, spread)


def _averaged(rows: FloatArray, span: int) -> FloatArray:
    if min(span, len(rows)) <= 1:
        return rows
    return np.asarray(sliding_window_view(rows, min(span, len(rows)), axis=0).mean(axis=-1))
