"""Loads that follow voltage and frequency with no dynamics of their own."""

from collections.abc import Mapping, Sequence
from typing import Any

import sympy

import gridkoop as gk
from gridkoop_devices.loads.phasors import Phasor, drawing, terminal
from gridkoop_devices.quantities import Signals, signed

#: Below these voltages a term is an impedance: one that falls at least as the voltage does, and
#: any other.
_CURRENT_FLOOR, POWER_FLOOR = 0.5, 0.7


def polynomial(d: gk.Diagram, v: Any, start: Any, terms: Sequence[tuple[Any, Any]]) -> Any:
    """Return the admittance that draws Σ share·(v/start)^exponent, over those two in `terms`."""
    total = 0
    for share, exponent in (map(sympy.sympify, term) for term in terms):
        if not d.is_zero(share):
            floor = _CURRENT_FLOOR if d.holds(exponent >= 1) else POWER_FLOOR
            ratio = d.clip(v, floor) / d.clip(start, floor)
            total += share * ratio ** (exponent - 2) / start**2
    return total


def reactive_share(power_factor: Any) -> Any:
    """Return Q/P. A negative power factor is a leading one."""
    return sympy.sqrt(1 - power_factor**2) / power_factor


class IEELBL(gk.Device):
    role = "load"
    parameters: Mapping[str, gk.Parameter] = {
        **{f"a{k}": signed(f"share of term {k}") for k in range(1, 7)},
        "a7": signed("change of P with frequency"),
        "a8": signed("change of Q with frequency"),
        **{f"n{k}": signed(f"exponent of term {k}") for k in range(1, 7)},
    }

    def diagram(self, d: gk.Diagram, p: Any) -> Signals:
        still = d.is_zero(p.a7) and d.is_zero(p.a8)
        frequency, parts = 0 if still else d.frequency("angle", p.ws), []
        for first, power, change in ((1, p.p0, p.a7), (4, -p.q0, p.a8)):
            terms = [(getattr(p, f"a{k}"), getattr(p, f"n{k}")) for k in range(first, first + 3)]
            if d.is_zero(total := sum(share for share, _ in terms)):
                raise gk.GridkoopError(f"a{first} to a{first + 2} add up to zero.")
            if d.holds(sympy.Abs(total - 1) > 0.01):
                d.remark("its shares do not add up to 1, and are scaled so that they do")
            admittance = polynomial(d, d.port("v"), p.v0, terms) / total
            parts.append(power * admittance * (1 + change * frequency))
        return drawing(Phasor(*parts) * terminal(d))
