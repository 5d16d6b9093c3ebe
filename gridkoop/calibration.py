"""`calibrate`: a model's parameters, from records of its plants' terminals or of its states."""

import contextlib
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from gridkoop.devices.dyr_writing import records_of, rewrite
from gridkoop.devices.plant import Plant
from gridkoop.grid.model import GridModel
from gridkoop.identification.states.correction import explains_runs, terminals_of
from gridkoop.identification.states.whole_model import calibrate_on_states
from gridkoop.identification.terminal.case import (
    CalibratedCase,
    calibrate_plants,
    fit_table,
    parameter_table,
)
from gridkoop.identification.terminal.location import Location
from gridkoop.identification.terminal.matching import Steps, terminal_records
from gridkoop.identification.terminal.plant import PlantFit
from gridkoop.identification.terminal.residual import PRIOR
from gridkoop.identification.terminal.verdicts import THRESHOLD
from gridkoop.koopman.plants.observables import observables_of
from gridkoop.recordings.reading import read
from gridkoop.recordings.terminal_columns import quantity_of
from gridkoop.support.display import Plottable
from gridkoop.support.errors import GridkoopError, check_level, named, positive, warn
from gridkoop.support.files import PathLike
from gridkoop.support.parallel import each
from gridkoop.support.public import public
from gridkoop.system.model import Model
from gridkoop.system.simulate import check_model
from gridkoop.system.trajectory import Trajectory


@dataclass(frozen=True, eq=False)
class Calibration(Plottable):
    """`table` has each parameter's `case`, `estimate`, `low` and `high`; `model` is tuned."""

    table: Any
    model: Model
    level: float
    warnings: tuple[str, ...]
    #: From terminal records: for each plant and record, the mismatch `before` and `after`.
    fits: Any = None
    plants: Mapping[str, PlantFit] = field(default_factory=dict, repr=False)
    workers: int | None = field(default=None, repr=False)

    @cached_property
    def offered_plants(self) -> dict[str, Plant]:
        poor = set(self.fits.machine[~self.fits.acceptable]) if self.plants else set()
        searches = {n: fit.offer for n, fit in self.plants.items() if fit.offer and n not in poor}
        found = dict(each("offers", lambda name: searches[name](), [*searches], self.workers))
        return {name: plant for name in searches if (plant := found[name])}

    @property
    def offers(self) -> dict[str, str]:
        """For each corrected plant that standard devices explain as well, their dyr records.

        They are sought when they are first asked for.
        """
        return {name: records_of(plant) for name, plant in self.offered_plants.items()}

    @public
    def write_dyr(self, path: PathLike, offers: bool = False) -> None:
        """Write the case's dyr file with the estimates. Nothing else in it changes.

        Armature resistance is in the raw file, so only the case file keeps its estimate. A dyr
        file cannot hold a learned correction either, and a warning says what is left out.

        Parameters
        ----------
        path : str or path
            The new file, which must not be the case's own.
        offers : bool
            Write the standard devices of `offers` in place of corrected plants' own.

        Examples
        --------
        >>> import gridkoop as gk
        >>> model = gk.load_case("kundur-detailed")
        >>> run = gk.simulate(model, 4, 1 / 30, fault=gk.Fault(7, 1.0, 0.08, impedance=0.05j))
        >>> gk.calibrate(model, gk.measure(model, run, 1e-3, machines=[1])).write_dyr("new.dyr")
        """
        if not isinstance(self.model, GridModel) or (dyr := self.model.grid.recipe.dyr) is None:
            raise GridkoopError(f"{self.model.name} has no dyr file to write anew.")
        offered = self.offered_plants if offers else {}
        rewrite(dyr, [offered.get(plant.site.name, plant) for plant in self.model.machines], path)
        if lost := [name for name in self.model.corrections if name not in offered]:
            advice = " Standard devices may do as well (offers=True, or --offers)." * (not offers)
            warn(
                f"A dyr file cannot hold a learned correction, so {path} leaves out that of "
                f"{named('machine', lost)}. The controls there are written as the case had them, "
                f"and do not fit the records.{advice}"
            )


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
    correction: str | None = "lie",
    location: Location = None,
    steps: Steps = (),
    threshold: float = THRESHOLD,
) -> Calibration:
    """Estimate a model's parameters, from records of its plants' terminals or of its states.

    Terminal records fit every continuous parameter of each plant that they cover. A plant whose
    parameters cannot explain its records also gets a learned correction. Runs of every state fit
    the parameters in `Model.tunable`; where those cannot explain them, they serve as terminal
    records too.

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
    columns, base_mva, workers, location, steps, threshold
        For terminal records, as in `validate`.
    correction : str or None
        The dictionary whose observables drive a correction, or None for parameters alone.

    Returns
    -------
    Calibration
        With the tuned ``model``, ``warnings``, and a ``table`` of each parameter's ``case``,
        ``estimate``, ``low`` and ``high``, in the case's units. From terminal records it also has
        ``machine``, and whether each is ``determined_by`` the "data", the "prior" or "both";
        and the model carries its uncertainty into clearing times and modes. ``fits`` then says for
        each record how well it fits and what had to ``change``, and ``offers`` has dyr records of
        standard devices that do as well as a correction.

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
    if not positive("prior", prior) <= 1:
        raise GridkoopError(f"prior is a relative uncertainty up to 1, such as 0.15, not {prior}.")
    positive("threshold", threshold)
    observables = observables_of(correction)

    def result(case: CalibratedCase) -> Calibration:
        table, fits = parameter_table(case, level), fit_table(case, threshold)
        warnings = tuple(map(warn, case.warnings))
        return Calibration(table, case.model, level, warnings, fits, case.plants, workers)

    if model.is_grid and data and (columns or not holds_states(data[0], model)):
        found = terminal_records(model, data, columns, base_mva, location, steps)
        return result(calibrate_plants(found, prior, observables, workers))
    table, tuned, doubts, fits = calibrate_on_states(model, data, level)
    if not fits and observables and model.is_detailed and (records := terminals_of(model, data)):
        with contextlib.suppress(GridkoopError):
            found = terminal_records(model, records, None, 100.0)
            case = calibrate_plants(found, prior, observables, workers)
            if case.model.corrections and all(map(explains_runs, case.plants.values())):
                return result(case)
    return Calibration(table, tuned, level, tuple(map(warn, doubts)))


def holds_states(data: Any, model: Model) -> bool:
    """Tell whether some data is of the model's states, or at least not of its terminals."""
    recording = read(data)
    terminal = any(quantity_of(channel) in ("vr", "vm") for channel in recording.channels)
    return not terminal or set(recording.names) >= set(model.state_names)
