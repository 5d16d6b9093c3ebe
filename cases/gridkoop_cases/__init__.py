"""The bundled cases. Each one's data file names its source."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import gridkoop as gk

DATA = Path(__file__).parent / "data"


def smib() -> gk.Model:
    """One machine against an infinite bus, from the appendix of Netto et al."""
    from gridkoop_cases.circuits import single_machine

    return single_machine(DATA / "smib.toml")


def ne39() -> gk.Model:
    """New England, 39 buses and ten machines, from pandapower's case39."""
    return gk.load_case(DATA / "ne39.toml")


def ne39_paper() -> gk.Model:
    """New England with bus 39 as an infinite bus: nine machines, as in Netto et al."""
    from gridkoop_cases.circuits import new_england_on_infinite_bus

    return new_england_on_infinite_bus(DATA / "ne39_machines.csv")


def wscc9() -> gk.Model:
    """The WSCC system, nine buses and three machines, from pandapower's case9."""
    return gk.load_case(DATA / "wscc9.toml")


def kundur() -> gk.Model:
    """Kundur's two areas, eleven buses and four machines, with a weak tie."""
    from gridkoop_cases.circuits import two_areas

    return two_areas(DATA / "kundur.toml")


def kundur_detailed() -> gk.Model:
    """Kundur's two areas with GENROU machines, static exciters, governors and stabilisers."""
    from gridkoop_cases.circuits import detailed_two_areas

    return detailed_two_areas(DATA / "kundur.toml", DATA / "kundur-detailed.dyr")


def ne39_detailed() -> gk.Model:
    """New England with GENROU machines, exciters, governors and stabilisers."""
    from gridkoop_cases.circuits import detailed_new_england

    return detailed_new_england(DATA / "ne39-detailed.dyr")


@gk.hookimpl
def gridkoop_cases() -> dict[str, Callable[[], gk.Model]]:
    classical = {
        "smib": smib,
        "ne39": ne39,
        "ne39-paper": ne39_paper,
        "wscc9": wscc9,
        "kundur": kundur,
    }
    return classical | {"kundur-detailed": kundur_detailed, "ne39-detailed": ne39_detailed}
