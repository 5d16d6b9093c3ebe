"""The end that sends: a recording's channels as the analog values of one PMU."""

import struct
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

import gridkoop as gk
from gridkoop_readers.c37118 import frames as f
from gridkoop_readers.c37118.layout import REPLAY, Floats

MAX_CHANNELS = 3_000  # the second form of configuration must fit in one frame
_BASE, _IDCODE, _POLAR_FLOATS, _PART = 1_000_000, 1, 15, 60_000


class Server:
    def __init__(self, names: Sequence[str], rate: int) -> None:
        if len(names) > MAX_CHANNELS:
            raise gk.GridkoopError(f"{len(names):,} channels, and a PMU takes {MAX_CHANNELS:,}.")
        self._rate, count = rate, len(names)
        start, end = struct.pack(">IH", _BASE, 1), struct.pack(">HHh", 0, 0, rate)
        counts = struct.pack(">4H", _POLAR_FLOATS, 0, count, 0)
        station, *short = (_cut(name, 16).ljust(16) for name in (REPLAY, *names))
        second = b"".join(
            [start, station, _IDCODE.to_bytes(2), counts, *short, bytes(4 * count), end]
        )
        station, *long = (bytes([len(cut := _cut(n, 255))]) + cut for n in (REPLAY, *names))
        scales = struct.pack(">ff", 1, 0) * count + struct.pack(
            ">fffcii", *[np.inf] * 3, b"M", 0, 0
        )
        third = b"".join(
            [start, station, _IDCODE.to_bytes(2), bytes(16), counts, *long, scales, end]
        )
        parts = [third[k : k + _PART] for k in range(0, len(third), _PART)]
        indices = [*range(1, len(parts)), 0xFFFF * (len(parts) > 1)]
        self._answers = {
            f.SEND_HEADER: [f.wrapped(f.HEADER, _IDCODE, REPLAY.encode())],
            f.SEND_CFG1: [f.wrapped(f.CFG1, _IDCODE, second)],
            f.SEND_CFG2: [f.wrapped(f.CFG2, _IDCODE, second)],
            f.SEND_CFG3: [
                f.wrapped(f.CFG3, _IDCODE, index.to_bytes(2) + part)
                for index, part in zip(indices, parts, strict=True)
            ],
        }

    def listener(self) -> Callable[[bytes], tuple[list[bytes], bool]]:
        """Return for one peer what gives the answers to its bytes, and whether it wants data."""
        splitter, on = f.Splitter(Counter()), False

        def heard(data: bytes) -> tuple[list[bytes], bool]:
            nonlocal on
            commands = [frame for frame in splitter.feed(data) if f.kind_of(frame) == f.COMMAND]
            codes = [int.from_bytes(frame[f.HEAD : f.HEAD + 2]) for frame in commands]
            on = next((code == f.START for code in codes[::-1] if code in (f.START, f.STOP)), on)
            return [a for code in dict.fromkeys(codes) for a in self._answers.get(code, ())], on

        return heard

    def frame(self, count: int, values: Floats) -> bytes:
        """Return the frame that is `count` frames after 1970 began."""
        second, part = divmod(count, self._rate)
        with np.errstate(over="ignore"):
            body = bytes(10) + values.astype(">f4").tobytes()  # after the status and no frequency
        return f.wrapped(f.DATA, _IDCODE, body, second, round(part * _BASE / self._rate))


def _cut(name: str, most: int) -> bytes:
    return name.encode(errors="replace")[:most].decode(errors="ignore").encode()
