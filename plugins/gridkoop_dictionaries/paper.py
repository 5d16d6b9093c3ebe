"""The observables that Netto et al. list, for one machine and for many."""

import itertools

import sympy

import gridkoop as gk

MAX_MACHINES = 90


def observables(model: gk.Model, printed: bool) -> list[sympy.Expr]:
    """Return the set. With `printed`, sin·cos stands for ω·sin, as in their Table III's numbers."""
    if not 0 < len(model.speeds) == len(model.angles) <= MAX_MACHINES:
        raise gk.GridkoopError(
            f"lie-paper is for grids of up to {MAX_MACHINES} machines, each with a speed; use lie."
        )
    delta, omega = ([model.deviations[i] for i in group] for group in (model.angles, model.speeds))
    sin, cos = [sympy.sin(d) for d in delta], [sympy.cos(d) for d in delta]
    terms = list(model.deviations)
    if len(delta) == 1:
        return [
            *terms,
            sin[0],
            cos[0],
            sin[0] * (cos[0] if printed else omega[0]),
            omega[0] * cos[0],
        ]
    if printed:
        raise gk.GridkoopError("The option printed of lie-paper is for one machine.")
    terms += [w * f for w, s, c in zip(omega, sin, cos, strict=True) for f in (s, c)]
    for i, j in itertools.combinations(range(len(delta)), 2):
        products = [a[i] * b[j] for a in (sin, cos) for b in (sin, cos)]
        terms += [factor * product for factor in (1, omega[i], omega[j]) for product in products]
    return terms
