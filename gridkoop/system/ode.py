"""An ordinary differential equation as the user wrote it, with values for its parameters."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import sympy

from gridkoop.compiled.program import Program, assemble
from gridkoop.compiled.tape import record
from gridkoop.lifting.expressions import as_expression, checked_equations
from gridkoop.lifting.structure import Structure, generic_value, with_generic_coefficients
from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import GridkoopError, listing
from gridkoop.system.calculus import find_equilibrium, jacobian, typical_size
from gridkoop.system.trajectory import as_numbers


class Ode:
    """The derivative of each state, and the `outputs`, in states and in named parameters."""

    def __init__(
        self, equations: object, outputs: Mapping[str, Any] | None, parameters: Mapping[str, float]
    ) -> None:
        self.derivatives = checked_equations(equations)
        self.states = tuple(self.derivatives)
        outputs = outputs or {state.name: state for state in self.states}
        self.outputs = {key: as_expression(e, f"The output {key}") for key, e in outputs.items()}
        if both := parameters.keys() & {state.name for state in self.states}:
            raise GridkoopError(f"{listing(sorted(both))} cannot be both a state and a parameter.")
        self._symbols: set[sympy.Symbol] = set()
        for owner, expression in itertools.chain(self.derivatives.items(), self.outputs.items()):
            symbols = expression.free_symbols - self.derivatives.keys()
            if loose := {symbol.name for symbol in symbols} - parameters.keys():
                raise GridkoopError(
                    f"The equation of {owner} holds {listing(sorted(loose))}, which is neither "
                    "a state nor a parameter with a value."
                )
            self._symbols |= symbols

    def with_states(self, names: Iterable[str], parameters: Mapping[str, float]) -> "Ode":
        """Return this equation with some of its symbols as further states, which do not move."""
        known = {symbol.name: symbol for symbol in self._symbols}
        still = {known.get(name, sympy.Symbol(name)): 0 for name in names}
        return Ode(self.derivatives | still, self.outputs, parameters)

    def _bound(self, values: Mapping[str, float]) -> dict[sympy.Symbol, sympy.Expr]:
        return {symbol: sympy.Float(values[symbol.name]) for symbol in self._symbols}

    def program(self, values: Mapping[str, float], outputs: bool = False) -> Program:
        """Return the program of the derivatives, or of the `outputs`."""
        expressions = self.outputs.values() if outputs else self.derivatives.values()
        return assemble(record(self.states, expressions, self._bound(values)))

    def equations(self, values: Mapping[str, float]) -> dict[sympy.Symbol, sympy.Expr]:
        return {state: e.xreplace(self._bound(values)) for state, e in self.derivatives.items()}

    def _generic(self, e: sympy.Expr) -> sympy.Expr:
        generic = {symbol: generic_value(symbol.name) for symbol in self._symbols}
        return with_generic_coefficients(e, generic, self.states)

    def structure(self, values: Mapping[str, float]) -> Structure:
        forms = {state: self._generic(e) for state, e in self.derivatives.items()}
        inside = {s.name for form in forms.values() for s in form.free_symbols & self._symbols}
        note = (
            f"The observables take {listing(sorted(inside))} from the case: a parameter inside a "
            "nonlinear function is not learned."
        )
        equations = {state: form.xreplace(self._bound(values)) for state, form in forms.items()}
        return Structure(equations, (note,) if inside else ())

    def output_forms(self, values: Mapping[str, float]) -> dict[str, list[sympy.Expr]]:
        bound = self._bound(values)
        return {name: [self._generic(e).xreplace(bound)] for name, e in self.outputs.items()}


def search_equilibrium(program: Program, n: int) -> tuple[FloatArray, bool]:
    """Return an equilibrium, a stable one first, and whether there is one at all."""
    random = np.random.default_rng(0)
    starts = [np.full(n, value) for value in (0.0, 1.0, 0.5, -1.0, 2.0)]
    starts += [random.normal(size=n) * size for size in (1, 1, 1, 3, 3, 10, 10, 100)]
    starts += [np.abs(start) for start in starts[5:]]
    defined = [start for start in starts if np.isfinite(program(start[None])).all()]
    unstable = []
    for start in defined:
        point, converged = find_equilibrium(program, start)
        matrix = jacobian(program, point, typical_size(point))
        # Far out, a decaying term such as e^-x underflows and passes for zero.
        if converged and np.isfinite(matrix).all() and np.abs(point).max() < 1e9:
            point[np.abs(point) < 1e-13] = 0.0
            if np.linalg.eigvals(matrix).real.max() <= 1e-7 * np.abs(matrix).max():
                return point, True
            unstable.append(point)
    return (unstable[0], True) if unstable else ((defined or starts)[0], False)


def named_numbers(values: Mapping[Any, Any] | None) -> dict[str, float]:
    numbers = {}
    for key, value in (values or {}).items():
        number = as_numbers(value, f"The value of {key}")
        if number.ndim or not np.isfinite(number):
            raise GridkoopError(f"The value of {key} must be a finite number, not {value!r}.")
        numbers[str(key)] = float(number)
    return numbers
