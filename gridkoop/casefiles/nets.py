"""Pandapower nets by name, or from a JSON file that is treated as data alone."""

import inspect
import json
from pathlib import Path
from typing import Any

from gridkoop.errors import GridkoopError, unknown
from gridkoop.files import read_text
from gridkoop.grid.powerflow import quiet_pandapower
from gridkoop.registry import describe

MAX_BYTES = 500_000_000
_UNUSED = ("controller", "characteristic", "output_writer", "protection", "group", "poly_cost")


def load_net(name: str, folder: Path) -> Any:
    """Return the net that a case file's `network` names."""
    import pandapower.networks

    with quiet_pandapower():
        if Path(name).suffix:
            return _from_json(folder / name)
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
            raise unknown(
                "network", name, builders, "Name one of pandapower.networks, or a .json file."
            )
        return builders[name]()


def _from_json(path: Path) -> Any:
    import pandapower

    if path.suffix.lower() != ".json":
        raise GridkoopError(
            f"{path.name}: a net is read from JSON only; save it with pandapower.to_json."
        )
    text = read_text(path, MAX_BYTES)
    try:
        top = json.loads(text)
        content = top.get("_object", top)
        content = json.loads(content) if isinstance(content, str) else content
        if "bus" not in content:
            raise ValueError("it has no bus table")
        kept = {key: _inert(value) for key, value in content.items() if key not in _UNUSED}
        shell = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": kept}
        return pandapower.from_json_string(json.dumps(shell), convert=True)
    except Exception as error:
        raise GridkoopError(f"{path.name} is not a pandapower net: {describe(error)}") from error


def _inert(value: Any) -> Any:
    """Return `value` with only tables and numbers left: pandapower imports any class named."""
    if isinstance(value, list):
        return [_inert(item) for item in value]
    if isinstance(value, str):
        return None if "_module" in value else value
    if not isinstance(value, dict):
        return value
    if "_module" not in value:
        return {key: _inert(item) for key, item in value.items()}
    if value["_module"] == "numpy":
        return value["_object"] == "true" if "bool" in value["_class"] else _inert(value["_object"])
    if value.get("_class") != "DataFrame":
        return None
    layout = {key: _inert(value[key]) for key in ("orient", "dtype") if key in value}
    table = json.dumps(_inert(json.loads(value["_object"])))
    return {"_module": "pandas.core.frame", "_class": "DataFrame", "_object": table, **layout}
