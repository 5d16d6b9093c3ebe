"""A third-party dictionary. Copy this folder, rename it, and pip install it."""

from __future__ import annotations

from collections.abc import Callable

import gridkoop as gk


def harmonics(model: gk.Model, order: int = 2) -> gk.Dictionary:
    """The states, the constant, and harmonics of each rotor angle (option: order)."""
    import sympy  # here, so that listing plugins stays quick

    angles = [model.deviations[k] for k in model.angles]
    multiples = [k * angle for angle in angles for k in range(1, order + 1)]
    waves = [wave(angle) for angle in multiples for wave in (sympy.sin, sympy.cos)]
    return gk.Dictionary.from_expressions(model, [*model.deviations, 1, *waves])


@gk.hookimpl
def gridkoop_dictionaries() -> dict[str, Callable[..., gk.Dictionary]]:
    return {"harmonics": harmonics}
