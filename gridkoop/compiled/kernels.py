"""The kernels that run a `Program`: once, over many points, and as a map.

Indices are cast to unsigned, which spares each access a test for a negative one.
"""

import math
from typing import Any

import numpy as np

from gridkoop.compiled import opcodes as op
from gridkoop.compiled.fixed_point import predict, settled
from gridkoop.compiled.jit import call_address, lean_kernel
from gridkoop.compiled.linear_maps import multiply, multiply_lanes, solve
from gridkoop.compiled.opcodes import WIDTH
from gridkoop.compiled.vectors import (
    absolute,
    element,
    if_less,
    if_unequal,
    load,
    rounded,
    splat,
    sqrt,
    store,
)
from gridkoop.support.arrays import FloatArray, IntArray

# Taylor's series of (sin r − r)/r³ in r², highest first; within ±π/2 it is exact to rounding.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, 0, -1))
# π in three parts. The first two are short, so that their multiples up to `_REDUCIBLE` are exact.
_PI_HEAD = round(math.pi * 2**24) / 2**24
_PI_PARTS = _PI_HEAD, math.pi - _PI_HEAD, math.sin(math.pi)
_REDUCIBLE = 1e6


@lean_kernel
def _rare(opcode: int, x: float, y: float) -> float:
    """Apply one of the operations that are not worth vectors."""
    if opcode == op.SIN:
        return math.sin(x)
    if opcode == op.COS:
        return math.cos(x)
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


@lean_kernel
def _sines(m: FloatArray, to: int, source: int, count: int, shift: float) -> None:
    """Compute sin(x + shift·π), by whole vectors."""
    one = splat(1.0)
    for i in range(0, count, WIDTH):
        x = load(m, source + i)
        turns = rounded(x * splat(1 / math.pi) + splat(shift))
        r = x
        for part in _PI_PARTS:
            r = r - (turns - splat(shift)) * splat(part)
        series = splat(0.0)
        for coefficient in _SINE:
            series = series * (r * r) + splat(coefficient)
        odd = absolute(turns - splat(2.0) * rounded(turns * splat(0.5)))
        sine = r + r * (r * r) * series
        sine = if_less(one, absolute(sine), rounded(sine), sine)
        store(m, to + i, sine * (one - odd - odd))
        for lane in range(WIDTH):
            far = element(x, lane)
            if abs(far) > _REDUCIBLE:
                m[to + i + lane] = math.cos(far) if shift else math.sin(far)


@lean_kernel
def execute(code: IntArray, m: FloatArray, tables: FloatArray) -> None:
    """Run every instruction on the memory `m`, which is `tables`, or each of those `WIDTH` times.

    In the latter case each lane holds a run of its own.
    """
    lanes, line, done = 1 if m.size == tables.size else WIDTH, 0, 0
    zero, one = splat(0.0), splat(1.0)
    while line < code.shape[0]:
        row: Any = np.uint64(line)
        opcode, target, first, second = code[row, 0], code[row, 1], code[row, 2], code[row, 3]
        size = code[row, 4]
        to, a, b, count = lanes * target, lanes * first, lanes * second, lanes * size
        line += 1
        if count == 1 and opcode <= op.DIV:
            x, y = m[np.uint64(a)], m[np.uint64(b)]
            if opcode == op.MUL:
                m[np.uint64(to)] = x * y
            elif opcode == op.ADD:
                m[np.uint64(to)] = x + y
            else:
                m[np.uint64(to)] = x - y if opcode == op.SUB else x / y
        elif opcode == op.MUL:
            for i in range(0, count, WIDTH):
                store(m, to + i, load(m, a + i) * load(m, b + i))
        elif opcode == op.ADD:
            for i in range(0, count, WIDTH):
                store(m, to + i, load(m, a + i) + load(m, b + i))
        elif opcode == op.SUB:
            for i in range(0, count, WIDTH):
                store(m, to + i, load(m, a + i) - load(m, b + i))
        elif opcode == op.DIV:
            for i in range(0, count, WIDTH):
                store(m, to + i, load(m, a + i) / load(m, b + i))
        elif op.MIN <= opcode <= op.MASK or opcode == op.SQRT:
            for i in range(0, count, WIDTH):
                u, v = load(m, a + i), load(m, b + i)
                if opcode == op.MIN:  # like the next, it passes a NaN on
                    v = if_unequal(u, u, u, if_less(u, v, u, v))
                elif opcode == op.MAX:
                    v = if_unequal(u, u, u, if_less(v, u, u, v))
                elif opcode == op.LESS:
                    v = if_less(u, v, one, zero)
                else:
                    v = if_unequal(u, zero, v, zero) if opcode == op.MASK else sqrt(u)
                if count == 1:
                    m[np.uint64(to)] = element(v, 0)
                else:
                    store(m, to + i, v)
        elif (opcode == op.SIN or opcode == op.COS) and count > 1:
            _sines(m, to, a, count, 0.5 * (opcode == op.COS))
        elif opcode == op.COPY:
            copy(m, to, m, a, count)
        elif opcode == op.GATHER:
            for i in range(size):
                origin = int(tables[np.uint64(first + i)])
                if lanes == 1:
                    m[np.uint64(to + i)] = m[np.uint64(origin)]
                else:
                    store(m, to + WIDTH * i, load(m, WIDTH * origin))
        elif opcode == op.DENSE:
            if lanes == 1:
                multiply(m, target, first, second, size)
            else:
                multiply_lanes(m, tables, target, first, second, size)
        elif opcode == op.SPARSE:
            _sums(m, tables, target, first, size)
        elif opcode == op.SOLVE:
            solve(m, tables, lanes, target, first, second, size)
        elif opcode == op.LOOP:
            line, done = (
                (line, 0) if settled(m, tables, lanes, target, size, done) else (second, done + 1)
            )
        elif opcode == op.PREDICT:
            predict(m, tables, lanes, target, first, second, size)
        elif opcode == op.POW:
            for i in range(count):
                x, y = m[np.uint64(a + i)], m[np.uint64(b + i)]
                m[np.uint64(to + i)] = 0.0 if x == 0 and y > 0 else x**y
        elif opcode == op.CALL:
            for i in range(count):
                m[to + i] = call_address(second, m[a + i])
        else:
            for i in range(count):
                m[to + i] = _rare(opcode, m[a + i], m[b + i])


@lean_kernel
def copy(target: FloatArray, to: int, source: FloatArray, start: int, count: int) -> None:
    """Copy `count` numbers, and no more."""
    whole = count - count % WIDTH
    for i in range(0, whole, WIDTH):
        store(target, to + i, load(source, start + i))
    for i in range(whole, count):
        target[np.uint64(to + i)] = source[np.uint64(start + i)]


@lean_kernel
def _sums(m: FloatArray, tables: FloatArray, to: int, table: int, rows: int) -> None:
    """Apply a real sparse matrix: the starts of its rows, then (address, weight) pairs."""
    pairs = table + rows + 1
    for i in range(rows):
        start, end = pairs + 2 * int(tables[table + i]), pairs + 2 * int(tables[table + i + 1])
        if m.size == tables.size:
            total = 0.0
            for at in range(start, end, 2):
                total += m[np.uint64(int(m[np.uint64(at)]))] * m[np.uint64(at + 1)]
            m[to + i] = total
        else:
            totals = splat(0.0)
            for at in range(start, end, 2):
                term = load(m, WIDTH * int(tables[np.uint64(at)]))
                totals = totals + term * splat(tables[np.uint64(at + 1)])
            store(m, WIDTH * (to + i), totals)


@lean_kernel
def evaluate(
    code: IntArray, m: FloatArray, result: int, lanes: int, points: FloatArray, out: FloatArray
) -> None:
    """Fill each row of `out` with the program's value at that row of `points`."""
    for first in range(0, points.shape[0], lanes):
        used = min(lanes, points.shape[0] - first)
        for lane in range(used):
            for i in range(points.shape[1]):
                m[np.uint64(i * lanes + lane)] = points[first + lane, i]
        execute(code, m, m)
        for lane in range(used):
            for i in range(out.shape[1]):
                out[first + lane, i] = m[np.uint64(result + i * lanes + lane)]


@lean_kernel
def iterate(
    code: IntArray, m: FloatArray, result: int, out: FloatArray, centre: FloatArray, bound: float
) -> None:
    """Fill `out` by applying a map to `out[0]` again and again, while it stays within `bound`."""
    n = out.shape[1]
    for row in range(1, out.shape[0]):
        for i in range(n):
            m[i] = out[row - 1, i]
        execute(code, m, m)
        for i in range(n):
            if not abs(m[result + i] - centre[i]) <= bound:
                return
        for i in range(n):
            out[row, i] = m[result + i]
