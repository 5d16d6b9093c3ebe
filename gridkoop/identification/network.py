"""A case's machines, operating point and network, changed until it moves as a learned model does.

A learned model knows one network and no fault. The fault-on motion must come from the case, and
is right only if the case explains what was learned.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gridkoop.identification.least_squares import (
    OUTLIER,
    Linearisation,
    Solution,
    gauss_newton,
    robust_weights,
    with_gross_errors,
)
from gridkoop.identification.posterior import posterior_samples, shifted_solutions
from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import listing, within_limit
from gridkoop.system.model import Model

MAX_JACOBIAN = 100_000_000
_RIVAL = 0.5  # the largest change in a rival
_RIVAL_COST = 6.0  # how much worse than the best it may fit, as a chi-squared
_DIGITS = 3e-4  # of the derivatives: no case is held closer
_MOST_UNEXPLAINED = 0.005  # of the derivatives
_NUDGE = 1e-5
_SAMPLE_ROUNDS, _RIVAL_ROUNDS = 5, 12


@dataclass(frozen=True)
class Motion:
    """Learned `derivatives` at some `states`, and those of each bootstrap sample, `samples`.

    The errors of a state's derivative lie in the span of its own `terms`, so only that many of
    its rows are independent.
    """

    states: FloatArray
    derivatives: FloatArray
    samples: FloatArray
    terms: list[int]


@dataclass(frozen=True, eq=False)
class Reconciled:
    """The case as the learned motion implies it, and as each bootstrap sample does, `members`.

    Each of the `rivals` has a large error in the one quantity named, and explains the data as
    well. `unexplained` is the part of the learned derivatives that neither it nor noise accounts
    for.
    """

    model: Model
    members: list[Model]
    rivals: list[tuple[str, Model]]
    unexplained: float
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class _Weighed(Linearisation):
    weights: FloatArray


def most_states(model: Model) -> int:
    """Return at how many states the motions may be compared."""
    entries = len(model.states) * len(model.variation().names)
    count = max(MAX_JACOBIAN // 5 // (entries + 1), 30)
    within_limit("Too many numbers to fit the case", count * entries, MAX_JACOBIAN)
    return count


class _Mismatch:
    """The residual: the case's derivatives less the learned ones."""

    def __init__(self, model: Model, motion: Motion) -> None:
        self._model, self._motion, self.variation = model, motion, model.variation()
        self._size = np.sqrt(np.mean(motion.derivatives**2, axis=0)) + 1e-300
        self.gaps = np.nan_to_num(motion.samples - motion.derivatives).clip(-1e100, 1e100)
        scatter = np.sqrt(np.mean(self.gaps**2, axis=(0, 1))) if len(self.gaps) else 0.0
        self._noise = np.hypot(scatter, _DIGITS * self._size)
        self._independent = np.clip(np.divide(motion.terms, len(motion.states)), 1e-3, 1)

    def _errors(self, change: FloatArray) -> FloatArray:
        varied = self.variation.applied(self._model, change)
        return np.asarray(varied.rhs(self._motion.states) - self._motion.derivatives)

    def linearise(self, change: FloatArray) -> Linearisation:
        errors = self._errors(change)
        # Far from the answer, or where none exists, the mismatch itself is the error.
        scale = np.fmax(self._noise, np.sqrt(np.mean(errors**2, axis=0)))
        weights = (robust_weights(errors / scale) * np.sqrt(self._independent) / scale).ravel()

        def errors_at(changes: FloatArray) -> FloatArray:
            rows = [self._errors(trial).ravel() for trial in changes]
            return np.asarray(np.reshape(rows, (-1, errors.size)) * weights)

        weighted = errors.ravel() * weights
        jacobian = (errors_at(change + _NUDGE * np.eye(len(change))) - weighted).T / _NUDGE
        return _Weighed(weighted, np.nan_to_num(jacobian), errors_at, weights)

    def allowed(self, trial: FloatArray, known: FloatArray) -> FloatArray:
        return trial

    def unexplained(self, change: FloatArray) -> float:
        excess = (np.mean(self._errors(change) ** 2, axis=0) - 1.5 * self._noise**2).clip(0)
        return float(np.sqrt(np.nan_to_num(excess / self._size**2, nan=1.0).max()))


def reconcile(model: Model, after: Model, motion: Motion) -> Reconciled:
    """Fit `model` to a `motion` that was learned in its switching state `after`."""
    mismatch = _Mismatch(after, motion)
    variation = mismatch.variation
    best = with_gross_errors(gauss_newton(Solution.at(mismatch, variation.uncertainty)))
    excess, messages = np.abs(best.change) / variation.tolerance, []
    if wrong := [variation.names[k] for k in np.argsort(-excess) if excess[k] > 1]:
        messages.append(
            "The case cannot explain the data as it is: it takes a large change in "
            f"{listing(wrong, 4)}, or in the branches near there, which the data may not tell "
            "apart. The fault-on motion rests on that guess; correct the case."
        )
    if (unexplained := mismatch.unexplained(best.change)) > _MOST_UNEXPLAINED:
        fitted_too = "with its machines, operating point and network fitted"
        how = fitted_too if variation.names else "as it is"
        messages.append(
            f"The case cannot explain the data: {how}, {min(unexplained, 9.99):.1%} of the learned "
            "derivatives is left beyond noise. The fault-on motion comes from the case, and may "
            "be wrong by more than the interval."
        )
    changes = best.change[None]
    if count := len(mismatch.gaps):
        assert isinstance(best.linearisation, _Weighed)
        noise = mismatch.gaps.reshape(count, -1) * best.linearisation.weights
        random = np.random.default_rng(3)
        samples = posterior_samples(best, count, random, rounds=_SAMPLE_ROUNDS, noise=noise)
        changes = np.vstack([changes, samples])
    fitted, *members = (variation.applied(model, change) for change in changes)
    rivals = [
        (variation.names[k], variation.applied(model, change))
        for k, change in _rivals(best, variation.tolerance)
    ]
    return Reconciled(fitted, members, rivals, unexplained, tuple(messages))


def _rivals(best: Solution, tolerance: FloatArray) -> Iterator[tuple[int, FloatArray]]:
    """Yield the changes in which one trusted quantity is far off, and the others hide it."""
    at, prior = best.linearisation, best.prior
    for k in np.flatnonzero((tolerance > OUTLIER * prior) & np.isfinite(tolerance)):
        # Twice its standard deviation given the data alone, without the trust.
        left = best.unresolved[k]
        reach = min(2 * prior[k] * np.sqrt(left / max(1 - left, 1e-12)), _RIVAL)
        for step in (reach, -reach) if reach > tolerance[k] else ():
            centre = np.where(np.arange(len(prior)) == k, best.change + step, 0.0)
            (change,), _ = shifted_solutions(best, centre[None] / prior**2, _RIVAL_ROUNDS)
            cost = best.cost(change - centre, at.errors_at(change[None])[0])
            if cost < best.cost(best.change, at.errors) + _RIVAL_COST:
                yield int(k), change
