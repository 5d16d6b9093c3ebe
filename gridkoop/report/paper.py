"""The report of `gridkoop reproduce`."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gridkoop.report import drawing
from gridkoop.report.document import Block, Document, Picture, Table, Text, number
from gridkoop.report.study import phase_plane
from gridkoop.studies import paper, printed
from gridkoop.studies.paper import Reproduction


def _complex(value: complex | None) -> str:
    if value is None:
        return "–"
    return number(value.real, ".4f") + f" ± {value.imag:.4f}j" * bool(value.imag)


def paper_document(result: Reproduction) -> Document:
    claims, columns = paper.claims(result), result.columns
    eigenvalues = [
        {"dictionary": label, "printed": theirs, "ours": ours}
        for label, column in columns.items()
        if column.koopman and column.observability_rank is not None
        for theirs, ours in paper.eigenvalue_rows(label, column.koopman)
    ]
    errors = [
        {
            "case": case,
            "dictionary": label,
            "statistic": statistic,
            "ours": column.statistics(case - 1)[k],
            "printed": printed.ERRORS[label][case - 1][k] if label in printed.ERRORS else None,
        }
        for case in printed.STARTS
        for k, statistic in enumerate(printed.STATISTICS)
        for label, column in columns.items()
    ]
    grid = [
        {
            "dictionary": label,
            "observables": column.koopman and len(column.koopman.dictionary),
            "observability_rank": column.observability_rank,
            "max_angle_error_rad": column.errors[0][:, result.grid.angles].max(),
            "max_speed_error_rad_s": column.errors[0][:, result.grid.speeds].max(),
        }
        for label, column in result.grid_columns.items()
    ]
    blocks: list[Block] = [
        Text(
            "Section IV of Netto, Susuki, Krishnan and Zhang, computed afresh. Lie is the "
            "paper's set; closed is gridkoop's lie, "
            "which adds the terms that the paper's set omits; no motion predicts the equilibrium."
        ),
        Table(
            "The paper's claims",
            ["claim", "reproduces", "evidence"],
            [[claim, "yes" if holds else "no", why] for claim, holds, why in claims],
        ),
        Table(
            "Settings, the same for every dictionary",
            ["setting", "value"],
            list(paper.SETTINGS.items()),
            brief=False,
        ),
        Text("One machine", "heading", brief=False),
        Picture(
            "Fig. 1. The phase portrait with the training lattice and the two cases; and a "
            "training run, reconstructed by the linear operator.",
            partial(_figure_1, result),
            (9, 4),
        ),
        _table_iii(eigenvalues),
        Picture(
            "Fig. 2. Estimates from P and Q on the two severe cases, and the absolute error in δ.",
            partial(_figure_2, result),
            (9, 6.5),
        ),
        *(_table_iv(result, case) for case in printed.STARTS),
        Text("39 buses", "heading", brief=False),
        Picture(
            "Fig. 3. The largest error in each of the 18 states. The paper prints no numbers for "
            "it.",
            partial(_figure_3, result),
            (9, 5),
        ),
        Table(
            "39 buses: largest errors",
            ["dictionary", "observables", "observability rank", "δ, rad", "ω, rad/s"],
            [
                [str(label), *(number(value) for value in values)]
                for label, *values in map(dict.values, grid)
            ],
        ),
    ]
    data = {
        "claims": [
            dict(zip(("claim", "reproduces", "evidence"), claim, strict=True)) for claim in claims
        ],
        "settings": paper.SETTINGS,
        "table_iii": eigenvalues,
        "table_iv": errors,
        "ne39": grid,
    }
    return Document("The paper, reproduced", blocks, data, pd.DataFrame(errors))


def _table_iii(eigenvalues: list[dict[str, Any]]) -> Table:
    rows = []
    for label, theirs, ours in map(dict.values, eigenvalues):
        gap = None if theirs is None else abs(theirs - ours)
        rows.append([label, _complex(theirs), _complex(ours), number(gap, ".1e")])
    headers = ["dictionary", "printed", "ours", "difference"]
    return Table("Table III. Eigenvalues, 1/s", headers, rows, brief=False)


def _table_iv(result: Reproduction, case: int) -> Table:
    rows = []
    for label, column in result.columns.items():
        theirs = printed.ERRORS[label][case - 1] if label in printed.ERRORS else [None] * 4
        pairs = zip(column.statistics(case - 1), theirs, strict=True)
        rows.append(
            [
                label,
                *(
                    number(value, ".4g" if (value or 0) > 1e3 else ".4f")
                    for pair in pairs
                    for value in pair
                ),
            ]
        )
    headers = [header for statistic in printed.STATISTICS for header in (statistic, "printed")]
    return Table(
        f"Table IV, case {case}: from {printed.STARTS[case]}", ["dictionary", *headers], rows
    )


def _figure_1(result: Reproduction, figure: Any) -> None:
    portrait, known = figure.subplots(1, 2)
    phase_plane(portrait, result.smib, np.array([4.0, 22.0]))
    portrait.plot(
        [-0.5, 0.5, 0.5, -0.5, -0.5],
        [-1, -1, 1, 1, -1],
        color=drawing.BLUE,
        label="training starts",
    )
    for case, start in printed.STARTS.items():
        portrait.plot(*start, "kD", markersize=5)
        portrait.annotate(f"case {case}", start, xytext=(5, 4), textcoords="offset points")
    portrait.legend(loc="lower left", frameon=True)
    run, equilibrium = result.known, result.smib.equilibrium
    known.plot(
        run.t,
        run.x[:, 0] - equilibrium[0],
        color=drawing.GREY,
        linewidth=4,
        alpha=0.5,
        label="simulator",
    )
    for label, style in (("Lie", "-"), ("p2", "--")):
        if koopman := result.columns[label].koopman:
            known.plot(
                run.t,
                koopman.predict(run.x[0], run.t[-1], "linear").x[:, 0] - equilibrium[0],
                style,
                label=label,
            )
    known.set(xlabel="time, s", ylabel="Δδ, rad", title=f"from {printed.KNOWN_START}")
    known.legend()


def _figure_2(result: Reproduction, figure: Any) -> None:
    panels, equilibrium = figure.subplots(2, 2, sharex=True), result.smib.equilibrium[0]
    for k, (test, (top, bottom)) in enumerate(zip(result.tests, panels.T, strict=True)):
        top.plot(
            test.t,
            test.x[:, 0] - equilibrium,
            color=drawing.GREY,
            linewidth=4,
            alpha=0.5,
            label="simulator",
        )
        top.plot(test.t, result.columns["Lie"].estimates[k][:, 0] - equilibrium, "C0", label="Lie")
        top.plot(
            test.t,
            result.columns[paper.RELIFTED].estimates[k][:, 0] - equilibrium,
            "k--",
            linewidth=0.8,
            label=paper.RELIFTED,
        )
        top.set(title=f"case {k + 1}", ylabel="Δδ, rad")
        for position, (label, column) in enumerate(result.columns.items()):
            style = {paper.RELIFTED: "k", paper.STILL: ":k"}.get(
                label, f"{'-' * (1 + (position > 9))}C{position % 10}"
            )
            bottom.plot(
                test.t, column.errors[k][:, 0], style, linewidth=0.9, label=drawing.short(label)
            )
        bottom.set(
            xlabel="time, s",
            ylabel="absolute error in δ, rad",
            ylim=(-0.05, min(bottom.get_ylim()[1], 4)),
        )
    for axes in panels[:, 1]:
        drawing.side_legend(axes)


def _figure_3(result: Reproduction, figure: Any) -> None:
    grid, count = result.grid, len(result.grid_columns)
    for axes, states, label in zip(
        figure.subplots(2), (grid.angles, grid.speeds), ("δ, rad", "ω, rad/s"), strict=True
    ):
        heights = np.log10(
            [column.errors[0][:, states].max(axis=0) for column in result.grid_columns.values()]
        )
        floor = np.floor(heights.min()) - 0.3
        for k, name in enumerate(result.grid_columns):
            axes.bar(
                np.arange(len(states)) + (k - (count - 1) / 2) * 0.8 / count,
                heights[k] - floor,
                0.8 / count,
                floor,
                label=name,
            )
        axes.set_xticks(range(len(states)), [grid.state_names[k] for k in states])
        drawing.decades(axes.yaxis)
        axes.set_ylabel(f"largest error in {label}")
    drawing.side_legend(figure.axes[0])
