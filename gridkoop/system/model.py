"""What the rest of gridkoop needs from a dynamical system."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import sympy
from numpy.typing import ArrayLike

from gridkoop.arrays import ComplexArray, FloatArray, IntArray
from gridkoop.compiled.flow import Watch
from gridkoop.compiled.program import Program
from gridkoop.errors import GridkoopError, listing, unknown
from gridkoop.lifting.structure import Structure
from gridkoop.public import public
from gridkoop.system.calculus import jacobian
from gridkoop.system.events import BranchName, Event, Scenario, Trip
from gridkoop.system.trajectory import as_numbers
from gridkoop.system.variation import Variation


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


class Model:
    """A system dx/dt = f(x). Get one from `load_case`, `from_pandapower` or `from_equations`."""

    name = "model"
    #: Assumptions that every result from this model should state.
    notes: tuple[str, ...] = ()
    #: Reasons to doubt every result from this model.
    warnings: tuple[str, ...] = ()
    #: The disturbance that `gridkoop study` predicts unless told otherwise.
    scenario = Scenario()

    _states: tuple[sympy.Symbol, ...]
    _spread: Mapping[str, float] = {}
    angles: IntArray
    speeds: IntArray
    units: tuple[str, ...]
    frequency_hz: float | None = None
    #: Names what is connected to what, and holds no parameter.
    topology = "unchanged"
    #: The separation past which a run counts as unstable, in the states' unit.
    separation_limit: float | None = None

    @staticmethod
    @public
    def from_equations(
        equations: Mapping[sympy.Symbol, Any],
        equilibrium: ArrayLike | Mapping[Any, float] | None = None,
        *,
        parameters: Mapping[Any, float] | None = None,
        outputs: Mapping[str, Any] | None = None,
        angles: Sequence[Any] = (),
        faults: Mapping[str, Mapping[Any, float]] | None = None,
        limit: float | None = None,
        spread: Mapping[Any, float] | None = None,
        name: str = "equations",
    ) -> Model:
        """Return the model of any ODE, given as {state: its derivative}.

        `equilibrium` may be a close guess; without one it is searched for. The `options` are
        `parameters`, `outputs`, `angles`, `faults`, `limit`, `spread` and `name`.
        """
        from gridkoop.system.equations import EquationModel

        return EquationModel(
            equations,
            equilibrium,
            parameters=parameters,
            outputs=outputs,
            angles=angles,
            faults=faults,
            limit=limit,
            spread=spread,
            name=name,
        )

    def __repr__(self) -> str:
        return f"<Model {self.name}: {len(self._states)} states>"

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
    def equilibrium(self) -> FloatArray:
        centre, at_rest = self._rest
        if not at_rest:
            raise GridkoopError(
                f"No equilibrium of {self.name} was found. Give one, or start from an x0."
            )
        return centre.copy()

    @property
    def centre(self) -> FloatArray:
        """The equilibrium or, for a system without one, a point at which it is defined."""
        return self._rest[0].copy()

    def rhs(self, x: ArrayLike) -> FloatArray:
        """Return dx/dt at one state (n,) or at many (samples, n)."""
        states = as_states(x, self.state_names)
        return self.program(np.atleast_2d(states)).reshape(states.shape)

    def jacobian(self) -> FloatArray:
        """Return the Jacobian at the equilibrium."""
        return jacobian(self.program, self.equilibrium, self.scale)

    def eigenvalues(self) -> ComplexArray:
        """Return the eigenvalues of the linearisation at the equilibrium, in 1/s."""
        values = np.linalg.eigvals(self.jacobian()).astype(complex)
        return values[np.lexsort((values.real, values.imag))]

    def spread(
        self, angle: float, speed: float, other: float | Mapping[str, float] | None
    ) -> FloatArray:
        """Return how far a mild disturbance moves each state."""
        widths = np.full(len(self._states), self._other_spread(angle))
        if other is not None and not isinstance(other, Mapping):
            widths[:] = other
        widths[self.angles], widths[self.speeds] = angle, speed
        named = other if isinstance(other, Mapping) else {}
        for name, width in {**(self._spread if other is None or named else {}), **named}.items():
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

    def without(self, branch: BranchName) -> Model:
        """Return the grid after `branch` has opened, with its new equilibrium."""
        return self.switched([Trip(branch)])

    @property
    def scale(self) -> FloatArray:
        """The size of each state, against which errors of integration are judged."""
        return np.ones(len(self._states))

    @cached_property
    def _rest(self) -> tuple[FloatArray, bool]:
        raise NotImplementedError

    @cached_property
    def program(self) -> Program:
        raise NotImplementedError

    def equations(self, couplings: int | None = None) -> dict[sympy.Symbol, sympy.Expr]:
        """Return each state's derivative; of a grid, with each machine's strongest `couplings`."""
        raise NotImplementedError

    def structure(self, couplings: int | None = None) -> Structure:
        """Return the form of the equations, from which observables are derived."""
        return Structure(self.equations(couplings))

    def variation(self) -> Variation:
        """Return the ways in which the real system may differ from this model."""
        raise NotImplementedError

    def switched(self, events: Sequence[Event]) -> Model:
        """Return this model with `events` in force."""
        raise NotImplementedError

    @cached_property
    def watch(self) -> Watch:
        """What `separation_limit` applies to."""
        raise NotImplementedError

    def tunable(self) -> dict[str, float]:
        """Return the parameters that `calibrate` estimates."""
        raise NotImplementedError

    def tuned(self, values: Mapping[str, float]) -> Model:
        """Return this model with other values for some of the `tunable` parameters."""
        raise NotImplementedError

    def output_names(self, machines: Sequence[int | str] | None = None) -> list[str]:
        """Return the names of what is measured, at all machines or at some."""
        raise NotImplementedError

    def outputs(self, x: FloatArray) -> FloatArray:
        """Return what is measured at the states `x` (samples, n)."""
        raise NotImplementedError

    def output_forms(self) -> dict[str, list[sympy.Expr]] | None:
        """Return for each output expressions whose terms span it, or None if they are too many."""
        raise NotImplementedError
