"""`from_pandapower`, and other machine models for a grid that is already built."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from gridkoop.devices.plant import MachineChoice, by_machine
from gridkoop.devices.table import machine_table
from gridkoop.errors import GridkoopError, unknown, warn
from gridkoop.grid.grid import Grid
from gridkoop.grid.model import CHANNELS, GridModel
from gridkoop.network.powerflow import solve
from gridkoop.network.topology import Topology
from gridkoop.public import public
from gridkoop.system.model import Model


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
) -> Model:
    """Return the model of a pandapower net, which is left as it is.

    Parameters
    ----------
    net : pandapowerNet
        Its power flow gives the operating point.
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
    for channel in channels:
        if channel not in CHANNELS:
            raise unknown("channel", channel, CHANNELS)
    flow = solve(net)
    topology = Topology(flow, bus_ids)
    table = machine_table(machines, set(topology.labels.values()))
    grid = Grid(flow, topology, table, machine, typical, plain_names)
    for warning in grid.warnings:
        warn(warning)
    return GridModel(grid, str(net.name or "grid"), channels)


def with_machines(model: Model, choice: MachineChoice, typical: bool) -> Model:
    """Return a grid with other machine models, whose missing data may be `typical`."""
    if choice is None:
        return model
    if not isinstance(model, GridModel):
        raise GridkoopError(
            f"{model.name} is no grid, so it has no machines to choose a model for."
        )
    old = model.grid
    if not isinstance(choice, str) and "*" not in choice:
        choice = {**by_machine(old.choice), **choice}
    grid = Grid(old.flow, old.topology, old.rows, choice, typical or old.typical, old.plain)
    rebuilt = GridModel(grid, model.name, model.channels)
    rebuilt.scenario = model.scenario
    if model.scenario.deviation:
        moved = dict(zip(model.state_names, model.scenario.deviation, strict=True))
        deviation = tuple(moved.get(name, 0.0) for name in rebuilt.state_names)
        rebuilt.scenario = replace(model.scenario, deviation=deviation)
    tunable = rebuilt.tunable()
    return rebuilt.tuned({key: value for key, value in model.tunable().items() if key in tunable})
