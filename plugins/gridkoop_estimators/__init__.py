"""The bundled estimators."""

from __future__ import annotations

from collections.abc import Callable

import gridkoop as gk


def edmd(data: gk.TrainingData) -> gk.Operator:
    """Least squares on pairs of samples: for data without noise."""
    from gridkoop_estimators.operators import from_increments

    return from_increments(data.increments.solve())


def ridge(data: gk.TrainingData, alpha: float | None = None) -> gk.Operator:
    """Least squares with a penalty: for ill-conditioned dictionaries (option: alpha)."""
    from gridkoop_estimators.operators import penalised

    return penalised(data, alpha)


def tls(data: gk.TrainingData) -> gk.Operator:
    """Total least squares: allows for noise on both samples of a pair."""
    from gridkoop_estimators.operators import total

    return total(data)


def hankel(data: gk.TrainingData, order: int | None = None) -> gk.Operator:
    """An operator of low rank, chosen from the data: for delays (option: order)."""
    from gridkoop_estimators.operators import truncated

    return truncated(data, order)


def generator(data: gk.TrainingData, width: float | None = None) -> gk.VectorField:
    """Weak-form fit of each state's own terms: for noisy or uneven data (option: width)."""
    from gridkoop_estimators.weak_form import structured

    return structured(data, width)


@gk.hookimpl
def gridkoop_estimators() -> dict[str, Callable[..., gk.Operator | gk.VectorField]]:
    return {"edmd": edmd, "ridge": ridge, "tls": tls, "generator": generator, "hankel": hankel}
