"""`lie-plants` with a regression estimator: each device's derivatives as a free sum of its terms.

The terms keep the case's parameters inside them, as in a limit or a saturation, and so do the
algebraic relations that join the devices to each other and to the network.
"""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from gridkoop.devices.device_type import DeviceType
from gridkoop.devices.plant import Plant
from gridkoop.devices.plant_type import plant_type
from gridkoop.identification.states.plant import FittedPlant
from gridkoop.identification.states.residual import Runs
from gridkoop.koopman.dictionary import Dictionary
from gridkoop.koopman.fitting.training import TrainingData, VectorField, estimate
from gridkoop.koopman.plants.terms import device_terms, term_labels, term_values, terms_at_rest
from gridkoop.koopman.signals import Signals
from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import GridkoopError
from gridkoop.support.registry import Entry
from gridkoop.support.svd import thin_svd
from gridkoop.system.runs import Run

_UNSEEN = 1e-7  # of the largest singular value: the data does not move along a weaker direction


@functools.cache
def _places(device: DeviceType) -> tuple[list[int], list[list[str]]]:
    """Return the terms that are states or in their derivatives, and each coefficient's name."""
    sums, labels = device_terms(device).sums, term_labels(device)
    used = sorted(
        {*range(len(device.derivatives)), *(k for s in device.derivatives for k in sums[s])}
    )
    return used, [[f"{state} by {labels[k]}" for k in used] for state in device.derivatives]


def regress_plant(plant: Plant, runs: Runs, entry: Entry, options: dict[str, Any]) -> FittedPlant:
    """Give the estimator one device after another, with its terms as the observables."""
    kind, n, first = plant.plant_type, len(plant.plant_type.states), 0
    lifted = [term_values(plant, x[:, :n], x[:, n:]) for _, x in runs]
    names, values, rank, condition = list[str](), list[float](), 0, 1.0
    for device in kind.devices:
        (used, labels), terms = _places(device), device_terms(device)
        own, first = [z[:, first:][:, used] for z in lifted], first + len(terms.terms)
        if not labels:
            continue
        matrix = np.array(
            [
                [plant.evaluated(terms.sums[s].get(k, sympy.S.Zero)) for k in used]
                for s in device.derivatives
            ]
        )
        every = np.concatenate(own)
        centre, size = every.mean(axis=0), every.std(axis=0)
        moving = np.flatnonzero(size > 1e-10 * (1 + np.abs(centre)))
        if (states := moving[moving < len(labels)]).size:
            scaled = [(z - centre)[:, moving] / size[moving] for z in own]
            rates = _rates(
                [Run(t, z) for (t, _), z in zip(runs, scaled, strict=True)], entry, options
            )
            found = rates[: len(states)] * size[states, None]
            # Along what the data never shows, as a limit that it did not reach, the case stays.
            _, singular, directions = thin_svd(np.concatenate(scaled))
            seen, block = directions[singular > _UNSEEN * singular[0]], np.ix_(states, moving)
            matrix[block] += (found - matrix[block] * size[moving]) @ seen.T @ seen / size[moving]
            rank += len(seen) * len(states)
            condition = max(condition, singular[0] / singular[len(seen) - 1])
        names += [label for row in labels for label in row]
        values += matrix.ravel().tolist()
    none = np.zeros((0, len(names)))
    return FittedPlant(names, np.array(values), none, {}, [], 0.0, "", rank, float(condition))


def _rates(runs: list[Run], entry: Entry, options: dict[str, Any]) -> FloatArray:
    """Return the matrix of the signals' derivatives by the signals, as the estimator finds it."""
    signals = Signals([f"term {k + 1}" for k in range(runs[0].x.shape[1])])
    data = TrainingData(runs, Dictionary.from_expressions(signals, [*signals.deviations, 1]))
    if isinstance(result := estimate(entry, data, options), VectorField):
        return result.matrix[:, :-1]
    step = result.matrix - np.eye(len(result.matrix))
    # The first terms of the logarithm. A whole one need not exist where terms repeat each other.
    return np.asarray((step - step @ step / 2 + step @ step @ step / 3)[:-1, :-1] / data.dt)


@functools.cache
def _freed(device: DeviceType) -> DeviceType:
    """Return the device with a constant for each coefficient, and one that keeps it at rest."""
    (used, labels), terms = _places(device), device_terms(device).terms
    derivatives = {
        state: sympy.Symbol(f"{state} at rest")
        + sum(sympy.Symbol(label) * terms[k] for label, k in zip(row, used, strict=True))
        for state, row in zip(device.derivatives, labels, strict=True)
    }
    added = [*(label for row in labels for label in row), *(f"{s} at rest" for s in derivatives)]
    return replace(device, derivatives=derivatives, constants=(*device.constants, *added))


def with_coefficients(plant: Plant, coefficients: Mapping[str, float]) -> Plant:
    """Return the plant with learned derivatives, which are zero at the case's equilibrium."""
    values, at_rest, first = plant.values | dict(coefficients), terms_at_rest(plant), 0
    for device in plant.plant_type.devices:
        used, labels = _places(device)
        for state, row in zip(device.derivatives, labels, strict=True):
            if not coefficients.keys() >= set(row):
                raise GridkoopError(f"Machine {plant.site.name} was learned with other terms.")
            values[f"{state} at rest"] = -float(at_rest[first:][used] @ [values[k] for k in row])
        first += len(device_terms(device).terms)
    kind = plant_type(tuple(map(_freed, plant.plant_type.devices)))
    return replace(plant, plant_type=kind, values=values)
