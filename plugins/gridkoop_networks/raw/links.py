"""The terminals of DC lines, FACTS devices and induction machines, each with a rough injection.

That injection is used only where the file holds no solution to take the true one from.
"""

from collections.abc import Callable

import gridkoop as gk
from gridkoop_networks.case import Case, Injection
from gridkoop_networks.raw.records import Cursor, Record

_REACTIVE = 0.5  # what a line-commutated converter or a motor draws, as a part of its active power
_COUNT = range(1_000)


def _terminal(
    case: Case, r: Record, field: str | int, name: str, on: bool, power: complex
) -> Injection:
    return Injection(case.known(r.whole(field, None), r.place), name, on, power)


def _commutated(active: float) -> complex:
    return complex(active, -_REACTIVE * abs(active))


def _two_terminal(case: Case, r: Record, cursor: Cursor) -> list[Injection]:
    mode = r.whole("MDC", 0, range(3))
    power = abs(r.number("SETVL")) * (r.number("VSCHD") / 1000 if mode == 2 else 1)
    name = f"DC line {r.text('NAME')}"
    return [
        _terminal(case, cursor.line("converter"), "I", name, mode > 0, _commutated(sign * power))
        for sign in (-1, 1)
    ]


def _vsc(case: Case, r: Record, cursor: Cursor) -> list[Injection]:
    ends = [cursor.line("converter"), cursor.line("converter")]
    fed = [end.number("DCSET") if end.whole("TYPE") == 2 else 0.0 for end in ends]
    return [
        _terminal(
            case,
            end,
            "I",
            f"DC line {r.text('NAME')}",
            r.on("MDC") and end.whole("TYPE") > 0,
            fed[k] - fed[1 - k],
        )
        for k, end in enumerate(ends)
    ]


def _multi_terminal(case: Case, r: Record, cursor: Cursor) -> list[Injection]:
    ends = [cursor.line("converter") for _ in range(r.whole("NCONV", None, _COUNT))]
    for _ in range(r.whole("NDCBS", None, _COUNT) + r.whole("NDCLN", None, _COUNT)):
        cursor.line("multi-terminal dc")
    return [
        _terminal(case, end, "I", f"DC grid {r.text('NAME')}", r.whole("MDC") > 0, 0j)
        for end in ends
    ]


def _facts(case: Case, r: Record, cursor: Cursor) -> list[Injection]:
    name, on = f"FACTS device {r.text('NAME')}", r.whole("MODE", 1) > 0
    if not r.whole("J"):
        return [_terminal(case, r, "I", name, on, 0j)]
    flow = r.pair("PDES", "QDES")
    return [_terminal(case, r, "I", name, on, -flow), _terminal(case, r, "J", name, on, flow)]


def _induction(case: Case, r: Record, cursor: Cursor) -> list[Injection]:
    name = f"induction machine {r.text('I')}"
    return [_terminal(case, r, "I", name, r.on("STAT"), _commutated(-r.number("PSET")))]


def _user_written(case: Case, r: Record, cursor: Cursor) -> list[Injection]:
    count = r.whole("NTERM", 1, _COUNT)
    sizes = [r.whole(3 + count + k, 0, _COUNT) for k in range(3)]
    on = cursor.line("gne").whole(0, 1) > 0
    for _ in range(sum(-(-size // 10) for size in sizes)):
        cursor.line("gne")
    if not count:
        raise gk.GridkoopError(f"{r.place}: the device has no terminal.")
    return [_terminal(case, r, 3 + k, f"GNE device {r.text('NAME')}", on, 0j) for k in range(count)]


READERS: dict[str, Callable[[Case, Record, Cursor], list[Injection]]] = {
    "two-terminal dc": _two_terminal,
    "vsc dc": _vsc,
    "multi-terminal dc": _multi_terminal,
    "facts": _facts,
    "gne": _user_written,
    "induction machine": _induction,
}
