"""Taking sympy expressions from users, and substituting in them without evaluation."""

from collections.abc import Mapping

import sympy

from gridkoop.support.errors import GridkoopError


def checked_equations(equations: object) -> dict[sympy.Symbol, sympy.Expr]:
    """Return `equations` as a dict from symbols to expressions. Text is never evaluated."""
    if not isinstance(equations, Mapping) or not equations:
        raise GridkoopError("Equations are a mapping from each state's symbol to its derivative.")
    checked = {}
    for state, derivative in equations.items():
        if not isinstance(state, sympy.Symbol):
            raise GridkoopError(f"The state {state!r} is not a sympy Symbol.")
        checked[state] = as_expression(derivative, f"The equation of {state}")
    if len({state.name for state in checked}) < len(checked):
        raise GridkoopError("Two states have the same name.")
    return checked


def as_expression(value: object, what: str) -> sympy.Expr:
    try:
        expression = sympy.sympify(value, strict=True)
    except sympy.SympifyError:
        expression = None
    if not isinstance(expression, sympy.Expr):
        raise GridkoopError(f"{what} is {value!r}, which is not a sympy expression or a number.")
    return expression


def substituted(e: sympy.Expr, values: Mapping[sympy.Symbol, sympy.Expr]) -> sympy.Expr:
    """Return `e` with `values` written in, and nothing multiplied out or merged."""
    if values.keys().isdisjoint(e.free_symbols):
        return e
    if e.is_Symbol:
        return values[e]
    if e.is_Add or e.is_Mul or e.is_Pow:
        return e.func(*(substituted(argument, values) for argument in e.args), evaluate=False)
    return e.xreplace(values)
