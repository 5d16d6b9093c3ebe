"""The reports of one clearing time, and of a screening."""

from dataclasses import asdict
from functools import partial
from numbers import Integral
from typing import Any

from gridkoop.report import drawing
from gridkoop.report.document import Block, Document, Picture, Table, Text, notes
from gridkoop.stability.trial import FOUND, ClearingTime
from gridkoop.support.errors import listing

_MOST_BARS = 30


def clearing_document(case: str, bus: str, trip: str | None, result: ClearingTime) -> Document:
    milliseconds = None if result.seconds is None else round(1000 * result.seconds)
    answer = result.describe()
    blocks: list[Block] = [Text(f"Fault at {bus}{f', opening {trip}' if trip else ''}: {answer}")]
    if result.machines:
        blocks.append(Text(f"Separating first: {listing(result.machines)}"))
    blocks += notes([f"Stable means that {result.criterion}.", *result.notes]) + notes(
        result.warnings, "warning", brief=False
    )
    row = {"case": case, "bus": bus, "trip": trip, "clearing_time_ms": milliseconds}
    return Document(
        f"Critical clearing time of {case}",
        blocks,
        row | asdict(result),
        [row | {"status": result.status}],
    )


def screen_document(case: str, table: Any) -> Document:
    counts = "; ".join(
        f"{status}: {count}" for status, count in table.status.value_counts(sort=False).items()
    )
    rows = [
        [
            r.bus,
            r.trip,
            _timed(r) if r.status == FOUND else "–",
            listing(r.machines.split(", "), 6),
            r.reason or r.status * (r.status != FOUND),
        ]
        for r in table.itertuples()
    ]
    blocks: list[Block] = [Text(f"{len(table)} contingencies ({counts}).")]
    if len(found := table[table.status == FOUND].head(_MOST_BARS)):
        blocks.append(
            Picture(
                f"The shortest critical clearing times: {len(found)} of {len(table)} rows.",
                partial(_bars, found),
                (9, 1 + 0.19 * len(found)),
            )
        )
    blocks.append(
        Table(
            "Worst first", ["fault at", "opens", "clearing time, ms", "separating", "remark"], rows
        )
    )
    blocks += notes([f"Stable means that {table.attrs['criterion']}.", *table.attrs["notes"]])
    blocks += notes(table.attrs["warnings"], "warning", brief=False)
    if resumed := table.attrs["resumed"]:
        blocks += notes([f"{resumed} rows were taken from the journal of an earlier run."])
    listed = table.assign(machines=[names.split(", ") if names else [] for names in table.machines])
    return Document(
        f"Contingency screening of {case}",
        blocks,
        {"case": case, **table.attrs, "contingencies": listed},
        table,
    )


def _timed(row: Any) -> str:
    known = "low_ms" in row._fields and isinstance(row.low_ms, Integral)
    return (
        f"{row.clearing_time_ms} ({row.low_ms} to {row.high_ms})"
        if known
        else str(row.clearing_time_ms)
    )


def _bars(found: Any, figure: Any) -> None:
    axes = figure.subplots()
    axes.bar_label(
        axes.barh(range(len(found)), found.clearing_time_ms.astype(int), color=drawing.BLUE),
        padding=3,
        fontsize=8,
    )
    axes.set_yticks(
        range(len(found)),
        [
            drawing.short(f"{r.bus}, opens {r.trip}" if r.trip else r.bus, 36)
            for r in found.itertuples()
        ],
    )
    axes.set(xlabel="critical clearing time, ms", ylim=(len(found) - 0.4, -0.6))
    axes.grid(False, axis="y")
