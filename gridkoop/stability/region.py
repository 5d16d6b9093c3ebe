"""The region of attraction, on a plane through the equilibrium."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridkoop.compiled.flow import WHY_FAILED, Flow, Watch, follow
from gridkoop.koopman.model import KoopmanModel
from gridkoop.koopman.state_space import StateSpace
from gridkoop.stability.criterion import MAX_HORIZON
from gridkoop.support.arrays import BoolArray, FloatArray
from gridkoop.support.display import Plottable
from gridkoop.support.errors import GridkoopError, positive, warn, whole, within_limit
from gridkoop.support.parallel import Progress, each
from gridkoop.support.public import public
from gridkoop.system.model import Model
from gridkoop.system.simulate import check_model
from gridkoop.system.states import position

MAX_POINTS = 1_001


@dataclass(frozen=True, eq=False)
class Region(Plottable):
    """`inside[i, j]` tells whether the start at deviations `x[j]`, `y[i]` of `states` returns.

    Where the integration `failed`, nothing is known of a start, and it is not inside.
    """

    states: tuple[str, str]
    x: FloatArray
    y: FloatArray
    inside: BoolArray
    failed: BoolArray
    warnings: tuple[str, ...]

    def agreement(self, other: Region) -> float:
        """Return the share of starts on which two regions of the same grid agree."""
        if not (
            self.states == other.states
            and np.array_equal(self.x, other.x)
            and np.array_equal(self.y, other.y)
        ):
            raise GridkoopError("The two regions are on different grids.")
        return float(np.mean(self.inside == other.inside))


@public
def region_of_attraction(
    system: Model | KoopmanModel,
    states: Sequence[str] | None = None,
    spans: Sequence[float] | None = None,
    points: int = 61,
    horizon: float = 10.0,
    progress: Progress | None = None,
) -> Region:
    """Find which starts return, on a plane through the equilibrium.

    A start returns if no angle has slipped a pole; with no angles, if it comes within a tenth of
    the spans.

    Parameters
    ----------
    system : Model or KoopmanModel
        True or learned.
    states : (str, str), optional
        The plane's axes; by default the first angle and speed.
    spans : (float, float), optional
        How far from equilibrium; by default 3 rad and 20 rad/s.
    points : int
        Starts along each axis.
    horizon : float
        When a start is judged, in s.
    progress : callable, optional
        Called with the rows done and their total.

    Returns
    -------
    Region
        With the deviations ``x`` and ``y``, ``inside`` and ``failed`` of shape (points, points),
        ``warnings`` and ``agreement(other)``.

    Examples
    --------
    >>> import gridkoop as gk
    >>> bool(gk.region_of_attraction(gk.load_case("smib"), points=5).inside[2, 2])
    True
    """
    if not isinstance(system, KoopmanModel):
        check_model(system)
    space = system.space if isinstance(system, KoopmanModel) else StateSpace.of(system)
    default = (
        [space.angles[0], space.speeds[0]] if space.speeds.size else [0, 1][: len(space.names)]
    )
    names = [space.names[i] for i in default] if states is None else list(states)
    axes = [position(name, space.names) for name in names]
    spans = (
        [20.0 if axis in space.speeds else 3.0 for axis in axes] if spans is None else list(spans)
    )
    if len(set(axes)) != 2 or len(axes) != 2 or len(spans) != 2:
        raise GridkoopError("A region is drawn on two different states, each with its span.")
    within_limit("Too many points on each axis", whole("points", points, 2), MAX_POINTS)
    within_limit("Too long a horizon, in s", positive("horizon", horizon), MAX_HORIZON)
    x, y = (np.linspace(-1, 1, points) * positive("A span", span) for span in spans)
    watched = space.angles if space.angles.size else np.arange(len(space.names))
    watch = Watch(watched, space.centre[watched], () if space.floating else (0.0,))
    limit = 2 * math.pi + spans[0] + 1 if space.angles.size else 1e3 * max(spans)

    def fate(flow: Flow) -> tuple[bool, bool]:
        if flow.stopped is not None:
            return False, flow.failed
        if space.angles.size:
            return bool(watch(flow.last) < math.pi), False
        return bool((np.abs(flow.last - space.centre)[axes] < 0.1 * np.array(spans)).all()), False

    def row(index: int) -> list[tuple[bool, bool]]:
        starts = np.tile(space.centre, (points, 1))
        starts[:, axes] += np.column_stack([x, np.full(points, y[index])])
        if isinstance(system, KoopmanModel):
            flows = system.dynamics.follow(starts, horizon, watch, limit)
        else:
            flows = follow(system.program, starts, horizon, system.scale, watch, limit)
        return [fate(flow) for flow in flows]

    inside, failed = np.zeros((2, points, points), bool)
    for done, (index, found) in enumerate(each("rows of starts", row, range(points)), 1):
        inside[index], failed[index] = np.transpose(found)
        if progress:
            progress(done, points)
    message = (
        f"The integration failed from {failed.sum():,} of {failed.size:,} starts, which are "
        f"counted as outside the region though their fate is unknown: {WHY_FAILED}."
    )
    unstable = () if isinstance(system, KoopmanModel) else system.instability
    warnings = tuple(map(warn, [*[message] * bool(failed.any()), *unstable]))
    return Region((names[0], names[1]), x, y, inside, failed, warnings)
