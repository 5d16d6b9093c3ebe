"""`from_pandapower`, and other models and options for a grid that is already built."""

import inspect
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from gridkoop.devices.dyr import read_dyr
from gridkoop.devices.fleet import MachineChoice, by_machine
from gridkoop.devices.table import machine_table
from gridkoop.grid.grid import Grid, Recipe
from gridkoop.grid.model import CHANNELS, GridModel
from gridkoop.network.cache import solved
from gridkoop.network.loads import LoadChoice, LoadLaw
from gridkoop.network.powerflow import solve
from gridkoop.network.solved import PowerFlow
from gridkoop.network.topology import Topology
from gridkoop.support.errors import GridkoopError, unknown, warn
from gridkoop.support.files import PathLike, existing_file
from gridkoop.support.public import public
from gridkoop.system.model import Model


@dataclass(frozen=True)
class GridOptions:
    """What a user may change in any grid as it is loaded."""

    machine: MachineChoice = None
    typical: bool = False
    dynamics: PathLike | None = None
    loads: LoadChoice = None
    skip_unknown: bool = False
    drop_islands: bool = False
    #: What a dyr file with no network does not say.
    mva: float | None = None
    kv: float | None = None
    hz: float | None = None

    def over(self, other: "GridOptions") -> "GridOptions":
        """Return these options, with the `other`'s where these say nothing."""
        own = {
            key: value
            for key, value in vars(self).items()
            if value is not None and value is not False
        }
        if self.machine is not None and "*" not in by_machine(self.machine):
            own["machine"] = by_machine(other.machine) | by_machine(self.machine)
        return replace(other, **own)

    def applied(self, recipe: Recipe) -> Recipe:
        return replace(
            recipe,
            choice=self.over(GridOptions(recipe.choice)).machine,
            typical=self.typical or recipe.typical,
            dyr=recipe.dyr if self.dynamics is None else read_dyr(self.dynamics),
            skip_unknown=self.skip_unknown or recipe.skip_unknown,
            loads=recipe.loads if self.loads is None else LoadLaw.of(self.loads),
            drop_islands=self.drop_islands or recipe.drop_islands,
        )


@public
def from_pandapower(
    net: Any,
    machines: Any = None,
    bus_ids: str = "index",
    *,
    machine: MachineChoice = None,
    typical: bool = False,
    plain_names: bool = False,
    channels: Sequence[str] = CHANNELS,
    dynamics: PathLike | None = None,
    loads: LoadChoice = None,
    skip_unknown: bool = False,
    drop_islands: bool = False,
    built_from: Sequence[PathLike] | None = None,
) -> Model:
    """Return the model of a pandapower net, which is left as it is.

    Parameters
    ----------
    net : pandapowerNet or callable
        Its power flow gives the operating point. A function that builds it goes with `built_from`.
    machines : DataFrame, list of dict or path, optional
        One row a machine: ``bus``, ``H`` (s), ``xd1`` and ``D`` (pu), on its ``sn_mva`` if that
        column is there and else on 100 MVA.
    bus_ids : {"index", "name"}
        What buses are known by.
    machine : str or mapping, optional
        A machine model for all machines, such as ``"two-axis:exciter"``, or one for each of some
        machines by name.
    typical : bool
        Let typical values stand in for missing machine data.
    plain_names : bool
        Leave a lone machine's name out of its states' names.
    channels : sequence of str
        Which of vr, vi, ir, ii, p and q `measure` gives.
    dynamics : str or path, optional
        A PSS/E dyr file. Its records replace the rows of `machines` at their generators.
    loads : str, sequence or mapping, optional
        "impedance" (the default), "current" or "power"; or their shares, as ``(0.4, 0.3, 0.3)`` or
        ``{"current": 0.6, "power": 0.4}``; or one of those for each of "p" and "q".
    skip_unknown : bool
        Go on without the dyr file's models that no plugin provides. Every result then says so.
    drop_islands : bool
        Let a trip that cuts off a part of the grid drop that part, in place of being refused.
    built_from : sequence of str or path, optional
        All the files, its own source among them, that decide what the function `net` builds. The
        power flow is then cached, and the function is not called again until one of them changes.

    Returns
    -------
    Model
        At its equilibrium.

    Examples
    --------
    >>> import gridkoop as gk
    >>> import pandapower.networks
    >>> gk.from_pandapower(pandapower.networks.case9(), typical=True).state_names[:2]
    ['delta_0', 'delta_1']
    """
    options = GridOptions(machine, typical, dynamics, loads, skip_unknown, drop_islands)
    flow = solve(net) if built_from is None else _built(net, built_from)
    model = grid_model(flow, machines, bus_ids, options, plain_names, channels)
    for warning in model.warnings:
        warn(warning)
    return model


def _built(build: Any, files: Sequence[PathLike]) -> PowerFlow:
    if not inspect.isfunction(build) or "<" in build.__qualname__:
        raise GridkoopError("With built_from, net is a function at the top level of a module.")
    paths = [files] if isinstance(files, str | os.PathLike) else files
    return solved(
        build, (existing_file(p, 10**10) for p in paths), build.__module__, build.__name__
    )


def grid_model(
    flow: PowerFlow,
    machines: Any,
    bus_ids: str,
    options: GridOptions,
    plain: bool = False,
    channels: Sequence[str] = CHANNELS,
    stored: bool = False,
) -> GridModel:
    for channel in channels:
        if channel not in CHANNELS:
            raise unknown("channel", channel, CHANNELS)
    topology = Topology(flow, bus_ids)
    table = machine_table(machines, set(topology.labels.values()), stored)
    recipe = options.applied(Recipe(flow, topology, table, plain=plain))
    return GridModel(Grid(recipe), flow.name, channels)


def with_options(model: Model, options: GridOptions) -> Model:
    """Return a grid that is built anew with `options`, and with its parameters as tuned."""
    if options == GridOptions(typical=options.typical, skip_unknown=options.skip_unknown):
        return model
    if not isinstance(model, GridModel):
        raise GridkoopError(
            f"{model.name} is no grid, so it has no machines or loads to choose a model for."
        )
    if options.dynamics is None and options.machine is not None and model.corrections:
        raise GridkoopError(
            f"{model.name} has a learned correction, which holds only for its own machine models."
        )
    recipe = options.applied(model.grid.recipe)
    return rebuilt(model, recipe, options.dynamics is None, options.machine is None)


def rebuilt(
    model: GridModel, recipe: Recipe, tuned: bool = True, learned: bool = True
) -> GridModel:
    """Return a grid from another recipe, with the `tuned` parameters of this one, and with the
    corrections and the uncertainty that it has `learned`.
    """
    new = GridModel(Grid(recipe), model.name, model.channels)
    new.scenario = model.scenario
    if model.scenario.deviation:
        moved = dict(zip(model.state_names, model.scenario.deviation, strict=True))
        deviation = tuple(moved.get(name, 0.0) for name in new.state_names)
        new.scenario = replace(model.scenario, deviation=deviation)
    if not tuned:
        return new
    uncertainty = model.uncertainty if learned else None
    if learned:
        new = new.with_corrections(
            {k: c for k, c in model.corrections.items() if k not in recipe.without}
        )
    if uncertainty is not None:
        said = [n for n in model.notes if n not in new.notes and not n.startswith("Loads are")]
        new = new.stating(said, model.warnings)
    known, original = new.parameters(), model.original_parameters
    new = new.tuned(
        {k: x for k, x in model.parameters().items() if k in known and x != original[k]}
    )
    if uncertainty is None:
        return new
    owners = model.owners()
    left = {k: x for k, x in uncertainty.values.items() if owners.get(k) not in recipe.without}
    return new.stating(uncertainty=replace(uncertainty, values=left))
