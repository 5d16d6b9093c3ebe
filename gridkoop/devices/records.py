"""Which records of a dyr file belong to which generator, and the values that they give."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from gridkoop.devices.device import ROLES, SOURCES
from gridkoop.devices.device_type import DeviceModel, device_model
from gridkoop.devices.dyr import Dyr, Record
from gridkoop.devices.machine_type import MachineModel, find_machine
from gridkoop.network.solved import Source
from gridkoop.support.errors import GridkoopError, listing
from gridkoop.support.registry import registry

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([EeDd][+-]?[0-9]{1,3})?")


@dataclass(frozen=True)
class Entered:
    """A record with its model, and its values by the names that they have in a plant."""

    record: Record
    model: DeviceModel | MachineModel
    values: dict[str, Any]

    @property
    def role(self) -> str:
        return self.model.role


@dataclass
class Matched:
    """The records of each generator in service, in the order of their roles."""

    units: dict[Source, list[Entered]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def match(
    dyr: Dyr, sources: Sequence[Source], labels: Mapping[int, str], skip_unknown: bool
) -> Matched:
    at_bus: dict[str, list[Source]] = defaultdict(list)
    for source in sources:
        at_bus[labels[source.bus]].append(source)
    slots: dict[Source, dict[str, Entered]] = defaultdict(dict)
    unknown: dict[str, list[str]] = defaultdict(list)
    models = {name: _model(name) for name in {record.model for record in dyr.records}}
    missing, repeated, idle = [], [], 0
    for record in dyr.records:
        here = [s for s in at_bus.get(record.bus, ()) if record.unit in (s.unit, "*")]
        live = [source for source in here if source.node is not None]
        if (model := models[record.model]) is None:
            # A load's or a relay's model may share its bus and id with an idle generator.
            unknown[record.model].append(record.bus)
        elif not record.bus.isdigit():
            raise GridkoopError(
                f"{record.place}: {record.model} is at {record.bus}, and must be at a bus number."
            )
        elif not here:
            missing.append(f"{record.model} at {record.bus} id {record.unit}")
        elif not live:
            idle += 1
        for source in live if model is not None else ():
            assert model is not None
            entered = Entered(record, model, _values(record, model))
            slot = "generator" if entered.role in SOURCES else entered.role
            if slot in slots[source]:
                repeated.append(
                    f"{slots[source][slot].record.model} at {record.bus} id {record.unit}"
                )
            slots[source][slot] = entered
    name, found = dyr.path.name, Matched(notes=list(dyr.notes))
    found.units = {s: [own[r] for r in ROLES if r in own] for s, own in slots.items()}
    if unknown:
        each = "; ".join(
            f"{model[:40]} ({len(buses)}, at {'bus ' * buses[0].isdigit()}"
            f"{listing(dict.fromkeys(buses), 8)})"
            for model, buses in sorted(unknown.items())[:200]
        )
        if not skip_unknown:
            raise GridkoopError(
                f"{name} names models that no plugin provides: {each}. Add them through the "
                "gridkoop_devices hook, or go on without them (skip_unknown=True, or "
                "--skip-unknown)."
            )
        found.notes.append(f"Left out, as no plugin provides them: {each}.")
        found.warnings.append(
            f"The results are without the unknown models {listing(sorted(unknown), 30)}."
        )
    if idle:
        found.notes.append(f"{name}: {idle} record(s) are of generators that are out of service.")
    if missing:
        found.warnings.append(
            f"{name} has records for generators that the network lacks: {listing(missing, 8)}."
        )
    if repeated:
        found.warnings.append(
            f"{name}: a later record of the same role replaces {listing(repeated, 8)}."
        )
    return found


def _model(name: str) -> DeviceModel | MachineModel | None:
    for kind in ("devices", "machines"):
        for key, entry in registry().entries[kind].items():
            if key.upper() == name:
                return device_model(entry) if kind == "devices" else find_machine(key)
    return None


def _values(record: Record, model: DeviceModel | MachineModel) -> dict[str, Any]:
    parameters, values = model.fields, dict[str, Any]()
    if len(record.fields) != len(parameters):
        raise GridkoopError(
            f"{record.place}: {record.model} takes {len(parameters)} values "
            f"({listing((name.rpartition('.')[2] for name in parameters), 40)}), and the record "
            f"has {len(record.fields)}."
        )
    for (name, parameter), given in zip(parameters.items(), record.fields, strict=True):
        text = given.text.replace("−", "-")
        number = float(text.upper().replace("D", "E")) if _NUMBER.fullmatch(text) else math.nan
        if parameter.unit == "name":
            values[name] = str(int(number)) if number.is_integer() else text
        elif not math.isfinite(number):
            raise GridkoopError(f"{record.place}: {name} is {text[:40]!r}, which is not a number.")
        elif wanted := parameter.objection(number):
            meaning = f" ({parameter.meaning})" * bool(parameter.meaning)
            raise GridkoopError(
                f"{record.place}: {name}{meaning} is {number:g}, and must {wanted}."
            )
        else:
            values[name] = int(number) if parameter.choices else number
    return values
