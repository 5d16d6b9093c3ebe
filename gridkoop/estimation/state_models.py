"""The two state-space models that the filter can run on."""

from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from gridkoop.compiled.program import assemble
from gridkoop.koopman.measurement_map import MeasurementMap
from gridkoop.koopman.model import KoopmanModel
from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import GridkoopError, within_limit
from gridkoop.support.svd import thin_svd

MAX_LINEAR = 2_000
_PERSISTENCE = 10.0
_STEP = 1e-6  # of a state's size, for Jacobians by differences


def square_root(covariance: FloatArray) -> FloatArray:
    """Return L with L·Lᵀ = `covariance`, or a hair more where rounding has cost definiteness."""
    for jitter in (0.0, 1e-13, 1e-10, 1e-7, 1e-3):
        padded = (
            covariance + np.diag(jitter * np.diag(covariance) + 1e-300) if jitter else covariance
        )
        factor, failed = lapack.dpotrf(padded)
        if not failed:
            return np.asarray(factor.T)
    return np.full_like(covariance, np.nan)


class StateModel(Protocol):
    measurement_map: MeasurementMap

    def enter(self, x: FloatArray, root: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the filter's state and covariance root for those of the physical state."""

    def leave(self, z: FloatArray, root: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the physical state and its standard deviations."""

    def forecast(
        self, z: FloatArray, root: FloatArray, seconds: float
    ) -> tuple[FloatArray, FloatArray]:
        """Return the state and its covariance root `seconds` later."""

    def observe(self, z: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the measurements expected at `z`, and their Jacobian."""


def _measurement_map(koopman: KoopmanModel, relifted: bool) -> MeasurementMap:
    measurement_map = koopman.components.measurement_map(relifted)
    if measurement_map is None:
        raise GridkoopError(
            "This model has no map to measurements. Fit it on simulated runs, or give "
            "fit() the measurements that go with each run."
        )
    return measurement_map


class Relifted:
    """The state itself, moved by the re-lifted model."""

    def __init__(self, koopman: KoopmanModel, process_noise: FloatArray | None) -> None:
        self.measurement_map, self._koopman = _measurement_map(koopman, True), koopman
        extent, misfit = koopman.extent, koopman.components.misfit
        self._steps = _STEP * np.maximum(extent.rms, 1e-3 * np.abs(koopman.space.centre))
        self._around = np.vstack([np.zeros(len(self._steps)), np.diag(self._steps)])
        self._stated, self._centre, n = process_noise, koopman.space.centre, len(self._steps)
        terms = self.measurement_map.terms
        self._terms = assemble(terms.tape, min(n + 1, 32)) if terms.compiled else terms.program
        self._matrix = np.ascontiguousarray(self.measurement_map.matrix)
        # Turning all angles alike changes nothing in a grid, but a fit knows that only roughly.
        self._common = np.eye(n) - koopman.space.relative(np.eye(n))
        self._transition: FloatArray = np.eye(n)
        self._added: FloatArray = np.zeros((n, n))
        self._age, self._span, self._lifetime = np.inf, 0.0, misfit.seconds / 10
        # Noise in the data leaves an error in the model that shrinks with the data's amount.
        uncertainty = (
            misfit.expected**2
            * koopman.summary.unknowns
            / koopman.summary.samples
            / len(extent.rms)
        )
        self._rate = (misfit.excess**2 + uncertainty + (1e-7 * extent.rms) ** 2) / misfit.seconds
        # A model's error is systematic, so it adds up faster than white noise of its size would.
        self._rate *= _PERSISTENCE
        if koopman.space.speeds.size:  # and it enters through the speeds
            self._rate[koopman.space.angles] /= _PERSISTENCE

    def enter(self, x: FloatArray, root: FloatArray) -> tuple[FloatArray, FloatArray]:
        self._age = np.inf
        return x, np.ascontiguousarray(root)

    def leave(self, z: FloatArray, root: FloatArray) -> tuple[FloatArray, FloatArray]:
        return z, np.sqrt(np.einsum("ij,ij->i", root, root))

    def move(self, x: FloatArray, seconds: float) -> tuple[FloatArray, FloatArray]:
        """Return the state `seconds` later, and its Jacobian."""
        points = x + self._around
        turn = (points - self._centre) @ self._common
        moved = self._koopman.dynamics.advance(points - turn, seconds) + turn
        return moved[0], (moved[1:] - moved[0]).T / self._steps

    def forecast(
        self, z: FloatArray, root: FloatArray, seconds: float
    ) -> tuple[FloatArray, FloatArray]:
        """Move the state exactly, and its covariance by a Jacobian that may be a few frames old."""
        self._age += seconds
        if self._age > self._lifetime or abs(seconds - self._span) > 1e-3 * seconds:
            x, self._transition = self.move(z, seconds)
            self._age, self._span = 0.0, seconds
            self._added = np.diag(seconds * self._process_variance(z))
        else:
            turn = (z - self._centre) @ self._common
            x = self._koopman.dynamics.step(z - turn, seconds) + turn
        spread = self._transition @ root
        return x, square_root(spread @ spread.T + self._added)

    def _process_variance(self, x: FloatArray) -> FloatArray:
        if self._stated is not None:
            return self._stated**2
        # What a dictionary leaves out is of third order or so in the distance from equilibrium.
        far = (x - self._centre - (x - self._centre) @ self._common) / self._koopman.extent.rms
        return self._rate * min(max(float(far @ far) / len(far), 1.0) ** 2.5, 1e6)

    def expect(self, points: FloatArray) -> FloatArray:
        return np.asarray(self._terms(points) @ self._matrix)

    def map_errors(self, x: FloatArray) -> FloatArray | None:
        """Return samples of the error of the measurements expected at `x`, if the map has any."""
        spread = self.measurement_map.spread
        return None if spread is None else np.asarray(self._terms(x[None])[0] @ spread)

    def observe(self, z: FloatArray) -> tuple[FloatArray, FloatArray]:
        seen = self.expect(z + self._around)
        return seen[0], (seen[1:] - seen[0]).T / self._steps


class Lifted:
    """The paper's: the observables as the state, moved by the operator."""

    def __init__(self, koopman: KoopmanModel, process_noise: FloatArray | None) -> None:
        within_limit(
            "Too many observables for the linear filter", len(koopman.dictionary), MAX_LINEAR
        )
        self.measurement_map = _measurement_map(koopman, False)
        self._koopman, self._linear = koopman, koopman.linear
        self._size = np.linalg.norm(self._linear.factor, axis=0) + 1e-300
        self._noise = self._linear.error_covariance() + np.diag((1e-7 * self._size) ** 2)
        if process_noise is not None:
            self._noise = (
                self._lifted_covariance(koopman.space.centre, np.diag(process_noise)) * koopman.dt
            )

    def _lifted_covariance(self, x: FloatArray, root: FloatArray) -> FloatArray:
        values = self._koopman.dictionary.program(np.vstack([x + root.T, x - root.T]))
        spread = (values[: len(x)] - values[len(x) :]) / 2
        return np.asarray(spread.T @ spread + np.diag((1e-7 * self._size) ** 2))

    def enter(self, x: FloatArray, root: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self._koopman.dictionary.values(x[None])[0], square_root(
            self._lifted_covariance(x, root)
        )

    def leave(self, z: FloatArray, root: FloatArray) -> tuple[FloatArray, FloatArray]:
        weights = self._linear.readout[:, :-1]
        return weights @ z + self._linear.readout[:, -1], np.linalg.norm(weights @ root, axis=1)

    def forecast(
        self, z: FloatArray, root: FloatArray, seconds: float
    ) -> tuple[FloatArray, FloatArray]:
        steps, part = divmod(seconds / self._koopman.dt + 1e-6, 1)
        transition = np.linalg.matrix_power(self._linear.matrix, int(steps))
        if part > 2e-6:  # the binomial series for a fractional power
            change = self._linear.matrix - np.eye(len(z))
            transition = (
                transition + part * (change + (part - 1) / 2 * change @ change) @ transition
            )
        spread = transition @ root
        return transition @ z, square_root(
            spread @ spread.T + self._noise * seconds / self._koopman.dt
        )

    def observe(self, z: FloatArray) -> tuple[FloatArray, FloatArray]:
        return z @ self.measurement_map.matrix, self.measurement_map.matrix.T

    def observability_rank(self, channels: list[int]) -> int:
        """Return the dimension of the observables that the `channels` can tell apart.

        It is the size of the Krylov space of the operator, built with orthogonal vectors, as
        powers of a matrix near the identity would lose the rank to rounding.
        """
        change = (self._linear.matrix - np.eye(len(self._size))) * self._size / self._size[:, None]
        change /= np.linalg.norm(change, 2) or 1
        fresh = self.measurement_map.matrix.T[channels] * self._size
        basis, fresh = np.zeros((0, len(change))), fresh / (np.linalg.norm(fresh, 2) or 1)
        while len(fresh) and len(basis) < len(change):
            for _ in range(2):
                fresh = fresh - fresh @ basis.T @ basis
            _, singular, directions = thin_svd(fresh)
            basis = np.vstack([basis, directions[singular > 1e-8]])
            fresh = directions[singular > 1e-8] @ change
        return min(len(basis), len(change))
