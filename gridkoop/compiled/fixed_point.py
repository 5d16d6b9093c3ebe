"""A loop that seeks a fixed point: its first guess, and Anderson's acceleration.

Counts are whole vectors. A scalar is kept as a vector too: one for each lane, or with one lane
the same number throughout. Before the guess lie the tolerance and a counter. After it lie the last
residual and image, their earlier changes, and then what `predict` remembers.
"""

import numpy as np

from gridkoop.compiled.jit import lean_kernel
from gridkoop.compiled.opcodes import HISTORY, LOOP_DEPTH, WIDTH
from gridkoop.compiled.vectors import Vector, absolute, element, if_less, load, splat, sqrt, store
from gridkoop.support.arrays import FloatArray

_MOST_ROUNDS, _PHASE = 600, 25
_LARGEST_WEIGHTS = 1e6  # their squares' sum, beyond which a prediction is not trusted


@lean_kernel
def _total(parts: Vector, lanes: int) -> Vector:
    if lanes > 1:
        return parts
    return splat((element(parts, 0) + element(parts, 1)) + (element(parts, 2) + element(parts, 3)))


@lean_kernel
def _dot(m: FloatArray, a: int, b: int, n: int, lanes: int) -> Vector:
    even, odd = splat(0.0), splat(0.0)
    for i in range(0, n, 2 * WIDTH):
        even = even + load(m, a + i) * load(m, b + i)
        odd = odd + load(m, a + i + WIDTH) * load(m, b + i + WIDTH)
    return _total(even + odd, lanes)


@lean_kernel
def _add(m: FloatArray, to: int, weight: Vector, source: int, n: int) -> None:
    for i in range(0, n, WIDTH):
        store(m, to + i, load(m, to + i) + weight * load(m, source + i))


@lean_kernel
def _change(m: FloatArray, to: int, new: int, last: int, n: int) -> None:
    """Store `new` less `last`, and make that the last. A failure must not spoil later guesses."""
    for i in range(0, n, WIDTH):
        value = load(m, new + i)
        value = if_less(absolute(value), splat(1e30), value, load(m, last + i))
        store(m, to + i, value - load(m, last + i))
        store(m, last + i, value)


@lean_kernel
def predict(
    m: FloatArray, tables: FloatArray, lanes: int, guess: int, key: int, keys: int, count: int
) -> None:
    """Guess the fixed point from the `key`, which is all that it depends on.

    The key's change is fitted by least squares with its last few changes, and the solution is
    taken to change by the same combination of its own. The stages of an integrator lie close to
    a space of few dimensions, so this leaves a round or two.
    """
    tolerance, newest = tables[guess - 1], int(tables[guess - 2])
    to, n, k = lanes * guess, lanes * count, lanes * keys
    image = to - lanes * WIDTH - n
    last = to + n * (3 + 2 * LOOP_DEPTH)
    changes, last_key = last + n, last + n * (1 + HISTORY)
    key_changes = last_key + k
    gram = key_changes + k * HISTORY
    factor = gram + WIDTH * HISTORY * HISTORY
    dots = factor + WIDTH * HISTORY * HISTORY
    weights = dots + WIDTH * HISTORY
    _change(m, changes + n * newest, image, last, n)
    # The oldest change gives way to the one that is to be fitted.
    slot = (newest + 1) % HISTORY
    tables[guess - 2] = slot
    _change(m, key_changes + k * slot, lanes * key, last_key, k)
    for j in range(HISTORY):
        dot = _dot(m, key_changes + k * slot, key_changes + k * j, k, lanes)
        store(m, gram + WIDTH * (HISTORY * slot + j), dot)
        store(m, gram + WIDTH * (HISTORY * j + slot), dot)
    # Gaussian elimination, newest first. The ridge stands for the error of the earlier solutions.
    ridge, size = splat(count * tolerance * tolerance), HISTORY - 1
    for a in range(size):
        row = gram + WIDTH * HISTORY * ((newest - a + HISTORY) % HISTORY)
        for b in range(a, size):
            entry = load(m, row + WIDTH * ((newest - b + HISTORY) % HISTORY))
            entry = entry * splat(1 + 1e-13) + ridge if a == b else entry
            store(m, factor + WIDTH * (HISTORY * a + b), entry)
        store(m, dots + WIDTH * a, load(m, row + WIDTH * slot))
    for a in range(size):
        row = factor + WIDTH * HISTORY * a
        inverse = splat(1.0) / load(m, row + WIDTH * a)
        store(m, row + WIDTH * a, inverse)
        for b in range(a + 1, size):
            ratio, below = load(m, row + WIDTH * b) * inverse, factor + WIDTH * HISTORY * b
            for c in range(WIDTH * b, WIDTH * size, WIDTH):
                store(m, below + c, load(m, below + c) - ratio * load(m, row + c))
            store(
                m, dots + WIDTH * b, load(m, dots + WIDTH * b) - ratio * load(m, dots + WIDTH * a)
            )
    squares = splat(0.0)
    for a in range(size - 1, -1, -1):
        row, rest = factor + WIDTH * HISTORY * a, load(m, dots + WIDTH * a)
        for b in range(size - 1, a, -1):
            rest = rest - load(m, row + WIDTH * b) * load(m, weights + WIDTH * b)
        weight = rest * load(m, row + WIDTH * a)
        store(m, weights + WIDTH * a, weight)
        squares = squares + weight * weight
    for i in range(0, n, WIDTH):
        store(m, to + i, load(m, last + i))
    for a in range(size):
        weight = if_less(squares, splat(_LARGEST_WEIGHTS), load(m, weights + WIDTH * a), splat(0.0))
        _add(m, to, weight, changes + n * ((newest - a + HISTORY) % HISTORY), n)


@lean_kernel
def settled(
    m: FloatArray, tables: FloatArray, lanes: int, guess: int, count: int, done: int
) -> bool:
    """Tell whether the guess equals its image in every lane, after `done` rounds; if not, improve
    it where it does not. Where no fixed point is found, one more round makes every result NaN.
    """
    to, n, zero, one = lanes * guess, lanes * count, splat(0.0), splat(1.0)
    image, residual, before, basis = to - lanes * WIDTH - n, to + n, to + 2 * n, to + 3 * n
    tolerance = tables[guess - 1] if done < 16 else max(tables[guess - 1], 1e-9)
    squares = zero
    for i in range(0, n, WIDTH):
        x = load(m, to + i)
        gap = load(m, image + i) - x
        squares = squares + gap * gap / (one + x * x)
    busy = if_less(splat(count * tolerance * tolerance), _total(squares, lanes), one, zero)
    if not element(busy, 0) + element(busy, 1) + element(busy, 2) + element(busy, 3):
        return True
    # Near a corner the method can cycle, and damped rounds in between lead it out.
    damped, depth = done // _PHASE % 2 == 1, (done % _PHASE - 1) % LOOP_DEPTH
    newest, share = basis + 2 * n * depth, splat(0.4 if damped else 1.0)
    if done >= _MOST_ROUNDS:
        share = splat(np.nan)
    accelerated = done % _PHASE > 0 and not damped
    for i in range(0, n, WIDTH):
        x, value = load(m, to + i), load(m, image + i)
        gap = if_less(zero, busy, value - x, zero)
        if accelerated:
            store(m, newest + i, if_less(zero, busy, gap - load(m, residual + i), zero))
            store(m, newest + n + i, if_less(zero, busy, value - load(m, before + i), zero))
        store(m, residual + i, gap)
        store(m, before + i, value)
        store(m, to + i, if_less(zero, busy, x + share * gap, x))
    if accelerated:
        _orthonormalise(m, basis, newest, n, lanes)
        for column in range(basis, newest + 1, 2 * n):
            _add(m, to, zero - _dot(m, column, residual, n, lanes), column + n, n)
    return False


@lean_kernel
def _orthonormalise(m: FloatArray, basis: int, newest: int, n: int, lanes: int) -> None:
    """Make the newest column orthonormal to those before it, or zero if it adds nothing."""
    whole = left = _dot(m, newest, newest, n, lanes)
    if newest > basis:
        for column in range(basis, newest, 2 * n):
            _add(m, newest, splat(0.0) - _dot(m, column, newest, n, lanes), column, 2 * n)
        left = _dot(m, newest, newest, n, lanes)
    scale = if_less(splat(1e-12) * whole, left, splat(1.0) / sqrt(left), splat(0.0))
    for i in range(0, 2 * n, WIDTH):
        store(m, newest + i, scale * load(m, newest + i))
