"""Whether the inputs in the training data are a feedback of the state."""

import numpy as np

from gridkoop.koopman.fitting.training import TrainingData
from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import listing

#: An input is a feedback if the state explains all but this part of its variation, as rms.
_UNEXPLAINED = 0.1
#: A step this large, in standard deviations, that the state does not announce is an excitation.
_STEP = 0.7
_MOST_SAMPLES, _MOST_TERMS, _SAMPLES_A_TERM, _KNOTS, _ROUNDS = 5_000, 200, 20, 24, 6


def feedback_warning(data: TrainingData) -> list[str]:
    dictionary, space = data.dictionary, data.dictionary.space
    if not space.inputs:
        return []
    points = np.concatenate([run.x for run in data.kept])
    # The samples after the largest steps are kept, as they may be all the excitation there is.
    steps = np.abs(np.diff(points[:, -space.inputs :], axis=0)).argsort(axis=0)[-20:].ravel() + 1
    points = points[np.union1d(np.arange(0, len(points), len(points) // _MOST_SAMPLES + 1), steps)]
    count = len(dictionary.signals) - space.inputs
    noise = data.noise[:count]
    candidates = [points[:, :count]]
    if not dictionary.delays:  # earlier states would reveal the earlier inputs
        resting = np.column_stack(
            [points[:, :count], np.tile(space.centre[count:], (len(points), 1))]
        )
        most = min(_MOST_TERMS, len(points) // _SAMPLES_A_TERM)
        terms = np.vstack(
            [dictionary.program(part)[:, :most] for part in np.array_split(resting, 20)]
        )
        candidates.append(np.hstack([candidates[0], terms[:, np.isfinite(terms).all(axis=0)]]))
    inputs = zip(space.names[-space.inputs :], points[:, -space.inputs :].T, strict=True)
    fed = [
        name
        for name, u in inputs
        if np.ptp(u) > 1e-9 * np.abs(u).max() and any(_explains(x, u, noise) for x in candidates)
    ]
    return [
        f"The data is from a closed loop: the input {listing(fed)} is a function of the state, so "
        "its effect cannot be told from the system's own dynamics. The model holds only under "
        "that same feedback. Add an independent excitation to the input."
    ] * bool(fed)


def _explains(terms: FloatArray, u: FloatArray, noise: FloatArray) -> bool:
    """Tell whether `u` is a sum of `terms`, or a curve of such a sum, as under a limit.

    The first terms are the states, which have this much `noise`.
    """
    sizes = terms.std(axis=0) + 1e-300
    design = np.column_stack([(terms - terms.mean(axis=0)) / sizes, np.ones(len(u))])
    gains = np.linalg.lstsq(design, u, rcond=1e-10)[0]
    index = design @ gains
    for _ in range(_ROUNDS):  # the curve and the sum are fitted in turn
        knots = np.quantile(index, np.linspace(0, 1, _KNOTS + 1)[:-1])
        hinges = np.maximum(index[:, None] - knots, 0)
        curve = np.linalg.lstsq(np.column_stack([hinges, design[:, -1]]), u, rcond=1e-10)[0]
        missed, derivative = u - hinges @ curve[:-1] - curve[-1], (hinges > 0) @ curve[:-1]
        if missed.std() < _UNEXPLAINED * u.std() / 2:
            break
        index = index + design @ np.linalg.lstsq(design * derivative[:, None], missed, 1e-10)[0]
    # The controller saw the true state, and the data has it with noise.
    due = min(float(np.linalg.norm((gains[:-1] / sizes)[: len(noise)] * noise)), 0.4 * u.std())
    steady = missed.std() < np.hypot(_UNEXPLAINED * u.std(), 1.5 * due)
    return bool(steady and np.abs(missed).max() < _STEP * u.std() + 6 * due)
