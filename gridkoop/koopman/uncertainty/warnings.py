"""Three reasons not to trust a learned model, each with its own warning."""

from collections.abc import Sequence

import numpy as np

from gridkoop.koopman.dynamics import Dynamics
from gridkoop.koopman.state_space import StateSpace
from gridkoop.koopman.uncertainty.diagnostics import Extent, Misfit
from gridkoop.support.arrays import FloatArray

MOST_MISFIT = 0.01  # of the motion over a third of a swing
MOST_PLAIN_MISFIT = 0.1
MOST_UNCERTAINTY = 0.05  # of the derivatives in a severe swing
MOST_SPREAD = 0.1  # of a prediction's own size
FAR = 2.0  # times the data's largest deviation
_SEVERE_ANGLE = 0.6  # rad, rms


def misfit_warning(misfit: Misfit, dynamics: Dynamics) -> list[str]:
    if misfit.share <= MOST_MISFIT:
        return []
    worst = dynamics.dictionary.space.names[int(np.argmax(misfit.excess / misfit.moved))]
    advice = "" if dynamics.continuous else " If the data is noisy, use the generator estimator."
    return [
        f"The structure does not fit the data: {misfit.seconds:.2g} s ahead, the model misses "
        f"{min(misfit.share, 9.99):.1%} of the motion beyond what noise explains, most of all in "
        f"{worst}. The system may have states that the dictionary lacks (more detailed "
        f"machines), or the data may include an event.{advice}"
    ]


def unfit_warning(misfit: Misfit, dynamics: Dynamics) -> list[str]:
    """Judge a dictionary that claims no structure, and so is expected to miss a little."""
    if misfit.share <= MOST_PLAIN_MISFIT:
        return []
    return [
        f"The model cannot follow its own training data: {misfit.seconds:.2g} s ahead, it misses "
        f"{min(misfit.share, 9.99):.0%} of the motion beyond what noise explains. Use a richer "
        "dictionary, or delays if the data lacks some of the states."
        + ("" if dynamics.continuous else " Noise also biases an operator.")
    ]


def excitation_warning(
    dynamics: Dynamics, members: Sequence[Dynamics], extent: Extent
) -> list[str]:
    """Compare the members on the data's own states, scaled up to a severe swing."""
    space = dynamics.dictionary.space
    moved = space.relative(extent.anchors - space.centre)
    gain = np.full(len(space.names), 1.5)
    if space.angles.size:
        gain[:] = 1.0
        swinging = np.concatenate([space.angles, space.speeds])
        gain[swinging] = max(1.0, _SEVERE_ANGLE / np.sqrt(np.mean(extent.rms[space.angles] ** 2)))
    probes = space.centre + gain * moved
    with np.errstate(all="ignore"):
        derivatives = dynamics.derivatives(probes)
        gaps = np.array([member.derivatives(probes) - derivatives for member in members])
        usable = np.isfinite(gaps).all(axis=(0, 2))
        if not usable.any():
            return []
        # Against the data's own derivatives, scaled alike: a wild model must not excuse itself.
        size = gain.max() ** 2 * np.mean(dynamics.derivatives(extent.anchors) ** 2, axis=0) + 1e-300
        uncertainty = float(np.sqrt(np.max(np.mean(gaps[:, usable] ** 2, axis=(0, 1)) / size)))
    if uncertainty <= MOST_UNCERTAINTY:
        return []
    return [
        f"Too little excitation: the data leaves the derivatives in a severe swing uncertain by "
        f"{min(uncertainty, 9.99):.0%}. Record larger disturbances, more of them, or with less "
        "noise."
    ]


def extrapolation_warning(
    space: StateSpace, extent: Extent, x: FloatArray, others: Sequence[FloatArray]
) -> list[str]:
    """Judge the prediction `x` by those of resampled models, or with none by its distance alone."""
    start = (
        "This prediction is far outside what the data pins down: it goes "
        f"{extent.reach(space, x):.3g} times as far from equilibrium as the training data"
    )
    if not others:
        return [f"{start}, and nothing vouches for this dictionary there."]
    finite = np.isfinite(x).all(axis=1)
    size = space.distance(x[finite], space.centre).max()
    gaps = [
        np.nan_to_num(space.distance(other[finite], x[finite]), nan=np.inf).max()
        for other in others
    ]
    spread = float(np.median(np.minimum(gaps, 10 * size)) / (size or 1))
    if spread <= MOST_SPREAD:
        return []
    return [f"{start}, and models from resampled data differ by {spread:.0%} of its size."]
