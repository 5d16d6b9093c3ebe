"""`locate`: each sustained oscillation of a record, and the region that it comes from."""

import contextlib
import functools
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gridkoop.assessment.source.cause import likelier_cause
from gridkoop.assessment.source.meters import Measured, measured
from gridkoop.assessment.source.oscillations import Oscillation, oscillations
from gridkoop.assessment.source.regions import Network, Regions, regions_of
from gridkoop.casefiles.load import load_case
from gridkoop.casefiles.networks import Edits, solved_network
from gridkoop.grid.model import GridModel
from gridkoop.network.powerflow import solve
from gridkoop.network.topology import Topology
from gridkoop.recordings.cleaning import cleaned
from gridkoop.recordings.reading import read
from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import GridkoopError, warn
from gridkoop.support.parallel import one_thread
from gridkoop.support.public import public

COLUMNS = [
    "frequency_hz", "buses", "status", "likeliest_bus", "machine", "cause", "energy_flow",
    "amplitude_mw", "start_s", "end_s", "harmonics_hz",
]  # fmt: skip
_SIGNIFICANT = 4.0  # deviations
_SCATTER = 0.5  # the deviation of a mean, as a part of the windows' own
#: A source's outflow as a part of the largest flow: for the first, and for a further one.
_DOMINANT, _FURTHER = 0.4, 0.35
_MULTIPLE, _FAINT = 0.006, 0.15  # Hz off a whole multiple; a part of the fundamental's amplitude
_NO_NETWORK = (
    "With no network, a bus is only where the energy enters the monitored branches. The source may "
    "lie anywhere behind it. Give --network for the region that the measurements support."
)


@dataclass(frozen=True, eq=False)
class Source:
    """One row of the result, with the `region` that it names, if any."""

    row: dict[str, Any]
    oscillation: Oscillation
    region: int | None


@dataclass(frozen=True, eq=False)
class Located:
    data: Measured
    regions: Regions
    sources: list[Source]
    network: Network | None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def table(self) -> Any:
        import pandas as pd

        table = pd.DataFrame([source.row for source in self.sources], columns=COLUMNS)
        for name in ("likeliest_bus", "machine", "cause"):
            table[name] = pd.Series([source.row[name] for source in self.sources], dtype=object)
        table.attrs |= {"notes": tuple(self.notes), "warnings": tuple(self.warnings)}
        return table

    def title(self, bus: str) -> str:
        known = self.network is not None and bus in self.network.node
        return (
            self.network and known and self.network.topology.title(bus)
        ) or self.data.titles.get(bus, "")


@public
def locate(
    recording: Any,
    network: Any = None,
    *,
    band: tuple[float, float] = (0.1, 5.0),
    columns: Mapping[str, str] | None = None,
) -> Any:
    """Find each sustained oscillation, and its source by the flow of dissipating energy.

    Parameters
    ----------
    recording : Trajectory, DataFrame or path
        Voltage phasors, with currents or powers of branches or plants. A folder is one record.
    network : Model, pandapower net, str or path, optional
        It tells which branches are not monitored. With dynamic data, it also tells the cause.
    band : (float, float)
        The frequencies to seek, in Hz.
    columns : mapping of str to str, optional
        From names such as ``vm_7`` or ``p_7-8:1`` to the columns that hold them.

    Returns
    -------
    DataFrame
        A row for each source, strongest first, as docs/oscillations.md describes it. ``buses`` is
        empty where the ``status`` is "undetermined".

    Examples
    --------
    >>> import gridkoop as gk
    >>> import numpy as np
    >>> model = gk.load_case("kundur-detailed").with_inputs(["vref_3"])
    >>> run = gk.simulate(model, 60, 1 / 30, inputs={"vref_3": lambda t: 0.01 * np.sin(5 * t)})
    >>> found = gk.locate(gk.measure(model, run, noise=1e-4), "kundur-detailed")
    >>> found.machine.tolist(), found.cause.tolist(), found.frequency_hz.round(2).tolist()
    (['3'], ['exciter'], [0.8])
    """
    return located(read(recording), network, band, columns or {}).table


def located(
    recording: Any, given: Any, band: tuple[float, float], columns: Mapping[str, str]
) -> Located:
    if not (np.shape(band) == (2,) and 0 <= band[0] < band[1]):
        raise GridkoopError(f"The band is a start and a later end, not {band!r}.")
    recording = cleaned(recording)
    data = measured(recording, columns)
    if isinstance(given, str | os.PathLike) and Path(given).suffix.lower() in ("", ".toml"):
        given = load_case(given)
    network = _network(given)
    regions = regions_of(data.meters, network)
    found = Located(data, regions, [], network, [*recording.notes, *data.notes])
    found.warnings.extend(
        [*regions.warnings, *(n for n in found.notes if n.startswith("Left out"))]
    )
    model = functools.cache(lambda: _dynamics(given, found.notes))
    with one_thread():
        for own in sorted(oscillations(data, band), key=lambda own: own.frequency):
            named = _causes(found, model, own) if own.forced else {}
            sources = [_source(found, own, *pair) for pair in named.items() or [(None, None)]]
            if fundamental := [s for s in found.sources if _is_harmonic(sources[0], s)]:
                fundamental[0].row["harmonics_hz"].append(own.frequency)
            else:
                found.sources.extend(sources)
    found.sources.sort(key=lambda s: (s.region is None, -s.row["amplitude_mw"]))
    if network is None and found.sources:
        found.notes.append(_NO_NETWORK)
    for text in found.warnings:
        warn(text)
    return found


def _network(given: Any) -> Network | None:
    if given is None:
        return None
    if isinstance(given, str | os.PathLike):
        flow = solved_network(Path(given).name, Path(given).parent, Edits())
        return Network(flow, Topology(flow, "index"))
    if isinstance(given, GridModel):
        given.grid.require_network()
        return Network(given.grid.flow, given.grid.topology)
    if not (isinstance(given, dict) and "bus" in given):
        raise GridkoopError("network is a grid case, a pandapower net or the path of a network.")
    return Network(flow := solve(given), Topology(flow, "index"))


def _causes(found: Located, model: Callable[[], Any], own: Oscillation) -> dict[int, str | None]:
    """Return each region to be named, with its likelier cause."""
    if producers := _producers(found.regions, own):
        return {k: _cause(found, model, own, k) for k in producers}
    # A flow that is within the noise is enough where the plant's model bears it out.
    outflow = found.regions.incidence @ own.flow
    top = int(outflow.argmax())
    cause = _cause(found, model, own, top) if outflow[top] > 0 else None
    return {top: cause} if cause else {}


def _producers(regions: Regions, found: Oscillation) -> list[int]:
    """Return the regions whose net outflow is beyond the noise, and accounts for the flows."""
    flow, deviation = found.flow, np.sqrt(found.variance)
    outflow, spread = regions.incidence @ flow, np.sqrt(regions.incidence**2 @ found.variance)
    clear = np.abs(flow) * (np.abs(flow) > _SIGNIFICANT * deviation)
    clear *= [near >= 0 for near, _ in regions.ends]
    # Where the meters' backgrounds move together, the scatter over time is the closer bound.
    scatter = (found.flows[found.active] @ regions.incidence.T).std(axis=0)
    spread = np.minimum(spread, _SCATTER * scatter)
    order = [int(k) for k in np.argsort(-outflow) if outflow[k] > _SIGNIFICANT * spread[k]]
    if order and outflow[order[0]] > _DOMINANT * clear.max():
        return [k for k in order if outflow[k] > _FURTHER * max(outflow[order[0]], clear.max())]
    # The largest flow may begin and end within one region.
    near, far = regions.ends[int(clear.argmax())]
    inside = clear.any() and near == far and outflow[near] > -_DOMINANT * clear.max()
    return [near] * bool(inside)


def _source(found: Located, own: Oscillation, region: int | None, cause: str | None) -> Source:
    t, regions = own.t[own.active], found.regions
    first, last = found.data.t[[0, -1]]
    row: dict[str, Any] = dict.fromkeys(COLUMNS) | {
        "frequency_hz": own.frequency,
        "buses": [],
        "status": "undetermined",
        "amplitude_mw": 100 * own.swing,
        "start_s": float(first if own.active.start == 0 else t[0]),
        "end_s": float(last if own.active.stop == len(own.t) else t[-1]),
        "harmonics_hz": [],
    }
    if region is not None:
        likeliest = _likeliest(found.data, own.flow, regions.buses[region])
        buses = [*regions.buses[region], *_units_behind(found, region)]
        row |= {
            "buses": [*map(_named, buses)],
            "status": "located",
            "cause": cause,
            "likeliest_bus": likeliest,
            "machine": regions.plants.get(region),
            "energy_flow": float(regions.incidence[region] @ own.flow),
        }
    return Source(row, own, region)


def _units_behind(found: Located, region: int) -> list[str]:
    """An exciter's energy may first show beyond its step-up transformer, so a region takes in the
    generators that hang on it alone.
    """
    network, inside = found.network, found.regions.buses[region]
    if network is None or region in found.regions.plants:
        return []
    beside = {other for bus in inside for other in network.graph[network.node[bus]]}
    units = (n for n in beside & network.generating if network.graph.degree[n] == 1)
    return sorted(bus for node in units for bus in network.at[node] if bus not in inside)


def _likeliest(data: Measured, flow: FloatArray, buses: tuple[str, ...]) -> int | str | None:
    """Return the bus at which the most energy enters the monitored branches."""
    balance = dict.fromkeys(buses, 0.0)
    pairs = {(meter.bus, meter.far) for meter in data.meters}
    for meter, value in zip(data.meters, flow.tolist(), strict=True):
        if meter.far and meter.bus in balance:
            balance[meter.bus] += value
        if meter.far in balance and (meter.far, meter.bus) not in pairs:
            balance[meter.far] -= value
    best = max(balance, key=balance.__getitem__, default="")
    if not best or (len(buses) > 1 and balance[best] <= 0):
        return None
    return _named(best)


def _named(bus: str) -> int | str:
    return int(bus) if bus.isdecimal() and bus == str(int(bus)) else bus


def _is_harmonic(source: Source, of: Source) -> bool:
    """A multiple of another frequency is its harmonic, unless it clearly has its own source."""
    own, base = source.oscillation, of.oscillation
    both = slice(max(own.active.start, base.active.start), min(own.active.stop, base.active.stop))
    if both.start >= both.stop or (order := round(own.frequency / base.frequency)) < 2:
        return False
    if abs(np.median(own.frequencies[both] / order - base.frequencies[both])) > _MULTIPLE:
        return False
    return source.region in (None, of.region) or own.swing < _FAINT * base.swing


def _cause(found: Located, model: Callable[[], Any], own: Oscillation, region: int) -> str | None:
    """Return the likelier cause, if a region is one bus with plants whose models are known."""
    network, buses = found.network, found.regions.buses[region]
    if network is None or len(buses) != 1 or network.node[buses[0]] not in network.generating:
        return None
    plant = found.regions.plants.get(region, "")
    with contextlib.suppress(GridkoopError, np.linalg.LinAlgError):
        return model() and likelier_cause(model(), network, found.data, own, buses[0], plant)
    return None


def _dynamics(given: Any, notes: list[str]) -> GridModel | None:
    if isinstance(given, GridModel):
        return given
    try:
        if isinstance(given, dict):
            raise GridkoopError("A net has no dynamic data.")
        with warnings.catch_warnings(action="ignore"):
            model = load_case(given)
        return model if isinstance(model, GridModel) else None
    except GridkoopError as error:
        notes.append(f"The governor cannot be told from the exciter. {error}")
        return None
