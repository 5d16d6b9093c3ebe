"""The bundled generator models."""

from __future__ import annotations

from collections.abc import Callable

import gridkoop as gk


def classical(exciter: bool = False, governor: bool = False) -> gk.Machine:
    """Constant voltage behind x'd (options: exciter, governor)."""
    from gridkoop_machines.synchronous import Classical

    return Classical(exciter, governor)


def one_axis(exciter: bool = False, governor: bool = False) -> gk.Machine:
    """Field flux decay, with xq equal to x'd (options: exciter, governor)."""
    from gridkoop_machines.synchronous import OneAxis

    return OneAxis(exciter, governor)


def two_axis(exciter: bool = False, governor: bool = False) -> gk.Machine:
    """Transient flux on both axes, with x'q equal to x'd (options: exciter, governor)."""
    from gridkoop_machines.synchronous import TwoAxis

    return TwoAxis(exciter, governor)


@gk.hookimpl
def gridkoop_machines() -> dict[str, Callable[..., gk.Machine]]:
    return {"classical": classical, "one-axis": one_axis, "two-axis": two_axis}
