"""From polynomial to quadratic-linear form, by taking monomials as further variables.

Why it ends: let the pool be every divisor of every term of the system. The derivative of a
pool monomial m has terms (m/x)·t, with t a term in the derivative of x, so each is a product of two
pool monomials. The search takes from the pool only what it needs, and then a bounded branch
and bound looks for a smaller set.

Monomials are packed into integers, sixteen bits an exponent, so that a product is a sum. A
quotient that does not exist borrows from the next field, and equals no monomial in use.
"""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence

from gridkoop.lifting import polynomial as poly
from gridkoop.lifting.polynomial import Monomial, Polynomial
from gridkoop.support.errors import within_limit

MAX_MONOMIALS = 5_000
_MAX_TERMS = 2_000_000
_BITS = 16
_SEARCH_STEPS = 3_000
_SEARCH_SIZE = 12  # larger sets are kept as they are found
_MOST_DIVISORS = 2_000


def quadratize(derivatives: Sequence[Polynomial]) -> tuple[list[Monomial], list[Polynomial]]:
    """Return the monomials that become variables, and all derivatives, of degree two at most."""
    if all(len(monomial) <= 2 for derivative in derivatives for monomial in derivative):
        return [], list(derivatives)
    search = _Search(derivatives)
    added = sorted(map(_unpack, search.best()), key=lambda monomial: (len(monomial), monomial))
    names: dict[int, Monomial] = {0: ()}
    names |= {
        _pack(m): (i,) for i, m in enumerate([*((v,) for v in range(len(derivatives))), *added])
    }

    def rewritten(derivative: Polynomial) -> Polynomial:
        return poly.collect((factored(monomial), value) for monomial, value in derivative.items())

    def factored(monomial: Monomial) -> Monomial:
        if len(monomial) <= 2:
            return monomial
        packed = _pack(monomial)
        part = next(part for part in names if packed - part in names)
        return poly.times(names[part], names[packed - part])

    added_derivatives = [
        poly.add(
            *(poly.multiply(p, derivatives[v]) for v, p in poly.gradient({monomial: 1}).items())
        )
        for monomial in added
    ]
    return added, [rewritten(derivative) for derivative in (*derivatives, *added_derivatives)]


def _pack(monomial: Monomial) -> int:
    return sum(1 << (_BITS * variable) for variable in monomial)


def _unpack(packed: int) -> Monomial:
    monomial: list[int] = []
    while packed:
        variable = ((packed & -packed).bit_length() - 1) // _BITS
        exponent = (packed >> (_BITS * variable)) & ((1 << _BITS) - 1)
        monomial += [variable] * exponent
        packed -= exponent << (_BITS * variable)
    return tuple(monomial)


def _divisors(packed: int) -> Iterator[int]:
    powers = Counter(_unpack(packed)).items()
    choices = [[k << (_BITS * variable) for k in range(top + 1)] for variable, top in powers]
    return itertools.islice(map(sum, itertools.product(*choices)), _MOST_DIVISORS)


class _Search:
    def __init__(self, derivatives: Sequence[Polynomial]) -> None:
        self._terms = [[_pack(monomial) for monomial in derivative] for derivative in derivatives]
        self._given = {0, *(_pack((variable,)) for variable in range(len(derivatives)))}
        self._high = [_pack(m) for derivative in derivatives for m in derivative if len(m) > 2]
        self._steps = _SEARCH_STEPS

    def best(self) -> set[int]:
        chosen = self._from_pool()
        if len(chosen) <= _SEARCH_SIZE * 4:
            for size in range(1, min(len(chosen), _SEARCH_SIZE)):
                found = self._branch(self._given, self._high, size)
                if found is not None:
                    return found - self._given
        return chosen

    def _factor_pairs(self, packed: int) -> list[tuple[int, int]]:
        """Return each term of the derivative of a monomial, as its two pool factors."""
        return [
            (packed - _pack((variable,)), term)
            for variable in dict.fromkeys(_unpack(packed))
            for term in self._terms[variable]
        ]

    def _from_pool(self) -> set[int]:
        pool = {divisor for terms in self._terms for term in terms for divisor in _divisors(term)}
        chosen, pending = set(self._given), [(0, term) for term in self._high]
        for a, b in pending:  # grows as monomials are taken
            total = a + b
            if (a in chosen and b in chosen) or any(total - part in chosen for part in chosen):
                continue
            single = [total - part for part in chosen if total - part in pool]
            wanted = {min(single, key=lambda m: (len(_unpack(m)), m))} if single else {a, b}
            for monomial in sorted(wanted - chosen):
                chosen.add(monomial)
                pending += self._factor_pairs(monomial)
            advice = "Use the polynomial form, without quadratic=True."
            within_limit(
                "The quadratic form needs too many variables",
                len(chosen) - len(self._given),
                MAX_MONOMIALS,
                advice,
            )
            within_limit("The quadratic form has too many terms", len(pending), _MAX_TERMS, advice)
        return chosen - self._given

    def _branch(self, chosen: set[int], terms: list[int], room: int) -> set[int] | None:
        """Return a superset of `chosen`, larger by `room` at most, that serves every term."""
        if self._steps <= 0:
            return None
        self._steps -= 1 + len(terms) // 20
        open_terms = [t for t in terms if not any(t - part in chosen for part in chosen)]
        if not open_terms:
            return chosen
        if room == 0:
            return None
        term = min(open_terms, key=lambda t: (len(_unpack(t)), t))
        splits = [{part, term - part} - chosen for part in _divisors(term) if 2 * part <= term]
        for new in sorted(splits, key=lambda s: (len(s), max(len(_unpack(m)) for m in s))):
            if len(new) <= room and self._steps > 0:
                more = [a + b for monomial in sorted(new) for a, b in self._factor_pairs(monomial)]
                found = self._branch(chosen | new, open_terms + more, room - len(new))
                if found is not None:
                    return found
        return None
