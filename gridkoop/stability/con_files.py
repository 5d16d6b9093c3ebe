"""PSS/E's contingency files. They hold outages, and neither faults nor times."""

import functools
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from gridkoop.grid.model import GridModel
from gridkoop.stability.contingency import Contingency
from gridkoop.stability.single_outages import single_outages
from gridkoop.support.errors import GridkoopError
from gridkoop.support.files import PathLike, read_text

MAX_BYTES = 100_000_000
RULE = (
    "A .con file holds no faults. Each contingency has a bolted three-phase fault at the first "
    "bus of its first branch, generator, shunt or bus. One that only changes load has none."
)
_WORD = re.compile(r"""['‘’][^'‘’]*['‘’]|["“”][^"“”]*["“”]|/.*|@!.*|[^\s,'"/]+|['"]""")
_OPEN = "(?:OPEN|TRIP|DISCONNECT|REMOVE)"
_ENDS = (
    r"(?:FROM |AT )?(?:BUS )?(\S+) TO (?:BUS )?(\S+)(?: TO (?:BUS )?\S+)?"
    r"(?: (?:CKT|CIRCUIT) (\S+))?"
)
_BRANCH = f"(?:BRANCH|LINE|TRANSFORMER|THREEWINDING) {_ENDS}"
_UNIT = r"(UNIT|MACHINE|LOAD|SHUNT|SWSHUNT)(?: (\S+))? (?:FROM|AT) BUS (\S+)"
_CHANGE = (
    r"(SET|CHANGE|ALTER|MODIFY|INCREASE|RAISE|DECREASE|REDUCE) BUS (\S+) (LOAD|GENERATION|SHUNT) "
    r"(TO|BY) ([+-]?\d*\.?\d+) ?(MW|MVAR|PERCENT|%)( DISPATCH)?"
)
#: Statements that are understood, and that a time simulation from one power flow cannot follow.
_BEYOND = r"CLOSE (?:BRANCH|LINE) .*|ADD (?:UNIT|MACHINE) .*|MOVE .*|BLOCK .*|STUCK BREAKER.*"
_SINGLE = r"SINGLE (BRANCH|LINE|UNIT|MACHINE)(?: OUTAGES?)? IN (?:SUB)?SYSTEM \S+"
_BLANK = "\ue000"  # stands for a space inside quotes


def is_con_file(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".con"


def _statements(path: PathLike) -> Iterator[tuple[str, str]]:
    """Yield each line's place, and its words joined by single spaces."""
    for number, line in enumerate(read_text(path, MAX_BYTES).split("\n"), 1):
        words = [word for word in _WORD.findall(line) if not word.startswith(("/", "@!"))]
        if words and words[0].upper() != "COM" and not words[0].startswith("#"):
            bare = (re.sub(r"\s", _BLANK, word.strip("'\"‘’“”").strip()) for word in words)
            yield f"{Path(path).name}, line {number}", " ".join(filter(None, bare))


def read_con(path: PathLike, model: GridModel) -> tuple[list[Contingency], list[str]]:
    """Return the contingencies of a file, and the notes on how it was read."""
    reader, statements, notes = _Reader(model), _statements(path), [RULE]
    found, skipped, automatic = list[Contingency](), set[str](), list[Contingency]()
    for place, text in statements:
        word, _, name = text.partition(" ")
        if word.upper() == "CONTINGENCY":
            empty = Contingency(name=name.replace(_BLANK, " "))
            found.append(reader.block(empty, place, statements))
        elif text.upper() == "SKIP":
            skipped |= {reader.skipped(*statement) for statement in _until_end(place, statements)}
        elif single := re.fullmatch(_SINGLE, text, re.IGNORECASE):
            of_units = single[1].upper() in ("UNIT", "MACHINE")
            automatic += single_outages(
                model, ["generator"] if of_units else ["line", "transformer"]
            )
            notes.append(f"{place}: no subsystem file is read, so this is for the whole case.")
        elif text.upper() not in ("END", "BUSNAMES", "BUSNUMBERS"):
            raise _not_understood(place, text)
    return found + [own for own in automatic if own.outages not in skipped], notes


def _until_end(start: str, statements: Iterator[tuple[str, str]]) -> Iterator[tuple[str, str]]:
    for place, text in statements:
        if text.upper() == "END":
            return
        if text.upper().startswith("CONTINGENCY"):
            break
        yield place, text
    raise GridkoopError(f"{start}: this block has no END.")


def _not_understood(place: str, text: str) -> GridkoopError:
    return GridkoopError(
        f"{place}: the statement '{text.replace(_BLANK, ' ')[:80]}' is not understood. "
        "docs/contingencies.md lists those that are."
    )


class _Reader:
    def __init__(self, model: GridModel) -> None:
        self._topology, flow = model.grid.topology, model.grid.flow
        self._by_name: dict[str, list[str]] = defaultdict(list)
        for bus, name in flow.bus_names.items():
            for text in (name, f"{name}{flow.bus_kv[bus]:g}"):
                self._by_name[self._plain(text)].append(self._topology.labels[bus])

    @staticmethod
    def _plain(name: str) -> str:
        return re.sub(rf"(?<=\d)\.0*$|[\s{_BLANK}]", "", name.upper())

    def _bus(self, word: str) -> str:
        """Return a bus by its number, or by its name and voltage."""
        named = [] if word.lstrip("-").isdecimal() else self._by_name.get(self._plain(word), [])
        return named[0] if len(named) == 1 else word.lstrip("-").replace(_BLANK, " ")

    def _branch(self, first: str, second: str, circuit: str | None) -> str:
        """A circuit is 1 unless it is stated, and a three-winding transformer opens whole."""
        name = f"{self._bus(first)}-{self._bus(second)}"
        try:
            found = self._topology.circuit(f"{name}:{circuit or 1}")
            return name + "".join(self._topology.name(found).partition(":")[1:])
        except GridkoopError:
            return f"{name}:{circuit}" if circuit else name

    def skipped(self, place: str, text: str) -> str:
        if not (found := re.fullmatch(_ENDS, text, re.IGNORECASE)):
            raise _not_understood(place, text)
        try:
            return self._topology.name(self._topology.circuit(self._branch(*found.groups())))
        except GridkoopError as error:
            raise GridkoopError(f"{place}: {error}") from None

    def block(
        self, c: Contingency, start: str, statements: Iterator[tuple[str, str]]
    ) -> Contingency:
        for place, text in _until_end(start, statements):
            bus, outage = self._outage(place, text)
            if outage:
                c = replace(c, bus=c.bus or bus, trip=(*dict.fromkeys([*c.trip, outage]),))
                continue
            said = f"{place}: '{text.replace(_BLANK, ' ')[:80]}' cannot be simulated."
            c = replace(c, obstacle=c.obstacle or said)
            if text.upper().endswith("DISPATCH"):
                list(_until_end(place, statements))
        return c if c.trip or c.obstacle else replace(c, obstacle=f"{start}: it has no outage.")

    def _outage(self, place: str, text: str) -> tuple[str, str]:
        """Return a statement's natural fault and its outage. Either may be nothing."""
        matches = functools.partial(re.fullmatch, string=text, flags=re.IGNORECASE)
        if found := matches(f"{_OPEN} {_BRANCH}"):
            return self._bus(found[1]), self._branch(*found.groups())
        if found := matches(rf"{_OPEN} BUS (\S+)"):
            return self._bus(found[1]), f"bus {self._bus(found[1])}"
        if found := matches(f"{_OPEN} {_UNIT}"):
            kind, unit, bus = found[1].upper(), found[2], self._bus(found[3])
            word = {"LOAD": "load", "SHUNT": "shunt", "SWSHUNT": "shunt"}.get(kind, "gen")
            unit = "switched" if kind == "SWSHUNT" else unit
            return bus * (word != "load"), f"{word} {bus}" + f":{unit}" * bool(unit)
        if found := matches(_CHANGE):
            verb, _, kind, way, _, unit, dispatched = (word.upper() for word in found.groups(""))
            bus, size = self._bus(found[2]), float(found[5])
            size = -size if verb in ("DECREASE", "REDUCE") and way == "BY" else size
            if not dispatched and kind == "LOAD" and unit != "MVAR":
                return "", f"load {bus} {way.lower()} {size:g} {'MW' if unit == 'MW' else '%'}"
            if not dispatched and way == "TO" and not size:
                return bus, f"{'gen' if kind == 'GENERATION' else kind.lower()} {bus}"
            return "", ""
        if matches(_BEYOND) or matches(f"(?:{_OPEN} {_UNIT} |DEFAULT )?DISPATCH"):
            return "", ""
        raise _not_understood(place, text)
