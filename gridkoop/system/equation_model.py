"""A model that is given by its equations."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import sympy
from numpy.typing import ArrayLike

from gridkoop.compiled.flow import Watch
from gridkoop.compiled.program import Program
from gridkoop.lifting.structure import Structure
from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import GridkoopError, listing, positive, unknown, warn
from gridkoop.system.calculus import find_equilibrium, typical_size
from gridkoop.system.events import Event, Fault
from gridkoop.system.model import Model
from gridkoop.system.ode import Ode, named_numbers, search_equilibrium
from gridkoop.system.recorder import matching
from gridkoop.system.states import as_start, position
from gridkoop.system.variation import Variation

_UNCERTAINTY = 0.2  # of an equation's parameter, until data says more


class EquationModel(Model):
    """See `Model.from_equations`."""

    def __init__(
        self,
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
        inputs: Mapping[Any, float] | Sequence[Any] = (),
    ) -> None:
        self.name = name
        self.inputs = named_numbers(
            inputs if isinstance(inputs, Mapping) else dict.fromkeys(inputs, 0)
        )
        self._values = named_numbers(parameters)
        if both := self._values.keys() & self.inputs.keys():
            raise GridkoopError(f"{listing(sorted(both))} cannot be both an input and a parameter.")
        self._values |= self.inputs
        self._ode = Ode(equations, outputs, self._values)
        self._states = self._ode.states
        self.faults = {str(key): named_numbers(values) for key, values in (faults or {}).items()}
        for values in self.faults.values():
            self.tuned(values)
        self._spread = named_numbers(spread)
        self.angles = np.array(
            [position(str(angle), self.state_names) for angle in angles], np.int64
        )
        self.speeds = np.zeros(0, np.int64)
        self.units = tuple("rad" if i in self.angles else "" for i in range(len(self._states)))
        if limit is not None or len(angles):
            self.separation_limit = math.pi if limit is None else positive("limit", limit)
        if isinstance(equilibrium, Mapping):
            given = {
                position(str(key), self.state_names): value for key, value in equilibrium.items()
            }
            equilibrium = [given.get(i, 0.0) for i in range(len(self._states))]
        self._guess = None if equilibrium is None else as_start(equilibrium, self.state_names)
        if self._guess is not None:
            self._check_guess(self._guess)

    def _check_guess(self, guess: FloatArray) -> None:
        found, converged = self._equilibrium
        if not converged:
            raise GridkoopError(
                f"{guess.tolist()} is not an equilibrium (the derivatives there are "
                f"{self.rhs(guess).tolist()}), and none was found near it."
            )
        if np.abs(found - guess).max() > 0.05 * max(np.abs(guess).max(), 0.2):
            warn(f"{guess.tolist()} is not an equilibrium; using {found.round(6).tolist()}.")

    @cached_property
    def program(self) -> Program:
        return self._ode.program(self._values)

    @cached_property
    def _equilibrium(self) -> tuple[FloatArray, bool]:
        if self._guess is not None:
            return find_equilibrium(self.program, self._guess)
        return search_equilibrium(self.program, len(self._states))

    @property
    def scale(self) -> FloatArray:
        stated = [self._spread.get(name, np.inf) for name in self.state_names]
        return np.asarray(np.minimum(typical_size(self.centre), stated))

    def _refuse(self, couplings: int | None) -> None:
        if couplings is not None:
            raise GridkoopError(f"The couplings option is for grids, and {self.name} is none.")

    def equations(self, couplings: int | None = None) -> dict[sympy.Symbol, sympy.Expr]:
        self._refuse(couplings)
        return self._ode.equations(self._values)

    def structure(self, couplings: int | None = None) -> Structure:
        self._refuse(couplings)
        return self._ode.structure(self._values)

    @cached_property
    def driven(self) -> Self:
        if not self.inputs:
            return self
        ode = self._ode.with_states(self.inputs, self.tunable())
        return self._changed(
            _ode=ode,
            _states=ode.states,
            _values=self.tunable(),
            _equilibrium=(
                np.append(self.centre, [self._values[u] for u in self.inputs]),
                self._equilibrium[1],
            ),
            units=self.units + ("",) * len(self.inputs),
            inputs={},
            held_inputs=len(self.inputs),
        )

    def with_inputs(self, names: Sequence[str]) -> Model:
        chosen = matching(names, self._values, "parameter")
        return self._changed(inputs={name: self._values[name] for name in chosen})

    def variation(self) -> Variation:
        names, values = list(self.tunable()), np.array(list(self.tunable().values()))

        def applied(model: Model, change: FloatArray) -> Model:
            changed = values + change * np.where(values == 0, 1.0, np.abs(values))
            return model.tuned(dict(zip(names, changed.tolist(), strict=True)))

        return Variation(
            names, np.full(len(names), _UNCERTAINTY), np.full(len(names), np.inf), applied
        )

    def switched(self, events: Sequence[Event]) -> Self:
        values: dict[str, float] = {}
        for event in events:
            if not isinstance(event, Fault):
                raise GridkoopError(f"{self.name} is no grid, so it has no {type(event).__name__}.")
            if str(event.bus) not in self.faults:
                named = listing(self.faults) or "none; name some under faults"
                raise unknown("fault", event.bus, self.faults, f"{self.name} has {named}.")
            values |= self.faults[str(event.bus)]
        if not values:
            return self
        return self._changed(
            _values=self._values | values, _equilibrium=self._equilibrium, topology="faulted"
        )

    @cached_property
    def watch(self) -> Watch:
        states = self.angles if self.angles.size else np.arange(len(self._states))
        return Watch(states, np.zeros(len(states)) if self.angles.size else self.centre, (0.0,))

    def contingencies(self) -> list[Fault]:
        return [Fault(name) for name in self.faults]

    def fingerprint(self) -> list[object]:
        written = [str(e) for e in self._ode.derivatives.values()]
        return [
            written,
            sorted(self._values.items()),
            self.faults,
            self.angles.tolist(),
            self.centre,
        ]

    def tunable(self) -> dict[str, float]:
        return {name: value for name, value in self._values.items() if name not in self.inputs}

    def tuned(self, values: Mapping[str, float]) -> Self:
        for name in values:
            if name not in self._values:
                raise unknown("parameter", name, self._values)
        return self._changed(_values=self._values | named_numbers(values))

    def output_names(self, machines: Sequence[int | str] | None = None) -> list[str]:
        if machines is not None:
            raise GridkoopError(f"{self.name} is no grid, so it has no machines to choose from.")
        return list(self._ode.outputs)

    @cached_property
    def _output_program(self) -> Program:
        return self._ode.program(self._values, outputs=True)

    def outputs(self, x: FloatArray) -> FloatArray:
        return self._output_program(x)

    def output_forms(self) -> dict[str, list[sympy.Expr]]:
        return self._ode.output_forms(self._values)
