"""The errors and warnings that input can cause, and helpers that word them alike."""

import difflib
import inspect
import math
import numbers
import os
import traceback
import warnings
from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


class GridkoopError(Exception):
    """Base of every error that input can cause. Its one message names the cause.

    Examples
    --------
    >>> import gridkoop as gk
    >>> try:
    ...     gk.load_case("ne93")
    ... except gk.GridkoopError as error:
    ...     print(error)
    Unknown case 'ne93'. Did you mean 'ne39'? See: gridkoop list
    """


class IslandingError(GridkoopError):
    """A trip splits the grid, so there is no common synchronous motion to study.

    Examples
    --------
    >>> import gridkoop as gk
    >>> try:
    ...     gk.load_case("wscc9").without("1-4")
    ... except gk.IslandingError as error:
    ...     print(error)
    Opening 1-4 islands the grid: it cuts off bus 1, with machine 1.
    """


class PluginError(GridkoopError):
    """A plugin crashed or returned the wrong thing, which is not the fault of its input."""


class KeywordError(GridkoopError, TypeError):
    """A function was given a keyword that it does not take."""


class OutOfMemoryError(GridkoopError, MemoryError):
    """The work is within gridkoop's limits, and beyond this computer's."""

    @staticmethod
    def of(error: MemoryError) -> "OutOfMemoryError":
        detail = f" ({error})" if str(error) else ""
        return (
            error
            if isinstance(error, OutOfMemoryError)
            else OutOfMemoryError(
                f"This computer ran out of memory{detail}. Use less data, fewer observables or "
                "fewer workers."
            )
        )


class GridkoopWarning(UserWarning):
    """A result exists, but there is a stated reason to distrust it. Its ``warnings`` keep it.

    Examples
    --------
    >>> import gridkoop as gk
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=gk.GridkoopWarning):
    ...     run = gk.simulate(gk.load_case("smib"))
    """


def warn(message: str) -> str:
    """Issue `message` as a warning, and return it so that the result can keep it."""
    # It is attributed to the user's own line, which is the first one outside this package.
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe()))
    inside = sum(1 for _ in takewhile(lambda file: file.startswith(_PACKAGE), files))
    warnings.warn(message, GridkoopWarning, stacklevel=inside + 1)
    return message


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join `items` with commas, cut short after `most`."""
    words = [word if len(word) <= 60 else f"{word[:59]}…" for word in map(str, items)]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def counted(count: int, one: str, many: str = "") -> str:
    """Return a count with its words, as "1 bus" or "2 buses". Give `many` if a verb follows."""
    return f"{count:,} {one if count == 1 else many or _plural(one)}"


def named(noun: str, items: Iterable[object], most: int = 12) -> str:
    """Return `items` after their noun, as "bus 7" or "buses 7, 8"."""
    names = list(items)
    return f"{noun if len(names) == 1 else _plural(noun)} {listing(names, most)}"


def _plural(noun: str) -> str:
    return noun + ("es" if noun.endswith(("s", "ch")) else "s")


def unknown(what: str, name: object, known: Iterable[str], advice: str = "") -> GridkoopError:
    """Return the error for a name that is not among `known`, with the nearest one."""
    by_lower = {candidate.lower(): candidate for candidate in known}
    near = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.5)
    hint = f" Did you mean '{by_lower[near[0]]}'?" if near else ""
    advice = advice or f"Known: {listing(by_lower.values()) or 'none'}."
    return GridkoopError(f"Unknown {what} '{name}'.{hint} {advice}")


def positive(name: str, value: object, *, or_zero: bool = False) -> float:
    """Return `value` as a float, or refuse it unless it is finite and positive."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (or_zero and number == 0)):
            return number
    wanted = "zero or a positive number" if or_zero else "a positive number"
    raise GridkoopError(f"{name} must be {wanted}, not {value!r}.")


def whole(name: str, value: object, least: int = 1) -> int:
    """Return `value` as an int, or refuse it unless it is a whole number of at least `least`."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise GridkoopError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_level(level: float) -> None:
    """Refuse an interval's `level` unless it is a probability."""
    if not 0 < level < 1:
        raise GridkoopError(f"level is a probability, such as 0.9, not {level!r}.")


def within_limit(what: str, count: float, limit: float, advice: str = "") -> None:
    """Refuse a size past its stated limit. Call this before allocating."""
    if count > limit:
        raise GridkoopError(
            f"{what}: {count:,.0f}, and the limit is {limit:,.0f}. {advice}".strip()
        )
