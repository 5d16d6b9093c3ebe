"""The weak form: integrals against test functions, so that data is never differentiated."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from gridkoop.support.arrays import FloatArray

LEAST_SAMPLES = 7
_DEGREE = 7


def test_functions(t: FloatArray, width: float, overlap: int) -> tuple[Any, Any]:
    """Return sparse W and D, one row a test function, with W·(dx/dt) = D·x for smooth x at times
    `t`.
    """
    return _test_functions((t - t[0]).tobytes(), width, overlap)


@functools.lru_cache(maxsize=64)
def _test_functions(stamps: bytes, width: float, overlap: int) -> tuple[Any, Any]:
    t = np.frombuffer(stamps)
    width = min(width, t[-1])
    if len(t) < LEAST_SAMPLES:
        return sparse.csr_array((0, len(t))), sparse.csr_array((0, len(t)))
    hops = np.searchsorted(t, np.arange(0, t[-1] - width * 0.75, width / overlap) - 1e-9 * width)
    first = np.unique(np.minimum(hops, len(t) - LEAST_SAMPLES))
    last = (
        np.maximum(
            np.searchsorted(t, t[first] + width * (1 + 1e-9), "right"), first + LEAST_SAMPLES
        )
        - 1
    )
    # A test function stretched far beyond its width lies across a gap.
    fits = t[last] - t[first] <= 1.5 * max(width, (LEAST_SAMPLES - 1) * np.median(np.diff(t)))
    first, last = first[fits], last[fits]
    rows, columns, weights, rates = [], [], [], []
    for count in np.unique(last - first + 1):
        which = np.flatnonzero(last - first + 1 == count)
        at = first[which, None] + np.arange(count)
        weight, rate = _rules(t[at])
        rows.append(np.repeat(which, count))
        columns.append(at.ravel())
        weights.append(weight.ravel())
        rates.append(rate.ravel())
    if not rows:
        return sparse.csr_array((0, len(t))), sparse.csr_array((0, len(t)))
    places, shape = (np.concatenate(rows), np.concatenate(columns)), (len(first), len(t))
    w, d = (sparse.csr_array((np.concatenate(v), places), shape) for v in (weights, rates))
    return w, d


def _rules(t: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the two rules on each row of times, matched so that polynomials are exact."""
    count = t.shape[1]
    half = (t[:, -1:] - t[:, :1]) / 2 * (count + 0.5) / count
    s = (t - (t[:, -1:] + t[:, :1]) / 2) / half
    share = np.gradient(s, axis=1)
    weight, rate = (1 - s**2) ** 2 * share, 4 * s * (1 - s**2) * share
    degree = min(_DEGREE, count - 1)
    basis = legendre.legvander(s, degree)
    derived = legendre.legvander(s, degree - 1) @ legendre.legder(np.eye(degree + 1))
    # The least change to the derivative's rule that makes it exact. That absorbs uneven stamps.
    defect = np.einsum("wk,wkd->wd", weight, derived) - np.einsum("wk,wkd->wd", rate, basis)
    rate = rate + np.einsum("wdk,wd->wk", np.linalg.pinv(basis), defect)
    # Each test function counts as much as its noise allows, so that one over a hole counts for
    # little.
    size = np.linalg.norm(rate / half, axis=1, keepdims=True)
    return weight / size, rate / half / size


def natural_overlap(runs: Sequence[tuple[FloatArray, FloatArray]], width: float) -> int:
    """Return how many test functions cover each instant: four, or more where the data is short."""
    return int(np.clip(600 * width / sum(t[-1] - t[0] for t, _ in runs), 4, 32))


def natural_width(runs: Sequence[tuple[FloatArray, FloatArray]], step: float) -> float:
    """Return a test function's width of about a third of the faster swings' period."""
    longest = max(len(t) for t, _ in runs)
    lags = np.unique(np.geomspace(1, max(longest // 3, 2), 24).astype(int))
    some = [x[:5000] for _, x in runs[:8] if len(x) > lags[-1]]
    some = some or [max((x for _, x in runs), key=len)]
    lags = lags[lags < min(map(len, some))]
    # A drift is no swing.
    some = [x - np.linspace(x[0], x[-1], len(x)) if len(x) > 200 else x for x in some]
    variance = np.mean([x.var(axis=0) for x in some], axis=0)
    change = np.array(
        [np.mean([np.mean((x[k:] - x[:-k]) ** 2, axis=0) for x in some], axis=0) for k in lags]
    )
    # A sinusoid's mean square change reaches twice its variance at a quarter of its period.
    passed = change - change[0] > 2 * variance - change[0] + 1e-300
    quarter = np.where(passed.any(axis=0), lags[passed.argmax(axis=0)], lags[-1])
    return float(max(1.3 * np.quantile(quarter, 0.15), LEAST_SAMPLES + 1) * step)


def noise_level(runs: Sequence[tuple[FloatArray, FloatArray]], order: int = 6) -> FloatArray:
    """Return each signal's white noise, from differences of an `order` that swings barely reach."""
    found, order = [], min(order, max(LEAST_SAMPLES, *(len(t) for t, _ in runs[:32])) - 1)
    for t, x in runs[:32]:
        if len(t) > order:
            stride = max(1, len(t) * len(runs[:32]) // 2000)
            at = np.arange(0, len(t) - order, stride)[:, None] + np.arange(order + 1)
            s = (t[at] - t[at[:, :1]]) / (t[at[:, order:]] - t[at[:, :1]])
            weights = 1 / (s[:, :, None] - s[:, None, :] + np.eye(order + 1)).prod(axis=2)
            weights /= np.linalg.norm(weights, axis=1, keepdims=True)
            found.append(np.einsum("wk,wkn->wn", weights, x[at]))
    if not found:
        return np.zeros(runs[0][1].shape[1])
    return np.asarray(1.4826 * np.median(np.abs(np.concatenate(found)), axis=0))
