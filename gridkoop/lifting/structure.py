"""The form of an equation, apart from the values of its parameters."""

import zlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import sympy

Values = Mapping[sympy.Symbol, sympy.Expr]


@dataclass(frozen=True)
class Structure:
    """Equations that have every term of a model's own, whatever its coefficients are.

    `notes` say what they take from the model all the same.
    """

    equations: dict[sympy.Symbol, sympy.Expr]
    notes: tuple[str, ...] = ()


def generic_value(name: str) -> sympy.Expr:
    """Return a number from 1 to 2 that is fixed by `name`, so that no two terms cancel."""
    return sympy.Float(1 + (zlib.crc32(name.encode()) + 0.5) / 2**32)


def with_generic_coefficients(
    e: sympy.Expr, generic: Values, moving: Collection[sympy.Symbol]
) -> sympy.Expr:
    """Write `generic` in wherever a symbol only scales or shifts a term.

    Inside any other function of the `moving` symbols a parameter shapes the term, and stays.
    """
    if e.is_Symbol:
        return generic.get(e, e)
    if e.free_symbols.isdisjoint(moving):
        value = e.xreplace(generic)
        return value if value.is_real else generic_value(str(e))
    if e.is_Add or e.is_Mul or (e.is_Pow and e.exp.is_Integer and e.exp > 0):
        return e.func(*(with_generic_coefficients(part, generic, moving) for part in e.args))
    if isinstance(e, sympy.sin | sympy.cos | sympy.exp):
        phase, rest = e.args[0].as_independent(*moving, as_Add=True)
        if phase.free_symbols:
            return e.func(with_generic_coefficients(phase, generic, moving) + rest)
    return e
