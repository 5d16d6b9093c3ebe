"""The bundled observable families. All are functions of the deviation from the equilibrium."""

from __future__ import annotations

from collections.abc import Callable

import gridkoop as gk


def lie(model: gk.Model, depth: int = 1, couplings: int | None = None) -> gk.Dictionary:
    """The terms of the model's lifted equations (options: depth, couplings)."""
    return gk.Dictionary.from_lifting(model, depth, couplings)


def lie_plants(model: gk.Model) -> gk.Dictionary:
    """Parameter estimation of each plant, by generator; other estimators regress on its terms."""
    return gk.Dictionary.from_plants(model)


def lie_paper(model: gk.Model, printed: bool = False) -> gk.Dictionary:
    """The set of Netto et al., in absolute angles and with no constant (option: printed)."""
    from gridkoop_dictionaries.paper import observables

    return gk.Dictionary.from_expressions(model, observables(model, printed))


def linear(model: gk.Model) -> gk.Dictionary:
    """The states alone, as in plain dynamic mode decomposition."""
    return poly(model, degree=1, constant=False)


def poly(model: gk.Model, degree: int = 2, constant: bool = True) -> gk.Dictionary:
    """All monomials up to a degree (options: degree, constant)."""
    from gridkoop_dictionaries.baselines import monomials

    return gk.Dictionary.from_expressions(model, *monomials(model, degree, constant))


def rbf(model: gk.Model, size: int | None = None, seed: int = 0) -> gk.Dictionary:
    """The states and thin-plate splines at random centres (options: size, seed)."""
    from gridkoop_dictionaries.baselines import thin_plates

    return gk.Dictionary.from_expressions(model, *thin_plates(model, size, seed))


def delay(model: gk.Model, delays: int = 20) -> gk.Dictionary:
    """The signals now and at earlier samples; needs no equations (option: delays)."""
    return gk.Dictionary.from_delays(model, delays)


@gk.hookimpl
def gridkoop_dictionaries() -> dict[str, Callable[..., gk.Dictionary]]:
    return {
        "lie": lie,
        "lie-plants": lie_plants,
        "lie-paper": lie_paper,
        "linear": linear,
        "poly": poly,
        "rbf": rbf,
        "delay": delay,
    }
