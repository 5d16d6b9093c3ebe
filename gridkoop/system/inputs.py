"""The course of a model's inputs. Each sample of an input is held until the next."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import GridkoopError, listing, unknown
from gridkoop.system.trajectory import Trajectory, as_numbers

#: A run that holds the inputs, or by name a number, a function of time, or one value a sample.
Inputs = Trajectory | Mapping[Any, Any] | None
_LEVELS = 8


def input_values(given: Inputs, rest: Mapping[str, float], times: FloatArray) -> FloatArray:
    """Return the inputs (samples, inputs) at `times`. Those not `given` are at `rest`."""
    values = np.tile(np.array(list(rest.values()), float), (len(times), 1))
    if given is not None and not rest:
        raise GridkoopError("This model has no inputs.")
    if isinstance(given, Trajectory):
        rows = np.searchsorted(given.t - given.t[0], times + 1e-9, "right") - 1
        values = given.columns(list(rest))[rows]
    elif given is not None and not isinstance(given, Mapping):
        raise GridkoopError(f"inputs is a Trajectory, or a mapping by the names {listing(rest)}.")
    for name, course in given.items() if isinstance(given, Mapping) else ():
        if str(name) not in rest:
            raise unknown("input", name, rest)
        column = as_numbers(
            [course(t) for t in times] if callable(course) else course, f"The input {name}"
        )
        if column.shape not in ((), times.shape):
            raise GridkoopError(
                f"The input {name} has shape {column.shape}, for {len(times)} samples."
            )
        values[:, list(rest).index(str(name))] = column
    if not np.isfinite(values).all():
        raise GridkoopError("The inputs must be finite.")
    return values


def steady_segments(values: FloatArray) -> list[tuple[int, int]]:
    """Return the first and the last sample of each time segment in which the inputs are held."""
    changes = np.flatnonzero((values[1:-1] != values[:-2]).any(axis=1)) + 1
    return list(pairwise([0, *changes.tolist(), len(values) - 1]))


def random_steps(
    rest: Mapping[str, float], widths: FloatArray, samples: int, random: np.random.Generator
) -> dict[str, FloatArray]:
    """Return inputs that step among a few random levels within `widths` of their rest."""
    levels = random.uniform(-1, 1, (_LEVELS, len(rest)))[np.arange(samples) * _LEVELS // samples]
    return dict(zip(rest, (list(rest.values()) + widths * levels).T, strict=True))
