"""Excitation systems with an alternator and a diode bridge."""

from collections.abc import Mapping
from typing import Any

import gridkoop as gk
from gridkoop_devices.exciters import common as c
from gridkoop_devices.quantities import Signals, gain, positive, signed, time

_TE = {"TE": positive("exciter", "s")}
_ALTERNATOR = {**c.RECTIFIER, "KD": gain("demagnetising factor"), "KE": signed("exciter constant")}
_HEAD = {**c.SENSOR, **c.LAG_LEAD, **c.REGULATOR}


def _field_current(d: gk.Diagram, p: Any) -> Any:
    """Return VFE, the signal of the exciter's own field current."""
    ve = d.state("ve", 10.0)
    return p.KE * ve + c.saturation(d, p, ve) + p.KD * d.port("ifd")


def _amplified(d: gk.Diagram, p: Any, low: Any, high: Any) -> Any:
    error = c.voltage_error(d, p.TR) - d.derivative("feedback", _field_current(d, p), p.KF, p.TF)
    return d.lag("regulator", p.KA * d.lead_lag("compensator", error, p.TC, p.TB), p.TA, low, high)


def _alternator(d: gk.Diagram, p: Any, vr: Any) -> Signals:
    ve = d.integrator("ve", (vr - _field_current(d, p)) / p.TE, 0.0)
    return {"efd": c.rectified(d, p, ve), "ve": ve, "vr": vr}


class EXAC1(gk.Device):
    parameters: Mapping[str, gk.Parameter] = {
        **_HEAD,
        **c.REGULATOR_LIMITS,
        **_TE,
        **c.RATE_FEEDBACK,
        **_ALTERNATOR,
        **c.SATURATION,
    }

    def diagram(self, d: gk.Diagram, p: Any) -> Signals:
        return _alternator(d, p, _amplified(d, p, p.VRMIN, p.VRMAX))


class ESAC1A(gk.Device):
    parameters: Mapping[str, gk.Parameter] = {
        **_HEAD,
        **c.AMPLIFIER_LIMITS,
        **_TE,
        **c.RATE_FEEDBACK,
        **_ALTERNATOR,
        **c.SATURATION,
        **c.REGULATOR_LIMITS,
    }

    def diagram(self, d: gk.Diagram, p: Any) -> Signals:
        va = _amplified(d, p, p.VAMIN, p.VAMAX)
        return _alternator(d, p, d.limit("vr", va, p.VRMIN, p.VRMAX))


class EXAC2(gk.Device):
    parameters: Mapping[str, gk.Parameter] = {
        **_HEAD,
        **c.AMPLIFIER_LIMITS,
        "KB": positive("gain of the second stage"),
        **c.REGULATOR_LIMITS,
        **_TE,
        "KL": gain("gain of the field current limiter"),
        "KH": gain("field current feedback"),
        **c.RATE_FEEDBACK,
        **_ALTERNATOR,
        "VLR": signed("limit of the exciter's field current"),
        **c.SATURATION,
    }

    def diagram(self, d: gk.Diagram, p: Any) -> Signals:
        vfe = _field_current(d, p)
        demand = _amplified(d, p, p.VAMIN, p.VAMAX) - p.KH * vfe
        gated = d.limit("gate", demand, high=None if d.is_zero(p.KL) else p.KL * (p.VLR - vfe))
        return _alternator(d, p, d.limit("vr", p.KB * gated, p.VRMIN, p.VRMAX))


class ESAC6A(gk.Device):
    parameters: Mapping[str, gk.Parameter] = {
        **c.SENSOR,
        **c.REGULATOR,
        "TK": time("lead of the regulator"),
        **c.LAG_LEAD,
        **c.AMPLIFIER_LIMITS,
        **c.REGULATOR_LIMITS,
        **_TE,
        "VFELIM": signed("limit of the exciter's field current"),
        "KH": gain("gain of the field current limiter"),
        "VHMAX": gain("upper limit of the field current limiter"),
        "TH": time("lag of the field current limiter"),
        "TJ": time("lead of the field current limiter"),
        **_ALTERNATOR,
        **c.SATURATION,
    }

    def diagram(self, d: gk.Diagram, p: Any) -> Signals:
        amplified = d.lead_lag("regulator", p.KA * c.voltage_error(d, p.TR), p.TK, p.TA)
        va = d.lead_lag("compensator", amplified, p.TC, p.TB, p.VAMIN, p.VAMAX)
        if not d.is_zero(p.KH):
            excess = d.clip(p.KH * (_field_current(d, p) - p.VFELIM), 0, p.VHMAX)
            va -= d.lead_lag("limiter", excess, p.TJ, p.TH)
        return _alternator(d, p, d.limit("vr", va, d.port("v") * p.VRMIN, d.port("v") * p.VRMAX))
