"""Machines with their model, parameters and initial state."""

import cmath
import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gridkoop.devices.machine_type import MachineType, find_machine_type
from gridkoop.devices.placement import Site
from gridkoop.errors import GridkoopError, listing, unknown
from gridkoop.network.powerflow import BASE_MVA
from gridkoop.network.topology import label

#: One model for every machine, or a model for some by name, with "*" for the rest.
MachineChoice = str | Mapping[Any, str] | None


@dataclass(frozen=True)
class Plant:
    """A machine at equilibrium. `values` holds its constants and its initial states, by name."""

    site: Site
    machine_type: MachineType
    values: dict[str, float]

    @property
    def size(self) -> float:
        """The machine's base as a multiple of the system's."""
        return self.site.rating_mva / BASE_MVA

    @property
    def reactance(self) -> float:
        """In pu on the system's base."""
        return self.values[self.machine_type.machine.reactance] / self.size


def by_machine(choice: MachineChoice) -> dict[Any, str]:
    """Return a choice as each machine's model, with "*" for all the others."""
    return {"*": choice} if isinstance(choice, str) else dict(choice or {})


def initialise(
    sites: list[Site],
    phasors: list[tuple[float, float]],
    frequency_hz: float,
    choice: MachineChoice,
    typical: bool,
) -> tuple[list[Plant], list[str]]:
    """Return each plant in equilibrium with its terminal voltage (magnitude, angle), and notes."""
    by_name = {label(name): model for name, model in by_machine(choice).items()}
    names = [site.name for site in sites]
    for name in by_name.keys() - {"*", *names}:
        raise unknown("machine name", name, names)
    plants, notes = [], []
    guessed: dict[str, list[str]] = defaultdict(list)
    for site, (magnitude, angle) in zip(sites, phasors, strict=True):
        machine_type = find_machine_type(
            by_name.get(site.name) or by_name.get("*") or _listed_model(site)
        )
        given = {name: site.row.number(name) for name in machine_type.machine.parameters}
        if other := machine_type.machine.substitute(
            {k: v for k, v in given.items() if v is not None}
        ):
            machine_type = find_machine_type(other[0])
            notes.append(f"Machine {site.name} is modelled as {other[0]}: {other[1]}")
        values, assumed = _parameters(site, machine_type, typical)
        if assumed:
            stated = (
                f"{name} = {machine_type.machine.parameters[name].typical:g}" for name in assumed
            )
            rating = site.rating_mva * _rating_over_base(site, machine_type)
            guessed[listing(stated)].append(f"{site.name} ({rating:.0f} MVA)")
        values["ws"] = 2 * math.pi * frequency_hz
        voltage = cmath.rect(magnitude, angle)
        current = (site.power / voltage).conjugate() * BASE_MVA / site.rating_mva
        values |= machine_type.initial(values, voltage, current)
        values["delta"] = angle + math.remainder(values["delta"] - angle, math.tau)
        plants.append(Plant(site, machine_type, values))
    notes += [
        f"Typical values, not data, stand for machine {listing(machines, 6)}: {text}, on the "
        "machine's own rating."
        for text, machines in guessed.items()
    ]
    return plants, notes


def _listed_model(site: Site) -> str:
    model = site.row.text("model") or "classical"
    for option in ("exciter", "governor"):
        if site.row.flag(option, False):
            model += ("," if ":" in model else ":") + option
    return model


def _rating_over_base(site: Site, machine_type: MachineType) -> float:
    """Judge the rating of a machine whose data is on 100 MVA: by its reactance, or its output."""
    if site.row.number("sn_mva") is not None:
        return 1.0
    name = machine_type.machine.reactance
    given, typical = site.row.number(name), machine_type.machine.parameters[name].typical
    return typical / given if typical and given and given > 0 else max(1.25 * abs(site.power), 0.01)


def _parameters(
    site: Site, machine_type: MachineType, typical: bool
) -> tuple[dict[str, float], list[str]]:
    row, values, assumed = site.row, {}, []
    for name, parameter in machine_type.machine.parameters.items():
        value = row.number(name)
        if value is None and typical and parameter.typical is not None:
            value = parameter.typical * _rating_over_base(site, machine_type) ** parameter.scales
            assumed.append(name)
        if value is None:
            if row.has(name):
                raise GridkoopError(f"{row.place}: {name} is empty.")
            raise GridkoopError(
                f"{row.place}: there is no column {name} ({parameter.unit}), which the "
                f"{machine_type.name} model needs. The columns are {listing(row.columns, 20)}."
            )
        if value < 0 or (value == 0 and not parameter.may_be_zero):
            wanted = "not be negative" if parameter.may_be_zero else "be positive"
            raise GridkoopError(
                f"{row.place}: {name} is {value:g} at bus {site.bus}, and must {wanted}."
            )
        values[name] = value
    return values, assumed
