"""Intervals from a few draws."""

import numpy as np
from numpy.typing import ArrayLike

from gridkoop.arrays import FloatArray


def half_width(draws: ArrayLike, level: float, unexplained: ArrayLike = 0.0) -> FloatArray:
    """Return Student's half-width for one more draw, with an `unexplained` deviation added."""
    from scipy.special import stdtrit

    values = np.asarray(draws)
    spread = np.hypot(values.std(axis=0, ddof=1), unexplained)
    return np.asarray(stdtrit(len(values) - 1, (1 + level) / 2) * spread)
