"""The functions with corners that block diagrams are made of.

Sympy's own Min, Max and Piecewise try to order their arguments each time that they are built or
substituted in, which takes seconds on a controller's equations. These stay as they are written.
"""

from collections.abc import Callable
from typing import Any

import sympy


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


class _Choice(Switch):
    pick: Callable[[Any, Any], Any]

    @classmethod
    def eval(cls, a: Any, b: Any) -> Any:
        return cls.pick(a, b) if a.is_Number and b.is_Number else None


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
        rate = rate if low == -sympy.oo else greater(rate, where(low - x, 0, -sympy.oo))
        return rate if high == sympy.oo else lesser(rate, where(x - high, 0, sympy.oo))


class dead_band(Switch):
    """dead_band(x, low, high) is how far x lies outside the band."""

    @staticmethod
    def spelled(*arguments: Any) -> Any:
        return arguments[0] - limit(*arguments)


def unlimited(expression: sympy.Expr) -> sympy.Expr:
    """Return `expression` with every limit wide open and every dead band closed."""
    return expression.replace(
        lambda part: isinstance(part, limit | hold | dead_band), lambda part: part.args[0]
    )
