"""A solved net with its machines in place, and the switching states that it can take."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import networkx as nx
import numpy as np

from gridkoop.arrays import ComplexArray
from gridkoop.devices.placement import place
from gridkoop.devices.plant import MachineChoice, Plant, initialise
from gridkoop.devices.table import Table
from gridkoop.errors import GridkoopError, listing, unknown, within_limit
from gridkoop.network.generation import static_generation
from gridkoop.network.powerflow import BASE_MVA, PowerFlow
from gridkoop.network.reduction import KronReduction, Stamp
from gridkoop.network.topology import Circuit, Topology, label
from gridkoop.system.events import Event, Fault, LoadStep, Trip

MAX_MACHINES = 3_000
_LEAST_IMPEDANCE = 1e-10j


@dataclass(frozen=True)
class Switching:
    """What differs from the power flow: open circuits, added shunts, machines that have left."""

    opened: tuple[Circuit, ...] = ()
    shunts: tuple[tuple[int, complex], ...] = ()
    stopped: tuple[int, ...] = ()
    loose: tuple[int, ...] = ()


class Grid:
    def __init__(
        self,
        flow: PowerFlow,
        topology: Topology,
        rows: Table,
        choice: MachineChoice,
        typical: bool,
        plain: bool,
    ) -> None:
        self.flow, self.topology, self.rows = flow, topology, rows
        self.choice, self.typical, self.plain = choice, typical, plain
        self.frequency_hz = float(flow.net.f_hz)
        placed = place(flow, topology, rows, typical)
        sites, slacks = placed.sites, placed.slacks
        within_limit("Too many machines", len(sites), MAX_MACHINES)
        if plain and len(sites) > 1:
            raise GridkoopError("States can go without a machine's name only with one machine.")
        self._nodes = {site.name: site.node for site in sites}
        island = nx.node_connected_component(topology.graph, sites[0].node)
        if apart := [site.name for site in sites if site.node not in island]:
            raise GridkoopError(
                f"The net is split: machine {listing(apart)} has no path to machine "
                f"{sites[0].name}. Study each part as a net of its own."
            )
        nodes, (angle, group) = np.array(list(self._nodes.values())), topology.angles
        phasors = [(float(abs(flow.voltage[node])), float(angle[node])) for node in nodes]
        self.plants, notes = initialise(sites, phasors, self.frequency_hz, choice, typical)
        self._fixed = {s.node: complex(flow.voltage[s.node]) for s in slacks if s.node is not None}
        self.offsets = group[nodes]
        self.references = tuple(float(angle[n] - group[n]) for n in self._fixed if n in island)
        if slacks:
            buses = listing(dict.fromkeys(topology.labels[slack.bus] for slack in slacks))
            notes.append(f"Bus {buses} is an infinite bus: a slack with no machine data.")
        static, self.warnings = static_generation(flow, placed.sources)
        self.notes = (*static, *notes, *rows.notes, *placed.notes)
        self.warnings += rows.warnings
        # Whatever a node takes beyond its machines' output is load, whichever table it is in.
        load = -flow.voltage * np.conj(flow.admittance @ flow.voltage)
        np.add.at(load, nodes, [site.power for site in sites])
        #: The admittance of each node's load.
        self.loads: ComplexArray = load.conj() / np.abs(flow.voltage) ** 2
        self._connect(flow.admittance, self.loads, self.plants, {})

    def _connect(
        self,
        admittance: Any,
        loads: ComplexArray,
        plants: Sequence[Plant],
        factors: Mapping[tuple[str, int], float],
    ) -> None:
        from scipy.sparse import diags_array

        self._factors, nodes = factors, np.array(list(self._nodes.values()))
        self._internal = 1 / (1j * np.array([plant.reactance for plant in plants]))
        self._network = KronReduction(
            admittance + diags_array(loads), nodes, self._internal, self._fixed
        )

    def varied(
        self, plants: Sequence[Plant], loads: ComplexArray, factors: Mapping[tuple[str, int], float]
    ) -> "Grid":
        """Return this grid with other reactances and loads, and branch admittances by `factors`."""
        from scipy.sparse import coo_array

        admittance = self.flow.admittance
        if sections := [(s, f) for e, f in factors.items() for s in self.topology.sections[e]]:
            ends = np.array([section.nodes for section, _ in sections])
            values = np.ravel([(factor - 1) * section.stamp for section, factor in sections])
            places = np.repeat(ends, 2, axis=1).ravel(), np.tile(ends, 2).ravel()
            admittance = admittance + coo_array((values, places), admittance.shape)
        other = copy.copy(self)
        other._connect(admittance, loads, plants, factors)
        return other

    def switch(self, state: Switching, events: Sequence[Event]) -> Switching:
        """Return `state` with `events` in force as well."""
        opened, shunts, stopped = list(state.opened), list(state.shunts), list(state.stopped)
        for event in events:
            if isinstance(event, Trip):
                opened.append(self.topology.circuit(event.branch))
                if opened[-1] in opened[:-1]:
                    raise GridkoopError(f"{self.topology.name(opened[-1])} is already open.")
            elif isinstance(event, Fault | LoadStep):
                shunts.append(self._shunt(event))
            elif label(event.machine) in self._nodes:
                stopped.append(list(self._nodes).index(label(event.machine)))
            else:
                raise unknown("machine name", event.machine, self._nodes)
        if len(set(stopped)) == len(self.plants):
            raise GridkoopError("The trip leaves no machine running.")
        switched = Switching((*opened,), (*shunts,), tuple(sorted(set(stopped))), state.loose)
        if len(opened) == len(state.opened):
            return switched
        return replace(switched, loose=tuple(self.topology.loose_nodes(opened, self._nodes)))

    def _shunt(self, event: Fault | LoadStep) -> tuple[int, complex]:
        node = self.topology.node(event.bus)
        if node in self._fixed:
            raise GridkoopError(
                f"Bus {event.bus} is an infinite bus, which holds its voltage whatever happens "
                "there."
            )
        if isinstance(event, Fault):
            small = abs(event.impedance) < abs(_LEAST_IMPEDANCE)
            return node, 1 / complex(_LEAST_IMPEDANCE if small else event.impedance)
        power = complex(event.p_mw, -event.q_mvar) / BASE_MVA
        return node, power / float(abs(self.flow.voltage[node])) ** 2

    def reduced(self, state: Switching) -> ComplexArray:
        shunts = [*state.shunts, *((node, 1.0) for node in state.loose)]
        shunts += [(self.plants[i].site.node, -self._internal[i]) for i in state.stopped]
        stamps: list[Stamp] = [([node], np.array([[value]], complex)) for node, value in shunts]
        for circuit in state.opened:
            sections = self.topology.sections[circuit.element]
            share = self._factors.get(circuit.element, 1.0) / circuit.of
            stamps += [(section.nodes, -share * section.stamp) for section in sections]
        reduced = self._network.reduced(stamps)
        reduced[list(state.stopped)] = reduced[:, list(state.stopped)] = 0
        return reduced

    def describe(self, state: Switching) -> str:
        """Return the topology: a digest of the connections, then the outages in words."""
        out = sorted(map(self.topology.name, state.opened))
        out += [f"machine {self.plants[i].site.name}" for i in state.stopped]
        digest = self.topology.signature(state.opened) + "".join(f"-{i}" for i in state.stopped)
        if state.shunts:
            digest += "".join(f"+{node}" for node, _ in state.shunts)
            out.append("its original load")
        return f"{digest} ({'without ' + listing(out) if out else 'as built'})"
