"""The functions with corners that block diagrams are made of.

Sympy's own Min, Max and Piecewise try to order their arguments each time that they are built or
substituted in, which takes seconds on a controller's equations. These stay as they are written.
"""

import functools
from collections.abc import Callable
from typing import Any

import sympy

from gridkoop.support.errors import GridkoopError


class Switch(sympy.Function):  # type: ignore[misc]
    """A function that is linear between its corners. `spelled` gives it in the two below."""

    @staticmethod
    def spelled(*arguments: Any) -> Any:
        raise NotImplementedError

    def _eval_evalf(self, precision: int) -> Any:
        return self.spelled(*self.args).evalf() if self.is_number else None


class where(Switch):
    """where(c, a, b) is a if c is positive, and else b."""

    @classmethod
    def eval(cls, condition: Any, above: Any, otherwise: Any) -> Any:
        return (above if condition > 0 else otherwise) if condition.is_Number else None

    def fdiff(self, argindex: int = 1) -> Any:
        return where(self.args[0], int(argindex == 2), int(argindex == 3)) * int(argindex > 1)


class _Choice(Switch):
    pick: Callable[[Any, Any], Any]

    @classmethod
    def eval(cls, a: Any, b: Any) -> Any:
        return cls.pick(a, b) if a.is_Number and b.is_Number else None

    def fdiff(self, argindex: int = 1) -> Any:
        larger = self.pick(0, 1)  # whether the first is picked where it is the larger
        return where(
            self.args[0] - self.args[1],
            *((larger, 1 - larger) if argindex == 1 else (1 - larger, larger)),
        )


class lesser(_Choice):
    pick = min


class greater(_Choice):
    pick = max


class limit(Switch):
    """limit(x, low, high) is x, kept between two bounds that may be infinite."""

    @staticmethod
    def spelled(*arguments: Any) -> Any:
        x, low, high = arguments
        x = x if low == -sympy.oo else greater(x, low)
        return x if high == sympy.oo else lesser(x, high)


class hold(Switch):
    """hold(rate, x, low, high) is the rate, or zero where it would take x further past a bound."""

    @staticmethod
    def spelled(*arguments: Any) -> Any:
        rate, x, low, high = arguments
        rising = rate if low == -sympy.oo else where(low - x, greater(rate, 0), rate)
        return rising if high == sympy.oo else where(x - high, lesser(rate, 0), rising)


class dead_band(Switch):
    """dead_band(x, low, high) is how far x lies outside the band."""

    @staticmethod
    def spelled(*arguments: Any) -> Any:
        return arguments[0] - limit(*arguments)


def plain(e: sympy.Expr) -> sympy.Expr | None:
    """Return a function with corners in terms of `where`, `lesser` and `greater`; else None."""
    if isinstance(e, limit | hold | dead_band):
        return e.spelled(*e.args)
    if isinstance(e, sympy.Min | sympy.Max):
        return functools.reduce(lesser if isinstance(e, sympy.Min) else greater, e.args)
    if isinstance(e, sympy.Abs):
        return greater(e.args[0], -e.args[0])
    if isinstance(e, sympy.sign | sympy.Heaviside):
        above, below = where(e.args[0], 1, 0), where(-e.args[0], 1, 0)
        return (
            above - below if isinstance(e, sympy.sign) else above + e.args[1] * (1 - above - below)
        )
    if isinstance(e, sympy.Piecewise) and e.args[-1].cond is sympy.true:
        rest = e.args[-1].expr
        for value, condition in reversed(e.args[:-1]):
            rest = _chosen(condition, value, rest)
        return rest
    return None


def _chosen(condition: Any, value: Any, otherwise: Any) -> Any:
    if isinstance(condition, sympy.And):
        return functools.reduce(
            lambda inner, part: _chosen(part, inner, otherwise), condition.args, value
        )
    if isinstance(condition, sympy.Or):
        return functools.reduce(
            lambda inner, part: _chosen(part, value, inner), condition.args, otherwise
        )
    if isinstance(condition, sympy.Lt | sympy.Gt):
        return where(condition.gts - condition.lts, value, otherwise)
    if isinstance(condition, sympy.Le | sympy.Ge):
        return where(condition.lts - condition.gts, otherwise, value)
    raise GridkoopError(f"Cannot lift the condition {condition}; use <, <=, > or >=.")


def unlimited(expression: sympy.Expr) -> sympy.Expr:
    """Return `expression` with every limit wide open and every dead band closed."""
    return expression.replace(
        lambda part: isinstance(part, limit | hold | dead_band), lambda part: part.args[0]
    )
