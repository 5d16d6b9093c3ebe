"""A power-flow case, apart from its file's format. Impedances are in pu on the case's base."""

from dataclasses import dataclass, field

import gridkoop as gk

MAX_BUSES = 100_000
MAX_BUS_NUMBER = 9_999_999
LOAD, REGULATED, SWING, ISOLATED = 1, 2, 3, 4


@dataclass(frozen=True)
class Bus:
    name: str
    kv: float
    kind: int
    vm: float
    va_degree: float
    area: int
    zone: int


@dataclass(frozen=True)
class Load:
    """It draws `power` + `current`·|V| + `admittance`·|V|², in MVA."""

    bus: int
    name: str
    on: bool
    power: complex
    current: complex = 0j
    admittance: complex = 0j


@dataclass(frozen=True)
class Injection:
    """A constant power in MVA, or as a shunt, what it gives at 1 pu."""

    bus: int
    name: str
    on: bool
    power: complex


@dataclass(frozen=True)
class Generator:
    bus: int
    unit: str
    on: bool
    power: complex
    q_limits: tuple[float, float]
    p_limits: tuple[float, float]
    vm: float
    regulated: int
    mbase: float
    #: The columns of its dynamic data.
    more: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Line:
    buses: tuple[int, int]
    circuit: str
    on: bool
    impedance: complex
    charging: float
    rating_mva: float
    shunts: tuple[complex, complex] = (0j, 0j)
    is_switch: bool = False


@dataclass(frozen=True)
class Winding:
    """An ideal transformer from its bus, then an `impedance` to the windings' common point."""

    bus: int
    ratio: float
    shift_degree: float = 0.0
    impedance: complex = 0j
    shunt: complex = 0j


@dataclass(frozen=True)
class Transformer:
    windings: tuple[Winding, ...]
    circuit: str
    name: str
    on: bool
    rating_mva: float


@dataclass
class Case:
    file: str
    base_mva: float
    frequency_hz: float
    buses: dict[int, Bus] = field(default_factory=dict)
    loads: list[Load] = field(default_factory=list)
    shunts: list[Injection] = field(default_factory=list)
    static: list[Injection] = field(default_factory=list)
    generators: list[Generator] = field(default_factory=list)
    lines: list[Line] = field(default_factory=list)
    transformers: list[Transformer] = field(default_factory=list)
    #: The terminals of devices that are held at their solved injection, with their scheduled one.
    held: list[Injection] = field(default_factory=list)
    #: Whether the generators' reactive limits hold where the case must be solved.
    limits_q: bool = True
    notes: list[str] = field(default_factory=list)

    def add_bus(self, number: int, bus: Bus, place: str) -> None:
        if len(self.buses) >= MAX_BUSES:
            raise gk.GridkoopError(f"{self.file} has too many buses: the limit is {MAX_BUSES:,}.")
        if not 0 < number <= MAX_BUS_NUMBER or number in self.buses:
            problem = (
                "is there twice" if number in self.buses else f"is not from 1 to {MAX_BUS_NUMBER:,}"
            )
            raise gk.GridkoopError(f"{place}: bus number {number} {problem}.")
        if bus.kind not in (LOAD, REGULATED, SWING, ISOLATED) or bus.kv < 0 or not 0 <= bus.vm < 10:
            raise gk.GridkoopError(
                f"{place}: bus {number} has type {bus.kind}, {bus.kv:g} kV and {bus.vm:g} pu, "
                "which cannot be. Are its fields those of the revision that the file states?"
            )
        self.buses[number] = bus

    def known(self, number: int, place: str) -> int:
        """Return a bus's number without the sign that marks a metered end."""
        if abs(number) not in self.buses:
            raise gk.GridkoopError(f"{place}: there is no bus {abs(number)}.")
        return abs(number)

    def kv(self, number: int) -> float:
        """Return a bus's base voltage; where the file has none, any will do."""
        return self.buses[number].kv or 1.0
