"""Clearing times of a learned model, with an interval."""

import math
from dataclasses import replace

import numpy as np
from scipy.stats import t as student

from gridkoop.arrays import FloatArray
from gridkoop.compiled.flow import Flow
from gridkoop.errors import GridkoopError, listing, warn
from gridkoop.koopman.model import KoopmanModel
from gridkoop.koopman.motion import Motion
from gridkoop.stability.clearing import ClearingTime, Trial
from gridkoop.stability.criterion import Criterion
from gridkoop.stability.matching import Matcher
from gridkoop.stability.search import nearby_loss
from gridkoop.system.events import Fault
from gridkoop.system.model import Model

_WIDEST = 0.2  # an interval wider than this part of the clearing time pins down nothing


def check_match(model: Model, learned: KoopmanModel) -> None:
    """Refuse a learned model that is not of this system as it is now connected."""
    if not isinstance(learned, KoopmanModel):
        raise GridkoopError(
            f"learned is a KoopmanModel, from fit or load, not {type(learned).__name__}."
        )
    if list(learned.space.names) != model.state_names:
        raise GridkoopError(
            f"The learned model has {len(learned.space.names)} states "
            f"({listing(learned.space.names, 4)}), "
            f"and {model.name} has {len(model.states)} ({listing(model.state_names, 4)})."
        )
    if learned.space.topology != model.topology:
        raise GridkoopError(
            f"The model was learned on another topology, {learned.space.topology}; after this "
            f"fault it is {model.topology}. Learn from runs on the network as it is after the "
            "fault."
        )


def learned_clearing_time(
    model: Model, fault: Fault, criterion: Criterion, learned: KoopmanModel, level: float
) -> ClearingTime:
    """The network gives the fault-on power. Inertias are those that the learned motion implies."""
    after = model if fault.trip is None else model.without(fault.trip)
    check_match(after, learned)
    probes = learned.extent.anchors
    matcher = Matcher(after, lambda tuned: tuned.rhs(probes))
    fitted = matcher.solve(learned.motion.rates(probes))

    def trial(motion: Motion) -> Trial:
        def aftermath(x: FloatArray, seconds: float) -> Flow:
            return motion.follow(x, seconds, after.watch, criterion.limit)

        values = fitted.values if motion is learned.motion else fitted.near(motion.rates(probes))
        return Trial(model.tuned(matcher.named(values)), fault, criterion, aftermath)

    own = trial(learned.motion)
    result, loss = own.result()
    loss = own.longest + 1 if loss is None else loss
    messages, interval = list(learned.doubts), None
    if members := learned.members():
        losses = np.array(
            [
                nearby_loss(trial(motion).stable, own.longest, min(loss, own.longest))
                for motion in members
            ]
        )
        half = student.ppf((1 + level) / 2, len(losses) - 1) * losses.std(ddof=1)
        # Resampling does not show the error of a structure that does not fit.
        half = math.hypot(half, min(learned.knowledge.misfit.share, 1) * loss)
        # Where resampling shifts the answer, the truth may lie as far to the other side.
        middle, shift = losses.mean(), abs(losses.mean() - loss)
        low, high = round(min(middle - half, loss - shift)), round(max(middle + half, loss + shift))
        interval = (max(low - 1, 0) / 1000, min(high - 1, own.longest) / 1000)
        if high - low > _WIDEST * loss:
            messages.append(
                "This clearing time is far outside what the data pins down: its interval is "
                f"{interval[0] * 1000:.0f} to {interval[1] * 1000:.0f} ms."
            )
    else:
        messages.append(
            "The model was too large to be saved with what an interval needs, so there is none."
        )
    if not learned.dictionary.structure:
        messages.append(
            "A critical swing is far outside what the data pins down, and the dictionary "
            f"{learned.dictionary.name} does not come from the equations. Prefer lie."
        )
    return replace(result, interval=interval, level=level, warnings=tuple(map(warn, messages)))
