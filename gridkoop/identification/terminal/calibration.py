"""A case's plants, calibrated one by one on the records of their terminals."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gridkoop.devices.plant import Plant
from gridkoop.devices.unknowns import Unknowns
from gridkoop.grid.model import GridModel
from gridkoop.identification.least_squares import OUTLIER, Solution
from gridkoop.identification.terminal.matching import TerminalRecord, terminal_records
from gridkoop.identification.terminal.playback import PlaybackModel
from gridkoop.identification.terminal.record import prepared
from gridkoop.identification.terminal.residual import (
    UNFIT,
    TerminalResidual,
    fit_terminal,
    slow_variances,
    terminal_samples,
)
from gridkoop.identification.terminal.wiring import wrong_wiring
from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import GridkoopError, listing, positive
from gridkoop.support.parallel import each
from gridkoop.system.model import Model
from gridkoop.system.uncertainty import interval

#: What is left of the prior's spread where the data has determined a parameter, or touched it.
_DETERMINED, _TOUCHED = 1 / 3, 0.8
_PLAIN = 0.35  # a wrong ratio of 1.5 or more would move H and the reactances further than this


@dataclass(frozen=True)
class PlantFit:
    """The `change` of the unknowns, its `samples`, each record's `mismatch` before and after."""

    change: FloatArray
    samples: FloatArray
    mismatch: FloatArray


@dataclass
class _Outcome:
    unknowns: Unknowns
    fit: PlantFit | None = None
    sources: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def calibrate_plants(
    case: Model,
    records: Any,
    prior: float,
    level: float,
    columns: Mapping[str, str] | None,
    base_mva: float,
    workers: int | None,
) -> tuple[Any, GridModel, Any, list[str]]:
    """Return the table of parameters, the calibrated model, the table of fits, and warnings."""
    import pandas as pd

    if not positive("prior", prior) <= 1:
        raise GridkoopError(f"prior is a relative uncertainty up to 1, such as 0.15, not {prior}.")
    found, terminals = (
        terminal_records(case, records, columns, base_mva),
        defaultdict[int, list[TerminalRecord]](list),
    )
    model, warnings = found.model, found.warnings
    for terminal in found.terminals:
        terminals[terminal.index].append(terminal)
    outcomes = dict(
        each(
            "plants",
            lambda i: _calibrated(model, terminals[i], prior),
            sorted(terminals),
            workers,
            separable=True,
        )
    )
    values, samples, rows, fits = dict[str, float](), dict[str, FloatArray](), [], []
    for i, outcome in sorted(outcomes.items()):
        warnings += outcome.warnings
        if (fit := outcome.fit) is not None:
            unknowns, name = outcome.unknowns, model.machine_names[i]
            keys, sampled = (
                [model.named(n, i) for n in unknowns.names],
                unknowns.values(fit.samples),
            )
            values |= dict(zip(keys, unknowns.values(fit.change).tolist(), strict=True))
            samples |= dict(zip(keys, sampled.T, strict=True))
            rows.append(_table(name, keys, unknowns, fit, prior, level))
            fits += [
                (name, source, *pair)
                for source, pair in zip(outcome.sources, fit.mismatch, strict=True)
            ]
    if not rows:
        raise GridkoopError(f"No record can be used. {warnings[-1]}")
    table, notes = pd.concat(rows), [*found.notes]
    if unfinished := [model.machine_names[i] for i in sorted(terminals) if i not in outcomes]:
        warnings.append(
            f"The calibration was interrupted, and has only {len(outcomes)} of {len(terminals)} "
            f"plants. The records of machine {listing(unfinished)} were not used."
        )
    if unseen := [name for name in model.machine_names if name not in set(table.machine)]:
        notes.append(
            f"Machine {listing(unseen)} has no record, and keeps the case's parameters with an "
            f"uncertainty of {prior:.0%}."
        )
    notes.append(
        "Calibrated on terminal records. A limit that they never reached is the case's, with its "
        "uncertainty, and a parameter that is zero stays so. The network is taken as known."
    )
    calibrated = (
        model.tuned(values)
        .stating(notes, (*model.warnings, *warnings))
        .with_uncertainty(samples, prior)
    )
    return (
        table,
        calibrated,
        pd.DataFrame(fits, columns=["machine", "record", "before", "after"]),
        warnings,
    )


def _calibrated(model: GridModel, terminals: list[TerminalRecord], prior: float) -> _Outcome:
    """Records are checked for a wrong sign or ratio only if the fit gives cause. That is slow."""
    plant = model.machines[terminals[0].index]
    outcome = _fitted(plant, terminals, prior)
    if outcome.fit and not outcome.warnings and np.abs(outcome.fit.change).max(initial=0) < _PLAIN:
        return outcome
    sound, warnings = [], []
    for terminal in terminals:
        if fault := wrong_wiring(plant, outcome.unknowns, terminal.phasors):
            warnings.append(f"Machine {plant.site.name} in {terminal.source} is left out: {fault}.")
        else:
            sound.append(terminal)
    outcome = _fitted(plant, sound, prior) if warnings else outcome
    return replace(outcome, warnings=warnings + outcome.warnings)


def _fitted(plant: Plant, terminals: list[TerminalRecord], prior: float) -> _Outcome:
    outcome, playbacks, name = _Outcome(Unknowns(plant)), [], plant.site.name
    for terminal in terminals:
        try:
            if problem := (record := prepared(terminal.phasors)).problem:
                raise GridkoopError(problem)
            playbacks.append(PlaybackModel(plant, outcome.unknowns, record))
            outcome.sources.append(terminal.source)
        except GridkoopError as error:
            outcome.warnings.append(f"Machine {name} in {terminal.source} is left out: {error}")
    if not playbacks:
        return outcome
    try:
        residual = TerminalResidual(playbacks, outcome.unknowns)
        start = Solution.at(residual, np.full(outcome.unknowns.count, prior))
        best = fit_terminal(start)
        mismatch = np.sqrt([slow_variances(start), slow_variances(best)]).T
        outcome.fit = fit = PlantFit(best.change, terminal_samples(best), mismatch)
    except GridkoopError as error:
        outcome.warnings.append(f"Machine {name} is left out: {error}")
        return outcome
    if slow_variances(best).max() >= UNFIT:
        outcome.warnings.append(
            f"The model of machine {name} cannot fit its records: its errors stay "
            f"{mismatch[:, 1].max():.1f} times the noise. It may lack a "
            "control, or have one that is switched off. Its intervals are widened."
        )
    if (far := np.flatnonzero(np.abs(fit.change) > OUTLIER * prior)).size:
        moved = (f"{outcome.unknowns.labels[k]} by {np.expm1(fit.change[k]):+.0%}" for k in far)
        outcome.warnings.append(
            f"The records of machine {name} move {listing(moved, 4)}, which is far beyond the "
            "prior."
        )
    return outcome


def _table(
    machine: str, keys: list[str], unknowns: Unknowns, fit: PlantFit, prior: float, level: float
) -> Any:
    import pandas as pd

    estimate = unknowns.values(fit.change)
    logarithms = np.log((unknowns.values(fit.samples) / estimate).clip(1e-9))
    ends = np.sort([estimate * np.exp(end) for end in interval(0.0, logarithms, level)], axis=0)
    left = logarithms.std(axis=0) / (
        np.log(unknowns.values(unknowns.prior_samples(prior)) / unknowns.start).std(axis=0) + 1e-12
    )
    origin = np.select(
        [(left < _DETERMINED) & (left > 0), (left < _TOUCHED) & (left > 0)],
        ["data", "both"],
        "prior",
    )
    table = {"case": unknowns.start, "estimate": estimate, "low": ends[0], "high": ends[1]}
    return pd.DataFrame(
        table | {"machine": machine, "determined_by": origin}, pd.Index(keys, name="parameter")
    )
