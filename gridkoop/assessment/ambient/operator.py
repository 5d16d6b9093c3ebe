"""The Koopman operator of a noise-driven system, from the covariances of its delayed outputs.

The state is the part of the past that predicts the future, by canonical correlations, as in
stochastic subspace identification. The operator is what moves its predictions one step on.
"""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from gridkoop.assessment.ambient.components import Components
from gridkoop.support.arrays import ComplexArray, FloatArray

BLOCKS = 20
_MOST_ORDER = 40
_CHANCE = 1.25  # times the largest correlation that chance gives


class Covariances:
    """Those of `lags` past samples and as many future ones, summed over each of a few blocks."""

    def __init__(self, data: Components) -> None:
        self.lags, self.width, self.dt = data.lags, data.y.shape[1], data.dt
        windows = sliding_window_view(data.y, 2 * self.lags, axis=0).transpose(0, 2, 1)
        whole = np.flatnonzero(sliding_window_view(data.valid, 2 * self.lags).all(axis=1))
        self.count, self.past = len(whole), self.lags * self.width
        rows = (
            windows[part].reshape(len(part), 2 * self.past)
            for part in np.array_split(whole, BLOCKS)
        )
        self.blocks = np.array([own.T @ own for own in rows]) / max(self.count, 1)
        self.total: FloatArray = self.blocks.sum(axis=0)
        self._rows: dict[int | None, FloatArray] = {}

    @property
    def enough(self) -> bool:
        return self.lags >= 5 and self.count >= 6 * self.past

    def _canonical(self, total: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the correlations, and the rows that give the past's part in each."""
        n = self.past
        past, future = (
            linalg.cholesky(part, lower=True) for part in (total[:n, :n], total[n:, n:])
        )
        joint = linalg.solve_triangular(future, total[n:, :n], lower=True)
        joint = linalg.solve_triangular(past, joint.T, lower=True)
        squares, directions = np.linalg.eigh(joint @ joint.T)
        rows = linalg.solve_triangular(past.T, directions[:, ::-1]).T
        return np.sqrt(squares[::-1].clip(0)), rows

    def order(self) -> int:
        correlations, chance = self._canonical(self.total)[0], 2 * np.sqrt(self.past / self.count)
        order = int(np.sum(correlations > _CHANCE * chance))
        return min(order, _MOST_ORDER, self.past // 2)

    def modes(self, order: int, without: int | None = None) -> tuple[ComplexArray, ComplexArray]:
        """Return the eigenvalues in 1/s, and their shapes (modes, components) at rms size."""
        total = self.total if without is None else self.total - self.blocks[without]
        if without not in self._rows:
            self._rows[without] = self._canonical(total)[1]
        n, r, rows = self.past, self.width, self._rows[without][:order]
        seen, weights = total[n:, :n] @ rows.T, linalg.cholesky(total[n:-r, n:-r], lower=True)
        now, later = (
            linalg.solve_triangular(weights, part, lower=True) for part in (seen[:-r], seen[r:])
        )
        multipliers, vectors = np.linalg.eig(np.linalg.lstsq(now, later)[0])
        shapes = (seen[:r] @ vectors * np.linalg.norm(np.linalg.pinv(vectors), axis=1)).T
        upper = multipliers.imag > 0
        return np.log(multipliers[upper].astype(complex)) / self.dt, shapes[upper]

    def surprises(self, data: Components) -> Components:
        """Return what each sample's past does not predict, scaled so that noise becomes white."""
        n, r = self.past, self.width
        weights = linalg.solve(self.total[:n, :n], self.total[:n, n : n + r], assume_a="pos")
        noise = self.total[n : n + r, n : n + r] - self.total[n : n + r, :n] @ weights
        errors, valid = data.y.copy(), data.valid.copy()
        for lag, own in enumerate(weights.reshape(self.lags, r, r)[::-1], 1):
            errors[lag:] -= data.y[:-lag] @ own
            valid[lag:] &= data.valid[:-lag]
        valid[: self.lags] = False
        white = errors @ np.linalg.inv(np.linalg.cholesky(noise)).T * (1 - n / self.count)
        return replace(data, y=white * valid[:, None], valid=valid)
