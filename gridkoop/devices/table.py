"""Tables of machines or contingencies, as people write them. No row is dropped unsaid."""

import math
import os
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gridkoop.devices.columns import unused_columns
from gridkoop.devices.headings import column_key, is_unit, unit_factor
from gridkoop.devices.machine_type import machine_columns
from gridkoop.network.topology import label
from gridkoop.recordings.tables import read_cells
from gridkoop.support.errors import GridkoopError, listing

_TRUE, _FALSE = ("true", "yes", "1", "wahr", "y"), ("false", "no", "0", "falsch", "n")
_BLANK = ("", "-", "--", "–", "—", "?", "nan", "na", "n/a", "#n/a", "null", "none")
_SUMMARY = re.compile(r"(?i)(grand )?(totals?|summe?|mean|average|min|max)\W*")
_OF_MACHINES = ("bus", "name", "gen", "model", "exciter", "governor", "in_service", "sn_mva")
#: What a machine's data sheet also has, and no bundled model of a machine table uses.
_OF_DATA_SHEETS = (
    "xq1 xd2 xq2 xl ra x2 x0 Td02 Tq02 Td1 Td2 Tq1 Tq2 S10 S12 "
    "P Q V pg qg vg pmax pmin qmax qmin pf"
)

Lines = list[tuple[int, Sequence[Any]]]


@dataclass(frozen=True)
class Row:
    """One record's cells, by `column_key`; empty cells are left out. `place` starts an error."""

    place: str
    cells: dict[str, Any]
    columns: tuple[str, ...] = ()

    def has(self, column: str) -> bool:
        """Tell whether the table has this column, be the cell empty or not."""
        return self._heading(column) is not None

    def _heading(self, column: str) -> str | None:
        found = [name for name in self.columns if column_key(name) == column_key(column)]
        if len(found) > 1:
            raise GridkoopError(
                f"{self.place}: there is more than one column {column}: {listing(found)}."
            )
        return found[0] if found else None

    def text(self, column: str) -> str | None:
        self._heading(column)
        value = self.cells.get(column_key(column))
        return None if value is None else label(value)

    def unit_factor(self, column: str) -> float:
        if (factor := unit_factor(heading := self._heading(column))) is None:
            raise GridkoopError(f"{self.place}: convert '{heading}' to pu, s or MVA.")
        return factor

    def number(self, column: str) -> float | None:
        self._heading(column)
        if (value := self.cells.get(column_key(column))) is None:
            return None
        factor = self.unit_factor(column)
        try:
            number = float(
                unicodedata.normalize("NFKC", value) if isinstance(value, str) else value
            )
        except (TypeError, ValueError):
            number = math.nan
        if not math.isfinite(number):
            raise GridkoopError(f"{self.place}: {column} is '{value}', which is not a number.")
        return number * factor

    def flag(self, column: str, default: bool) -> bool:
        text = self.text(column)
        if text is not None and text.lower() not in _TRUE + _FALSE:
            raise GridkoopError(f"{self.place}: {column} is '{text}'; write true or false.")
        return default if text is None else text.lower() in _TRUE


@dataclass(frozen=True)
class Table:
    rows: list[Row]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def read_rows(
    table: Any, what: str, read: Collection[str], harmless: Collection[str], stored: bool = False
) -> Table:
    """Return the rows of a DataFrame, of a list of mappings, or of a file.

    The other arguments say which columns it may have, as in `unused_columns`.
    """
    notes: list[str] = []
    if isinstance(table, str | os.PathLike):
        source, (cells, notes) = Path(table).name, read_cells(table)
        headings, lines = _under_headings(cells, source, notes)
    else:
        source, (headings, lines) = what, _in_memory(table, what)
    keys, rows = [column_key(heading) for heading in headings], []
    if lines and "bus" not in keys:
        raise GridkoopError(f"{source}: there is no column bus (it has {listing(headings)}).")
    for number, values in lines:
        filled = {
            key: value
            for key, value in zip(keys, values, strict=True)
            if value is not None and not _is_blank(str(value), key)
        }
        if filled:
            rows.append(Row(f"{source}, row {number}", filled, tuple(headings)))
    unused, warnings = unused_columns(source, headings, read, harmless, stored)
    return Table(rows, (*(f"{source}: {note}" for note in notes), *unused), (*warnings,))


def _in_memory(table: Any, what: str) -> tuple[list[str], Lines]:
    """Return the headings and the lines, with None for what is missing."""
    if isinstance(table, list) and all(map(_is_plain, table)):  # needs no pandas, slow to import
        keys = list(dict.fromkeys(key for row in table for key in row))
        return list(map(str, keys)), list(enumerate(([*map(row.get, keys)] for row in table), 1))
    import pandas as pd

    if not isinstance(table, pd.DataFrame | list | dict):
        raise GridkoopError(f"A {what} is a DataFrame or a file, not {type(table).__name__}.")
    frame = pd.DataFrame(table)
    if column_key(frame.index.name) == "bus" and "bus" not in map(column_key, frame.columns):
        frame = frame.reset_index()
    cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    return list(map(str, frame.columns)), list(enumerate(cells, 1))


def _is_plain(row: object) -> bool:
    return isinstance(row, dict) and all(
        isinstance(cell, str | int) or (isinstance(cell, float) and not math.isnan(cell))
        for cell in row.values()
    )


def _is_blank(text: str, key: str) -> bool:
    return text.strip().lower() in (("",) if key in ("bus", "name", "kind") else _BLANK)


def _under_headings(lines: Lines, source: str, notes: list[str]) -> tuple[list[str], Lines]:
    """Return the headings, with any row of units, and the lines below that are records."""
    lines = [(number, cells) for number, cells in lines if any(cells)]
    named = (k for k, (_, cells) in enumerate(lines) if "bus" in map(column_key, cells))
    if (at := next(named, None)) is None:
        first = listing(filter(None, lines[0][1])) if lines else "nothing"
        raise GridkoopError(f"{source}: there is no column bus (it has {first}).")
    body: Lines = []
    names, skipped = list(lines[at][1]), [number for number, _ in lines[:at]]
    headings, bus = [name.lstrip("# ") for name in names], [*map(column_key, names)].index("bus")
    width = max(k for k, name in enumerate(names) if name) + 1
    for number, cells in lines[at + 1 :]:
        if list(cells) == names or re.match(r"```|#(?![A-Z/0]+[!?]|N/A|\d+$)", cells[0]):
            skipped.append(number)
        elif not body and all(map(is_unit, cells)):
            headings = [
                f"{h} ({u.strip('()[]')})" if u else h for h, u in zip(headings, cells, strict=True)
            ]
        elif any(cells[width:]) and cells[bus] and not cells[width].startswith("#"):
            raise GridkoopError(
                f"{source}, row {number}: it has more cells than the {width} headings."
            )
        else:
            body.append((number, cells))
    if skipped:
        notes.append(
            f"Skipped the titles, comments or repeated headings in row {listing(skipped, 6)}."
        )
    return headings, body


def machine_table(table: Any, buses: Collection[str], stored: bool) -> Table:
    """Return a table of machines, less the totals and remarks below it, which name no bus."""
    if table is None:
        return Table([])
    columns = (*_OF_MACHINES, *machine_columns())
    read = read_rows(table, "machine table", columns, _OF_DATA_SHEETS.split(), stored)
    rows, notes = list(read.rows), list(read.notes)
    while len(rows) > 1 and rows[-1].text("bus") not in buses and _is_footer(rows[-1]):
        notes.append(f"{rows.pop().place} is a total or a remark, and was skipped.")
    if rows and not rows[0].has("sn_mva"):
        like = [name for name in rows[0].columns if re.search(r"mva(?!r)|rating", name.lower())]
        if like := [name for name in like if "/" not in name and not re.search(r"\b100\b", name)]:
            warning = (
                f"The machine data is taken to be on 100 MVA. If '{like[0]}' is its base, name "
                "that column sn_mva."
            )
            return Table(rows, tuple(notes), (warning, *read.warnings))
    return replace(read, rows=rows, notes=tuple(notes))


def _is_footer(row: Row) -> bool:
    first = str(next(iter(row.cells.values()))).strip()
    return bool(_SUMMARY.fullmatch(first)) or (len(row.cells) == 1 and not first.isdigit())
