"""Signals beside the states, which a simulation records on request."""

import fnmatch
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import unknown


def matching(
    patterns: Sequence[str], names: Iterable[str], kind: str, advice: str = ""
) -> list[str]:
    """Return the `names` that each pattern stands for, with * for any text."""
    known, found = dict.fromkeys(names), dict[str, None]()
    for pattern in map(str, [patterns] if isinstance(patterns, str) else patterns):
        matches = (
            [pattern] if pattern in known else [n for n in known if fnmatch.fnmatchcase(n, pattern)]
        )
        if not matches:
            raise unknown(kind, pattern, known, advice)
        found |= dict.fromkeys(matches)
    return list(found)


class Recorder:
    """The outputs of a model that `patterns` name, such as `p_30` or `p_*`."""

    def __init__(
        self,
        available: Collection[str],
        states: Sequence[str],
        patterns: Sequence[str],
        advice: str = "",
    ) -> None:
        found = matching(patterns, [*available, *states], "signal to record", advice)
        already = set(states)
        self.names = [name for name in found if name not in already]

    def values(self, stage: Any, x: FloatArray) -> FloatArray:
        """Return the signals (samples, names) of the model in one switching state."""
        every = stage.output_names()
        return stage.outputs(x)[:, [every.index(name) for name in self.names]]  # type: ignore[no-any-return]

    def joined(self, values: FloatArray) -> FloatArray:
        """Return the signals of a whole run, given those of its stages one after another."""
        return values
