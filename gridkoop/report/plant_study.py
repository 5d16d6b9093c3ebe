"""The report of a study plant by plant."""

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gridkoop.report import drawing
from gridkoop.report.document import Block, Document, Picture, Table, Text, notes, number
from gridkoop.report.study import best_of, mode_table
from gridkoop.studies.plants import ERRORS, NAME, Contender, PlantStudy
from gridkoop.support.errors import named


def plant_study_document(study: PlantStudy) -> Document:
    rows = [_row(contender) for contender in (*study.in_network, *study.driven)]
    blocks: list[Block] = [
        Text(best_of(rows[: len(study.in_network)], angles=True)),
        Text(
            f"Each plant was learned alone from {len(study.training)} mild runs of "
            f"{study.training[0].t[-1]:g} s, given a case whose parameters, but for its limits and "
            f"loads, are all {ERRORS[0]:.0%} to {ERRORS[1]:.0%} wrong. Predicting "
            f"{study.disturbance}, with no measurements."
        ),
        Picture(
            "Swing curves: the truth in colour, the prediction dashed.",
            partial(swing_curves, study),
            (9, 3.6),
        ),
        _table("In the network, through the disturbance", rows[: len(study.in_network)]),
        _table(
            f"Driven alone by what its terminal truly did: {named('machine', study.compared, 10)}",
            rows[len(study.in_network) :],
        ),
        Picture(
            "Errors: solid in the network, and dotted when driven alone.", partial(_errors, study)
        ),
    ]
    modes = study.modes
    if modes is not None:
        blocks.append(mode_table(modes[modes.damping_pct < 50], NAME))
    blocks += notes(study.notes)
    data = {
        "case": study.model.name,
        "disturbance": study.disturbance,
        "modes": [] if modes is None else modes,
    }
    data |= {"predictions": rows, "notes": study.notes}
    return Document(f"Koopman study of {study.model.name}", blocks, data, pd.DataFrame(rows))


def _row(contender: Contender) -> dict[str, Any]:
    lost = np.flatnonzero(np.isnan(contender.errors))
    error = None if lost.size else float(contender.errors.max())
    row = {
        key: getattr(contender, key) for key in ("dictionary", "estimator", "method", "observables")
    }
    return row | {
        "max_angle_error_rad": error,
        "max_error": error,
        "diverged_at_s": contender.t[lost[0]] if lost.size else None,
    }


def _table(title: str, rows: list[dict[str, Any]]) -> Table:
    cells = [
        [
            row["dictionary"],
            number(row["observables"], ",.0f"),
            row["estimator"],
            number(math.degrees(row["max_error"]), ".3g")
            if row["diverged_at_s"] is None
            else f"diverged at {row['diverged_at_s']:.3g} s",
        ]
        for row in rows
    ]
    return Table(title, ["dictionary", "observables", "estimator", "largest angle error, °"], cells)


def swing_curves(study: PlantStudy, figure: Any) -> None:
    space, (truth, *runs) = study.space, study.runs
    panels, names = (
        figure.subplots(1, len(runs), sharey=True),
        [space.names[k] for k in space.angles],
    )
    for axes, run, contender in zip(panels, runs, study.in_network, strict=True):
        solid, dashed = (np.degrees(space.relative(r.x)[:, space.angles]) for r in (truth, run))
        drawing.overlay(axes, truth.t, solid, dashed, names)
        error = number(math.degrees(contender.errors.max()), ".3g")
        axes.set_title(f"{contender.dictionary}: error {error}°")
    panels[0].set_ylabel("rotor angle less the mean, °" if space.floating else "angle, °")
    drawing.side_legend(panels[-1])


def _errors(study: PlantStudy, figure: Any) -> None:
    axes, contenders = figure.subplots(), [*study.in_network, *study.driven]
    names = list(dict.fromkeys(contender.dictionary for contender in contenders))
    for c in contenders:
        style, colour = "-" if c in study.in_network else ":", f"C{names.index(c.dictionary)}"
        axes.plot(
            c.t[1:],
            np.log10(np.degrees(c.errors[1:]).clip(1e-7)),
            style,
            color=colour,
            label=f"{drawing.short(c.dictionary)}, {c.method}",
        )
    drawing.decades(axes.yaxis)
    axes.set(xlabel="time, s", ylabel="largest angle error, °")
    drawing.side_legend(axes)
