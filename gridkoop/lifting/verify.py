"""A proof that a lifted system is the original one."""

from collections.abc import Mapping

import sympy

from gridkoop.lifting import elementary
from gridkoop.lifting import polynomial as poly
from gridkoop.lifting.expressions import substituted
from gridkoop.lifting.families import Bases
from gridkoop.lifting.polynomial import Polynomial
from gridkoop.lifting.polynomialize import Polynomialization, Variable
from gridkoop.support.errors import GridkoopError

_SHARED = 200
_ROUNDING = 1e-11  # of float coefficients, relative to the terms that cancel in them


def verify(
    original: Mapping[sympy.Symbol, sympy.Expr],
    variables: Mapping[sympy.Symbol, sympy.Expr],
    equations: Mapping[sympy.Symbol, sympy.Expr],
) -> None:
    """Raise unless every lifted equation is identically the chain rule's.

    Both sides are written in the states, one by sympy's derivatives, and their difference is
    reduced to zero by the identities among the variables, such as sin² + cos² = 1.
    """
    derivatives = dict(original)
    for symbol, equation in equations.items():
        expected = elementary.along(variables.get(symbol, symbol), derivatives)
        # Evaluated, u^0.3·u^-1 would merge into a power that is no variable.
        sides = (expected, substituted(equation, variables))
        used = sorted(
            set().union(*(side.free_symbols for side in sides)) & original.keys(), key=str
        )
        system = dict(zip(sympy.symbols("left right", cls=sympy.Dummy), sides, strict=True))
        # Whichever terms the lifting let share a variable must share one here as well.
        ring = Polynomialization(system | dict.fromkeys(used, sympy.S.Zero), bases=Bases(_SHARED))
        left, right = ring.fields[:2]
        for index in reversed(range(len(ring.variables))):
            left, right = _eliminate(index, ring.variables, left, right)
        size = max(map(_magnitude, (*left.values(), *right.values())), default=0.0)
        floating = any(sympy.sympify(side).has(sympy.Float) for side in sides)
        for value in poly.add(left, poly.scale(right, -1)).values():
            if not (floating and _magnitude(value) <= _ROUNDING * size) and sympy.simplify(value):
                raise GridkoopError(f"The lifted equation of {symbol} is not its Lie derivative.")


def _magnitude(value: poly.Coefficient) -> float:
    return sum(abs(float(term.as_coeff_Mul()[0])) for term in sympy.Add.make_args(value))


def _eliminate(
    index: int, variables: list[Variable], left: Polynomial, right: Polynomial
) -> tuple[Polynomial, Polynomial]:
    """Apply one variable's identity to both sides, multiplying through by what is not zero."""
    variable = variables[index]
    top = max((m.count(index) for side in (left, right) for m in side), default=0)
    if top == 0:
        return left, right
    # The identity reads: variable^order = numerator / denominator.
    one: Polynomial = {(): 1}
    if variable.kind == "cos":
        order, numerator, denominator = 2, {(): 1, (index - 1, index - 1): -1}, one
    elif variable.kind != "sin" and variable.partner is not None and variable.partner < index:
        order, numerator, denominator = 1, one, {(variable.partner,): 1}
    elif variable.kind == "power" and variable.exponent.is_Rational:
        base = poly.power(variable.arguments[0], abs(variable.exponent.p))
        order = variable.exponent.q
        numerator, denominator = (base, one) if variable.exponent > 0 else (one, base)
    else:
        return left, right
    factors = [
        poly.multiply(poly.power(numerator, k), poly.power(denominator, top // order - k))
        for k in range(top // order + 1)
    ]

    def reduced(side: Polynomial) -> Polynomial:
        parts: list[Polynomial] = [{} for _ in factors]
        for monomial, value in side.items():
            uses, kept = divmod(monomial.count(index), order)
            parts[uses][poly.times(tuple(v for v in monomial if v != index), (index,) * kept)] = (
                value
            )
        return poly.add(*map(poly.multiply, parts, factors))

    return reduced(left), reduced(right)
