"""The report of `gridkoop study`."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gridkoop.report import drawing
from gridkoop.report.document import Block, Document, Picture, Table, Text, notes, number
from gridkoop.stability.region import region_of_attraction
from gridkoop.studies.case import Outcome, Study
from gridkoop.support.arrays import FloatArray
from gridkoop.system.model import Model

_MOST_MODES = 15


def study_document(study: Study) -> Document:
    model, run = study.model, study.training[0]
    shown = min(len(study.modes), _MOST_MODES)
    rows = [_row(outcome, bool(study.space.angles.size)) for outcome in study.outcomes]
    blocks: list[Block] = [
        Text(best_of(rows, bool(study.space.angles.size))),
        Text(
            f"Trained on {len(study.training)} mild runs of {run.t[-1]:g} s. Predicting "
            f"{study.truth.t[-1]:g} s "
            f"after {study.disturbance}, with no measurements."
        ),
        Picture(
            "Swing curves after the disturbance: the simulator in colour, the prediction dashed.",
            partial(swing_curves, study),
            (9, 3.6),
        ),
        mode_table(study.modes, study.outcomes[0].dictionary),
        _prediction_table(rows, bool(study.space.angles.size)),
        *notes(study.notes),
        Picture(
            "Error by dictionary: solid when lifted anew at each step, dotted by the linear "
            "operator alone.",
            partial(_errors, study),
        ),
        Picture(
            "Left: the learned modes and the linearised ones. Right: the operator's whole "
            "spectrum, where a large residual marks a spurious eigenvalue.",
            partial(_spectrum, study),
        ),
    ]
    if len(study.space.speeds) > 1 and shown:
        blocks.append(
            Picture(
                f"The shapes of the slowest {shown} of {len(study.modes)} modes: red machines "
                "swing against blue ones.",
                partial(_shapes, study),
                (9, 1.2 + 0.24 * shown),
            )
        )
    if len(model.states) == 2:
        blocks.append(
            Picture(
                "Phase portrait, in deviations from equilibrium.",
                partial(_portrait, study),
                (8, 4.6),
            )
        )
    data = {
        "case": model.name,
        "disturbance": study.disturbance,
        "modes": study.modes,
        "predictions": rows,
        "notes": study.notes,
    }
    return Document(f"Koopman study of {model.name}", blocks, data, pd.DataFrame(rows))


def best_of(rows: list[dict[str, Any]], angles: bool) -> str:
    """Return the verdict of a study: which prediction comes closest."""
    if not (finite := [row for row in rows if row["max_error"] is not None]):
        return "Every prediction diverges."
    best = min(finite, key=lambda row: row["max_error"])
    error = f"{_scale(angles) * best['max_error']:.3g}{'°' * angles}"
    return (
        f"The closest prediction is that of {best['dictionary']}, with a largest error of {error}."
    )


def _scale(angles: object) -> float:
    return drawing.DEGREES if angles else 1.0


def mode_table(modes: Any, dictionary: str) -> Table:
    title = f"Modes learned with {dictionary}, beside the linearised ones"
    if len(modes) > _MOST_MODES:
        title += f" (slowest {_MOST_MODES} of {len(modes)})"
    rows = [
        [
            *(number(hz, ".4f") for hz in (m.frequency_hz, m.linearised_frequency_hz)),
            *(number(pct, ".2f") for pct in (m.damping_pct, m.linearised_damping_pct)),
            m.dominant_state,
        ]
        for m in modes.head(_MOST_MODES).itertuples()
    ]
    headers = ["learned, Hz", "linearised, Hz", "learned damping, %", "linearised, %"]
    headers.append("largest participation")
    return Table(title, headers, rows)


def _prediction_table(rows: list[dict[str, Any]], angles: bool) -> Table:
    names, cells = ["dictionary", "observables", "estimator", "method"], []
    for row in rows:
        at = row["diverged_at_s"]
        error = (
            number(_scale(angles) * row["max_error"], ".3g")
            if at is None
            else f"diverged at {at:.3g} s"
        )
        diagnosis = number(row["condition"], ".1e"), number(row["spectral_radius"], ".4f")
        cells.append([*(str(row[name]) for name in names), error, *diagnosis])
    what = "largest angle error, °" if angles else "largest error"
    headers = [*names, what, "condition", "spectral radius"]
    return Table("Predictions against the simulator", headers, cells)


def _has_operator(study: Study, outcome: Outcome) -> bool:
    return any(
        other.koopman is outcome.koopman and other.method == "linear" for other in study.outcomes
    )


def _row(outcome: Outcome, angles: bool) -> dict[str, Any]:
    koopman = outcome.koopman
    return {
        "dictionary": outcome.dictionary,
        "estimator": koopman.estimator,
        "method": outcome.method,
        "observables": len(koopman.dictionary),
        "max_angle_error_rad": outcome.max_error if angles else None,
        "max_error": outcome.max_error,
        "diverged_at_s": outcome.prediction.diverged_at,
        "rank": koopman.rank,
        "condition": koopman.condition,
        "spectral_radius": None
        if koopman.dynamics.continuous and outcome.method != "linear"
        else koopman.spectral_radius,
    }


def swing_curves(study: Study, figure: Any) -> None:
    """Draw the first dictionary's prediction, and beside it the best of the others."""
    space, first = study.space, study.outcomes[0]
    others = [
        o for o in study.outcomes if o.koopman is not first.koopman and o.max_error is not None
    ]
    chosen = [first, *sorted(others, key=lambda o: o.max_error or 0)[:1]]
    states = space.angles if space.angles.size else np.arange(len(space.names))
    panels = figure.subplots(1, len(chosen), sharey=True, squeeze=False)[0]

    def shown(x: FloatArray) -> FloatArray:
        return _scale(space.angles.size) * space.relative(x)[:, states]

    for axes, outcome in zip(panels, chosen, strict=True):
        drawing.overlay(
            axes,
            study.truth.t,
            shown(study.truth.x),
            shown(outcome.prediction.x),
            [space.names[k] for k in states],
        )
        error = (
            "diverged"
            if outcome.max_error is None
            else f"error {_scale(space.angles.size) * outcome.max_error:.3g}"
            + "°" * bool(space.angles.size)
        )
        axes.set_title(
            f"{'best other: ' * (outcome is not first)}{drawing.short(outcome.dictionary)}, "
            f"{outcome.method}: {error}"
        )
    panels[0].set_ylabel(
        ("rotor angle less the mean, °" if space.floating else "angle, °")
        if space.angles.size
        else "state"
    )
    drawing.side_legend(panels[-1])


def _errors(study: Study, figure: Any) -> None:
    axes, names = figure.subplots(), list(dict.fromkeys(o.dictionary for o in study.outcomes))
    for outcome in study.outcomes:
        style = "-" if outcome.method == "relift" else ":"
        label = f"{drawing.short(outcome.dictionary)}, {outcome.method}"
        axes.plot(
            study.truth.t[1:],
            np.log10(_scale(study.space.angles.size) * outcome.errors[1:].clip(1e-12)),
            style,
            color=f"C{names.index(outcome.dictionary)}",
            label=label,
        )
    drawing.decades(axes.yaxis)
    axes.set(
        xlabel="time after the disturbance, s",
        ylabel="largest angle error, °" if study.space.angles.size else "largest error",
    )
    drawing.side_legend(axes)


def _spectrum(study: Study, figure: Any) -> None:
    first = study.outcomes[0]
    panels = figure.subplots(1, 1 + _has_operator(study, first), squeeze=False)[0]
    learned, true = study.modes.eigenvalue.to_numpy(), study.linearised[study.linearised.imag >= 0]
    drawing.eigenvalue_plane(panels[0], learned)
    panels[0].plot(
        true.real,
        true.imag / (2 * np.pi),
        "o",
        color=drawing.GREY,
        fillstyle="none",
        markersize=8,
        label="linearised",
    )
    panels[0].plot(
        learned.real, learned.imag / (2 * np.pi), "x", color=drawing.BLUE, label="learned"
    )
    panels[0].legend(loc="lower left")
    if len(panels) > 1:
        spectrum = first.koopman.spectrum()
        values = spectrum.eigenvalue.to_numpy()
        dots = panels[1].scatter(
            values.real, spectrum.frequency_hz, 16, np.log10(spectrum.residual.clip(1e-2))
        )
        panels[1].axvline(0, color="k", linewidth=0.8)
        panels[1].set(xlabel="real part, 1/s", ylabel="frequency, Hz")
        figure.colorbar(dots, label="residual, 1/s", format=lambda value, _: f"{10**value:.2g}")


def _shapes(study: Study, figure: Any) -> None:
    names, modes = [study.space.names[k] for k in study.space.speeds], study.modes.head(_MOST_MODES)
    shapes = np.array([[shape[name].real for name in names] for shape in modes["shape"]])
    axes = figure.subplots()
    cells = axes.imshow(shapes, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    ticks = range(0, len(names), len(names) // 40 + 1)
    axes.set_xticks(
        ticks,
        [drawing.short(names[k].removeprefix("omega_"), 10) for k in ticks],
        rotation=90 * (len(names) > 16),
    )
    axes.set_yticks(range(len(modes)), [f"{hz:.2f} Hz" for hz in modes.frequency_hz])
    axes.set_xlabel("machine")
    axes.grid(False)
    figure.colorbar(cells, label="speed, in phase with the largest")


def phase_plane(axes: Any, model: Model, spans: FloatArray) -> None:
    """Draw the flow of two states about their equilibrium, and the edge of the region of
    attraction.
    """
    x, y = (np.linspace(-span, span, 41) for span in spans)
    grid = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    derivatives = np.ma.masked_invalid(model.rhs(model.centre + grid)).T.reshape(2, 41, 41)
    axes.streamplot(x, y, *derivatives, color="#c9ced6", linewidth=0.6, arrowsize=0.6)
    if model.angles.size:
        region = region_of_attraction(model, model.state_names, list(spans), 101)
        axes.contour(
            region.x,
            region.y,
            region.inside,
            [0.5],
            colors=drawing.RED,
            linestyles="--",
            linewidths=1,
        )
        axes.plot([], [], "--", color=drawing.RED, linewidth=1, label="edge of attraction")
    axes.plot(0, 0, "ko", markersize=4)
    axes.set(xlim=(-spans[0], spans[0]), ylim=(-spans[1], spans[1]))
    axes.set_xlabel(f"Δ{drawing.short(model.state_names[0])}, {model.units[0]}".rstrip(", "))
    axes.set_ylabel(f"Δ{drawing.short(model.state_names[1])}, {model.units[1]}".rstrip(", "))
    axes.grid(False)


def _portrait(study: Study, figure: Any) -> None:
    axes, centre, first = figure.subplots(), study.space.centre, study.outcomes[0]
    training = np.concatenate([np.vstack([run.x, [np.nan] * 2]) for run in study.training]) - centre
    spans = 1.5 * np.maximum(
        np.abs(study.truth.x - centre).max(axis=0), np.nanmax(np.abs(training), axis=0)
    ).clip(1e-9)
    phase_plane(axes, study.model, spans)
    axes.plot(*training.T, color=drawing.ORANGE, linewidth=0.4, label="training runs")
    axes.plot(
        *(study.truth.x - centre).T, color=drawing.BLUE, linewidth=1.8, alpha=0.8, label="simulator"
    )
    axes.plot(
        *(first.prediction.x - centre).T,
        "k--",
        linewidth=0.7,
        label=f"{drawing.short(first.dictionary)}, relift",
    )
    drawing.side_legend(axes)
