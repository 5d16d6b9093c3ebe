"""The report of `gridkoop validate`."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gridkoop.calibration.validate import Overlay, Validation
from gridkoop.errors import listing
from gridkoop.report import drawing
from gridkoop.report.document import Block, Document, Picture, Table, Text, notes, number

_MOST_PICTURES = 20


def validation_document(result: Validation) -> Document:
    table = result.table
    verdicts = [
        "undetermined" if pd.isna(a) else "agrees" if a else "disagrees" for a in table.agrees
    ]
    accused = dict.fromkeys(
        name
        for name, verdict in zip(table.machine, verdicts, strict=True)
        if verdict == "disagrees"
    )
    summary = f"{verdicts.count('agrees')} of {len(table)} records agree with their plant's model."
    rows = [
        [
            r.machine,
            r.record,
            verdict,
            number(r.mismatch, ".1f"),
            number(r.error_mw, ".3g"),
            number(r.error_mvar, ".3g"),
            r.remark or r.suspects,
        ]
        for r, verdict in zip(table.itertuples(), verdicts, strict=True)
    ]
    headers = [
        "machine",
        "record",
        "verdict",
        "mismatch, in noises",
        "error, MW",
        "Mvar",
        "best explained by",
    ]
    blocks: list[Block] = [
        Text(summary + f" Machines that disagree: {listing(accused)}." * bool(accused)),
        Table("Worst first", headers, rows),
    ]
    for machine, record, verdict, *_ in [
        row for row in rows if (row[0], row[1]) in result.overlays
    ][:_MOST_PICTURES]:
        caption = f"Machine {machine} in {record} {verdict}. The model is given only the voltage."
        blocks.append(
            Picture(caption, partial(_overlay, result.overlays[machine, record]), (9, 2.6))
        )
    if len(result.overlays) > _MOST_PICTURES:
        cut = f"Only the worst {_MOST_PICTURES} of {len(result.overlays)} records are drawn."
        blocks += notes([cut], brief=False)
    blocks += notes(result.notes) + notes(result.warnings, "warning", brief=False)
    data = {
        "case": result.case,
        "plants": table,
        "notes": result.notes,
        "warnings": result.warnings,
    }
    return Document(f"Validation of {result.case}", blocks, data, table)


def _overlay(overlay: Overlay, figure: Any) -> None:
    for axes, part, label in zip(
        figure.subplots(1, 2), (np.real, np.imag), ("P, MW", "Q, Mvar"), strict=True
    ):
        axes.plot(
            overlay.t,
            part(overlay.measured),
            color=drawing.BLUE,
            linewidth=1.6,
            alpha=0.7,
            label="measured",
        )
        low, high = axes.get_ylim()
        axes.plot(overlay.t, part(overlay.modelled), "k--", linewidth=0.8, label="modelled")
        margin = 0.25 * (high - low)
        axes.set(xlabel="time, s", ylabel=label, ylim=(low - margin, high + margin))
    drawing.side_legend(axes)
