"""Synchronous machines, with one subtransient reactance for both axes and no stator transients."""

import cmath
from collections.abc import Mapping
from typing import Any

import sympy

import gridkoop as gk
from gridkoop_devices.quantities import Signals, between, gain, positive, signed, time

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
        if d.is_zero(p.H):
            d.integrator("omega", -p.ws * speed)
        else:
            power = d.set_point("pm") - e * d.port("iq") - p.D * speed
            d.integrator("omega", p.ws * power / (2 * p.H))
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
        _swing(d, p, speed, e_d * i_d + e_q * i_q)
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


class GENTPJ(GENROU):
    """Its saturation lowers every reactance, and X''q may differ from X''d.

    The network is given the voltage behind the unsaturated X''d that draws the same current.
    """

    parameters: Mapping[str, gk.Parameter] = {
        **between(GENROU.parameters, "Td01", "xd2"),
        "xq2": positive("X''q, subtransient reactance"),
        **between(GENROU.parameters, "xl", "S12"),
        "Kis": gain("share of the stator's current in the saturation"),
    }

    def diagram(self, d: gk.Diagram, p: Any) -> Signals:
        self._check(d, p)
        d.state("delta")
        speed, i_d, i_q = d.state("omega", 0.0) / p.ws, d.port("id"), d.port("iq")
        salient = d.is_zero(p.Tq01) or d.is_zero(p.xq1) or d.is_zero(p.xq - p.xq1)
        d_damped = not d.is_zero(p.Td02 * (p.xd1 - p.xd2))
        q_damped = salient or not d.is_zero(p.Tq02 * (p.xq1 - p.xq2))
        e_q, e_d = d.state("eq2" if d_damped else "eq1"), d.state("ed2" if q_damped else "ed1", 0.5)
        xd2, xq2 = p.xd2 if d_damped else p.xd1, p.xq2 if q_damped else p.xq1
        (sat_d, sat_q), current = self._stator(d, p, (e_d, e_q), (xd2, xq2))
        field = _series_axis(d, "eq", sat_d, i_d, (p.xd, p.xd1, xd2), p.Td02 if d_damped else None)
        d.integrator("eq1", (d.set_point("efd", 2.0) - field) / p.Td01)
        if salient:
            _needs(d, p.Tq02, "T''qo")
            d.integrator("ed2", ((p.xq - xq2) * i_q - sat_q * e_d) / p.Tq02)
        else:
            damper = p.Tq02 if q_damped else None
            d.integrator(
                "ed1", -_series_axis(d, "ed", sat_q, -i_q, (p.xq, p.xq1, xq2), damper) / p.Tq01
            )
        _swing(d, p, speed, d.port("p") + p.ra * (i_d**2 + i_q**2))
        if current is not None:
            e_d = d.port("vd") + p.ra * current[0] - xd2 * current[1]
            e_q = d.port("vq") + p.ra * current[1] + xd2 * current[0]
        return {"ed": e_d, "eq": e_q, "r": p.ra, "x": xd2, "speed": speed, "ifd": field}

    def _stator(
        self, d: gk.Diagram, p: Any, e: tuple[Any, Any], x: tuple[Any, Any]
    ) -> tuple[tuple[Any, Any], tuple[Any, Any] | None]:
        """Return each axis's factor of saturation and, unless one reactance gives it, the current.

        Each depends on the other, but weakly. Two passes leave an error of about 1e-4.
        """
        if d.is_zero(p.S10) and d.is_zero(x[0] - x[1]):
            return (1, 1), None
        vd, vq, factors = d.port("vd"), d.port("vq"), (1, 1)

        def currents(number: int) -> tuple[Any, Any]:
            xd, xq = (p.xl + (own - p.xl) / factor for own, factor in zip(x, factors, strict=True))
            drop_d, drop_q, size = e[0] - vd, e[1] - vq, p.ra**2 + xd * xq
            i_d = d.signal(f"id pass {number}", (p.ra * drop_d + xq * drop_q) / size)
            return i_d, d.signal(f"iq pass {number}", (p.ra * drop_q - xd * drop_d) / size)

        for number in () if d.is_zero(p.S10) else (1, 2):
            i_d, i_q = currents(number)
            gap = (vd + p.ra * i_d - p.xl * i_q) ** 2 + (vq + p.ra * i_q + p.xl * i_d) ** 2
            flux = sympy.sqrt(gap + 1e-12) + p.Kis * sympy.sqrt(i_d**2 + i_q**2 + 1e-12)
            extra = d.signal(f"saturation pass {number}", self._saturation(d, p, flux))
            factors = 1 + extra, 1 + extra * p.xq / p.xd
        return factors, currents(3)


class GENTPJ1(GENTPJ):
    pass


def _series_axis(
    d: gk.Diagram, name: str, factor: Any, current: Any, reactances: tuple[Any, ...], damper: Any
) -> Any:
    """Draw the `damper` of an axis of GENTPJ, if it has one. Return its main circuit's current."""
    (synchronous, transient, subtransient), main = reactances, d.state(f"{name}1", 0.5)
    if damper is None:
        return factor * main + (synchronous - transient) * current
    inner = d.state(f"{name}2")
    slip = factor * (main - inner) - (transient - subtransient) * current
    d.integrator(f"{name}2", slip / damper)
    gap = synchronous - subtransient
    return factor * inner + gap * current + gap / (transient - subtransient) * slip


def _swing(d: gk.Diagram, p: Any, speed: Any, electrical: Any) -> None:
    torque = (d.set_point("pm") - p.D * speed) / (1 + speed) - electrical
    d.integrator("omega", p.ws * torque / (2 * p.H))
    d.integrator("delta", p.ws * speed)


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
