"""One plant's most probable parameters, given the records of its terminal, and draws of them."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridkoop.arrays import FloatArray
from gridkoop.devices.unknowns import DRAWS, Unknowns
from gridkoop.errors import GridkoopError
from gridkoop.playback.innovations import Innovations
from gridkoop.playback.player import Player

UNFIT = 2.0  # the slow errors' variance over the noise's, beyond which a model does not fit
_ROUNDS, _REFITS = 25, 10
_LONGEST_STEP = 0.3
_FURTHEST_DRAW = 4.5  # standard deviations of the prior
_LEAPS = (-0.15, -0.3, -0.45, -0.7, 0.15, 0.3)


@dataclass(frozen=True)
class PlantFit:
    """The `change` of the unknowns, its `draws`, and each record's `mismatch` before and after."""

    change: FloatArray
    draws: FloatArray
    mismatch: list[tuple[float, float]]
    fits: bool


def _weights(innovations: Sequence[Innovations]) -> list[float]:
    """Return what each record counts for. What the model cannot explain counts as slow noise."""
    slow = [own.slow_variance() for own in innovations]
    return [
        1 / max(own.variance(), s if s > UNFIT * 0.75 else 0.0, 0.5)
        for own, s in zip(innovations, slow, strict=True)
    ]


def _descended(
    players: Sequence[Player],
    unknowns: Unknowns,
    prior: float,
    change: FloatArray,
    known: list[Innovations] | None = None,
) -> tuple[FloatArray, list[Innovations]]:
    """Take Gauss-Newton steps from `change`, where the innovations may be `known`."""
    innovations, gain = known or [Innovations.of(player, change) for player in players], np.inf
    for _ in range(_ROUNDS):
        weights = _weights(innovations)
        information = np.eye(len(change)) / prior**2 + sum(
            w * e.design.T @ e.design for w, e in zip(weights, innovations, strict=True)
        )
        pull = change / prior**2 + sum(
            w * e.design.T @ e.errors.ravel() for w, e in zip(weights, innovations, strict=True)
        )
        step = -np.linalg.solve(information, pull)
        earlier, gain = gain, -step @ pull
        if gain < 0.05 or earlier <= gain < 2:  # at a limit's corner the steps go round
            break
        better = _shortened(players, innovations, weights, unknowns, change, step, prior)
        if better is None:
            break
        try:
            change, innovations = better, [Innovations.of(player, better) for player in players]
        except GridkoopError:
            break
    return change, innovations


def _misfit(innovations: Sequence[Innovations]) -> float:
    return float(np.mean([np.log(own.slow_variance()) for own in innovations]))


def _leaps(
    players: Sequence[Player],
    innovations: Sequence[Innovations],
    unknowns: Unknowns,
    change: FloatArray,
    prior: float,
) -> FloatArray:
    """Return the best starts that move far one unknown of which the worst record sees nothing.

    A limit that the plant reaches and its model does not has no slope, so no step finds it.
    """
    player, own = max(
        zip(players, innovations, strict=True), key=lambda pair: pair[1].slow_variance()
    )
    unseen = np.eye(len(change))[np.linalg.norm(own.design, axis=0) < 1]
    trials = np.concatenate([change[None], *(change + size * unseen for size in _LEAPS)])
    with np.errstate(all="ignore"):
        errors = player.errors(trials, own.nominal).reshape(-1, len(trials))
        # Each is judged by what is left once the other unknowns have made way for it.
        pulls = own.design.T @ errors
        information = own.design.T @ own.design + np.eye(len(change)) / prior**2
        costs = np.sum(errors**2, axis=0) - np.sum(pulls * np.linalg.solve(information, pulls), 0)
    best = np.unique(costs.round(), return_index=True)[1][:2]
    best = best[costs[best] < costs[0] - 20 * own.fast_variance()]
    starts = np.where(trials != change, trials, 0)[best]
    return np.asarray(starts[unknowns.physical(starts)])


def fit_plant(players: Sequence[Player], unknowns: Unknowns, prior: float) -> PlantFit:
    first = [Innovations.of(player, np.zeros(unknowns.count)) for player in players]
    change, innovations = _descended(players, unknowns, prior, np.zeros(unknowns.count), first)
    for _ in range(2):
        before = _misfit(innovations)
        if all(own.slow_variance() < UNFIT for own in innovations):
            break
        for start in _leaps(players, innovations, unknowns, change, prior):
            with contextlib.suppress(GridkoopError):
                other, its = _descended(players, unknowns, prior, start)
                if _misfit(its) < before - 0.3:
                    change, innovations = other, its
                    break
        if _misfit(innovations) == before:
            break
    mismatch = [
        (np.sqrt(a.slow_variance()), np.sqrt(b.slow_variance()))
        for a, b in zip(first, innovations, strict=True)
    ]
    fits = all(own.slow_variance() < UNFIT for own in innovations)
    draws = _refitted(players, innovations, unknowns, change, prior)
    if not fits:  # the right parameters of a wrong model may be anywhere that the prior allows
        share = 1 - UNFIT / max(own.slow_variance() for own in innovations)
        wider = draws + share * unknowns.random(2).permutation(unknowns.prior_draws(prior))
        draws = np.where(unknowns.physical(wider)[:, None], wider, draws)
    return PlantFit(change, draws, mismatch, fits)


def _shortened(
    players: Sequence[Player],
    innovations: Sequence[Innovations],
    weights: Sequence[float],
    unknowns: Unknowns,
    change: FloatArray,
    step: FloatArray,
    prior: float,
) -> FloatArray | None:
    """Return the longest part of a step that is physical and no worse, if any is."""
    parts = np.array([1, 0.5, 0.2, 0.05, 0])[:, None] * min(1.0, _LONGEST_STEP / np.abs(step).max())
    trials = change + parts * step
    for trial in trials[:-1]:  # at a physical bound, the other unknowns move on
        if not unknowns.physical(trial[None])[0]:
            alone = change + np.diag(trial - change)
            blocked = ~unknowns.physical(alone)
            trial[blocked] = change[blocked]
    with np.errstate(all="ignore"):
        costs = np.sum(trials**2, axis=1) / prior**2 + sum(
            w * np.sum(player.errors(trials, own.nominal) ** 2, axis=(0, 1))
            for w, player, own in zip(weights, players, innovations, strict=True)
        )
    # The step is from smoothed slopes, so its end is near the least cost and not quite at it.
    allowed = np.flatnonzero((costs[:-1] < costs[-1] + 1) & unknowns.physical(trials[:-1]))
    return (
        trials[allowed[0]]
        if allowed.size and np.abs(trials[allowed[0]] - change).max() > 1e-5
        else None
    )


def _refitted(
    players: Sequence[Player],
    innovations: Sequence[Innovations],
    unknowns: Unknowns,
    change: FloatArray,
    prior: float,
) -> FloatArray:
    """Fit anew for other draws of the prior's centre and of the noise.

    Parameters trade against each other along curved ridges. A draw from the linearisation leaves
    such a ridge, and a refit follows it.
    """
    weights, random = _weights(innovations), unknowns.random(1)
    designs = [w**0.5 * own.design for w, own in zip(weights, innovations, strict=True)]
    inverse = np.linalg.inv(
        np.eye(len(change)) / prior**2 + sum(design.T @ design for design in designs)
    )
    pushes = sum(random.normal(size=(DRAWS, len(design))) @ design for design in designs)
    aims = unknowns.prior_draws(prior) / prior**2 + pushes
    draws, lengths = np.tile(change, (DRAWS, 1)), np.full(DRAWS, np.inf)
    gap, parts = aims, np.ones(DRAWS)
    for _ in range(_REFITS):
        trials = draws + parts[:, None] * (gap @ inverse)
        with np.errstate(all="ignore"):
            pulls = sum(
                (w**0.5 * (player.errors(trials, own.nominal) - own.errors[:, :, None]))
                .reshape(-1, DRAWS)
                .T
                @ design
                for w, player, own, design in zip(
                    weights, players, innovations, designs, strict=True
                )
            )
            left = aims - (trials - change) / prior**2 - pulls
            size = np.einsum("mi,ij,mj->m", left, inverse, left)
        # The slopes are those at the estimate, and far from it they can lead anywhere.
        near = np.abs(trials - change).max(axis=1) < _FURTHEST_DRAW * prior
        better = (size < lengths) & near & unknowns.physical(trials)
        draws, gap = np.where(better[:, None], trials, draws), np.where(better[:, None], left, gap)
        lengths, parts = (
            np.where(better, size, lengths),
            np.where(better, np.minimum(2 * parts, 1), parts / 2),
        )
        if (lengths < 1).all():
            break
    return draws
