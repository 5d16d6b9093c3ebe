"""Plants: a source and its controls, with their parameters and initial state."""

import cmath
import functools
import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from gridkoop.devices.correction import Correction, is_learned, starting_values
from gridkoop.devices.device_type import INITIAL, NORTON, DeviceModel, DeviceType
from gridkoop.devices.equilibrium import Start, equilibrate
from gridkoop.devices.machine_type import MachineModel
from gridkoop.devices.placement import Site
from gridkoop.devices.plant_type import PlantType, plant_type, weights_of
from gridkoop.devices.tripping import TRIP, trippable
from gridkoop.network.meters import Meter
from gridkoop.network.solved import BASE_MVA
from gridkoop.support.errors import GridkoopError, named

#: The machine, its device, the kind of fault, and its size.
DataFault = tuple[str, str, str, str]


@dataclass(frozen=True)
class Plant:
    """One generating unit at equilibrium. `values` holds its constants and initial states."""

    site: Site
    models: tuple[MachineModel | DeviceModel, ...]
    plant_type: PlantType
    values: dict[str, Any]
    #: Values for set points that would otherwise be worked out.
    pinned: Mapping[str, float] = field(default_factory=dict)
    correction: Correction | None = None
    #: What its devices read elsewhere, and the plant that each of its `drives` acts on.
    meters: Mapping[str, Meter] = field(default_factory=dict)
    driven: Mapping[str, str] = field(default_factory=dict)

    @property
    def is_load(self) -> bool:
        return self.plant_type.source.role == "load"

    @property
    def size(self) -> float:
        """The machine's base as a multiple of the system's."""
        return self.site.rating_mva / BASE_MVA

    @property
    def parameters(self) -> dict[str, Any]:
        """The `values` that do not depend on the operating point."""
        names = "ws", "mbase", "terminal bus", *INITIAL * self.is_load, *self.plant_type.parameters
        own = {name: self.values[name] for name in names}
        for name in self.plant_type.meters:
            own |= dict(zip(weights_of(name), self._weights(name), strict=True))
        return own | {f"@{name}": value for name, value in self.pinned.items()}

    def _weights(self, name: str) -> list[float]:
        """Return a meter's weights for the plant's own terminal and base."""
        if name not in self.meters:
            raise GridkoopError(
                f"With these values machine {self.site.name} reads the {name}, which it did not "
                "before. Change them in the dyr file."
            )
        (a, b), source = self.meters[name].weights, self.site.source
        pair = a * source.ratio, b * self.size / source.ratio - a * source.ratio * source.step_up
        base = 1 if self.meters[name].circuit is None else self.size
        return [part / base for z in pair for part in (z.real, z.imag)]

    @property
    def impedance(self) -> complex:
        """Of a generator, in pu on its own base; a converter has none."""
        if not self.plant_type.rotates:
            return 0j
        return complex(*(self.evaluated(self.plant_type.source.signals[name]) for name in "rx"))

    @property
    def admittance(self) -> complex:
        """Of a shunt or a load, the part that stands in the network's matrix."""
        return complex(*(self.values.get(name, 0.0) for name in NORTON))

    def evaluated(self, e: Any) -> float:
        """Return an expression of the states and constants, at the start."""
        if e.is_Symbol or e.is_Number:
            return float(self.values[e.name] if e.is_Symbol else e)
        return float(e.subs({symbol: self.values[symbol.name] for symbol in e.free_symbols}))


def at_rest(
    plants: Sequence[Plant], phasors: Mapping[int, tuple[float, float]], same_form: bool = False
) -> tuple[list[Plant], list[DataFault]]:
    """Return the plants with the states and set points that their parameters call for.

    Those may call for other blocks too, unless each is to keep the `same_form`.
    """
    starts = []
    for plant in plants:
        values, kind = plant.parameters, plant.plant_type if same_form else form_of(plant)
        starts.append(
            Start(kind, values, *terminal_of(plant.site, cmath.rect(*phasors[plant.site.node])), [])
        )
    equilibrate(starts)
    rested, faults = [], []
    for plant, start in zip(plants, starts, strict=True):
        name, near = start.plant_type.source.angle, phasors[plant.site.node][1]
        start.values[name] = near + math.remainder(start.values[name] - near, math.tau)
        rested.append(replace(plant, plant_type=start.plant_type, values=start.values))
        remarks = [(d.name, text, "") for d in start.plant_type.devices for text in d.remarks]
        faults += [(plant.site.name, *fault) for fault in remarks + start.faults]
    return rested, faults


def form_of(plant: Plant) -> PlantType:
    """Return the type that a plant's parameters call for."""
    return _joined(forms_of(plant.models, plant.values, plant.site), plant.correction)


def forms_of(
    models: Sequence[MachineModel | DeviceModel], values: Mapping[str, Any], site: Site
) -> tuple[DeviceType, ...]:
    """Return the form of each of a plant's models, beside the others."""
    forms = [_form(model, values, site, ()) for model in models]
    for k, model in enumerate(models):
        if forms[k].wanted:
            given = {name for form in forms if form is not forms[k] for name in form.signals}
            forms[k] = _form(model, values, site, given) if given & forms[k].wanted else forms[k]
    if any(TRIP in form.signals for form in forms[1:]):
        forms[0] = trippable(forms[0])
    return (*forms,)


@functools.lru_cache(4096)
def _joined(forms: tuple[DeviceType, ...], correction: Correction | None) -> PlantType:
    return plant_type(correction.attached(forms) if correction else forms)


def with_correction(plant: Plant, correction: Correction | None) -> Plant:
    """Return a plant with another correction, which does nothing yet. It is not yet `at_rest`."""
    other = replace(plant, correction=correction)
    kind = form_of(other)
    values = {name: value for name, value in plant.values.items() if not is_learned(name)}
    return replace(other, plant_type=kind, values=values | starting_values(kind.parameters))


def terminal_of(site: Site, voltage: complex) -> tuple[complex, complex]:
    """Return the voltage and current, on the machine's base, behind any step-up transformer."""
    current = (site.power / voltage).conjugate() * BASE_MVA / site.rating_mva * site.source.ratio
    return voltage / site.source.ratio + site.source.step_up * current, current


def _form(
    model: MachineModel | DeviceModel,
    values: Mapping[str, Any],
    site: Site,
    signals: Collection[str],
) -> DeviceType:
    try:
        return model.form(values, signals)
    except GridkoopError as error:
        raise GridkoopError(f"{model.name} of machine {site.name}: {error}") from error


def reported(faults: Sequence[DataFault]) -> list[str]:
    """Return one warning for each kind of fault in each model."""
    grouped = defaultdict(list)
    for machine, device, kind, size in faults:
        grouped[device, kind].append(f"{machine} ({size})" if size else machine)
    return [
        f"{device} of {named('machine', at, 10)}: {kind}." for (device, kind), at in grouped.items()
    ]
