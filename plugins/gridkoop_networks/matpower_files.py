"""The case in a MATPOWER file, which is read as data and never run."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import gridkoop as gk
from gridkoop_networks.case import (
    LOAD,
    Bus,
    Case,
    Generator,
    Injection,
    Line,
    Load,
)
from gridkoop_networks.text import MAX_BYTES, text_of

_WIDTHS = {"baseMVA": 1, "bus": 10, "gen": 10, "branch": 11, "dcline": 7}
_ASSIGNMENT = re.compile(
    rf"(?m)(?:^|;)[ \t]*\w+\.({'|'.join(_WIDTHS)})\s*(\(|=\s*(\[[^\]]*\]|[^;\n]*)([^;\n]*))"
)


def read_matpower(path: Path) -> Case | None:
    suffixes = [suffix.lower() for suffix in path.suffixes]
    if ".m" not in suffixes and ".mat" not in suffixes:
        return None
    matrices = _from_text(path) if ".m" in suffixes else _from_binary(path)
    if missing := [name for name in _WIDTHS if name not in matrices and name != "dcline"]:
        raise gk.GridkoopError(
            f"{path.name} is not a MATPOWER case of version 2: it has no mpc.{missing[0]}."
        )
    base = next(_rows(path, matrices, "baseMVA"), ("", [0.0]))[1][0]
    if not base > 0:
        raise gk.GridkoopError(f"{path.name}: baseMVA must be positive.")
    case = Case(path.name, base, 60.0, holds_set_points=True)
    case.notes.append(f"{path.name} states no frequency, so 60 Hz is taken.")
    for place, (number, kind, p, q, g, b, area, vm, va, kv, *rest) in _rows(path, matrices, "bus"):
        case.add_bus(
            int(number),
            Bus(str(int(number)), kv, int(kind), vm, va, int(area), int(rest[0]) if rest else 1),
            place,
        )
        case.loads += [Load(int(number), "1", True, complex(p, q))] * bool(p or q)
        case.shunts += [Injection(int(number), "1", True, complex(-g, b))] * bool(g or b)
    _add_generators(case, _rows(path, matrices, "gen"))
    _add_branches(case, _rows(path, matrices, "branch"))
    for place, (a, b, status, sent, received, qa, qb, *_) in _rows(path, matrices, "dcline"):
        for bus, power in ((a, complex(-sent, qa)), (b, complex(received, qb))):
            case.held.append(
                Injection(case.known(int(bus), place), f"DC line {a:g}-{b:g}", status > 0, power)
            )
    return case


Rows = Iterator[tuple[str, list[float]]]


def _rows(path: Path, matrices: Mapping[str, Any], name: str) -> Rows:
    for k, row in enumerate(matrices.get(name, ()), 1):
        place = f"{path.name}, row {k} of {name}"
        if (
            len(row) < _WIDTHS[name]
            or len(row) != len(matrices[name][0])
            or any(map(math.isnan, row[: _WIDTHS[name]]))
        ):
            raise gk.GridkoopError(
                f"{place}: it needs as many numbers as the others, and {_WIDTHS[name]} at least."
            )
        yield place, np.nan_to_num(row).clip(-1e9, 1e9).tolist()


def _add_generators(case: Case, rows: Rows) -> None:
    counts: dict[int, int] = {}
    for place, (number, p, q, high, low, vm, rating, status, most, least, *_) in rows:
        bus = case.known(int(number), place)
        counts[bus] = counts.get(bus, 0) + 1
        unit, on, power = str(counts[bus]), status > 0, complex(p, q)
        if case.buses[bus].kind == LOAD:
            case.static.append(Injection(bus, unit, on, power))
        else:
            case.generators.append(
                Generator(
                    bus,
                    unit,
                    on,
                    power,
                    (low, high),
                    (least, most),
                    vm,
                    bus,
                    rating if rating > 0 else case.base_mva,
                )
            )
    last = {g.bus: g.vm for g in case.generators if g.on}  # in MATPOWER, the last VG at a bus holds
    case.generators = [replace(g, vm=last.get(g.bus, g.vm)) for g in case.generators]


def _add_branches(case: Case, rows: Rows) -> None:
    counts: dict[frozenset[int], int] = {}
    for place, (first, second, r, x, b, rating, _, _, ratio, shift, status, *_) in rows:
        ends = case.known(int(first), place), case.known(int(second), place)
        counts[frozenset(ends)] = circuit = counts.get(frozenset(ends), 0) + 1
        line = Line(ends, str(circuit), status > 0, complex(r, x), b, rating)
        case.add_branch(line, ratio, shift)


def _from_text(path: Path) -> dict[str, Any]:
    text = re.sub(r"(?ms)^\s*%\{\s*$.*?^\s*%\}\s*$", "", text_of(path))
    text = re.sub(r"\.\.\..*\n", " ", re.sub(r"[%#].*", "", text))
    matrices = {}
    for name, whole, value, after in _ASSIGNMENT.findall(text):
        rows = [row.replace(",", " ").split() for row in re.split(r"[;\n]", value.strip("[]"))]
        try:
            if whole == "(" or after.strip():
                raise ValueError
            matrices[name] = [[float(cell) for cell in row] for row in rows if row]
        except ValueError:
            raise gk.GridkoopError(
                f"{path.name} computes its {name}, or has a word among the numbers, and no code is "
                "run here. Have MATPOWER write it anew with savecase."
            ) from None
    return matrices


def _from_binary(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    if path.stat().st_size > MAX_BYTES // 10:
        raise gk.GridkoopError(f"{path.name} is too large: the limit is {MAX_BYTES // 10:,} bytes.")
    try:
        content = loadmat(path, simplify_cells=True)
        found = next((v for v in content.values() if isinstance(v, dict) and "bus" in v), content)
        return {
            n: np.array(found[n], float, ndmin=2).tolist()
            for n in _WIDTHS
            if np.size(found.get(n, ()))
        }
    except Exception as error:  # scipy raises many kinds on a damaged file
        raise gk.GridkoopError(
            f"{path.name} cannot be read as a MATLAB file up to version 7: {error}."
        ) from None
