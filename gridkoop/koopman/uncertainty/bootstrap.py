"""Other models that the same data could have given."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from gridkoop.koopman.fitting.training import TrainingData
from gridkoop.support.arrays import FloatArray
from gridkoop.support.progress import mapped
from gridkoop.system.runs import Run

MEMBERS = 40
_LEAST_RUNS = 10
_BIAS_PAIRS = 2


class Bootstrap:
    """Bootstrap fits on resampled data. `refit` maps data to the matrix of its motion.

    Ten runs or more are drawn with replacement; fewer get fresh noise of the size that they show.
    Noise also biases a fit, by about as much as the same noise added once more does, so that
    much is taken off every member.
    """

    def __init__(
        self,
        data: TrainingData,
        refit: Callable[[TrainingData], FloatArray],
        fitted: FloatArray,
        unexplained: FloatArray,
    ) -> None:
        self._data, self._refit, self._fitted = data, refit, fitted
        self._members: list[FloatArray] = []
        # Drawing runs shows what the model does not explain. With too few, it counts as noise.
        self._noise = np.hypot(data.noise, unexplained * (len(data.kept) < _LEAST_RUNS))

    def members(self, count: int) -> list[FloatArray]:
        self._members += mapped("samples", self._member, range(len(self._members), count))
        return self._members[:count]

    def _member(self, number: int) -> FloatArray:
        random, runs = np.random.default_rng([1, number]), self._data.kept
        if len(runs) >= _LEAST_RUNS:
            drawn = [runs[k] for k in random.integers(len(runs), size=len(runs))]
            change: FloatArray = self._refit(self._data.like(drawn)) - self._base
        else:
            change = self._noisier(random)[0]
        # Where only part of the data is kept, its spread overstates that of the whole.
        return np.asarray(self._fitted - self._bias + np.sqrt(self._data.share) * change)

    @cached_property
    def _base(self) -> FloatArray:
        return (
            self._fitted if self._data.share == 1 else self._refit(self._data.like(self._data.kept))
        )

    def _noisier(self, random: np.random.Generator) -> tuple[FloatArray, FloatArray]:
        """Return the odd and the even part of the change that fresh noise makes."""
        runs = self._data.kept
        noises = [random.normal(0, self._noise, run.x.shape) for run in runs]

        def fitted(sign: int) -> FloatArray:
            noisy: list[Run] = [
                replace(run, x=run.x + sign * noise)
                for run, noise in zip(runs, noises, strict=True)
            ]
            return self._refit(self._data.like(noisy))

        up, down = fitted(1), fitted(-1)
        return (up - down) / 2, (up + down) / 2 - self._base

    @cached_property
    def _bias(self) -> FloatArray:
        pairs = [self._noisier(np.random.default_rng([2, k]))[1] for k in range(_BIAS_PAIRS)]
        return np.asarray(np.mean(pairs, axis=0))
