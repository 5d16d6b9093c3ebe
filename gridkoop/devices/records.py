"""Which records of a dyr file belong to which generator or load."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from gridkoop.devices.device import SOURCES, rank
from gridkoop.devices.dyr import Dyr, Record
from gridkoop.devices.entries import SCOPES, Entered, Named
from gridkoop.network.solved import BASE_MVA, Load, PowerFlow, Source
from gridkoop.support.errors import GridkoopError, counted, listing, named


@dataclass
class Matched:
    """The records of each generator in service, in the order of their roles, and of each load."""

    units: dict[Source, list[Entered]] = field(default_factory=dict)
    loads: dict[Load, Entered] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def match(dyr: Dyr, flow: PowerFlow, labels: Mapping[int, str], skip_unknown: bool) -> Matched:
    matcher, name = _Matcher(flow, labels), dyr.path.name
    models = {model: Named.find(model) for model in {record.model for record in dyr.records}}
    for record in dyr.records:
        if known := models[record.model]:
            matcher.add(record, known)
    found = Matched(notes=list(dyr.notes))
    found.units = {
        source: sorted(own.values(), key=lambda entered: (rank(entered.role), entered.role))
        for source, own in matcher.units.items()
    }
    found.loads = {load: own[min(own)] for load, own in matcher.loads.items()}
    if unknown := [record for record in dyr.records if not models[record.model]]:
        each, share = _by_model(unknown), matcher.affected(unknown)
        if not skip_unknown:
            raise GridkoopError(
                f"{name} names models that no plugin provides: {each}.{share} Add them through the "
                "gridkoop_devices hook, or go on without them (skip_unknown=True, or "
                "--skip-unknown)."
            )
        found.notes.append(f"Left out, as no plugin provides them: {each}.")
        kinds = listing(sorted({record.model for record in unknown}), 30)
        found.warnings.append(f"The results are without the unknown models {kinds}.{share}")
    if matcher.idle:
        idle = counted(matcher.idle, "record is", "records are")
        found.notes.append(f"{name}: {idle} of generators that are out of service.")
    if matcher.unloaded:
        (found.notes if found.loads else found.warnings).append(
            f"{name}: no load in service has the record {listing(matcher.unloaded, 8)}."
        )
    if matcher.missing:
        found.warnings.append(
            f"{name} has records for generators that the network lacks: "
            f"{listing(matcher.missing, 8)}."
        )
    if matcher.repeated:
        found.warnings.append(
            f"{name}: a later record of the same role replaces {listing(matcher.repeated, 8)}."
        )
    found.warnings += [
        f"{name}: {model} at {named('bus', buses, 8)} has another number of values than PSS/E's "
        f"record. They are read as {layout}, and any others are zero."
        for (model, layout), buses in matcher.layouts.items()
    ]
    return found


def _by_model(records: Iterable[Record]) -> str:
    at = defaultdict(list)
    for record in records:
        at[record.model].append(record.bus)
    return "; ".join(
        f"{model[:40]} ({len(buses)}, at {'bus ' * buses[0].isdigit()}"
        f"{listing(dict.fromkeys(buses), 8)})"
        for model, buses in sorted(at.items())[:200]
    )


def share_of(part: Iterable[Source | Load], whole: Collection[Source | Load], what: str) -> str:
    """Return the active power of some generators or loads, in MW and as a share of all."""
    own, total = (sum(max(one.power.real, 0) for one in group) for group in (part, whole))
    return f"{BASE_MVA * own:,.0f} MW, or {own / (total or 1):.1%} of the {what}"


class _Matcher:
    def __init__(self, flow: PowerFlow, labels: Mapping[int, str]) -> None:
        self._flow = flow
        self._sources: dict[str, list[Source]] = defaultdict(list)
        for source in flow.sources:
            self._sources[labels[source.bus]].append(source)
        self._loads: dict[tuple[str, str], list[Load]] = defaultdict(list)
        for load in flow.loads:
            for key in zip(SCOPES, (labels[load.bus], *load.groups, ""), strict=True):
                self._loads[key].append(load)
        self.units: dict[Source, dict[str, Entered]] = defaultdict(dict)
        self.loads: dict[Load, dict[int, Entered]] = defaultdict(dict)
        self.layouts: dict[tuple[str, str], list[str]] = defaultdict(list)
        self.missing, self.unloaded, self.repeated = list[str](), list[str](), list[str]()
        self.idle = 0

    def _generators_of(self, record: Record) -> list[Source]:
        return [s for s in self._sources.get(record.bus, ()) if record.unit in (s.unit, "*")]

    def _loads_of(self, record: Record, scope: str) -> list[Load]:
        loads = self._loads.get((scope, "" if scope == SCOPES[-1] else record.bus), ())
        return [load for load in loads if record.unit in (load.unit, "*")]

    def add(self, record: Record, named: Named) -> None:
        if not record.bus.isdigit():
            raise GridkoopError(
                f"{record.place}: {record.model} is at {record.bus}, and must be at a bus number."
            )
        where, role = f"at {record.bus} id {record.unit}", named.model.role
        slots: list[tuple[dict[Any, Entered], object]]
        if role == "load":
            slot = SCOPES.index(named.scope)
            slots = [(self.loads[load], slot) for load in self._loads_of(record, named.scope)]
            self.unloaded += [f"{record.model} {where}"] * (not slots)
        else:
            here, name = self._generators_of(record), "generator" if role in SOURCES else role
            slots = [(self.units[source], name) for source in here if source.node is not None]
            self.missing += [f"{record.model} {where}"] * (not here)
            self.idle += bool(here and not slots)
        if slots:
            entered = named.entered(record)
            if entered.layout:
                self.layouts[record.model, entered.layout].append(record.bus)
            for own, key in slots:
                if key in own:
                    self.repeated.append(f"{own[key].record.model} {where}")
                own[key] = entered

    def affected(self, records: Iterable[Record]) -> str:
        """Say how much generation and load some records of unknown models stand for."""
        sources, loads = set[Source](), set[Load]()
        for record in records:
            scope, here = record.model.rpartition(":")[2][4:6], self._generators_of(record)
            found = self._loads_of(record, scope if scope in SCOPES else SCOPES[0])
            # A load may share its bus and id with a generator, and GENSAL ends as IEELAL does.
            of_load = scope in SCOPES[:-1] or record.model.startswith("USRLOD")
            if here and not (of_load and found):
                sources.update(here)
            else:
                loads.update(found)
        shares = [share_of(sources, self._flow.sources, "generation")] * bool(sources)
        shares += [share_of(loads, self._flow.loads, "load")] * bool(loads)
        return f" They affect {', and '.join(shares)}." * bool(shares)
