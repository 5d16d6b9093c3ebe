"""The nets of the bundled cases.

Each function imports pandapower itself, as a cached case does without it.
"""

import math
import tomllib
import warnings
from pathlib import Path
from typing import Any

DATA = Path(__file__).parent / "data"
#: All that these nets are built from.
FILES = (Path(__file__), DATA / "smib.toml", DATA / "kundur.toml")
_KV, _OHMS = 230.0, 230.0**2 / 100


def settings(name: str) -> dict[str, Any]:
    return tomllib.loads((DATA / f"{name}.toml").read_text(encoding="utf-8"))


def _empty_net(buses: int) -> Any:
    import pandapower as pp

    net = pp.create_empty_network(f_hz=60.0, sn_mva=100.0)
    pp.create_buses(net, buses, _KV, index=range(1, buses + 1))
    return net


def _line(net: Any, ends: list[int], r: float, x: float, b: float = 0.0, km: float = 1.0) -> None:
    """Add a line from per-unit values on 100 MVA, for each km."""
    import pandapower as pp

    nanofarads = b / _OHMS / (2 * math.pi * net.f_hz) * 1e9
    pp.create_line_from_parameters(net, *ends, km, r * _OHMS, x * _OHMS, nanofarads, max_i_ka=10)


def single_machine() -> Any:
    import pandapower as pp

    net, data = _empty_net(2), settings("smib")
    pp.create_gen(net, 1, p_mw=100 * data["P"], vm_pu=data["V1"])
    pp.create_ext_grid(net, 2, vm_pu=data["V2"])
    _line(net, [1, 2], data["R"], data["X"])
    return net


def two_areas() -> Any:
    import pandapower as pp

    net, data = _empty_net(11), settings("kundur")
    rating, reactance = data["machine"]["sn_mva"], 100 * data["step_up_x"]
    for unit in data["generators"]:
        bus, slack = unit["bus"], "p_mw" not in unit
        pp.create_gen(net, bus, unit.get("p_mw", 0.0), unit["vm_pu"], sn_mva=rating, slack=slack)
        pp.create_transformer_from_parameters(
            net, unit["to"], bus, rating, _KV, _KV, 0, reactance, 0, 0
        )
    for *ends, km in data["lines"]:
        _line(net, ends, **data["per_km"], km=km)
    for load in data["loads"]:
        pp.create_load(net, load["bus"], load["p_mw"], load["q_mvar"])
        pp.create_shunt(net, load["bus"], -load["capacitor_mvar"])
    return net


def two_areas_with_resistance() -> Any:
    net = two_areas()
    net.gen["r_source_pu"] = settings("kundur")["armature_r"]
    return net


def new_england() -> Any:
    import pandapower.networks

    return pandapower.networks.case39()


def rated_new_england() -> Any:
    net = new_england()
    net.gen["sn_mva"] = [10_000.0 if net.bus.name[bus] == 39 else 1_000.0 for bus in net.gen.bus]
    net.ext_grid["sn_mva"] = 1_000.0
    return net


def new_england_on_infinite_bus() -> Any:
    """Make bus 39 the slack, at the voltage and angle that it has in case39's solution."""
    import pandapower as pp

    net = new_england()
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        pp.runpp(net, numba=False)  # pandapower finds its own case39 outdated
    slack, large = net.ext_grid.iloc[0], net.gen.index[net.gen.bus == 38][0]
    pp.create_gen(net, slack.bus, net.res_ext_grid.p_mw.iloc[0], slack.vm_pu)
    held = net.res_bus.loc[38, ["vm_pu", "va_degree"]]
    net.ext_grid.loc[:, ["bus", "vm_pu", "va_degree"]] = [38, *held]
    net.gen = net.gen.drop(large)
    return net
