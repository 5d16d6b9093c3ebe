"""`validate`: whether each plant's model agrees with the records of its terminal."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gridkoop.devices.unknowns import Unknowns
from gridkoop.grid.model import GridModel
from gridkoop.identification.least_squares import Solution, with_gross_errors
from gridkoop.identification.terminal.fitting import polished, rough_fit, with_nuisance
from gridkoop.identification.terminal.limits import restarted
from gridkoop.identification.terminal.location import Location
from gridkoop.identification.terminal.matching import Steps, TerminalRecord, terminal_records
from gridkoop.identification.terminal.residual import (
    PRIOR,
    TerminalResidual,
    fits,
    innovations_of,
    with_ratios,
)
from gridkoop.identification.terminal.staged import findings, usable_record
from gridkoop.identification.terminal.verdicts import (
    SIGNIFICANT,
    THRESHOLD,
    TOLERANCE,
    Played,
    goodness_of_fit,
    transformer_hint,
)
from gridkoop.identification.terminal.wiring import wrong_wiring
from gridkoop.support.arrays import ComplexArray, FloatArray
from gridkoop.support.display import Plottable
from gridkoop.support.errors import GridkoopError, named, positive, warn
from gridkoop.support.parallel import each
from gridkoop.support.public import public
from gridkoop.system.model import Model

COLUMNS = [
    "machine",
    "record",
    "agrees",
    "mismatch",
    "p_value",
    "error_mw",
    "error_mvar",
    "noise_pu",
    "event_s",
    "suspects",
    "remark",
    "playback_mw",
    "playback_mvar",
    "error_pct",
    "acceptable",
]
_SUSPECTS = 3
_SHOWN = 3.0  # standard deviations by which a fitted parameter must differ from the case's
_SIZED = 0.05  # a change that is known no better than this is given no size


@dataclass(frozen=True)
class Overlay:
    """P + jQ in MVA: as `measured`, by plain `playback` of the voltage, and as `modelled`.

    The verdict rests on the `errors` with which the filter predicts each next frame, and the last
    is the measurement plus those. They are averaged over blocks at the times `blocks`, where noise
    alone gives them the standard deviations `noise`. A change of the parameters would remove the
    part that is `explained`.
    """

    t: FloatArray
    measured: ComplexArray
    playback: ComplexArray
    modelled: ComplexArray
    blocks: FloatArray
    errors: ComplexArray
    noise: ComplexArray
    explained: ComplexArray


@dataclass(frozen=True, eq=False)
class Validation(Plottable):
    """`table` has a row for each plant and record, worst first; `overlays` has their powers."""

    case: str
    table: Any
    overlays: dict[tuple[str, str], Overlay]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


@public
def validate(
    model: Model,
    records: Any,
    *,
    columns: Mapping[str, str] | None = None,
    base_mva: float = 100.0,
    workers: int | None = None,
    location: Location = None,
    steps: Steps = (),
    threshold: float = THRESHOLD,
) -> Validation:
    """Play each record into each plant's model, and say whether they agree within the noise.

    Parameters
    ----------
    model : Model
        The case. Its network is not used.
    records : Trajectory, DataFrame or path, or several
        Each with an event, at the terminals of some plants.
    columns : mapping of str to str, optional
        The column of a quantity whose header does not tell, as ``{"vm_30": "U1"}``. The quantities
        are vr, vi, vm, va, ir, ii, im, ia, p, q, f and efd.
    base_mva : float
        The base of any powers and currents that are in pu.
    workers : int, optional
        How many local cores to use; by default all.
    location : {"terminal", "high-side"} or mapping, optional
        Where the PMUs are, or where those of some machines are, by name. The high side is beyond
        the step-up transformer. With a location, a negative power is taken to have the
        substation's sign.
    steps : list of SetPointStep, or one such list for each record, optional
        The steps of a staged test, in the record's own time. Others are sought in the data.
    threshold : float
        The largest error of an acceptable playback, as a share of the plant's response.

    Returns
    -------
    Validation
        With ``notes``, ``warnings`` and a ``table``, worst first: ``machine``, ``record``,
        ``agrees`` (missing if it cannot be told), the ``mismatch`` as a normalised residual, its
        ``p_value``, the rms prediction errors ``error_mw`` and ``error_mvar``, ``noise_pu``,
        ``event_s``, the ``suspects`` that would best explain a mismatch, a ``remark``, and the rms
        errors of a plain playback, ``playback_mw`` and ``playback_mvar``. ``error_pct`` is the
        last two as a share of the response, and ``acceptable`` is the verdict on it.

    Examples
    --------
    >>> import gridkoop as gk
    >>> model = gk.load_case("kundur-detailed")
    >>> real = model.tuned({"H_2": 5.5})
    >>> run = gk.simulate(real, 6, 1 / 60, fault=gk.Fault(7, 1.0, 0.08, impedance=0.05j))
    >>> table = gk.validate(model, gk.measure(real, run, noise=1e-3)).table
    >>> table[~table.agrees].machine.tolist(), table.suspects[0][:2]
    (['2'], 'H ')
    """
    import pandas as pd

    positive("threshold", threshold)
    found = terminal_records(model, records, columns, base_mva, location, steps)
    judged = dict(
        each(
            "records of plants",
            lambda k: _judged(found.model, found.terminals[k], threshold),
            range(len(found.terminals)),
            workers,
            separable=True,
        )
    )
    rows = [judged[k][0] for k in sorted(judged)]
    table = pd.DataFrame(rows, columns=COLUMNS).astype({"agrees": "boolean", "mismatch": float})
    table = table.sort_values(["agrees", "mismatch"], ascending=[True, False], ignore_index=True)
    for name in ("agrees", "acceptable"):
        table[name] = table[name].astype("boolean" if table[name].isna().any() else bool)
    overlays = {
        (row["machine"], row["record"]): overlay for row, overlay in judged.values() if overlay
    }
    remarks = [
        f"Machine {row['machine']} in {row['record']}: {row['remark']}"
        for row in rows
        if row["remark"]
    ]
    notes = [*found.notes, "A limit that the records never reach is not checked."]
    seen = set(table.machine)
    if unseen := [
        p.site.name for p in found.model.machines if not (p.is_load or p.site.name in seen)
    ]:
        notes.append(f"There is no record of {named('machine', unseen)}.")
    return Validation(
        model.name, table, overlays, (*notes,), tuple(map(warn, (*found.warnings, *remarks)))
    )


def _judged(
    model: GridModel, terminal: TerminalRecord, threshold: float
) -> tuple[dict[str, Any], Overlay | None]:
    plant = model.machines[terminal.index]
    row: dict[str, Any] = {"machine": plant.site.name, "record": terminal.source}
    row |= {"agrees": None, "acceptable": None, "suspects": "", "remark": ""}
    unknowns, overlay = Unknowns(plant), None
    try:
        record = usable_record(plant, terminal.phasors)
        row |= {"noise_pu": record.level[0], "event_s": record.t[record.quiet]}
        row |= {"agrees": False, "acceptable": False}
        residual, remarks = TerminalResidual.of(plant, unknowns, [record]), findings(record)
        start = best = residual.start(PRIOR)
        if record.phasors.steps or record.phasors.guessed_reactance:
            start = best = with_nuisance(start)
        played, none = Played.of(residual.playbacks[0], start.change), np.zeros(0, complex)
        curves = played.measured, played.playback, played.playback
        overlay = Overlay(record.t, *curves, none.real, none, none, none)
        p_value, mismatch = goodness_of_fit(start)
        row |= _rms("playback", played.errors) | {"error_pct": 100 * played.share}
        row |= {"p_value": p_value, "mismatch": mismatch, "agrees": bool(p_value > SIGNIFICANT)}
        row |= {"acceptable": row["agrees"] or played.share <= threshold}
        if not row["agrees"]:
            if fault := wrong_wiring(plant, unknowns, record.phasors):
                remarks, row["acceptable"] = [fault], False
            else:
                with contextlib.suppress(GridkoopError):
                    best = polished(restarted(rough_fit(start)))
                    remarks += filter(None, [transformer_hint(best)])
                    best = with_gross_errors(best, _SUSPECTS)
                row |= {"suspects": _suspects(start, best, unknowns.labels)}
        row |= {"remark": "; ".join(remarks) + "." * bool(remarks)}
        overlay = _with_prediction(overlay, start, best.change, plant.site.rating_mva)
        return row | _rms("error", overlay.errors), overlay
    except GridkoopError as error:
        row |= {"remark": str(error), "mismatch": np.inf if row["agrees"] is False else None}
    if row["agrees"] is False and (fault := wrong_wiring(plant, unknowns, terminal.phasors)):
        row |= {"remark": f"{fault}."}
    return row, overlay


def _rms(name: str, errors: ComplexArray) -> dict[str, float]:
    parts = {"mw": errors.real, "mvar": errors.imag}
    return {f"{name}_{unit}": float(np.sqrt(np.mean(e**2))) for unit, e in parts.items()}


def _with_prediction(overlay: Overlay, start: Solution, change: FloatArray, size: float) -> Overlay:
    (innovations,) = innovations_of(start)
    playback, used = innovations.playback, innovations.nominal.weights > 0
    # Just after a fault the filter itself is unsure, and those frames count for as little here.
    precision = np.linalg.svd(innovations.nominal.whitening, compute_uv=False)[:, -1] ** 2
    weights = used * np.minimum(precision / np.median(precision[used]), 1)
    firsts = np.arange(0, len(used), innovations.block)
    counts = np.add.reduceat(weights, firsts)
    kept = counts >= counts.max() / 2

    def means(values: Any) -> Any:
        return np.add.reduceat(np.where(used, weights * values, 0), firsts)[kept] / counts[kept]

    with np.errstate(all="ignore"):
        own, fitted = (
            size * playback.predicted_power(at, innovations.nominal)
            for at in (start.change, change)
        )
    errors, blocks = own - overlay.measured[playback.frames], means(overlay.t[playback.frames])
    steps = np.diff(errors[used])
    white = 1.4826 / 2**0.5 * (np.median(abs(steps.real)) + 1j * np.median(abs(steps.imag)))
    return replace(
        overlay,
        modelled=overlay.measured + np.interp(overlay.t, blocks, means(errors), left=0),
        blocks=blocks,
        errors=means(errors),
        noise=white / np.sqrt(counts[kept]),
        explained=means(own - fitted),
    )


def _suspects(start: Solution, best: Solution, labels: list[str]) -> str:
    """Name the parameters that a fit moves, with a size where it explains the record and pins
    them down. Otherwise name those that would each remove most of the errors alone.
    """
    own = slice(len(labels))
    deviations = np.sqrt(np.diag(with_ratios(best).covariance))[own]
    scores = np.abs(best.change[own]) / np.hypot(deviations, TOLERANCE / _SHOWN)
    if fits(best) and scores.max(initial=0) > _SHOWN:
        return ", ".join(
            labels[k] + f" {np.expm1(best.change[k]):+.0%}" * bool(deviations[k] < _SIZED)
            for k in np.argsort(-scores)[:_SUSPECTS]
            if scores[k] > _SHOWN
        )
    at = start.linearisation
    gradient, information = at.errors @ at.jacobian[:, own], at.information[own, own]
    curvature = np.diag(information) + 1
    changes = np.clip(-gradient / curvature, -1, 1)  # more than the whole value is no explanation
    gains = -changes * (2 * gradient + changes * curvature)
    possible = gradient @ np.linalg.solve(information + np.eye(len(labels)), gradient)
    least = max(gains.max(initial=0) / 2, possible / 10)
    named = [labels[k] for k in np.argsort(-gains)[:_SUSPECTS] if gains[k] > least]
    return ", ".join(named) or "no single parameter"
