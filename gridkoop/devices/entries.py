"""A dyr record as the values of a registered model."""

import functools
import math
import re
from dataclasses import dataclass
from typing import Any

from gridkoop.devices.device_type import DeviceModel, device_model
from gridkoop.devices.dyr import Field, Record
from gridkoop.devices.machine import Parameter
from gridkoop.devices.machine_type import MachineModel, find_machine
from gridkoop.support.errors import GridkoopError, listing
from gridkoop.support.registry import registry

#: The fifth and sixth letters of a load model's name say what its record's number is: a bus, an
#: owner, a zone or an area, or nothing, for all loads. The narrower overrules the wider.
SCOPES = ("BL", "OW", "ZN", "AR", "AL")
#: How many numbers stand between the name and the values of a user-written model.
_HEADINGS = {"USRMDL": 6, "USRLOD": 7}
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([EeDd][+-]?[0-9]{1,3})?")


@dataclass(frozen=True)
class Entered:
    """A record with its model, and its values and fields by the names that they have in a plant."""

    record: Record
    model: DeviceModel | MachineModel
    values: dict[str, Any]
    fields: dict[str, Field]
    #: Whether it may stand for several units.
    shared: bool
    #: How it was read, if not in the model's own order.
    layout: str = ""

    @property
    def role(self) -> str:
        return self.model.role


@dataclass(frozen=True)
class Named:
    """What the name in a record stands for. A `heading` of numbers may come before its values."""

    model: DeviceModel | MachineModel
    scope: str = SCOPES[0]
    heading: int = 0

    @staticmethod
    def find(name: str) -> "Named | None":
        if model := _registered(name):
            return Named(model)
        wrapper, _, name = name.rpartition(":")
        if wrapper and wrapper not in _HEADINGS:
            return None
        heading = _HEADINGS.get(wrapper, 0)
        # PSS/E drops the U of a name such as REGCAU1 when it makes that a standard model.
        if model := _registered(name) or _registered(re.sub(r"U(\d)$", r"\1", name)):
            return Named(model, heading=heading)
        model = _registered(f"{name[:4]}BL{name[6:]}") if name[4:6] in SCOPES else None
        return Named(model, name[4:6], heading) if model and model.role == "load" else None

    def entered(self, record: Record) -> Entered:
        fields, parameters = self._own_fields(record), self.model.fields
        layouts = [list(parameters), *self.model.layouts]
        if not (names := next((own for own in layouts if len(own) == len(fields)), None)) and (
            fields or parameters
        ):
            raise GridkoopError(
                f"{record.place}: {record.model} takes {len(parameters)} values "
                f"({_spelled(layouts[0])}), and the record has {len(fields)}."
            )
        given = {name: field for name, field in zip(names or (), fields, strict=True) if name}
        value = functools.partial(_value, record)
        values = {
            name: value(name, parameter, given[name].text if name in given else "0")
            for name, parameter in parameters.items()
        }
        layout = _spelled(names) if names and names is not layouts[0] else ""
        shared = record.unit == "*" or self.scope != SCOPES[0]
        return Entered(record, self.model, values, given, shared, layout)

    def _own_fields(self, record: Record) -> tuple[Field, ...]:
        if not self.heading:
            return record.fields
        counts, fields = record.fields[3:5], record.fields[1 + self.heading :]
        if len(counts) < 2 or not all(count.text.isdecimal() for count in counts):
            raise GridkoopError(
                f"{record.place}: {record.model} needs {self.heading} whole numbers after its name."
            )
        if (stated := sum(int(count.text[:9]) for count in counts)) != len(fields):
            raise GridkoopError(
                f"{record.place}: {record.model} says that it has {stated} values, and it has "
                f"{len(fields)}."
            )
        return fields


def _spelled(names: list[str]) -> str:
    return listing((name.rpartition(".")[2] or "one that is passed over" for name in names), 40)


def _registered(name: str) -> DeviceModel | MachineModel | None:
    for kind in ("devices", "machines"):
        for key, entry in registry().entries[kind].items():
            if key.upper() == name:
                return device_model(entry) if kind == "devices" else find_machine(key)
    return None


def _value(record: Record, name: str, parameter: Parameter, text: str) -> Any:
    text = text.replace("−", "-")
    number = float(text.upper().replace("D", "E")) if _NUMBER.fullmatch(text) else math.nan
    if parameter.textual:
        number = abs(number) if parameter.unit == "bus" else number
        return str(int(number)) if number.is_integer() else text
    if not math.isfinite(number):
        raise GridkoopError(f"{record.place}: {name} is {text[:40]!r}, which is not a number.")
    if wanted := parameter.objection(number):
        meaning = f" ({parameter.meaning})" * bool(parameter.meaning)
        raise GridkoopError(f"{record.place}: {name}{meaning} is {number:g}, and must {wanted}.")
    return int(number) if parameter.choices else number
