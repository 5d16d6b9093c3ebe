"""A grid with other machine data, another operating point, and other loads and branches."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridkoop.arrays import FloatArray
from gridkoop.devices.plant import Unit
from gridkoop.grid.grid import Plant, Switching

# How far each is from the case's until data says more, and how far is worth a warning.
_FREE, _HELD, _PARAMETER = (math.inf, math.inf), (1e-6, math.inf), (0.2, math.inf)
_VOLTAGE, _LOAD, _BRANCH = (0.03, math.inf), (0.1, 0.5), (0.03, 0.15)
# The data cannot tell a machine's reactance from that of the branches which lead only to it.
_REACTANCE = (0.2, 0.16)
_MOST_BRANCHES = 500  # beyond it, each evaluation is too dear to vary the network as well


class VariedGrid:
    """Maps changes, in the order of `names`, to a grid and its machines at equilibrium.

    The operating point is given by the internal voltages, since any of those is an equilibrium
    with the set points that go with it, and no power flow has to be solved.
    """

    def __init__(self, plant: Plant, units: Sequence[Unit]) -> None:
        self._plant, self._units, topology = plant, units, plant.topology
        machines: dict[str, tuple[float, float]] = {}
        for unit in units:
            name = f"machine {unit.site.name}"
            for key in unit.kind.machine.parameters:
                machines[f"{key} of {name}"] = _FREE if key in ("H", "D") else _PARAMETER
            machines[f"{unit.kind.machine.reactance} of {name}"] = _REACTANCE
            machines |= {f"the voltage of {name}": _VOLTAGE, f"the angle of {name}": _FREE}
        if not plant.references:  # turning all angles alike changes nothing, so one is held
            machines[f"the angle of machine {units[0].site.name}"] = _HELD
        circuits = {c.element: c for parallel in topology.between.values() for c in parallel}
        small = len(circuits) <= _MOST_BRANCHES
        self._branches = list(circuits) * small
        buses = {node: topology.labels[bus] for bus, node in plant.flow.node_of.items()}
        self._loaded = [node for node in buses if abs(plant.loads[node]) > 1e-5] * small
        network = [(f"branch {topology.name(circuits[e])}", _BRANCH) for e in self._branches]
        network += [
            (f"the {part} load at bus {buses[node]}", _LOAD)
            for part in ("active", "reactive")
            for node in self._loaded
        ]
        self.names = [*machines, *(name for name, _ in network)]
        self.doubt, self.tolerance = np.transpose([*machines.values(), *(d for _, d in network)])

    def __call__(self, change: FloatArray) -> tuple[Plant, list[Unit]]:
        changes, units, internal = iter(change.tolist()), [], []
        for unit in self._units:
            values = dict(unit.values)
            for key, parameter in unit.kind.machine.parameters.items():
                if parameter.may_be_zero:
                    values[key] += next(changes) * (values[key] or parameter.typical or 1.0)
                else:
                    values[key] *= math.exp(next(changes))
            units.append(replace(unit, values=values))
            voltage = complex(self._plant.flow.voltage[unit.site.node])
            drop = 1j * units[-1].reactance * (unit.site.power / voltage).conjugate()
            internal.append(
                (voltage * math.exp(next(changes)) + drop) * cmath.rect(1, next(changes))
            )
        moved = [(element, next(changes)) for element in self._branches]
        loads, (active, reactive) = self._plant.loads.copy(), np.reshape(list(changes), (2, -1))
        loads[self._loaded] += np.abs(loads[self._loaded]) * (active + 0.5j * reactive)
        plant = self._plant.varied(units, loads, {e: math.exp(-step) for e, step in moved if step})
        currents = plant.reduced(Switching()) @ np.append(internal, 1)
        for unit, source, current in zip(units, internal, currents.tolist(), strict=True):
            terminal, near = source - 1j * unit.reactance * current, unit.values["delta"]
            unit.values.update(unit.kind.initial(unit.values, terminal, current / unit.size))
            unit.values["delta"] = near + math.remainder(unit.values["delta"] - near, math.tau)
        return plant, units
