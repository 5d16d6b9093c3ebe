"""Ctrl-C ends the process even where Python cannot act on it, as in LAPACK or in the compiler."""

import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

INTERRUPTED = 130
_GRACE_SECONDS = 1.5

_spared, _said = threading.Event(), threading.Event()


def spare() -> None:
    """Let the process outlive this Ctrl-C, to write what it has finished."""
    _spared.set()
    print("Writing what is finished. Ctrl-C again discards it.", file=sys.stderr, flush=True)


@contextmanager
def _handled_by(handler: Any) -> Iterator[None]:
    """Replace Python's own handler of Ctrl-C, where that is in force."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    if not on_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def finishing() -> AbstractContextManager[None]:
    """Go on through one Ctrl-C."""

    def once(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        spare()

    return _handled_by(once)


def abruptly() -> AbstractContextManager[None]:
    """Leave Ctrl-C to the system, for work that holds up every thread and has nothing to keep."""
    return _handled_by(signal.SIG_DFL)


def acknowledge() -> None:
    _said.set()
    print("Interrupted.", file=sys.stderr, flush=True)


def _end() -> None:
    if not _said.is_set():
        os.write(2, b"\n" * sys.stderr.isatty() + b"Interrupted.\n")
    os._exit(INTERRUPTED)


def enforce() -> None:
    """End the process shortly after a Ctrl-C. Files are written atomically, so none is torn."""
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach())

    def watch() -> None:
        while signal.SIGINT not in reader.recv(64) or _spared.wait(_GRACE_SECONDS):
            _spared.clear()
        _end()

    def unraisable(report: "sys.UnraisableHookArgs") -> None:
        if report.exc_type is KeyboardInterrupt:  # in a callback, whose result is now void
            _end()
        sys.__unraisablehook__(report)

    sys.unraisablehook = unraisable
    threading.Thread(target=watch, daemon=True).start()
