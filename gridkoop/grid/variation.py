"""A grid with other machine data, another operating point, and other loads and branches."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridkoop.devices.plant import Plant
from gridkoop.grid.grid import Grid
from gridkoop.grid.switching import Switching
from gridkoop.support.arrays import FloatArray

# How far each is from the case's until data says more, and how far is worth a warning.
_GUESSED, _HELD, _PARAMETER = (0.5, math.inf), (1e-6, math.inf), (0.2, math.inf)
_VOLTAGE, _LOAD, _BRANCH = (0.03, math.inf), (0.1, 0.5), (0.03, 0.15)
# The data cannot tell a machine's reactance from that of the branches which lead only to it.
_REACTANCE = (0.2, 0.16)
_MOST_BRANCHES = 500  # beyond it, each evaluation is too dear to vary the network as well


class VariedGrid:
    """Maps changes, in the order of `names`, to a grid and its machines at equilibrium.

    The operating point is given by the internal voltages, since any of those is an equilibrium
    with the set points that go with it, and no power flow has to be solved.
    """

    def __init__(self, grid: Grid, plants: Sequence[Plant]) -> None:
        self._grid, self._plants, topology = grid, plants, grid.topology
        machines: dict[str, tuple[float, float]] = {}
        for plant in plants:
            name = f"machine {plant.site.name}"
            for key in plant.plant_type.parameters:
                machines[f"{key} of {name}"] = _GUESSED if key in ("H", "D") else _PARAMETER
            machines[f"{plant.plant_type.source.signals['x']} of {name}"] = _REACTANCE
            machines |= {f"the voltage of {name}": _VOLTAGE, f"the angle of {name}": _GUESSED}
        if not grid.references(
            Switching()
        ):  # turning all angles alike changes nothing, so one is held
            machines[f"the angle of machine {plants[0].site.name}"] = _HELD
        circuits = {c.element: c for parallel in topology.between.values() for c in parallel}
        small = len(circuits) <= _MOST_BRANCHES
        self._branches = list(circuits) * small
        buses = {node: topology.labels[bus] for bus, node in grid.flow.node_of.items()}
        self._loaded = [node for node in buses if abs(grid.loads[node]) > 1e-5] * small
        network = [(f"branch {topology.name(circuits[e])}", _BRANCH) for e in self._branches]
        network += [
            (f"the {part} load at bus {buses[node]}", _LOAD)
            for part in ("active", "reactive")
            for node in self._loaded
        ]
        self.names = [*machines, *(name for name, _ in network)]
        self.uncertainty, self.tolerance = np.transpose(
            [*machines.values(), *(d for _, d in network)]
        )

    def __call__(self, change: FloatArray) -> Grid:
        changes, plants, internal = iter(change.tolist()), [], []
        for plant in self._plants:
            values = dict(plant.values)
            for key, parameter in plant.plant_type.parameters.items():
                if parameter.may_be_zero:
                    values[key] += next(changes) * (values[key] or parameter.typical or 1.0)
                else:
                    values[key] *= math.exp(next(changes))
            plants.append(replace(plant, values=values))
            voltage = complex(self._grid.flow.voltage[plant.site.node])
            drop = plants[-1].impedance / plant.size * (plant.site.power / voltage).conjugate()
            internal.append(
                (voltage * math.exp(next(changes)) + drop) * cmath.rect(1, next(changes))
            )
        moved = [(element, next(changes)) for element in self._branches]
        loads, (active, reactive) = self._grid.loads.copy(), np.reshape(list(changes), (2, -1))
        loads[self._loaded] += np.abs(loads[self._loaded]) * (active + 0.5j * reactive)
        grid = self._grid.varied(plants, loads, {e: math.exp(-step) for e, step in moved if step})
        currents = grid.reduced(Switching()) @ np.append(internal, 1)
        for plant, source, current in zip(plants, internal, currents.tolist(), strict=True):
            terminal, near = source - plant.impedance / plant.size * current, plant.values["delta"]
            assert plant.plant_type.source.start is not None
            plant.values.update(
                plant.plant_type.source.start(plant.values, terminal, current / plant.size)
            )
            plant.values["delta"] = near + math.remainder(plant.values["delta"] - near, math.tau)
        return grid
