"""A dyr file with other values, in which nothing else changes."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from gridkoop.devices.dyr import MAX_BYTES, Dyr, Field
from gridkoop.devices.plant import Plant
from gridkoop.support.errors import GridkoopError
from gridkoop.support.files import PathLike, encoding_of, existing_file, write_atomically


def rewrite(dyr: Dyr, plants: Sequence[Plant], path: PathLike) -> None:
    if Path(path).exists() and Path(path).samefile(existing_file(dyr.path, MAX_BYTES)):
        raise GridkoopError(f"{path} is the case's own dyr file, and will not be written over.")
    changes: dict[int, dict[Field, str]] = defaultdict(dict)
    for plant in plants:
        for entered in plant.site.records:
            for (name, old), field in zip(
                entered.values.items(), entered.record.fields, strict=True
            ):
                new = plant.values.get(name, old)
                if isinstance(old, float) and f"{new:.5g}" != f"{old:.5g}":
                    if entered.record.unit == "*":
                        raise GridkoopError(
                            f"{entered.record.place}: give each unit a record of its own, in place "
                            "of *."
                        )
                    changes[field.line][field] = f"{new:.5g}"
    raw = existing_file(dyr.path, MAX_BYTES).read_bytes()
    mark, encoding = encoding_of(raw)
    parts = re.split(r"(\r*\n|\r)", raw[len(mark) :].decode(encoding))
    for line, own in changes.items():
        for field in sorted(own, key=lambda field: field.span, reverse=True):
            first, last = field.span
            if 2 * line >= len(parts) or field.text not in (parts[2 * line][first:last] or "0"):
                raise GridkoopError(f"{dyr.path} has changed since it was read.")
            parts[2 * line] = parts[2 * line][:first] + own[field] + parts[2 * line][last:]
    write_atomically(path, mark + "".join(parts).encode(encoding))
