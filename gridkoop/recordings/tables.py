"""A file's table, from whichever reader plugin knows its content."""

from typing import Any

from gridkoop.errors import GridkoopError
from gridkoop.files import PathLike, existing_file
from gridkoop.recordings.channels import as_unit
from gridkoop.registry import registry

MAX_BYTES = 1_000_000_000
_MAX_RECORDS_BYTES = 50_000_000


def read_table(path: PathLike, limit_bytes: int = MAX_BYTES) -> Any:
    """Return a DataFrame whose columns are tuples of header cells, indexed by line or record."""
    import pandas as pd

    file = existing_file(path, limit_bytes)
    # Other people's readers come first, as the bundled text reader takes nearly any text.
    entries = sorted(
        registry().entries["readers"].values(), key=lambda e: e.plugin == "gridkoop_readers"
    )
    failures = []
    for entry in entries:
        try:
            frame = entry.make((pd.DataFrame, type(None)), file)
        except GridkoopError as error:
            if not str(error).startswith(f"The reader '{entry.name}' of plugin"):
                raise GridkoopError(f"{file.name}: {error}") from error
            failures.append(str(error))
            continue
        if frame is not None:
            frame.attrs["notes"] = [*failures, *frame.attrs.get("notes", ())]
            return frame
    known = ", ".join(entry.name for entry in entries)
    raise GridkoopError(
        f"{file.name}: "
        + (failures[0] if failures else f"No reader knows this format ({known}). Export it as CSV.")
    )


def header_cells(column: object) -> tuple[str, ...]:
    """Return the non-empty header cells of a column, each once."""
    cells = (
        " ".join(str(cell).split()) for cell in (column if isinstance(column, tuple) else (column,))
    )
    return tuple(dict.fromkeys(cell for cell in cells if cell and not cell.startswith("Unnamed: ")))


def _is_units(row: tuple[object, ...]) -> bool:
    cells = [str(cell).strip("()[]-– ") for cell in row]
    return not cells[0] or any(map(as_unit, cells))


def read_records(path: PathLike) -> Any:
    """Return a table of records under its first row of names. A row of units is dropped."""
    import pandas as pd

    frame = read_table(path, _MAX_RECORDS_BYTES)
    columns = [column if isinstance(column, tuple) else (column,) for column in frame.columns]
    names, *below = [*zip(*columns, strict=False)] or [("",) * len(columns)]
    # Records that start with text look like further headers to a reader.
    records = [row for row in below if not _is_units(row)]
    first = frame.index.min() if len(frame) else 0
    above = pd.DataFrame(records, range(first - len(records), first), range(len(names)))
    body = frame.set_axis(range(len(names)), axis=1).astype(object)
    return (pd.concat([above, body]) if records else body).set_axis(names, axis=1)
