"""The usual dictionaries, which know nothing of the equations."""

import itertools
import math
import numbers
from collections import Counter

import numpy as np
import sympy

import gridkoop as gk

MAX_OBSERVABLES = 8_000
_MAX_DISTANCE_TERMS = 400_000

Named = tuple[list[sympy.Expr], list[str]]


def _check(name: str, value: object, least: int, most: int) -> None:
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise gk.GridkoopError(
            f"{name} must be a whole number from {least} to {most}, not {value!r}."
        )


def monomials(model: gk.Model, degree: int, constant: bool) -> Named:
    _check("degree", degree, 1, 100)
    states = model.deviations
    if (count := math.comb(len(states) + degree, degree) - (not constant)) > MAX_OBSERVABLES:
        raise gk.GridkoopError(
            f"Degree {degree} in {len(states)} states gives {count:,} monomials, and the limit is "
            f"{MAX_OBSERVABLES:,}."
        )
    terms, names = [], []
    for order in [1, *[0] * constant, *range(2, degree + 1)]:
        for factors in itertools.combinations_with_replacement(states, order):
            terms.append(sympy.Mul(*factors, evaluate=False))
            powers = Counter(factor.name for factor in factors).items()
            names.append("*".join(name if k == 1 else f"{name}**{k}" for name, k in powers) or "1")
    return terms, names


def thin_plates(model: gk.Model, size: int | None, seed: int) -> Named:
    """Return the states and r²·log r about centres within the reach of `sample`'s defaults."""
    states, n = model.deviations, len(model.deviations)
    most = max(n + 1, min(MAX_OBSERVABLES, n + _MAX_DISTANCE_TERMS // n))
    size = min(n + max(17, 5 * n), most) if size is None else size
    _check("size, which counts the states,", size, n + 1, most)
    _check("seed", seed, 0, 2**63)
    centres = np.random.default_rng(seed).uniform(-1, 1, (size - n, n)) * model.spread(
        0.5, 1.0, None
    )
    terms = list(states)
    for centre in centres:
        gaps = [sympy.Add(x, -c, evaluate=False) for x, c in zip(states, centre, strict=True)]
        square = sympy.Add(*(sympy.Pow(gap, 2, evaluate=False) for gap in gaps), evaluate=False)
        # The tiny term gives the limit, zero, at a centre itself.
        logarithm = sympy.log(sympy.Add(square, 1e-300, evaluate=False), evaluate=False)
        terms.append(sympy.Mul(0.5, square, logarithm, evaluate=False))
    return terms, [x.name for x in states] + [
        f"thin_plate(centre {k + 1})" for k in range(size - n)
    ]
