"""The bundled formats of networks."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import gridkoop as gk


def psse_raw(path: Path) -> Any:
    """PSS/E raw files of revisions 23 to 36, also compressed as .gz."""
    from gridkoop_networks.raw.reader import read_raw
    from gridkoop_networks.solution import solved_net

    case = read_raw(path)
    return None if case is None else solved_net(case)


def matpower(path: Path) -> Any:
    """MATPOWER cases of version 2, as .m or .mat."""
    from gridkoop_networks.matpower_files import read_matpower
    from gridkoop_networks.solution import solved_net

    case = read_matpower(path)
    return None if case is None else solved_net(case)


@gk.hookimpl
def gridkoop_networks() -> dict[str, Callable[[Path], Any]]:
    return {"raw": psse_raw, "matpower": matpower}
