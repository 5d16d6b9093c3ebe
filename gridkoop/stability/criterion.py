"""When a run counts as unstable, and which machines are then to blame."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import GridkoopError, positive, whole, within_limit
from gridkoop.system.model import Model

MAX_HORIZON = 600.0
MAX_DURATION = 30.0


@dataclass(frozen=True)
class Criterion:
    """Separation within `limit` until `horizon` s, for a fault at `start` of up to `longest` s."""

    limit: float
    in_degrees: bool
    horizon: float
    start: float
    longest: float
    scan_ms: int

    @staticmethod
    def of(
        model: Model,
        limit_deg: float | None,
        horizon: float,
        start: float,
        longest: float,
        scan_ms: int,
    ) -> "Criterion":
        angular = model.is_grid or bool(model.angles.size)
        if limit_deg is not None and not angular:
            raise GridkoopError(
                f"{model.name} has no angles, so its limit is set in the case, not in degrees."
            )
        limit = (
            model.separation_limit
            if limit_deg is None
            else math.radians(positive("limit_deg", limit_deg))
        )
        if limit is None:
            raise GridkoopError(
                f"{model.name} does not say when it is unstable. Give it angles, or a limit."
            )
        within_limit("Too long a horizon, in s", positive("horizon", horizon), MAX_HORIZON)
        within_limit("Too long a fault, in s", positive("longest", longest), MAX_DURATION)
        if horizon <= positive("start", start, or_zero=True) + longest:
            raise GridkoopError(
                f"The horizon of {horizon:g} s must lie after the longest fault is cleared, at "
                f"{start + longest:g} s. Lengthen it, or shorten longest."
            )
        return Criterion(limit, angular, horizon, start, longest, whole("scan_ms", scan_ms))

    def __str__(self) -> str:
        limit = f"{math.degrees(self.limit):g}°" if self.in_degrees else f"{self.limit:g}"
        what = "rotor angles" if self.in_degrees else "deviations from equilibrium"
        return (
            f"{what} stay within {limit} of one another until {self.horizon:g} s, for a fault at "
            f"{self.start:g} s"
        )


def separating(
    names: Sequence[str], angles: FloatArray, references: Sequence[float] = ()
) -> tuple[str, ...]:
    """Return the machines beyond the widest gap in `angles`.

    They are the side without an infinite bus, or else the smaller side, or else the leading one.
    """
    every = np.concatenate([angles, references])
    order = np.argsort(every, kind="stable")
    if len(order) < 2:
        return tuple(names)
    cut = int(np.argmax(np.diff(every[order]))) + 1
    side = min(order[cut:], order[:cut], key=lambda part: (part.max() >= len(angles), len(part)))
    return tuple(names[i] for i in sorted(side) if i < len(angles))
