"""The reports of clearing times, screening, regions of attraction and calibration."""

from dataclasses import asdict
from functools import partial
from typing import Any

import pandas as pd

from gridkoop.calibration.calibrate import Calibration
from gridkoop.errors import listing
from gridkoop.report import drawing
from gridkoop.report.document import Block, Document, Picture, Table, Text, notes, number
from gridkoop.stability.region import Region
from gridkoop.stability.trial import FOUND, ClearingTime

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
        pd.DataFrame([row | {"status": result.status}]),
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
                "The shortest critical clearing times.",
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
    known = "low_ms" in row._fields and pd.notna(row.low_ms)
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


def region_document(case: str, regions: dict[str, Region], stated: tuple[str, ...]) -> Document:
    true, learned = next(iter(regions.values())), regions.get("learned")
    agreement = learned and learned.agreement(true)
    text = f"{true.inside.mean():.1%} of {true.inside.size:,} starts return to the equilibrium."
    text += f" The learned model agrees on {agreement:.2%}." if agreement is not None else ""
    warnings = [warning for region in regions.values() for warning in region.warnings]
    caption = "Starts that return are shaded; the dashed line is the simulator's edge."
    blocks = [
        Text(text),
        Picture(caption, partial(_regions, regions), (4.5 * len(regions), 4)),
        *notes(stated),
        *notes(warnings, "warning", brief=False),
    ]
    data = {
        "case": case,
        "warnings": warnings,
        "states": true.states,
        "x": true.x,
        "y": true.y,
        "agreement": agreement,
        "notes": stated,
    }
    return Document(
        f"Region of attraction of {case}",
        blocks,
        data | {name: region.inside for name, region in regions.items()},
    )


def _regions(regions: dict[str, Region], figure: Any) -> None:
    true = next(iter(regions.values()))
    for axes, (name, region) in zip(
        figure.subplots(1, len(regions), sharey=True, squeeze=False)[0],
        regions.items(),
        strict=True,
    ):
        axes.contourf(
            region.x, region.y, region.inside, [0.5, 1.5], colors=[drawing.BLUE], alpha=0.35
        )
        axes.contour(true.x, true.y, true.inside, [0.5], colors="k", linestyles="--", linewidths=1)
        axes.plot(0, 0, "ko", markersize=4)
        axes.set(
            title=name,
            xlabel=f"Δ{drawing.short(region.states[0])}",
            ylabel=f"Δ{drawing.short(region.states[1])}",
        )


def calibration_document(case: str, result: Calibration) -> Document:
    table = result.table.reset_index()
    rows = [
        [
            r.parameter,
            number(r.case),
            number(r.estimate, ".5g"),
            f"{number(r.low, '.5g')} to {number(r.high, '.5g')}",
            number(100 * (r.estimate / r.case - 1) if r.case else None, "+.1f"),
        ]
        for r in table.itertuples()
    ]
    headers = ["parameter", "case", "estimate", f"{100 * result.level:g} % interval", "change, %"]
    fits: list[Block] = []
    if result.fits is not None:
        headers.append("determined by")
        rows = [[*row, origin] for row, origin in zip(rows, table.determined_by, strict=True)]
        cells = [
            [r.machine, r.record, number(r.before, ".1f"), number(r.after, ".1f")]
            for r in result.fits.itertuples()
        ]
        fits.append(
            Table(
                "Mismatch, in units of the noise", ["machine", "record", "before", "after"], cells
            )
        )
    blocks = [
        *fits,
        Table("Estimates, on the base of the case's own values", headers, rows),
        *notes(result.model.notes),
        *notes(result.warnings, "warning", brief=False),
    ]
    data = {
        "case": case,
        "level": result.level,
        "parameters": table,
        "fits": result.fits,
        "notes": result.model.notes,
        "warnings": result.warnings,
    }
    return Document(f"Calibration of {case}", blocks, data, table)
