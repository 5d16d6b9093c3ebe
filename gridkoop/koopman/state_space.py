"""What a learned model knows of its states: their names and kinds, and no parameter."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridkoop.support.arrays import FloatArray, IntArray
from gridkoop.system.variables import Variables


@dataclass(frozen=True, eq=False)
class StateSpace:
    """The states of a system. With `floating`, no infinite bus holds the common angle."""

    case: str
    names: tuple[str, ...]
    units: tuple[str, ...]
    centre: FloatArray
    angles: IntArray
    speeds: IntArray
    floating: bool
    topology: str
    notes: tuple[str, ...]
    frequency_hz: float | None
    is_grid: bool
    speed_angles: IntArray
    #: How many of the last `names` are inputs.
    inputs: int = 0

    @staticmethod
    def of(model: Variables) -> "StateSpace":
        return StateSpace(
            model.name,
            tuple(model.state_names),
            model.units,
            model.centre,
            model.angles,
            model.speeds,
            model.floating,
            model.topology,
            model.notes,
            model.frequency_hz,
            model.is_grid,
            model.speed_angles,
            model.held_inputs,
        )

    def part(self, names: Sequence[str]) -> "StateSpace":
        """Return the space of some of the states, in their own order."""
        kept = np.flatnonzero(np.isin(self.names, names))
        angles, speeds = (np.flatnonzero(np.isin(kept, own)) for own in (self.angles, self.speeds))
        units = tuple(self.units[k] for k in kept)
        return replace(
            self,
            names=(*names,),
            units=units,
            centre=self.centre[kept],
            angles=angles,
            speeds=speeds,
        )

    def relative(self, difference: FloatArray) -> FloatArray:
        """Return differences of states without the turn that all angles share."""
        if not self.floating:
            return difference
        relative = difference.copy()
        relative[..., self.angles] -= difference[..., self.angles].mean(axis=-1, keepdims=True)
        return relative

    def distance(self, a: FloatArray, b: FloatArray) -> FloatArray:
        """Return the largest error at each sample: of any relative angle, or else of any state."""
        gap = a - b
        if self.floating:
            return np.asarray(np.ptp(gap[..., self.angles], axis=-1))
        return np.asarray(np.abs(gap[..., self.angles] if self.angles.size else gap).max(axis=-1))
