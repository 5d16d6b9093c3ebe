"""The values of a model's tunable parameters that best give some observed derivatives."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gridkoop.arrays import FloatArray
from gridkoop.errors import within_limit
from gridkoop.system.model import Model

MAX_SLOPES = 100_000_000


@dataclass(frozen=True)
class FittedParameters:
    """Fitted `values`, the `derivatives` that they give, and how values answer to a change of
    derivatives.

    `determined` is the part of each parameter that the derivatives reveal, from 0 to 1.
    """

    values: FloatArray
    derivatives: FloatArray
    gain: FloatArray
    determined: FloatArray
    lowest: FloatArray


class ParameterFit:
    """Gauss and Newton on `predict`, which maps a tuned model to derivatives (rows, states)."""

    def __init__(self, model: Model, predict: Callable[[Model], FloatArray]) -> None:
        self._model, self._predict = model, predict
        self.start = model.tunable()
        start = np.array(list(self.start.values()))
        self._sizes = np.where(start != 0, np.abs(start), 1.0)
        self._lowest = np.array(list(model.lower_bounds().values()))

    def named(self, values: FloatArray) -> dict[str, float]:
        return dict(zip(self.start, values.tolist(), strict=True))

    def _derivatives(self, values: FloatArray) -> FloatArray:
        return self._predict(self._model.tuned(self.named(values)))

    def solve(self, target: FloatArray) -> FittedParameters:
        values = np.array(list(self.start.values()), float)
        within_limit(
            "Too many numbers to fit the parameters", target.size * len(values), MAX_SLOPES
        )
        derivatives, weights = (
            self._derivatives(values),
            1 / (np.sqrt(np.mean(target**2, axis=0)) + 1e-300),
        )
        gain, slopes = np.zeros((len(values), target.size)), np.zeros((target.size, len(values)))
        for _ in range(30 if len(values) else 0):
            for k, nudge in enumerate(1e-6 * np.diag(self._sizes)):
                slopes[:, k] = (
                    (self._derivatives(values + nudge) - derivatives) * weights
                ).ravel() / 1e-6
            gain = np.linalg.pinv(np.nan_to_num(slopes), rcond=1e-6)
            step, cost = (
                self._sizes * (gain @ ((target - derivatives) * weights).ravel()),
                np.sum(((target - derivatives) * weights) ** 2),
            )
            for part in 0.5 ** np.arange(12):
                tried = np.maximum(values + part * step, self._lowest)
                reached = self._derivatives(tried)
                if np.sum(((target - reached) * weights) ** 2) < cost:
                    break
            else:
                break
            moved, values, derivatives = (
                np.abs((tried - values) / self._sizes).max(),
                tried,
                reached,
            )
            if moved < 1e-6:
                break
        scaled = self._sizes[:, None] * gain * np.tile(weights, len(target))
        return FittedParameters(
            values, derivatives, scaled, np.einsum("ij,ji->i", gain, slopes), self._lowest
        )
