"""The users' recordings, as records of a case's plants."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gridkoop.grid.model import GridModel
from gridkoop.recordings.cleaning import cleaned
from gridkoop.recordings.reading import Recording, read
from gridkoop.recordings.terminal_columns import Place
from gridkoop.recordings.terminals import Phasors, terminal_phasors
from gridkoop.support.errors import GridkoopError, listing, positive, unknown
from gridkoop.system.model import Model
from gridkoop.system.simulate import check_model
from gridkoop.system.trajectory import Trajectory


@dataclass(frozen=True)
class TerminalRecord:
    """What one recording, `source`, has of the case's plant at position `index`."""

    index: int
    source: str
    phasors: Phasors


@dataclass
class TerminalRecords:
    model: GridModel
    terminals: list[TerminalRecord] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def recordings_of(records: Any) -> list[Recording]:
    single = isinstance(records, Trajectory | str | os.PathLike) or hasattr(records, "columns")
    found = [
        read(item)
        for item in ([records] if single or not isinstance(records, Iterable) else records)
    ]
    if not found:
        raise GridkoopError("There is no record.")
    return found


def terminal_records(
    model: Model, records: Any, columns: Mapping[str, str] | None, base_mva: float
) -> TerminalRecords:
    check_model(model)
    if not isinstance(model, GridModel):
        raise GridkoopError(f"{model.name} is no grid, so it has no plants to play records into.")
    found, recordings, grid = TerminalRecords(model), recordings_of(records), model.grid
    for column in (columns or {}).values():
        if not any(column in recording.names for recording in recordings):
            raise unknown("column", column, recordings[0].names)
    places = [
        Place(p.site.name, p.site.bus, p.site.rating_mva, grid.terminal_kv(p))
        for p in model.machines
    ]
    positive("base_mva", base_mva)
    for number, recording in enumerate(map(cleaned, recordings), 1):
        source = Path(recording.source).name or f"record {number}"
        source += f" ({number})" * any(terminal.source == source for terminal in found.terminals)
        try:
            phasors, notes = terminal_phasors(
                recording, places, grid.frequency_hz, columns or {}, base_mva
            )
        except GridkoopError as error:
            raise GridkoopError(f"{source}: {error}") from None
        if not phasors:
            raise GridkoopError(
                f"{source} has the terminal of no machine of {model.name} "
                f"({listing(model.machine_names, 6)}). "
                f"{notes[0] if notes else f'Its columns are {listing(recording.names, 8)}.'} "
                "Match them with --map, as "
                f"vm_{places[0].name}=COLUMN."
            )
        found.terminals += [
            TerminalRecord(grid.machine(name), source, own) for name, own in phasors.items()
        ]
        said = (*recording.notes, *notes, *(note for own in phasors.values() for note in own.notes))
        found.notes += [f"{source}: {note}" for note in said if note not in model.notes]
        found.warnings += [f"{source}: {warning}" for warning in recording.warnings]
    return found
