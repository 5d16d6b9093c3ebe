"""Finished rows on disk, so that interrupted work resumes."""

import json
import os
from pathlib import Path
from typing import Any

from gridkoop.errors import GridkoopError
from gridkoop.files import PathLike, existing_file, write_atomically

FORMAT = 1
_MAX_BYTES = 200_000_000


class Journal:
    """One JSON object a line: a header that names the work, then `{"key", "row"}` for each row."""

    def __init__(self, path: PathLike, work: str) -> None:
        self.path = Path(path)
        self.rows: dict[str, dict[str, Any]] = {}
        header = {"kind": "gridkoop journal", "format": FORMAT, "work": work}
        if self.path.exists() and (self.path.is_dir() or self.path.stat().st_size):
            first, *rest = map(_parsed, existing_file(path, _MAX_BYTES).read_bytes().splitlines())
            if first.get("kind") != header["kind"]:
                raise GridkoopError(
                    f"{path} exists and is not a gridkoop journal; name another file."
                )
            if first != header:
                raise GridkoopError(
                    f"{path} is the journal of another case, criterion or version. Remove it, or "
                    "name another."
                )
            self.rows = {
                str(e["key"]): e["row"]
                for e in rest
                if "key" in e and isinstance(e.get("row"), dict)
            }
        # Written anew, without the torn line that an interruption may have left.
        entries = [header, *({"key": key, "row": row} for key, row in self.rows.items())]
        write_atomically(path, "".join(json.dumps(entry) + "\n" for entry in entries))

    def add(self, key: str, row: dict[str, Any]) -> None:
        try:
            with self.path.open("a", encoding="utf-8") as stream:
                stream.write(json.dumps({"key": key, "row": row}) + "\n")
                stream.flush()
                os.fsync(stream.fileno())
        except OSError as error:
            raise GridkoopError(f"Cannot write {self.path}: {error.strerror}.") from error


def _parsed(line: bytes) -> dict[str, Any]:
    try:
        entry = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return entry if isinstance(entry, dict) else {}
