"""The plants' filters on frames as they come, with no look ahead."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gridkoop.estimation.running import RunningFilters
from gridkoop.identification.terminal.matching import TerminalRecord, terminal_records
from gridkoop.recordings.reading import Recording
from gridkoop.recordings.terminal_columns import QUANTITIES
from gridkoop.support.arrays import BoolArray, FloatArray
from gridkoop.support.errors import GridkoopError, named, warn
from gridkoop.system.model import Model

#: The data from which a filter takes its noise and its start: in s, and the least in frames.
START_SECONDS, _START_FRAMES = 2.0, 24
_LONGEST_GAP = 1.0  # s
_TRIES = 15  # starts, before columns that cannot be used are an error


@dataclass(frozen=True)
class Frame:
    """The states at one instant. Those of a plant whose filter is not running are NaN."""

    t: float
    names: Sequence[str]
    x: FloatArray
    std: FloatArray
    machines: Sequence[str]
    lost: BoolArray


def followed(
    model: Model, blocks: Iterable[Recording], robust: bool = True, **described: Any
) -> Iterator[Frame]:
    """Yield the estimate of each frame after the first few. It does not depend on how the frames
    are grouped in `blocks`. A long gap, or a change of the channels, starts the filters anew.
    """
    held: deque[tuple[float, FloatArray]] = deque(maxlen=1000)
    live: _Live | None = None
    names: Sequence[str] = ()
    failures, ever = 0, False
    for block in blocks:
        for t, row in zip(block.t.tolist(), block.x, strict=True):
            before = live.t if live else held[-1][0] if held else -math.inf
            if t - before > _LONGEST_GAP or (block.names is not names and block.names != names):
                live = None
                held.clear()
            names = block.names
            if live is not None:
                yield from live.taken(t, row)
                continue
            held.append((t, row))
            if t - held[0][0] > START_SECONDS - 1e-6 and len(held) >= _START_FRAMES:
                times, rows = map(np.array, zip(*held, strict=True))
                held.clear()
                try:
                    live = _Live(model, replace(block, t=times, x=rows), robust, described)
                    failures, ever = 0, True
                except GridkoopError as error:
                    failures += 1
                    if failures == _TRIES or np.isfinite(rows).mean() > 0.9:
                        raise
                    warn(f"The filters cannot start yet. {error}")
    if not ever:
        raise GridkoopError(f"The filters need {START_SECONDS:g} s of unbroken data to start from.")


class _Live:
    def __init__(
        self, model: Model, start: Recording, robust: bool, described: dict[str, Any]
    ) -> None:
        found = terminal_records(
            model, start, **dict[str, Any](columns=None, base_mva=100) | described
        )
        grid, terminals = found.model, found.terminals
        self._machines = [grid.machine_names[terminal.index] for terminal in terminals]
        pairs = zip(self._machines, terminals, strict=True)
        if unknown := [name for name, own in pairs if own.phasors.angle != "measured"]:
            raise GridkoopError(
                f"A live filter needs the voltage's angle: {named('machine', unknown)}."
            )
        for text in (*found.warnings, *(n for n in found.notes if "is left out" in n)):
            warn(text)
        self._names = [grid.state_names[k] for own in terminals for k in grid.states_of(own.index)]
        self._convert, self.t = _Conversion(terminals), float(start.t[-1])
        steps = np.diff(start.t)
        self._dt = float(steps.sum() / np.round(steps / np.median(steps)).sum())
        history = np.full(
            (round(np.ptp(start.t) / self._dt) + 1, len(terminals), 2), np.nan, complex
        )
        history[np.round((start.t - start.t[0]) / self._dt).astype(np.int64)] = self._convert(
            start.x
        )
        indices = [own.index for own in terminals]
        self._filters = RunningFilters(grid, indices, history, self._dt, robust)

    def taken(self, t: float, row: FloatArray) -> Iterator[Frame]:
        if (frames := round((t - self.t) / self._dt)) < 1:
            return
        phasors, self.t = self._convert(row), t
        for _ in range(frames - 1):
            self._filters.step(phasors * np.nan)
        x, std, lost = self._filters.step(phasors)
        yield Frame(t, self._names, x, std, self._machines, lost)


class _Conversion:
    """From a row of a recording to every plant's voltage and current, as at the start."""

    def __init__(self, terminals: Sequence[TerminalRecord]) -> None:
        table = [
            sorted(own.phasors.scales, key=lambda s: QUANTITIES.index(s[0])) for own in terminals
        ]
        kinds, self._columns, self._scales = (
            np.array([[entry[k] for entry in row] for row in table]) for k in range(3)
        )
        self._polar, self._power = np.isin(kinds[:, ::2], ("vm", "im")), kinds[:, 2] == "p"
        self._chains = np.array(
            [np.eye(2) if own.phasors.chain is None else own.phasors.chain for own in terminals]
        )

    def __call__(self, rows: FloatArray) -> Any:
        values = rows[..., self._columns] * self._scales
        first, second = values[..., ::2], values[..., 1::2]
        with np.errstate(all="ignore"):
            pair = np.where(self._polar, first * np.exp(1j * second), first + 1j * second)
            voltage = pair[..., 0] = np.where(pair[..., 0] == 0, np.nan, pair[..., 0])
            pair[..., 1] = np.where(self._power, np.conj(pair[..., 1] / voltage), pair[..., 1])
            return (self._chains @ pair[..., None])[..., 0]
