"""The table of signals among a MATLAB file's variables."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import gridkoop as gk

MAX_CELLS = 200_000_000
_TIME = re.compile(r"(^|[._])(t|time\w*|tout|zeit)$", re.IGNORECASE)


def table_of(variables: dict[str, Any]) -> Any:
    if {"name", "dataInfo", "data_2"} <= variables.keys():
        return _modelica(variables)
    leaves = dict(_leaves(variables, ""))
    numbers = {k: v for k, v in leaves.items() if isinstance(v, np.ndarray) and max(v.shape) > 1}
    texts = {k: v for k, v in leaves.items() if isinstance(v, list)}
    if not numbers:
        raise gk.GridkoopError(
            "This MATLAB file has no vector or matrix of numbers. Tables and timeseries are "
            "objects: save their data as arrays, or use writetable."
        )
    length = _samples(numbers)
    kept = {k: v if len(v) == length else v.T for k, v in numbers.items() if length in v.shape}
    labels = _labels(kept, texts)
    shared = _shared_prefix(list(kept))
    names, columns = [], []
    for key, block in kept.items():
        own = key.removeprefix(shared)
        numbered = (
            [own] if block.shape[1] == 1 else [f"{own} {k + 1}" for k in range(block.shape[1])]
        )
        for name, column in zip(labels.get(key, numbered), block.T, strict=True):
            parts = {" real": column.real, " imag": column.imag}
            for end, part in (parts if np.iscomplexobj(column) else {"": column}).items():
                names.append(name + end)
                columns.append(part)
    frame = _frame(names, columns)
    if others := [key for key in numbers if key not in kept]:
        frame.attrs["notes"] = [f"Left out, as not {length} long: {', '.join(others[:6])}."]
    return frame


def _frame(names: list[str], columns: list[Any]) -> Any:
    if len(names) * len(columns[0]) > MAX_CELLS:
        raise gk.GridkoopError(f"It has over {MAX_CELLS:,} numbers. Save fewer signals.")
    return pd.DataFrame(
        np.column_stack(columns).astype(float), range(1, len(columns[0]) + 1), names
    )


def _lines(value: Any) -> list[str] | None:
    """Return the rows of a block of characters, or the texts in a cell array."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "U":
        return (
            ["".join(row).strip() for row in np.atleast_2d(value).tolist()]
            if value.ndim < 3
            else None
        )
    if isinstance(value, list) and any(parts := [_lines(item) for item in value]):
        return [" ".join(part or ()) for part in parts]
    return None


def _leaves(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Yield the matrices and the lists of texts, each under its path."""
    if isinstance(value, dict) and {"time", "signals"} <= value.keys():  # Simulink's
        yield from _leaves(value["time"], f"{name}.time")
        signals = value["signals"] if isinstance(value["signals"], list) else [value["signals"]]
        for k, signal in enumerate((s for s in signals if isinstance(s, dict)), 1):
            label = "".join(_lines(signal.get("label")) or ()) or f"signal {k}"
            taken = [_lines(other.get("label")) == [label] for other in signals[: k - 1]]
            yield from _leaves(signal.get("values"), f"{name}.{label}" + f" #{k}" * any(taken))
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from _leaves(item, f"{name}.{key}" if name else key)
    elif (lines := _lines(value)) is not None:
        yield name, lines
    elif isinstance(value, list):
        for k, item in enumerate(value, 1):
            yield from _leaves(item, f"{name}({k})")
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and value.size:
        matrix = value if value.ndim == 2 else np.atleast_2d(value.squeeze())
        if matrix.ndim == 2:
            yield name, matrix


def _samples(numbers: dict[str, Any]) -> int:
    """Return the length of a vector named as time, or else the one that holds the most numbers."""
    clocks = {v.size for k, v in numbers.items() if _TIME.search(k) and min(v.shape) == 1}
    held = Counter[int]()
    for block in numbers.values():
        for length in (clocks & {*block.shape}) if clocks else [max(block.shape)]:
            held[length] += block.size
    return held.most_common(1)[0][0]


def _labels(blocks: dict[str, Any], texts: dict[str, list[str]]) -> dict[str, list[str]]:
    """Give a matrix the names in a list of texts, if they fit that matrix alone."""
    found = {}
    for key, block in blocks.items():
        width = block.shape[1]
        rivals = [k for k, other in blocks.items() if other.shape[1] == width]
        fitting = {k: lines for k, lines in texts.items() if len(lines) == width > 1}
        if not fitting and len(blocks) == 1 and (np.diff(block[:, 0].real) >= 0).all():
            fitting = {k: ["time", *v] for k, v in texts.items() if len(v) == width - 1 > 1}
        units = [fitting.pop(k) for k in list(fitting) if "unit" in k.lower()]
        if fitting and len(rivals) == 1:
            lines = max(
                fitting.items(), key=lambda item: ("name" in item[0].lower(), len({*item[1]}))
            )[1]
            ends = [f" [{unit}]" * bool(unit) for unit in (units[0] if units else [""] * width)]
            found[key] = [
                " ".join(line.split()) + end for line, end in zip(lines, ends, strict=True)
            ]
    return found


def _shared_prefix(keys: list[str]) -> str:
    head = keys[0].rpartition(".")[0]
    while head and not all(key.startswith(f"{head}.") for key in keys):
        head = head.rpartition(".")[0]
    return f"{head}." if head else ""


def _modelica(variables: dict[str, Any]) -> Any:
    """Dymola's and OpenModelica's: each name points, with a sign, at a column of a block."""
    turned = "binTrans" in (_lines(variables.get("Aclass")) or ())
    name, places, data = (
        variables[key].T if turned else variables[key] for key in ("name", "dataInfo", "data_2")
    )
    about = variables.get("description")
    lines = _lines(name) or []
    told = _lines(about.T if turned and about is not None else about) or [""] * len(lines)
    names, columns = ["time [s]"], [data[:, 0]]
    for line, text, (block, place) in zip(lines, told, places[:, :2].astype(int), strict=True):
        if block == 2 and 1 < abs(place) <= data.shape[1]:
            unit = re.search(r"\[([^\]|:]+)[^\[\]]*\]$", text)
            names.append(line + (f" [{unit[1]}]" if unit else ""))
            columns.append(data[:, abs(place) - 1] * np.sign(place))
    frame = _frame(names, columns)
    frame.attrs["notes"] = [f"Left out {len(lines) - len(names)} constants and parameters."]
    return frame
