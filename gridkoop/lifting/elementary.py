"""The elementary functions that the lifting knows by their derivative alone."""

from collections.abc import Callable
from dataclasses import dataclass

import sympy

from gridkoop.support.registry import registry
from gridkoop.support.switches import Switch, plain


@dataclass(frozen=True)
class Elementary:
    """A function of one argument, as a plugin teaches it.

    Parameters
    ----------
    derivative : callable
        From a sympy argument to the derivative there, which may hold the function itself.
    value : callable
        From a float to the function's value.
    domain : callable, optional
        From a sympy argument to the condition under which it is defined.

    Examples
    --------
    >>> import gridkoop as gk
    >>> import sympy
    >>> import math
    >>> softplus = gk.Elementary(
    ...     lambda u: 1 / (1 + sympy.exp(-u)), lambda u: math.log1p(math.exp(u))
    ... )
    >>> _ = gk.register(functions={"softplus": lambda: softplus})
    """

    derivative: Callable[[sympy.Expr], sympy.Expr]
    value: Callable[[float], float]
    domain: Callable[[sympy.Expr], sympy.Basic] | None = None


_DERIVED_BY_SYMPY = {"log", "tan", "tanh", "atan2", "erf"} | {
    "a" + name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
}
_DOMAINS: dict[str, Callable[[sympy.Expr], sympy.Basic]] = {
    "log": lambda u: sympy.Gt(u, 0, evaluate=False),
    "tan": lambda u: sympy.Ne(sympy.cos(u), 0, evaluate=False),
    "acosh": lambda u: sympy.Gt(u, 1, evaluate=False),
    "atanh": lambda u: sympy.Lt(u**2, 1, evaluate=False),
}
# Functions that are others in disguise, and so share those others' variables.
REWRITES: dict[str, Callable[[sympy.Expr], sympy.Expr]] = {
    "sinh": lambda u: (sympy.exp(u) - sympy.exp(-u)) / 2,
    "cosh": lambda u: (sympy.exp(u) + sympy.exp(-u)) / 2,
    "sec": lambda u: 1 / sympy.cos(u),
    "csc": lambda u: 1 / sympy.sin(u),
    "cot": lambda u: sympy.cos(u) / sympy.sin(u),
    "sech": lambda u: 1 / sympy.cosh(u),
    "csch": lambda u: 1 / sympy.sinh(u),
    "coth": lambda u: 1 / sympy.tanh(u),
    "asec": lambda u: sympy.acos(1 / u),
    "acsc": lambda u: sympy.asin(1 / u),
    "acot": lambda u: sympy.atan(1 / u),
    "asech": lambda u: sympy.acosh(1 / u),
    "acsch": lambda u: sympy.asinh(1 / u),
    "acoth": lambda u: sympy.atanh(1 / u),
}
#: With endless corners, or with a piece that is left undefined.
NOT_LIFTED = {"Piecewise", "floor", "ceiling", "Mod"}


def taught(call: sympy.Basic) -> Elementary | None:
    """Return what a plugin says of the function in `call`, if any does."""
    entry = registry().entries["functions"].get(type(call).__name__)
    return entry.make(Elementary) if entry and len(call.args) == 1 else None


def partials(call: sympy.Expr) -> list[sympy.Expr] | None:
    """Return the derivative of `call` by each of its arguments, or None if it is unknown."""
    name = type(call).__name__
    if lesson := taught(call):
        return [sympy.sympify(lesson.derivative(call.args[0]), strict=True)]
    if name == "acosh":  # sympy's form has two roots where one serves
        return [1 / sympy.sqrt(call.args[0] ** 2 - 1)]
    if isinstance(call, Switch) or (
        name in _DERIVED_BY_SYMPY and type(call) is getattr(sympy, name)
    ):
        return [call.fdiff(position + 1) for position in range(len(call.args))]
    return None


def domain(call: sympy.Expr) -> sympy.Basic | None:
    lesson = taught(call)
    condition = lesson.domain if lesson else _DOMAINS.get(type(call).__name__)
    return condition(call.args[0]) if condition else None


def along(expression: sympy.Expr, known: dict[sympy.Expr, sympy.Expr]) -> sympy.Expr:
    """Return the Lie derivative of `expression`, unevaluated, so that powers stay as they are.

    `known` maps each state to its derivative, and gathers the derivative of every part on the way.
    """
    if expression not in known and (spelled := plain(expression)) is not None:
        known[expression] = along(spelled, known)
    if expression not in known and not expression.is_Atom:
        derivatives = [along(argument, known) for argument in expression.args]
        terms = [
            sympy.Mul(derivative, *_partial(expression, position), evaluate=False)
            for position, derivative in enumerate(derivatives)
            if derivative != 0
        ]
        known[expression] = sympy.Add(*terms, evaluate=False)
    return known.get(expression, sympy.S.Zero)


def _partial(e: sympy.Expr, position: int) -> list[sympy.Expr]:
    """Return the factors of the derivative of `e` by one of its arguments."""
    if e.is_Add:
        return []
    if e.is_Mul:
        return [*e.args[:position], *e.args[position + 1 :]]
    if e.is_Pow:
        base, exponent = e.args
        if position:
            return [e, sympy.log(base)]
        if exponent.is_Integer:
            return [exponent, sympy.Pow(base, exponent - 1, evaluate=False)]
        return [exponent, e, sympy.Pow(base, -1, evaluate=False)]
    known = partials(e)
    return [known[position] if known else e.fdiff(position + 1)]
