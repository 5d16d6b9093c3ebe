"""Each machine's H and D, from a recording and a known network."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from gridkoop.arrays import FloatArray
from gridkoop.calibration.parameter_fit import ParameterFit
from gridkoop.calibration.terminals import calibrate_plants
from gridkoop.devices.dyr_writing import rewrite
from gridkoop.display import Summarised
from gridkoop.errors import GridkoopError, check_level, listing, warn, within_limit
from gridkoop.files import PathLike
from gridkoop.grid.model import GridModel
from gridkoop.koopman.fitting import weak_form
from gridkoop.koopman.fitting.runs import Run, typical_step, usable_runs
from gridkoop.public import public
from gridkoop.recordings.reading import read
from gridkoop.recordings.terminal_columns import quantity_of
from gridkoop.system.doubt import half_width
from gridkoop.system.model import Model
from gridkoop.system.simulate import check_model
from gridkoop.system.trajectory import Trajectory

MAX_NUMBERS = 20_000_000
_DRAWS = 60
_MOST_MISFIT = 0.02
_WIDEST = 0.2


@dataclass(frozen=True, eq=False)
class Calibration(Summarised):
    """`table` has each parameter's `case`, `estimate`, `low` and `high`; `model` is tuned."""

    table: Any
    model: Model
    level: float
    warnings: tuple[str, ...]
    #: From terminal records: for each plant and record, the mismatch `before` and `after`.
    fits: Any = None

    @public
    def write_dyr(self, path: PathLike) -> None:
        """Write the case's dyr file with the estimates. Nothing else in it changes.

        Armature resistance is in the raw file, so only the case file keeps its estimate.

        Parameters
        ----------
        path : str or path
            The new file, which must not be the case's own.

        Examples
        --------
        >>> import gridkoop as gk
        >>> model = gk.load_case("kundur-detailed")
        >>> run = gk.simulate(model, 4, 1 / 30, fault=gk.Fault(7, 1.0, 0.08, impedance=0.05j))
        >>> gk.calibrate(model, gk.measure(model, run, 1e-3, machines=[1])).write_dyr("new.dyr")
        """
        if not isinstance(self.model, GridModel) or (dyr := self.model.grid.recipe.dyr) is None:
            raise GridkoopError(f"{self.model.name} has no dyr file to write anew.")
        rewrite(dyr, self.model.machines, path)


@public
def calibrate(
    model: Model,
    data: Any,
    level: float = 0.9,
    *,
    prior: float = 0.15,
    columns: Mapping[str, str] | None = None,
    base_mva: float = 100.0,
    workers: int | None = None,
) -> Calibration:
    """Estimate a model's parameters, from records of its plants' terminals or of its states.

    Terminal records fit every continuous parameter of each plant that they cover. Runs of every
    state fit those in `Model.tunable`.

    Parameters
    ----------
    model : Model
        The case, whose network is taken as known.
    data : Trajectory or iterable of Trajectory
        Terminal records as `validate` takes them; or runs of every state, with no event in them.
    level : float
        The probability of the intervals.
    prior : float
        For terminal records, the standard deviation of the logarithm of each parameter of the case.
    columns, base_mva, workers
        For terminal records, as in `validate`.

    Returns
    -------
    Calibration
        With the tuned ``model``, ``warnings``, and a ``table`` of each parameter's ``case``,
        ``estimate``, ``low`` and ``high``, in the case's units. From terminal records it also has
        ``machine``, and whether each is ``determined_by`` the "data", the "prior" or "both";
        and the model carries its uncertainty into clearing times and modes.

    Examples
    --------
    >>> import gridkoop as gk
    >>> model = gk.load_case("smib")
    >>> run = gk.simulate(model.tuned({"H": 4.0}), x0=[1.0, 0.0])
    >>> round(gk.calibrate(model, run).model.tunable()["H"], 2)
    4.0
    """
    import pandas as pd

    check_model(model)
    check_level(level)
    data = (
        [data]
        if isinstance(data, Trajectory | str | os.PathLike) or hasattr(data, "columns")
        else list(data)
        if isinstance(data, Iterable)
        else [data]
    )
    if model.is_grid and data and (columns or not holds_states(data[0], model)):
        table, calibrated, fits, doubts = calibrate_plants(
            model, data, prior, level, columns, base_mva, workers
        )
        return Calibration(table, calibrated, level, tuple(map(warn, doubts)), fits)
    if not model.tunable():
        raise GridkoopError(f"{model.name} has no parameters to estimate.")
    x, weights, slopes, noise, overlap = _weak_data(model, data)
    fitter = ParameterFit(model, lambda tuned: weights @ tuned.rhs(x))
    target = slopes @ x
    match = fitter.solve(target)
    tuned = model.tuned(fitter.named(match.values))

    random, derivatives = np.random.default_rng(0), tuned.rhs(x)
    changes, expected = [], np.zeros(x.shape[1])
    for _ in range(_DRAWS):
        extra = random.normal(0, noise, x.shape)
        upset = slopes @ extra - weights @ (tuned.rhs(x + extra) - derivatives)
        changes.append(match.gain @ upset.ravel())
        expected += np.mean(upset**2, axis=0) / _DRAWS
    missed = target - match.derivatives
    excess = np.sqrt((np.mean(missed**2, axis=0) - 1.5 * expected).clip(0))
    # What noise does not explain is taken as random from one test function to the next, but for
    # their overlap.
    unexplained = overlap**0.5 * np.linalg.norm(match.gain * np.tile(excess, len(target)), axis=1)
    half = half_width(changes, level, unexplained)
    half[match.determined < 0.99] = np.inf
    table = pd.DataFrame(
        {
            "case": list(fitter.start.values()),
            "estimate": match.values,
            "low": np.maximum(match.values - half, match.lowest),
            "high": match.values + half,
        },
        pd.Index(list(fitter.start), name="parameter"),
    )
    share = excess / (np.sqrt(np.mean(target**2, axis=0)) + 1e-300)
    return Calibration(table, tuned, level, tuple(map(warn, _doubts(model, table, share))))


def holds_states(data: Any, model: Model) -> bool:
    """Tell whether some data is of the model's states, or at least not of its terminals."""
    recording = read(data)
    terminal = any(quantity_of(channel) in ("vr", "vm") for channel in recording.channels)
    return not terminal or set(recording.names) >= set(model.state_names)


def _weak_data(
    model: Model, data: Trajectory | Iterable[Trajectory]
) -> tuple[FloatArray, Any, Any, FloatArray, int]:
    runs: list[Run] = []
    size = 0
    for run in usable_runs(data, model.state_names):
        if run.topology not in (None, model.topology):
            raise GridkoopError(
                f"The data is from the topology {run.topology}, and the model has {model.topology}."
            )
        within_limit("Too many numbers to calibrate on", size := size + run.x.size, MAX_NUMBERS)
        runs.append(run)
    long = [run for run in runs if len(run.t) >= weak_form.LEAST_SAMPLES]
    pairs = [(run.t, run.x) for run in long]
    width = weak_form.natural_width(pairs, typical_step(runs)) if pairs else 0.0
    overlap = weak_form.natural_overlap(pairs, width) if pairs else 1
    rules = [weak_form.test_functions(t, width, overlap) for t, _ in pairs]
    if not sum(rule[0].shape[0] for rule in rules):
        raise GridkoopError(
            f"Calibration needs a run of at least {weak_form.LEAST_SAMPLES} complete samples in a "
            "row."
        )
    if not any(run.moves for run in long):
        raise GridkoopError("Too little excitation: the data does not move at all.")
    weights, slopes = (sparse.block_diag(part, "csr") for part in zip(*rules, strict=True))
    return (
        np.concatenate([x for _, x in pairs]),
        weights,
        slopes,
        weak_form.noise_level(pairs),
        overlap,
    )


def _doubts(model: Model, table: Any, share: FloatArray) -> list[str]:
    if share.max() > _MOST_MISFIT:
        return [
            f"The structure does not fit the data: {min(share.max(), 9.99):.0%} of the derivative "
            f"of {model.state_names[int(np.argmax(share))]} is unexplained. The network, the "
            "operating point or the machine model may differ from the case's, or the data may "
            "include an event."
        ]
    judged = table.loc[model.decisive()]
    if loose := judged.index[judged.high - judged.low > _WIDEST * judged.estimate.abs()].tolist():
        return [f"Too little excitation: the data does not pin down {listing(loose)}."]
    return []
