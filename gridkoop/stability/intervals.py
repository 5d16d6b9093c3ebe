"""The interval of a clearing time, from posterior samples of a model's parameters."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gridkoop.stability.controlled import ControlledTrial
from gridkoop.stability.criterion import Criterion
from gridkoop.stability.search import nearby_loss
from gridkoop.stability.trial import ClearingTime, Trial
from gridkoop.support.errors import GridkoopError, named
from gridkoop.support.progress import mapped
from gridkoop.system.control import Control
from gridkoop.system.events import Fault
from gridkoop.system.model import Model
from gridkoop.system.uncertainty import interval

WIDEST = 0.2  # an interval wider than this part of the clearing time pins down nothing
_SUSPECTS, _SAMPLES_EACH = 6, 6


def too_wide(low: float, high: float) -> str:
    return (
        "This clearing time is far outside what the data pins down: its interval is "
        f"{low * 1000:.0f} to {high * 1000:.0f} ms."
    )


def with_interval(
    model: Model,
    fault: Fault,
    criterion: Criterion,
    level: float,
    blame: bool = False,
    control: Control | None = None,
) -> ClearingTime:
    """Return a clearing time, with its interval if the model has an uncertainty."""

    def trial_of(own: Model) -> Trial:
        if control is None:
            return Trial(own, fault, criterion)
        return ControlledTrial(own, fault, criterion, control)

    trial = trial_of(model)
    result, found = trial.result()
    if not model.uncertainty or not trial.longest:
        return result
    loss = trial.longest + 1 if found is None else found
    losses = _losses(model.members, trial_of, loss)
    if len(losses) < 0.8 * len(model.members):
        message = "There is no interval: too many samples of the parameters cannot be simulated."
        return replace(result, warnings=(*result.warnings, message))
    low, high = (round(float(end)) for end in interval(loss, losses, level))
    ends = max(low - 1, 0) / 1000, min(high - 1, trial.longest) / 1000
    result = replace(result, interval=ends, level=level)
    if ends[1] - ends[0] > WIDEST * loss / 1000:
        result = replace(result, warnings=(*result.warnings, too_wide(*ends)))
    if not blame or np.std(losses) < 0.5:
        return result
    spreads = {
        name: np.sqrt(
            np.mean(np.square(np.subtract(_losses(others, trial_of, loss) or [loss], loss)))
        )
        for name, others in _one_plant_sampled(model, trial, max(loss - 1, 0))
    }
    ranked = sorted(spreads, key=lambda name: -spreads[name])
    each = named("machine", (f"{name} (±{spreads[name]:.1f} ms)" for name in ranked[:3]))
    return replace(
        result,
        doubt_of=ranked[0],
        notes=(*result.notes, f"The uncertainty comes mostly from {each}."),
    )


def _losses(models: list[Model], trial_of: Callable[[Model], Trial], guess: int) -> list[int]:
    def loss_of(model: Model) -> int | None:
        try:
            trial = trial_of(model)
            return nearby_loss(trial.stable, trial.longest, min(guess, trial.longest))
        except GridkoopError:
            return None

    return [loss for loss in mapped("samples", loss_of, models) if loss is not None]


def _one_plant_sampled(model: Model, trial: Trial, ms: int) -> list[tuple[str, list[Model]]]:
    """Return, for the plants that the fault moves most, models in which only that one is drawn."""
    assert model.uncertainty
    moved = (trial.cleared(ms) - model.equilibrium)[model.watch.states]
    owners, samples = model.owners(), model.uncertainty.samples()[:_SAMPLES_EACH]
    order = np.argsort(-np.abs(moved - np.median(moved)))
    names = [
        model.watched_names[k]
        for k in order[: len(order) if len(order) <= 2 * _SUSPECTS else _SUSPECTS]
    ]
    return [
        (
            name,
            [
                model.sampled({k: v for k, v in sample.items() if owners[k] == name})
                for sample in samples
            ],
        )
        for name in names
    ]
