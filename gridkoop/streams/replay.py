"""A recording, served as a PMU over TCP and UDP."""

import contextlib
import itertools
import math
import select
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gridkoop.recordings.cleaning import cleaned
from gridkoop.recordings.reading import Recording
from gridkoop.streams.address import PROTOCOL
from gridkoop.support.arrays import FloatArray, IntArray
from gridkoop.support.errors import GridkoopError, positive, within_limit
from gridkoop.support.registry import registry
from gridkoop.system.trajectory import MAX_NUMBERS

MAX_PEERS = 16
_FASTEST, _UNEVEN = 1000, 120  # frames a second
_MOST_UNSENT = 1 << 24  # bytes, after which a peer is dropped


def framed(recording: Recording) -> tuple[IntArray, FloatArray, int]:
    """Return the number of each frame, its values, and a whole rate. Frames that are on no such
    grid, as a simulator's steps, are interpolated.
    """
    recording = cleaned(recording)
    if len(t := recording.t - recording.t[0]) < 2:
        raise GridkoopError("A recording of one instant has no rate.")
    rate = round(1 / float(np.median(np.diff(t))))
    numbers = np.round(t * rate)
    if rate <= _FASTEST and np.abs(numbers - t * rate).max() < 0.05 and np.diff(numbers).all():
        return numbers.astype(np.int64), recording.x, rate
    rate = min(max(rate, 1), _UNEVEN)
    within_limit("Too many numbers to hold", t[-1] * rate * len(recording.names), MAX_NUMBERS)
    even = np.arange(math.floor(t[-1] * rate) + 1)
    return even, np.column_stack([np.interp(even / rate, t, own) for own in recording.x.T]), rate


@dataclass
class _Peer:
    heard: Callable[[bytes], tuple[list[bytes], bool]]
    on: bool = False
    unsent: bytearray = field(default_factory=bytearray)


class Replay(contextlib.ExitStack):
    """It listens from the start, on one `port` for both transports. A peer is its socket for TCP,
    and its address for UDP.
    """

    def __init__(self, recording: Recording, host: str, port: int) -> None:
        super().__init__()
        self._numbers, self._x, self.rate = framed(recording)
        protocol = registry().find("protocols", PROTOCOL)[0].make(object)
        self._server = protocol.server(recording.names, self.rate)
        self._peers: dict[Any, _Peer] = {}
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            if not 0 <= port <= 0xFFFF:
                raise OSError("a port is a number up to 65535")
            self._tcp = self.enter_context(socket.create_server((host, port), family=family))
            self.port = self._tcp.getsockname()[1]
            self._udp = self.enter_context(socket.socket(family, socket.SOCK_DGRAM))
            self._udp.bind((host, self.port))
        except (OSError, UnicodeError, TypeError) as error:
            self.close()
            raise GridkoopError(f"Cannot listen on {host}, port {port}: {error}.") from None
        self.callback(self._drop_all)

    def _drop_all(self) -> None:
        for key in list(self._peers):
            self._drop(key)

    def play(self, speed: float = 1.0, loop: bool = False) -> None:
        """Wait until a peer asks for data, and then send the frames as their times come."""
        step = 1 / (self.rate * positive("speed", speed))
        while not any(peer.on for peer in self._peers.values()):
            self._attend(1.0)
        start, first = time.monotonic(), int(time.time()) * self.rate
        for passed in itertools.count(0, int(self._numbers[-1]) + 1) if loop else [0]:
            for number, values in zip((self._numbers + passed).tolist(), self._x, strict=True):
                self._attend(0)
                while (wait := start + number * step - time.monotonic()) > 0:
                    self._attend(wait)
                frame = self._server.frame(first + number, values)
                for key in [key for key, peer in self._peers.items() if peer.on]:
                    self._send(key, frame)
        end = time.monotonic() + 5
        while any(peer.unsent for peer in self._peers.values()) and time.monotonic() < end:
            self._attend(0.05)

    def _attend(self, wait: float) -> None:
        links = [key for key in self._peers if isinstance(key, socket.socket)]
        full = [link for link in links if self._peers[link].unsent]
        readable, writable, _ = select.select([self._tcp, self._udp, *links], full, [], wait)
        for link in writable:
            self._send(link, b"")
        for link in readable:
            key, data = link, b""
            with contextlib.suppress(OSError):
                if link is self._tcp:
                    key = link.accept()[0]
                    key.setblocking(False)
                    key.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    self._admit(key)
                    continue
                if link is self._udp:
                    data, key = link.recvfrom(1 << 16)
                    self._admit(key)
                else:
                    data = link.recv(1 << 16)
            if key in self._peers and data:
                answers, self._peers[key].on = self._peers[key].heard(data)
                for answer in answers:
                    self._send(key, answer)
            elif key in self._peers:
                self._drop(key)

    def _admit(self, key: Any) -> None:
        """One more than the limit puts out the oldest, of the idle ones if there are any."""
        if key not in self._peers:
            if len(self._peers) == MAX_PEERS:
                self._drop(min(self._peers, key=lambda own: self._peers[own].on))
            self._peers[key] = _Peer(self._server.listener())

    def _send(self, key: Any, data: bytes) -> None:
        if (peer := self._peers.get(key)) is None:
            return
        try:
            if isinstance(key, socket.socket):
                peer.unsent += data
                with contextlib.suppress(BlockingIOError):
                    del peer.unsent[: key.send(peer.unsent)]
            else:
                self._udp.sendto(data, key)
        except OSError:
            self._drop(key)
        else:
            if len(peer.unsent) > _MOST_UNSENT:
                self._drop(key)

    def _drop(self, key: Any) -> None:
        del self._peers[key]
        if isinstance(key, socket.socket):
            key.close()
