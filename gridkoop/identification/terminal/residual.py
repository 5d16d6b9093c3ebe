"""One plant's parameters from the records of its terminal: the prediction-error method."""

import contextlib
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gridkoop.devices.unknowns import POSTERIOR_SAMPLES, Unknowns
from gridkoop.identification.least_squares import Linearisation, Solution, gauss_newton
from gridkoop.identification.posterior import posterior_samples
from gridkoop.identification.regressor_noise import REPLICATES, Moments, noise_corrected
from gridkoop.identification.terminal.innovations import Innovations
from gridkoop.identification.terminal.playback import PlaybackModel
from gridkoop.support.arrays import BoolArray, FloatArray
from gridkoop.support.errors import GridkoopError

#: The standard deviation of the logarithm of each parameter of a case, unless the user says.
PRIOR = 0.15
UNFIT = 2.0  # the slow errors' variance over the noise's, beyond which a model does not fit
_ROUNDS, _CORRECTED_ROUNDS, _SAMPLE_ROUNDS = 25, 8, 6
_NOISE_HIDDEN = 25.0  # with errors of this variance, the noise is of no account
_SAME_NOISE = 0.05  # over a smaller change of the unknowns, the effect of noise stays the same
_NEAR, _CLOSE = 5.0, 0.2  # the gains in chi-squared at which the plain and the corrected fit end
_RESTARTS = (-0.15, -0.3, -0.45, -0.7, 0.15, 0.3)  # changes of an unknown that has no gradient
_RESTART_GAIN = 20.0  # the fall in chi-squared for which a restart is tried
_RESTART_KEPT = 0.3  # the fall in the logarithm of the errors' variance for which it is kept


@dataclass(frozen=True, eq=False)
class _Played(Linearisation):
    innovations: list[Innovations]


@dataclass(frozen=True)
class TerminalResidual:
    """The innovations of a plant's filter, on each of its records."""

    playbacks: Sequence[PlaybackModel]
    unknowns: Unknowns
    #: Of the fresh noise that corrects for that in the Jacobian, or None for no correction.
    seed: int | None = None
    #: The unknowns that a fit must not move.
    fixed: BoolArray | bool = False
    #: Where the effect of noise was last measured, and what it was.
    _measured: list[tuple[FloatArray, list[Moments]]] = field(default_factory=list)

    def linearise(self, change: FloatArray) -> Linearisation:
        return self.weighed(change, [Innovations.of(own, change) for own in self.playbacks])

    def weighed(self, change: FloatArray, innovations: list[Innovations]) -> Linearisation:
        parts = [(own, own.effective_variance() ** -0.5) for own in innovations]
        errors = np.concatenate([weight * own.errors.ravel() for own, weight in parts])
        jacobian = np.vstack([weight * own.jacobian for own, weight in parts])

        def errors_at(changes: FloatArray) -> FloatArray:
            return np.hstack([weight * own.errors_at(changes) for own, weight in parts])

        if self.seed is None:
            return _Played(errors, jacobian, errors_at, innovations)
        plain, replicates = Moments.of(errors, jacobian), self._replicates(change, innovations)
        corrected = noise_corrected(
            change, plain, replicates, plain.information, lambda rows: errors_at(rows) @ jacobian
        )
        return _Played(corrected.errors, corrected.jacobian, corrected.errors_at, innovations)

    def _replicates(self, change: FloatArray, innovations: list[Innovations]) -> list[Moments]:
        if not self._measured or np.abs(change - self._measured[0][0]).max() > _SAME_NOISE:
            random, replicates = np.random.default_rng(self.seed), []
            for _ in range(REPLICATES):
                effects = [own.effect_of_noise(change, random) for own in innovations]
                replicates.append(Moments.of(*map(np.concatenate, zip(*effects, strict=True))))
            self._measured[:] = [(change, replicates)]
        return self._measured[0][1]

    def allowed(self, trial: FloatArray, known: FloatArray) -> FloatArray:
        return self.unknowns.allowed(np.where(self.fixed, known, trial), known)


def innovations_of(estimate: Solution) -> list[Innovations]:
    assert isinstance(estimate.linearisation, _Played)
    return estimate.linearisation.innovations


def slow_variances(estimate: Solution) -> FloatArray:
    return np.array([own.slow_variance() for own in innovations_of(estimate)])


def fit_terminal(start: Solution) -> Solution:
    """Return the most probable parameters. Where they do not fit, other starts are tried."""
    residual = start.residual
    assert isinstance(residual, TerminalResidual)
    best = gauss_newton(start, _ROUNDS, _NEAR)
    for _ in range(2):
        if (before := slow_variances(best)).max() < UNFIT:
            break
        for change in _restarts(best, residual.unknowns):
            with contextlib.suppress(GridkoopError):
                # The prior would pull it straight back, before the others have made way for it.
                held = Solution.at(replace(residual, fixed=change != 0), best.prior, change)
                other = gauss_newton(held, _ROUNDS, _NEAR)
                if np.log(before / slow_variances(other)).mean() > _RESTART_KEPT:
                    best = gauss_newton(replace(other, residual=residual), _ROUNDS, _NEAR)
                    break
        else:
            break
    if slow_variances(best).max() > _NOISE_HIDDEN:
        return gauss_newton(best, _ROUNDS)
    # Without the correction, X'' comes out too large, Xq too small, and clearing times too long.
    corrected = replace(residual, seed=_seed(best))
    at = corrected.weighed(best.change, innovations_of(best))
    return gauss_newton(Solution(best.change, best.prior, corrected, at), _CORRECTED_ROUNDS, _CLOSE)


def _seed(estimate: Solution) -> int:
    """A seed from the data is repeatable, and gives no two fits the same sampling error."""
    return zlib.crc32(np.round(estimate.change * 1e3).astype(np.int64).tobytes())


def terminal_samples(estimate: Solution) -> FloatArray:
    misfit = max(1 - UNFIT / slow_variances(estimate).max(), 0)
    return posterior_samples(
        estimate,
        POSTERIOR_SAMPLES,
        np.random.default_rng(_seed(estimate) + 1),
        rounds=_SAMPLE_ROUNDS,
        misfit=misfit,
    )


def _restarts(estimate: Solution, unknowns: Unknowns) -> FloatArray:
    """Return the best starts that move far one unknown of which the worst record sees nothing.

    A limit that the plant reaches and its model does not has no gradient, so no step finds it.
    """
    change, own = estimate.change, max(innovations_of(estimate), key=Innovations.slow_variance)
    unseen = np.eye(len(change))[np.linalg.norm(own.jacobian, axis=0) < 1]
    trials = np.concatenate([change[None], *(change + size * unseen for size in _RESTARTS)])
    with np.errstate(all="ignore"):
        # Each is judged by what is left once the other unknowns have made way for it.
        gradients = (errors := own.errors_at(trials)) @ own.jacobian
        steps = np.linalg.solve(
            own.jacobian.T @ own.jacobian + np.diag(estimate.prior**-2), gradients.T
        )
        costs = np.sum(errors**2, axis=1) - np.sum(gradients * steps.T, axis=1)
    best = np.unique(costs.round(), return_index=True)[1][:2]
    best = best[costs[best] < costs[0] - _RESTART_GAIN * own.fast_variance()]
    starts = np.where(trials != change, trials, 0)[best]
    starts = np.vstack([starts, 1.5 * starts[:1]])  # the others may have hidden a part of it
    return np.asarray(starts[unknowns.physical(starts)])
