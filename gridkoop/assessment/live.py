"""Modes and alarms on a window that slides along a stream."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from gridkoop.recordings.reading import Recording
from gridkoop.support.errors import GridkoopError, positive, within_limit

MAX_VALUES = 20_000_000
_SHORTEST = 10.0  # s


def windows(blocks: Iterable[Recording], seconds: float, every: float) -> Iterator[Recording]:
    """Yield the last `seconds` of data at intervals of `every`, and once more at the end.

    A consumer that is late gets the newest window, and none of those that it has missed.
    """
    positive("--sliding", seconds)
    positive("--every", every)
    held: list[Recording] = []
    due = shown = -np.inf
    for block in blocks:
        if not held or block.names != held[-1].names:
            held, due = [], block.t[0] + min(seconds, _SHORTEST)
        held.append(block)
        if block.t[-1] >= due - 1e-9 or len(held) > 1000:
            held = [_joined(held, seconds)]
        if block.t[-1] >= due - 1e-9:
            shown = block.t[-1]
            due += every * (1 + (shown - due + 1e-9) // every)
            yield held[0]
    if not held:
        raise GridkoopError("The stream has no data.")
    if held[-1].t[-1] > shown:
        yield _joined(held, seconds)


def _joined(blocks: list[Recording], seconds: float) -> Recording:
    t = np.concatenate([block.t for block in blocks])
    first = int(np.searchsorted(t, t[-1] - seconds - 1e-9))
    values = (len(t) - first) * len(blocks[0].names)
    within_limit("Too many values in a window", values, MAX_VALUES, "Shorten --sliding.")
    return replace(blocks[0], t=t[first:], x=np.concatenate([b.x for b in blocks])[first:])
