"""The case that a raw file states."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import gridkoop as gk
from gridkoop_networks.case import LOAD, Bus, Case, Generator, Injection, Line, Load
from gridkoop_networks.raw import links
from gridkoop_networks.raw.records import REVISIONS, Cursor, Record, fields_of, sections
from gridkoop_networks.raw.transformers import Table, correction_table, transformer
from gridkoop_networks.text import text_of

_HEADING = re.compile(r"\s*(@!.*\n\s*)*[01]\s*[,\s]\s*[0-9.]+\s*([,/\n]|[0-9])")
_NEEDED = ("bus", "load", "fixed shunt", "generator", "branch", "switching device", "transformer")
_JUMPER = 1e-4  # pu: PSS/E joins the ends of a branch with no more reactance, and no resistance


def read_raw(path: Path) -> Case | None:
    named = ".raw" in (suffix.lower() for suffix in path.suffixes)
    if not (named or _HEADING.match(text_of(path, 2_000, whole=False))):
        return None
    lines = [
        (k, line)
        for k, line in enumerate(text_of(path).split("\n"), 1)
        if not line.lstrip().startswith("@!")
    ]
    while lines and not fields_of(lines[0][1][:2_000]):
        del lines[0]
    body = [(k, line) for k, line in lines[3:] if line.strip() and line.lstrip()[0] != "/"]
    if not body:
        raise gk.GridkoopError(f"{path.name} is not a raw file: it has no data below a heading.")
    heading = Record(
        fields_of(lines[0][1]),
        {"IC": 0, "SBASE": 1, "REV": 2, "BASFRQ": 5},
        f"{path.name}, line {lines[0][0]}",
    )
    heading.whole("IC", None, range(2))
    case = Case(path.name, heading.number("SBASE", 100.0), heading.number("BASFRQ") or 60.0)
    if not (case.base_mva > 0 and case.frequency_hz > 0):
        raise gk.GridkoopError(f"{heading.place}: SBASE and BASFRQ must be positive.")
    if not heading.number("BASFRQ"):
        case.notes.append(f"{path.name} states no frequency, so 60 Hz is taken.")
    cursor = Cursor(body, path.name, _revision(heading, lines[0][1], body))
    if cursor.revision >= 34:
        cursor.skip_options()
    _Reader(case, cursor).read()
    return case


def _revision(heading: Record, line: str, body: list[tuple[int, str]]) -> int:
    """Return the revision that is stated, or named in the comment, or that the buses show."""
    named = re.search(r"PSS\S*E[- ](\d\d)\b", line, re.IGNORECASE)
    revision = int(heading.number("REV")) or (int(named[1]) if named else 0)
    if not revision:
        count = len(fields_of(body[0][1]))
        revision = 30 if count in (10, 11) else 33 if count == 13 else 32
    if revision not in REVISIONS:
        raise gk.GridkoopError(
            f"{heading.place}: it is of revision {revision}, and {REVISIONS[0]} to {REVISIONS[-1]} "
            "are read. Have PSS/E write one of those."
        )
    return revision


class _Reader:
    def __init__(self, case: Case, cursor: Cursor) -> None:
        self._case, self._cursor = case, cursor
        self._transformers: list[list[Record]] = []
        self._tables: dict[int, Table] = {}

    def read(self) -> None:
        case, cursor = self._case, self._cursor
        own: dict[str, Callable[[Record], None]] = {
            "bus": self._bus,
            "load": self._load,
            "fixed shunt": self._fixed_shunt,
            "generator": self._generator,
            "branch": self._branch,
            "switching device": self._switch,
            "transformer": self._transformer,
            "impedance correction": self._table,
            "switched shunt": self._switched_shunt,
        }
        for kind in sections(cursor.revision):
            if kind == "switched shunt" and cursor.exhausted:
                case.notes.append(f"{case.file} ends, with no Q, before its switched shunts.")
            for record in cursor.section(kind, kind in _NEEDED):
                if kind in own:
                    own[kind](record)
                elif kind in links.READERS:
                    case.held += links.READERS[kind](case, record, cursor)
        case.transformers += [
            transformer(case, lines, self._tables) for lines in self._transformers
        ]
        units = set()
        for generator in case.generators:
            if (generator.bus, generator.unit) in units:
                raise gk.GridkoopError(
                    f"{case.file}: generator {generator.unit} at bus {generator.bus} is there "
                    "twice."
                )
            units.add((generator.bus, generator.unit))

    def _at(self, r: Record, name: str = "I") -> int:
        return self._case.known(r.whole(name, None), r.place)

    def _bus(self, r: Record) -> None:
        number = r.whole("I", None)
        bus = Bus(
            r.text("NAME"),
            r.number("BASKV"),
            abs(r.whole("IDE", LOAD)),
            r.number("VM", 1.0),
            r.number("VA"),
            r.whole("AREA", 1),
            r.whole("ZONE", 1),
        )
        self._case.add_bus(number, bus, r.place)
        if shunt := r.pair("GL", "BL"):
            self._case.shunts.append(Injection(number, "1", True, -shunt.conjugate()))

    def _load(self, r: Record) -> None:
        bus, name, on = self._at(r), r.text("ID", "1"), r.on("STATUS")
        self._case.loads.append(
            Load(
                bus,
                name,
                on,
                r.pair("PL", "QL"),
                r.pair("IP", "IQ"),
                r.pair("YP", "YQ").conjugate(),
            )
        )
        if distributed := r.pair("DGENP", "DGENQ"):
            self._case.static.append(
                Injection(bus, f"at load {name}", on and r.whole("DGENF") == 1, distributed)
            )

    def _fixed_shunt(self, r: Record) -> None:
        self._case.shunts.append(
            Injection(
                self._at(r), r.text("ID", "1"), r.on("STATUS"), -r.pair("GL", "BL").conjugate()
            )
        )

    def _switched_shunt(self, r: Record) -> None:
        position = r.layout["BINIT"]
        if self._cursor.revision == 29 and re.fullmatch(r"[-+.\d]+", r.text(5)):
            position = 5  # some files of that revision have no name of a controlled device
        self._case.shunts.append(
            Injection(self._at(r), "switched", r.on("STAT"), 1j * r.number(position))
        )

    def _generator(self, r: Record) -> None:
        bus, on = self._at(r), r.on("STAT")
        if on and self._case.buses[bus].kind == LOAD:
            self._case.notes.append(f"The generator at bus {bus} is off, as that bus has type 1.")
            on = False
        more = {"r_source_pu": r.number("ZR"), "x_source_pu": r.number("ZX", 1.0)}
        more |= {"r_step_up_pu": r.number("RT"), "x_step_up_pu": r.number("XT")}
        more["step_up_ratio"] = (r.number("GTAP") or 1.0) if r.pair("RT", "XT") else 1.0
        rating = r.number("MBASE") or self._case.base_mva
        if min(rating, more["step_up_ratio"]) <= 0:
            raise gk.GridkoopError(f"{r.place}: MBASE and GTAP must be positive.")
        self._case.generators.append(
            Generator(
                bus,
                r.text("ID", "1").upper(),
                on,
                r.pair("PG", "QG"),
                (r.number("QB", -9999.0), r.number("QT", 9999.0)),
                (r.number("PB", -9999.0), r.number("PT", 9999.0)),
                r.number("VS", 1.0),
                abs(r.whole("IREG")) or bus,
                rating,
                more,
            )
        )

    def _line(self, r: Record) -> Line:
        ends, z = (self._at(r), self._at(r, "J")), complex(r.number("R"), r.number("X", None))
        first, second = (self._case.buses[bus] for bus in ends)
        alike = (
            abs(first.vm - second.vm) < 1.5e-5 and abs(first.va_degree - second.va_degree) < 1.5e-4
        )
        # A file from another program may have solved such a branch as the impedance that it is.
        joined = not z or (not z.real and abs(z.imag) <= _JUMPER and alike)
        shunts = r.pair("GI", "BI"), r.pair("GJ", "BJ")
        return Line(
            ends,
            r.text("CKT", "1"),
            r.on("ST"),
            0j if joined else z,
            r.number("B"),
            r.number("RATE"),
            shunts,
        )

    def _branch(self, r: Record) -> None:
        self._case.lines.append(self._line(r))

    def _switch(self, r: Record) -> None:
        # A status of 2 is a breaker that is stuck closed.
        closed = r.whole("ST", 1, range(3)) > 0
        line = self._line(replace(r, layout={k: v for k, v in r.layout.items() if k != "ST"}))
        self._case.lines.append(replace(line, on=closed, is_switch=True))

    def _transformer(self, r: Record) -> None:
        impedances, count = self._cursor.line("impedances"), 3 if r.whole("K") else 2
        self._transformers.append(
            [r, impedances, *(self._cursor.line("winding") for _ in range(count))]
        )

    def _table(self, r: Record) -> None:
        self._tables[r.whole(0)] = correction_table(r, self._cursor)
