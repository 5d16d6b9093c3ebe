"""Sparse polynomials over numbered variables.

Sympy's own are dense in the number of variables, and a grid has thousands. A monomial here is
the sorted tuple of its variables, with repeats: x0²·x3 is (0, 0, 3).
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import sympy

from gridkoop.support.errors import within_limit

Monomial = tuple[int, ...]
Coefficient = Any  # int or float where possible, for speed; else a sympy expression
Polynomial = dict[Monomial, Coefficient]

MAX_PRODUCT = 4_000_000
MAX_DEGREE = 1_000


def plain(value: Coefficient) -> Coefficient:
    """Return a coefficient in the one form in which equal values compare equal."""
    if isinstance(value, int | float):
        return value
    if value.is_Integer:
        return int(value)
    if value.is_Float:
        return float(value)
    if value.is_Atom:
        return value
    expanded = value.evalf(17) if value.is_number and value.has(sympy.Float) else value.expand()
    return plain(expanded) if expanded.is_Atom else expanded


def constant(value: Coefficient) -> Polynomial:
    return collect([((), value)])


def collect(terms: Iterable[tuple[Monomial, Coefficient]]) -> Polynomial:
    """Sum `terms`, dropping what cancels."""
    total: Polynomial = {}
    for monomial, value in terms:
        total[monomial] = total[monomial] + value if monomial in total else value
    return {monomial: value for monomial, raw in total.items() if (value := plain(raw)) != 0}


def add(*polynomials: Polynomial) -> Polynomial:
    return collect(term for polynomial in polynomials for term in polynomial.items())


def scale(polynomial: Polynomial, factor: Coefficient) -> Polynomial:
    return multiply(polynomial, {(): plain(factor)})


def times(a: Monomial, b: Monomial) -> Monomial:
    return tuple(sorted(a + b)) if a and b else a or b


def multiply(a: Polynomial, b: Polynomial) -> Polynomial:
    within_limit("Too many terms in one product of the lifting", len(a) * len(b), MAX_PRODUCT)
    return collect((times(m, n), c * d) for m, c in a.items() for n, d in b.items())


def power(base: Polynomial, exponent: int) -> Polynomial:
    degree = exponent * max(1, max(map(len, base), default=0))
    within_limit("Too high a degree to lift", degree, MAX_DEGREE)
    result: Polynomial = {(): 1}
    for _ in range(exponent):
        result = multiply(result, base)
    return result


def without(monomial: Monomial, variable: int) -> Monomial:
    """Return `monomial` divided once by `variable`."""
    at = monomial.index(variable)
    return monomial[:at] + monomial[at + 1 :]


def gradient(polynomial: Polynomial) -> dict[int, Polynomial]:
    """Return the partial derivative by each variable that occurs."""
    partials: dict[int, Polynomial] = {}
    for monomial, value in polynomial.items():
        for variable in dict.fromkeys(monomial):
            partial = partials.setdefault(variable, {})
            partial[without(monomial, variable)] = value * monomial.count(variable)
    return partials


def to_sympy(
    polynomial: Polynomial, symbols: Sequence[sympy.Expr] | Mapping[int, sympy.Expr]
) -> sympy.Expr:
    return sympy.Add(
        *(
            sympy.Mul(value, *(symbols[v] for v in monomial))
            for monomial, value in polynomial.items()
        )
    )
