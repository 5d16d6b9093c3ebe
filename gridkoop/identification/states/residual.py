"""The errors of equations on runs of their states, in weak form, so that nothing is differentiated.

A row of errors is one test function's integral of f(x) − dx/dt, with a column for each equation.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.ndimage import maximum_filter1d

from gridkoop.identification.least_squares import Linearisation, robust_loss, robust_weights
from gridkoop.identification.regressor_noise import REPLICATES, Moments, noise_corrected
from gridkoop.support.arrays import BoolArray, FloatArray, IntArray
from gridkoop.support.errors import GridkoopError
from gridkoop.system import weak_form

Runs = Sequence[tuple[FloatArray, FloatArray]]

_DIGITS = 1e-5  # no equation is held closer than this part of its size
_ROUNDING, _SLIGHT = 1e-6, 1e-4  # of a signal, and of its swing: less noise than that is none
_NEGLIGIBLE = 0.02  # noise below this part of the errors needs no correction
_BLOCK = 5  # the widths of a test function beyond which two rows have unrelated errors
_ENOUGH_ROWS = 200  # for a median
_MOST_NOISES, _STRIDE = 64, 4999
_LEAST_UNEXPLAINED = 0.02  # of the errors' variance: simulated noise is never trusted fully
_GLIMPSED = 0.01  # of an unknown's information, outside the few rows that have most of it


class Equations(Protocol):
    """Derivatives of the states, then any algebraic equations, at rows of data."""

    #: The equation and the unknown of each entry of the Jacobian that is not always zero.
    rows: IntArray
    columns: IntArray
    unknowns: int

    def values(self, change: FloatArray, data: FloatArray) -> FloatArray: ...

    def derivatives(self, change: FloatArray, data: FloatArray, means: Any) -> FloatArray:
        """Return the Jacobian's entries, averaged over the data by the matrix `means`."""

    def allowed(self, trial: FloatArray, known: FloatArray) -> FloatArray: ...


class WeakForm:
    """The residual of `equations` on `runs`, whose first `states` columns are the states.

    Test functions are `width` seconds long, and `overlap` of them cover each instant.
    """

    def __init__(
        self, equations: Equations, runs: Runs, states: int, width: float, overlap: int
    ) -> None:
        self._equations, self._states, self._overlap = equations, states, overlap
        self.allowed = equations.allowed
        pairs = [weak_form.test_functions(t, width, overlap) for t, _ in runs]
        self._means, self._rates = (sparse.block_diag(p, "csr") for p in zip(*pairs, strict=True))
        self.data, self.count = np.concatenate([x for _, x in runs]), self._means.shape[0]
        self._gather = np.eye(equations.unknowns)[equations.columns]
        #: The unknowns about which the data is taken to say nothing.
        self.ignored: BoolArray = np.zeros(equations.unknowns, bool)
        self._last: tuple[FloatArray | None, FloatArray] = None, self.data
        if not self.count:
            return
        swing = self.data - self.data.mean(axis=0)
        noise = weak_form.noise_level(runs, 10)
        least = np.fmax(_ROUNDING * np.abs(self.data).max(axis=0), _SLIGHT * swing.std(axis=0))
        self._noise = noise if (noise > least).any() else None
        self._size = np.sqrt(np.mean((self._rates @ self.data[:, :states]) ** 2, axis=0))
        if algebraic := equations.values(np.zeros(equations.unknowns), self.data[:1]).size - states:
            size = np.sqrt(np.mean((self._means @ swing[:, states:]) ** 2))
            self._size = np.append(self._size, [size] * algebraic)
        self._size += 1e-4 * self._size.max() + 1e-30

    def errors(self, change: FloatArray, data: FloatArray | None = None) -> FloatArray:
        if data is None:  # a step that is accepted is evaluated again
            if not (self._last[0] is not None and np.array_equal(change, self._last[0])):
                self._last = change.copy(), self.errors(change, self.data)
            return self._last[1]
        errors = self._means @ self._equations.values(change, data)
        errors[:, : self._states] -= self._rates @ data[:, : self._states]
        return np.asarray(errors)

    def _jacobian(self, change: FloatArray, data: FloatArray) -> FloatArray:
        """Return the entries (rows, entries) of the errors' Jacobian."""
        entries = self._equations.derivatives(change, data, self._means)
        return np.where(np.isfinite(entries) & ~self.ignored[self._equations.columns], entries, 0)

    @cached_property
    def _fresh(self) -> FloatArray:
        """Standard noise. Each replicate reads it from another start."""
        return np.random.default_rng(4).standard_normal(self.data.size + _MOST_NOISES * _STRIDE)

    def _noisier(self, replicate: int, sign: int = 1) -> FloatArray:
        assert self._noise is not None
        fresh = self._fresh[replicate * _STRIDE :][: self.data.size].reshape(self.data.shape)
        return self.data + sign * self._noise * fresh

    def scale(self, errors: FloatArray) -> FloatArray:
        """Return each equation's standard deviation, whatever its outliers."""
        return np.asarray(np.fmax(1.4826 * np.median(np.abs(errors), axis=0), _DIGITS * self._size))

    def _moments(self, errors: FloatArray, entries: FloatArray) -> Moments:
        rows = self._equations.rows
        products = (entries.T @ entries) * (rows[:, None] == rows)
        return Moments(self.gradient(errors, entries), self._gather.T @ products @ self._gather)

    def linearise(self, change: FloatArray) -> Linearisation:
        errors = self.errors(change)
        if not np.isfinite(errors).all():
            raise GridkoopError("are not defined on the data")
        scale = self.scale(errors)
        if self._noise is not None:
            added = np.nan_to_num(self.errors(change, self._noisier(0)) - errors)
            if (np.median(np.abs(added), axis=0) > _NEGLIGIBLE * scale).any():
                return self._with_noise(change, errors, scale, added)
        weights = robust_weights(errors / scale) / scale / self._overlap**0.5
        entries = self._jacobian(change, self.data) * weights[:, self._equations.rows]
        return _condensed(self, change, weights, entries, self._moments(errors * weights, entries))

    def gradient(self, errors: FloatArray, entries: FloatArray) -> FloatArray:
        return np.asarray(
            np.einsum("re,re->e", entries, errors[:, self._equations.rows]) @ self._gather
        )

    def _with_noise(
        self, change: FloatArray, errors: FloatArray, scale: FloatArray, first: FloatArray
    ) -> Linearisation:
        rows, blocks = self._equations.rows, np.arange(0, self.count, _BLOCK * self._overlap)
        count = int(np.clip(6 * len(change) / len(blocks), REPLICATES, _MOST_NOISES))

        def added_by(replicate: int, sign: int = 1) -> FloatArray:
            return np.nan_to_num(self.errors(change, self._noisier(replicate, sign)) - errors)

        added = [first, *map(added_by, range(1, count))]
        # Where noise meets a limit or a sharp curve, it shifts the errors' mean. That is the same
        # in every such row and does not average out, so those rows count for little.
        shift = np.max([np.abs(added[k] + added_by(k, -1)) / 2 for k in range(REPLICATES)], axis=0)
        shift = maximum_filter1d(shift, 2 * self._overlap + 1, axis=0)
        deviations = np.hypot(scale, shift * (self.count / self._overlap) ** 0.5)
        weights = robust_weights(errors / deviations) / deviations
        entries = self._jacobian(change, self.data) * weights[:, rows]
        replicates = [
            self._moments(
                added[k] * weights,
                self._jacobian(change, self._noisier(k)) * weights[:, rows] - entries,
            )
            for k in range(REPLICATES)
        ]
        # Noise is related across neighbouring rows and across equations, so its effect is summed
        # over blocks. What it does not explain is taken as random but for the overlap.
        parts = np.vstack(
            [np.add.reduceat(entries * (own * weights)[:, rows], blocks) for own in added]
        )
        explained = (self.scale(np.vstack(added[:4])) / scale) ** 2
        other = self._overlap * ((1 - explained).clip(0) + _LEAST_UNEXPLAINED)
        gradients = parts @ self._gather
        variance = gradients.T @ gradients / count
        variance += self._moments(errors, entries * np.sqrt(other)[rows]).information

        def gradients_at(changes: FloatArray) -> FloatArray:
            return np.array([self.gradient(self.errors(c) * weights, entries) for c in changes])

        plain = self._moments(errors * weights, entries)
        return noise_corrected(change, plain, replicates, variance, gradients_at)

    def loss(self, change: FloatArray, scale: FloatArray) -> float:
        """Return the robust loss at a fixed `scale`, less the part of it that is due to noise."""
        errors = self.errors(change)
        if self._noise is None:
            return robust_loss(errors / scale)
        added = self.errors(change, self._noisier(0)) - errors
        return robust_loss(errors / scale) - robust_loss(added / scale)

    def glimpsed(self, change: FloatArray) -> BoolArray:
        """Tell which unknowns show in a few rows only, as a gain before a limit may.

        Those rows are fitted whatever their errors, so nothing shows how large these are.
        """
        scale = self.scale(errors := self.errors(change))
        weights = (robust_weights(errors / scale) / scale)[:, self._equations.rows]
        shares = (self._jacobian(change, self.data) * weights) ** 2 @ self._gather
        others = np.sort(shares, axis=0)[: -2 * self._overlap].sum(axis=0)
        return np.asarray(others < _GLIMPSED * shares.sum(axis=0).clip(max=1e6))

    def relative_errors(self, change: FloatArray) -> FloatArray:
        """Return the upper quartile of each equation's errors, as a part of its size."""
        return np.asarray(np.quantile(np.abs(self.errors(change)), 0.75, axis=0) / self._size)

    def unexplained(self, change: FloatArray) -> FloatArray:
        """Return each equation's error beyond what noise can give, as a part of its size."""
        errors, due = self.errors(change), np.zeros(len(self._size))
        if self._noise is not None:
            replicates = range(min(_ENOUGH_ROWS // self.count + 1, _MOST_NOISES))
            plus, minus = (
                np.vstack(
                    [self.errors(change, self._noisier(k, sign)) - errors for k in replicates]
                )
                for sign in (1, -1)
            )
            # With few rows, the errors' median and the noise's level are both rough.
            margin = 1.5 + 10 * (self._overlap / self.count) ** 0.5
            shift = np.quantile(np.nan_to_num(np.abs(plus + minus)), 0.75, axis=0)
            due = margin * np.hypot(self.scale(np.nan_to_num(np.vstack([plus, minus]))), 2 * shift)
        return np.asarray(np.sqrt((self.scale(errors) ** 2 - due**2).clip(0)) / self._size)


def _condensed(
    form: WeakForm, change: FloatArray, weights: FloatArray, entries: FloatArray, plain: Moments
) -> Linearisation:
    """Return errors with the same cost as all the rows have: one for each unknown, and the rest."""
    root = plain.root()
    whitening = np.linalg.inv(root)

    def errors_at(changes: FloatArray) -> FloatArray:
        found = []
        for errors in (form.errors(trial) * weights for trial in changes):
            along = whitening @ form.gradient(errors, entries)
            found.append([*along, np.sqrt(np.maximum(np.sum(errors**2) - along @ along, 0))])
        return np.array(found)

    return Linearisation(errors_at(change[None])[0], np.pad(root.T, ((0, 1), (0, 0))), errors_at)
