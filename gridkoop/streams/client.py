"""`stream`: frames from a PMU, as they arrive."""

import contextlib
import functools
import socket
import threading
import time
from collections import Counter, deque
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from gridkoop.recordings.channels import Channel, describe_channel
from gridkoop.recordings.reading import Recording
from gridkoop.streams.address import PROTOCOL, address_of
from gridkoop.streams.ordering import Ordering
from gridkoop.support.errors import GridkoopError, positive, warn
from gridkoop.support.public import public
from gridkoop.support.registry import registry

MAX_QUEUED = 20_000_000  # values
_POLL, _SILENCE = 0.05, 2.0  # s
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 5.0


@public
def stream(
    address: str, *, timeout: float = 30.0, backlog: float = 60.0, protocol: str = PROTOCOL
) -> "Stream":
    """Follow a PMU or a data concentrator, and reconnect whenever it falls silent.

    Parameters
    ----------
    address : str
        ``tcp://HOST:PORT`` or ``udp://HOST:PORT``, with ``?id=N`` for an id code other than 1.
        ``udp://HOST:PORT?listen`` receives at that local address what a PMU sends unasked.
    timeout : float
        The stream ends after this many seconds with no data.
    backlog : float
        The seconds of data that may wait for a slow consumer. Older frames are dropped and counted.
    protocol : str
        The plugin that knows the bytes.

    Returns
    -------
    iterator of Trajectory
        Each has the frames that came since the one before, with time in s from the first frame and
        NaN for flagged values. Its ``counts`` are those of each kind of fault. End it with
        ``close()``, or use it in a ``with`` block.

    Examples
    --------
    >>> import gridkoop as gk
    >>> try:
    ...     gk.stream("http://127.0.0.1")
    ... except gk.GridkoopError as error:
    ...     print(str(error)[:47])
    'http://127.0.0.1' is not like tcp://HOST:4712,
    """
    return Stream(address, timeout, backlog, protocol)


@functools.lru_cache(4)
def _channels(names: tuple[str, ...]) -> tuple[Channel, ...]:
    return tuple(describe_channel(name, (name,)) for name in names)


class Stream(Iterator[Recording]):
    """A thread of its own reads the socket, from the first request for data on."""

    def __init__(self, address: str, timeout: float, backlog: float, protocol: str) -> None:
        self._address = address_of(address)
        self._timeout, self._backlog = positive("timeout", timeout), positive("backlog", backlog)
        entry, options = registry().find("protocols", protocol)
        self._client = entry.make(object, **options).client(self._address.idcode)
        #: The frames a second of the latest data.
        self.rate = 0.0
        self._own, self._queued, self._any = Counter[str](), 0, False
        self._ordering = Ordering(self._own)
        self._queue: deque[Any] = deque()
        self._changed, self._closed = threading.Condition(), threading.Event()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._heard, self._cause = 0.0, ""
        self._end: Exception | None = None

    @property
    def counts(self) -> dict[str, int]:
        return dict(Counter(dict(self._own)) + Counter(dict(self._client.counts)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._closed.set()
        if self._thread.is_alive():
            self._thread.join(_SILENCE + 1)

    def __next__(self) -> Recording:
        if self._thread.ident is None:
            self._thread.start()
        with self._changed:
            while not (self._queue or self._end):
                self._changed.wait(_POLL)
            blocks = [self._queue.popleft()] if self._queue else []
            while self._queue and self._queue[0][2:] == blocks[0][2:]:
                blocks.append(self._queue.popleft())
            self._queued -= sum(len(block[0]) for block in blocks)
        if not blocks:
            end, self._end = self._end, StopIteration()
            if isinstance(end, TimeoutError):
                text = f"No data from {self._address.text} for {self._timeout:g} s: {end}"
                if not self._any:
                    raise GridkoopError(text)
                warn(text)
                raise StopIteration
            raise end or StopIteration
        t, x = (np.concatenate([block[k] for block in blocks]) for k in (0, 1))
        names, self.rate, self._any = blocks[0][2], blocks[0][3], True
        return Recording(t, x, names, channels=_channels(names), source=self._address.text)

    def _work(self) -> None:
        pause, self._heard = _FIRST_PAUSE, time.monotonic()
        try:
            while not self._closed.is_set():
                before = self._heard
                try:
                    with self._opened() as link:
                        self._own["reconnections"] += bool(self._ordering.started)
                        self._follow(link)
                except OSError as error:
                    self._cause = f"{error.strerror or error}."
                if (left := self._heard + self._timeout - time.monotonic()) <= 0:
                    raise TimeoutError(self._client.problem or self._cause)
                pause = _FIRST_PAUSE if self._heard > before else min(2 * pause, _LONGEST_PAUSE)
                self._closed.wait(min(pause, left))
            raise StopIteration
        except Exception as error:  # the consumer raises it
            with self._changed:
                self._end = error
                self._changed.notify()

    def _opened(self) -> socket.socket:
        place = self._address.host, self._address.port
        if not self._address.udp:
            return socket.create_connection(place, _SILENCE)
        family, kind, _, _, found = socket.getaddrinfo(*place, type=socket.SOCK_DGRAM)[0]
        with contextlib.ExitStack() as stack:
            link = stack.enter_context(socket.socket(family, kind))
            link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
            (link.bind if self._address.listen else link.connect)(found)
            stack.pop_all()
        return link

    def _follow(self, link: socket.socket) -> None:
        """Return when the stream is closed; raise OSError when the peer is gone."""
        link.settimeout(_POLL)
        self._client.restart()
        opened, silence, asks = time.monotonic(), _SILENCE, not self._address.listen
        while not self._closed.is_set():
            if asks and (commands := self._client.requests()):
                link.sendall(commands)
            with contextlib.suppress(TimeoutError):
                if not (data := link.recv(1 << 16)) and not self._address.udp:
                    raise OSError("the peer closed the connection")
                for t, x, names, rate in self._client.feed(data):
                    self._put(*self._ordering.accepted(t, x, rate), names, rate)
                    silence, self._heard = max(_SILENCE, 3 / rate), time.monotonic()
            now = time.monotonic()
            if now > self._heard + self._timeout or (
                asks and now > max(opened, self._heard) + silence
            ):
                raise OSError("the peer sends no data frames; its id code may be another")
        if asks:
            link.sendall(self._client.farewell())

    def _put(self, t: Any, x: Any, names: tuple[str, ...], rate: float) -> None:
        most = max(int(min(self._backlog * rate, MAX_QUEUED / len(names))), 1)
        with self._changed:
            self._queue.extend([(t, x, names, rate)] * bool(len(t)))
            self._queued += len(t)
            while (over := self._queued - most) > 0:
                t, x, *rest = self._queue.popleft()
                self._queue.extendleft([(t[over:], x[over:], *rest)] * (len(t) > over))
                self._queued -= min(over, len(t))
                self._own["frames dropped for a slow consumer"] += min(over, len(t))
            self._changed.notify()
