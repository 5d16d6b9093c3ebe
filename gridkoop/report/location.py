"""The report of where oscillations come from."""

from functools import partial
from typing import Any

import networkx as nx
import numpy as np

from gridkoop.assessment.source.locate import Located, Source
from gridkoop.report import drawing
from gridkoop.report.document import Block, Document, Picture, Table, Text, notes, number
from gridkoop.support.errors import listing

_MOST_DRAWN, _MOST_NODES = 4, 300
_ARROW, _LABEL = 0.03, 0.2  # of the largest flow


def location_document(name: str, found: Located) -> Document:
    verdict = " ".join(_verdict(found, source) for source in found.sources)
    blocks: list[Block] = [Text(verdict or "No sustained oscillation stands out from the noise.")]
    for source in found.sources[:_MOST_DRAWN]:
        flow, meters = source.oscillation.flow, found.data.meters
        rows = [
            [
                str(m),
                found.title(m.bus),
                found.title(m.far),
                number(flow[k], ".3g"),
                number(error, ".1g"),
            ]
            for k in np.argsort(-np.abs(flow))
            for m, error in [(meters[k], source.oscillation.variance[k] ** 0.5)]
        ]
        blocks += [
            Text(f"The oscillation at {source.row['frequency_hz']:.3f} Hz", "heading", False),
            Picture(
                "The monitored branches. An arrow is as wide as its flow of dissipating energy, "
                "and the source's buses are red. Dotted lines stand for unmonitored paths.",
                partial(_map, found, source),
                (9, 7),
            ),
            Picture(
                "The largest swing of a power, and the energy that has left each region. A "
                "source's rises steadily. The oscillation lasts through the shaded time.",
                partial(_evidence, found, source),
                (9, 5),
            ),
            Table("Flows of energy", ["meter", "at", "towards", "pu/s", "±"], rows, brief=False),
        ]
    blocks += [*notes(found.notes), *notes(found.warnings, "warning", brief=False)]
    data = {
        "sources": [s.row for s in found.sources],
        "notes": found.notes,
        "warnings": found.warnings,
    }
    sheet = found.table.map(lambda x: " ".join(map(str, x)) if isinstance(x, list) else x)
    return Document(f"Sources of oscillation in {name}", blocks, data, sheet)


def _bus(found: Located, bus: object) -> str:
    return f"bus {bus} ({found.title(str(bus))})".removesuffix(" ()")


def _verdict(found: Located, source: Source) -> str:
    row, buses = source.row, source.row["buses"]
    text = (
        f"An oscillation of {row['amplitude_mw']:.3g} MW or Mvar at {row['frequency_hz']:.3f} Hz "
        f"lasts from about {row['start_s']:.0f} to {row['end_s']:.0f} s. "
    )
    if not source.oscillation.forced:
        text += "It swells and fades like a barely damped mode, so no source is named."
    elif not buses:
        text += "Its source is undetermined: the flows of energy point nowhere."
    elif row["machine"]:
        text += f"It comes from machine {row['machine']}."
    elif len(buses) == 1:
        text += f"It comes from {_bus(found, buses[0])}{' or beyond' * (found.network is None)}."
    else:
        text += (
            f"It comes from a region of {len(buses)} buses, which the meters cannot tell apart: "
            f"{listing(buses, 10)}."
        )
        if row["likeliest_bus"] is not None:
            first = _bus(found, row["likeliest_bus"])
            text += f" The most energy enters the monitored branches at {first}."
    text += f" The {row['cause']} is the likelier cause." * bool(row["cause"])
    harmonics = listing(f"{frequency:.2f}" for frequency in row["harmonics_hz"])
    return text + f" It has harmonics at {harmonics} Hz." * bool(harmonics)


def _graph(found: Located, flow: Any) -> tuple[Any, dict[tuple[str, str], float]]:
    """Return the monitored buses, joined by their branches and by the shortest other paths."""
    flows: dict[tuple[str, str], float] = {}
    network, meters = found.network, found.data.meters
    for k in np.argsort(-np.abs(flow))[:_MOST_NODES]:
        meter = meters[k]
        beyond = network.bus_of(meter.bus) if network else "grid"
        ends = (meter.bus, meter.far) if meter.far else (str(meter), beyond)
        if ends[::-1] not in flows:
            flows[ends] = flows.get(ends, 0.0) + float(flow[k])
    graph = nx.Graph(list(flows))
    nx.set_edge_attributes(graph, 1.0, "weight")
    if network is not None:
        known, apart = [bus for bus in graph if bus in network.node], graph.copy()
        for bus in known:
            hops = nx.single_source_shortest_path_length(network.graph, network.node[bus])
            reached = (b for b in known if network.node[b] in hops and not apart.has_edge(bus, b))
            apart.add_weighted_edges_from((bus, b, 1 + hops[network.node[b]] / 3) for b in reached)
        graph.add_edges_from(nx.minimum_spanning_edges(apart))
    return graph, flows


def _map(found: Located, source: Source, figure: Any) -> None:
    graph, flows = _graph(found, source.oscillation.flow)
    lengths = dict(nx.shortest_path_length(graph, weight="weight"))
    far = 1 + max(max(own.values()) for own in lengths.values())
    where = nx.kamada_kawai_layout(
        graph, {a: dict.fromkeys(graph, far) | lengths[a] for a in graph}
    )
    axes, top = figure.subplots(), max(map(abs, flows.values())) or 1.0
    for a, b in graph.edges:
        style = "-" if (a, b) in flows or (b, a) in flows else ":"
        axes.plot(*np.array([where[a], where[b]]).T, style, color=drawing.GREY, linewidth=0.8)
    named = set()
    for ends, value in flows.items():
        start, end = ends if value > 0 else ends[::-1]
        named |= set(ends) if abs(value) > _LABEL * top or len(graph) < 30 else set()
        if (part := abs(value) / top) > _ARROW:
            arrow = {"arrowstyle": "-|>", "color": drawing.BLUE, "linewidth": 0.5 + 4 * part}
            axes.annotate(
                "", where[end], where[start], arrowprops=arrow | {"shrinkA": 3, "shrinkB": 3}
            )
    machine = source.row["machine"]
    inside = {f"plant {machine}"} if machine else set(map(str, source.row["buses"]))
    for bus, place in where.items():
        axes.plot(
            *place,
            "o",
            color=drawing.RED if bus in inside else drawing.GREY,
            markersize=5,
            zorder=4,
        )
        look = (
            {"fontsize": 9, "weight": "bold"}
            if bus in named
            else {"fontsize": 6, "color": drawing.GREY}
        )
        axes.annotate(
            drawing.short(bus), place, (4, 4), textcoords="offset points", zorder=5, **look
        )
    axes.set_axis_off()


def _evidence(found: Located, source: Source, figure: Any) -> None:
    own, data, regions = source.oscillation, found.data, found.regions
    top, bottom = figure.subplots(2, sharex=True)
    part, k = np.unravel_index(
        np.abs(own.amplitudes[2:, own.active]).mean(axis=1).argmax(), (2, len(data.meters))
    )
    power = np.where(data.known[:, k], (data.power.imag if part else data.power.real)[:, k], np.nan)
    top.plot(data.t, 100 * power, linewidth=0.6, label=drawing.short(str(data.meters[k])))
    top.set(ylabel="Mvar" if part else "MW")
    energy = np.cumsum(own.flows @ regions.incidence.T, axis=0) * (own.t[1] - own.t[0])
    names = [
        f"plant {regions.plants[k]}"
        if k in regions.plants
        else " and ".join([*buses[:1], *[f"{len(buses) - 1} more"] * (len(buses) > 1)])
        for k, buses in enumerate(regions.buses)
    ]
    drawing.leading(bottom, own.t, energy, names, np.argsort(-np.abs(energy[-1])).tolist())
    bottom.set(xlabel="time, s", ylabel="energy, pu")
    for axes in (top, bottom):
        axes.axvspan(source.row["start_s"], source.row["end_s"], color=drawing.ORANGE, alpha=0.1)
        drawing.side_legend(axes)
