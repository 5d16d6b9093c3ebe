"""The report of `gridkoop benchmark`."""

import math
from collections import Counter
from functools import partial
from typing import Any

from gridkoop.report import drawing
from gridkoop.report.document import Block, Document, Picture, Table, Text, notes, number
from gridkoop.studies.benchmark import TASKS, VERSION, Row
from gridkoop.support.errors import listing

_KEYS = "task noisy dictionary estimator observables error seconds chosen remark".split()  # noqa: SIM905
_HEADERS = ["dictionary", "estimator", "observables", "error", "fit, s", "remark"]

_METHOD = (
    "Each method is fitted to mild runs. Its options and estimator are chosen on other runs, and "
    "it then predicts severe ones for 2 s. The error is relative: predicting no motion scores 1."
)


def benchmark_document(rows: list[Row]) -> Document:
    scored = (row for row in rows if row.error is not None and math.isfinite(row.error))
    best = {(row.task, row.noisy): row for row in sorted(scored, key=lambda row: -(row.error or 0))}
    wins = Counter(row.dictionary for row in best.values()).most_common()
    verdict = listing(f"{name} in {count}" for name, count in wins) or "none"
    blocks: list[Block] = [
        Text(f"The least error of {len(best)} comparisons: {verdict}."),
        Text(_METHOD),
    ]
    for name, task in TASKS.items():
        own = [row for row in rows if row.task == name]
        for noisy in (False, True):
            cells = [
                [
                    row.chosen or row.dictionary,
                    row.estimator,
                    number(row.observables, ",.0f"),
                    number(row.error, ".2g"),
                    number(row.seconds, ".2f"),
                    row.remark,
                ]
                for row in sorted(own, key=lambda row: (row.error is None, row.error))
                if row.noisy == noisy
            ]
            title = f"{name}: {task.description}, with {'1 %' if noisy else 'no'} noise"
            blocks.append(Table(title, _HEADERS, cells))
        caption = f"{name}: one severe run, as predicted after learning without and with noise."
        blocks.append(Picture(caption, partial(_examples, own), (9, 2.8)))
    blocks += notes([f"This is version {VERSION} of the benchmark."])
    results = [{key: getattr(row, key) for key in _KEYS} for row in rows]
    return Document("Benchmark", blocks, {"version": VERSION, "results": results}, results)


def _examples(rows: list[Row], figure: Any) -> None:
    for noisy, axes in enumerate(figure.subplots(1, 2, sharey=True)):
        shown = [(row, row.example) for row in rows if row.noisy == noisy and row.example]
        for k, (row, run) in enumerate(shown):
            if not k:
                axes.plot(run.t, run.x[:, 0], color="0.75", linewidth=4, label="true")
                low, high = axes.get_ylim()
                axes.set(ylabel=run.names[0] * (not noisy), ylim=(low, high))
            repeated = [other.dictionary for other, _ in shown].count(row.dictionary) > 1
            label = row.dictionary + f" by {row.estimator}" * repeated
            axes.plot(run.t, run.x[:, 1], linewidth=1, label=drawing.short(label))
        axes.set(xlabel="time, s", title="with noise" if noisy else "no noise")
    if shown:
        drawing.side_legend(axes)
