"""Synchronous machines, each with an optional first-order exciter and governor, without limits."""

import cmath
import math
from collections.abc import Mapping
from typing import Any

import gridkoop as gk

_SWING = {
    "H": gk.Parameter("s", 5.0, scales=1),
    "xd1": gk.Parameter("pu", 0.25, scales=-1),
    "D": gk.Parameter("pu", 5.0, may_be_zero=True, scales=1),
}
_FIELD = {"xd": gk.Parameter("pu", 1.8, scales=-1), "Td01": gk.Parameter("s", 7.0)}
_DAMPER = {"xq": gk.Parameter("pu", 1.7, scales=-1), "Tq01": gk.Parameter("s", 0.7)}
_EXCITER = {"KA": gk.Parameter("gain", 20.0), "TA": gk.Parameter("s", 0.2)}
_GOVERNOR = {"R": gk.Parameter("pu", 0.05, scales=-1), "TG": gk.Parameter("s", 5.0)}


class Classical(gk.Machine):
    """The swing equation. `efd` and `pm` are states under a controller, and else set points."""

    flux_states: tuple[str, ...] = ()
    flux_parameters: Mapping[str, gk.Parameter] = {}

    def __init__(self, exciter: bool, governor: bool) -> None:
        self.exciter, self.governor = exciter, governor
        self.states = ("delta", "omega", *self.flux_states, *["efd"] * exciter, *["pm"] * governor)
        self.set_points = ("vref" if exciter else "efd", "pref" if governor else "pm")
        controls = (_EXCITER if exciter else {}) | (_GOVERNOR if governor else {})
        self.parameters = {**_SWING, **self.flux_parameters, **controls}

    def field_voltage(self, x: Any, p: Any) -> Any:
        return x.efd if self.exciter else p.efd

    def voltage(self, x: Any, p: Any) -> tuple[Any, Any]:
        return 0, self.field_voltage(x, p)

    def equations(self, x: Any, p: Any, terminal: gk.Terminal) -> dict[str, Any]:
        pm = x.pm if self.governor else p.pm
        derivatives = {
            "delta": x.omega,
            "omega": (p.ws * (pm - terminal.p) - p.D * x.omega) / (2 * p.H),
        }
        if self.exciter:
            derivatives["efd"] = (p.KA * (p.vref - terminal.v) - x.efd) / p.TA
        if self.governor:
            derivatives["pm"] = (p.pref - x.omega / (p.ws * p.R) - x.pm) / p.TG
        return derivatives

    def initial(self, p: Any, voltage: complex, current: complex) -> dict[str, float]:
        delta = cmath.phase(voltage + 1j * getattr(p, "xq", p.xd1) * current)
        to_axes = cmath.rect(1, math.pi / 2 - delta)
        internal, i_d = (voltage + 1j * p.xd1 * current) * to_axes, (current * to_axes).real
        efd = internal.imag + (getattr(p, "xd", p.xd1) - p.xd1) * i_d
        power = (voltage * current.conjugate()).real
        values = {"delta": delta, "omega": 0.0, "ed1": internal.real, "eq1": internal.imag}
        values |= {"efd": efd, "pm": power, "pref": power}
        return values | ({"vref": abs(voltage) + efd / p.KA} if self.exciter else {})


class OneAxis(Classical):
    flux_states: tuple[str, ...] = ("eq1",)
    flux_parameters = _FIELD

    def voltage(self, x: Any, p: Any) -> tuple[Any, Any]:
        return 0, x.eq1

    def equations(self, x: Any, p: Any, terminal: gk.Terminal) -> dict[str, Any]:
        decay = self.field_voltage(x, p) - x.eq1 - (p.xd - p.xd1) * terminal.id
        return super().equations(x, p, terminal) | {"eq1": decay / p.Td01}


class TwoAxis(OneAxis):
    flux_states = ("eq1", "ed1")
    flux_parameters = _FIELD | _DAMPER

    def voltage(self, x: Any, p: Any) -> tuple[Any, Any]:
        return x.ed1, x.eq1

    def equations(self, x: Any, p: Any, terminal: gk.Terminal) -> dict[str, Any]:
        decay = (p.xq - p.xd1) * terminal.iq - x.ed1
        return super().equations(x, p, terminal) | {"ed1": decay / p.Tq01}

    def substitute(self, values: Mapping[str, float]) -> tuple[str, str] | None:
        if values.get("Tq01") != 0:
            return None
        options = ",".join(["exciter"] * self.exciter + ["governor"] * self.governor)
        return f"one-axis:{options}".rstrip(":"), "its Tq01 is 0, so it has no q-axis circuit."
