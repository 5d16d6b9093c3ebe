"""Where a plant's PMU is, and its phasors as they are at the machine's terminal."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from gridkoop.devices.plant import Plant
from gridkoop.grid.model import GridModel
from gridkoop.recordings.terminal_columns import Place
from gridkoop.recordings.terminals import Phasors
from gridkoop.support.arrays import ComplexArray
from gridkoop.support.errors import GridkoopError, listing, unknown

#: One place for every PMU, or a place for some machines by name, with "*" for the rest.
Location = str | Mapping[object, str] | None
TERMINAL, HIGH_SIDE = "terminal", "high-side"
_USUAL_REACTANCE, _MOST_REACTANCE = 0.12, 0.5  # of a step-up transformer, on the machine's base
_ALIKE = 0.02  # the difference within which two units' parameters and loading are the same


@dataclass(frozen=True)
class Meter:
    """A plant's PMU: its `place` in a recording, and whether the user has `stated` where it is.

    `chain` turns its voltage and current into the terminal's, through the `transformer`.
    """

    place: Place
    stated: bool
    chain: ComplexArray | None = None
    transformer: str = ""

    def at_terminal(self, phasors: Phasors, plant: Plant) -> tuple[Phasors, list[str]]:
        """Return a record as it is at the terminal, and warnings on what was assumed."""
        name, warnings = plant.site.name, []
        power = np.nanmedian((phasors.voltage * phasors.current.conj()).real)
        if self.stated and power < 0 < plant.site.power.real:
            signed = ("ir", "ii", "im", "p", "q")
            scales = tuple((q, k, -by if q in signed else by) for q, k, by in phasors.scales)
            phasors = replace(phasors, current=-phasors.current, scales=scales)
            warnings.append(
                f"The power of machine {name} is negative. It is taken to have the substation's "
                "sign, which counts towards the plant, and P and Q are reversed."
            )
        if self.chain is None:
            return phasors, warnings
        note = (
            f"The PMU of machine {name} is beyond {self.transformer or 'an unknown transformer'}."
        )
        return replace(
            phasors,
            chain=self.chain,
            guessed_reactance=0.0 if self.transformer else _USUAL_REACTANCE,
            notes=(*phasors.notes, note),
        ), warnings


def meters_of(model: GridModel, location: Location) -> list[Meter]:
    """Return the PMU of each of a model's plants."""
    if not isinstance(location, str | Mapping | None):
        raise GridkoopError(f"location is a word or a mapping, not {type(location).__name__}.")
    given = {"*": location} if isinstance(location, str) else dict(location or {})
    for other in (word for word in given.values() if word not in (TERMINAL, HIGH_SIDE)):
        raise unknown("location", other, (TERMINAL, HIGH_SIDE))
    chosen = {model.grid.machine(name): word for name, word in given.items() if name != "*"}
    meters = []
    for i, plant in enumerate(model.machines):
        site, word = plant.site, chosen.get(i, TERMINAL if plant.is_load else given.get("*"))
        place = Place(site.name, site.bus, site.rating_mva, model.grid.terminal_kv(plant))
        meters.append(
            _beyond(model, plant, place) if word == HIGH_SIDE else Meter(place, word is not None)
        )
    return meters


def _beyond(model: GridModel, plant: Plant, place: Place) -> Meter:
    """Return the PMU beyond the transformer of a generator's record, or else of its only branch."""
    flow, site, source = model.grid.flow, plant.site, plant.site.source
    if source.step_up:
        chain = np.array([[1 / source.ratio, source.step_up * source.ratio], [0, source.ratio]])
        high = replace(place, kv=flow.bus_kv[source.bus])
        return Meter(high, True, chain, "the transformer of its generator's record")
    sections = [section for section in flow.sections if site.node in section.nodes]
    others = {node for section in sections for node in section.nodes} - {site.node}
    buses = [bus for bus, node in flow.node_of.items() if node in others]
    if flow.is_network and len(others) == 1 and buses:
        size = sum(p.size for p in model.machines if p.site.node == site.node)
        stamps = (s.stamp if s.nodes[0] == site.node else s.stamp[::-1, ::-1] for s in sections)
        (low, outward), (inward, high_side) = np.sum(list(stamps), axis=0) / size
        if abs(1 / inward) < _MOST_REACTANCE:
            low += model.grid.loads[site.node] / size  # the plant's own consumption
            voltage = np.array([-high_side, -1]) / inward
            chain, bus = np.array([voltage, low * voltage + [outward, 0]]), buses[0]
            label = model.grid.topology.labels[bus]
            high = replace(place, bus=label, kv=None if flow.bus_kv[bus] == 1 else flow.bus_kv[bus])
            return Meter(high, True, chain, f"the case's transformer {site.bus}-{label}")
    return Meter(place, True, np.array([[1, 1j * _USUAL_REACTANCE], [0, 1]]))


def shared_by(plants: list[Plant]) -> tuple[list[str], list[str]]:
    """Return the note on a PMU that measures several units, and a warning if they differ."""
    names, first = listing(plant.site.name for plant in plants), plants[0]

    def numbers(plant: Plant) -> list[complex]:
        own = plant.plant_type.parameters
        return [plant.site.power / plant.size, *(plant.values[n] for n in own if own[n].continuous)]

    alike = all(
        plant.plant_type is first.plant_type
        and np.allclose(numbers(plant), numbers(first), _ALIKE, 1e-9)
        for plant in plants
    )
    warning = (
        f"Machines {names} share one PMU, but differ in the case in their models or their "
        "loading. Its record shows only their average."
    )
    note = f"Machines {names} share one PMU. They are taken to be alike, and all running."
    return [note], [warning] * (not alike)
