"""What is not known of a model's parameters, as posterior samples, and their intervals."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import GridkoopError, warn

AnyModel = TypeVar("AnyModel")


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """For each uncertain parameter, the same number of values that the data allows as well."""

    values: Mapping[str, FloatArray]
    #: Of a calibration: its prior, and the parameters that it fitted. The others follow from that.
    prior: float | None = None
    fitted: frozenset[str] = frozenset()

    def samples(self) -> list[dict[str, float]]:
        columns = zip(*(column.tolist() for column in self.values.values()), strict=True)
        return [dict(zip(self.values, column, strict=True)) for column in columns]


@runtime_checkable
class Learned(Protocol):
    """A `KoopmanModel`, which lies in a higher layer."""

    by_plant: bool


@runtime_checkable
class _Plants(Protocol):
    def placed(self, model: Any) -> Any:
        """Return `model` with the learned plants in place of its own."""


def with_learned(model: AnyModel, learned: Learned | None) -> AnyModel:
    """Return `model` with any learned plants in it, and issue the warnings that come with them."""
    if learned is None:
        return model
    if not isinstance(learned, Learned):
        raise GridkoopError(
            f"learned is a KoopmanModel, from fit or load, not {type(learned).__name__}."
        )
    if not isinstance(learned, _Plants):
        raise GridkoopError(
            "This learned model holds for one whole system, and has no plants to put in a "
            "network. Use its predict(), or learn with lie-plants."
        )
    placed: Any = learned.placed(model)
    for warning in placed.warnings:
        if warning not in getattr(model, "warnings", ()):
            warn(warning)
    return placed  # type: ignore[no-any-return]


def half_width(samples: ArrayLike, level: float, unexplained: ArrayLike = 0.0) -> FloatArray:
    """Return Student's half-width for one more sample, with an `unexplained` deviation added."""
    from scipy.special import stdtrit

    values = np.asarray(samples)
    spread = np.hypot(values.std(axis=0, ddof=1), unexplained)
    return np.asarray(stdtrit(len(values) - 1, (1 + level) / 2) * spread)


def interval(
    estimate: ArrayLike, samples: ArrayLike, level: float
) -> tuple[FloatArray, FloatArray]:
    """Return the ends of the samples' interval, widened to hold the estimate."""
    middle, half = np.asarray(samples).mean(axis=0), half_width(samples, level)
    return np.minimum(middle - half, estimate), np.maximum(middle + half, estimate)
