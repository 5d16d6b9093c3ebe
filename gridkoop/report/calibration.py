"""The report of a calibration."""

from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from gridkoop.calibration import Calibration
from gridkoop.devices.correction import Path
from gridkoop.devices.correction_words import found_in, names_of, response_of
from gridkoop.identification.terminal.plant import PlantFit, RecordFit
from gridkoop.report import drawing
from gridkoop.report.document import Block, Document, Picture, Table, Text, notes, number
from gridkoop.report.validation import playback_note
from gridkoop.support.errors import counted, named

_MOST_PLANTS = 20  # that are drawn
_HZ = np.geomspace(0.05, 5, 60)
_MOST_PRINTED = 40  # parameters; of more, the terminal shows only those that the data has moved
_CHANGES = {
    "none": "The case already agrees with the records of {}.",
    "parameters": "Other parameter values were needed for {}.",
    "correction": "No parameter values explain the records of {}, so a correction was learned.",
}
_OFFERED = (
    "These standard devices explain the records as well as the correction does. The option "
    "--offers writes them into the dyr file."
)


def calibration_document(case: str, result: Calibration, offers: bool = True) -> Document:
    """Without `offers`, no standard devices are sought for the corrections, which takes time."""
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
    offered, blocks = result.offers if offers else {}, list[Block]()
    corrected = {name: fit for name, fit in result.plants.items() if fit.offer}
    if result.fits is not None:
        headers.append("determined by")
        rows = [[*row, origin] for row, origin in zip(rows, table.determined_by, strict=True)]
        blocks += [*_summary(result.fits), *_corrections(corrected, offered, offers)]
        blocks += _pictures(result)
    else:
        estimated = counted(len(table), "parameter was", "parameters were")
        blocks.append(
            Text(f"{estimated} estimated, with {counted(len(result.warnings), 'warning')}.")
        )
    if many := len(rows) > _MOST_PRINTED:
        moved = list(compress(rows, (table.case < table.low) | (table.case > table.high)))
        text = (
            f"Of {len(rows):,} parameters, {counted(len(moved), 'has', 'have')} an interval that "
            f"excludes the case's value. Up to {100 * (1 - result.level):.0f} % of correct values "
            "can be excluded by chance. The files that -o writes list every parameter."
        )
        blocks += [
            Text(text),
            *[Table("Parameters that differ from the case's", headers, moved)] * bool(moved),
        ]
    blocks += [
        Table("Estimates, on the base of the case's own values", headers, rows, brief=not many),
        *notes(result.model.notes),
        *notes(result.warnings, "warning", brief=False),
    ]
    data = {
        "case": case,
        "level": result.level,
        "parameters": table,
        "fits": result.fits,
        "corrections": [
            {"machine": name, "found": found_in(fit.plant, fit.sampled), "offer": offered.get(name)}
            for name, fit in corrected.items()
        ],
        "notes": result.model.notes,
        "warnings": result.warnings,
    }
    return Document(f"Calibration of {case}", blocks, data, table)


def _summary(fits: Any) -> list[Block]:
    said = [
        text.format(named("machine", names, 30))
        for change, text in _CHANGES.items()
        if (names := fits.machine[fits.change == change].unique().tolist())
    ]
    if poor := fits.machine[~fits.acceptable].unique().tolist():
        said.append(f"The model of {named('machine', poor, 30)} is still not acceptable.")
    headers = ["machine", "record", "normalised residual, before", "after"]
    headers += ["playback error, % of the response, before", "after", "verdict"]
    rows = [
        [
            r.machine,
            r.record,
            *(number(x, ".1f") for x in (r.before, r.after, r.error_pct_before, r.error_pct_after)),
            "acceptable" if r.acceptable else "not acceptable",
        ]
        for r in fits.itertuples()
    ]
    table = Table("The fit to each record", headers, rows)
    return [Text(" ".join(said)), table, *playback_note(fits.error_pct_after[fits.acceptable])]


def _paths(fit: PlantFit) -> tuple[Path, ...]:
    return fit.plant.correction.paths if fit.plant.correction else ()


def _corrections(
    corrected: dict[str, PlantFit], offered: dict[str, str], sought: bool
) -> list[Block]:
    rows = [
        [name, text] for name, fit in corrected.items() for text in found_in(fit.plant, fit.sampled)
    ]
    blocks: list[Block] = [Table("What the case lacks", ["machine", "found"], rows)] * bool(rows)
    if offered:
        lines = [[name, line] for name, text in offered.items() for line in text.splitlines()]
        blocks += [Text(_OFFERED), Table("Standard devices", ["machine", "dyr record"], lines)]
    if sought and (others := [name for name in corrected if name not in offered]):
        blocks.append(
            Text(f"No standard device that was tried explains {named('machine', others)}.")
        )
    return blocks


def _pictures(result: Calibration) -> list[Block]:
    blocks: list[Block] = []
    worst = {
        name: max(fit.records, key=lambda r: r.mismatch[0]) for name, fit in result.plants.items()
    }
    for name in sorted(worst, key=lambda name: -worst[name].mismatch[0])[:_MOST_PLANTS]:
        caption = (
            f"Machine {name} in {worst[name].source}, the record that the case fitted least. The "
            "models are given only the voltage."
        )
        blocks.append(Picture(caption, partial(_curves, worst[name]), (9, 2.8)))
        if (fit := result.plants[name]).offer and _paths(fit):
            caption = (
                f"The learned paths of machine {name}, with {100 * result.level:g} % bands. Each "
                "adds to the case's controls, whose own parameters were fitted with it."
            )
            blocks.append(Picture(caption, partial(_responses, fit, result.level), (9, 3.8)))
    if len(worst) > _MOST_PLANTS:
        blocks += notes(
            [f"Only the worst {_MOST_PLANTS} of {len(worst)} plants are drawn."], brief=False
        )
    return blocks


def _curves(record: RecordFit, figure: Any) -> None:
    # The fit may have moved the measured curve by an error of the instruments.
    measured, after = record.before.measured, record.after
    curve = after.playback + measured - after.measured
    t, parts = record.after.t, {"P, MW": np.real, "Q, Mvar": np.imag}
    for axes, (label, part) in zip(figure.subplots(1, 2), parts.items(), strict=True):
        axes.plot(
            t,
            part(measured),
            color=drawing.BLUE,
            linewidth=2.5,
            alpha=0.5,
            label="measured",
        )
        low, high = axes.get_ylim()
        axes.plot(
            t, part(record.before.playback), color=drawing.ORANGE, linewidth=0.9, label="before"
        )
        axes.plot(t, part(curve), "k--", linewidth=0.9, label="after")
        axes.set(
            xlabel="time, s", ylabel=label, ylim=(low - (high - low) / 4, high + (high - low) / 4)
        )
    drawing.side_legend(axes)


def _responses(fit: PlantFit, level: float, figure: Any) -> None:
    grid = figure.subplots(2, len(_paths(fit)), sharex=True, squeeze=False)
    for (top, bottom), path in zip(grid.T, _paths(fit), strict=True):
        best = response_of(fit.plant, path, fit.unknowns.by_name(fit.change), _HZ)
        samples = response_of(fit.plant, path, fit.sampled, _HZ)
        phase = np.degrees(np.unwrap(np.angle(best)))
        curves = (
            (np.abs(best), np.abs(samples)),
            (phase, phase + np.angle(samples / best, deg=True)),
        )
        for axes, (line, spread) in zip((top, bottom), curves, strict=True):
            band = np.quantile(spread, [(1 - level) / 2, (1 + level) / 2], axis=0)
            axes.fill_between(_HZ, *band, color=drawing.BLUE, alpha=0.2, linewidth=0)
            axes.semilogx(_HZ, line, color=drawing.BLUE)
        source, target = names_of(path)
        top.set_title(f"{drawing.short(source, 32)}\nto {target}", fontsize="small")
        bottom.set(xlabel="frequency, Hz")
        bottom.set_xticks([0.1, 1, 5], ["0.1", "1", "5"])
    grid[0, 0].set(ylabel="gain, pu/pu")
    grid[1, 0].set(ylabel="phase, degrees")
