"""Which column of a table is time, and its values in seconds."""

import re
from typing import Any

import numpy as np

from gridkoop.recordings import stamps
from gridkoop.recordings.channels import unit_in
from gridkoop.recordings.counts import fraction_unit, fractions, in_seconds
from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import GridkoopError, listing, positive, unknown

_UNIT_ADVICE = " Write units in the header, not in the cells."
_NAMED = re.compile(
    r"(?<![^\W\d_])(time\w*|tnow|zeit\w*|uhrzeit|temps|tiempo|tempo|tid|utc|soc|epoch|unix\w*|ticks|filetime|m?jd|secs?|seconds?|date\w*|datum)"
    r"(?![^\W\d_])|^t$|^t\s*[(\[_/ ]\W*(in )?(m?s|sec)\b"
)


def numeric(column: Any) -> Any:
    """Return a column as floats, with NaN for what is no number."""
    if column.dtype.kind in "fiub":
        return column.astype(float)
    # Not pandas.to_numeric, which crashes the interpreter on an exponent of ten digits.
    return column.astype(object).map(_as_float).astype(float)


def _as_float(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return np.nan


def find_time(
    frame: Any,
    headers: list[tuple[str, ...]],
    names: list[str],
    time: str | None,
    unit: str | None,
    rate: float | None,
    notes: list[str],
) -> tuple[FloatArray, list[int]]:
    """Return the time of each row in s, NaN where it has none, and the columns that hold it."""
    samples: list[list[str]] = [
        frame[k].dropna().head(20).astype(str).tolist() if frame[k].dtype.kind in "OM" else []
        for k in frame.columns
    ]
    dates = [
        k for k, cells in enumerate(samples) if cells and all(map(stamps.looks_like_date, cells))
    ]
    clocks = [
        k
        for k, cells in enumerate(samples)
        if 2 * sum(map(stamps.looks_like_clock, cells)) > len(cells) and k not in dates
    ]
    named = [
        k
        for k, cells in enumerate(headers)
        if k not in dates and any(_NAMED.search(cell.lower()) for cell in cells[:2])
    ]
    # A column of fractions is time only where no other is.
    named.sort(key=lambda k: fraction_unit(headers[k]) is not None)
    named = named or [k for k, cells in enumerate(headers) if unit_in(cells) in ("s", "ms")]
    if time is not None:
        if time not in names:
            raise unknown("column", time, names)
        named, clocks = [names.index(time)], [k for k in clocks if names[k] == time]
    if rate is not None:
        notes.append(f"Time is the row's number at {rate:g} samples a second.")
        return np.arange(len(frame)) / positive("rate", rate), [*named[:1], *clocks, *dates]
    parted = any(fraction_unit(cells) is not None for cells in headers)
    if parted and clocks:
        named = [k for k in named if fraction_unit(headers[k]) is None]
    counted = [
        k
        for k in named
        if k not in clocks
        and (frame[k].nunique() > 1 or parted)
        and numeric(frame[k]).notna().mean() > 0.5
    ]
    if clocks and not (counted and frame[counted[0]].nunique() >= frame[clocks[0]].nunique()):
        text = frame[clocks[0]].astype(str).where(frame[clocks[0]].notna())
        t = stamps.seconds(text, frame[dates[0]] if dates else None, notes)
        t, used = _with_fractions(t, frame, headers, notes)
        return t, [*clocks, *dates, *used]
    candidates = counted or [k for k in named if len(frame) == 1 or frame[k].nunique() > 1]
    column = candidates[0] if candidates else _unnamed(frame, names, notes)
    values = numeric(frame[column])
    if (stray := values.isna() & frame[column].notna()).any():
        raise GridkoopError(
            f"Line {stray.idxmax()}: the time is '{frame[column][stray].iloc[0]}', which is not a "
            "number."
            + _UNIT_ADVICE
            * bool(re.fullmatch(r"[-+\d.,]+ ?[^\W\d]+", str(frame[column][stray].iloc[0])))
        )
    t = in_seconds(values.to_numpy(), names[column], unit or unit_in(headers[column]), notes)
    t, used = _with_fractions(t, frame.drop(columns=column), headers, notes)
    return t, [column, *clocks, *dates, *used]


def _with_fractions(
    t: FloatArray, frame: Any, headers: list[tuple[str, ...]], notes: list[str]
) -> tuple[FloatArray, list[int]]:
    """Add to whole seconds their fraction, if a column holds it, and return that column too."""
    for k in frame.columns if (np.nan_to_num(t) % 1 == 0).all() else ():
        if (unit := fraction_unit(headers[k])) is not None:
            parts = fractions(t, numeric(frame[k]).to_numpy(), unit or unit_in(headers[k]), notes)
            if parts is not None:
                return t + parts, [k]
    return t, []


def _unnamed(frame: Any, names: list[str], notes: list[str]) -> int:
    for k in frame.columns[:2]:
        t = numeric(frame[k]).dropna().to_numpy()
        counter = len(t) > 1 and t[0] in (0, 1) and (t[1:] == t[:-1] + 1).all()
        if len(t) > 1 and t[-1] > t[0] and np.mean(t[1:] >= t[:-1]) > 0.99 and not counter:
            notes.append(f"No column is named as time; '{names[k]}' rises, and was taken for it.")
            return int(k)
        if not counter:
            break
    raise GridkoopError(
        f"No column is time (there are {listing(names, 6)}). Name one with --time, or give the "
        "samples a second with --rate."
    )
