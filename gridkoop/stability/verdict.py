"""Whether a simulated run keeps synchronism."""

import math
from dataclasses import dataclass

import numpy as np

from gridkoop.stability.criterion import separating
from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import listing
from gridkoop.system.simulate import Simulation

_STILL_RISING = 0.01  # of the limit, in the last tenth of the run


@dataclass(frozen=True)
class Verdict:
    """The fields are named as those of `assess`. A model with no angles has no degrees."""

    verdict: str
    reason: str
    max_separation_deg: float | None
    lost_at_s: float | None = None
    lost_machines: tuple[str, ...] = ()


def still_parting(separation: FloatArray, limit: float) -> bool:
    """Tell whether a run ends at its widest separation, and well on the way up."""
    earlier = separation[: max(1, int(0.9 * len(separation)))].max()
    return bool(separation[-1] == separation.max() > earlier + _STILL_RISING * limit)


def verdict_of(run: Simulation) -> Verdict | None:
    """Judge a run by the default criterion of clearing times; None if its model has none."""
    first, x = run.stages[0][1], run.true.x
    if (limit := first.separation_limit) is None:
        return None
    separation, stages = np.zeros(len(run.t)), list(run.by_stage(run.t))
    for stage, rows in stages:  # a machine that has tripped no longer counts
        separation[rows] = stage.watch(x[rows])
    angular, largest = first.is_grid or bool(first.angles.size), float(separation.max())
    what = "rotor angles" if angular else "deviations from equilibrium"
    degrees = math.degrees(largest) if angular else None

    def size(value: float) -> str:
        return f"{math.degrees(value):.0f}°" if angular else f"{value:.3g}"

    if largest > limit:
        at = int(np.argmax(separation > limit))
        stage = next(stage for stage, rows in stages if rows[at])
        watch = stage.watch
        names = separating(
            stage.watched_names, x[at, watch.states] - watch.offsets, watch.references
        )
        reason = (
            f"The {what} are over {size(limit)} apart at {run.t[at]:.3g} s, when "
            f"{'machine ' * first.is_grid}{listing(names)} "
            f"{'loses synchronism' if angular else 'separates'}."
        )
        return Verdict("unstable", reason, degrees, float(run.t[at]), names)
    reason = f"The {what} stay within {size(largest)} of one another until {run.t[-1]:g} s"
    if still_parting(separation, limit):
        return Verdict("undetermined", f"{reason}, and are still parting. Run longer.", degrees)
    return Verdict("stable", f"{reason}.", degrees)
