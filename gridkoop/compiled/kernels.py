"""The kernels that run a `Program`: once, over many points, as a flow and as a map.

They share this file because numba's cache notices changes only in a function's own file.
Addresses are unsigned, which spares each access a test for a negative index.
"""

import math
from typing import Any

import numpy as np

from gridkoop.arrays import FloatArray, IntArray
from gridkoop.compiled import opcodes as op
from gridkoop.compiled.jit import call_address, kernel

FINISHED, ESCAPED, STALLED, EXHAUSTED = range(4)
_MOST_ROUNDS = 600

# Dormand and Prince's 5(4) pair: stage weights, error weights, and the fourth-order interpolant.
_STAGES = np.array(
    [
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_BULGE = np.array(
    [
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ]
)


@kernel
def _rare(opcode: int, x: float, y: float) -> float:
    """Apply one of the operations that are not worth a loop of their own."""
    if opcode == op.POW:
        return float(x**y)
    if opcode == op.ATAN2:
        return math.atan2(x, y)
    if opcode == op.TAN:
        return math.tan(x)
    if opcode == op.EXP:
        return math.exp(x)
    if opcode == op.LOG:
        return math.log(x)
    if opcode == op.SINH:
        return math.sinh(x)
    if opcode == op.COSH:
        return math.cosh(x)
    if opcode == op.TANH:
        return math.tanh(x)
    if opcode == op.ASIN:
        return math.asin(x)
    if opcode == op.ACOS:
        return math.acos(x)
    if opcode == op.ATAN:
        return math.atan(x)
    if opcode == op.ASINH:
        return math.asinh(x)
    if opcode == op.ACOSH:
        return math.acosh(x)
    if opcode == op.ATANH:
        return math.atanh(x)
    if opcode == op.ERF:
        return math.erf(x)
    if opcode == op.ABS:
        return abs(x)
    if opcode == op.SIGN:
        return float(np.sign(x))
    return float(np.floor(x))


@kernel
def _solve(m: FloatArray, to: Any, table: Any, source: Any, count: Any) -> None:
    """Apply a complex linear map that is written as steps x[target] += weight·x[origin].

    The table holds the number of steps and of unknowns, then the steps, then room for the
    unknowns: the input and a one come first, and the output last.
    """
    one: Any = np.uint64(1)
    two, four = one + one, np.uint64(4)
    steps, size = np.uint64(m[table]), np.uint64(m[table + one])
    work = table + two + four * steps
    for i in range(two * size):
        m[work + i] = 0.0
    for i in range(count):
        m[work + two * i], m[work + two * i + one] = m[source + i], m[source + count + i]
    m[work + two * count] = 1.0
    for step in range(steps):
        at = table + two + four * step
        target, origin = work + np.uint64(np.int64(m[at])), work + np.uint64(np.int64(m[at + one]))
        g, h, real, imag = m[at + two], m[at + two + one], m[origin], m[origin + one]
        m[target] += g * real - h * imag
        m[target + one] += g * imag + h * real
    last = work + two * (size - count)
    for i in range(count):
        m[to + i], m[to + count + i] = m[last + two * i], m[last + two * i + one]


@kernel
def _settled(m: FloatArray, to: Any, image: Any, n: Any) -> bool:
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
        if not math.isfinite(size):
            m[to : to + n] = 0.0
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
        m[to : to + n] = math.nan
    m[rounds], m[kept] = done + 1, depth
    return False


@kernel
def _dot(m: FloatArray, a: int, b: int, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += m[np.uint64(a + i)] * m[np.uint64(b + i)]
    return total


@kernel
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


@kernel
def execute(code: IntArray, m: FloatArray) -> None:
    """Run every instruction on the memory `m`."""
    one: Any = np.uint64(1)
    line: Any = 0
    while line < code.shape[0]:
        opcode, to, count = np.int64(code[line, 0]), code[line, 1], code[line, 4]
        a, b = code[line, 2], code[line, 3]
        line += 1
        if opcode == op.MUL:
            for i in range(count):
                m[to + i] = m[a + i] * m[b + i]
        elif opcode == op.ADD:
            for i in range(count):
                m[to + i] = m[a + i] + m[b + i]
        elif opcode == op.SUB:
            for i in range(count):
                m[to + i] = m[a + i] - m[b + i]
        elif opcode == op.SIN:
            for i in range(count):
                m[to + i] = math.sin(m[a + i])
        elif opcode == op.COS:
            for i in range(count):
                m[to + i] = math.cos(m[a + i])
        elif opcode == op.DIV:
            for i in range(count):
                m[to + i] = m[a + i] / m[b + i]
        elif opcode == op.MIN:  # like the next, it passes a NaN on
            for i in range(count):
                x, y = m[a + i], m[b + i]
                m[to + i] = x if (x < y) | (x != x) else y
        elif opcode == op.MAX:
            for i in range(count):
                x, y = m[a + i], m[b + i]
                m[to + i] = x if (x > y) | (x != x) else y
        elif opcode == op.LESS:
            for i in range(count):
                m[to + i] = 1.0 if m[a + i] < m[b + i] else 0.0
        elif opcode == op.MASK:
            for i in range(count):
                y = m[b + i]
                m[to + i] = y if m[a + i] != 0 else 0.0
        elif opcode == op.SQRT:
            for i in range(count):
                m[to + i] = math.sqrt(m[a + i])
        elif opcode == op.COPY:
            for i in range(count):
                m[to + i] = m[a + i]
        elif opcode == op.GATHER:
            for i in range(count):
                m[to + i] = m[np.uint64(np.int64(m[a + i]))]
        elif opcode == op.DENSE:
            # A complex product. Each vector is its real parts, then its imaginary parts; the
            # matrix is such columns, and one more that is added to the result.
            width = count + count
            for i in range(width):
                m[to + i] = m[a + count * width + i]
            for j in range(count):
                real, imag, column = m[b + j], m[b + count + j], a + j * width
                for i in range(count):
                    g, h = m[column + i], m[column + count + i]
                    m[to + i] += g * real - h * imag
                    m[to + count + i] += g * imag + h * real
        elif opcode == op.SPARSE:
            # Row starts, then (address, weight) pairs.
            for i in range(count):
                total = 0.0
                for entry in range(np.uint64(m[a + i]), np.uint64(m[a + i + one])):
                    pair = a + count + one + entry + entry
                    total += m[np.uint64(m[pair])] * m[pair + one]
                m[to + i] = total
        elif opcode == op.SOLVE:
            _solve(m, to, a, b, count)
        elif opcode == op.LOOP:
            if not _settled(m, np.int64(to), np.int64(a), np.int64(count)):
                line = np.int64(b)
        elif opcode == op.CALL:
            for i in range(count):
                m[to + i] = call_address(b, m[a + i])
        else:
            for i in range(count):
                m[to + i] = _rare(int(opcode), m[a + i], m[b + i])


@kernel
def evaluate(
    code: IntArray, m: FloatArray, result: int, lanes: int, points: FloatArray, out: FloatArray
) -> None:
    """Fill each row of `out` with the program's value at that row of `points`."""
    for first in range(0, points.shape[0], lanes):
        used = min(lanes, points.shape[0] - first)
        for lane in range(used):
            for i in range(points.shape[1]):
                m[np.uint64(i * lanes + lane)] = points[first + lane, i]
        execute(code, m)
        for lane in range(used):
            for i in range(out.shape[1]):
                out[first + lane, i] = m[np.uint64(result + i * lanes + lane)]


@kernel
def separation(x: FloatArray, watched: IntArray, frame: FloatArray) -> float:
    """Return the spread of the `watched` states and of the fixed references.

    `frame` holds each watched state's offset, then the lowest and the highest reference.
    """
    low, high = frame[-2], frame[-1]
    for i in range(watched.size):
        value = x[watched[i]] - frame[i]
        low, high = min(low, value), max(high, value)
    return float(high - low)


@kernel
def _interpolate(
    x: FloatArray, new: FloatArray, k: FloatArray, h: float, s: float, out: FloatArray
) -> None:
    for i in range(x.size):
        bulge = 0.0
        for stage in range(7):
            bulge += _BULGE[stage] * k[stage, i]
        rise = new[i] - x[i]
        left = h * k[0, i] - rise
        right = rise - h * k[6, i] - left
        out[i] = x[i] + s * (rise + (1 - s) * (left + s * (right + (1 - s) * h * bulge)))


@kernel
def flow(
    code: IntArray,
    m: FloatArray,
    result: int,
    x: FloatArray,
    times: FloatArray,
    out: FloatArray,
    tolerance: float,
    floor: FloatArray,
    most_steps: int,
    longest_step: float,
    watched: IntArray,
    frame: FloatArray,
    limit: float,
) -> tuple[int, float]:
    """Integrate from `times[0]`, filling `out` at `times` and leaving the last state in `x`.

    Stops when the separation passes `limit`. Returns a status and the time.
    """
    n = x.size
    k, new, between = np.empty((7, n)), np.empty(n), np.empty(n)
    t, end, row, h = times[0], times[-1], 1, min(times[-1] - times[0], 1e-3)
    peak = separation(x, watched, frame)
    for i in range(n):
        out[0, i] = m[i] = x[i]
    execute(code, m)
    for i in range(n):
        k[0, i] = m[result + i]
    for _ in range(most_steps):
        if peak > limit:
            return ESCAPED, t
        if t >= end:
            for rest in range(row, times.size):
                for i in range(n):
                    out[rest, i] = x[i]
            return FINISHED, t
        last = t + 1.01 * h >= end
        if last:
            h = end - t
        for stage in range(6):
            for i in range(n):
                new[i] = x[i]
            for j in range(stage + 1):
                weight = h * _STAGES[stage, j]
                for i in range(n):
                    new[i] += weight * k[j, i]
            for i in range(n):
                m[i] = new[i]
            execute(code, m)
            for i in range(n):
                k[stage + 1, i] = m[np.uint64(result + i)]
        error = 0.0
        for i in range(n):
            gap = 0.0
            for j in range(7):
                gap += _ERROR[j] * k[j, i]
            error += (h * gap / (floor[i] + max(abs(x[i]), abs(new[i])))) ** 2
        error = math.sqrt(error / n) / tolerance
        if not error <= 1:
            h *= max(0.2, 0.9 * error**-0.2) if math.isfinite(error) else 0.2
            if h <= 1e-14 * abs(t) + 1e-30:
                return STALLED, t
            continue
        reached = end if last else t + h
        while row < times.size and times[row] <= reached:
            _interpolate(x, new, k, h, (times[row] - t) / h, between)
            for i in range(n):
                out[row, i] = between[i]
            row += 1
        spread = separation(new, watched, frame)
        if spread > 0.9 * limit:  # the crest of a swing may lie inside the step
            for part in range(1, 8):
                _interpolate(x, new, k, h, part / 8, between)
                spread = max(spread, separation(between, watched, frame))
        peak, t = max(peak, spread), reached
        for i in range(n):
            x[i], k[0, i] = new[i], k[6, i]
        h = min(h * min(5.0, 0.9 * (error + 1e-10) ** -0.2), longest_step)
    return EXHAUSTED, t


@kernel
def iterate(
    code: IntArray, m: FloatArray, result: int, out: FloatArray, centre: FloatArray, bound: float
) -> None:
    """Fill `out` by applying a map to `out[0]` again and again, while it stays within `bound`."""
    n = out.shape[1]
    for row in range(1, out.shape[0]):
        for i in range(n):
            m[i] = out[row - 1, i]
        execute(code, m)
        for i in range(n):
            if not abs(m[result + i] - centre[i]) <= bound:
                return
        for i in range(n):
            out[row, i] = m[result + i]
