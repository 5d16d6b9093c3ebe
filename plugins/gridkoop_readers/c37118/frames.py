"""The envelope of every frame: cutting a stream of bytes into frames, and wrapping one."""

import re
import struct
from binascii import crc_hqx
from collections import Counter
from collections.abc import Collection

DATA, HEADER, CFG1, CFG2, COMMAND, CFG3 = range(6)
STOP, START, SEND_HEADER, SEND_CFG1, SEND_CFG2, SEND_CFG3 = range(1, 7)
HEAD, LEAST_BYTES, MAX_BYTES = 14, 16, 0xFFFF
_SYNC = re.compile(b"\xaa[\x01\x02\x11\x12\x21\x22\x31\x32\x41\x42\x52]")


def kind_of(frame: bytes) -> int:
    return frame[1] >> 4


def id_of(frame: bytes) -> int:
    return int.from_bytes(frame[4:6])


def wrapped(
    kind: int, idcode: int, body: bytes, second: int = 0, fraction: int = 0, version: int = 2
) -> bytes:
    size = len(body) + LEAST_BYTES
    frame = struct.pack(">BBHHII", 0xAA, kind << 4 | version, size, idcode, second, fraction) + body
    return frame + crc_hqx(frame, 0xFFFF).to_bytes(2)


class Splitter:
    """It keeps at most one unfinished frame, and finds the next frame after any damage."""

    def __init__(self, counts: Counter[str]) -> None:
        self._counts, self._rest, self._in_step = counts, b"", True

    def feed(self, data: bytes, usual: Collection[bytes] = (), last: bool = False) -> list[bytes]:
        """Return the frames that `data` completes.

        A damaged size may promise up to 64 kB. That is not waited for if these are the `last`
        bytes, or if a sound frame follows that has one of the `usual` first six bytes.
        """
        data, at, frames = self._rest + data, 0, []
        while True:
            found = _SYNC.search(data, at)
            start = found.start() if found else max(len(data) - data.endswith(b"\xaa"), at)
            self._skip(start - at)
            at = start
            if len(data) - at < 6:
                break
            end = at + int.from_bytes(data[at + 2 : at + 4])
            if _sound(data, at):
                frames.append(data[at:end])
                at, self._in_step = end, True
                continue
            if end > len(data) and not (last or _followed(data, at, usual)):
                break
            self._counts["frames that failed their checksum"] += self._in_step
            self._skip(1)
            at += 1
        self._rest = data[at:]
        return frames

    def _skip(self, count: int) -> None:
        if count:
            self._counts["bytes skipped"] += count
            self._in_step = False


def _sound(data: bytes, at: int) -> bool:
    end = at + int.from_bytes(data[at + 2 : at + 4])
    return at + LEAST_BYTES <= end <= len(data) and not crc_hqx(data[at:end], 0xFFFF)


def _followed(data: bytes, at: int, usual: Collection[bytes]) -> bool:
    for start in usual:
        later = at
        while (later := data.find(start, later + 1)) > 0:
            if _sound(data, later):
                return True
    return False
