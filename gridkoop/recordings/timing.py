"""Which column of a table is time, and its values in seconds."""

import re
from typing import Any

import numpy as np

from gridkoop.arrays import FloatArray
from gridkoop.errors import GridkoopError, listing, positive, unknown
from gridkoop.recordings import stamps
from gridkoop.recordings.channels import as_unit, unit_in

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "min": 60.0, "h": 3600.0}
_NAMED = re.compile(
    r"(?<![^\W\d_])(time\w*|tnow|zeit\w*|uhrzeit|temps|tiempo|tempo|tid|utc|soc|seconds?|date\w*|datum)"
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
    named = named or [k for k, cells in enumerate(headers) if unit_in(cells) in ("s", "ms")]
    if time is not None:
        if time not in names:
            raise unknown("column", time, names)
        named, clocks = [names.index(time)], [k for k in clocks if names[k] == time]
    if rate is not None:
        notes.append(f"Time is the row's number at {rate:g} samples a second.")
        return np.arange(len(frame)) / positive("rate", rate), [*named[:1], *clocks, *dates]
    counted = [
        k
        for k in named
        if k not in clocks and frame[k].nunique() > 1 and numeric(frame[k]).notna().mean() > 0.5
    ]
    if clocks and not (counted and frame[counted[0]].nunique() >= frame[clocks[0]].nunique()):
        text = frame[clocks[0]].astype(str).where(frame[clocks[0]].notna())
        t = stamps.seconds(text, frame[dates[0]] if dates else None, notes)
        parts = [
            k
            for k, name in enumerate(names)
            if re.fullmatch(r"ms|msec|milliseconds?", name.lower())
        ]
        t += numeric(frame[parts[0]]).to_numpy() / 1000 if parts else 0
        return t, [*clocks, *dates, *parts[:1]]
    candidates = counted or [k for k in named if len(frame) == 1 or frame[k].nunique() > 1]
    column = candidates[0] if candidates else _unnamed(frame, names, notes)
    values = numeric(frame[column])
    if (stray := values.isna() & frame[column].notna()).any():
        raise GridkoopError(
            f"Line {stray.idxmax()}: the time is '{frame[column][stray].iloc[0]}', which is not a "
            "number."
        )
    t = _in_seconds(values.to_numpy(), names[column], unit or unit_in(headers[column]), notes)
    return t, [column, *clocks, *dates]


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


def _in_seconds(t: FloatArray, name: str, unit: str, notes: list[str]) -> FloatArray:
    t = np.where(np.abs(t) < 1e20, t, np.nan)
    if np.isnan(t).all():
        raise GridkoopError(f"The time column '{name}' is empty.")
    first = t[~np.isnan(t)][0]
    if unit:
        if as_unit(unit) not in _SECONDS:
            raise unknown("unit of time", unit, _SECONDS)
        factor = _SECONDS[as_unit(unit)]
    elif first > 5e8:  # a count since 1970, whose size tells its unit
        factor = 1000.0 ** -round(np.log10(first / 1.5e9) / 3)
    elif (
        25_000 < first < 75_000
        and np.nanmax(t) - first < 2
        and re.search("dat|stamp", name.lower())
    ):
        factor = 86_400.0
    else:
        factor = 1.0
    if factor != 1:
        notes.append(f"Time was converted to seconds, at {factor:g} s a unit.")
    if first * factor > 5e8:
        notes.append(f"Time is in seconds from the first stamp, {first:.15g}.")
        t = t - first
    return t * factor
