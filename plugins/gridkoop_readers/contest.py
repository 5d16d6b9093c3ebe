"""The four files of a record in the IEEE-NASPI contest on the source of an oscillation."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

import gridkoop as gk

#: By the file's stem: the prefix and the unit of its channels.
QUANTITIES = {
    "busvolmag": ("vm", "pu"),
    "busvolang": ("va", "deg"),
    "lincurmag": ("im", "pu"),
    "lincurang": ("ia", "deg"),
}
_PLACE = re.compile(r"\s*(\d+)\s*\|([^|]*)(?:\|\s*(\d+)\s*\|[^|]*\|([^|]*))?")


def read_contest_file(path: Path) -> Any:
    prefix, unit = QUANTITIES[path.stem.lower()]
    with path.open(encoding="utf-8-sig", errors="replace") as stream:
        names = ["time (s)"]
        for cell in re.findall(r"'(.*?)'(?=\s|$)", stream.readline())[1:]:
            if not (place := _PLACE.fullmatch(cell)):
                raise gk.GridkoopError(f"Line 1: '{cell[:60]}' is neither a bus nor a branch.")
            bus, title, far, circuit = place.groups()
            where = f"-{far}:{circuit.strip() or 1}" if far else f" [{' '.join(title.split())}]"
            names.append(f"{prefix}_{bus}{where} ({unit})")
        rows = {line: text.split() for line, text in enumerate(stream, 2) if text.strip()}
    for line in (line for line, cells in rows.items() if len(cells) != len(names)):
        raise gk.GridkoopError(f"Line {line} has {len(rows[line])} values for {len(names)} names.")
    try:
        return pd.DataFrame([[*map(float, cells)] for cells in rows.values()], list(rows), names)
    except ValueError as error:
        raise gk.GridkoopError(
            f"A value is not a number: {str(error)[-40:].split(': ')[-1]}."
        ) from None
