"""Named signals over time."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from gridkoop.support.arrays import BoolArray, FloatArray
from gridkoop.support.display import Plottable
from gridkoop.support.errors import GridkoopError, listing, positive, unknown, within_limit

if TYPE_CHECKING:
    import pandas as pd

MAX_NUMBERS = 200_000_000  # in the trajectories of one call: 1.6 GB


def as_numbers(values: ArrayLike, what: str) -> FloatArray:
    """Return a private float copy of `values`."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        return np.array(values, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise GridkoopError(f"{what} must be real numbers: {error}.") from None


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory(Plottable):
    """Named signals over time.

    Parameters
    ----------
    t : array_like, shape (samples,)
        Times in s, which do not fall.
    x : array_like, shape (samples, signals)
        Values; NaN marks a missing one. Both arrays are copied.
    names : sequence of str
        One for each signal.
    notes : tuple of str
        What was assumed, or done to the data.

    Examples
    --------
    >>> import gridkoop as gk
    >>> gk.Trajectory([0, 1], [[1, 2], [3, 4]], ["a", "b"])
    <Trajectory: 2 samples, 0 to 1 s, of a, b>
    """

    t: FloatArray
    x: FloatArray
    names: Sequence[str]
    notes: tuple[str, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        t, x = as_numbers(self.t, "Times"), as_numbers(self.x, "Values")
        names = [self.names] if isinstance(self.names, str) else [str(n) for n in self.names]
        x = x[:, None] if x.ndim == 1 and len(names) == 1 else x
        if t.ndim != 1 or t.size == 0 or x.shape != (t.size, len(names)):
            raise GridkoopError(
                f"With times of shape {t.shape} and {len(names)} names, values must have shape "
                f"(samples, names) = {t.size, len(names)}, not {x.shape}; one sample at least."
            )
        if not np.isfinite(t).all():
            raise GridkoopError(f"Time is not finite at sample {np.argmin(np.isfinite(t))}.")
        if (back := np.flatnonzero(t[1:] < t[:-1])).size:
            raise GridkoopError(f"Time runs backwards after {t[back[0]]:g} s (sample {back[0]}).")
        if len(set(names)) < len(names):
            repeated = [name for name, count in Counter(names).items() if count > 1]
            raise GridkoopError(f"Names must differ, and these repeat: {listing(repeated)}.")
        for key, value in (("t", t), ("x", x), ("names", names)):
            object.__setattr__(self, key, value)

    def __repr__(self) -> str:
        span = f"{len(self.t)} samples, {self.t[0]:g} to {self.t[-1]:g} s"
        return f"<{type(self).__name__}: {span}, of {listing(self.names, 4)}>"

    def quantities(self) -> list[str]:
        """Return for each signal what it measures; signals of one quantity share an axis."""
        return [re.sub(r"[\W_]*\d.*|_.*", "", name) or "signals" for name in self.names]

    def columns(self, names: Sequence[str]) -> FloatArray:
        """Return some of the signals.

        Parameters
        ----------
        names : sequence of str
            Which, and in what order.

        Returns
        -------
        ndarray, shape (samples, len(names))

        Examples
        --------
        >>> import gridkoop as gk
        >>> gk.Trajectory([0, 1], [[1, 2], [3, 4]], ["a", "b"]).columns(["b"]).tolist()
        [[2.0], [4.0]]
        """
        if list(names) == self.names:
            return self.x
        position = {name: i for i, name in enumerate(self.names)}
        for name in names:
            if name not in position:
                raise unknown("signal", name, self.names, f"The data has {listing(self.names)}.")
        return self.x[:, [position[name] for name in names]]

    def window(self, start: float, end: float = np.inf) -> Trajectory:
        """Return a time segment.

        Parameters
        ----------
        start, end : float
            In s; both are included.

        Returns
        -------
        Trajectory

        Examples
        --------
        >>> import gridkoop as gk
        >>> gk.Trajectory([0, 1, 2], [5, 6, 7], ["a"]).window(1).t.tolist()
        [1.0, 2.0]
        """
        inside = (self.t >= start - 1e-9) & (self.t <= end + 1e-9)
        if not inside.any():
            raise GridkoopError(
                f"The window {start:g} to {end:g} s holds no sample; "
                f"the data runs from {self.t[0]:g} to {self.t[-1]:g} s."
            )
        return self._part(inside)

    def _part(self, rows: BoolArray) -> Trajectory:
        return Trajectory(self.t[rows], self.x[rows], self.names, notes=self.notes)

    def to_frame(self) -> pd.DataFrame:
        """Return the signals as a table.

        Returns
        -------
        DataFrame
            One column a signal, indexed by the time ``t`` in s.

        Examples
        --------
        >>> import gridkoop as gk
        >>> gk.Trajectory([0, 1], [5, 6], ["a"]).to_frame().a.tolist()
        [5.0, 6.0]
        """
        import pandas as pd

        return pd.DataFrame(self.x, pd.Index(self.t, name="t"), list(self.names), copy=True)


@dataclass(frozen=True, eq=False, repr=False)
class States(Trajectory):
    """A model's states over time, in their `units`."""

    units: tuple[str, ...] = field(default=(), kw_only=True)

    def quantities(self) -> list[str]:
        return quantities_of(self.names, self.units)


def quantities_of(names: Sequence[str], units: Sequence[str]) -> list[str]:
    """Return the `quantities` of a model's states in `units`, and of any further signals."""
    words = {"rad": "angle, rad", "rad/s": "speed deviation, rad/s", "pu": "other states, pu"}
    buses = {"vm": "bus voltage, pu", "va": "voltage angle, rad"}
    kinds = (name.partition("_")[0] for name in names[len(units) :])
    further = [buses.get(kind, kind) for kind in kinds]
    return [words.get(unit, "states") for unit in units[: len(names)]] + further


def sample_times(duration: float, dt: float, width: int) -> FloatArray:
    """Return 0, dt, … up to and including `duration`, for `width` numbers at each time."""
    duration, dt = positive("duration", duration), positive("dt", dt)
    advice = "Use a larger step or a shorter duration."
    within_limit("Too many numbers to hold", (duration / dt + 1) * (width + 1), MAX_NUMBERS, advice)
    times = np.arange(max(1, int(np.ceil(duration / dt - 1e-6))) + 1) * dt
    times[-1] = duration
    return np.asarray(times, float)
