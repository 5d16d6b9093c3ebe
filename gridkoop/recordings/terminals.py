"""The phasors at plants' terminals, from a recording in any usual form and unit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridkoop.recordings.reading import Recording
from gridkoop.recordings.terminal_columns import Place, match_terminals, quantity_of
from gridkoop.support.arrays import BoolArray, ComplexArray, FloatArray
from gridkoop.support.errors import GridkoopError, listing, within_limit

MAX_FRAMES = 500_000
_FASTEST = 240.0  # frames a second
_LEAST_FRAMES = 20
_ROOT3 = math.sqrt(3)


@dataclass(frozen=True)
class Step:
    """A staged `change` of a set point. It is stated by the user, or `found` in the record."""

    name: str
    change: float
    start: float
    found: bool = False


@dataclass(frozen=True)
class Phasors:
    """A plant's voltage and current on its own base, at even times; NaN where they are missing."""

    t: FloatArray
    voltage: ComplexArray
    current: ComplexArray
    #: Their common angle is "measured", the integral of a "frequency", or there is "none".
    angle: str = "measured"
    from_power: bool = False
    #: The field voltage, in any unit.
    field: FloatArray | None = None
    steps: tuple[Step, ...] = ()
    #: The plants whose currents the record holds in one sum.
    units: tuple[str, ...] = ()
    #: Beyond a transformer: the matrix that gives the terminal's voltage and current from these,
    #: and the reactance that it assumes if the transformer is not known.
    chain: ComplexArray | None = None
    guessed_reactance: float = 0.0
    #: For each quantity that they were made from, its column and what turns that into pu or rad.
    scales: tuple[tuple[str, int, float], ...] = ()
    notes: tuple[str, ...] = ()


def terminal_phasors(
    recording: Recording,
    places: Sequence[Place],
    frequency_hz: float,
    columns: Mapping[str, str],
    base_mva: float,
) -> tuple[dict[str, Phasors], list[str]]:
    """Return the phasors of each plant that has enough columns, and notes on how they matched."""
    found, notes, used, names = {}, [], [], recording.names
    matched = match_terminals(recording.channels, places, columns)
    for place in places:
        if not (own := matched.get(place.name)):
            continue
        if "efd" in own and len(np.unique(recording.x[:, own["efd"]])) < _LEAST_FRAMES:
            notes.append(
                f"The field voltage of machine {place.name} hardly moves, and is not used."
            )
            del own["efd"]
        has = own.keys()
        voltage = has >= {"vr", "vi"} or "vm" in has
        if voltage and any(has >= pair for pair in ({"ir", "ii"}, {"p", "q"}, {"im", "ia", "va"})):
            # Units that have one current between them are taken to share it by their ratings.
            group = [p for p in places if _currents(matched.get(p.name, {})) == _currents(own)]
            whole = replace(place, rating_mva=sum(p.rating_mva for p in group))
            found[place.name] = _Terminal(recording, whole, own, base_mva).phasors(frequency_hz)
            found[place.name] = replace(found[place.name], units=tuple(p.name for p in group))
            if each := [
                f"{q} = '{names[k]}'" for q, k in own.items() if names[k] != f"{q}_{place.name}"
            ]:
                used.append(f"machine {place.name} has {', '.join(each)}")
        else:
            notes.append(
                f"Machine {place.name} is left out: it has {', '.join(has)}, and needs a voltage, "
                "and a current or P and Q."
            )
    taken = {k for own in matched.values() for k in own.values()}
    if spare := [
        c.name for k, c in enumerate(recording.channels) if k not in taken and quantity_of(c)
    ]:
        notes.append(f"These columns name no machine, and are not used: {listing(spare, 8)}.")
    return found, notes + [f"The columns were matched so that {'; '.join(used)}."] * bool(used)


def _currents(columns: Mapping[str, int]) -> set[int]:
    return {k for quantity, k in columns.items() if quantity in ("ir", "ii", "im", "ia", "p", "q")}


class _Terminal:
    def __init__(
        self, recording: Recording, place: Place, columns: Mapping[str, int], base_mva: float
    ) -> None:
        self._recording, self._place, self._columns, self._base = (
            recording,
            place,
            columns,
            base_mva,
        )
        self._notes: list[str] = []
        self._scales: dict[str, float] = {}

    def _column(self, quantity: str) -> tuple[FloatArray, str]:
        channel = self._recording.channels[self._columns[quantity]]
        return self._recording.x[:, self._columns[quantity]], channel.unit if channel.stated else ""

    def _angle(self, quantity: str) -> FloatArray:
        values, unit = self._column(quantity)
        if not unit:
            # Wrapped radians stay within a turn, and unwrapped ones move far less in a frame.
            steps = np.abs(np.diff(values))
            both = [self._column(q)[0] for q in ("va", "ia") if q in self._columns]
            wide = (
                max(np.nanmax(np.abs(v[: len(v) // 10 + 1]), initial=0) for v in both)
                > 2 * math.pi + 0.1
            )
            unit = "deg" if wide or np.nanmax(steps, initial=0) > 7 else "rad"
            self._notes.append(
                f"The angles of machine {self._place.name} state no unit, and are taken as {unit}."
            )
        return self._scaled(quantity, math.pi / 180 if unit == "deg" else 1.0)

    def _scaled(self, quantity: str, factor: float) -> FloatArray:
        self._scales[quantity] = factor
        return self._column(quantity)[0] * factor

    def _volts(self, level: float, unit: str) -> tuple[float, float | None]:
        """Return what 1 pu is in the voltage's column, and the line-to-line base in kV."""
        kv, name = self._place.kv, self._place.name
        if unit in ("", "pu") and 0.7 < level < 1.3:
            return 1.0, kv
        if kv is None and unit != "pu":
            raise GridkoopError(
                f"The voltage of machine {name} is {level:.4g} {unit}, which is not in pu. Give "
                "its base (kv=, or --kv)."
            )
        for factor, what in ((1, "kV"), (1e3, "V"), (1 / _ROOT3, "kV"), (1e3 / _ROOT3, "V")):
            if kv and unit in ("", what) and 0.8 < level / (kv * factor) < 1.2:
                if factor not in (1, 1e3):
                    self._notes.append(
                        f"The voltage of machine {name} is taken as that of a phase to ground."
                    )
                return kv * factor, kv
        raise GridkoopError(
            f"The voltage of machine {name} starts at {level:.4g} {unit or 'with no unit'}, and "
            "its bus "
            f"has {kv or 1:g} {'kV' if kv else 'pu'}. Its base or its transformer's ratio is "
            "wrong, or the PMU is elsewhere. Beyond the step-up transformer, give location "
            "high-side."
        )

    def _per_unit(self, quantity: str, kv: float | None) -> float:
        """Return what turns a power's or a current's column into pu on the machine's base."""
        rating, (values, unit) = self._place.rating_mva, self._column(quantity)
        if not unit and np.nanmedian(np.abs(values)) * self._base > 4 * rating:
            unit = "MW" if quantity == "p" else "A"
            self._notes.append(
                f"{quantity} of machine {self._place.name} is too large for pu, and is taken as "
                f"{unit}."
            )
        if unit in ("A", "kA") and kv is None:
            raise GridkoopError(
                f"The current of machine {self._place.name} is in {unit}. Give its base voltage "
                "(kv=, or --kv)."
            )
        amperes = _ROOT3 * (kv or 0)
        return {
            "MW": 1.0,
            "Mvar": 1.0,
            "MVA": 1.0,
            "kW": 1e-3,
            "A": amperes / 1e3,
            "kA": amperes,
        }.get(unit, self._base) / rating

    def _integrated(self, frequency_hz: float) -> FloatArray:
        (values, unit), t = self._column("f"), self._recording.t
        known = np.isfinite(values)
        values, level = np.interp(t, t[known], values[known]), float(np.nanmedian(values))
        if unit == "mHz":
            values, level = values / 1e3, level / 1e3
        elif unit == "pu" or (not unit and abs(level - 1) < 0.1):
            values, level = values * frequency_hz, level * frequency_hz
        if abs(level) > 5 and abs(level - frequency_hz) > 3:
            raise GridkoopError(
                f"The frequency at machine {self._place.name} is {level:.4g} Hz, and the case has "
                f"{frequency_hz:g} Hz."
            )
        deviation = values - frequency_hz * (abs(level) > 5)
        return np.append(0, np.cumsum(math.pi * (deviation[1:] + deviation[:-1]) * np.diff(t)))

    def phasors(self, frequency_hz: float) -> Phasors:
        has = self._columns.keys()
        if not all(
            np.isfinite(self._column(quantity)[0]).sum() >= _LEAST_FRAMES for quantity in has
        ):
            raise GridkoopError(
                f"Machine {self._place.name} has a column with fewer than {_LEAST_FRAMES} values."
            )
        rectangular = has >= {"vr", "vi"}
        integral = not rectangular and "va" not in has
        size, unit = self._column("vr" if rectangular else "vm")
        if rectangular:
            voltage = size + 1j * self._column("vi")[0]
        elif integral and "f" not in has:
            voltage = size + 0j
        else:
            voltage = size * np.exp(
                1j * (self._integrated(frequency_hz) if integral else self._angle("va"))
            )
        magnitudes = np.abs(voltage[np.isfinite(voltage)])
        one, kv = self._volts(float(np.median(magnitudes[:_LEAST_FRAMES])), unit)
        voltage = np.where(np.abs(voltage) > 0, voltage / one, np.nan)
        self._scales |= dict.fromkeys(("vr", "vi") if rectangular else ("vm",), 1 / one)
        from_power = False
        if has >= {"ir", "ii"} and not integral:
            factor = min(self._per_unit(q, kv) for q in ("ir", "ii"))
            current = self._scaled("ir", factor) + 1j * self._scaled("ii", factor)
        elif has >= {"im", "ia", "va"}:
            current = self._scaled("im", self._per_unit("im", kv)) * np.exp(1j * self._angle("ia"))
        elif has >= {"p", "q"}:
            factor, from_power = self._per_unit("p", kv), True
            reactive = self._per_unit("q", kv) if self._column("q")[1] else factor
            with np.errstate(invalid="ignore"):
                current = np.conj(
                    (self._scaled("p", factor) + 1j * self._scaled("q", reactive)) / voltage
                )
        else:
            raise GridkoopError(
                f"Machine {self._place.name} has a current's angle and not its voltage's. Give P "
                "and Q."
            )
        field = self._column("efd")[0] if "efd" in has else np.zeros(len(voltage))
        fresh = self._fresh()
        t, even = evenly(
            self._recording.t[fresh], np.array([voltage, current, field], complex)[:, fresh]
        )
        return Phasors(
            t,
            even[0],
            even[1],
            ("frequency" if "f" in has else "none") if integral else "measured",
            from_power,
            even[2].real if "efd" in has else None,
            scales=tuple((q, self._columns[q], factor) for q, factor in self._scales.items()),
            notes=tuple(dict.fromkeys(self._notes)),
        )

    def _fresh(self) -> BoolArray:
        """Tell which rows are no copies of the one before, as a concentrator sends for a lost
        frame. A simulator's still start and end are no such copies.
        """
        values = self._recording.x[:, list(self._columns.values())]
        fresh = np.append(True, (values[1:] != values[:-1]).any(axis=1))
        if fresh.sum() < _LEAST_FRAMES:
            return np.ones(len(fresh), bool)
        moves = np.flatnonzero(fresh)
        fresh[: moves[1] * (moves[1] > 3)] = fresh[
            moves[-1] + (len(fresh) - moves[-1] < 4) * 4 :
        ] = True
        if not fresh.all():
            self._notes.append(
                f"Machine {self._place.name} has {np.sum(~fresh)} repeated frames, which are taken "
                "as missing."
            )
        return fresh


def evenly(t: FloatArray, values: ComplexArray) -> tuple[FloatArray, ComplexArray]:
    """Put frames on their own even grid, with NaN in its gaps; a simulator's steps on 120 Hz."""
    steps = np.diff(t)
    usual = float(np.median(steps))
    counts = np.round(steps / usual)
    framed = (
        usual > 0.99 / _FASTEST and counts.min() >= 1 and np.abs(steps / usual - counts).max() < 0.3
    )
    dt = (t[-1] - t[0]) / counts.sum() if framed else 1 / 120
    within_limit(
        "Too many frames in a record",
        (t[-1] - t[0]) / dt,
        MAX_FRAMES,
        "Choose a window around the event.",
    )
    grid = t[0] + dt * np.arange(round((t[-1] - t[0]) / dt - 0.49 * (not framed)) + 1)
    if not framed:
        return grid, np.array([np.interp(grid, t, row) for row in values])
    even = np.full((len(values), len(grid)), np.nan, complex)
    even[:, np.append(0, np.cumsum(counts)).astype(np.int64)] = values
    return grid, even
