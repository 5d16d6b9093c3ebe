"""`validate`: whether each plant's model agrees with the records of its terminal."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gridkoop.devices.unknowns import Unknowns
from gridkoop.grid.model import GridModel
from gridkoop.identification.least_squares import Solution, with_gross_errors
from gridkoop.identification.terminal.innovations import Innovations
from gridkoop.identification.terminal.matching import TerminalRecord, terminal_records
from gridkoop.identification.terminal.playback import PlaybackModel
from gridkoop.identification.terminal.record import prepared
from gridkoop.identification.terminal.residual import (
    PRIOR,
    UNFIT,
    TerminalResidual,
    fit_terminal,
    innovations_of,
    slow_variances,
)
from gridkoop.identification.terminal.wiring import wrong_wiring
from gridkoop.support.arrays import ComplexArray, FloatArray
from gridkoop.support.display import Plottable
from gridkoop.support.errors import GridkoopError, listing, warn
from gridkoop.support.parallel import each
from gridkoop.support.public import public
from gridkoop.support.svd import thin_svd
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
]
_TOLERANCE = 0.01  # a parameter that is this close to the truth is right
_SIGNIFICANT = 1e-3  # the p-value below which a record disagrees
_SLOW_ALLOWANCE = 1.2  # on the variance of the block sums, as the noise's level is estimated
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
) -> Validation:
    """Play each record into each plant's model, and say whether they agree within the noise.

    Parameters
    ----------
    model : Model
        The case. Its network is not used.
    records : Trajectory, DataFrame or path, or several
        Each with a quiet start and an event, at the terminals of some plants.
    columns : mapping of str to str, optional
        The column of a quantity whose header does not tell, as ``{"vm_30": "U1"}``. The quantities
        are vr, vi, vm, va, ir, ii, im, ia, p, q and f.
    base_mva : float
        The base of any powers and currents that are in pu.
    workers : int, optional
        How many local cores to use; by default all.

    Returns
    -------
    Validation
        With ``notes``, ``warnings`` and a ``table``, worst first: ``machine``, ``record``,
        ``agrees`` (missing if it cannot be told), the ``mismatch`` as a normalised residual, its
        ``p_value``, the rms prediction errors ``error_mw`` and ``error_mvar``, ``noise_pu``,
        ``event_s``, the ``suspects`` that would best explain a mismatch, a ``remark``, and the rms
        errors of a plain playback, ``playback_mw`` and ``playback_mvar``.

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

    found = terminal_records(model, records, columns, base_mva)
    judged = dict(
        each(
            "records of plants",
            lambda k: _judged(found.model, found.terminals[k]),
            range(len(found.terminals)),
            workers,
            separable=True,
        )
    )
    rows = [judged[k][0] for k in sorted(judged)]
    table = pd.DataFrame(rows, columns=COLUMNS).astype({"agrees": "boolean", "mismatch": float})
    table = table.sort_values(["agrees", "mismatch"], ascending=[True, False], ignore_index=True)
    table["agrees"] = table.agrees if table.agrees.isna().any() else table.agrees.astype(bool)
    overlays = {
        (row["machine"], row["record"]): overlay for row, overlay in judged.values() if overlay
    }
    remarks = [
        f"Machine {row['machine']} in {row['record']}: {row['remark']}"
        for row in rows
        if row["remark"]
    ]
    notes = [*found.notes, "A limit that the records never reach is not checked."]
    if unseen := sorted(
        set(found.model.machine_names) - set(table.machine), key=found.model.machine_names.index
    ):
        notes.append(f"There is no record of machine {listing(unseen)}.")
    return Validation(
        model.name, table, overlays, (*notes,), tuple(map(warn, (*found.warnings, *remarks)))
    )


def _judged(model: GridModel, terminal: TerminalRecord) -> tuple[dict[str, Any], Overlay | None]:
    plant = model.machines[terminal.index]
    row: dict[str, Any] = {
        "machine": plant.site.name,
        "record": terminal.source,
        "agrees": None,
        "suspects": "",
        "remark": "",
    }
    unknowns, overlay = Unknowns(plant), None
    try:
        record = prepared(terminal.phasors)
        if problem := record.problem:
            return row | {"remark": problem}, None
        row |= {"noise_pu": record.level[0], "event_s": record.t[record.quiet], "agrees": False}
        whole = PlaybackModel(plant, unknowns, record, whole=True)
        size, case = plant.site.rating_mva, np.zeros(unknowns.count)
        with np.errstate(all="ignore"):
            measured, played = size * whole.measured_power(), size * whole.power(case)
            row |= _rms("playback", (played - measured)[record.used])
        none = np.zeros(0, complex)
        overlay = Overlay(record.t, measured, played, played, none.real, none, none, none)
        residual = TerminalResidual([PlaybackModel(plant, unknowns, record)], unknowns)
        start = best = Solution.at(residual, np.full(unknowns.count, PRIOR))
        row |= _tested(innovations := innovations_of(start)[0])
        if not row["agrees"]:
            if fault := wrong_wiring(plant, unknowns, terminal.phasors):
                row |= {"remark": f"{fault}."}
            else:
                with contextlib.suppress(GridkoopError):
                    best = with_gross_errors(fit_terminal(start), _SUSPECTS)
                row |= {"suspects": _suspects(start, best, unknowns.labels)}
        overlay = _with_prediction(overlay, innovations, best.change, size)
        return row | _rms("error", overlay.errors), overlay
    except GridkoopError as error:
        row |= {"remark": str(error), "mismatch": np.inf if row["agrees"] is False else None}
    if row["agrees"] is False and (fault := wrong_wiring(plant, unknowns, terminal.phasors)):
        row |= {"remark": f"{fault}."}
    return row, overlay


def _rms(name: str, errors: ComplexArray) -> dict[str, float]:
    parts = {"mw": errors.real, "mvar": errors.imag}
    return {f"{name}_{unit}": float(np.sqrt(np.mean(e**2))) for unit, e in parts.items()}


def _with_prediction(
    overlay: Overlay, innovations: Innovations, change: FloatArray, size: float
) -> Overlay:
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
            size * playback.predicted_power(at, innovations.nominal) for at in (0 * change, change)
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


def _tested(innovations: Innovations) -> dict[str, Any]:
    """Test the errors along the parameters' own directions, and then for anything slow."""
    from scipy.stats import chi2

    scale = np.sqrt(np.clip(innovations.fast_variance(), 0.5, 2.0))
    errors, design = innovations.errors.ravel() / scale, innovations.jacobian / scale
    left, sizes, _ = thin_svd(design)
    left, sizes = left[:, sizes > 1], sizes[sizes > 1]
    along, tolerated = left.T @ errors, (_TOLERANCE * sizes) ** 2
    sums = innovations.block_sums((errors - left @ along).reshape(-1, 2))
    tests = (
        (np.sum(along**2 / (1 + tolerated)), max(len(along), 1)),
        (np.sum(sums**2) / _SLOW_ALLOWANCE, len(sums)),
    )
    p_value = min(2 * min(chi2.sf(value, freedom) for value, freedom in tests), 1.0)
    return {
        "agrees": bool(p_value > _SIGNIFICANT),
        "p_value": p_value,
        "mismatch": np.sqrt(innovations.slow_variance()) / scale,
    }


def _suspects(start: Solution, best: Solution, labels: list[str]) -> str:
    """Name the parameters that a fit moves, with a size where it explains the record and pins
    them down. Otherwise name those that would each remove most of the errors alone.
    """
    deviations = np.sqrt(np.diag(best.covariance))
    scores = np.abs(best.change) / np.hypot(deviations, _TOLERANCE / _SHOWN)
    if slow_variances(best).max() < UNFIT and scores.max(initial=0) > _SHOWN:
        return ", ".join(
            labels[k] + f" {np.expm1(best.change[k]):+.0%}" * bool(deviations[k] < _SIZED)
            for k in np.argsort(-scores)[:_SUSPECTS]
            if scores[k] > _SHOWN
        )
    at = start.linearisation
    gradient, curvature = at.errors @ at.jacobian, np.diag(at.information) + 1
    changes = np.clip(-gradient / curvature, -1, 1)  # more than the whole value is no explanation
    gains = -changes * (2 * gradient + changes * curvature)
    possible = gradient @ np.linalg.solve(at.information + np.eye(len(labels)), gradient)
    least = max(gains.max(initial=0) / 2, possible / 10)
    named = [labels[k] for k in np.argsort(-gains)[:_SUSPECTS] if gains[k] > least]
    return ", ".join(named) or "no single parameter"
