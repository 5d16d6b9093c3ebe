"""Runs of a model: one with events, or many mild ones to learn from."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from gridkoop.arrays import BoolArray, FloatArray
from gridkoop.compiled.flow import WHY_FAILED, integrate
from gridkoop.errors import GridkoopError, listing, positive, warn, whole, within_limit
from gridkoop.public import public
from gridkoop.system.events import Event, Fault, timeline
from gridkoop.system.model import Model
from gridkoop.system.states import as_start
from gridkoop.system.trajectory import MAX_NUMBERS, Trajectory, quantities_of, sample_times


@dataclass(frozen=True, eq=False)
class Noise:
    """The `true` states under a noisy run, and the `level` and `seed` of its PMUs' own noise."""

    true: FloatArray
    level: float
    seed: int


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Trajectory):
    """A simulated run, which knows from when on each switching state was in force."""

    stages: tuple[tuple[float, Model], ...] = field(kw_only=True)
    noise: Noise | None = field(default=None, kw_only=True)

    def _part(self, rows: BoolArray) -> Trajectory:
        t, noise = self.t[rows], self.noise and replace(self.noise, true=self.noise.true[rows])
        stages = tuple(stage for stage in self.stages if stage[0] <= t[-1] + 1e-9)
        return replace(self, t=t, x=self.x[rows], stages=stages, noise=noise)

    def quantities(self) -> list[str]:
        return quantities_of(self.names, self.stages[0][1].units)

    @property
    def last_stage(self) -> tuple[float, Model]:
        """The last switching state that the run spends time in, and when it starts."""
        return [self.stages[0], *(s for s in self.stages if s[0] < self.t[-1] - 1e-9)][-1]

    @property
    def true(self) -> Trajectory:
        """The run as it happened, without the noise of its recording."""
        return self if self.noise is None else replace(self, x=self.noise.true, noise=None)

    def by_stage(self, times: FloatArray) -> Iterator[tuple[Model, BoolArray]]:
        """Yield each stage's model, and which of `times` fall in it."""
        starts = [start for start, _ in self.stages]
        stage = np.searchsorted(starts, times + 1e-9, "right") - 1
        for index, (_, model) in enumerate(self.stages):
            yield model, stage == index


@public
def simulate(
    model: Model,
    duration: float = 3.0,
    dt: float = 0.01,
    x0: ArrayLike | None = None,
    fault: Fault | None = None,
    events: Sequence[Event] = (),
    *,
    record: Sequence[str] = (),
) -> Simulation:
    """Integrate a model through any events.

    Parameters
    ----------
    model : Model
        The system.
    duration : float
        In s.
    dt : float
        The step between samples, in s. The integrator picks its own steps and stops at every event,
        so this does not affect accuracy.
    x0 : array_like, shape (n,), optional
        The start; by default the equilibrium.
    fault : Fault, optional
        One event.
    events : sequence of Fault, Trip, LoadStep, GeneratorTrip or SetPointStep
        Any others.
    record : sequence of str
        More columns, with ``*`` for any text: ``vm_<bus>`` (pu), ``va_<bus>`` (rad), and the
        signals of plants, such as ``efd_<machine>`` (pu), or ``pm``, ``p`` and ``q`` (pu on
        100 MVA).

    Returns
    -------
    Trajectory
        The states, then what is recorded. It knows its events, which `measure` and `fit` use.

    Examples
    --------
    >>> import gridkoop as gk
    >>> gk.simulate(gk.load_case("smib"), 1.0, 0.1, fault=gk.Fault(1)).x.shape
    (11, 2)
    """
    check_model(model)
    recorder = model.recorder([record] if isinstance(record, str) else record) if record else None
    names = model.state_names + (recorder.names if recorder else [])
    times = sample_times(duration, dt, len(names))
    x = model.equilibrium if x0 is None else as_start(x0, model.state_names)
    listed = [events] if isinstance(events, Event) else list(events)
    stages = [
        (start, model.switched(active))
        for start, active in timeline(listed if fault is None else [fault, *listed])
    ]
    if late := [start for start, _ in stages if start > duration]:
        warn(f"The run ends at {duration:g} s, before what is due at {listing(late)} s.")
    stages = [stage for stage in stages if stage[0] < duration]
    out, n = np.empty((len(times), len(names))), len(x)
    ends = [start for start, _ in stages[1:]] + [duration]
    for (start, stage), end in zip(stages, ends, strict=True):
        inside = slice(np.searchsorted(times, start), np.searchsorted(times, end, "right"))
        stops = np.concatenate([[start], times[inside], [end]])
        flow = integrate(stage.program, x, stops, scale=model.scale, tolerance=model.tolerance)
        if flow.stopped is not None:
            raise GridkoopError(
                f"The solution of {model.name} cannot be continued past t = {flow.stopped:.6g} s: "
                f"{WHY_FAILED}."
            )
        out[inside, :n], x = flow.x[1:-1], flow.last
    run = Simulation(times, out, names, notes=stages[-1][1].notes, stages=(*stages,))
    if recorder and recorder.names:
        for stage, rows in run.by_stage(times):
            run.x[rows, n:] = recorder.values(stage, run.x[rows, :n])
        run.x[:, n:] = recorder.joined(run.x[:, n:])
    return run


@public
def sample(
    model: Model,
    runs: int = 45,
    duration: float = 0.8,
    dt: float = 0.005,
    angle: float = 0.5,
    speed: float = 1.0,
    seed: int = 0,
    *,
    spread: float | Mapping[str, float] | None = None,
    noise: float | tuple[float, float] = 0.0,
) -> list[Trajectory]:
    """Return mild runs to learn from, which start at random around the equilibrium.

    Parameters
    ----------
    model : Model
        The system.
    runs : int
        How many.
    duration, dt : float
        Their length, and the step between samples, in s.
    angle, speed : float
        Starts are uniform within this many rad and rad/s.
    seed : int
        Of the starts and the noise.
    spread : float or mapping, optional
        The same for the other states, or for each by name. The default is a tenth of `angle` on a
        grid, and `angle` elsewhere.
    noise : float or (float, float)
        The standard deviation added to every sample; of a pair, the second is for speeds. The
        measurements that such a run brings to `fit` are of its true states, with the first noise in
        pu.

    Returns
    -------
    list of Trajectory
        Each of shape (samples, n).

    Examples
    --------
    >>> import gridkoop as gk
    >>> len(gk.sample(gk.load_case("smib"), runs=3, noise=(1e-3, 5e-3)))
    3
    """
    check_model(model)
    runs, n = whole("runs", runs), len(model.states)
    samples = len(sample_times(duration, dt, n))
    within_limit("Too many numbers to hold", runs * samples * (n + 1), MAX_NUMBERS)
    widths = model.spread(
        positive("angle", angle, or_zero=True), positive("speed", speed, or_zero=True), spread
    )
    for width in widths:
        positive("spread", float(width), or_zero=True)
    on_others, on_speeds = noise if isinstance(noise, Sequence) else (noise, noise)
    deviations = np.full(n, positive("noise", on_others, or_zero=True))
    deviations[model.speeds] = positive("noise", on_speeds, or_zero=True)
    random = np.random.default_rng(whole("seed", seed, 0))
    starts = model.centre + widths * random.uniform(-1, 1, (runs, n))
    clean = [simulate(model, duration, dt, start) for start in starts]
    if not deviations.any():
        return list(clean)
    level = on_others or on_speeds
    return [
        replace(run, x=random.normal(run.x, deviations), noise=Noise(run.x, level, seed * runs + k))
        for k, run in enumerate(clean)
    ]


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        raise GridkoopError(
            f"Expected a Model, not {type(model).__name__}. Get one from load_case, "
            "from_pandapower or Model.from_equations."
        )
