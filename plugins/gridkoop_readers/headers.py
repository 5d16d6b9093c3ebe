"""Where a table's header ends and its body starts."""

from dataclasses import dataclass

from gridkoop_readers.cells import is_comment, is_missing, is_number, is_value

Rows = list[list[str]]
MOST_HEADER_ROWS = 500


@dataclass(frozen=True)
class Header:
    """The body starts at row `first`. Each of `names` holds a column's cells in the header rows."""

    first: int
    names: list[tuple[str, ...]]
    notes: list[str]


def _filled(row: list[str]) -> int:
    return max((k + 1 for k, cell in enumerate(row) if cell), default=0)


def find_header(top: Rows, sample: Rows) -> Header:
    """Find the header in the `top` rows, given a `sample` of rows from the whole table."""
    valued = [row for row in sample if 2 * sum(map(is_value, row)) >= sum(map(bool, row)) > 0] or [
        row for row in sample if any(row)
    ]
    lengths = sorted(map(_filled, valued))
    width = lengths[len(lengths) * 9 // 10] if lengths else 0
    numeric = [
        k
        for k in range(width)
        if sum(k < len(row) and is_value(row[k]) for row in valued)
        > sum(k < len(row) and not is_value(row[k]) and not is_missing(row[k]) for row in valued)
    ]

    def is_body(row: list[str]) -> bool:
        cells = [row[k] for k in numeric if k < len(row) and not is_missing(row[k])]
        if not cells or is_comment(row[0]):
            return False
        if is_value(cells[0]):
            timed = is_number(row[0]) or (is_value(row[0]) and ":" in row[0])
            return timed or 2 * sum(map(is_value, cells)) > len(cells)
        # A header may have numbers for names, but whole ones, and not in its first column.
        fractions = [cell for cell in cells if is_value(cell) and not cell.isdigit()]
        return 2 * len(fractions) > len(cells) and any(map(str.isdigit, cells[0]))

    body = [is_body(row) for row in top]
    full = [k for k, row in enumerate(top) if body[k] and 2 * sum(map(bool, row)) > width]
    # Numbers above the header, as in a block of settings, are followed by a row of names.
    names_at = [
        k
        for k, row in enumerate(top)
        if not body[k]
        and 2 * sum(map(bool, row)) > width
        and sum(j < k for j in full[:3]) < 3
        and any(body[k:])
    ]
    start = names_at[-1] + 1 if names_at and numeric else 0
    first = next((k for k in range(start, len(top)) if body[k]), None)
    if first is None:  # no numbers at all: the first full row names the columns
        first = next(
            (k + 1 for k, row in enumerate(top) if 2 * sum(map(bool, row)) > width), len(top)
        )
    return _named(top[:first], first, width)


def _named(above: Rows, first: int, width: int) -> Header:
    above = [_uncommented(row, width) for row in above if any(row)]
    rows: Rows = []
    for row in reversed(above):
        count = sum(map(bool, row))
        title = (count == 1 and width > 1 and bool(row[0])) or (
            bool(rows)
            and (
                len(row) < width or _filled(row) > len(rows[0]) or (width > 3 and _filled(row) <= 2)
            )
        )
        if title or (bool(rows) and width <= 2 and row[0].endswith((":", "="))):
            if rows:
                break
            continue
        rows.insert(0, row)
    notes = (
        [f"Skipped {len(above) - len(rows)} title or comment lines."]
        if len(above) > len(rows)
        else []
    )
    if rows and (extra := _filled(rows[-1]) - width) > 0:
        notes.append(
            f"The header has {extra} more names than the rows have values; the last were ignored."
        )
    width = max([width, *map(_filled, rows[-1:])])
    return Header(
        first, [tuple(row[k] if k < len(row) else "" for row in rows) for k in range(width)], notes
    )


def _uncommented(row: list[str], width: int) -> list[str]:
    """Return a row without its comment mark, which under spaces is a cell of its own."""
    if row[0] in ("#", "%") and _filled(row) > width:
        return row[1:]
    return [row[0].lstrip("#% "), *row[1:]]
