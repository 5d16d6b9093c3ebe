"""The first loss of stability, among fault durations in whole milliseconds."""

from collections.abc import Callable, Sequence

_CONFIRMED = 20  # this many durations just below the answer must each be stable


def first_loss(
    first_unstable: Callable[[Sequence[int]], int | None], longest: int, stride: int
) -> int | None:
    """Return the shortest unstable duration, or None if there is none up to `longest`.

    Stability need not be monotonic: a later swing can be lost where a longer fault holds.
    So this scans upward by `stride`, and then walks down one by one until it has seen an
    unbroken range of stable durations. `first_unstable` picks from some durations.
    """
    loss, lower = None, first_unstable([*range(0, longest, stride), longest])
    while lower is not None:
        loss = lower
        lower = first_unstable(range(max(loss - max(_CONFIRMED, stride), 0), loss))
    return loss


def nearby_loss(stable: Callable[[int], bool], longest: int, guess: int) -> int:
    """Return a loss of stability near `guess`, by doubling and halving; `longest` + 1 if none."""
    low, high, jump = guess - 1, guess, 1
    while low >= 0 and not stable(low):
        low, high, jump = max(low - jump, -1), low, 2 * jump
    while guess <= high <= longest and stable(high):
        low, high, jump = high, min(high + jump, longest + 1), 2 * jump
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if stable(middle) else (low, middle)
    return high
