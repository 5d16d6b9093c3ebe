"""Excitation systems whose source is compounded of the terminal's voltage and current."""

from collections.abc import Mapping
from typing import Any

import sympy

import gridkoop as gk
from gridkoop_devices.exciters import common as c
from gridkoop_devices.quantities import Signals, gain, limits, positive, signed, time

_WINDINGS = {"KP": gain("gain of the potential source"), "KI": gain("gain of the current source")}
_SOURCE = {
    "KG": gain("field voltage feedback"),
    **_WINDINGS,
    "VBMAX": signed("upper limit of the source"),
    **c.RECTIFIER,
    "XL": gain("reactance of the potential source"),
}
_ANGLE = {"THETAP": signed("phase of the potential source", "deg")}
_INNER_LIMITS = limits("VMMAX", "VMMIN", "the inner regulator")


def _source(d: gk.Diagram, p: Any, reactance: Any = 0, degrees: Any = 0) -> Any:
    """Return VB: |K·V + j(KI + K·XL)·I| after the bridge, with K = KP at its phase."""
    if d.is_zero(p.KI) and d.is_zero(reactance):
        return c.rectified(d, p, p.KP * d.port("v"))
    vd, vq, i_d, i_q = map(d.port, ("vd", "vq", "id", "iq"))
    cos, sin = (f(degrees * sympy.pi / 180) for f in (sympy.cos, sympy.sin))
    # Turned back by that phase, which leaves the magnitude as it is.
    real, imag = p.KI * sin, p.KI * cos + p.KP * reactance
    parts = p.KP * vd + real * i_d - imag * i_q, p.KP * vq + real * i_q + imag * i_d
    return c.rectified(d, p, sympy.sqrt(parts[0] ** 2 + parts[1] ** 2))


def _available(d: gk.Diagram, p: Any) -> Any:
    """Return VB within VBMAX. Zero would leave no field voltage, so it means no limit."""
    source = _source(d, p, p.XL, p.THETAP)
    return source if d.is_zero(p.VBMAX) else d.clip(source, high=p.VBMAX)


class ESST3A(gk.Device):
    parameters: Mapping[str, gk.Parameter] = {
        **c.SENSOR,
        **c.INPUT_LIMITS,
        "KM": positive("gain of the inner regulator"),
        **c.LEAD_LAG,
        **c.REGULATOR,
        **c.REGULATOR_LIMITS,
        **_SOURCE,
        "VGMAX": signed("upper limit of the feedback"),
        **_ANGLE,
        "TM": time("inner regulator"),
        **_INNER_LIMITS,
    }

    def diagram(self, d: gk.Diagram, p: Any) -> Signals:
        error = d.limit("error", c.voltage_error(d, p.TR), p.VIMIN, p.VIMAX)
        compensated = d.lead_lag("compensator", error, p.TC, p.TB)
        vr = d.lag("regulator", p.KA * compensated, p.TA, p.VRMIN, p.VRMAX)
        vg = d.limit("feedback", p.KG * d.port("efd"), high=p.VGMAX)
        vm = d.lag("inner", p.KM * (vr - vg), p.TM, p.VMMIN, p.VMMAX)
        return {"efd": vm * _available(d, p), "vr": vr}


class ESST4B(gk.Device):
    parameters: Mapping[str, gk.Parameter] = {
        **c.SENSOR,
        "KPR": gain("proportional gain of the regulator"),
        "KIR": gain("integral gain of the regulator", "1/s"),
        **c.REGULATOR_LIMITS,
        "TA": time("regulator"),
        "KPM": gain("proportional gain of the inner regulator"),
        "KIM": gain("integral gain of the inner regulator", "1/s"),
        **_INNER_LIMITS,
        **_SOURCE,
        **_ANGLE,
    }

    def diagram(self, d: gk.Diagram, p: Any) -> Signals:
        error = c.voltage_error(d, p.TR)
        vr = d.pi("regulator", error, p.KPR, p.KIR, p.VRMIN, p.VRMAX, freeze=True)
        error = d.lag("bridge", vr, p.TA) - (0 if d.is_zero(p.KG) else p.KG * d.port("efd"))
        vm = d.pi("inner", error, p.KPM, p.KIM, p.VMMIN, p.VMMAX, freeze=True)
        return {"efd": vm * _available(d, p), "vr": vr}


class EXPIC1(gk.Device):
    parameters: Mapping[str, gk.Parameter] = {
        **c.SENSOR,
        "KA": positive("integral gain of the regulator", "1/s"),
        "TA1": time("lead of the regulator"),
        **limits("VR1", "VR2", "the integral regulator"),
        "TA2": time("first lag"),
        "TA3": time("lead"),
        "TA4": time("second lag"),
        **c.REGULATOR_LIMITS,
        **c.TWO_LAG_FEEDBACK,
        **limits("EFDMAX", "EFDMIN", "the field voltage"),
        "KE": signed("exciter constant"),
        "TE": time("exciter"),
        **c.SATURATION,
        **_WINDINGS,
        **c.RECTIFIER,
    }

    def diagram(self, d: gk.Diagram, p: Any) -> Signals:
        error = c.voltage_error(d, p.TR) - c.two_lag_feedback(d, p, d.port("vr"))
        va = d.pi("regulator", error, p.KA * p.TA1, p.KA, p.VR2, p.VR1)
        first, second = (p.TA4, p.TA2) if d.is_zero(p.TA2) else (p.TA2, p.TA4)
        shaped = d.lag("lag", d.lead_lag("compensator", va, p.TA3, first), second)
        vr = d.limit("vr", shaped, p.VRMIN, p.VRMAX)
        source = 1 if d.is_zero(p.KP + p.KI) else _source(d, p)
        forcing = d.limit("forcing", vr * source, p.EFDMIN, p.EFDMAX)
        if d.is_zero(p.TE):
            return {"efd": forcing, "vr": vr}
        efd = d.state("efd", 2.0)
        rate = (forcing - p.KE * efd - c.saturation(d, p, efd)) / p.TE
        return {"efd": d.integrator("efd", rate), "vr": vr}
