"""The parts of a learned model that are dear to compute, made on first use or read from a file."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from gridkoop.koopman.dynamics import Dynamics
from gridkoop.koopman.fitting.regression import Regression
from gridkoop.koopman.fitting.training import MAX_DENSE, TrainingData
from gridkoop.koopman.linear import LinearModel
from gridkoop.koopman.measurement_map import MeasurementMap, fit_measurement_map
from gridkoop.koopman.uncertainty.bootstrap import MEMBERS, Bootstrap
from gridkoop.koopman.uncertainty.diagnostics import Misfit
from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import within_limit
from gridkoop.support.parallel import one_thread

_WIDEST_STORED = 1_500
_DEAREST_REFIT = 3e9  # multiplications in a refit that is still done without being asked for


class Components(Protocol):
    @property
    def misfit(self) -> Misfit: ...
    @property
    def linear(self) -> LinearModel | None: ...
    @property
    def cheap_to_resample(self) -> bool: ...
    def members(self, count: int) -> list[FloatArray]: ...
    def measurement_map(self, relifted: bool) -> MeasurementMap | None: ...
    def stored(self) -> "StoredComponents": ...


@dataclass(frozen=True, eq=False)
class StoredComponents:
    misfit: Misfit
    linear: LinearModel | None
    matrices: list[FloatArray]
    maps: dict[bool, MeasurementMap | None]

    @property
    def cheap_to_resample(self) -> bool:
        return bool(self.matrices)

    def members(self, count: int) -> list[FloatArray]:
        return self.matrices[:count]

    def measurement_map(self, relifted: bool) -> MeasurementMap | None:
        return self.maps[relifted]

    def stored(self) -> "StoredComponents":
        return self


class FittedComponents:
    def __init__(
        self,
        data: TrainingData,
        dynamics: Dynamics,
        linear: LinearModel | None,
        refit: Callable[[TrainingData], FloatArray],
    ) -> None:
        self._data, self._dynamics, self._linear = data, dynamics, linear
        self._refit = refit
        self._maps: dict[bool, MeasurementMap | None] = {}

    @cached_property
    def misfit(self) -> Misfit:
        return Misfit.of(self._data, self._dynamics)

    @cached_property
    def linear(self) -> LinearModel:
        """The operator; for a vector field, the one that best fits a step of its flow."""
        if self._linear is not None:
            return self._linear
        data, size = self._data, len(self._data.dictionary)
        within_limit("Too many observables for an operator", size, MAX_DENSE)
        states, steps = np.concatenate([run.x for run in data.kept]), Regression(size, size)
        states = states[:: max(1, len(states) // max(10 * size, 10_000))]
        for x in np.array_split(states, len(states) // 2000 + 1):
            now = data.dictionary.values(x)
            steps.add(now, data.dictionary.values(self._dynamics.advance(x, data.dt)) - now)
        return LinearModel.of(np.eye(size) + steps.solve().T, readout(data), data.dt, steps)

    @property
    def cheap_to_resample(self) -> bool:
        data, size = self._data, len(self._data.dictionary)
        each = 30 if self._dynamics.continuous and data.dictionary.structure else size
        return data.samples * data.share * size * each < _DEAREST_REFIT

    @cached_property
    def _bootstrap(self) -> Bootstrap:
        return Bootstrap(self._data, self._refit, self._dynamics.matrix, self.misfit.excess)

    def members(self, count: int) -> list[FloatArray]:
        with one_thread():
            return self._bootstrap.members(count)

    def measurement_map(self, relifted: bool) -> MeasurementMap | None:
        if relifted not in self._maps:
            dictionary, runs = self._data.dictionary, self._data.kept
            measured = not dictionary.delays and any(run.measured for run in runs)
            measurement_terms = dictionary.measurement_terms() if relifted and measured else None
            terms, own = measurement_terms or (dictionary, {})
            noisy = (self._data.noise > 1e-4 * runs[0].x.std(axis=0)).any()
            span = round(self._data.width / self._data.dt) if noisy else 1
            self._maps[relifted] = fit_measurement_map(runs, terms, own, span) if measured else None
        return self._maps[relifted]

    def stored(self) -> StoredComponents:
        small = len(self._data.dictionary) <= _WIDEST_STORED
        return StoredComponents(
            self.misfit,
            self.linear if small else self._linear,
            self.members(MEMBERS) if self.cheap_to_resample else [],
            {
                True: self.measurement_map(True),
                False: self.measurement_map(False) if small else None,
            },
        )


def readout(data: TrainingData) -> FloatArray:
    """Return P with x = P·[g, 1]: exact where the states are among the observables."""
    dictionary = data.dictionary
    centre = dictionary.space.centre
    matrix = np.zeros((len(centre), len(dictionary) + 1))
    matrix[:, -1] = centre
    if dictionary.carriers is not None:
        index, slope, offset = dictionary.carriers.T
        matrix[np.arange(len(centre)), index.astype(int)] = 1 / slope
        matrix[:, -1] -= offset / slope
        return matrix
    regression = Regression(len(dictionary) + 1, len(centre))
    for run in data.kept:
        for x in np.array_split(run.x, len(run.x) // 2000 + 1):
            regression.add(np.column_stack([dictionary.values(x), np.ones(len(x))]), x - centre)
    return matrix + regression.solve().T
