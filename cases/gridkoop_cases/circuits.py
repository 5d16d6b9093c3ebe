"""The nets that pandapower does not ship as they are needed."""

import math
import tomllib
import warnings
from pathlib import Path
from typing import Any

import pandapower as pp
import pandapower.networks
import pandas as pd

import gridkoop as gk

_KV, _OHMS = 230.0, 230.0**2 / 100


def _empty_net(buses: int) -> Any:
    net = pp.create_empty_network(f_hz=60.0, sn_mva=100.0)
    pp.create_buses(net, buses, _KV, index=range(1, buses + 1))
    return net


def _line(net: Any, ends: list[int], r: float, x: float, b: float = 0.0, km: float = 1.0) -> None:
    """Add a line from per-unit values on 100 MVA, for each km."""
    nanofarads = b / _OHMS / (2 * math.pi * net.f_hz) * 1e9
    pp.create_line_from_parameters(net, *ends, km, r * _OHMS, x * _OHMS, nanofarads, max_i_ka=10)


def single_machine(file: Path) -> gk.Model:
    data = tomllib.loads(file.read_text(encoding="utf-8"))
    net = _empty_net(2)
    pp.create_gen(net, 1, p_mw=100 * data["P"], vm_pu=data["V1"])
    pp.create_ext_grid(net, 2, vm_pu=data["V2"])
    _line(net, [1, 2], data["R"], data["X"])
    model = gk.from_pandapower(net, [data["machine"]], plain_names=True, channels=("p", "q"))
    model.scenario = gk.Scenario(deviation=(-1.0, 12.0), duration=4.0)
    return model


def _two_area_net(data: dict[str, Any]) -> Any:
    net = _empty_net(11)
    for unit in data["generators"]:
        bus, slack = unit["bus"], "p_mw" not in unit
        pp.create_gen(
            net,
            bus,
            unit.get("p_mw", 0.0),
            unit["vm_pu"],
            sn_mva=data["machine"]["sn_mva"],
            slack=slack,
        )
        pp.create_transformer_from_parameters(
            net,
            unit["to"],
            bus,
            data["machine"]["sn_mva"],
            _KV,
            _KV,
            0,
            100 * data["step_up_x"],
            0,
            0,
        )
    for *ends, km in data["lines"]:
        _line(net, ends, **data["per_km"], km=km)
    for load in data["loads"]:
        pp.create_load(net, load["bus"], load["p_mw"], load["q_mvar"])
        pp.create_shunt(net, load["bus"], -load["capacitor_mvar"])
    return net


def two_areas(file: Path) -> gk.Model:
    data = tomllib.loads(file.read_text(encoding="utf-8"))
    machines = [
        data["machine"] | {"bus": g["bus"], "H": g["H"], "D": g["H"]} for g in data["generators"]
    ]
    model = gk.from_pandapower(_two_area_net(data), machines)
    model.scenario = gk.Scenario(gk.Fault(bus=7, duration=0.28), duration=5.0)
    return model


def detailed_two_areas(file: Path, dynamics: Path) -> gk.Model:
    data = tomllib.loads(file.read_text(encoding="utf-8"))
    net = _two_area_net(data)
    net.gen["r_source_pu"] = data["armature_r"]
    model = gk.from_pandapower(net, dynamics=dynamics)
    model.scenario = gk.Scenario(gk.Fault(bus=7, duration=0.15, trip="7-8:1"), duration=5.0)
    return model


def detailed_new_england(dynamics: Path) -> gk.Model:
    net = pandapower.networks.case39()
    net.gen["sn_mva"] = [10_000.0 if net.bus.name[bus] == 39 else 1_000.0 for bus in net.gen.bus]
    net.ext_grid["sn_mva"] = 1_000.0
    model = gk.from_pandapower(net, bus_ids="name", dynamics=dynamics)
    model.scenario = gk.Scenario(gk.Fault(bus=16, duration=0.16, trip="16-17"))
    return model


def new_england_on_infinite_bus(file: Path) -> gk.Model:
    """Make bus 39 the slack, at the voltage and angle that it has in case39's solution."""
    net = pandapower.networks.case39()
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        pp.runpp(net, numba=False)  # pandapower finds its own case39 outdated
    slack, large = net.ext_grid.iloc[0], net.gen.index[net.gen.bus == 38][0]
    pp.create_gen(net, slack.bus, net.res_ext_grid.p_mw.iloc[0], slack.vm_pu)
    net.ext_grid.loc[:, ["bus", "vm_pu", "va_degree"]] = [
        38,
        *net.res_bus.loc[38, ["vm_pu", "va_degree"]],
    ]
    net.gen = net.gen.drop(large)
    model = gk.from_pandapower(net, pd.read_csv(file).query("bus != 39"), "name")
    model.scenario = gk.Scenario(gk.Fault(bus=16, duration=0.1))
    return model
