"""Least squares over more rows than fit in memory."""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from gridkoop.koopman.fitting.normal_equations import (
    Block,
    extreme_singular_values,
    factored,
    factored_after_a_sketch,
)
from gridkoop.support.arrays import FloatArray

_WIDEST_PLAIN = 800  # wider sets are seldom well conditioned, and a failed try is dear
_RANK_TOLERANCE = 1e-13


class Regression:
    """The problem X·B ≈ Y, held as `factor` R and `projected` QᵀY for X = Q·R.

    `leftover` is EᵀE for the part E of Y that no B can explain.
    """

    def __init__(self, columns: int, targets: int) -> None:
        self.factor: FloatArray = np.zeros((columns, columns), order="F")
        self.projected: FloatArray = np.zeros((columns, targets), order="F")
        self.leftover = np.zeros((targets, targets))
        self.rows = 0
        self._normal = True

    def add(self, x: FloatArray, y: FloatArray) -> None:
        """Take in rows by an orthogonal update."""
        self.rows += len(x)
        if len(x):
            self.factor, v, t, _ = lapack.dtpqrt(0, min(x.shape[1], 48), self.factor, x, 1)
            self.projected, rest, _ = lapack.dtpmqrt(0, v, t, self.projected, y, "L", "T", 1)
            self.leftover += rest.T @ rest

    def add_increments(self, blocks: Callable[[], Iterable[Block]]) -> None:
        """Take in rows where Y is the step from each row of X to the next.

        Normal equations are used if they prove well conditioned; otherwise the blocks are asked
        for again.
        """
        columns, found = len(self.factor), None
        if self._normal and columns > _WIDEST_PLAIN:
            found = factored_after_a_sketch(blocks, columns)
        elif self._normal:
            found = factored(blocks(), columns)
        if found is None:
            self._normal = False
            for values, starts in blocks():
                first = np.flatnonzero(starts)
                self.add(values[first], values[first + 1] - values[first])
            return
        factor, projected, leftover, rows = found
        self.leftover += leftover
        if self.rows:
            self.add(factor, projected)
            rows -= columns
        else:
            self.factor, self.projected = factor, projected
        self.rows += rows

    @cached_property
    def norms(self) -> FloatArray:
        """The length of each column of X, or 1 where it is zero."""
        norms = np.linalg.norm(self.factor, axis=0)
        return np.where(norms > 0, norms, 1.0)

    @cached_property
    def _extremes(self) -> tuple[float, float]:
        return extreme_singular_values(self.factor / self.norms)

    @cached_property
    def rank(self) -> int:
        if self.condition < 0.5 / _RANK_TOLERANCE:
            return len(self.factor)
        singular = linalg.svdvals(self.factor / self.norms)
        return int((singular > _RANK_TOLERANCE * singular[0]).sum())

    @property
    def condition(self) -> float:
        """Of X with columns of equal length, so that units do not count."""
        largest, smallest = self._extremes
        return largest / smallest if smallest else np.inf

    def solve(self) -> FloatArray:
        """Return B; where X lacks rank, the smallest one."""
        if self.rank == len(self.factor):
            return np.asarray(linalg.solve_triangular(self.factor, self.projected))
        scaled = linalg.lstsq(self.factor / self.norms, self.projected, _RANK_TOLERANCE)[0]
        return np.asarray(scaled / self.norms[:, None])

    def residual(self, solution: FloatArray) -> FloatArray:
        """Return the mean square of Y − X·`solution`, as a matrix over the targets."""
        missed = self.projected - self.factor @ solution
        return np.asarray((missed.T @ missed + self.leftover) / self.rows)
