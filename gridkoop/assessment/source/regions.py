"""The parts of a network between which the meters can tell the flows."""

from collections import defaultdict
from dataclasses import dataclass

import networkx as nx
import numpy as np

from gridkoop.assessment.source.meters import Meter
from gridkoop.network.solved import PowerFlow
from gridkoop.network.topology import Topology
from gridkoop.support.arrays import ComplexArray, FloatArray
from gridkoop.support.errors import GridkoopError, listing


@dataclass(frozen=True)
class Circuit:
    """Its `stamp` is the admittance seen from the first of its two buses."""

    id: str
    stamp: ComplexArray


class Network:
    """Buses by name. Those that closed switches join go by the name of one of them."""

    def __init__(self, flow: PowerFlow, topology: Topology) -> None:
        self.flow, self.topology = flow, topology
        self.at: dict[int, list[str]] = defaultdict(list)
        for bus, node in flow.node_of.items():
            self.at[node].append(topology.labels[bus])
        self.node = {name: node for node, names in self.at.items() for name in names}
        self.graph = nx.Graph(section.nodes for section in flow.sections)
        self.graph.add_nodes_from(self.at)
        self.circuits: dict[tuple[int, int], list[Circuit]] = defaultdict(list)
        ids = {branch.element: branch.id for branch in flow.branches}
        for section in flow.sections:
            a, b = section.nodes
            name = (ids.get(section.element) or "").strip() or str(len(self.circuits[a, b]) + 1)
            self.circuits[a, b].append(Circuit(name, section.stamp))
            self.circuits[b, a].append(Circuit(name, section.stamp[::-1, ::-1]))
        self.generating = {source.node for source in flow.sources}

    def bus_of(self, plant: str) -> str:
        """A plant is named for its bus, with the unit's id after it where there are several."""
        return plant if plant in self.node else plant.rpartition("_")[0]

    def edge(self, meter: Meter) -> tuple[int, int] | None:
        """Return the nodes at a meter's two ends. The far one may be a transformer's star point."""
        a, b = self.node.get(meter.bus), self.node.get(meter.far)
        if a is None or b is None:
            return None
        stars = [node for node in self.graph[a] if node not in self.at and node in self.graph[b]]
        return (a, b) if b in self.graph[a] else (a, stars[0]) if stars else None


@dataclass(frozen=True, eq=False)
class Regions:
    """For each region its `buses`, and for each meter the two regions at its `ends`. A region's
    row of the `incidence` turns the meters' flows into its net outflow.
    """

    buses: list[tuple[str, ...]]
    ends: list[tuple[int, int]]
    incidence: FloatArray
    #: The machine's name, for a region that is one plant alone.
    plants: dict[int, str]
    warnings: list[str]


def regions_of(meters: list[Meter], network: Network | None) -> Regions:
    """With a network, buses that an unmonitored branch joins are one region. With none, each bus
    that the meters name is taken for one.
    """
    edges: list[tuple[object, object] | None]
    shares: FloatArray
    warnings, groups = [], list[tuple[tuple[str, ...], set[object]]]()
    if network is None:
        edges = [(m.bus, m.far) if m.far else (m, None) for m in meters]
        names = dict.fromkeys(bus for m in meters if m.far for bus in (m.bus, m.far))
        groups, shares = [((bus,), {bus}) for bus in names], np.ones(len(meters))
    else:
        edges = [
            network.edge(m) if m.far else (m, network.node.get(network.bus_of(m.bus)))
            for m in meters
        ]
        edges = [edge if edge and edge[1] is not None else None for edge in edges]
        if strange := [m for m, edge in zip(meters, edges, strict=True) if edge is None]:
            if len(strange) > len(meters) / 2:
                raise GridkoopError(
                    f"The network is not the record's. It lacks {listing(strange, 6)}."
                )
            warnings.append(f"The network lacks {listing(strange)}. Their flows are left out.")
        graph = network.graph.copy()
        graph.remove_edges_from(edge for edge in edges if edge)
        groups = [
            (tuple(sorted((n for node in own for n in network.at.get(node, ())), key=_order)), own)
            for own in nx.connected_components(graph)
        ]
        shares = _shares(meters, edges, network)
    plants = {len(groups) + k: m.bus for k, m in enumerate(m for m in meters if not m.far)}
    for name in plants.values():
        groups.append(
            ((network.bus_of(name) if network else name.partition("_")[0],), {Meter(name)})
        )
    where = {member: k for k, (_, members) in enumerate(groups) for member in members}
    incidence, ends = np.zeros((len(groups) + 1, len(meters))), []
    for k, edge in enumerate(edges):
        near, far = (where.get(end, -1) for end in edge or (None, None))
        ends.append((near, far))
        if edge and near != far:
            incidence[near, k] = shares[k]
            incidence[far, k] = -shares[k] * (edge[::-1] not in edges)  # it may have its own
    return Regions([buses for buses, _ in groups], ends, incidence[:-1], plants, warnings)


def _order(bus: str) -> tuple[int, str]:
    return len(bus), bus


def _shares(
    meters: list[Meter], edges: list[tuple[object, object] | None], network: Network
) -> FloatArray:
    """Return what turns the flows of monitored circuits into those of all that are in parallel."""
    shares = np.ones(len(meters))
    for k, edge in enumerate(edges):
        circuits = network.circuits.get(edge, []) if edge else []  # type: ignore[arg-type]
        seen = {m.circuit for m, other in zip(meters, edges, strict=True) if other == edge}
        sizes = {circuit.id: abs(circuit.stamp[0, 1]) for circuit in circuits}
        if sizes:
            known = seen <= sizes.keys()
            shares[k] = (
                sum(sizes.values()) / sum(map(sizes.__getitem__, seen))
                if known
                else max(len(sizes) / len(seen), 1)
            )
    return shares
