"""The regression of each step on the row that it starts from, by Cholesky's method."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from gridkoop.support.arrays import FloatArray

#: Consecutive rows, and 1 for each that a step starts from.
Block = tuple[FloatArray, FloatArray]
#: R, QᵀY, the unexplained EᵀE and the number of rows, for X = Q·R and the steps Y.
Factored = tuple[FloatArray, FloatArray, FloatArray, int]

# Normal equations square the condition number, so at this one six digits of sixteen remain.
_WORST_CONDITION = 1e5
_WIDEST_SVD = 400
_SKETCH_ROWS, _SKETCH_COPIES = 1.5, 4  # rows for each column, and how many each row goes into
_DEPENDENT = 1e-13


def extreme_singular_values(triangle: FloatArray) -> tuple[float, float]:
    """Return the largest and the smallest of an upper triangle; of a large one, to four digits."""
    n, diagonal = len(triangle), np.abs(np.diag(triangle))
    if n > _WIDEST_SVD and diagonal.min() > _DEPENDENT * diagonal.max():
        upper = np.asfortranarray(triangle)

        def norm(apply: Callable[..., FloatArray]) -> float:
            squared = LinearOperator(
                (n, n), lambda v: apply(upper, apply(upper, v), trans=1), dtype=float
            )
            return math.sqrt(eigsh(squared, 1, v0=np.cos(np.arange(n) ** 2), tol=1e-6)[0][0])

        with suppress(ArpackError):  # the inverse overflows
            return norm(blas.dtrmv), 1 / norm(blas.dtrsv)
    singular = linalg.svdvals(triangle)
    return float(singular[0]), float(singular[-1])


def _products(blocks: Iterable[Block], n: int) -> tuple[FloatArray, FloatArray, FloatArray, int]:
    """Return XᵀX as an upper triangle, XᵀY, YᵀY and the number of steps.

    Two steps a → b → c add ((a + b)² + d²)/2 to the first and b·(c − a) − d² to the second, for
    d = b − a. That is two thirds of the work of the plain products. YᵀY then follows from the two
    ends of each unbroken segment.
    """
    sums, halves, cross, ends = (np.zeros((n, n), order="F") for _ in range(4))
    rows = 0
    for values, starts in blocks:
        edges = np.diff(starts, prepend=0)
        at, first = np.flatnonzero(edges), np.flatnonzero(starts)
        ends = blas.dgemm(-1.0, values[at].T * edges[at], values[at].T, 1.0, ends, 0, 1, 1)
        rows += len(first)
        begun = np.maximum.accumulate(first * (edges[first] > 0))
        first = first[(first - begun) % 2 == 0]
        twice, once = first[starts[first + 1] > 0], first[starts[first + 1] == 0]
        if twice.size:
            a, b, c = (values.take(twice + k, 0).T for k in range(3))
            c -= a
            cross = blas.dgemm(1.0, b, c, 1.0, cross, 0, 1, 1)
            halves = blas.dsyrk(0.5, np.subtract(b, a, c), 1.0, halves, overwrite_c=1)
            sums = blas.dsyrk(0.5, np.add(a, b, c), 1.0, sums, overwrite_c=1)
        if once.size:
            a, b = values[once].T, values[once + 1].T
            cross = blas.dgemm(1.0, a, b - a, 1.0, cross, 0, 1, 1)
            sums = blas.dsyrk(1.0, a, 1.0, sums, overwrite_c=1)
    cross -= 2 * (halves + np.triu(halves, 1).T)
    return sums + halves, cross, ends - cross - cross.T, rows


def factored(blocks: Iterable[Block], columns: int) -> Factored | None:
    """Return the factors, or None if the rows are too ill conditioned for this method."""
    gram, cross, squares, rows = _products(blocks, columns)
    factor, failed = lapack.dpotrf(gram)
    if failed or not np.isfinite(factor).all():
        return None
    largest, smallest = extreme_singular_values(factor / np.sqrt(np.diag(gram)))
    if largest > _WORST_CONDITION * smallest:
        return None
    projected = linalg.solve_triangular(factor, cross, trans="T")
    return factor, projected, squares - projected.T @ projected, rows


def factored_after_a_sketch(blocks: Callable[[], Iterable[Block]], columns: int) -> Factored | None:
    """Do the same in a basis that a few random sums of the rows show to be nearly orthonormal.

    This is randomised Cholesky QR: as accurate as Householder's unless columns are dependent.
    """
    height, random = int(_SKETCH_ROWS * columns), np.random.default_rng(0)
    sketch, rows = np.zeros((height, columns)), 0
    for values, _ in blocks():
        count, rows = len(values) * _SKETCH_COPIES, rows + len(values)
        places = random.integers(height, size=count), np.arange(count) // _SKETCH_COPIES
        signs = random.choice([-1.0, 1.0], count)
        sketch += sparse.csr_array((signs, places), (height, len(values))) @ values
    if rows < 2 * height:
        return None
    lengths = np.linalg.norm(sketch, axis=0)
    basis = np.asfortranarray(np.triu(lapack.dgeqrt(min(columns, 96), sketch)[0][:columns]))
    if not (np.abs(np.diag(basis)) > _DEPENDENT * lengths).all():
        return None

    def whitened() -> Iterator[Block]:
        for values, starts in blocks():
            yield blas.dtrsm(1.0, basis, values.T, trans_a=1).T, starts

    if (found := factored(whitened(), columns)) is None:
        return None
    factor, projected, leftover = (blas.dtrmm(1.0, basis, part, side=1) for part in found[:3])
    return factor, projected, blas.dtrmm(1.0, basis, leftover, trans_a=1), found[3]
