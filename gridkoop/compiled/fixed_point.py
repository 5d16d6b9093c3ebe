"""The end of a LOOP: Anderson's acceleration of an iteration."""

import math

import numpy as np

from gridkoop.compiled import opcodes as op
from gridkoop.compiled.jit import lean_kernel
from gridkoop.support.arrays import FloatArray

_MOST_ROUNDS = 600


@lean_kernel
def settled(m: FloatArray, to: int, image: int, n: int) -> bool:
    """Tell whether the guess at `to` equals its `image`; if not, improve it by Anderson's method.

    After the guess lie two counters, the last residual and image, and the earlier changes of
    both. Where no fixed point is found, one more round makes every result NaN.
    """
    rounds, kept, residual, before, basis = (
        to + n,
        to + n + 1,
        to + n + 2,
        to + 2 * n + 2,
        to + 3 * n + 2,
    )
    done, depth, size = int(m[rounds]), int(m[kept]), 0.0
    for i in range(n):
        size += ((m[image + i] - m[to + i]) / (1 + abs(m[to + i]))) ** 2
    if not size > (1e-22 if done < 16 else 1e-16):
        m[rounds] = m[kept] = 0.0
        return True
    # Near a corner the method can cycle, and damped rounds in between lead it out.
    damped = done // 25 % 2 == 1
    depth = 0 if damped or depth == op.LOOP_DEPTH else depth
    newest = basis + 2 * n * depth
    for i in range(n):
        gap = m[image + i] - m[to + i]
        m[newest + i], m[newest + n + i] = gap - m[residual + i], m[image + i] - m[before + i]
        m[residual + i], m[before + i] = gap, m[image + i]
        m[to + i] += 0.4 * gap if damped else gap
    if done and not damped:
        depth += _orthonormalised(m, basis, depth, n)
        for column in range(basis, basis + 2 * n * depth, 2 * n):
            weight = _dot(m, column, residual, n)
            for i in range(n):
                m[to + i] -= weight * m[column + n + i]
    if done >= _MOST_ROUNDS or not math.isfinite(size):
        for i in range(n):
            m[to + i] = math.nan
    m[rounds], m[kept] = done + 1, depth
    return False


@lean_kernel
def _dot(m: FloatArray, a: int, b: int, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += m[np.uint64(a + i)] * m[np.uint64(b + i)]
    return total


@lean_kernel
def _orthonormalised(m: FloatArray, basis: int, depth: int, n: int) -> int:
    """Make the newest column orthonormal to the `depth` before it; return 0 if it adds nothing."""
    newest = basis + 2 * n * depth
    whole = _dot(m, newest, newest, n)
    for column in range(basis, newest, 2 * n):
        weight = _dot(m, column, newest, n)
        for i in range(2 * n):
            m[np.uint64(newest + i)] -= weight * m[np.uint64(column + i)]
    left = _dot(m, newest, newest, n)
    if not left > 1e-12 * whole:
        return 0
    for i in range(2 * n):
        m[np.uint64(newest + i)] /= math.sqrt(left)
    return 1
