"""Kernels that drive a program with recorded inputs: alone, corrected by errors, or as a filter.

The program's inputs are n states, then the k recorded ones, then any constants. Its outputs are
the first states' derivatives, then two errors that should be zero. The recorded inputs come as
`fine` (2·substeps·(frames − 1) + 1, k, parts), at every half step. Each lane's input is the sum
of the parts, with that lane's `mix` (parts, lanes).
"""

import math

import numpy as np

from gridkoop.compiled.jit import kernel
from gridkoop.compiled.kernels import execute
from gridkoop.support.arrays import FloatArray, IntArray

_INDEPENDENT = 0.25  # the part of the variance that each state gains on its own in an unused frame


@kernel
def _run_at(code: IntArray, m: FloatArray, x: FloatArray, now: FloatArray, mix: FloatArray) -> None:
    lanes = mix.shape[1]
    for i in range(x.size):
        m[i] = x[i]
    for k in range(now.shape[0]):
        first = x.size + k * lanes
        for lane in range(lanes):
            m[np.uint64(first + lane)] = 0.0
        for part in range(now.shape[1]):
            value = now[k, part]
            if value != 0:
                for lane in range(lanes):
                    m[np.uint64(first + lane)] += value * mix[part, lane]
    execute(code, m, m)


@kernel
def advance(
    code: IntArray,
    m: FloatArray,
    result: int,
    x: FloatArray,
    moving: int,
    fine: FloatArray,
    mix: FloatArray,
    h: float,
) -> None:
    """Take Runge-Kutta steps of `h` through `fine`. The first `moving` of `x` move."""
    stage, total = x.copy(), np.empty(moving)
    for first in range(0, fine.shape[0] - 1, 2):
        for part in range(4):
            _run_at(code, m, stage, fine[first + (part + 1) // 2], mix)
            weight, ahead = (1 if part in (0, 3) else 2) * h / 6, h if part == 2 else h / 2
            for i in range(moving):
                rate = m[np.uint64(result + i)]
                total[i] = (total[i] if part else 0.0) + weight * rate
                stage[i] = x[i] + (total[i] if part == 3 else ahead * rate)
        for i in range(moving):
            x[i] = stage[i]


@kernel
def play(
    code: IntArray,
    m: FloatArray,
    result: int,
    x: FloatArray,
    moving: int,
    fine: FloatArray,
    mix: FloatArray,
    h: float,
    gains: FloatArray,
    states: FloatArray,
    errors: FloatArray,
) -> None:
    """Run every lane of `x` (n, lanes), with each frame's errors fed back by its `gains` (n, 2).

    Fills `errors` (frames, 2 and any further outputs, lanes), and the first lane's `states`.
    """
    n, lanes = x.shape
    flat, frames = x.reshape(-1), errors.shape[0]
    span = (fine.shape[0] - 1) // (frames - 1)
    for t in range(frames):
        _run_at(code, m, flat, fine[t * span], mix)
        for j in range(errors.shape[1]):
            for lane in range(lanes):
                errors[t, j, lane] = m[result + (moving + j) * lanes + lane]
        for i in range(n):
            for lane in range(lanes):
                x[i, lane] -= (
                    gains[t, i, 0] * errors[t, 0, lane] + gains[t, i, 1] * errors[t, 1, lane]
                )
            states[t, i] = x[i, 0]
        if t + 1 < frames:
            advance(
                code, m, result, flat, moving * lanes, fine[t * span : (t + 1) * span + 1], mix, h
            )


# Numba takes seconds to compile each assignment to a slice, and each expression of arrays. These
# stand in for them, and are compiled once.


@kernel
def _block(matrix: FloatArray, top: int, bottom: int, left: int, right: int) -> FloatArray:
    block = np.empty((bottom - top, right - left))
    for i in range(top, bottom):
        for j in range(left, right):
            block[i - top, j - left] = matrix[i, j]
    return block


@kernel
def _put(matrix: FloatArray, top: int, left: int, block: FloatArray) -> None:
    for i in range(block.shape[0]):
        for j in range(block.shape[1]):
            matrix[top + i, left + j] = block[i, j]


@kernel
def _plus(a: FloatArray, factor: float, b: FloatArray) -> FloatArray:
    total = np.empty(a.shape)
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            total[i, j] = a[i, j] + factor * b[i, j]
    return total


@kernel
def _spread(a: FloatArray, variances: FloatArray) -> FloatArray:
    """Return a·diag(variances)·aᵀ."""
    weighted = np.empty(a.shape)
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            weighted[i, j] = a[i, j] * variances[j]
    return weighted @ a.T


@kernel
def _transition(matrix: FloatArray, dt: float) -> tuple[FloatArray, FloatArray]:
    """Return exp(matrix·dt), and its integral over that time."""
    size, one = 0.0, np.zeros(matrix.shape)
    for i in range(len(matrix)):
        one[i, i], row = 1.0, 0.0
        for j in range(len(matrix)):
            row += math.sqrt(abs(matrix[i, j] * matrix[j, i]))  # no scaling of a state changes this
        size = max(size, row * dt)
    halvings = int(min(max(math.log2(size + 1e-9) + 1, 1.0), 30.0))
    h = dt / 2.0**halvings
    series: FloatArray = one
    for order in range(4, 1, -1):
        series = _plus(one, h / order, matrix @ series)
    integral = _plus(np.zeros(matrix.shape), h, series)
    phi = _plus(one, 1.0, matrix @ integral)
    for _ in range(halvings):
        integral, phi = _plus(integral, 1.0, phi @ integral), phi @ phi
    return phi, integral


@kernel
def _whitening(spread: FloatArray) -> FloatArray:
    """Return the inverse of the lower Cholesky factor of a 2 × 2 covariance."""
    a = math.sqrt(spread[0, 0])
    b = spread[1, 0] / a
    c = math.sqrt(max(spread[1, 1] - b * b, 1e-300))
    inverse = np.zeros((2, 2))
    inverse[0, 0], inverse[1, 0], inverse[1, 1] = 1 / a, -b / (a * c), 1 / c
    return inverse


@kernel
def kalman(
    code: IntArray,
    m: FloatArray,
    result: int,
    jacobian_code: IntArray,
    jacobian_m: FloatArray,
    jacobian_result: int,
    places: IntArray,
    x: FloatArray,
    covariance: FloatArray,
    moving: int,
    fine: FloatArray,
    h: float,
    noise: FloatArray,
    used: FloatArray,
    drift: FloatArray,
    wander: FloatArray,
    clip: float,
    out: FloatArray,
    linear: FloatArray,
    latest: FloatArray,
    resumed: bool,
) -> None:
    """Filter, relinearised at each frame by a second program's derivatives, which go to `places`.

    Those are by the states, the inputs and any parameters that `drift`. The inputs' `noise`
    (frames, k) drives the states and disturbs the errors; only
    frames that are `used` correct the states. Errors beyond `clip` deviations count less, and
    `drift` is the variance that each parameter adds in a second. Each state has the further
    variance `wander` (frames, n).

    `x`, the `covariance` and the `latest` derivatives are left as they are at the end. In a call
    that is `resumed` from those, the first frame is the last one of the call before.

    `out` is (frames, n + 2, 4). A state's row holds its value, its variance and its gains. An
    error's holds its value, its weight and its row of the whitening. Unless it is empty, `linear`
    (frames, n + 2, n + k) gets the derivatives of the states by those of the frame before and by
    the inputs in between, and below them those of the errors by the states.
    """
    n, k, frames = x.size, fine.shape[1], out.shape[0]
    span = (fine.shape[0] - 1) // (frames - 1)
    # Numba would compile a function anew for each literal that it is given.
    width, dt, zero = n + k + len(drift), h * span / 2, 0 * n
    table, earlier = np.zeros((moving + 2, width)), latest
    mix, given = np.ones((1, 1)), covariance
    # The variances of the inputs and of the parameters: at this frame, and over the step to it.
    now, lately = np.empty(width - n), np.empty(width - n)
    for j in range(len(drift)):
        now[k + j] = lately[k + j] = drift[j] / dt
    for t in range(1 if resumed else 0, frames):
        if t:
            advance(code, m, result, x, moving, fine[(t - 1) * span : t * span + 1], mix, h)
        for j in range(k):
            now[j], lately[j] = noise[t, j] ** 2, max(noise[t, j], noise[t - 1, j]) ** 2
        _run_at(jacobian_code, jacobian_m, x, fine[t * span], mix)
        for entry in range(places.shape[0]):
            value = jacobian_m[jacobian_result + moving + 2 + entry]
            table[places[entry, 0], places[entry, 1]] = value if math.isfinite(value) else 0.0
        rates = np.zeros((n, width))
        _put(rates, zero, zero, table[:moving])
        if t:  # the step that has just been taken, with the mean of the Jacobians at its ends
            mean = _plus(rates, 0.5, _plus(earlier, -1.0, rates))
            phi, integral = _transition(_block(mean, zero, n, zero, n), dt)
            forced = integral @ _block(mean, zero, n, n, width)
            added = _spread(forced, lately)
            covariance = _plus(phi @ covariance @ phi.T, 1.0, added)
            # Across a jump the inputs' error is large enough to meet limits, so the states' errors
            # do not keep the proportions that the linearisation gives them.
            apart = _INDEPENDENT * (1.0 - used[t] * used[t - 1])
            for i in range(n):
                covariance[i, i] += wander[t, i] + apart * added[i, i]
            if len(linear):
                _put(linear[t], zero, zero, phi)
                _put(linear[t], zero, n, _block(forced, zero, n, zero, k))
        seen = _block(table, moving, moving + 2, zero, n)
        if len(linear):
            _put(linear[t], n, zero, seen)
        own = _spread(_block(table, moving, moving + 2, n, width), now)
        shared = covariance @ seen.T
        whitening = _whitening(_plus(own, 1.0, seen @ shared))
        first, second = (
            jacobian_m[jacobian_result + moving],
            jacobian_m[jacobian_result + moving + 1],
        )
        size = math.hypot(
            whitening[0, 0] * first, whitening[1, 0] * first + whitening[1, 1] * second
        )
        weight = used[t] * min(1.0, clip / (size + 1e-300))
        gain = _plus(np.zeros((n, 2)), weight, shared @ (whitening.T @ whitening))
        # Joseph's form, (I − gain·seen)·covariance·(I − gain·seen)ᵀ + gain·own·gainᵀ.
        kept = _plus(covariance, -1.0, gain @ (seen @ covariance))
        covariance = _plus(kept, 1.0, _plus(gain @ own, -1.0, kept @ seen.T) @ gain.T)
        earlier, finite = rates, True
        for i in range(n):
            x[i] -= gain[i, 0] * first + gain[i, 1] * second
            out[t, i, 0], out[t, i, 1], finite = (
                x[i],
                covariance[i, i],
                finite and math.isfinite(x[i]),
            )
        out[t, n, 0], out[t, n + 1, 0], out[t, n, 1], out[t, n + 1, 1] = (
            first,
            second,
            weight,
            weight,
        )
        _put(out[t], zero, zero + 2, gain)
        _put(out[t], n, zero + 2, whitening)
        if not finite:
            out[t:].fill(math.nan)
            return
    _put(given, zero, zero, covariance)
    _put(latest, zero, zero, earlier)
