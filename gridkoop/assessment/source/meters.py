"""What a recording measures of a network: at each meter, the voltage and the power that leaves."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridkoop.recordings.channels import RADIANS, Channel
from gridkoop.recordings.reading import Recording
from gridkoop.recordings.terminal_columns import quantity_of
from gridkoop.recordings.terminals import evenly
from gridkoop.support.arrays import BoolArray, ComplexArray, FloatArray
from gridkoop.support.errors import GridkoopError, listing, unknown, within_limit

MAX_VALUES = 20_000_000  # frames times meters
_NAME = re.compile(
    r"(v[mari]|i[mari]|[pq])_([^\s:-]+)(?:-([^\s:]+)(?::(\S+))?)?"
    r"(?: \[(.*)\])?(?: \(\S+\))?(?: #\d+)?"
)
_CIRCUIT = re.compile(r"(?i)\b(?:ckt|circuit|id)\b[\s_'\"]*(\w+)")
_TO_PU = {"MW": 1e-2, "Mvar": 1e-2, "kW": 1e-5, "kV": 1.0, "V": 1e-3, "kA": 1.0, "A": 1e-3}
_LEAST_KNOWN = 0.5
_NEEDS = (
    "Name the columns like vm_7, va_7, and im_7-8:1 with ia_7-8:1 or p_7-8:1 with q_7-8:1; or "
    "match them with --map vm_7=COLUMN."
)


@dataclass(frozen=True)
class Meter:
    """It is at `bus`, on the `circuit` to the bus `far`. With none, `bus` names a plant."""

    bus: str
    far: str = ""
    circuit: str = ""

    def __str__(self) -> str:
        return f"{self.bus}-{self.far}:{self.circuit}" if self.far else f"plant {self.bus}"


@dataclass(frozen=True, eq=False)
class Measured:
    """By frame and meter: the `voltage` as ln V + jθ, the `power` that flows into the branch or
    out of the plant, in pu on 100 MVA, and whether those are `known` or bridged.
    """

    t: FloatArray
    meters: list[Meter]
    voltage: ComplexArray
    power: ComplexArray
    known: BoolArray
    #: Whether the voltages are in pu.
    per_unit: bool
    titles: dict[str, str]
    notes: list[str]


def _meaning(channel: Channel) -> tuple[str, Meter, str] | None:
    """Return a channel's quantity, its place, and any name of its bus."""
    if found := _NAME.fullmatch(channel.name):
        quantity, bus, far, circuit, title = found.groups("")
        return quantity, Meter(bus, far, circuit or "1" * bool(far)), title
    bare = re.sub(r"\[.*?\]|\b[VIvi]1\b|\d+\.?\d* ?kV\b", " ", _CIRCUIT.sub(" ", channel.name))
    numbers, own = re.findall(r"\d+", bare), quantity_of(channel)
    if not (own and _NAME.match(f"{own}_1") and len(numbers) == (1 if own[0] == "v" else 2)):
        return None
    named = _CIRCUIT.search(channel.name)
    return own, Meter(*numbers, *[named[1] if named else "1"] * (len(numbers) == 2)), ""


def measured(recording: Recording, columns: Mapping[str, str]) -> Measured:
    places: dict[Meter, dict[str, tuple[FloatArray, str]]] = defaultdict(dict)
    titles, notes, names = dict[str, str](), [], {column: name for name, column in columns.items()}
    for name, column in columns.items():
        if column not in recording.names:
            raise unknown("column", column, recording.names)
        if not _NAME.fullmatch(name):
            raise GridkoopError(f"'{name}' is no quantity at a place. {_NEEDS}")
    for channel, values in zip(recording.channels, recording.x.T, strict=True):
        own = Channel(names[channel.name]) if channel.name in names else channel
        if meaning := _meaning(own):
            quantity, place, title = meaning
            titles[place.bus] = title or titles.get(place.bus, "")
            earlier = places[place].get(quantity)  # one that is listed twice fills the other's gaps
            values = (
                values if earlier is None else np.where(np.isnan(earlier[0]), values, earlier[0])
            )
            places[place][quantity] = values, channel.unit
    within_limit("Too many values", len(recording.t) * len(places), MAX_VALUES, "Use --window.")
    meters, series, unusable, units = [], [], [], set()
    for meter, quantities in places.items():
        voltage, unit = _phasor(places.get(Meter(meter.bus), {}), "v")
        power, how = _power(quantities, voltage, unit)
        if (
            voltage is not None
            and power is not None
            and np.isfinite(voltage * power).mean() > _LEAST_KNOWN
        ):
            meters.append(meter)
            series += [voltage, power]
            units.add(how)
        elif any(quantity[0] != "v" for quantity in quantities):
            unusable.append(meter)
    if not meters or len(recording.t) < 100:
        raise GridkoopError(
            "This needs 100 frames or more of a bus's voltage phasor, with the current or the P "
            f"and Q of a branch there. The columns are {listing(recording.names, 6)}. {_NEEDS}"
        )
    if "" in units and len(units) > 1:
        raise GridkoopError(
            "Some currents or powers have a unit and some none. State it with --unit."
        )
    if unusable:
        notes.append(
            f"Left out for want of a voltage, a part or half the frames: {listing(unusable)}."
        )
    t, even = evenly(recording.t, np.array(series))
    known = np.isfinite(even[::2] * even[1::2]) & (even[::2] != 0)
    for voltage, power, own in zip(even[::2], even[1::2], known, strict=True):
        logarithm = np.log(np.abs(voltage[own])) + 1j * np.unwrap(np.angle(voltage[own]))
        voltage[:], power[:] = (np.interp(t, t[own], x) for x in (logarithm, power[own]))
    per_unit = bool(np.abs(np.median(even[::2].real, axis=1)).max() < 0.3)
    return Measured(t, meters, even[::2].T, even[1::2].T, known.T, per_unit, titles, notes)


def _phasor(
    own: Mapping[str, tuple[FloatArray, str]], letter: str
) -> tuple[ComplexArray | None, str]:
    """Return a voltage or a current in kV, kA or pu, and which kind of unit it had."""
    real, imaginary, size, angle = (own.get(letter + part) for part in "rima")
    values: Any
    if real and imaginary:
        values, unit = real[0] + 1j * imaginary[0], real[1]
    elif size and angle:
        values, unit = size[0] * np.exp(1j * angle[0] * _radians(*angle)), size[1]
    else:
        return None, ""
    return values * _TO_PU.get(unit, 1.0), unit


def _radians(values: FloatArray, unit: str) -> float:
    if unit not in RADIANS and np.fmax.reduce(np.abs(values[:10])) > 2 * math.pi:
        raise GridkoopError("Some angles have no unit, and are not in rad. State it with --unit.")
    return RADIANS.get(unit, 1.0)


def _power(
    own: Mapping[str, tuple[FloatArray, str]], voltage: ComplexArray | None, unit: str
) -> tuple[ComplexArray | None, str]:
    """Return the power in pu, and what its scale rests on, which is nothing for a plain number."""
    if "p" in own and "q" in own:
        (p, stated), (q, other) = own["p"], own["q"]
        return p * _TO_PU.get(stated, 1.0) + 1j * q * _TO_PU.get(other or stated, 1.0), stated
    current, amperes = _phasor(own, "i")
    if voltage is None or current is None:
        return None, ""
    if (unit in _TO_PU) != (amperes in _TO_PU):
        raise GridkoopError("Give the voltages and the currents both in pu, or both in V and A.")
    # A PMU gives the voltage of a phase to ground.
    return voltage * current.conj() * (3e-2 if unit in _TO_PU else 1.0), amperes
