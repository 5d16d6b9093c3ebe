"""Named variables about a centre: all that a dictionary needs, of a model or of a recording."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import sympy

from gridkoop.support.arrays import FloatArray, IntArray
from gridkoop.support.errors import GridkoopError
from gridkoop.system.states import position


class Variables(ABC):
    name = "model"
    #: Assumptions that every result from this model should state.
    notes: tuple[str, ...] = ()
    inputs: Mapping[str, float] = {}
    #: How many of its last states are another model's inputs.
    held_inputs = 0

    _states: tuple[sympy.Symbol, ...]
    _spread: Mapping[str, float] = {}
    angles: IntArray
    speeds: IntArray
    #: For each of `speeds`, the position among `angles` of the angle whose derivative it is.
    speed_angles: IntArray = np.zeros(0, np.int64)
    units: tuple[str, ...]
    #: Whether it is a power system, with buses and machines.
    is_grid = False
    frequency_hz: float | None = None
    #: Names what is connected to what, and holds no parameter.
    topology = "unchanged"

    @property
    def states(self) -> list[sympy.Symbol]:
        return list(self._states)

    @property
    def state_names(self) -> list[str]:
        return [state.name for state in self._states]

    @cached_property
    def deviations(self) -> tuple[sympy.Symbol, ...]:
        """Symbols for each state less its equilibrium value, for use in dictionaries."""
        return tuple(sympy.Symbol(f"Δ{state.name}") for state in self._states)

    @property
    @abstractmethod
    def _equilibrium(self) -> tuple[FloatArray, bool]:
        """The centre, and whether it is an equilibrium."""

    @property
    def equilibrium(self) -> FloatArray:
        centre, converged = self._equilibrium
        if not converged:
            raise GridkoopError(
                f"No equilibrium of {self.name} was found. Give one, or start from an x0."
            )
        return centre.copy()

    @property
    def centre(self) -> FloatArray:
        """The equilibrium or, for a system without one, a point at which it is defined."""
        return self._equilibrium[0].copy()

    def spread(
        self, angle: float, speed: float, other: float | Mapping[str, float] | None
    ) -> FloatArray:
        """Return how far a mild disturbance moves each state.

        Parameters
        ----------
        angle, speed : float
            In rad and rad/s.
        other : float, mapping or None
            For all other states, or by name; None is a tenth of `angle` on a grid, and `angle`
            elsewhere.

        Returns
        -------
        ndarray, shape (n,)

        Examples
        --------
        >>> import gridkoop as gk
        >>> gk.load_case("smib").spread(0.5, 1.0, None).tolist()
        [0.5, 1.0]
        """
        widths = np.full(len(self._states), self._other_spread(angle))
        if other is not None and not isinstance(other, Mapping):
            widths[:] = other
        widths[self.angles], widths[self.speeds] = angle, speed
        named = other if isinstance(other, Mapping) else {}
        for name, width in {**(self._spread if other is None or named else {}), **named}.items():
            if name not in self.inputs:
                widths[position(name, self.state_names)] = width
        return widths

    def _other_spread(self, angle: float) -> float:
        return angle

    def _changed(self, **attributes: Any) -> Self:
        """Return a copy with other attributes, and with nothing cached from the old ones."""
        other = copy.copy(self)
        for name in list(vars(other)):
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(other, name)
        vars(other).update(attributes)
        return other

    @property
    def driven(self) -> Self:
        """This model with its inputs as further states, which do not move."""
        return self

    @property
    def floating(self) -> bool:
        """Whether turning all angles alike changes nothing."""
        return False
