"""A case's plants, calibrated one by one on the records of their terminals."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridkoop.devices.correction import LIMITS, SUPPLY, is_learned
from gridkoop.devices.correction_words import summary_of
from gridkoop.grid.model import GridModel
from gridkoop.identification.terminal.matching import TerminalRecord, TerminalRecords
from gridkoop.identification.terminal.paths import Observables
from gridkoop.identification.terminal.plant import PlantFit, calibrated
from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import GridkoopError, named
from gridkoop.support.parallel import each
from gridkoop.system.uncertainty import interval

#: What is left of the prior's spread where the data has determined a parameter, or touched it.
_DETERMINED, _TOUCHED = 1 / 3, 0.8


@dataclass(frozen=True)
class CalibratedCase:
    """The calibrated `model`, each plant's fit by its name, and the `warnings`."""

    model: GridModel
    plants: dict[str, PlantFit]
    warnings: list[str]


def calibrate_plants(
    found: TerminalRecords, prior: float, observables: Observables | None, workers: int | None
) -> CalibratedCase:
    model, warnings, terminals = (
        found.model,
        found.warnings,
        defaultdict[int, list[TerminalRecord]](list),
    )
    for terminal in found.terminals:
        terminals[terminal.index].append(terminal)
    outcomes = dict(
        each(
            "plants",
            lambda i: calibrated(model.machines[i], terminals[i], prior, observables),
            sorted(terminals),
            workers,
            separable=True,
        )
    )
    warnings += [text for i in sorted(outcomes) for text in outcomes[i].warnings]
    if not (fits := {i: fit for i in sorted(outcomes) if (fit := outcomes[i].fit)}):
        raise GridkoopError(f"No record can be used. {warnings[-1]}")
    values, samples, notes = dict[str, float](), dict[str, FloatArray](), [*found.notes]
    for i, fit in fits.items():
        keys, name = [model.named(n, i) for n in fit.unknowns.names], model.machine_names[i]
        values |= dict(zip(keys, fit.unknowns.values(fit.change).tolist(), strict=True))
        samples |= dict(zip(keys, fit.sampled.values(), strict=True))
        if fit.offer:
            notes.append(summary_of(fit.plant, fit.sampled))
        if not fit.fits:
            cause = "It may lack a control, or have one that is switched off. " * (not fit.offer)
            warnings.append(
                f"The {'corrected ' * bool(fit.offer)}model of machine {name} cannot fit its "
                f"records: its errors stay {max(own.mismatch[1] for own in fit.records):.1f} times "
                f"the noise, and {max(own.after.share for own in fit.records):.1%} of its "
                f"response. {cause}Its intervals are widened, and its values may be no more than "
                "a curve fit."
            )
    if unfinished := [model.machine_names[i] for i in sorted(terminals) if i not in outcomes]:
        warnings.append(
            f"The calibration was interrupted, and has only {len(outcomes)} of {len(terminals)} "
            f"plants. The records of {named('machine', unfinished)} were not used."
        )
    unseen = [p.site.name for i, p in enumerate(model.machines) if i not in fits and not p.is_load]
    owners = model.owners()
    # The gains of an earlier correction have no prior but their own samples.
    learned = {plant.site.name for plant in model.machines if plant.correction} & set(unseen)
    if model.uncertainty:
        samples |= {k: v for k, v in model.uncertainty.values.items() if owners[k] in learned}
    if unseen := [name for name in unseen if name not in learned]:
        notes.append(
            f"There is no record of {named('machine', unseen)}, so the case's parameters are kept "
            f"there, with an uncertainty of {prior:.0%}."
        )
    notes.append(
        "The plants were calibrated on terminal records. A limit that those never reached keeps "
        "the case's value and its uncertainty, and a parameter that is zero stays zero. The "
        "network is taken as known."
    )
    corrections = {fit.plant.site.name: fit.plant.correction for fit in fits.values() if fit.offer}
    result = (
        model.with_corrections(corrections)
        .tuned(values)
        .stating(notes, (*model.warnings, *warnings))
        .with_uncertainty(samples, prior)
    )
    return CalibratedCase(result, {fit.plant.site.name: fit for fit in fits.values()}, warnings)


def parameter_table(case: CalibratedCase, level: float) -> Any:
    """Return the estimates with their intervals, but for the gains of corrections."""
    import pandas as pd

    tables = []
    for machine, fit in case.plants.items():
        unknowns, index = fit.unknowns, case.model.grid.machine(machine)
        gains = np.array([is_learned(name) and name not in LIMITS for name in unknowns.names])
        linear = gains | (unknowns.start == 0) | (np.array(unknowns.names) == SUPPLY)

        def scaled(changes: FloatArray, fit: PlantFit = fit, linear: Any = linear) -> FloatArray:
            """Return the parameters less their estimates, or the logarithms of their ratios."""
            estimate, values = fit.unknowns.values(fit.change), fit.unknowns.values(changes)
            ratios = values / np.where(linear, 1, estimate)
            return np.where(linear, values - estimate, np.log(ratios.clip(1e-9)))

        estimate, spread = unknowns.values(fit.change), scaled(fit.samples)
        ends = [
            np.where(linear, estimate + e, estimate * np.exp(e))
            for e in interval(0.0, spread, level)
        ]
        left = spread.std(axis=0) / (scaled(unknowns.prior_samples(fit.prior)).std(axis=0) + 1e-12)
        origin = np.select(
            [(left < _DETERMINED) & (left > 0), (left < _TOUCHED) & (left > 0)],
            ["data", "both"],
            "prior",
        )
        low, high = np.sort(ends, axis=0)
        table = {"case": unknowns.start, "estimate": estimate, "low": low, "high": high}
        keys = pd.Index(
            [case.model.named(name, index) for name in unknowns.names], name="parameter"
        )
        whole = pd.DataFrame(table | {"machine": machine, "determined_by": origin}, keys)
        tables.append(whole[~gains])
    return pd.concat(tables)


def fit_table(case: CalibratedCase, threshold: float) -> Any:
    """Return for each plant and record how well it fitted before, and how well it does now."""
    import pandas as pd

    rows = [
        {
            "machine": name,
            "record": own.source,
            "before": own.mismatch[0],
            "after": own.mismatch[1],
            "error_pct_before": 100 * own.before.share,
            "error_pct_after": 100 * own.after.share,
            "acceptable": fit.fits or own.after.share <= threshold,
            "change": "correction" if fit.offer else "none" if fit.agreed else "parameters",
        }
        for name, fit in case.plants.items()
        for own in fit.records
    ]
    return pd.DataFrame(rows)
