"""Dates and times of day, in any usual spelling, as seconds."""

import contextlib
import re
import warnings
from typing import Any

import numpy as np

from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import GridkoopError

_DAY = 86_400.0
_STAMP = (
    r"^(?P<date>.*?)[\sT_,-]*(?<![\d:])(?P<a>\d{1,2}):(?P<b>\d\d)(?::(?P<c>\d\d?))?(?:[.,:](?P<part>\d+))?"
    r"\s*(?P<half>[AaPp]\.?[Mm]\.?)?\s*(?:Z|UTC|GMT|[A-Z]{3,4})?\s*(?P<zone>[-+]\d\d:?(?:\d\d)?)?$"
)


def looks_like_clock(text: str) -> bool:
    return len(text) < 80 and re.match(_STAMP, text) is not None


def looks_like_date(text: str) -> bool:
    return (
        re.fullmatch(
            r"(\d{1,4}[-/. ]+\w{1,9}[-/., ]+\d{1,4}|\w{3,9}\.? \d{1,2},? \d{4})([ T]00:00:00)?",
            text,
        )
        is not None
    )


def seconds(stamps: Any, dates: Any, notes: list[str]) -> FloatArray:
    """Return the seconds since the first of `stamps`, as text; `dates` may give their days."""
    parts = stamps.astype(str).str[:80].str.extract(_STAMP)
    # A spreadsheet writes midnight as the date alone.
    bare = parts.a.isna() & stamps.notna()
    if bare.any():
        if not (dated := stamps[bare].astype(str).map(looks_like_date)).all():
            raise GridkoopError(f"Line {dated.idxmin()}: '{stamps[dated.idxmin()]}' is not a time.")
        parts.loc[bare, ["date", "a", "b", "c"]] = [[text, "0", "0", "0"] for text in stamps[bare]]
    a, b, c = (parts[key].astype(float).to_numpy() for key in "abc")
    fraction = ("0." + parts.part.fillna("0")).astype(float).to_numpy()
    half = parts.half.fillna("").astype(str).str.lower().str[:1].to_numpy()
    a = np.where(half == "", a, a % 12 + 12 * (half == "p"))
    # Two fields and a fraction are minutes and seconds, as a spreadsheet shows them.
    short = np.isnan(c).all() and parts.part.notna().any()
    clock = 60 * a + b if short else 3600 * a + 60 * b + np.nan_to_num(c)
    zones = {
        z: int(z[:3]) * 3600 + int(z[0] + (z[3:].lstrip(":") or "0")) * 60
        for z in parts.zone.dropna().unique()
    }
    clock = clock - parts.zone.map(zones).astype(float).fillna(0).to_numpy()
    days = (parts.date if dates is None else dates.ffill()).fillna("").astype(str).str.strip()
    known = ~np.isnan(clock)
    if days[known].nunique() > 1:
        clock[known] += _days(days[known], notes)
    else:
        clock[known] = np.unwrap(clock[known], period=3600.0 if short else _DAY)
    notes.append(f"Time is in seconds from the first stamp, {stamps[known].iloc[0]}.")
    first = int(np.argmax(known))
    return np.asarray((clock - clock[first]) + (fraction - fraction[first]))


def _days(days: Any, notes: list[str]) -> FloatArray:
    """Return each date as seconds; of day first and month first, whichever spans less time."""
    import pandas as pd

    distinct, readings = days.unique(), []
    for day_first in (False, True):
        with contextlib.suppress(ValueError, OverflowError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            first = day_first and not re.match(r"\d{4}", distinct[0])
            parsed = pd.to_datetime(distinct, dayfirst=first, format="mixed", utc=True)
            if not parsed.isna().any():
                readings.append((parsed - parsed[0]).total_seconds().to_numpy())
    if not readings:
        raise GridkoopError(
            f"The dates ('{distinct[0]}', '{distinct[-1]}') cannot be read. Give --rate, or write "
            "them as 2025-04-28."
        )
    best = min(readings, key=np.ptp)
    if not np.array_equal(readings[0], readings[-1]):
        notes.append(
            f"The dates were read with the {'month' if best is readings[0] else 'day'} first, "
            "which makes the record shorter."
        )
    return np.asarray(days.map(dict(zip(distinct, best, strict=True))), float)
