"""Physical modes: those of a Jacobian, as a table."""

from typing import Any

import numpy as np

from gridkoop.arrays import ComplexArray, FloatArray
from gridkoop.koopman.dynamics import Dynamics
from gridkoop.koopman.state_space import StateSpace
from gridkoop.system.calculus import find_equilibrium, jacobian


def damping_pct(eigenvalues: ComplexArray) -> FloatArray:
    """Return the damping ratio in per cent; NaN at the origin, which has none."""
    size = np.abs(eigenvalues)
    return np.asarray(-100 * eigenvalues.real / np.where(size > 1e-9, size, np.nan))


def learned_jacobian(dynamics: Dynamics, size: FloatArray) -> FloatArray:
    """Return the Jacobian at the learned equilibrium, for data that moves each state by about
    `size`.
    """
    space = dynamics.dictionary.space
    centre = space.centre

    def drift(z: FloatArray) -> FloatArray:
        x = centre + z * size
        # With no infinite bus, a grid may settle at another speed, with all angles turning alike.
        return space.relative(dynamics(x) if dynamics.continuous else dynamics(x) - x) / size

    # The cutoff leaves the common angle alone: only noise gives it a restoring force.
    found = find_equilibrium(drift, np.zeros(len(centre)), cutoff=1e-4)[0]
    point = centre + size * (found if np.abs(found).max() < 3 else 0)
    return jacobian(dynamics, point, size)


def mode_table(
    slope: FloatArray, dt: float | None, space: StateSpace, shown: int, real: bool
) -> Any:
    """Return the modes of dx/dt = `slope`·x, or with a step `dt` of that map, slowest first."""
    import pandas as pd

    values, right = np.linalg.eig(slope)
    participation = np.abs(right * np.linalg.pinv(right).T)
    participation = participation.reshape(-1, shown, len(values)).sum(axis=0)
    alive = np.abs(values) > 1e-7 if dt else np.ones(len(values), bool)
    values = values.astype(complex)
    if dt:
        values[alive] = np.log(values[alive]) / dt
    # A pair that turns by a hundredth of the fastest is the common drift, split by rounding.
    turning = values.imag > 1e-2 * np.abs(values[alive].imag).max(initial=0) * space.floating
    chosen = np.flatnonzero(alive & (values.imag >= 0 if real else turning))
    chosen = chosen[np.lexsort((-values[chosen].real, values[chosen].imag))]
    names, rows = space.names[:shown], []
    for k in chosen:
        shape, shares = right[:shown, k], participation[:, k] / (participation[:, k].sum() or 1)
        seen = shape[space.speeds] if space.speeds.size and shape[space.speeds].any() else shape
        lead = seen[np.argmax(np.abs(seen))] or 1
        # An angle and its speed share alike; the speed is the one to name.
        dominant = np.argmax(shares * (1 + 1e-2 * np.isin(np.arange(shown), space.speeds)))
        scaled = dict(zip(names, (shape / lead).astype(complex).tolist(), strict=True))
        rows.append((names[dominant], scaled, dict(zip(names, shares.tolist(), strict=True))))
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
