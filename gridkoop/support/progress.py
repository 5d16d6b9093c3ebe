"""How long work says how far it has come, and learns that it is no longer wanted."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")
#: Is told what is being done, how much of it is done, and how much there is.
Listener = Callable[[str, float, float], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_stop: ContextVar[threading.Event | None] = ContextVar("stop", default=None)
_salvager: ContextVar[Callable[[str], None] | None] = ContextVar("salvager", default=None)


@contextmanager
def _setting(variable: ContextVar[Value], value: Value) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Send the progress of this thread's tasks to `listener`."""
    with _setting(_listener, listener):
        yield


@contextmanager
def task(what: str, total: float) -> Iterator[Callable[[float], None]]:
    """Yield the function to call with how much is done. Tasks inside a task stay silent."""
    listener = _listener.get()

    def reached(done: float) -> None:
        checkpoint()
        if listener:
            listener(what, done, total)

    with _setting(_listener, None):
        reached(0)
        yield reached
        reached(total)


def mapped(what: str, function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """Return the result for each item, as one task."""
    results = []
    with task(what, len(items)) as reached:
        for item in items:
            results.append(function(item))
            reached(len(results))
    return results


def stoppable(stop: threading.Event, function: Callable[[Item], Value], item: Item) -> Value:
    """Call `function` so that its next `checkpoint` after `stop` is set interrupts it."""
    with _setting(_stop, stop):
        return function(item)


def checkpoint() -> None:
    """Pass on to a worker thread the interruption that only the main one gets."""
    if (stop := _stop.get()) and stop.is_set():
        raise KeyboardInterrupt


@contextmanager
def salvaging(listener: Callable[[str], None]) -> Iterator[None]:
    """Let work that has a use for its finished parts end early on Ctrl-C, and tell `listener`."""
    with _setting(_salvager, listener):
        yield


def salvaged(done: int, total: int, what: str) -> bool:
    """Tell whether interrupted work may go on with the parts that are `done`."""
    if (listener := _salvager.get()) is None or not done:
        return False
    listener(f"Interrupted: this result has only {done} of {total} {what}.")
    return True
