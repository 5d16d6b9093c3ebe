"""The learned map from the state to what is measured."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridkoop.arrays import FloatArray
from gridkoop.errors import GridkoopError
from gridkoop.koopman.dictionary import Dictionary
from gridkoop.koopman.regression import Regression
from gridkoop.koopman.runs import Run

MAX_TERMS = 4_000


@dataclass(frozen=True, eq=False)
class Sensors:
    """Measurements `names` as `terms`(x)·`matrix`, with an `error` (rms) on the training data."""

    names: tuple[str, ...]
    terms: Dictionary
    matrix: FloatArray
    error: FloatArray


def fit_sensors(runs: Sequence[Run], terms: Dictionary) -> Sensors | None:
    """Regress the measurements of `runs` on `terms`; None where there are none to use."""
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
            regression.add(terms.values(run.x[rows]), y[rows])
    if regression is None:
        return None
    if not regression.rows:
        raise GridkoopError(
            "No measurement has the time stamp of a state, so they cannot be paired."
        )
    matrix = regression.solve()
    return Sensors(
        tuple(names), terms, matrix, np.sqrt(np.diag(regression.residual(matrix)).clip(0))
    )
