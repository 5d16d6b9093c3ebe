"""A model given by its equations: any ODE."""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from numpy.typing import ArrayLike

from gridkoop.arrays import FloatArray
from gridkoop.compiled.flow import Watch
from gridkoop.compiled.program import Program, assemble
from gridkoop.compiled.tape import record
from gridkoop.errors import GridkoopError, listing, positive, unknown, warn
from gridkoop.lifting.expressions import as_expression, checked_equations
from gridkoop.lifting.structure import Structure, generic_value, with_generic_coefficients
from gridkoop.system.calculus import jacobian, rest_point, typical_size
from gridkoop.system.events import Event, Fault
from gridkoop.system.model import Model, as_start, position
from gridkoop.system.trajectory import as_numbers
from gridkoop.system.variation import Variation

_DOUBT = 0.2  # of a parameter, until data says more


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
    ) -> None:
        self.name = name
        self._rates = checked_equations(equations)
        self._states = tuple(self._rates)
        outputs = outputs or dict(zip(self.state_names, self._states, strict=True))
        self._outputs = {key: as_expression(e, f"The output {key}") for key, e in outputs.items()}
        self._values = _numbers(parameters)
        self._check_symbols()
        self.faults = {str(key): _numbers(values) for key, values in (faults or {}).items()}
        for values in self.faults.values():
            self.tuned(values)
        self._spread = _numbers(spread)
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

    def _check_symbols(self) -> None:
        if both := self._values.keys() & set(self.state_names):
            raise GridkoopError(f"{listing(sorted(both))} cannot be both a state and a parameter.")
        for owner, expression in itertools.chain(self._rates.items(), self._outputs.items()):
            loose = {s.name for s in expression.free_symbols - self._rates.keys()}
            if loose := loose - self._values.keys():
                raise GridkoopError(
                    f"The equation of {owner} holds {listing(sorted(loose))}, which is neither "
                    "a state nor a parameter with a value."
                )

    def _check_guess(self, guess: FloatArray) -> None:
        found, at_rest = self._rest
        if not at_rest:
            raise GridkoopError(
                f"{guess.tolist()} is not an equilibrium (the derivatives there are "
                f"{self.rhs(guess).tolist()}), and none was found near it."
            )
        if np.abs(found - guess).max() > 0.05 * max(np.abs(guess).max(), 0.2):
            warn(f"{guess.tolist()} is not an equilibrium; using {found.round(6).tolist()}.")

    def _aliases(self) -> dict[sympy.Symbol, sympy.Expr]:
        every = itertools.chain(self._rates.values(), self._outputs.values())
        symbols = set().union(*(e.free_symbols for e in every)) - self._rates.keys()
        return {symbol: sympy.Float(self._values[symbol.name]) for symbol in symbols}

    @cached_property
    def program(self) -> Program:
        return assemble(record(self._states, self._rates.values(), self._aliases()))

    @cached_property
    def _rest(self) -> tuple[FloatArray, bool]:
        if self._guess is not None:
            return rest_point(self.program, self._guess)
        n, random = len(self._states), np.random.default_rng(0)
        starts = [np.full(n, value) for value in (0.0, 1.0, 0.5, -1.0, 2.0)]
        starts += [random.normal(size=n) * size for size in (1, 1, 1, 3, 3, 10, 10, 100)]
        starts += [np.abs(start) for start in starts[5:]]
        defined = [start for start in starts if np.isfinite(self.rhs(start)).all()]
        unstable = []
        for start in defined:
            point, at_rest = rest_point(self.program, start)
            slope = jacobian(self.program, point, typical_size(point))
            # Far out, a decaying term such as e^-x underflows and passes for zero.
            if at_rest and np.isfinite(slope).all() and np.abs(point).max() < 1e9:
                point[np.abs(point) < 1e-13] = 0.0
                if np.linalg.eigvals(slope).real.max() <= 1e-7 * np.abs(slope).max():
                    return point, True
                unstable.append(point)
        return (unstable[0], True) if unstable else ((defined or starts)[0], False)

    @property
    def scale(self) -> FloatArray:
        stated = [self._spread.get(name, np.inf) for name in self.state_names]
        return np.asarray(np.minimum(typical_size(self.centre), stated))

    def equations(self, couplings: int | None = None) -> dict[sympy.Symbol, sympy.Expr]:
        if couplings is not None:
            raise GridkoopError(f"The couplings option is for grids, and {self.name} is none.")
        aliases = self._aliases()
        return {state: rate.xreplace(aliases) for state, rate in self._rates.items()}

    def _generic(self, e: sympy.Expr) -> sympy.Expr:
        values = {symbol: generic_value(symbol.name) for symbol in self._aliases()}
        return with_generic_coefficients(e, values, self._states)

    def structure(self, couplings: int | None = None) -> Structure:
        forms = {state: self._generic(self._rates[state]) for state in self.equations(couplings)}
        aliases = self._aliases()
        inside = {s.name for form in forms.values() for s in form.free_symbols & aliases.keys()}
        note = (
            f"The observables take {listing(sorted(inside))} from the case: a parameter inside a "
            "nonlinear function is not learned."
        )
        equations = {state: form.xreplace(aliases) for state, form in forms.items()}
        return Structure(equations, (note,) if inside else ())

    def variation(self) -> Variation:
        names, values = list(self._values), np.array(list(self._values.values()))

        def applied(model: Model, change: FloatArray) -> Model:
            changed = values + change * np.where(values == 0, 1.0, np.abs(values))
            return model.tuned(dict(zip(names, changed.tolist(), strict=True)))

        return Variation(names, np.full(len(names), _DOUBT), np.full(len(names), np.inf), applied)

    def switched(self, events: Sequence[Event]) -> Model:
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
        return self._changed(_values=self._values | values, _rest=self._rest, topology="faulted")

    @cached_property
    def watch(self) -> Watch:
        states = self.angles if self.angles.size else np.arange(len(self._states))
        return Watch(states, np.zeros(len(states)) if self.angles.size else self.centre, (0.0,))

    def tunable(self) -> dict[str, float]:
        return dict(self._values)

    def tuned(self, values: Mapping[str, float]) -> Model:
        for name in values:
            if name not in self._values:
                raise unknown("parameter", name, self._values)
        return self._changed(_values=self._values | _numbers(values))

    def output_names(self, machines: Sequence[int | str] | None = None) -> list[str]:
        if machines is not None:
            raise GridkoopError(f"{self.name} is no grid, so it has no machines to choose from.")
        return list(self._outputs)

    @cached_property
    def _output_program(self) -> Program:
        return assemble(record(self._states, self._outputs.values(), self._aliases()))

    def outputs(self, x: FloatArray) -> FloatArray:
        return self._output_program(x)

    def output_forms(self) -> dict[str, list[sympy.Expr]]:
        aliases = self._aliases()
        return {name: [self._generic(e).xreplace(aliases)] for name, e in self._outputs.items()}


def _numbers(values: Mapping[Any, Any] | None) -> dict[str, float]:
    numbers = {}
    for key, value in (values or {}).items():
        number = as_numbers(value, f"The value of {key}")
        if number.ndim or not np.isfinite(number):
            raise GridkoopError(f"The value of {key} must be a finite number, not {value!r}.")
        numbers[str(key)] = float(number)
    return numbers
