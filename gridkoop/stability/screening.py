"""Clearing times of many contingencies, ranked."""

import hashlib
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

from gridkoop.devices.table import read_rows
from gridkoop.errors import GridkoopError, IslandingError, listing, within_limit
from gridkoop.files import PathLike
from gridkoop.grid.model import GridModel
from gridkoop.network.topology import branch_text, label
from gridkoop.parallel import Progress, each
from gridkoop.public import public
from gridkoop.registry import describe
from gridkoop.stability.criterion import Criterion
from gridkoop.stability.journal import Journal
from gridkoop.stability.trial import ALWAYS_STABLE, FOUND, NEVER_STABLE, Trial
from gridkoop.system.events import Fault
from gridkoop.system.model import Model
from gridkoop.system.simulate import check_model

MAX_CONTINGENCIES = 200_000
ISLANDS, FAILED = "islands the grid", "failed"
COLUMNS = ["bus", "trip", "clearing_time_ms", "status", "machines", "reason"]
_WORST_FIRST = [NEVER_STABLE, FOUND, ALWAYS_STABLE, ISLANDS, FAILED]


@public
def screen(
    model: Model,
    contingencies: Any = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    journal: PathLike | None = None,
    progress: Progress | None = None,
    limit_deg: float | None = None,
    horizon: float = 5.0,
    start: float = 0.1,
    longest: float = 1.0,
    scan_ms: int = 10,
) -> Any:
    """Return a DataFrame of clearing times, worst first; `attrs` has the criterion and notes.

    By default each line is faulted at each end and tripped. `contingencies` are `Fault`s,
    `(bus, trip)` pairs, or a table or file with those columns. Finished rows are kept in
    `journal` and are not computed again. If that is a folder, its file is removed at the end.
    """
    import pandas as pd

    check_model(model)
    settings = Criterion.of(model, limit_deg, horizon, start, longest, scan_ms)
    faults, notes = (_every_fault(model), ()) if contingencies is None else _listed(contingencies)
    if not faults:
        raise GridkoopError(f"There is no contingency to screen in {model.name}.")
    within_limit("Too many contingencies", len(faults), MAX_CONTINGENCIES)
    keys = [f"{label(f.bus)}|{branch_text(f.trip)}|{complex(f.impedance)}" for f in faults]
    keyed = dict(zip(keys, faults, strict=True))
    book, temporary = None, journal is not None and Path(journal).is_dir()
    if journal is not None:
        work = _digest(model, settings)
        book = Journal(Path(journal) / f"screen-{work}.jsonl" if temporary else journal, work)
    rows = {
        key: row
        for key, row in (book.rows if book else {}).items()
        if key in keyed and list(row) == COLUMNS and row["status"] in _WORST_FIRST
    }
    resumed = len(rows)
    todo = [(key, fault) for key, fault in keyed.items() if key not in rows]
    for (key, _), row in each(partial(_row, model, settings), todo, workers, scheduler):
        rows[key] = row
        if book:
            book.add(key, row)
        if progress:
            progress(len(rows), len(keyed))
    ranked = sorted(
        (rows[key] for key in keys),
        key=lambda r: (_WORST_FIRST.index(r["status"]), r["clearing_time_ms"] or 0),
    )
    table = pd.DataFrame(ranked, columns=COLUMNS).astype({"clearing_time_ms": "Int64"})
    table.attrs = {
        "criterion": str(settings),
        "notes": [*model.notes, *notes],
        "warnings": list(model.warnings),
        "resumed": resumed,
    }
    if book and temporary:
        book.path.unlink(missing_ok=True)
    return table


def _row(model: Model, criterion: Criterion, item: tuple[str, Fault]) -> dict[str, Any]:
    fault, reason, milliseconds, machines = item[1], "", None, ""
    try:
        result = Trial(model, fault, criterion).result()[0]
    except Exception as error:  # one contingency must not cost the others
        status, reason = ISLANDS if isinstance(error, IslandingError) else FAILED, describe(error)
    else:
        status, machines = result.status, ", ".join(result.machines)
        milliseconds = None if result.seconds is None else round(1000 * result.seconds)
    values = (label(fault.bus), branch_text(fault.trip), milliseconds, status, machines, reason)
    return dict(zip(COLUMNS, values, strict=True))


def _every_fault(model: Model) -> list[Fault]:
    if not isinstance(model, GridModel):
        return [Fault(name) for name in getattr(model, "faults", ())]
    topology = model.grid.topology
    return [
        Fault(topology.labels[bus], trip=topology.name(circuit))
        for circuit in topology.lines()
        if circuit not in model.switching.opened
        for bus in circuit.buses
    ]


def _listed(contingencies: Any) -> tuple[list[Fault], tuple[str, ...]]:
    if isinstance(contingencies, str | Path) or hasattr(contingencies, "columns"):
        faults, table = [], read_rows(contingencies, "contingency table")
        for row in table.rows:
            if (bus := row.text("bus")) is None:
                raise GridkoopError(f"{row.place}: the bus is empty.")
            if len(row.cells) > 1 and not row.has("trip"):
                raise GridkoopError(
                    f"{row.place}: there is no column trip (it has {listing(row.columns)}). "
                    "Name each branch there, as 16-17, or leave it empty."
                )
            faults.append(Fault(bus, trip=row.text("trip")))
        return faults, table.notes
    if not isinstance(contingencies, Iterable):
        raise GridkoopError(
            "Contingencies are a list of Fault or of (bus, trip), a table, or a file."
        )
    return [_as_fault(item) for item in contingencies], ()


def _as_fault(item: Any) -> Fault:
    if isinstance(item, tuple | list) and len(item) == 2:
        return Fault(item[0], trip=item[1])
    return item if isinstance(item, Fault) else Fault(item)


def _digest(model: Model, criterion: Criterion) -> str:
    """Name the work by every number that the simulator holds, and by the criterion."""
    named = (model.state_names, model.topology, getattr(model, "faults", None), criterion)
    parts = [
        repr(named).encode(),
        model.program.code.tobytes(),
        model.program.memory.tobytes(),
        model.centre.tobytes(),
    ]
    return hashlib.sha256(b"".join(parts)).hexdigest()[:20]
