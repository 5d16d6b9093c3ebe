"""The linear model on the observables, and its spectrum."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridkoop.koopman.fitting.regression import Regression
from gridkoop.support.arrays import ComplexArray, FloatArray


@dataclass(frozen=True, eq=False)
class LinearModel:
    """g(next) = `matrix`·g, and x = `readout`·[g, 1].

    `factor`, `projected` and `leftover` are those of the regression of the steps of g, scaled
    to one sample; residuals come from them.
    """

    matrix: FloatArray
    readout: FloatArray
    dt: float
    factor: FloatArray
    projected: FloatArray
    leftover: FloatArray

    @staticmethod
    def of(matrix: FloatArray, readout: FloatArray, dt: float, steps: Regression) -> "LinearModel":
        root = np.sqrt(max(steps.rows, 1))
        return LinearModel(
            matrix,
            readout,
            dt,
            steps.factor / root,
            steps.projected / root,
            steps.leftover / root**2,
        )

    @cached_property
    def multipliers(self) -> ComplexArray:
        """The eigenvalues of the matrix, but for the zeros of one that is truncated."""
        values = np.linalg.eigvals(self.matrix).astype(complex)  # unlike scipy, it lets Ctrl-C in
        values = values[np.abs(values) > 1e-9]
        return np.asarray(values[np.lexsort((-values.imag, -np.abs(values)))])

    @property
    def eigenvalues(self) -> ComplexArray:
        return np.asarray(np.log(self.multipliers) / self.dt)

    @cached_property
    def vectors(self) -> tuple[ComplexArray, ComplexArray]:
        """Left eigenvectors as rows, of unit mean square on the data, and right ones as columns."""
        from scipy.optimize import linear_sum_assignment

        values, right = np.linalg.eig(self.matrix)
        left = np.linalg.pinv(right, rcond=1e-15)
        order = linear_sum_assignment(np.abs(self.multipliers[:, None] - values))[1]
        size = np.linalg.norm(self.factor @ left[order].T, axis=0) + 1e-300
        return left[order] / size[:, None], right[:, order] * size

    def residuals(self) -> FloatArray:
        """Return how far each eigenfunction is from obeying its eigenvalue on the data, in 1/s."""
        left = self.vectors[0].T
        missed = self.projected @ left - self.factor @ left * (self.multipliers - 1)
        rest = np.einsum("ij,ij->j", left.conj(), self.leftover @ left).real
        return np.asarray(np.sqrt((np.abs(missed) ** 2).sum(axis=0) + rest.clip(0)) / self.dt)

    def error_covariance(self) -> FloatArray:
        """Return the covariance of one step's error on the data."""
        missed = self.projected - self.factor @ (self.matrix.T - np.eye(len(self.matrix)))
        return np.asarray(missed.T @ missed + self.leftover)

    def run(
        self,
        lifted: FloatArray,
        samples: int,
        centre: FloatArray,
        bound: float,
        control: Callable[[int, FloatArray], FloatArray] | None = None,
    ) -> FloatArray:
        """Return the states at `samples` steps from the observables `lifted`; NaN once diverged.

        `control` gives, from a step's number and its state, the change that new inputs make in g.
        """
        out = np.full((samples, len(centre)), np.nan)
        weights, offset = self.readout[:, :-1].copy(), self.readout[:, -1]
        with np.errstate(all="ignore"):
            for row in range(samples):
                x = weights @ lifted + offset
                if not np.abs(x - centre).max() <= bound:
                    break
                lifted = lifted + control(row, x) if control else lifted
                out[row], lifted = x, self.matrix @ lifted
        return out
