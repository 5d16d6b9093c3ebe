"""The loads that a dyr file gives a model, as plants whose output is negative."""

import math
from collections import Counter

from gridkoop.devices.device_type import INITIAL, DeviceModel
from gridkoop.devices.placement import Site
from gridkoop.devices.records import Matched, share_of
from gridkoop.devices.table import Row
from gridkoop.network.solved import BASE_MVA, PowerFlow, Source
from gridkoop.network.topology import Topology
from gridkoop.support.errors import counted, listing, within_limit

MAX_LOADS = 100_000
_LEAST_POWER = 1e-6


def initial_values(power: complex, voltage: float) -> dict[str, float]:
    """Return what a load's model has of the power flow. Its base is its apparent power."""
    drawn = -power / abs(power)
    return dict(zip(INITIAL, (voltage, drawn.real, drawn.imag), strict=True))


def place_loads(flow: PowerFlow, topology: Topology, dyr: Matched) -> tuple[list[Site], list[str]]:
    """Return the sites of the loads that have a model, and the notes on them."""
    within_limit("Too many loads with a dynamic model", len(dyr.loads), MAX_LOADS)
    sites, placed, unfit = [], [], []
    at_bus = Counter(load.bus for load in flow.loads)
    taken = Counter[str]()
    for load in (own for own in flow.loads if own in dyr.loads and abs(own.power) > _LEAST_POWER):
        entered, bus, node = dyr.loads[load], topology.labels[load.bus], flow.node_of[load.bus]
        assert isinstance(entered.model, DeviceModel)
        values = entered.values | initial_values(-load.power, abs(flow.voltage[node]))
        if not entered.model.applies(values):
            unfit.append(load)
            continue
        name, rating = (
            f"load_{bus}" + f"_{load.unit}" * (at_bus[load.bus] > 1),
            BASE_MVA * abs(load.power),
        )
        taken[name] += 1
        name += f"_{taken[name]}" * (taken[name] > 1)
        unlimited = -math.inf, math.inf
        source = Source(
            "load",
            load.index,
            load.bus,
            node,
            -load.power,
            False,
            rating,
            0.0,
            unlimited,
            load.unit,
        )
        row = Row(entered.record.place, {})
        sites.append(Site(name, bus, node, source.power, rating, row, source, (entered,)))
        placed.append(load)
    notes = [
        f"{counted(len(placed), 'load has', 'loads have')} a dyr record: "
        f"{share_of(placed, flow.loads, 'load')}."
    ] * bool(placed)
    notes += [
        f"Their models cannot stand for the loads at bus "
        f"{listing(topology.labels[load.bus] for load in unfit)}, which stay static: "
        f"{share_of(unfit, flow.loads, 'load')}."
    ] * bool(unfit)
    return sites, notes
