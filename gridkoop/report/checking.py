"""The report of `gridkoop check`."""

import contextlib
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from gridkoop.assessment.check import PASSED, UNDETERMINED, VIOLATED, Checker
from gridkoop.assessment.criteria import MOST_LISTED, Criteria, Limit, Violation
from gridkoop.assessment.runs import Run
from gridkoop.report import drawing
from gridkoop.report.document import Block, Document, Picture, Table, Text, notes, number
from gridkoop.stability.batch import FAILED, ISLANDS
from gridkoop.stability.contingency import Contingency
from gridkoop.support.errors import GridkoopError, counted, listing

_LEAST_DRAWN, _MOST_DRAWN, _MOST_PRINTED, _MOST_VIOLATIONS = 3, 6, 30, 20_000
VIOLATION_HEADERS = ["criterion", "bus or machine", "bus name", "value", "limit", "detail"]
#: What is said of one contingency with each status, and of several.
_COUNTED = {
    VIOLATED: ("violates a criterion", "violate a criterion"),
    FAILED: ("failed to run", "failed to run"),
    UNDETERMINED: ("is undetermined", "are undetermined"),
    ISLANDS: ("was not run as it splits the grid", "were not run as they split the grid"),
    PASSED: ("passes", "pass"),
}


def violation_cells(v: Violation) -> list[str]:
    unit, digits = (
        (v["unit"], 1) if v["unit"] == "°" else (f" {v['unit']}", 1 + 2 * (v["unit"] == "s"))
    )
    if "frequency_hz" in v:
        detail = f"the mode at {v['frequency_hz']:.2f} Hz"
    elif "extreme" in v:
        detail = f"reaches {v['extreme']:.3f} {'pu' if v['quantity'] == 'voltage' else 'Hz'}"
        detail += f", beyond {v['level']:.4g}" + f"; one of {v['places']} buses" * (v["places"] > 1)
    else:
        detail = "" if v["at_s"] is None else f"at {v['at_s']:.2f} s"
    value, limit = f"{number(v['value'], f'.{digits}f')}{unit}", f"{v['limit']:g}{unit}"
    return [v["criterion"], v["where"], v["name"], value, limit, detail]


def worst_of_each(violations: Sequence[Violation]) -> str:
    """Return each criterion that is broken, at its worst place."""
    first = {v["criterion"]: violation_cells(v) for v in reversed(violations)}
    texts = []
    for criterion, where, name, value, limit, _ in reversed(first.values()):
        place = f" at {where}" * bool(where) + f" ({name})" * bool(name)
        texts.append(f"{criterion}{place}: {value}, limit {limit}")
    return "; ".join(texts)


def overall_verdict(statuses: Sequence[str], one: str, many: str) -> str:
    """Return the verdict on all contingencies or recordings, which are called `one` or `many`."""
    counts = Counter(statuses)
    if counts[PASSED] == len(statuses):
        whole = f"The {one} meets" if len(statuses) == 1 else f"All {len(statuses):,} {many} meet"
        return f"Passed. {whole} the criteria."
    head = "Not passed" if counts[VIOLATED] else "Not shown to pass"
    each = (counted(counts[status], *words) for status, words in _COUNTED.items() if counts[status])
    return f"{head}. Of {counted(len(statuses), one, many)}, {listing(each)}."


def _verdict(table: Any) -> str:
    text = overall_verdict(list(table.status), "contingency", "contingencies")
    if "uncertain" in table:
        uncertain = counted(table.uncertain.eq(True).sum(), "verdict is", "verdicts are")
        text += f" Given the uncertainty of the parameters, {uncertain} uncertain."
    return text


def check_document(table: Any, listed: Sequence[Contingency], checker: Checker) -> Document:
    model, sampled = checker.cases.model, "uncertain" in table
    headers = ["contingency", "result", "fault at", "bus name", "cleared, ms", "separation, °"]
    headers += ["damping, %"] * (damped := checker.criteria.min_damping_pct is not None)
    headers += ["samples that pass, %"] * sampled + ["findings"]
    rows = [
        [
            r.name,
            r.status + ", uncertain" * (sampled and r.uncertain is True),
            r.bus,
            model.bus_title(r.bus),
            number(r.clear_ms, ".4g"),
            number(r.max_separation_deg, ".1f"),
            *[number(r.damping_pct, ".1f")] * damped,
            *([number(r.pass_share and 100 * r.pass_share, ".0f")] if sampled else ()),
            " ".join(
                filter(None, (worst_of_each(r.violations) + "." * bool(r.violations), r.reason))
            ),
        ]
        for r in table.itertuples()
    ]
    violations = [[r.name, *violation_cells(v)] for r in table.itertuples() for v in r.violations]
    blocks: list[Block] = [Text(_verdict(table))]
    blocks += notes(table.attrs["warnings"], "warning", brief=False)
    blocks.append(
        Table("Criteria", ["what must hold"], [[text] for text in table.attrs["criteria"]])
    )
    blocks.append(Table("Worst first", headers, rows, printed=_MOST_PRINTED))
    if violations:
        title = f"Violations, at up to {MOST_LISTED} places for each criterion"
        title += f": the first {_MOST_VIOLATIONS:,}" * (len(violations) > _MOST_VIOLATIONS)
        blocks.append(
            Table(title, ["contingency", *VIOLATION_HEADERS], violations[:_MOST_VIOLATIONS], False)
        )
    # The worst for each criterion, and then the worst of the rest.
    worst = {v["criterion"]: k for k in table.index[::-1] for v in table.violations[k]}
    others = np.flatnonzero(table.max_separation_deg.notna())[
        : max(_LEAST_DRAWN - len(worst), 0) + 1
    ].tolist()
    ran = sorted({*worst.values(), *others})[:_MOST_DRAWN]
    panels = 2 + any(limit.quantity == "frequency" for limit in checker.criteria.limit)
    blocks += [
        Picture(
            f"{listed[k].title}: {worst_of_each(table.violations[k]) or table.status[k]}. "
            "Red lines are limits, and are dashed where they apply.",
            partial(_curves, checker, listed[k]),
            (9, 0.4 + 2.1 * panels),
        )
        for k in ran
    ]
    said = [
        f"Each event is at 0.1 s. A run ends at {checker.horizon:g} s, or where it is out of step."
    ]
    said += [
        f"{n} rows were taken from the journal of an earlier run."
        for n in [table.attrs["resumed"]]
        if n
    ]
    blocks += notes([*said, *table.attrs["notes"]])
    data = {"case": model.name, **table.attrs, "contingencies": table}
    sheet = table.assign(violations=[*map(worst_of_each, table.violations)])
    return Document(f"Contingency check of {model.name}", blocks, data, sheet)


def _curves(checker: Checker, contingency: Contingency, figure: Any) -> None:
    criteria = checker.criteria
    quantities = list(dict.fromkeys(["voltage", *(limit.quantity for limit in criteria.limit)]))
    swing, *others = figure.subplots(1 + len(quantities), sharex=True)
    with contextlib.suppress(GridkoopError):  # a journal's row may be of a run that now fails
        run = checker.run(contingency)
        _swings(swing, run, criteria)
        for axes, quantity in zip(others, quantities, strict=True):
            _buses(axes, run, quantity, [own for own in criteria.limit if own.quantity == quantity])
    others[-1].set_xlabel("time, s")


def _swings(axes: Any, run: Run, criteria: Criteria) -> None:
    references, angles = run.after.watch.references, run.angles
    angles = np.degrees(
        angles - (references[0] if references else np.median(angles, axis=1)[:, None])
    )
    order = np.argsort(-np.ptp(angles, axis=0)).tolist()
    drawing.leading(axes, run.t, angles, run.after.watched_names, order)
    axes.plot(run.t, np.degrees(run.separation), "k", linewidth=1.8, label="separation")
    axes.axhline(criteria.limit_deg, color=drawing.RED, linestyle="--", linewidth=1)
    axes.set_ylabel(f"rotor angle from the\n{'infinite bus' if references else 'median'}, °")
    drawing.side_legend(axes, "machine")


def _buses(axes: Any, run: Run, quantity: str, limits: Sequence[Limit]) -> None:
    buses = {
        k: node
        for limit in limits or [Limit(quantity="voltage", below=1)]
        for k, node in run.buses_of(limit).items()
    }
    nodes = np.array(list(buses.values()), np.int64)
    values = np.vstack([stage.values(quantity, nodes) for stage in run.stages])
    later = values[run.t > run.cleared] if run.t[-1] > run.cleared else values
    order = np.argsort(-np.abs(later - values[0]).max(axis=0)).tolist()
    drawing.leading(
        axes, run.t, values, [f"{bus} {run.after.bus_title(bus)}" for bus in buses], order
    )
    for k, limit in enumerate(limits if order else ()):
        level = limit.level * (values[0, order[0]] if limit.relative else 1)
        axes.axhline(level, color=drawing.RED, linewidth=0.4)
        if (start := run.cleared + limit.from_s) < run.t[-1]:
            axes.plot([start, run.t[-1]], [level] * 2, "--", color=drawing.RED, linewidth=1.3)
        text = drawing.short(limit.title, 40) + f", {limit.longest_s:g} s" * bool(limit.longest_s)
        place = run.t[-1] * (1 - 0.25 * (k % 4)), level
        axes.annotate(
            text, place, (0, 2), textcoords="offset points", ha="right", color=drawing.RED, size=7
        )
    axes.set_ylabel("voltage, pu" if quantity == "voltage" else "frequency, Hz")
    drawing.side_legend(axes, "bus")
    if quantity == "frequency" and order:  # the spikes of a bus near the fault mean little
        span = [
            *np.quantile(later, [0.01, 0.99], axis=0).ravel(),
            *(own.level for own in limits if not own.relative),
        ]
        margin = 0.15 * np.ptp(span) + 0.01
        axes.set_ylim(min(span) - margin, max(span) + margin)
