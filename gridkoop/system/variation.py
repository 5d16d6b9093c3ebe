"""The ways in which a real system may differ from its model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from gridkoop.support.arrays import FloatArray


@dataclass(frozen=True, eq=False)
class Variation:
    """Quantities with `names`, each changed by a part of its size, or of an angle by rad.

    `uncertainty` is the standard deviation of each change before any data is seen. A change
    beyond its `tolerance` is worth a warning.
    `applied` returns a model, in any switching state, with the changes made.
    """

    names: list[str]
    uncertainty: FloatArray
    tolerance: FloatArray
    applied: Callable[[Any, FloatArray], Any]
