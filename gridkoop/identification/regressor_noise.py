"""Least squares, corrected for noise in the regressors (errors in variables).

Noise in the data enters both the errors and their Jacobian. That biases the gradient towards
parameters that shrink the noise, and it passes for information where the data has none. Both
effects are measured by adding fresh noise of the same size to the data, and are then subtracted.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from gridkoop.identification.least_squares import Linearisation
from gridkoop.support.arrays import FloatArray

REPLICATES = 2  # of the fresh noise
_LEVEL_ERROR = 0.15  # of the noise's variance, which is itself estimated from the data


@dataclass(frozen=True)
class Moments:
    """The `gradient` Jᵀe and the `information` JᵀJ of errors e with the Jacobian J."""

    gradient: FloatArray
    information: FloatArray

    @staticmethod
    def of(errors: FloatArray, jacobian: FloatArray) -> "Moments":
        return Moments(errors @ jacobian, jacobian.T @ jacobian)

    def root(self) -> FloatArray:
        """Return the Cholesky factor of the information."""
        return np.linalg.cholesky(_definite(self.information))


def noise_corrected(
    change: FloatArray,
    plain: Moments,
    replicates: Sequence[Moments],
    variance: FloatArray,
    gradients_at: Callable[[FloatArray], FloatArray],
) -> Linearisation:
    """Return the conditions that the corrected gradient is zero, each weighed by its error.

    The `replicates` are of what each fresh noise adds to the errors and to the Jacobian, and
    `variance` is the covariance of the plain gradient. This is the generalised method of moments.
    A direction that holds only noise leaves the prior as it is.
    """
    bias = np.mean([own.gradient for own in replicates], axis=0)
    noise = np.mean([own.information for own in replicates], axis=0)
    # In each direction, noise can be no more than all of the information.
    shares, directions = linalg.eigh(noise, whole := _definite(plain.information))
    spurious = (back := whole @ directions) * shares.clip(0, 1) @ back.T
    total = variance + noise / len(replicates) + _LEVEL_ERROR**2 * noise @ noise
    root = linalg.cholesky(_definite(total), lower=True)
    whitening = linalg.solve_triangular(root, np.eye(len(root)), lower=True)

    def errors_at(changes: FloatArray) -> FloatArray:
        gradients = gradients_at(changes) - bias - (changes - change) @ spurious
        return np.asarray(gradients @ whitening.T)

    return Linearisation(
        whitening @ (plain.gradient - bias), whitening @ (plain.information - spurious), errors_at
    )


def _definite(matrix: FloatArray) -> FloatArray:
    return np.asarray(matrix + np.diag(1e-11 * np.diag(matrix) + 1e-6))
