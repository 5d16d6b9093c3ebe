"""Which terms can share a variable: those whose arguments are small multiples of one base."""

import math
from collections.abc import Hashable
from fractions import Fraction

import sympy

from gridkoop.lifting import polynomial as poly
from gridkoop.lifting.polynomial import Coefficient, Polynomial

# Sharing raises the degree: e^(x/18) and e^(x/20) as powers of e^(x/180) would cost degree ten.
_LARGEST_MULTIPLE = 6


def ratio(a: Coefficient, b: Coefficient) -> Coefficient:
    """Return a / b, exactly unless either is a float."""
    if b in (1, -1):
        return poly.plain(a * b)
    floating = isinstance(a, float) or isinstance(b, float)
    return poly.plain(a / b if floating else sympy.sympify(a) / b)


def as_fraction(value: Coefficient) -> Fraction | None:
    """Return `value` as a simple fraction if it is one, a float to within its rounding."""
    if isinstance(value, float):
        near = Fraction(value).limit_denominator(1000) if math.isfinite(value) else Fraction(0)
        return near if abs(near - value) <= 4e-16 * abs(value) else None
    if isinstance(value, int):
        return Fraction(value)
    return Fraction(value.p, value.q) if value.is_Rational else None


def direction(argument: Polynomial, *, numeric: bool = False) -> tuple[Hashable, Coefficient]:
    """Split `argument` into a key that all its multiples share, and its own factor.

    With `numeric` the factor is a plain number, whose sign is therefore known.
    """
    lead = argument[min(argument, key=lambda monomial: (not monomial, monomial))]
    if numeric and not isinstance(lead, int | float):
        lead = poly.plain(lead.as_coeff_Mul()[0])
    return frozenset((m, _rounded(ratio(c, lead))) for m, c in argument.items()), lead


def _rounded(value: Coefficient) -> Hashable:
    if isinstance(value, float):
        fraction = as_fraction(value)
        return float(f"{value:.15g}") if fraction is None else fraction
    return as_fraction(value) or value


class Bases:
    """The bases found so far for each family of terms.

    A later term can call for a finer base (eˣ after e²ˣ). `refined` then tells the caller to
    start again, as the variables made from the coarser base are no longer wanted.
    """

    def __init__(self, largest: int = _LARGEST_MULTIPLE) -> None:
        self._largest = largest
        self.refined = False
        self._families: dict[Hashable, list[tuple[Coefficient, int]]] = {}

    def multiple(self, family: Hashable, factor: Coefficient) -> tuple[Coefficient, int]:
        """Return a base and a whole number whose product is `factor`."""
        bases = self._families.setdefault(family, [])
        shares = [as_fraction(ratio(factor, base)) for base, _ in bases]
        for position in sorted(range(len(bases)), key=lambda i: abs(shares[i] or 0) != 1):
            (base, largest), share = bases[position], shares[position]
            if share is None:
                continue
            needed = max(largest * share.denominator, abs(share.numerator))
            if needed <= self._largest:
                self.refined |= share.denominator > 1
                bases[position] = ratio(base, share.denominator), needed
                return bases[position][0], share.numerator
        bases.append((factor, 1))
        return factor, 1
