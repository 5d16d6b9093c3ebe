"""Networks by name, or from a file in any registered format."""

import inspect
from pathlib import Path
from typing import Any

from gridkoop.casefiles.json_nets import net_from_json
from gridkoop.errors import GridkoopError, listing, unknown, warn
from gridkoop.files import PathLike, existing_file
from gridkoop.network.powerflow import quiet_pandapower
from gridkoop.public import public
from gridkoop.registry import registry

MAX_BYTES = 500_000_000


@public
def read_network(path: PathLike) -> Any:
    """Return the network in a file, as a pandapower net.

    Parameters
    ----------
    path : str or path
        A PSS/E raw file of revision 29 to 35 (also as ``.gz``), a MATPOWER case, pandapower's
        JSON, or a plugin's format.

    Returns
    -------
    pandapowerNet
        Indexed by bus number. ``runpp`` gives the stored solution, or where there is none, the one
        that the reader found. Its ``notes`` and ``warnings`` say what was assumed.

    Examples
    --------
    >>> import gridkoop as gk
    >>> import pandapower, pandapower.networks
    >>> pandapower.to_json(pandapower.networks.case9(), "nine.json")
    >>> len(gk.read_network("nine.json").bus)
    9
    """
    net = _from_file(Path(path))
    for warning in net.get("warnings") or ():
        warn(warning)
    return net


def _from_file(path: Path) -> Any:
    import pandapower

    existing_file(path, MAX_BYTES)
    formats = registry().entries["networks"]
    with quiet_pandapower():
        # Other people's formats go first, as one may be a dialect of a bundled one.
        for entry in reversed(formats.values()):
            if (net := entry.make((pandapower.pandapowerNet, type(None)), path)) is not None:
                return net
        if path.suffix.lower() == ".json":
            return net_from_json(path)
    raise GridkoopError(
        f"{path.name} is in no known format of networks: {listing(formats)}, or JSON from "
        "pandapower.to_json."
    )


def load_net(name: str, folder: Path) -> Any:
    """Return the net that a case file's `network` names."""
    import pandapower.networks

    if Path(name).suffix:
        return _from_file(folder / name)
    builders = {
        key: value
        for key, value in vars(pandapower.networks).items()
        if inspect.isfunction(value)
        and value.__module__.startswith("pandapower.networks.")
        and not key.startswith("_")
        and all(
            p.default is not p.empty or p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
            for p in inspect.signature(value).parameters.values()
        )
    }
    if name not in builders:
        raise unknown("network", name, builders, "Name one of pandapower.networks, or a file.")
    with quiet_pandapower():
        return builders[name]()


def dynamics_beside(path: Path) -> Path | None:
    """Return the dyr file that has a network file's stem, if there is one."""
    bare = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    return next((f for f in map(bare.with_suffix, (".dyr", ".DYR")) if f.is_file()), None)
