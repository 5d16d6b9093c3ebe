"""The modes of a Jacobian, as a table."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gridkoop.support.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from gridkoop.support.errors import check_level, counted, listing
from gridkoop.system.uncertainty import interval

MAX_STATES = 12_000
#: Up to so many states, every stability result checks its operating point.
MAX_CHECKED = 8_000
_ALL_EIGENVALUES = 1_000  # states
_SHIFTS, _KRYLOV = (0.2, 10.0), 60
_GROWING = 1e-3  # 1/s
#: In a model with more states, a mode lists only the speeds and the states that participate.
_LISTED = 1_500


def damping_pct(eigenvalues: ComplexArray) -> FloatArray:
    """Return the damping ratio in per cent; NaN at the origin, which has none."""
    size = np.abs(eigenvalues)
    return np.asarray(-100 * eigenvalues.real / np.where(size > 1e-9, size, np.nan))


def growing(eigenvalues: ComplexArray) -> BoolArray:
    """Tell which of a system's eigenvalues are unstable, beyond the error of their Jacobian."""
    return np.asarray(eigenvalues.real > min(_GROWING, 1e-4 * np.abs(eigenvalues).max(initial=0)))


def instability_warning(eigenvalues: ComplexArray) -> list[str]:
    values = eigenvalues[growing(eigenvalues) & (eigenvalues.imag >= 0)]
    each = [
        f"{v.real:+.3g} 1/s " + (f"at {v.imag / math.tau:.2f} Hz" if v.imag else "(aperiodic)")
        for v in values[np.argsort(-values.real)]
    ]
    return [
        f"The operating point is unstable: {counted(len(each), 'mode grows', 'modes grow')} with "
        f"no disturbance, by {listing(each, 4)}. A run may stay within its limits only because it "
        "ends in time."
    ] * bool(each)


def eigenvalues_near_growth(matrix: FloatArray) -> ComplexArray:
    """Return all eigenvalues of a small matrix; of a large one, those near the positive real axis.

    Shift-and-invert Arnoldi at σ converges first to eigenvalues between 0 and 2σ, since all stable
    ones are further from σ than those. The matrix is overwritten.
    """
    from scipy.linalg import lu_factor, lu_solve
    from scipy.sparse import csc_array

    matrix[~np.isfinite(matrix)] = 0
    if (n := len(matrix)) <= _ALL_EIGENVALUES:
        return np.linalg.eigvals(matrix).astype(complex)
    # The factors take the matrix's place, which halves the memory.
    found, shifted, entries = list[complex](), np.asfortranarray(matrix), csc_array(matrix)
    for shift in _SHIFTS:
        entries.toarray(out=shifted)
        shifted[np.diag_indices(n)] -= shift
        factors = lu_factor(shifted, overwrite_a=True, check_finite=False)
        basis, hessenberg = np.zeros((_KRYLOV + 1, n)), np.zeros((_KRYLOV + 1, _KRYLOV))
        basis[0] = np.random.default_rng(0).choice([-1, 1], n) / n**0.5
        for k in range(_KRYLOV):
            vector = lu_solve(factors, basis[k], check_finite=False)
            for _ in range(2):  # once is not enough to keep the basis orthogonal
                hessenberg[: k + 1, k] += (along := basis[: k + 1] @ vector)
                vector -= along @ basis[: k + 1]
            hessenberg[k + 1, k] = np.linalg.norm(vector) + 1e-300
            basis[k + 1] = vector / hessenberg[k + 1, k]
        ritz, vectors = np.linalg.eig(hessenberg[:-1])
        converged = np.abs(hessenberg[-1, -1] * vectors[-1]) < 1e-6 * np.abs(ritz)
        new = shift + 1 / ritz[converged].astype(complex)
        found += [v for v in new if not np.isclose(v, found, 1e-3).any()]
    return np.array([*found, -np.abs(entries.diagonal()).max()])  # the last gives the time scale


def mode_table(
    matrix: FloatArray,
    dt: float | None,
    names: Sequence[str],
    speeds: IntArray,
    real: bool,
    drift: float = 0.0,
    error: float = 0.0,
) -> Any:
    """Return the modes of dx/dt = `matrix`·x, or with a step `dt` of that map, slowest first.

    Where `matrix` has more rows than `names`, the rest are their delays. A pair that turns by less
    than `drift` times the fastest is the common motion of all angles, split by errors. A mode
    that grows by less than `error` times the fastest is not known to grow.
    """
    import pandas as pd
    from scipy.linalg import eig

    values, left, right = eig(matrix, left=True)
    alive = np.abs(values) > 1e-7 if dt else np.ones(len(values), bool)
    if dt:
        values[alive] = np.log(values[alive]) / dt
    # Rounding also splits the repeated poles of a chain of equal lags, and those at the origin.
    least = np.maximum(drift * np.abs(values[alive].imag).max(initial=0), -0.02 * values.real)
    turning = (values.imag > least) & (np.abs(values) > (1e-2 if speeds.size else 0))
    unstable = growing(values) & (values.real > error * np.abs(values[alive].imag).max(initial=0))
    chosen = np.flatnonzero(alive & (values.imag >= 0) & (real | turning | unstable))
    chosen = chosen[np.lexsort((-values[chosen].real, values[chosen].imag))]
    count, labels, rows = len(names), np.array(names, object), []
    is_speed = np.isin(np.arange(count), speeds)
    for k in chosen:
        shape, shares = (
            right[:count, k],
            np.abs(right[:, k] * left[:, k]).reshape(-1, count).sum(axis=0),
        )
        shares /= shares.sum() or 1
        seen = shape[speeds] if speeds.size and shape[speeds].any() else shape
        lead = seen[np.argmax(np.abs(seen))] or 1
        # An angle and its speed share alike; the speed is the one to name.
        dominant = int(np.argmax(shares * (1 + 1e-2 * is_speed)))
        shown = is_speed | (shares > 1e-3) | (count <= _LISTED)
        by_state = (
            dict(zip(labels[shown], v[shown].tolist(), strict=True))
            for v in ((shape / lead).astype(complex), shares)
        )
        rows.append((names[dominant], *by_state))
    table = pd.DataFrame(rows, columns=["dominant_state", "shape", "participation"])
    return pd.concat([eigenvalue_table(values[chosen]), table], axis=1)


def eigenvalue_table(values: ComplexArray) -> Any:
    import pandas as pd

    return pd.DataFrame(
        {
            "frequency_hz": np.abs(values.imag) / (2 * np.pi),
            "damping_pct": damping_pct(values),
            "eigenvalue": values,
        }
    )


def with_intervals(table: Any, spectra: Sequence[ComplexArray], level: float) -> Any:
    """Return a mode table with intervals, from the nearest eigenvalues among other `spectra`."""
    from scipy.optimize import linear_sum_assignment

    check_level(level)
    own, paired = table.eigenvalue.to_numpy(complex), []
    for values in spectra:
        upper = values[values.imag >= 0] if len(own) <= (values.imag >= 0).sum() else values
        paired.append(upper[linear_sum_assignment(np.abs(own[:, None] - upper))[1]])
    sampled = {
        "frequency": np.abs(np.imag(paired)) / (2 * np.pi),
        "damping": damping_pct(np.array(paired)),
    }
    for name, unit in (("frequency", "hz"), ("damping", "pct")):
        low, high = interval(table[f"{name}_{unit}"].to_numpy(), sampled[name], level)
        if name == "damping":
            low, high = np.clip([low, high], -100, 100)
        table = table.assign(**{f"{name}_low_{unit}": low, f"{name}_high_{unit}": high})
    return table
