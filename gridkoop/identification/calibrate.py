"""`calibrate`: a model's parameters, from records of its plants' terminals or of its states."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from gridkoop.devices.dyr_writing import rewrite
from gridkoop.grid.model import GridModel
from gridkoop.identification.states.whole_model import calibrate_on_states
from gridkoop.identification.terminal.calibration import calibrate_plants
from gridkoop.identification.terminal.residual import PRIOR
from gridkoop.recordings.reading import read
from gridkoop.recordings.terminal_columns import quantity_of
from gridkoop.support.display import Summarised
from gridkoop.support.errors import GridkoopError, check_level, warn
from gridkoop.support.files import PathLike
from gridkoop.support.public import public
from gridkoop.system.model import Model
from gridkoop.system.simulate import check_model
from gridkoop.system.trajectory import Trajectory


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
    prior: float = PRIOR,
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
        table, calibrated, fits, warnings = calibrate_plants(
            model, data, prior, level, columns, base_mva, workers
        )
        return Calibration(table, calibrated, level, tuple(map(warn, warnings)), fits)
    table, tuned, warnings = calibrate_on_states(model, data, level)
    return Calibration(table, tuned, level, tuple(map(warn, warnings)))


def holds_states(data: Any, model: Model) -> bool:
    """Tell whether some data is of the model's states, or at least not of its terminals."""
    recording = read(data)
    terminal = any(quantity_of(channel) in ("vr", "vm") for channel in recording.channels)
    return not terminal or set(recording.names) >= set(model.state_names)
