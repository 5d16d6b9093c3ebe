"""Recorded signals, standing in for a model."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import sympy

from gridkoop.koopman.state_space import StateSpace
from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import unknown
from gridkoop.system.trajectory import Trajectory
from gridkoop.system.variables import Variables


class Signals(Variables):
    """Recorded signals in a model's place, for dictionaries that need no equations."""

    def __init__(self, names: Sequence[str], space: StateSpace | None = None) -> None:
        self.name = "the recording"
        self._states = tuple(map(sympy.Symbol, names))
        self._centre: FloatArray = np.zeros(len(names))
        self.angles = self.speeds = np.zeros(0, np.int64)
        self.units = ("",) * len(names)
        if space is not None:
            self.angles, self.speeds = space.angles, space.speeds
            self.speed_angles, self.is_grid = space.speed_angles, space.is_grid
            self.frequency_hz, self._centre = space.frequency_hz, space.centre[: len(names)]

    @staticmethod
    def of(recording: Trajectory, inputs: Sequence[str]) -> "Signals":
        """Return a recording's signals, with those that are `inputs` last."""
        inputs = [inputs] if isinstance(inputs, str) else list(dict.fromkeys(inputs))
        for name in set(inputs) - set(recording.names):
            raise unknown("input", name, recording.names)
        names = [*(name for name in recording.names if name not in inputs), *inputs]
        return Signals(names).about(np.zeros(len(names)), len(inputs))

    @staticmethod
    def like(space: StateSpace) -> "Signals":
        """Return the signals of a saved model, whose centre stands for the equilibrium."""
        return Signals(space.names, space)._changed(
            name=space.case,
            units=space.units,
            held_inputs=space.inputs,
            _equilibrium=(space.centre, True),
        )

    def about(self, centre: FloatArray, inputs: int) -> "Signals":
        """Return these signals with a `centre`, and with the last few as `inputs`."""
        return self._changed(_centre=centre, held_inputs=inputs)

    @cached_property
    def _equilibrium(self) -> tuple[FloatArray, bool]:
        return self._centre, False
