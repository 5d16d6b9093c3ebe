"""States as users give them: by name, or as arrays."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import GridkoopError, listing, unknown
from gridkoop.system.trajectory import as_numbers


def position(state: str, names: Sequence[str]) -> int:
    """Return where `state` is among `names`, or refuse it with the nearest of them."""
    if state not in names:
        raise unknown("state", state, names)
    return names.index(state)


def by_state(values: Mapping[str, float], names: Sequence[str]) -> tuple[float, ...]:
    """Return `values` in the order of the states' `names`, with zero for those not given."""
    for name in values:
        position(name, names)
    return tuple(values.get(name, 0.0) for name in names)


def as_states(x: ArrayLike, names: Sequence[str], what: str = "x") -> FloatArray:
    """Return `x` as one state (n,) or many (samples, n), or say why it is neither."""
    states = np.atleast_1d(as_numbers(x, what))
    if states.ndim > 2 or states.shape[-1] != len(names):
        raise GridkoopError(
            f"{what} has shape {states.shape}, and there are {len(names)} states "
            f"({listing(names, 4)})."
        )
    return states


def as_start(x0: ArrayLike, names: Sequence[str]) -> FloatArray:
    """Return `x0` as one finite state."""
    start = as_states(x0, names, "x0")
    if start.ndim != 1 or not np.isfinite(start).all():
        raise GridkoopError(f"x0 must be {len(names)} finite numbers.")
    return start
