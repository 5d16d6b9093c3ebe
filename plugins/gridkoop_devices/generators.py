"""Synchronous machines, with one subtransient reactance for both axes and no stator transients."""

import cmath
from collections.abc import Mapping
from typing import Any

import sympy

import gridkoop as gk
from gridkoop_devices.quantities import Signals, gain, positive, signed, time

_D_TIMES = {
    "Td01": positive("T'do, transient time constant of the d axis", "s"),
    "Td02": time("T''do, subtransient time constant of the d axis"),
}
_Q_DAMPER = {"Tq02": time("T''qo, subtransient time constant of the q axis")}
_DAMPING = {"D": signed("damping, power for speed")}
_ROTOR = {
    "H": positive("inertia", "s"),
    **_DAMPING,
    "xd": positive("Xd, synchronous reactance"),
    "xq": positive("Xq, synchronous reactance"),
    "xd1": positive("X'd, transient reactance"),
}
_STATOR = {
    "xd2": positive("X'', subtransient reactance"),
    "xl": gain("Xl, leakage reactance"),
    "S10": gain("saturation at 1.0 pu"),
    "S12": gain("saturation at 1.2 pu"),
}


class GENCLS(gk.Device):
    role = "generator"
    parameters: Mapping[str, gk.Parameter] = {"H": gain("inertia", "s"), **_DAMPING}
    source_impedance = ("ra", "xd1")

    def diagram(self, d: gk.Diagram, p: Any) -> Signals:
        d.state("delta")
        speed, e = d.state("omega", 0.0) / p.ws, d.set_point("e")
        d.integrator("delta", p.ws * speed)
        d.integrator(
            "omega", p.ws * (d.set_point("pm") - e * d.port("iq") - p.D * speed) / (2 * p.H)
        )
        return {"ed": 0, "eq": e, "r": p.ra, "x": p.xd1, "speed": speed}

    def angle(self, p: Any, voltage: complex, current: complex) -> float:
        return cmath.phase(voltage + complex(p.ra, p.xd1) * current)

    def infinite(self, p: Any) -> bool:
        return bool(p.H == 0)


class GENROU(gk.Device):
    role = "generator"
    parameters: Mapping[str, gk.Parameter] = {
        **_D_TIMES,
        "Tq01": time("T'qo, transient time constant of the q axis"),
        **_Q_DAMPER,
        **_ROTOR,
        "xq1": gain("X'q, transient reactance"),
        **_STATOR,
    }
    source_impedance = ("ra",)
    exponential = False
    saturates_both_axes = True

    def diagram(self, d: gk.Diagram, p: Any) -> Signals:
        self._check(d, p)
        d.state("delta")
        speed, i_d, i_q = d.state("omega", 0.0) / p.ws, d.port("id"), d.port("iq")
        eq1 = d.state("eq1")
        e_q, field = _axis(d, ("eq1", "psi1d"), i_d, (p.xd, p.xd1, p.xd2, p.xl), p.Td02)
        if self._has_two_q_circuits(d, p):
            e_d, rotor = _axis(d, ("ed1", "psi2q"), -i_q, (p.xq, p.xq1, p.xd2, p.xl), p.Tq02)
            circuit, time_constant = "ed1", p.Tq01
        else:
            _needs(d, p.Tq02, "T''qo")
            e_d = d.state("psi2q", 0.5)
            rotor, circuit, time_constant = e_d - (p.xq - p.xd2) * i_q, "psi2q", p.Tq02
        if self.saturates_both_axes:
            factor = self._saturation(d, p, sympy.sqrt(e_d**2 + e_q**2))
            field, rotor = (
                field + factor * e_q,
                rotor + factor * e_d * (p.xq - p.xl) / (p.xd - p.xl),
            )
        else:
            field += self._saturation(d, p, eq1) * eq1
        d.integrator("eq1", (d.set_point("efd", 2.0) - field) / p.Td01)
        d.integrator(circuit, -rotor / time_constant)
        torque = (d.set_point("pm") - p.D * speed) / (1 + speed) - e_d * i_d - e_q * i_q
        d.integrator("omega", p.ws * torque / (2 * p.H))
        d.integrator("delta", p.ws * speed)
        return {"ed": e_d, "eq": e_q, "r": p.ra, "x": p.xd2, "speed": speed, "ifd": field}

    def _has_two_q_circuits(self, d: gk.Diagram, p: Any) -> bool:
        return "xq1" in self.parameters and not d.is_zero(p.Tq01) and not d.is_zero(p.xq1)

    def _check(self, d: gk.Diagram, p: Any) -> None:
        if d.holds(p.xd2 < p.xl):
            d.remark("X'' is below Xl, which is not physical")
        if d.holds(p.xd1 < p.xd2) or d.holds(p.xd < p.xd1) or d.holds(p.xq < p.xd2):
            d.remark("its reactances do not fall from synchronous to subtransient")

    def _saturation(self, d: gk.Diagram, p: Any, flux: Any) -> Any:
        """Return the further field current that the iron takes, as a part of the flux."""
        if d.is_zero(p.S10):
            return 0
        if not self.exponential:
            return d.saturation(flux, (1.0, p.S10), (1.2, p.S12)) / flux
        if d.holds(p.S12 < p.S10):
            d.remark("its saturation does not rise with the voltage, and is left out")
            return 0
        return p.S10 * flux ** (sympy.log(p.S12 / p.S10) / sympy.log(1.2))

    def angle(self, p: Any, voltage: complex, current: complex) -> float:
        return cmath.phase(voltage + complex(p.ra, p.xq) * current)


class GENROE(GENROU):
    exponential = True


class GENSAL(GENROU):
    parameters: Mapping[str, gk.Parameter] = {**_D_TIMES, **_Q_DAMPER, **_ROTOR, **_STATOR}
    saturates_both_axes = False


class GENSAE(GENSAL):
    exponential = saturates_both_axes = True


def _axis(
    d: gk.Diagram,
    names: tuple[str, str],
    current: Any,
    reactances: tuple[Any, ...],
    damper_time: Any,
) -> tuple[Any, Any]:
    """Draw an axis's damper. Return its subtransient voltage and its main circuit's current."""
    (synchronous, transient, subtransient, leakage), main = reactances, d.state(names[0], 0.5)
    if d.is_zero(transient - subtransient):
        return main, main + (synchronous - transient) * current
    _needs(d, damper_time, "T''")
    _needs(d, transient - leakage, "X' − Xl")
    share, damper = (transient - subtransient) / (transient - leakage), d.state(names[1], 0.5)
    slip = main - damper - (transient - leakage) * current
    d.integrator(names[1], slip / damper_time)
    reaction = current + share / (transient - leakage) * slip
    return main + share * (damper - main), main + (synchronous - transient) * reaction


def _needs(d: gk.Diagram, value: Any, what: str) -> None:
    if d.is_zero(value):
        raise gk.GridkoopError(
            f"{what} is zero in an axis that has a damper circuit. Give it a value."
        )
