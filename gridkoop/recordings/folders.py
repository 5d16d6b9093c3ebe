"""The recordings among the files and folders that a user names."""

import os
from collections.abc import Sequence
from pathlib import Path

from gridkoop.support.errors import GridkoopError, within_limit

MAX_FILES = 100_000


def recordings_in(paths: Sequence[Path], skipped: Sequence[Path] = ()) -> list[Path]:
    """Return the files named, and those in the folders named, less hidden and `skipped` ones."""
    files, outputs = [], {path.resolve() for path in skipped}
    for path in paths:
        if not path.is_dir():
            files.append(path)
            continue
        found = []
        for folder, folders, names in os.walk(path):
            folders[:] = [name for name in folders if not name.startswith(".")]
            records = {Path(name).stem for name in names if name.lower().endswith(".cfg")}
            records |= {Path(name).stem for name in names if name.lower().endswith(".npz")}
            companions = {
                name
                for name in names
                if Path(name).stem in records
                and Path(name).suffix.lower() in (".dat", ".hdr", ".inf", ".lst")
            }
            found += [
                Path(folder, name)
                for name in names
                if not name.startswith((".", "~$")) and name not in companions
            ]
            within_limit("Too many files", len(files) + len(found), MAX_FILES)
        if not found:
            raise GridkoopError(f"The folder {path} holds no files.")
        files += sorted(file for file in found if file.resolve() not in outputs)
    return list(dict.fromkeys(files))
