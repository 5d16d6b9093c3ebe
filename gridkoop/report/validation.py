"""The report of `gridkoop validate`."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gridkoop.identification.terminal.verdicts import THRESHOLD
from gridkoop.identification.validate import Overlay, Validation
from gridkoop.report import drawing
from gridkoop.report.document import Block, Document, Picture, Table, Text, notes, number
from gridkoop.support.errors import counted, named

_MOST_PICTURES = 20
_BAND = 3  # standard deviations
_EVIDENCE = (
    "A verdict rests on the errors with which the model predicts each next frame, averaged over "
    "a quarter of a second. Those of a right model stay within the band of the noise."
)


def playback_note(errors_pct: Any) -> list[Block]:
    """Explain the playback errors of models that agree with their records, if one is large."""
    text = (
        "A model can agree with its record and still have a large playback error, because its "
        "voltage regulator amplifies the noise on the measured voltage."
    )
    return notes([text] * bool((errors_pct > 100 * THRESHOLD).any()))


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
    summary = (
        f"The model agrees with the record in {verdicts.count('agrees')} of {len(table)} tests."
    )
    if accused:
        summary += (
            f" It disagrees for {named('machine', accused)}. By the size of the error, "
            f"{counted(table.acceptable.sum(), 'is', 'are')} acceptable."
        )
    rows = [
        [
            r.machine,
            r.record,
            verdict,
            number(r.mismatch, ".1f"),
            number(r.error_mw, ".3g"),
            number(r.error_mvar, ".3g"),
            number(r.error_pct, ".1f"),
            "–" if pd.isna(r.acceptable) else "yes" if r.acceptable else "no",
            " ".join(filter(None, (r.suspects + "." * bool(r.suspects and r.remark), r.remark))),
        ]
        for r, verdict in zip(table.itertuples(), verdicts, strict=True)
    ]
    headers = [
        "machine",
        "record",
        "verdict",
        "normalised residual",
        "error, MW",
        "Mvar",
        "playback error, %",
        "acceptable",
        "best explained by",
    ]
    blocks: list[Block] = [
        Text(summary),
        Table("Worst first", headers, rows),
        *notes([_EVIDENCE], brief=False),
        *playback_note(table.error_pct[table.agrees.eq(True)]),
    ]
    for machine, record, verdict, *_ in [
        row for row in rows if (row[0], row[1]) in result.overlays
    ][:_MOST_PICTURES]:
        plain = verdict != "agrees"
        caption = f"Machine {machine} in {record} {verdict}." + (
            " In a plain playback the model is given only the voltage, and amplifies its noise."
            * plain
        )
        overlay = result.overlays[machine, record]
        blocks.append(Picture(caption, partial(_overlay, overlay, plain), (9, 4.2)))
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


def _overlay(overlay: Overlay, plain: bool, figure: Any) -> None:
    grid = figure.subplots(2, 2, sharex=True)
    for (top, bottom), part, label in zip(
        grid.T, (np.real, np.imag), ("P, MW", "Q, Mvar"), strict=True
    ):
        top.plot(overlay.t, part(overlay.measured), color=drawing.BLUE, alpha=0.7, label="measured")
        low, high = top.get_ylim()
        curve, name = (overlay.playback, "playback") if plain else (overlay.modelled, "predicted")
        top.plot(overlay.t, part(curve), "k--", linewidth=0.8, label=name)
        top.set(ylabel=label, ylim=(low - (high - low) / 4, high + (high - low) / 4))
        t, band = overlay.blocks, _BAND * part(overlay.noise)
        bottom.fill_between(t, -band, band, color="0.88", label=f"noise, ±{_BAND}σ")
        bottom.plot(t, part(overlay.errors), ".", color=drawing.BLUE, label="error")
        if overlay.explained.any():
            bottom.plot(t, part(overlay.explained), "k", linewidth=0.8, label="due to parameters")
        bottom.set(xlabel="time, s", ylabel=f"error in {label}")
    drawing.side_legend(top)
    drawing.side_legend(bottom)
