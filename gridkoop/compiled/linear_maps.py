"""The complex linear maps of a program, as a matrix or as sparse steps, in one lane or in all.

A complex vector is its `count` real parts, then its imaginary parts. Addresses are the program's
own: in lanes, number i is the vector at `WIDTH`·i, and tables stay in the program's memory.
"""

import numpy as np

from gridkoop.compiled.jit import lean_kernel
from gridkoop.compiled.opcodes import WIDTH
from gridkoop.compiled.vectors import element, load, splat, store
from gridkoop.support.arrays import FloatArray


@lean_kernel
def multiply(m: FloatArray, to: int, table: int, source: int, count: int) -> None:
    """Apply the table that `program.dense_table` lays out."""
    for first in range(0, count, WIDTH):
        at = table + 2 * first * (count + 1)
        # Four sums, so that none waits for another.
        rr, ii, ri, ir = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
        for j in range(source, source + count):
            x, y = splat(m[np.uint64(j)]), splat(m[np.uint64(j + count)])
            g, h = load(m, at), load(m, at + WIDTH)
            rr, ii, ri, ir = rr + g * x, ii + h * y, ri + g * y, ir + h * x
            at += 2 * WIDTH
        real, imag = load(m, at) + rr - ii, load(m, at + WIDTH) + ri + ir
        for row in range(min(WIDTH, count - first)):
            m[to + first + row] = element(real, row)
            m[to + count + first + row] = element(imag, row)


@lean_kernel
def multiply_lanes(
    m: FloatArray, tables: FloatArray, to: int, table: int, source: int, count: int
) -> None:
    for row in range(count):
        at = table + 2 * (row - row % WIDTH) * (count + 1) + row % WIDTH
        rr, ii, ri, ir = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
        for j in range(source, source + count):
            x, y = load(m, WIDTH * j), load(m, WIDTH * (j + count))
            g, h = splat(tables[np.uint64(at)]), splat(tables[np.uint64(at + WIDTH)])
            rr, ii, ri, ir = rr + g * x, ii + h * y, ri + g * y, ir + h * x
            at += 2 * WIDTH
        store(m, WIDTH * (to + row), splat(tables[at]) + rr - ii)
        store(m, WIDTH * (to + count + row), splat(tables[at + WIDTH]) + ri + ir)


@lean_kernel
def solve(
    m: FloatArray, tables: FloatArray, lanes: int, to: int, table: int, source: int, count: int
) -> None:
    """Apply a map that is written as steps x[target] += weight·x[origin].

    The table holds the number of steps and of unknowns, then the steps, then room for the
    unknowns: the input and a one come first, and the output last.
    """
    steps, size = int(tables[table]), int(tables[table + 1])
    work = table + 2 + 4 * steps
    for i in range(lanes * work, lanes * (work + 2 * size)):
        m[np.uint64(i)] = 0.0
    for lane in range(lanes):
        for i in range(count):
            for part in range(2):
                given = m[np.uint64(lanes * (source + part * count + i) + lane)]
                m[np.uint64(lanes * (work + 2 * i + part) + lane)] = given
        m[lanes * (work + 2 * count) + lane] = 1.0
    for at in range(table + 2, work, 4):
        target, origin = work + int(tables[np.uint64(at)]), work + int(tables[np.uint64(at + 1)])
        g, h = tables[np.uint64(at + 2)], tables[np.uint64(at + 3)]
        if lanes == 1:
            real, imag = m[np.uint64(origin)], m[np.uint64(origin + 1)]
            m[np.uint64(target)] += g * real - h * imag
            m[np.uint64(target + 1)] += g * imag + h * real
        else:
            x, y, place = load(m, WIDTH * origin), load(m, WIDTH * (origin + 1)), WIDTH * target
            store(m, place, load(m, place) + splat(g) * x - splat(h) * y)
            store(m, place + WIDTH, load(m, place + WIDTH) + splat(g) * y + splat(h) * x)
    last = work + 2 * (size - count)
    for lane in range(lanes):
        for i in range(count):
            for part in range(2):
                found = m[np.uint64(lanes * (last + 2 * i + part) + lane)]
                m[np.uint64(lanes * (to + part * count + i) + lane)] = found
