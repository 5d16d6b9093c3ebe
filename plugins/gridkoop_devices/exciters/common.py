"""The blocks and the parameters that excitation systems share."""

from typing import Any

import sympy

import gridkoop as gk
from gridkoop_devices.quantities import gain, limits, positive, time

SENSOR = {"TR": time("voltage transducer")}
REGULATOR = {"KA": positive("regulator gain"), "TA": time("regulator")}
LAG_LEAD = {"TB": time("lag of the compensator"), "TC": time("lead of the compensator")}
LEAD_LAG = dict(reversed(LAG_LEAD.items()))
INPUT_LIMITS = limits("VIMAX", "VIMIN", "the voltage error")
AMPLIFIER_LIMITS = limits("VAMAX", "VAMIN", "the amplifier")
REGULATOR_LIMITS = limits("VRMAX", "VRMIN", "the regulator")
RATE_FEEDBACK = {"KF": gain("rate feedback gain"), "TF": time("rate feedback")}
TWO_LAG_FEEDBACK = {
    "KF": RATE_FEEDBACK["KF"],
    "TF1": time("first lag of the rate feedback"),
    "TF2": time("second lag of the rate feedback"),
}
RECTIFIER = {"KC": gain("rectifier loading")}
SATURATION = {
    "E1": gain("first voltage of the saturation curve"),
    "SE1": gain("saturation at E1"),
    "E2": gain("second voltage of the saturation curve"),
    "SE2": gain("saturation at E2"),
}


def voltage_error(d: gk.Diagram, sensor_time: Any, stabilised: bool = True) -> Any:
    """A compensator's voltage takes the terminal's place, and a limiter adds to the error."""
    voltage = d.port("vcomp" if d.has("vcomp") else "v")
    error = d.set_point("vref") - d.lag("sensed", voltage, sensor_time)
    error += d.port("voel", 0.0) if d.has("voel") else 0
    return error + d.port("vs", 0.0) if stabilised else error


def saturation(d: gk.Diagram, p: Any, voltage: Any) -> Any:
    return d.saturation(voltage, (p.E1, p.SE1), (p.E2, p.SE2))


def two_lag_feedback(d: gk.Diagram, p: Any, signal: Any) -> Any:
    """s·KF/((1 + s·TF1)(1 + s·TF2))."""
    if d.is_zero(p.KF):
        return 0
    first, second = (p.TF2, p.TF1) if d.is_zero(p.TF1) else (p.TF1, p.TF2)
    return d.lag("feedback_lag", d.derivative("feedback", signal, p.KF, first), second)


def rectified(d: gk.Diagram, p: Any, voltage: Any) -> Any:
    """Return a source's `voltage` after a bridge whose commutation the field current loads."""
    if d.is_zero(p.KC):
        return voltage
    load = p.KC * d.port("ifd") / d.clip(voltage, 1e-6)
    middle = sympy.sqrt(d.clip(0.75 - load**2, 0.01))
    heavy = d.where(load - 0.75, 3**0.5 * d.clip(1 - load, 0), middle)
    return voltage * d.where(load - 3**0.5 / 4, heavy, 1 - d.clip(load, 0) / 3**0.5)
