"""Many contingencies, one row each: in parallel, and with a journal to resume from."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from gridkoop.stability.contingency import Contingency
from gridkoop.stability.journal import Journal, Rows
from gridkoop.support.errors import IslandingError
from gridkoop.support.parallel import Progress, each

ISLANDS, FAILED = "islands the grid", "failed"
Row = dict[str, Any]


def status_of(error: Exception) -> str:
    return ISLANDS if isinstance(error, IslandingError) else FAILED


def rows_of(
    row_of: Callable[[Contingency], Row],
    keyed: Mapping[str, Contingency],
    book: Journal | None,
    is_row: Callable[[Row], bool],
    workers: int | None,
    scheduler: str | None,
    progress: Progress | None,
) -> tuple[Rows, int]:
    """Return each contingency's row by its key, and how many of them the journal had."""
    rows = {k: row for k, row in (book.rows if book else {}).items() if k in keyed and is_row(row)}
    resumed = len(rows)
    # Those with the same prior outage come together, and so share its power flow.
    todo = sorted((item for item in keyed.items() if item[0] not in rows), key=lambda i: i[1].prior)
    for (key, _), row in each("contingencies", partial(_of_item, row_of), todo, workers, scheduler):
        rows[key] = row
        if book:
            book.add(key, row)
        if progress:
            progress(len(rows), len(keyed))
    return rows, resumed


def _of_item(row_of: Callable[[Contingency], Row], item: tuple[str, Contingency]) -> Row:
    return row_of(item[1])
