"""`fit` for `lie-plants`: every plant alone, and what is to be said of them all."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gridkoop.grid.model import GridModel
from gridkoop.identification.states.correction import with_learned_correction
from gridkoop.identification.states.plant import MOST_MISFIT, FittedPlant, fit_plant
from gridkoop.identification.states.residual import Runs
from gridkoop.koopman.plants.data import Segment, segments
from gridkoop.koopman.plants.dictionary import PlantDictionary
from gridkoop.koopman.plants.model import LearnedPlant, PlantKoopman, Probes
from gridkoop.koopman.plants.observables import observables_of
from gridkoop.koopman.plants.regression import regress_plant
from gridkoop.koopman.storage import Summary
from gridkoop.koopman.uncertainty.bootstrap import MEMBERS
from gridkoop.support.errors import GridkoopError, listing, named, positive, unknown, warn
from gridkoop.support.parallel import each
from gridkoop.support.registry import Entry
from gridkoop.system import weak_form
from gridkoop.system.trajectory import Trajectory

_MOST_SAMPLES, _ENOUGH_CLEAN = 40_000, 1_200  # for one plant; the second on a large grid
_LARGE = 60
_GROSS = 0.05  # a misfit, as a part of a derivative
_PROBES = 24
_REGRESSED = (
    "The derivatives were regressed on each device's terms. The stator, the limits and the other "
    "algebraic relations are the case's."
)
_NO_PRIOR = (
    "A regression on the plants' terms has no prior and gives no interval. Noise, or an error in "
    "the case's algebraic relations, makes it wrong with no sign. Compare with generator."
)
_NETWORK = (
    "The network, the loads and the operating point are the case's. So is the effect of any limit "
    "or saturation that the data does not reach."
)


def fit_plants(
    data: Trajectory | Iterable[Trajectory],
    dictionary: PlantDictionary,
    entry: Entry,
    measurements: Trajectory | Iterable[Trajectory] | None,
    options: dict[str, Any],
) -> PlantKoopman:
    regressed = entry.name != "generator"
    for key in () if regressed else options.keys() - {"width", "correction"}:
        raise unknown("option of lie-plants:", key, ["width", "correction"])
    width = None if options.get("width") is None else positive("width", options["width"])
    observables = None if regressed else observables_of(options.get("correction", "lie"))
    case, (every, foreign) = dictionary.grid, segments(data, dictionary, measurements)
    pieces = [piece for piece in every if len(piece.t) >= weak_form.LEAST_SAMPLES]
    restarts = 8 if len(case.machines) <= _LARGE else 1

    def fitted(i: int) -> FittedPlant:
        if regressed:
            return regress_plant(case.machines[i], _runs_of(case, i, pieces), entry, options)
        plant = case.machines[i]
        fit = fit_plant(plant, _runs_of(case, i, pieces), MEMBERS, i, restarts, width)
        if observables is None or fit.misfit <= MOST_MISFIT:
            return fit
        return with_learned_correction(fit, plant, _terminal_runs(case, i, every), observables)

    found = dict(each("plants", fitted, range(len(case.machines))))
    fits = [found[i] for i in range(len(found))]
    lacking = _lacking(case, foreign)
    plants = [
        LearnedPlant(
            p.site.name,
            p.plant_type.name,
            p.plant_type.states,
            p.site.rating_mva,
            f.names,
            f.values,
            f.samples,
            f.set_points,
            f.correction,
            observables is not None and f.misfit > _GROSS and p.site.name in lacking,
        )
        for p, f in zip(case.machines, fits, strict=True)
    ]
    notes = [*_taken(case, fits), *(f.found for f in fits if f.found), _NETWORK]
    notes += [_REGRESSED] * regressed
    summary = Summary(
        entry.name,
        sum(len(piece.t) for piece in pieces),
        sum(f.rank for f in fits),
        sum(len(f.names) for f in fits),
        max(f.condition for f in fits),
        tuple(map(warn, _fit_warnings(case, fits, lacking) + [_NO_PRIOR] * regressed)),
    )
    dictionary = replace(dictionary, space=replace(dictionary.space, notes=(*notes,)))
    step = float(np.median(np.diff(pieces[0].t)))
    return PlantKoopman(
        dictionary, plants, _probes(pieces, case.topology), summary, float(f"{step:.9g}")
    )


def _runs_of(case: GridModel, index: int, pieces: Sequence[Segment]) -> Runs:
    plant, columns, runs, held = case.machines[index], case.states_of(index), [], 0
    most = _MOST_SAMPLES
    for piece in (piece for piece in pieces if plant.site.name not in piece.changed):
        rows = np.hstack(
            [piece.x[:, columns], piece.phasors[:, index] / [1, 1, plant.size, plant.size]]
        )
        keep = np.flatnonzero(np.isfinite(rows).all(axis=1))[:_MOST_SAMPLES]
        if len(keep) >= weak_form.LEAST_SAMPLES:
            runs.append((piece.t[keep], rows[keep]))
            held += len(keep)
            if len(runs) == 1 and len(case.machines) > _LARGE:
                clean = weak_form.noise_level(runs)[0] < 1e-6
                most = _ENOUGH_CLEAN if clean else most
        if held >= most:
            break
    if not runs or not max(np.ptp(rows, axis=0).max() for _, rows in runs) > 1e-9:
        raise GridkoopError(
            f"Too little excitation: machine {plant.site.name} does not move in the data."
        )
    return runs


def _terminal_runs(case: GridModel, index: int, pieces: Sequence[Segment]) -> Runs:
    """Return each run's times and the plant's phasors, through any events."""
    plant, runs = case.machines[index], []
    for _, group in itertools.groupby(pieces, lambda piece: piece.run):
        if own := [piece for piece in group if plant.site.name not in piece.changed]:
            t, rows = np.unique(np.concatenate([piece.t for piece in own]), return_index=True)
            phasors = np.concatenate([piece.phasors[:, index] for piece in own])[rows]
            runs.append((t, phasors / [1, 1, plant.size, plant.size]))
    return runs


def _taken(case: GridModel, fits: Sequence[FittedPlant]) -> list[str]:
    limits, others = defaultdict[str, list[str]](list), defaultdict[str, list[str]](list)
    for plant, fit in zip(case.machines, fits, strict=True):
        for name in fit.taken:
            (limits if name in plant.plant_type.limit_parameters else others)[name].append(
                plant.site.name
            )
    return [
        f"{why}: " + "; ".join(f"{name} of {listing(at, 3)}" for name, at in names.items()) + "."
        for why, names in (
            (
                "The data hardly or never reached these limits, so they rest on the case",
                limits,
            ),
            ("The data does not tell these apart from others, so they rest on the case", others),
        )
        if names
    ]


def _lacking(case: GridModel, foreign: set[str]) -> dict[str, set[str]]:
    """Return for each machine the devices of which the data has states, and the case has none."""
    lacking = defaultdict[str, set[str]](set)
    for state, name in itertools.product(foreign, case.machine_names):
        if "." in state and state.endswith(f"_{name}"):
            lacking[name].add(state.partition(".")[0])
    return dict(lacking)


def _fit_warnings(
    case: GridModel, fits: Sequence[FittedPlant], lacking: dict[str, set[str]]
) -> list[str]:
    pairs, messages = list(zip(case.machine_names, fits, strict=True)), []
    if unfit := sorted(
        (pair for pair in pairs if pair[1].misfit > MOST_MISFIT), key=lambda pair: -pair[1].misfit
    ):
        each_one = listing(
            (f"{name} ({min(f.misfit, 9.99):.1%} of {f.worst})" for name, f in unfit), 10
        )
        messages.append(
            f"The structure does not fit the data of machine {each_one}. It may have a control "
            "that the case lacks, or the samples may be too far apart."
        )
    messages += [text for i in range(len(fits)) for text in case.unseen_inputs(i)]
    uncorrected = [name for name, fit in pairs if not fit.correction]
    if extra := sorted(f"{d} of machine {n}" for n in uncorrected for d in lacking.get(n, ())):
        messages.append(
            f"The data has states of controls that the case lacks: {listing(extra, 10)}."
        )
    if vague := [
        name
        for name, f in pairs
        if "H" in f.names
        and f.samples[:, f.names.index("H")].std() > 0.05 * f.values[f.names.index("H")]
    ]:
        messages.append(
            f"Too little excitation: the inertia of {named('machine', vague)} is known to no "
            "better than 5 %."
        )
    return messages


def _probes(pieces: Sequence[Segment], topology: str) -> Probes:
    """Keep a few samples, by which a case's network can be checked."""
    fitting = [piece for piece in pieces if piece.topology in (topology, None)] or [pieces[-1]]
    random, picks = np.random.default_rng(0), []
    for k in random.integers(len(fitting), size=_PROBES):
        picks.append((fitting[k], random.integers(len(fitting[k].t))))
    states, phasors = (
        np.array([p.x[row] for p, row in picks]),
        np.array([p.phasors[row] for p, row in picks]),
    )
    noise = weak_form.noise_level([(piece.t, piece.x) for piece in fitting[:4]])
    return Probes(
        states, phasors[..., 2:].reshape(_PROBES, -1), np.nan_to_num(noise), fitting[0].topology
    )
