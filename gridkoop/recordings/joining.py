"""One record that is spread over several files."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gridkoop.recordings.folders import recordings_in
from gridkoop.support.errors import GridkoopError, within_limit
from gridkoop.system.trajectory import MAX_NUMBERS

_SAME = 1e-3  # s


def joined(paths: Sequence[Path], read: Callable[[Path], Any], skipped: Sequence[Path] = ()) -> Any:
    """Return the channels of files that have the same times. Others in a folder are passed over."""
    parts, notes = list[Any](), []
    for file in recordings_in(paths, skipped):
        try:
            parts.append(read(file))
        except GridkoopError as error:
            if file in paths:
                raise
            notes.append(f"Left out {error}")
        within_limit("Too many numbers to hold", sum(part.x.size for part in parts), MAX_NUMBERS)
    if not parts:
        raise GridkoopError(f"There is no recording. {notes[0]}")
    first, owners = parts[0], dict[str, Any]()
    for part in parts:
        pair = f"{Path(first.source).name} and {Path(part.source).name}"
        if len(part.t) != len(first.t) or np.abs(part.t - first.t).max() > _SAME:
            raise GridkoopError(f"{pair} have different times, so they are not one record.")
        for name in (name for name in part.names if owners.setdefault(name, part) is not part):
            raise GridkoopError(f"Two files have the channel '{name}'. Give one record at a time.")
    return replace(
        first,
        x=np.hstack([part.x for part in parts]),
        names=list(owners),
        notes=tuple(dict.fromkeys([*notes, *(note for part in parts for note in part.notes)])),
        channels=tuple(channel for part in parts for channel in part.channels),
        source=str(paths[0]),
    )
