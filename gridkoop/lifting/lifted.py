"""`lift` and its result."""

import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from gridkoop.lifting import elementary
from gridkoop.lifting import polynomial as poly
from gridkoop.lifting.expressions import checked_equations
from gridkoop.lifting.observables import Observables, Terms
from gridkoop.lifting.polynomial import Monomial, Polynomial
from gridkoop.lifting.polynomialize import Polynomialization
from gridkoop.lifting.quadratize import quadratize
from gridkoop.lifting.verify import verify
from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import GridkoopError, listing, whole
from gridkoop.support.public import public

_LONGEST_EXPANDED = 5_000


class Lifted:
    """An ODE in polynomial form: exact wherever `domain` holds."""

    def __init__(self, equations: Mapping[sympy.Symbol, sympy.Expr], quadratic: bool) -> None:
        self._ring = ring = Polynomialization(equations)
        self._monomials: list[Monomial] = []
        self._quadratic: list[Polynomial] | None = None
        if quadratic:
            derivatives = [ring.derivative(index) for index in range(len(ring.variables))]
            self._monomials, self._quadratic = quadratize(derivatives)
        taken = {
            symbol.name for pair in equations.items() for e in pair for symbol in e.free_symbols
        }
        names = (name for k in itertools.count(1) if (name := f"z{k}") not in taken)
        count = len(ring.variables) - len(equations) + len(self._monomials)
        #: The states, then the new variables: the order of `coefficients`.
        self.symbols = (*equations, *map(sympy.Symbol, itertools.islice(names, count)))
        expressions = [variable.expression for variable in ring.variables[len(equations) :]]
        expressions += [ring.expression({monomial: 1}) for monomial in self._monomials]
        #: Each new symbol, as an expression in the states.
        self.variables = dict(zip(self.symbols[len(equations) :], expressions, strict=True))

    def __repr__(self) -> str:
        return f"<Lifted: {len(self._ring.fields)} states, {len(self.variables)} new variables>"

    @cached_property
    def equations(self) -> dict[sympy.Symbol, sympy.Expr]:
        """The derivative of every symbol, as a polynomial. Very long ones are left factored."""
        if self._quadratic is not None:
            derivatives = [
                poly.to_sympy(derivative, self.symbols) for derivative in self._quadratic
            ]
            return dict(zip(self.symbols, derivatives, strict=True))
        derivatives = []
        for index, variable in enumerate(self._ring.variables):
            if not variable.arguments or self._ring.derivative_size(index) <= _LONGEST_EXPANDED:
                derivatives.append(poly.to_sympy(self._ring.derivative(index), self.symbols))
                continue
            derivative = sympy.S.Zero
            for partial, argument in zip(variable.partials, variable.arguments, strict=True):
                partials = poly.gradient(argument).items()
                inner = sympy.Add(
                    *(poly.to_sympy(p, self.symbols) * derivatives[v] for v, p in partials)
                )
                derivative += poly.to_sympy(partial, self.symbols) * inner
            derivatives.append(derivative)
        return dict(zip(self.symbols, derivatives, strict=True))

    @cached_property
    def domain(self) -> tuple[sympy.Basic, ...]:
        """The conditions on the states under which every new variable is defined."""
        conditions = []
        for variable in self._ring.variables:
            if variable.kind == "power":
                relation = sympy.Ne if variable.exponent.is_Integer else sympy.Gt
                conditions.append(relation(variable.operands[0], 0, evaluate=False))
            elif variable.kind == "call":
                conditions.append(elementary.domain(variable.expression))
        signed = {c.lhs for c in conditions if isinstance(c, sympy.Gt) and c.rhs == 0}
        return tuple(
            condition
            for condition in dict.fromkeys(conditions)
            if condition is not None
            and not (isinstance(condition, sympy.Ne) and condition.lhs in signed)
            and not _always(condition, self._ring.equations)
        )

    def check(self) -> bool:
        """Prove symbolically that the lifted system is the original; raise if it is not."""
        meanings = [variable.expression for variable in self._ring.variables]
        meanings += [sympy.Mul(*(meanings[v] for v in m), evaluate=False) for m in self._monomials]
        verify(self._ring.equations, dict(zip(self.symbols, meanings, strict=True)), self.equations)
        return True

    def coefficients(
        self, parameters: Mapping[sympy.Symbol, float] | None = None
    ) -> tuple[Any, Any, Any]:
        """Return sparse c, A and H such that dz/dt = c + A·z + H·kron(z, z), for z = `symbols`."""
        from scipy.sparse import coo_array

        if self._quadratic is None:
            raise GridkoopError("Coefficients belong to the quadratic form: lift(quadratic=True).")
        n = len(self.symbols)
        entries: list[list[tuple[float, int, int]]] = [[], [], []]
        for row, derivative in enumerate(self._quadratic):
            for monomial, value in derivative.items():
                number = sympy.sympify(value).subs(parameters or {})
                if number.free_symbols:
                    names = listing(sorted(map(str, number.free_symbols)))
                    raise GridkoopError(f"Give coefficients() a value for {names}.")
                column = sum(v * n**k for k, v in enumerate(reversed(monomial)))
                entries[len(monomial)].append((float(number), row, column))
        arrays = []
        for degree, triples in enumerate(entries):
            values, rows, columns = np.array(triples).reshape(-1, 3).T
            at = (rows.astype(np.int64), columns.astype(np.int64))
            arrays.append(coo_array((values, at), shape=(n, n**degree)).tocsr())
        return coo_array(arrays[0].toarray().ravel()), arrays[1], arrays[2]

    def terms(
        self, deviations: Sequence[sympy.Symbol], centre: FloatArray, depth: int = 1
    ) -> Terms:
        """Return the observables of the polynomial form, in `deviations` from `centre`."""
        return Observables(self._ring, deviations, list(centre)).terms(whole("depth", depth))


def _always(condition: sympy.Basic, states: Mapping[sympy.Symbol, Any]) -> bool:
    """Tell whether a short `condition`, such as 1 + eˣ ≠ 0, holds for all real states."""
    if sum(1 for _ in itertools.islice(sympy.preorder_traversal(condition), 41)) > 40:
        return False
    real = {s: sympy.Dummy(real=True) for s in condition.free_symbols & states.keys()}
    try:
        return condition.xreplace(real) is sympy.true
    except TypeError:
        return False


@public
def lift(
    equations: Mapping[sympy.Symbol, Any],
    quadratic: bool = False,
    inputs: Sequence[sympy.Symbol] = (),
) -> Lifted:
    """Bring dx/dt = f(x) to polynomial form, by Lie derivatives.

    Parameters
    ----------
    equations : mapping of sympy.Symbol to expression
        Each state's derivative. Other symbols are parameters.
    quadratic : bool
        Go on to degree two.
    inputs : sequence of sympy.Symbol
        Symbols that vary with time. They follow the states, each with the derivative ``du/dt``.

    Returns
    -------
    Lifted
        With the new ``variables``, the ``equations`` of all ``symbols``, the ``domain`` where they
        hold, ``check()``, and for the quadratic form ``coefficients(parameters)``.

    Examples
    --------
    >>> import gridkoop as gk
    >>> import sympy
    >>> x = sympy.Symbol("x")
    >>> lifted = gk.lift({x: sympy.exp(-x)})
    >>> lifted.variables, lifted.equations
    ({z1: exp(-x)}, {x: z1, z1: -z1**2})
    """
    try:
        rates = {u: sympy.Symbol(f"d{u}/dt") for u in inputs}
        return Lifted(checked_equations(checked_equations(equations) | rates), quadratic)
    except RecursionError:
        raise GridkoopError("The equations are nested too deeply to lift.") from None


def span_of(
    forms: Sequence[sympy.Expr],
    states: Sequence[sympy.Symbol],
    deviations: Sequence[sympy.Symbol],
    centre: FloatArray,
) -> tuple[list[sympy.Expr], list[list[int]]]:
    """Return the constant and the terms of which `forms` are sums, and which each form has."""
    ring = Polynomialization(dict.fromkeys(states, sympy.S.Zero), forms)
    return Observables(ring, deviations, list(centre)).field_terms(ring.forms)
