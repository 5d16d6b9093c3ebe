"""The energised part of a case as nodes, their admittance matrix and their loads, in pu."""

import cmath
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from gridkoop_networks.case import SWING, Case, Winding, nonzero

Phasors = NDArray[np.complex128]
Indices = NDArray[np.int64]


def _components(count: int, pairs: Any) -> Indices:
    first, second = np.array(pairs, np.int64).reshape(-1, 2).T
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), (count, count))
    return np.asarray(connected_components(graph, directed=False)[1], np.int64)


def tap(winding: Winding) -> complex:
    return cmath.rect(winding.ratio, math.radians(winding.shift_degree))


class Circuit:
    """Buses that closed switches join are one node. The star points of transformers come last.

    Attributes
    ----------
    node, star : dict
        The node of each bus that has a path to a swing bus, and of each three-winding transformer's
        star point, by the transformer's position in the case.
    drawn : ndarray, shape (3, nodes)
        What each node draws is the sum of these rows times 1, |V| and |V|².
    """

    def __init__(self, case: Case) -> None:
        self.node = _energised(case)
        self._buses = self.count = max(self.node.values()) + 1
        self.star: dict[int, int] = {}
        shunts = [(s.bus, -s.power.conjugate() / case.base_mva) for s in case.shunts if s.on]
        # Each series impedance, with the node and the complex ratio at either end.
        series: list[tuple[int, complex, complex, int, complex]] = []
        for line in case.lines:
            if self._connected(line.on and not line.is_switch, line.buses):
                first, second = (self.node[bus] for bus in line.buses)
                series.append((first, 1, nonzero(line.impedance), second, 1))
                shunts += zip(
                    line.buses, (y + 0.5j * line.charging for y in line.shunts), strict=True
                )
        for position, unit in enumerate(case.transformers):
            windings = case.windings(unit)
            if self._connected(unit.on, (w.bus for w in windings)):
                shunts += [(w.bus, w.shunt) for w in windings]
                legs = [(self.node[w.bus], tap(w), w.impedance) for w in windings]
                if len(legs) == 2:
                    series.append((*legs[0], *legs[1][:2]))
                else:
                    series += [(*leg, self.count, 1) for leg in legs]
                    self.star[position], self.count = self.count, self.count + 1
        table = np.array(series, complex).reshape(-1, 5)
        self._ends = table[:, [0, 3]].real.astype(np.int64)
        self._taps, self._impedance = table[:, [1, 4]], table[:, 2]
        across = self._incidence(1 / self._taps)
        self.admittance = sparse.csr_array(
            across.conj().T @ sparse.diags_array(1 / self._impedance) @ across
            + sparse.diags_array(self._summed(shunts))
        )
        loads = [load for load in case.loads if load.on]
        parts = (
            [(x.bus, x.power) for x in loads] + [(s.bus, -s.power) for s in case.static if s.on],
            [(x.bus, x.current) for x in loads],
            [(x.bus, x.admittance) for x in loads],
        )
        self.drawn = np.array([self._summed(part) for part in parts]) / case.base_mva

    def _connected(self, on: bool, buses: Iterable[int]) -> bool:
        return on and all(bus in self.node for bus in buses)

    def _incidence(self, weights: Any) -> Any:
        """Return the matrix that gives each series impedance's first end less its second."""
        rows = np.repeat(np.arange(len(self._ends)), 2)
        values = (weights * np.array([1, -1])).ravel()
        return sparse.csr_array((values, (rows, self._ends.ravel())), (len(self._ends), self.count))

    def _summed(self, at_buses: Iterable[tuple[int, complex]]) -> Phasors:
        total = np.zeros(self.count, complex)
        for bus, value in at_buses:
            if bus in self.node:
                total[self.node[bus]] += value
        return total

    def joined(self, impedance: float) -> Indices:
        """Label alike the nodes that are joined by branches of no more than `impedance`."""
        return _components(self.count, self._ends[np.abs(self._impedance) <= impedance])

    def start_at(self, voltages: Mapping[int, complex]) -> Phasors:
        """Return the nodes' voltages from the buses', with each star point among its windings."""
        start = np.zeros(self.count, complex)
        for bus, node in self.node.items():
            start[node] = voltages[bus]
        legs = self._ends[:, 1] >= self._buses
        (outer, star), weight = self._ends[legs].T, 1 / np.abs(self._impedance[legs])
        np.add.at(start, star, weight * start[outer] / self._taps[legs, 0])
        start[self._buses :] /= np.bincount(star, weight, self.count)[self._buses :]
        return start

    def dc_start(self, generation: Phasors, angles: Mapping[int, float]) -> Phasors:
        """Return voltages of 1 pu at the angles of a DC power flow, in which `angles` are fixed."""
        across, weight = self._incidence(np.ones(self._ends.shape)), 1 / np.abs(self._impedance)
        matrix = sparse.csc_array(across.T @ sparse.diags_array(weight) @ across)
        shifts = np.angle(self._taps) @ [1, -1]
        power = (generation - self.drawn.sum(axis=0)).real + across.T @ (weight * shifts)
        angle, free = np.zeros(self.count), np.setdiff1d(np.arange(self.count), list(angles))
        angle[list(angles)] = list(angles.values())
        if free.size:
            angle[free] = spsolve(matrix[free][:, free], (power - matrix @ angle)[free])
        return np.asarray(np.exp(1j * angle))


def _energised(case: Case) -> dict[int, int]:
    """Return the node of each bus that has a path to a swing bus."""
    position = {bus: k for k, bus in enumerate(case.buses)}
    lines = [line for line in case.lines if case.live(line.on, line.buses)]
    switches = [[position[bus] for bus in line.buses] for line in lines if line.is_switch]
    links = [[position[bus] for bus in line.buses] for line in lines]
    for unit in case.transformers:
        if case.live(unit.on, buses := [winding.bus for winding in case.windings(unit)]):
            links += [[position[buses[0]], position[bus]] for bus in buses[1:]]
    islands, fused = (_components(len(position), pairs) for pairs in (links, switches))
    fed = np.isin(islands, islands[[bus.kind == SWING for bus in case.buses.values()]])
    nodes = np.unique(fused[fed], return_inverse=True)[1]
    return dict(zip(np.array(list(position))[fed].tolist(), nodes.tolist(), strict=True))
