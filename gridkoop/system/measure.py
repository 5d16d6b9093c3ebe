"""What phasor measurement units would report of a run."""

from collections.abc import Sequence

import numpy as np

from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import GridkoopError, positive, whole, within_limit
from gridkoop.support.public import public
from gridkoop.system.model import Model
from gridkoop.system.simulate import Simulation, check_model
from gridkoop.system.trajectory import MAX_NUMBERS, Trajectory


@public
def measure(
    model: Model,
    run: Trajectory,
    noise: float = 0.01,
    seed: int = 0,
    *,
    machines: Sequence[int | str] | None = None,
    rate: float | None = None,
    outliers: float = 0.0,
    outlier_size: float = 1.0,
    dropouts: float = 0.0,
) -> Trajectory:
    """Return what PMUs at the machines' terminals would report of a run.

    Parameters
    ----------
    model : Model
        The system.
    run : Trajectory
        Its states. A simulated run is measured on the network in force at each instant.
    noise : float
        The standard deviation of Gaussian noise, in pu.
    seed : int
        Of the noise, the outliers and the dropouts.
    machines : sequence of int or str, optional
        Those with a PMU; by default all.
    rate : float, optional
        Frames a second; by default one at each sample.
    outliers, outlier_size : float
        The share of the values that is off by 0.5 to 1.5 times that size, in pu.
    dropouts : float
        The share of the frames that is NaN.

    Returns
    -------
    Trajectory
        For each machine vr, vi, ir and ii (phasors in the synchronous frame), p and q, in pu on 100
        MVA.

    Examples
    --------
    >>> import gridkoop as gk
    >>> model = gk.load_case("smib")
    >>> gk.measure(model, gk.simulate(model), noise=0).columns(["p"])[0].round(3)
    array([0.8])
    """
    check_model(model)
    model = model.driven
    for name, share in (("outliers", outliers), ("dropouts", dropouts)):
        if positive(name, share, or_zero=True) > 1:
            raise GridkoopError(f"{name} is a share from 0 to 1, not {share}.")
    every, names = model.output_names(), model.output_names(machines)
    run = run.true if isinstance(run, Simulation) else run
    times, states = run.t, run.columns(model.state_names)
    if rate is not None:
        frames = (run.t[-1] - run.t[0]) * positive("rate", rate) + 1 + 1e-6
        within_limit("Too many numbers to hold", frames * len(every), MAX_NUMBERS)
        times = run.t[0] + np.arange(int(frames)) / rate
    values: FloatArray = np.empty((len(times), len(every)))
    if isinstance(run, Simulation):
        for (stage, due), (_, known) in zip(run.by_stage(times), run.by_stage(run.t), strict=True):
            # Speeds have a kink at each event, so a stage is interpolated from its own samples.
            known = known if known.sum() > 1 else np.ones_like(known)
            if not due.any():
                continue
            if len(run.stages) == 1 and stage.topology == model.topology:
                stage = model
            stage = stage.driven
            at = _at(run.t[known], run.columns(stage.state_names)[known], times[due])
            seen = Trajectory(times[due], stage.outputs(at), stage.output_names())
            values[due] = seen.columns(every)
    else:
        values[:] = model.outputs(_at(run.t, states, times))
    values = Trajectory(times, values, every).columns(names)
    # One stream for each effect, so that turning one on leaves the others as they were.
    gauss, gross, loss = np.random.default_rng(whole("seed", seed, 0)).spawn(3)
    values = gauss.normal(values, positive("noise", noise, or_zero=True))
    errors = gross.choice([-1, 1], values.shape) * gross.uniform(0.5, 1.5, values.shape)
    values += (gross.random(values.shape) < outliers) * errors * outlier_size
    values[loss.random(len(times)) < dropouts] = np.nan
    return Trajectory(times, values, names, notes=run.notes)


def _at(t: FloatArray, x: FloatArray, times: FloatArray) -> FloatArray:
    if np.array_equal(t, times):
        return x
    from scipy.interpolate import CubicSpline

    if len(t) < 2 or not np.isfinite(x).all() or (np.diff(t) <= 0).any():
        raise GridkoopError("To measure at another rate, a run needs distinct times and no NaN.")
    return np.asarray(CubicSpline(t, x)(times))
