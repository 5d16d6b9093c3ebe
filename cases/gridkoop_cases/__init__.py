"""The bundled cases. Each one's source is named beside its data."""

from __future__ import annotations

import csv
from collections.abc import Callable
from typing import Any

import gridkoop as gk
from gridkoop_cases import circuits
from gridkoop_cases.circuits import DATA


def _case(net: Callable[[], Any], scenario: gk.Scenario, **options: Any) -> gk.Model:
    model = gk.from_pandapower(net, built_from=circuits.FILES, **options)
    model.scenario = scenario
    return model


def smib() -> gk.Model:
    """One machine against an infinite bus, from the appendix of Netto et al."""
    return _case(
        circuits.single_machine,
        gk.Scenario(deviation=(-1.0, 12.0), duration=4.0),
        machines=[circuits.settings("smib")["machine"]],
        plain_names=True,
        channels=("p", "q"),
    )


def _new_england_machines() -> list[dict[str, str]]:
    """H, x'd and the two-axis data are those published by Athay et al. and by Pai, on 100 MVA.

    D = H and the exciter and governor columns are this project's choice; R is a 5 % droop on
    1000 MVA (10,000 MVA at bus 39).
    """
    return [*csv.DictReader((DATA / "ne39_machines.csv").read_text(encoding="utf-8").splitlines())]


def ne39() -> gk.Model:
    """New England, 39 buses and ten machines, from pandapower's case39."""
    scenario = gk.Scenario(gk.Fault(bus=16, duration=0.17))
    return _case(circuits.new_england, scenario, machines=_new_england_machines(), bus_ids="name")


def ne39_paper() -> gk.Model:
    """New England with bus 39 as an infinite bus: nine machines, as in Netto et al."""
    return _case(
        circuits.new_england_on_infinite_bus,
        gk.Scenario(gk.Fault(bus=16, duration=0.1)),
        machines=[row for row in _new_england_machines() if row["bus"] != "39"],
        bus_ids="name",
    )


def wscc9() -> gk.Model:
    """The WSCC system, nine buses and three machines, from pandapower's case9."""
    return gk.load_case(DATA / "wscc9.toml")


def kundur() -> gk.Model:
    """Kundur's two areas, eleven buses and four machines, with a weak tie."""
    data = circuits.settings("kundur")
    machines = [
        data["machine"] | {"bus": g["bus"], "H": g["H"], "D": g["H"]} for g in data["generators"]
    ]
    scenario = gk.Scenario(gk.Fault(bus=7, duration=0.28), duration=5.0)
    return _case(circuits.two_areas, scenario, machines=machines)


def kundur_detailed() -> gk.Model:
    """Kundur's two areas with GENROU machines, static exciters, governors and stabilisers."""
    return _case(
        circuits.two_areas_with_resistance,
        gk.Scenario(gk.Fault(bus=7, duration=0.15, trip="7-8:1"), duration=5.0),
        dynamics=DATA / "kundur-detailed.dyr",
    )


def kundur_wind() -> gk.Model:
    """Kundur's two areas with a wind plant at bus 2, and motors in the load at bus 7."""
    return _case(
        circuits.two_areas_with_resistance,
        gk.Scenario(gk.Fault(bus=8, duration=0.1), duration=5.0),
        dynamics=DATA / "kundur-wind.dyr",
    )


def ne39_detailed() -> gk.Model:
    """New England with GENROU machines, exciters, governors and stabilisers."""
    return _case(
        circuits.rated_new_england,
        gk.Scenario(gk.Fault(bus=16, duration=0.16, trip="16-17")),
        bus_ids="name",
        dynamics=DATA / "ne39-detailed.dyr",
    )


@gk.hookimpl
def gridkoop_cases() -> dict[str, Callable[[], gk.Model]]:
    classical = {
        "smib": smib,
        "ne39": ne39,
        "ne39-paper": ne39_paper,
        "wscc9": wscc9,
        "kundur": kundur,
    }
    detailed = {"kundur-detailed": kundur_detailed, "ne39-detailed": ne39_detailed}
    return classical | detailed | {"kundur-wind": kundur_wind}
