"""Tables of machines or contingencies, as people write them."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gridkoop.errors import GridkoopError, listing
from gridkoop.grid.topology import label
from gridkoop.recordings.tables import read_records

_TRUE, _FALSE = ("true", "yes", "1", "wahr", "y"), ("false", "no", "0", "falsch", "n")
_ALIASES = {"busid": "bus", "busno": "bus", "busnumber": "bus", "mbase": "snmva", "type": "model"}
_ALIASES |= {"line": "trip", "branch": "trip", "opens": "trip"}
_ALIASES |= {"xdp": "xd1", "td10": "td01", "tq10": "tq01", "td0p": "td01", "tq0p": "tq01"}


def column_key(name: object) -> str:
    """Return a heading without case, unit or punctuation; X'd (pu) and xd1 are one column."""
    text = re.sub(r"[\[(].*?[\])]", "", str(name)).strip().lower()
    primes = len(re.findall("['′’]", text))
    key = re.sub(r"[\W_]", "", text) + (str(primes) if primes else "")
    return _ALIASES.get(key, key)


@dataclass(frozen=True)
class Row:
    """One machine's cells, by `column_key`; empty cells are left out. `place` starts an error."""

    place: str
    cells: dict[str, Any]
    columns: tuple[str, ...] = ()

    def text(self, column: str) -> str | None:
        value = self.cells.get(column_key(column))
        return None if value is None else label(value)

    def number(self, column: str) -> float | None:
        value = self.cells.get(column_key(column))
        try:
            number = None if value is None else float(value)
        except (TypeError, ValueError):
            number = math.nan
        if number is not None and not math.isfinite(number):
            raise GridkoopError(f"{self.place}: {column} is '{value}', which is not a number.")
        return number

    def flag(self, column: str, default: bool) -> bool:
        text = self.text(column)
        if text is not None and text.lower() not in _TRUE + _FALSE:
            raise GridkoopError(f"{self.place}: {column} is '{text}'; write true or false.")
        return default if text is None else text.lower() in _TRUE


def table_rows(table: Any, what: str) -> list[Row]:
    """Return the rows of a DataFrame, of a list of mappings, or of a file."""
    import pandas as pd

    if table is None:
        return []
    if isinstance(table, str | Path):
        source, frame = Path(table).name, read_records(table)
    elif isinstance(table, pd.DataFrame | list | dict):
        source, frame = what, pd.DataFrame(table)
        if column_key(frame.index.name) == "bus" and "bus" not in map(column_key, frame.columns):
            frame = frame.reset_index()
        frame = frame.set_axis(range(1, len(frame) + 1))
    else:
        raise GridkoopError(f"A {what} is a DataFrame or a file, not {type(table).__name__}.")
    keys = [column_key(column) for column in frame.columns]
    if repeated := {key for key in keys if key and keys.count(key) > 1}:
        raise GridkoopError(f"{source}: there is more than one column {listing(sorted(repeated))}.")
    if len(frame) and "bus" not in keys:
        raise GridkoopError(f"{source}: there is no column bus (it has {listing(frame.columns)}).")
    rows = []
    for number, values in zip(frame.index, frame.astype(object).to_numpy(), strict=True):
        cells = {k: v for k, v in zip(keys, values, strict=True) if pd.notna(v) and str(v).strip()}
        if cells:
            rows.append(Row(f"{source}, row {number}", cells, tuple(map(str, frame.columns))))
    return rows
