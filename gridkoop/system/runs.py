"""Users' trajectories, checked and cut into what can be learned from."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from gridkoop.support.arrays import BoolArray, FloatArray
from gridkoop.support.errors import GridkoopError
from gridkoop.system.measure import measure
from gridkoop.system.simulate import Simulation
from gridkoop.system.trajectory import Trajectory

_LARGEST = 1e30
_LONGEST = 50_000  # samples in one piece of a run


class Embedding(Protocol):
    """What puts delayed copies beside some signals."""

    @property
    def delays(self) -> int: ...

    def embedded(self, x: FloatArray, /) -> FloatArray: ...


@dataclass(frozen=True)
class Run:
    """Complete samples at distinct times, and a way to get what PMUs saw at those times."""

    t: FloatArray
    x: FloatArray
    topology: str | None = None
    measured: Callable[[], Trajectory] | None = None

    @property
    def moves(self) -> bool:
        """Whether any signal changes by more than rounding."""
        return bool(np.ptp(self.x, axis=0).max() > 1e-11 * np.abs(self.x).max())


def usable_runs(
    data: Trajectory | Iterable[Trajectory],
    names: Sequence[str],
    measurements: Trajectory | Iterable[Trajectory] | None = None,
    dictionary: Embedding | None = None,
) -> Iterator[Run]:
    """Yield each trajectory after its last event, without incomplete samples, and with
    the delays of any `dictionary`.
    """
    beside = None if measurements is None else each_run(measurements)
    for number, run in enumerate(each_run(data), 1):
        t, x, topology = run.t, run.columns(names), None
        keep = np.ones(len(t), bool)
        keep[:-1] = t[1:] > t[:-1]
        if x.size and not -_LARGEST < x.min() <= x.max() < _LARGEST:
            if (np.abs(x) >= _LARGEST).any():
                raise GridkoopError(
                    f"Run {number} holds a value beyond {_LARGEST:g}; mark gaps with NaN."
                )
            keep &= np.isfinite(x).all(axis=1)
        if isinstance(run, Simulation):
            start, stage = run.last_stage
            keep, topology = keep & (t >= start - 1e-9), stage.topology
        source = run if beside is None else next(beside, None)
        if source is None:
            raise GridkoopError(f"There are no measurements for run {number}; give one for each.")
        t, x = (t, x) if keep.all() else (t[keep], x[keep])
        if dictionary and (delays := dictionary.delays):
            whole = unbroken(t, delays)
            t, x = t[delays:][whole], dictionary.embedded(x)[whole]
        for first in range(0, len(t) - 1, _LONGEST):
            piece = slice(first, first + _LONGEST + 1)
            yield Run(t[piece], x[piece], topology, _measured(source, given=beside is not None))


def unbroken(t: FloatArray, delays: int, dt: float | None = None) -> BoolArray:
    """Tell for each sample from the `delays`-th on whether even steps lead up to it."""
    if len(t) <= delays:
        return np.zeros(0, bool)
    even = even_steps(t, dt or _own_step(np.diff(t)))
    breaks = np.concatenate([[0], np.cumsum(even[:-1] == 0)])
    return np.asarray(breaks[delays:] == breaks[: len(t) - delays])


def _measured(source: Trajectory, given: bool) -> Callable[[], Trajectory] | None:
    if given:
        return lambda: source
    if isinstance(source, Simulation):
        level, seed = (source.noise.level, source.noise.seed) if source.noise else (0.0, 0)
        start, stage = source.last_stage
        # A sample at the instant of a later event would be measured on the later network.
        return lambda: measure(
            stage, replace(source, stages=((start, stage),)).window(start), level, seed
        )
    return None


def each_run(data: object) -> Iterator[Trajectory]:
    items = [data] if isinstance(data, Trajectory) or not isinstance(data, Iterable) else data
    for item in items:
        if not isinstance(item, Trajectory):
            raise GridkoopError(
                f"Training data is a Trajectory or many, not {type(item).__name__}. "
                "Wrap arrays as Trajectory(t, x, names)."
            )
        yield item


def steps_of(runs: Sequence[Run]) -> dict[float, int]:
    """Return each sampling step that the runs have, and how many of their steps it stands for."""
    groups: dict[float, list[FloatArray]] = {}
    for run in runs[:: max(1, len(runs) // 64)]:
        steps = np.diff(run.t)
        own = _own_step(steps)
        alike = next((step for step in groups if abs(step - own) < 0.02 * own), own)
        groups.setdefault(alike, []).append(steps)
    pooled = [np.concatenate(group) for group in groups.values()]
    return {_own_step(steps): len(steps) for steps in pooled}


def typical_step(runs: Sequence[Run]) -> float:
    """Return the sampling step that most of the data has."""
    counts = steps_of(runs)
    return max(counts, key=counts.__getitem__)


def _own_step(steps: FloatArray) -> float:
    """Return the mean of the steps near the median, as stamps may be rounded."""
    middle = np.quantile(steps, 0.5, method="lower")
    if np.mean(np.abs(steps - middle) < 1e-6 * middle) < 0.9:
        middle = steps[np.abs(steps - middle) < 0.26 * middle].mean()
    return float(f"{middle:.12g}")


def even_steps(t: FloatArray, dt: float) -> FloatArray:
    """Return 1 at each sample that the next one follows by `dt`, and 0 elsewhere."""
    steps = t[1:] - t[:-1]
    even = np.abs(steps - dt) < 1e-3 * dt
    if not even.all():
        # Rounded stamps stray from an even grid by a bounded amount; uneven ones do not.
        counts = np.round(steps / dt)
        stray = t - dt * np.concatenate([[0], np.cumsum(counts)])
        if np.ptp(stray - np.linspace(stray[0], stray[-1], len(t))) < 0.3 * dt:
            rounded = len(np.unique(np.round(steps[counts == 1] / dt, 3))) <= 3
            if rounded and abs(stray[-1] - stray[0]) < 0.15 * dt + 1e-3 * (t[-1] - t[0]):
                even = (counts == 1) & (np.abs(steps - dt) < 0.26 * dt)
                even[-1] &= np.abs(steps[-1] - steps[:-1]).min(initial=dt) < 1e-3 * dt
    return np.concatenate([even, [0.0]])
