"""Least squares over more rows than fit in memory."""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from gridkoop.arrays import FloatArray

# Normal equations square the condition number, so at this one six digits of sixteen remain.
_CHOLESKY_CONDITION = 1e5
_WIDEST_CHOLESKY = 800  # wider sets are seldom well conditioned, and a failed try is dear
_RANK_TOLERANCE = 1e-13


class Regression:
    """The problem X·B ≈ Y, held as `factor` R and `projected` QᵀY for X = Q·R.

    `leftover` is EᵀE for the part E of Y that no B can explain.
    """

    def __init__(self, columns: int, targets: int) -> None:
        self.factor = np.zeros((columns, columns), order="F")
        self.projected = np.zeros((columns, targets), order="F")
        self.leftover = np.zeros((targets, targets))
        self.rows = 0
        self._orthogonal = columns > _WIDEST_CHOLESKY

    def add(self, x: FloatArray, y: FloatArray) -> None:
        """Take in rows by an orthogonal update."""
        self.rows += len(x)
        if len(x):
            self.factor, v, t, _ = lapack.dtpqrt(0, min(x.shape[1], 48), self.factor, x, 1)
            self.projected, rest, _ = lapack.dtpmqrt(0, v, t, self.projected, y, "L", "T", 1)
            self.leftover += rest.T @ rest

    def add_increments(self, blocks: Callable[[], Iterable[tuple[FloatArray, FloatArray]]]) -> None:
        """Take in rows where Y is the step from each row of X to the next.

        A block is consecutive rows, and which of them a step starts from. Normal equations
        are used if they prove well conditioned; otherwise the blocks are asked for again.
        """
        if not self._orthogonal and self._add_normal(blocks()):
            return
        self._orthogonal = True
        for values, starts in blocks():
            first = np.flatnonzero(starts)
            self.add(values[first], values[first + 1] - values[first])

    def _add_normal(self, blocks: Iterable[tuple[FloatArray, FloatArray]]) -> bool:
        gram, cross, ends = (np.zeros_like(self.factor) for _ in range(3))
        rows = 0
        for values, starts in blocks:
            steps = values[1:] - values[:-1]
            # The steps' own Gram matrix follows from the two ends of each unbroken stretch.
            edges = np.diff(starts, prepend=0)
            at = np.flatnonzero(edges)
            ends = blas.dgemm(
                -1.0, values[at].T * edges[at], values[at].T, 1.0, ends, trans_b=1, overwrite_c=1
            )
            values[starts == 0] = 0
            gram = blas.dsyrk(1.0, values.T, 1.0, gram, overwrite_c=1)
            cross = blas.dgemm(1.0, values[:-1].T, steps.T, 1.0, cross, trans_b=1, overwrite_c=1)
            rows += int(starts.sum())
        factor, failed = lapack.dpotrf(gram)
        if failed or not np.isfinite(factor).all():
            return False
        singular = linalg.svdvals(factor / np.sqrt(np.diag(gram)))
        if singular[0] > _CHOLESKY_CONDITION * singular[-1]:
            return False
        projected = linalg.solve_triangular(factor, cross, trans="T")
        self.leftover += ends - cross - cross.T - projected.T @ projected
        if self.rows:
            self.add(factor, projected)
            rows -= len(factor)
        else:
            self.factor, self.projected = factor, projected
        self.rows += rows
        return True

    @cached_property
    def norms(self) -> FloatArray:
        """The length of each column of X, or 1 where it is zero."""
        norms = np.linalg.norm(self.factor, axis=0)
        return np.where(norms > 0, norms, 1.0)

    @cached_property
    def _singular(self) -> FloatArray:
        return np.asarray(linalg.svdvals(self.factor / self.norms))

    @property
    def rank(self) -> int:
        return int((self._singular > _RANK_TOLERANCE * self._singular[0]).sum())

    @property
    def condition(self) -> float:
        """Of X with columns of equal length, so that units do not count."""
        return float(self._singular[0] / self._singular[-1]) if self._singular[-1] else np.inf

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
