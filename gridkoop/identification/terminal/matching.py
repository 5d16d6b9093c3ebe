"""The users' recordings, as records of a case's plants."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from gridkoop.grid.model import GridModel
from gridkoop.identification.terminal.location import Location, meters_of, shared_by
from gridkoop.recordings.cleaning import cleaned
from gridkoop.recordings.reading import Recording, read
from gridkoop.recordings.terminals import Phasors, Step, terminal_phasors
from gridkoop.support.errors import GridkoopError, listing, positive, unknown
from gridkoop.system.events import SetPointStep
from gridkoop.system.model import Model
from gridkoop.system.simulate import check_model
from gridkoop.system.trajectory import Trajectory

#: The staged steps of every record, or a list of them for each.
Steps = Sequence[SetPointStep] | Sequence[Sequence[SetPointStep]]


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
    model: Model,
    records: Any,
    columns: Mapping[str, str] | None,
    base_mva: float,
    location: Location = None,
    steps: Steps = (),
) -> TerminalRecords:
    check_model(model)
    if not isinstance(model, GridModel):
        raise GridkoopError(f"{model.name} is no grid, so it has no plants to play records into.")
    found, recordings, grid = TerminalRecords(model), recordings_of(records), model.grid
    for column in (columns or {}).values():
        if not any(column in recording.names for recording in recordings):
            raise unknown("column", column, recordings[0].names)
    meters, staged = meters_of(model, location), _steps_of(model, steps, len(recordings))
    places = [meter.place for meter in meters]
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
        doubts = list(recording.warnings)
        for name, own in phasors.items():
            index = grid.machine(name)
            own, assumed = meters[index].at_terminal(own, model.machines[index])
            given = staged[number - 1].get(index, ())
            if outside := [step for step in given if not own.t[0] < step.start < own.t[-1]]:
                raise GridkoopError(
                    f"{source} runs from {own.t[0]:g} to {own.t[-1]:g} s, and the step of machine "
                    f"{name} is at {outside[0].start:g} s."
                )
            found.terminals.append(TerminalRecord(index, source, replace(own, steps=given)))
            notes, doubts = [*notes, *own.notes], doubts + assumed + model.unseen_inputs(index)
        for units in {own.units: None for own in phasors.values() if len(own.units) > 1}:
            note, differing = shared_by([model.machines[grid.machine(name)] for name in units])
            notes, doubts = notes + note, doubts + differing
        said = (*recording.notes, *notes)
        found.notes += [f"{source}: {note}" for note in said if note not in model.notes]
        found.warnings += [f"{source}: {warning}" for warning in doubts]
    return found


def _steps_of(model: GridModel, steps: Steps, count: int) -> list[dict[int, tuple[Step, ...]]]:
    """Return for each of `count` records the steps of each plant."""
    given: list[Any] = list(steps) if isinstance(steps, Sequence) else [steps]
    each = [given] * count if all(isinstance(step, SetPointStep) for step in given) else given
    if len(each) != count or not all(
        isinstance(own, Sequence) and all(isinstance(step, SetPointStep) for step in own)
        for own in each
    ):
        raise GridkoopError("steps is a list of SetPointStep, or one such list for each record.")
    found: list[dict[int, tuple[Step, ...]]] = [{} for _ in each]
    for own, events in zip(found, each, strict=True):
        for event in (event for event in events if event.change):
            index = model.grid.machine(event.machine)
            own[index] = (*own.get(index, ()), Step(event.name, event.change, event.start))
    return found
