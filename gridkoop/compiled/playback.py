"""Kernels that drive a program with recorded inputs: alone, corrected by errors, or as a filter.

The program's inputs are n states, then the k recorded ones, then any constants. Its outputs are
the first states' derivatives, then two errors that should be zero. The recorded inputs come as
`fine` (2·substeps·(frames − 1) + 1, k), at every half step.
"""

import math

import numpy as np

from gridkoop.arrays import FloatArray, IntArray
from gridkoop.compiled.jit import kernel
from gridkoop.compiled.kernels import execute


@kernel
def _run_at(code: IntArray, m: FloatArray, x: FloatArray, inputs: FloatArray, lanes: int) -> None:
    for i in range(x.size):
        m[i] = x[i]
    for k in range(inputs.size):
        for lane in range(lanes):
            m[x.size + k * lanes + lane] = inputs[k]
    execute(code, m, m)


@kernel
def advance(
    code: IntArray,
    m: FloatArray,
    result: int,
    x: FloatArray,
    moving: int,
    fine: FloatArray,
    h: float,
    lanes: int,
) -> None:
    """Take Runge and Kutta's steps of `h` through `fine`. The first `moving` of `x` move."""
    stage, total = x.copy(), np.empty(moving)
    for first in range(0, fine.shape[0] - 1, 2):
        for part in range(4):
            _run_at(code, m, stage, fine[first + (part + 1) // 2], lanes)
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
    h: float,
    gains: FloatArray,
    states: FloatArray,
    errors: FloatArray,
) -> None:
    """Run every lane of `x` (n, lanes), with each frame's errors fed back by its `gains` (n, 2).

    Fills `errors` (frames, 2, lanes), and the first lane's `states` (frames, n).
    """
    n, lanes = x.shape
    flat, frames = x.reshape(-1), errors.shape[0]
    span = (fine.shape[0] - 1) // (frames - 1)
    for t in range(frames):
        _run_at(code, m, flat, fine[t * span], lanes)
        for j in range(2):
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
                code, m, result, flat, moving * lanes, fine[t * span : (t + 1) * span + 1], h, lanes
            )


@kernel
def transition(slope: FloatArray, dt: float) -> tuple[FloatArray, FloatArray]:
    """Return exp(slope·dt), and its integral over that time."""
    size = np.abs(slope).sum(axis=1).max() * dt
    halvings = int(min(max(math.log2(size + 1e-9) + 1, 0), 30)) if size == size else 0
    h, one = dt / 2**halvings, np.eye(len(slope))
    a = slope * h
    integral = h * (one + a @ (one + a @ (one + a / 4) / 3) / 2)
    phi = one + slope @ integral
    for _ in range(halvings):
        integral, phi = integral + phi @ integral, phi @ phi
    return phi, integral


@kernel
def kalman(
    code: IntArray,
    m: FloatArray,
    result: int,
    slope_code: IntArray,
    slope_m: FloatArray,
    slope_result: int,
    places: IntArray,
    x: FloatArray,
    covariance: FloatArray,
    sensitivity: FloatArray,
    moving: int,
    fine: FloatArray,
    h: float,
    noise: FloatArray,
    used: FloatArray,
    drift: FloatArray,
    wander: FloatArray,
    clip: float,
    out: FloatArray,
) -> None:
    """Filter, relinearised at each frame by a second program's slopes, which go to `places`.

    Those are by the states, the inputs and some parameters, of which `sensitivity` (n, parameters)
    is the states'. The inputs' `noise` (frames, k) drives the states and disturbs the errors; only
    frames that are `used` correct the states. Errors beyond `clip` deviations count less, and
    `drift` is the variance that each parameter adds in a second. Each state has the further
    variance `wander` in a frame.

    `out` is (frames, n + 2, parameters + 4). A state's row holds its value, its variance and its
    gains. An error's holds its value, its weight, its row of the whitening, and its slopes.
    """
    n, k, frames = x.size, fine.shape[1], out.shape[0]
    span = (fine.shape[0] - 1) // (frames - 1)
    table, dt = np.zeros((moving + 2, n + k + sensitivity.shape[1])), h * span / 2
    rates, earlier = np.zeros((n, table.shape[1])), np.zeros((n, table.shape[1]))
    for t in range(frames):
        _run_at(slope_code, slope_m, x, fine[t * span], 1)
        for entry in range(places.shape[0]):
            value = slope_m[slope_result + moving + 2 + entry]
            table[places[entry, 0], places[entry, 1]] = value if math.isfinite(value) else 0.0
        error = slope_m[slope_result + moving : slope_result + moving + 2].copy()
        rates[:moving] = table[:moving]
        if t:  # the step that has just been taken, with the mean of the slopes at its ends
            mean = (rates + earlier) / 2
            phi, integral = transition(np.ascontiguousarray(mean[:, :n]), dt)
            forced = integral @ np.ascontiguousarray(mean[:, n:])
            shaken = forced[:, :k] * np.maximum(noise[t], noise[t - 1])
            strayed = forced[:, k:] * np.sqrt(drift / dt)
            covariance = phi @ covariance @ phi.T + shaken @ shaken.T + strayed @ strayed.T
            covariance += np.diag(wander)
            sensitivity = phi @ sensitivity + forced[:, k:]
        seen, direct = (
            np.ascontiguousarray(table[moving:, :n]),
            table[moving:, n : n + k] * noise[t],
        )
        loose = table[moving:, n + k :] * np.sqrt(drift / dt)
        own = direct @ direct.T + loose @ loose.T
        shared = covariance @ seen.T
        spread = seen @ shared + own
        a = math.sqrt(spread[0, 0])
        b = spread[1, 0] / a
        c = math.sqrt(max(spread[1, 1] - b * b, 1e-300))
        whitening = np.array([[1 / a, 0.0], [-b / (a * c), 1 / c]])
        weight = used[t] * min(1.0, clip / (np.linalg.norm(whitening @ error) + 1e-300))
        gain = weight * shared @ (whitening.T @ whitening)
        slopes = seen @ sensitivity + table[moving:, n + k :]
        x -= gain @ error
        kept = np.eye(n) - gain @ seen
        covariance = kept @ covariance @ kept.T + gain @ own @ gain.T
        sensitivity = sensitivity - gain @ slopes
        out[t, :n, 0], out[t, :n, 1], out[t, :n, 2:4] = x, np.diag(covariance), gain
        out[t, n:, 0], out[t, n:, 1], out[t, n:, 2:4], out[t, n:, 4:] = (
            error,
            weight,
            whitening,
            slopes,
        )
        earlier[:] = rates
        if not np.isfinite(x).all():
            out[t:] = math.nan
            return
        if t + 1 < frames:
            advance(code, m, result, x, moving, fine[t * span : (t + 1) * span + 1], h, 1)
