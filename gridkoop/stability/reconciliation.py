"""The case, changed until it moves as a learned model does.

A learned model knows one network and no fault. The fault-on motion must come from the case, and
is right only if the case's machines, operating point and network explain what was learned.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from gridkoop.arrays import FloatArray
from gridkoop.errors import listing, within_limit
from gridkoop.koopman.dynamics import Dynamics
from gridkoop.koopman.model import KoopmanModel
from gridkoop.system.model import Model

MAX_SLOPES = 100_000_000
_FREE = 30.0  # the doubt that stands for none at all
_GROSS = 4.0  # standard deviations beyond which a quantity is taken to be plainly wrong
_RELEASED = 1.0  # its doubt from then on
_MOST_RELEASED = 6
_RIVAL = 0.5  # the largest change in a rival
_RIVAL_COST = 6.0  # how much worse than the best it may fit, as a chi-squared
_FLOOR = 3e-4  # of the derivatives: no case is held to more digits
_MOST_UNEXPLAINED = 0.005  # of the derivatives
_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Reconciled:
    """The case as the learned motion implies it, and as each of the `members` does.

    Each of the `rivals` has a large error in the one quantity named, and explains the data as
    well. `unexplained` is the part of the learned derivatives that neither it nor noise accounts
    for.
    """

    model: Model
    members: list[Model]
    rivals: list[tuple[str, Model]]
    unexplained: float
    warnings: tuple[str, ...]


def reconcile(model: Model, after: Model, learned: KoopmanModel) -> Reconciled:
    """Fit `model` to `learned`, which is of its switching state `after`."""
    fit = _Fit(after, learned)
    wrong = fit.solve()
    messages = []
    if wrong:
        messages.append(
            "The case cannot explain the data as it is: it takes a large change in "
            f"{listing(wrong, 4)}, or in the branches near there, which the data may not tell "
            "apart. The fault-on motion rests on that guess; correct the case."
        )
    if fit.unexplained > _MOST_UNEXPLAINED:
        messages.append(
            f"The case cannot explain the data: with its machines, operating point and network "
            f"fitted, {min(fit.unexplained, 9.99):.1%} of the learned derivatives is left beyond "
            "noise. The fault-on motion comes from the case, and may be wrong by more than the "
            "interval."
        )
    changes = [fit.change, *(fit.redrawn(member, k) for k, member in enumerate(learned.members()))]
    fitted, *members = (fit.variation.applied(model, change) for change in changes)
    rivals = [(name, fit.variation.applied(model, change)) for name, change in fit.rivals()]
    return Reconciled(fitted, members, rivals, fit.unexplained, tuple(messages))


class _Fit:
    """The most probable changes, by Gauss and Newton, on derivatives at the training states."""

    def __init__(self, after: Model, learned: KoopmanModel) -> None:
        self.variation, self._after = after.variation(), after
        count, n = len(self.variation.names), len(after.states)
        probes = max(MAX_SLOPES // 5 // (n * count + 1), 30)
        within_limit("Too many numbers to fit the case", probes * n * count, MAX_SLOPES)
        self._probes = learned.extent.anchors[:probes]
        self._target = learned.dynamics.derivatives(self._probes)
        self._size = np.sqrt(np.mean(self._target**2, axis=0)) + 1e-300
        self._noise = np.hypot(self._scatter(learned.members()), _FLOOR * self._size)
        # A state's errors lie in the span of its own terms, so that many rows are independent.
        terms = learned.dictionary.structure or [list(range(len(learned.dictionary)))] * n
        self._independent = np.clip([len(own) / len(self._probes) for own in terms], 1e-3, 1)
        self._error = self._noise
        self._doubt = np.minimum(self.variation.doubt, _FREE)
        self.change: FloatArray = np.zeros(count)
        self.unexplained = 0.0

    def _scatter(self, members: Sequence[Dynamics]) -> FloatArray:
        gaps = np.array([member.derivatives(self._probes) - self._target for member in members])
        if not len(gaps):
            return np.zeros(len(self._size))
        return np.asarray(
            np.sqrt(np.mean(np.nan_to_num(gaps).clip(-1e100, 1e100) ** 2, axis=(0, 1)))
        )

    def _derivatives(self, change: FloatArray) -> FloatArray:
        return np.asarray(self.variation.applied(self._after, change).rhs(self._probes))

    def _whitened(self, gaps: FloatArray) -> FloatArray:
        weighted = gaps * (np.sqrt(self._independent) / self._error)
        return np.asarray(weighted.reshape(*gaps.shape[:-2], self._target.size))

    def _linearise(self) -> None:
        base, nudges = self._derivatives(self.change), _STEP * np.eye(len(self.change))
        slopes = [(self._derivatives(self.change + nudge) - base) / _STEP for nudge in nudges]
        self._slopes = np.nan_to_num(np.reshape(slopes, (-1, *base.shape)))
        self._design = self._whitened(self._slopes) * self._doubt[:, None]
        self._covariance = linalg.pinvh(
            self._design @ self._design.T + np.eye(len(self.change)), rtol=1e-15
        )

    def _descend(
        self, target: FloatArray, change: FloatArray, expected: FloatArray, rounds: int
    ) -> tuple[FloatArray, float, float]:
        """Return better changes for the slopes at hand, and the cost before and after."""

        def residuals(trial: FloatArray) -> tuple[FloatArray, FloatArray, float]:
            data = self._whitened(target - self._derivatives(trial))
            prior = (expected - trial) / self._doubt
            return data, prior, float(data @ data + prior @ prior)

        data, prior, cost = residuals(change)
        first = cost
        for _ in range(rounds):
            step = self._doubt * (self._covariance @ (self._design @ data + prior))
            step = np.nan_to_num(step) / max(1.0, np.abs(step).max(initial=0))
            for part in (1, 0.3, 0.1, 0.01):
                if (tried := residuals(change + part * step))[2] < cost:
                    break
            else:
                break
            change, gained, (data, prior, cost) = change + part * step, cost - tried[2], tried
            if gained < 0.01:
                break
        return change, first, cost

    def _converge(self) -> None:
        for round_ in range(20):
            missed = np.sqrt(np.mean((self._target - self._derivatives(self.change)) ** 2, axis=0))
            # Far from the answer, or where none exists, the residual itself is the error.
            before, self._error = self._error, np.fmax(self._noise, missed)
            self._linearise()
            self.change, first, self._cost = self._descend(
                self._target, self.change, 0 * self.change, 8
            )
            if round_ and first - self._cost < 0.5 and (self._error > 0.9 * before).all():
                break
        excess = (missed**2 - 1.5 * self._noise**2).clip(0) / self._size**2
        self.unexplained = float(np.sqrt(np.nan_to_num(excess, nan=1.0).max()))

    def solve(self) -> list[str]:
        """Fit, and return the quantities that had to change by more than their tolerance."""
        self._converge()
        for _ in range(_MOST_RELEASED if len(self.change) else 0):
            # Each estimate over the spread that it has if the doubts are right.
            revealed = (1 - np.diag(self._covariance)).clip(1e-3)
            surprise = np.abs(self.change / self._doubt) / np.sqrt(revealed)
            if (
                surprise[worst := int(np.argmax(surprise))] < _GROSS
                or self._doubt[worst] >= _RELEASED
            ):
                break
            self._doubt[worst] = _RELEASED
            self._converge()
        excess = np.abs(self.change) / self.variation.tolerance
        return [self.variation.names[k] for k in np.argsort(-excess) if excess[k] > 1]

    def rivals(self) -> Iterator[tuple[str, FloatArray]]:
        """Yield the changes in which one trusted quantity is far off, and the others hide it."""
        trusted = self.variation.tolerance > 4 * self._doubt
        for k in np.flatnonzero(trusted & np.isfinite(self.variation.tolerance)):
            # Its deviation given the data alone, without the trust.
            left = self._covariance[k, k]
            reach = min(2 * self._doubt[k] * np.sqrt(left / max(1 - left, 1e-12)), _RIVAL)
            along = self._doubt * self._covariance[k] / (self._doubt[k] * left)
            for step in (reach, -reach) if reach > self.variation.tolerance[k] else ():
                expected = np.where(np.arange(len(along)) == k, self.change + step, 0.0)
                change, _, cost = self._descend(
                    self._target, self.change + step * along, expected, 12
                )
                if cost < self._cost + _RIVAL_COST:
                    yield self.variation.names[k], change

    def redrawn(self, member: Dynamics, seed: int) -> FloatArray:
        """Return the changes for a resampled motion, had the case been another likely one.

        The second draw carries into the interval whatever the data does not reveal.
        """
        spread = np.where(self._doubt < _FREE, self._doubt, 0.0)
        expected = np.random.default_rng([3, seed]).normal(0, np.minimum(spread, 0.3))
        return self._descend(member.derivatives(self._probes), self.change, expected, 6)[0]
