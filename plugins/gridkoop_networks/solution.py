"""A net whose power flow is the file's stored solution, or else one found from its set points."""

import copy
from collections import defaultdict
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

import gridkoop as gk
from gridkoop_networks.case import ISOLATED, SWING, Case, Generator, Injection
from gridkoop_networks.elements import add_injections, build_net

#: A file is solved if the power flow stays this close to its voltages, in pu and in degrees.
_SOLVED = (2e-3, 0.2)
_MOST_ROUNDS = 30


def solved_net(case: Case) -> Any:
    net, warnings = build_net(case), []
    case.held[:] = [held for held in case.held if held.on and case.buses[held.bus].kind != ISOLATED]
    stored = pd.DataFrame(
        [(case.buses[bus].vm or 1.0, case.buses[bus].va_degree) for bus in net.bus.index],
        net.bus.index,
        ["vm_pu", "va_degree"],
    )
    names = list(dict.fromkeys(held.name for held in case.held))
    devices = ", ".join(names[:12]) + " and others" * (len(names) > 12)
    trial = _at_stored(copy.deepcopy(net) if case.held else net, case, stored)
    if trial is not None:
        net = trial
        case.notes += [f"Held at their solved injection, with no controls: {devices}."] * bool(
            names
        )
    else:
        add_injections(net, case.held)
        warnings += _solve_anew(net, case, stored)
        warnings += [
            "With no stored solution, these are held at a rough injection from their schedules: "
            f"{devices}."
        ] * bool(names)
    if unfed := net.bus.index[net.bus.in_service & net.res_bus.vm_pu.isna()].tolist():
        case.notes.append(
            f"{len(unfed)} bus(es), such as {unfed[0]}, have no path to a swing bus, and are left "
            "out."
        )
    net.user_pf_options = {"max_iteration": 50} | (
        {} if _found_from_afar(net) else {"init": "results"}
    )
    net["notes"], net["warnings"] = case.notes[:40], warnings
    return net


def _converges(net: Any, start: Any = None, **options: Any) -> bool:
    """Run the power flow from the voltages `start`, or from a DC one."""
    if start is not None:
        net.res_bus = start.assign(p_mw=0.0, q_mvar=0.0).fillna({"vm_pu": 1.0, "va_degree": 0.0})
        stars = net.res_bus.loc[net.trafo3w.hv_bus, ["vm_pu", "va_degree"]].to_numpy()
        net.res_trafo3w = pd.DataFrame(
            stars, net.trafo3w.index, ["vm_internal_pu", "va_internal_degree"]
        )
    try:
        pp.runpp(
            net, init="dc" if start is None else "results", max_iteration=50, numba=False, **options
        )
    except pp.LoadflowNotConverged:
        return False
    except (UserWarning, ValueError, ArithmeticError, IndexError) as error:
        raise gk.GridkoopError(f"The power flow of {net.name} cannot be run: {error}") from error
    return bool(net.res_bus.vm_pu.min() > 0.3)


def _found_from_afar(net: Any) -> bool:
    """Tell whether pandapower's own start, which survives edits, leads to the same solution."""
    other = copy.deepcopy(net)
    return _converges(other) and bool((other.res_bus.vm_pu - net.res_bus.vm_pu).abs().max() < 1e-7)


def _at_stored(net: Any, case: Case, stored: Any) -> Any:
    """Return the net at the file's solution, with the held devices' injections, or None."""
    if len(stored) > 1 and not np.ptp(stored.va_degree.to_numpy()):
        return None
    if case.held:
        # Each terminal is pinned at its stored voltage, and what that takes is the injection.
        pinned, buses = copy.deepcopy(net), sorted({held.bus for held in case.held})
        for bus in set(buses) - set(net.ext_grid.bus):
            pp.create_ext_grid(pinned, bus, *stored.loc[bus])
        pinned.gen.loc[pinned.gen.bus.isin(buses), "in_service"] = False
        if not _converges(pinned, stored):
            return None
        taken = dict(
            zip(
                pinned.ext_grid.bus,
                pinned.res_ext_grid.p_mw + 1j * pinned.res_ext_grid.q_mvar,
                strict=True,
            )
        )
        for generator in case.generators:
            if generator.on and generator.bus in buses:
                taken[generator.bus] -= generator.power
        names = {held.bus: held.name for held in case.held}
        add_injections(net, [Injection(bus, names[bus], True, taken[bus]) for bus in buses])
    if not _converges(net, stored):
        return None
    gap = net.res_bus[["vm_pu", "va_degree"]] - stored
    moved = gap.vm_pu.abs().max(), ((gap.va_degree + 180) % 360 - 180).abs().max()
    return net if all(np.less(moved, _SOLVED)) else None


def _solve_anew(net: Any, case: Case, stored: Any) -> list[str]:
    """Solve with each plant at its set point, and then fix the voltages that it took."""
    plants: dict[int, list[Generator]] = defaultdict(list)
    for generator in case.generators:
        if generator.on:
            plants[generator.bus].append(generator)
    held = {
        bus: units[0].vm if units[0].regulated == bus or not case.limits_q else stored.vm_pu[bus]
        for bus, units in plants.items()
    }
    if case.limits_q:  # PSS/E's swing bus holds the voltage of its bus record
        held |= {bus: stored.vm_pu[bus] for bus in plants if case.buses[bus].kind == SWING}
    remote = {
        bus: (units[0].regulated, units[0].vm)
        for bus, units in plants.items()
        if units[0].regulated in case.buses
        and units[0].regulated != bus
        and case.buses[bus].kind != SWING
    }
    warnings, original = [], dict(held)
    if not _regulate(net, held, remote, stored, case.limits_q):
        if not (case.limits_q and _regulate(net, original, remote, stored, False)):
            raise gk.GridkoopError(
                f"{case.file} holds no solution, and its power flow does not converge."
            )
        warnings.append(
            f"The power flow of {case.file} converges only beyond the generators' reactive limits."
        )
    _hold(net, net.res_bus.vm_pu.dropna().to_dict())
    for table in (net.gen, net.ext_grid):
        table["q_stored_mvar"] = np.nan
    _converges(net, net.res_bus[["vm_pu", "va_degree"]])
    limits = (
        "within their reactive limits"
        if case.limits_q and not warnings
        else "with no reactive limits"
    )
    case.notes.append(
        f"{case.file} holds no solution, so it was solved with the generators at their set points, "
        f"{limits}, and with taps and shunts as stored. Voltages moved by up to "
        f"{(net.res_bus.vm_pu - stored.vm_pu).abs().max():.2g} pu."
    )
    return warnings


def _hold(net: Any, voltages: dict[int, float]) -> None:
    for table in (net.gen, net.ext_grid):
        table["vm_pu"] = table.bus.map(voltages).astype(float).fillna(table.vm_pu)


def _regulate(
    net: Any,
    held: dict[int, float],
    remote: dict[int, tuple[int, float]],
    start: Any,
    limited: bool,
) -> bool:
    """Move the `held` voltages of the plants that regulate a `remote` bus, by Broyden's method."""
    targets = sorted({bus for bus, _ in remote.values()})
    wanted, inverse = dict(remote.values()), np.eye(len(targets))
    step, before = np.zeros(len(targets)), np.zeros(len(targets))
    for _ in range(_MOST_ROUNDS):
        _hold(net, held)
        if not (
            _converges(net, start, enforce_q_lims=limited)
            or _converges(net, enforce_q_lims=limited)
        ):
            return False
        start = net.res_bus[["vm_pu", "va_degree"]]
        error = np.nan_to_num([start.vm_pu[bus] - wanted[bus] for bus in targets])
        change = error - before
        if np.abs(change if step.any() else error).max(initial=0) < 1e-7:  # there, or at its limits
            break
        if step.any():
            inverse += np.outer(step - inverse @ change, change) / (change @ change)
        step, before = np.clip(-inverse @ error, -0.05, 0.05), error
        for bus, (target, _) in remote.items():
            held[bus] = float(np.clip(held[bus] + step[targets.index(target)], 0.8, 1.2))
    return True
