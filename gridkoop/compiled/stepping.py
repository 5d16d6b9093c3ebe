"""Dormand and Prince's adaptive steps, for one run or for several side by side.

Each lane has its own time and step, and takes up the next run when its own ends. So a run's
result does not depend on the others. State i of a lane lies at `lanes`·i + lane.
"""

import math
from typing import Any

import numpy as np

from gridkoop.compiled.jit import lean_kernel
from gridkoop.compiled.kernels import copy, execute
from gridkoop.compiled.opcodes import WIDTH
from gridkoop.compiled.program import aligned
from gridkoop.compiled.vectors import absolute, element, if_less, load, splat, store
from gridkoop.support.arrays import FloatArray, IntArray

RUNNING, FINISHED, ESCAPED, STALLED, EXHAUSTED = range(5)
#: The columns of a run's clock.
TIME, END, STEP, STEPS_LEFT, LAST_ERROR, PEAK = range(6)

# The 5(4) pair: stage weights, error weights, and the fourth-order interpolant.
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


@lean_kernel
def _combine(
    x: FloatArray, k: FloatArray, weights: FloatArray, h: FloatArray, out: FloatArray
) -> None:
    """Set `out` to x + h·Σ weight·k, over the first rows of k. `h` is one vector."""
    for i in range(0, x.size, WIDTH):
        total = splat(0.0)
        for j in range(weights.size):
            total = total + splat(weights[j]) * load(k, j * x.size + i)
        store(out, i, load(x, i) + load(h, 0) * total)


@lean_kernel
def _errors(
    x: FloatArray, new: FloatArray, k: FloatArray, floor: FloatArray, out: FloatArray
) -> None:
    """Fill the vector `out` with the sums of the squared relative errors, for a step of 1."""
    squares = splat(0.0)
    for i in range(0, x.size, WIDTH):
        gap = splat(0.0)
        for j in range(7):
            gap = gap + splat(_ERROR[j]) * load(k, j * x.size + i)
        before, after = absolute(load(x, i)), absolute(load(new, i))
        gap = gap / (load(floor, i) + if_less(before, after, after, before))
        squares = squares + gap * gap
    for lane in range(WIDTH):
        out[lane] = element(squares, lane)


@lean_kernel
def _interpolant(s: float, weights: FloatArray) -> None:
    """Fill in the weights of the seven stages for the part `s` of a step."""
    for j in range(7):
        rise = _STAGES[5, j] if j < 6 else 0.0
        left = (j == 0) - rise
        right = rise - (j == 6) - left
        weights[j] = s * (rise + (1 - s) * (left + s * (right + (1 - s) * _BULGE[j])))


@lean_kernel
def _separation(
    x: FloatArray, lane: int, lanes: int, watched: IntArray, frame: FloatArray
) -> float:
    """Return the spread of the `watched` states and of the fixed references.

    `frame` holds each watched state's offset, then the lowest and the highest reference.
    """
    low, high = frame[-2], frame[-1]
    for i in range(watched.size):
        value = x[np.uint64(lanes * watched[i] + lane)] - frame[i]
        low, high = min(low, value), max(high, value)
    return float(high - low)


@lean_kernel
def _judge(clock: FloatArray, error: float, longest_step: float) -> int:
    """Move a clock on after a step with this `error`, or not, and choose its next step."""
    h = clock[STEP]
    clock[STEPS_LEFT] -= 1
    if error <= 1:
        clock[TIME] = clock[END] if h == clock[END] - clock[TIME] else clock[TIME] + h
        # Gustafsson's control: with the last error too, steps do not hunt at a stability limit.
        growth = 0.9 * (error + 1e-10) ** -0.17 * clock[LAST_ERROR] ** 0.04
        clock[STEP], clock[LAST_ERROR] = min(h * min(5.0, growth), longest_step), max(error, 1e-4)
        if clock[TIME] >= clock[END]:
            return FINISHED
    else:
        clock[STEP] *= max(0.2, 0.9 * error**-0.2) if math.isfinite(error) else 0.2
        if clock[STEP] <= 1e-14 * abs(clock[TIME]) + 1e-30:
            return STALLED
    return RUNNING if clock[STEPS_LEFT] > 0 else EXHAUSTED


def room(floor: FloatArray, lanes: int) -> tuple[FloatArray, IntArray]:
    """Return the `work` and the `run` of each lane that `flow` starts with."""
    return aligned(np.zeros(10 * floor.size + 2 * WIDTH + 7)), np.full(lanes, -1)


@lean_kernel
def flow(
    code: IntArray,
    m: FloatArray,
    tables: FloatArray,
    result: int,
    states: FloatArray,
    clocks: FloatArray,
    status: IntArray,
    times: FloatArray,
    out: FloatArray,
    tolerance: float,
    floor: FloatArray,
    longest_step: float,
    watched: IntArray,
    frame: FloatArray,
    limit: float,
    until_loss: bool,
    budget: int,
    work: FloatArray,
    run: IntArray,
) -> None:
    """Take `budget` steps with the runs that are RUNNING, in order; call again to go on.

    A run has a row in `states`, `clocks` and `status`, and escapes where its separation passes
    `limit`. With `until_loss`, those after the first to escape or stall are left. A lone run fills
    `out` at `times`. `floor` has whole vectors, in the layout of the states.
    """
    lanes, n = 1 if m.size == tables.size else WIDTH, states.shape[1]
    size, span = lanes * n, floor.size
    origin: Any = np.int64(0)  # for a literal, `copy` would be compiled once more
    x, new, between = work[:span], work[span : 2 * span], work[2 * span : 3 * span]
    k, rest = work[3 * span : 10 * span], work[10 * span :]
    h, squares, weights = rest[:WIDTH], rest[WIDTH : 2 * WIDTH], rest[2 * WIDTH :]
    waiting, wanted, row = 0, status.size, 0
    for i in range(size):
        x[i] = states[0, i // lanes]
    for step in range(budget + 1):
        fresh = 0
        for lane in range(lanes):
            if run[lane] >= 0 and (
                status[run[lane]] != RUNNING or run[lane] >= wanted or step == budget
            ):
                for i in range(n):
                    states[run[lane], i] = x[lanes * i + lane]
                run[lane] = -1
            while run[lane] < 0 and waiting < wanted and step < budget:
                if status[waiting] == RUNNING:
                    run[lane], fresh = waiting, fresh | 1 << lane
                    for i in range(tables.size):  # no guess is left from the run before
                        m[np.uint64(lanes * i + lane)] = tables[i]
                    for i in range(n):
                        x[lanes * i + lane] = states[waiting, i]
                elif until_loss and ESCAPED <= status[waiting] <= STALLED:
                    wanted = waiting
                waiting += 1
        busy = False
        for slot in range(WIDTH):
            own = run[slot % lanes]
            h[slot], busy = 0.0, busy or own >= 0
            if own >= 0:
                left = clocks[own, END] - clocks[own, TIME]
                if 1.01 * clocks[own, STEP] >= left:
                    clocks[own, STEP] = left
                h[slot] = clocks[own, STEP]
        if not busy:
            return
        if fresh:
            copy(m, origin, x, origin, size)
            execute(code, m, tables)
            for i in range(size):
                if fresh >> i % lanes & 1:
                    k[i] = m[lanes * result + i]
        for stage in range(1, 7):
            _combine(x, k, _STAGES[stage - 1, :stage], h, new)
            copy(m, origin, new, origin, size)
            execute(code, m, tables)
            copy(k, stage * x.size, m, lanes * result, size)
        _errors(x, new, k, floor, squares)
        for slot in range(lanes, WIDTH):
            squares[0] += squares[slot]
        for lane in range(lanes):
            own = run[lane]
            if own < 0:
                continue
            t, error = clocks[own, TIME], h[lane] * math.sqrt(squares[lane] / n) / tolerance
            status[own] = _judge(clocks[own], error, longest_step)
            if error <= 1:
                while row < times.size and times[row] <= clocks[own, TIME]:
                    if times[row] > t:
                        _interpolant((times[row] - t) / h[lane], weights)
                        _combine(x, k, weights, h, between)
                        copy(out[row], origin, between, origin, n)
                    row += 1
                spread = _separation(new, lane, lanes, watched, frame)
                if 0.9 * limit < spread <= limit:  # the crest of a swing may lie inside the step
                    for part in range(1, 8):
                        _interpolant(part / 8, weights)
                        _combine(x, k, weights, h, between)
                        spread = max(spread, _separation(between, lane, lanes, watched, frame))
                clocks[own, PEAK] = max(clocks[own, PEAK], spread)
                if spread > limit:
                    status[own] = ESCAPED
                for i in range(lane, size, lanes):
                    x[np.uint64(i)] = new[np.uint64(i)]
                    k[np.uint64(i)] = k[np.uint64(6 * x.size + i)]
            if until_loss and ESCAPED <= status[own] <= STALLED:
                wanted = min(wanted, own)
