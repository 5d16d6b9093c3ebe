"""Ctrl-C ends the process even where Python cannot act on it, as in LAPACK or in the compiler."""

import os
import signal
import socket
import sys
import threading

INTERRUPTED = 130
_GRACE_SECONDS = 1.5
_SHOW_CURSOR = b"\x1b[?25h\n"

_spared, _said = threading.Event(), threading.Event()


def spare() -> None:
    """Let the process outlive this Ctrl-C, to write what it has finished."""
    _spared.set()


def acknowledge() -> None:
    _said.set()
    print("Interrupted.", file=sys.stderr, flush=True)


def _end() -> None:
    if not _said.is_set():
        os.write(2, _SHOW_CURSOR * sys.stderr.isatty() + b"Interrupted.\n")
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
