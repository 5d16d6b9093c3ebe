"""Which severe disturbance a study or a simulation takes."""

import re
from dataclasses import replace

from gridkoop.network.topology import branch_text
from gridkoop.stability.clearing import clearing_time
from gridkoop.support.errors import GridkoopError
from gridkoop.system.events import BranchName, Bus, Fault, Scenario
from gridkoop.system.model import Model


def near_critical(model: Model, bus: Bus, trip: BranchName | None) -> Fault:
    """Return the fault that lasts nine tenths of its critical time."""
    seconds = clearing_time(model, bus, trip).seconds
    return Fault(bus, 0.1, 0.1 if seconds is None else round(0.9 * seconds, 3), trip)


def default_scenario(model: Model) -> Scenario:
    """Return the case's own severe disturbance, or one made up for a case that names none."""
    scenario = model.scenario
    if scenario.fault or scenario.deviation:
        return scenario
    if (bus := model.severest_bus()) is not None:
        return replace(scenario, fault=near_critical(model, bus, None))
    return replace(scenario, deviation=tuple(2 * model.spread(0.5, 1.0, None)))


def chosen_scenario(
    model: Model,
    bus: Bus | None,
    clear: float | None,
    trip: BranchName | None,
    deviation: tuple[float, ...] | None,
    retimed: bool,
) -> Scenario:
    """Return the default scenario with the user's changes.

    A fault that is changed, or `retimed` for other machines, is near critical unless `clear`.
    """
    if deviation:
        return replace(model.scenario, fault=None, deviation=deviation)
    if bus is None:
        default = default_scenario(model)
        if not (trip or clear is not None or (retimed and default.fault)):
            return default
        if default.fault is None:
            raise GridkoopError("--trip and --clear go with --fault.")
        bus, trip = default.fault.bus, trip or default.fault.trip
    fault = near_critical(model, bus, trip) if clear is None else Fault(bus, 0.1, clear, trip)
    return replace(model.scenario, fault=fault, deviation=None)


def describe(scenario: Scenario, model: Model) -> str:
    if fault := scenario.fault:
        trip = f", cleared by opening {branch_text(fault.trip)}" if fault.trip else ""
        ms = f"{1000 * fault.duration:g}"
        article = "an" if re.match(r"8|1[18]\b", ms) else "a"
        return f"{article} {ms} ms fault at {'bus ' * model.is_grid}{fault.bus}{trip}"
    moved = zip(model.state_names, scenario.deviation or (), strict=False)
    return "a start away from equilibrium by " + (
        ", ".join(f"{name} {value:+g}" for name, value in moved if value) or "nothing"
    )
