"""Which row of the machine table stands for which generator of the net."""

import math
from collections import defaultdict
from dataclasses import dataclass

from gridkoop.errors import GridkoopError, listing
from gridkoop.grid.powerflow import BASE_MVA, PowerFlow, Source
from gridkoop.grid.table import Row
from gridkoop.grid.topology import Topology


@dataclass(frozen=True)
class Site:
    """A machine's place in the net, and its output in pu on 100 MVA."""

    name: str
    bus: str
    node: int
    power: complex
    rating_mva: float
    row: Row


def place(
    flow: PowerFlow, topology: Topology, rows: list[Row], typical: bool
) -> tuple[list[Site], list[Source]]:
    """Return the machines, in the table's order, and the slacks that are infinite buses."""
    at_bus: dict[int, list[Source]] = defaultdict(list)
    for source in flow.sources:
        at_bus[source.bus].append(source)
    rows_at: dict[int, list[Row]] = defaultdict(list)
    for row in rows:
        rows_at[_bus_of(row, flow, topology, at_bus)].append(row)
    found: dict[int, tuple[Source, complex, Row]] = {}
    used: set[Source] = set()
    for bus, group in rows_at.items():
        for row, sources, share in _match(group, at_bus[bus]):
            live = [source for source in sources if source.node is not None]
            if live:
                found[id(row)] = live[0], share * sum(source.power for source in live), row
                used.update(live)
    placed = [found[id(row)] for row in rows if id(row) in found]
    left = [s for s in flow.sources if s.node is not None and s.table != "sgen" and s not in used]
    # Converted cases give their slack a largest output, and there it is a real generator.
    guessed = [s for s in left if typical and (s.table == "gen" or s.max_p_mw < 1e5)]
    if missing := [s for s in left if not s.slack and s not in guessed]:
        buses = listing(dict.fromkeys(topology.labels[source.bus] for source in missing), 60)
        raise GridkoopError(
            f"No machine data for the generators at bus {buses}. Add rows for them, or ask for "
            "typical values (typical=True, or --typical)."
        )
    placed += [(s, s.power, _typical_row(s)) for s in sorted(guessed, key=lambda s: s.bus)]
    if not placed:
        raise GridkoopError("The net has no machine in service, so nothing can swing.")
    return _named(placed, topology), [source for source in left if source not in guessed]


def _bus_of(row: Row, flow: PowerFlow, topology: Topology, at_bus: dict[int, list[Source]]) -> int:
    if row.text("bus") is None:
        raise GridkoopError(f"{row.place}: the bus is empty.")
    try:
        bus = topology.bus(row.text("bus"))
    except GridkoopError as error:
        raise GridkoopError(f"{row.place}: b{str(error)[1:]}") from None
    if at_bus.get(bus):
        return bus
    for source in flow.sources:  # one joined to it by a closed switch
        if source.node is not None and source.node == flow.node_of.get(bus):
            return source.bus
    others = listing(
        dict.fromkeys(topology.labels[s.bus] for s in flow.sources if s.table != "sgen")
    )
    raise GridkoopError(
        f"{row.place}: bus {row.text('bus')} has no generator (they are at {others}). "
        "Check whether bus_ids should be 'index' or 'name'."
    )


def _match(rows: list[Row], sources: list[Source]) -> list[tuple[Row, list[Source], float]]:
    """Pair the rows of one bus with its sources, each with its share of their output."""
    if any(row.text("gen") is not None for row in rows):
        return [(row, [_indexed(row, rows, sources)], 1.0) for row in rows]
    wanted = [row for row in rows if row.flag("in_service", True)]
    gens = [source for source in sources if source.table == "gen"]
    rotating = [source for source in sources if source.table != "sgen"]
    pools = [gens, rotating, sources]
    live = [[source for source in pool if source.node is not None] for pool in pools]
    for group, pool in zip(
        [wanted] * 2 + [rows] * 3 + [wanted], [*live[:2], *pools, live[2]], strict=True
    ):
        if len(group) == len(pool):
            return [(row, [s], 1.0) for row, s in zip(group, pool, strict=True) if row in wanted]
    pool = live[0] or live[1] or ([] if rotating else live[2])
    if len(wanted) > 1 and len(pool) > 1:
        raise GridkoopError(
            f"{rows[0].place}: bus {rows[0].text('bus')} has {len(pool)} generators in service "
            f"and {len(wanted)} rows. Add a column gen with each row's index in net.gen."
        )
    total = sum(map(_rating, wanted))
    return [(row, pool, _rating(row) / total) for row in wanted]


def _indexed(row: Row, rows: list[Row], sources: list[Source]) -> Source:
    index = row.text("gen")
    table = "ext_grid" if index is None else "gen"
    fits = [s for s in sources if s.table == table and index in (None, str(s.index))]
    if not fits or [other.text("gen") for other in rows].count(index) > 1:
        raise GridkoopError(f"{row.place}: gen {index} is not at this bus, or has two rows.")
    return fits[0]


def _rating(row: Row) -> float:
    rating = row.number("sn_mva")
    if rating is None and any(c.strip().lower() == "sn_mva" for c in row.columns):
        raise GridkoopError(f"{row.place}: sn_mva is empty; write 100 for data on 100 MVA.")
    if rating is not None and rating <= 0:
        raise GridkoopError(f"{row.place}: sn_mva is {rating:g}, and must be positive.")
    return BASE_MVA if rating is None else rating


def _typical_row(source: Source) -> Row:
    rating = source.rating_mva
    if not (math.isfinite(rating) and rating > 0):
        largest = source.max_p_mw if source.max_p_mw < 1e5 else 0.0
        rating = max(1.25 * abs(source.power) * BASE_MVA, largest, 1.0)
    return Row(f"{source.table} {source.index}", {"snmva": rating})


def _named(placed: list[tuple[Source, complex, Row]], topology: Topology) -> list[Site]:
    buses = [row.text("bus") or topology.labels[source.bus] for source, _, row in placed]
    sites: dict[str, Site] = {}
    for position, (bus, (source, power, row)) in enumerate(zip(buses, placed, strict=True)):
        default = f"{bus}_{buses[: position + 1].count(bus)}" if buses.count(bus) > 1 else bus
        name = row.text("name") or default
        if name in sites:
            raise GridkoopError(f"{row.place}: there is already a machine named {name}.")
        assert source.node is not None
        sites[name] = Site(name, bus, source.node, power, _rating(row), row)
    return list(sites.values())
