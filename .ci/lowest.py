"""Print each dependency of the product, pinned to the lowest version that it declares."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = [item for items in project["optional-dependencies"].values() for item in items]
for requirement in [*project["dependencies"], *extras]:
    if not requirement.startswith(("mypy", "ruff")) and (
        found := re.match(r"([\w.-]+)(?:\[\w+\])?>=([\d.]+)", requirement)
    ):
        print(f"{found[1]}=={found[2]}")
