"""Power system stabilisers."""

from collections.abc import Mapping
from typing import Any

import sympy

import gridkoop as gk
from gridkoop_devices.quantities import (
    Signals,
    bus,
    flag,
    gain,
    lead,
    limits,
    signed,
    time,
    typically,
)

_VOLTAGE_RATE_FILTER = 0.02  # s


def _input(code: str, at: str, codes: int = 7) -> dict[str, gk.Parameter]:
    kinds = "0 none, 1 speed, 2 frequency, 3 power, 4 accelerating power, 5 voltage, 6 its rate"
    kinds += ", 7 the frequency behind Xcomp" * (codes > 7)
    return {code: flag(kinds, *range(codes)), at: bus("remote bus of that input")}


def _pair(above: str, below: str, which: str) -> dict[str, gk.Parameter]:
    return {above: lead(f"{which} lead"), below: time(f"{which} lag")}


_OUTPUT = {
    **limits("LSMAX", "LSMIN", "the output"),
    "VCU": signed("voltage above which it is cut off; zero for none"),
    "VCL": signed("voltage below which it is cut off; zero for none"),
}


def _signal(d: gk.Diagram, p: Any, state: str, code: int, at: Any) -> Any:
    if code == 2:
        return d.frequency(state, p.ws, at)
    if code == 4:
        return d.port("pm") - d.port("p")
    if code == 5:
        return d.port("v", at=at)
    if code == 6:
        return d.derivative(state, d.port("v", at=at), 1, _VOLTAGE_RATE_FILTER)
    if code == 7:
        e_d, e_q = d.port("vd") - p.Xcomp * d.port("iq"), d.port("vq") + p.Xcomp * d.port("id")
        return d.port("speed") + d.derivative(state, sympy.atan2(-e_d, e_q), 1 / p.ws, p.Tcomp)
    return d.port({1: "speed", 3: "p"}[code]) if code else 0


def _washed(d: gk.Diagram, signal: Any, above: Any, below: Any) -> Any:
    """s·above/(1 + s·below), in which a zero `above` stands for 1 in place of s·above."""
    if d.is_zero(above):
        return d.lag("washout", signal, below)
    return d.derivative("washout", signal, above, below)


def _cut_off(d: gk.Diagram, p: Any, signal: Any, voltage: Any) -> Signals:
    vs = d.limit("vs", signal, p.LSMIN, p.LSMAX)
    vs = vs if d.is_zero(p.VCU) else d.where(voltage - p.VCU, 0, vs)
    return {"vs": vs if d.is_zero(p.VCL) else d.where(p.VCL - voltage, 0, vs)}


class IEEEST(gk.Device):
    role = "stabiliser"
    parameters: Mapping[str, gk.Parameter] = typically(
        "1 0 0 0 0 0 0 0 0.08 0.03 2 3 8 8 15 0.1 -0.1 0 0",
        {
            **_input("MODE", "BUS"),
            **{f"A{k}": signed("filter coefficient", "s" if k % 2 else "s²") for k in range(1, 7)},
            **_pair("T1", "T2", "first"),
            **_pair("T3", "T4", "second"),
            "T5": lead("numerator of the washout"),
            "T6": time("washout"),
            "KS": signed("gain"),
            **_OUTPUT,
        },
    )

    def diagram(self, d: gk.Diagram, p: Any) -> Signals:
        x = _signal(d, p, "input", p.MODE, p.BUS)
        plain, shaped = (p.A1, p.A2), (p.A3, p.A4)
        if d.is_zero(p.A4) and (not d.is_zero(p.A2) or d.is_zero(p.A3)):
            plain, shaped = shaped, plain
        if d.is_zero(shaped[1]) and not d.is_zero(p.A6):
            plain, shaped = (0, 0), (p.A1 + p.A3, p.A1 * p.A3)
        x = d.second_order(
            "notch", d.second_order("filter", x, (0, 0), plain), (p.A5, p.A6), shaped
        )
        x = d.lead_lag("second", d.lead_lag("first", x, p.T1, p.T2), p.T3, p.T4)
        return _cut_off(d, p, p.KS * _washed(d, x, p.T5, p.T6), d.port("v"))


class ST2CUT(gk.Device):
    role = "stabiliser"
    parameters: Mapping[str, gk.Parameter] = typically(
        "1 0 3 0 5 -0.4 0.04 0.04 2 2 0.1 0.2 0 0 0 0 0.1 -0.1 0 0",
        {
            **_input("MODE1", "BUS1"),
            **_input("MODE2", "BUS2"),
            "K1": signed("gain of the first input"),
            "K2": signed("gain of the second input"),
            "T1": time("first transducer"),
            "T2": time("second transducer"),
            "T3": lead("numerator of the washout"),
            "T4": time("washout"),
            **_pair("T5", "T6", "first"),
            **_pair("T7", "T8", "second"),
            **_pair("T9", "T10", "third"),
            **_OUTPUT,
        },
    )

    def diagram(self, d: gk.Diagram, p: Any) -> Signals:
        x = p.K1 * d.lag("sensor1", _signal(d, p, "input1", p.MODE1, p.BUS1), p.T1)
        if p.MODE2:
            x += p.K2 * d.lag("sensor2", _signal(d, p, "input2", p.MODE2, p.BUS2), p.T2)
        x = d.lead_lag("first", _washed(d, x, p.T3, p.T4), p.T5, p.T6)
        x = d.lead_lag("third", d.lead_lag("second", x, p.T7, p.T8), p.T9, p.T10)
        if d.is_zero(p.VCU) and d.is_zero(p.VCL):
            return _cut_off(d, p, x, 0)
        d.at_start(d.set_point("v0"), d.port("v"))  # its cut-offs count from the initial voltage
        return _cut_off(d, p, x, d.port("v") - d.set_point("v0"))


class STAB1(gk.Device):
    role = "stabiliser"
    parameters: Mapping[str, gk.Parameter] = typically(
        "12 8 3 0.04 2 0.06 0.1",
        {
            "K_T": signed("gain over the washout's time"),
            "T": time("washout"),
            "T1_T3": signed("first lead over its lag"),
            "T3": time("first lag"),
            "T2_T4": signed("second lead over its lag"),
            "T4": time("second lag"),
            "HLIM": gain("limit of the output"),
        },
    )

    def diagram(self, d: gk.Diagram, p: Any) -> Signals:
        x = d.lead_lag(
            "first", p.K_T * d.washout("washout", d.port("speed"), p.T), p.T1_T3 * p.T3, p.T3
        )
        return {"vs": d.limit("vs", d.lead_lag("second", x, p.T2_T4 * p.T4, p.T4), -p.HLIM, p.HLIM)}


class STAB2A(gk.Device):
    role = "stabiliser"
    parameters: Mapping[str, gk.Parameter] = {
        "K2": signed("gain of each of three washouts"),
        "T2": time("washouts"),
        "K3": signed("gain of the lagging path"),
        "T3": time("lagging path"),
        "K4": signed("gain of the direct path"),
        "K5": signed("gain of each of two filters"),
        "T5": time("filters"),
        "HLIM": gain("limit of the output"),
    }

    def diagram(self, d: gk.Diagram, p: Any) -> Signals:
        x = -d.port("p")
        for k in (1, 2, 3):
            x = p.K2 * d.washout(f"washout{k}", x, p.T2)
        x = p.K4 * x + (0 if d.is_zero(p.K3) else p.K3 * d.lag("lag", x, p.T3))
        for k in (1, 2):
            x = p.K5 * d.lag(f"filter{k}", x, p.T5)
        return {"vs": d.limit("vs", x, -p.HLIM, p.HLIM)}


_DUAL = {
    **_input("MODE1", "BUS1"),
    **_input("MODE2", "BUS2"),
    "M": flag("lags in each stage of the ramp-tracking filter", *range(9)),
    "N": flag("stages of the ramp-tracking filter", *range(9)),
    "TW1": time("first washout of the first input"),
    "TW2": time("second washout of the first input"),
    "T6": time("first transducer"),
    "TW3": time("first washout of the second input"),
    "TW4": time("second washout of the second input"),
    "T7": time("second transducer"),
    "KS2": signed("gain of the second input"),
    "KS3": signed("share of the second input in the filter"),
    **_pair("T8", "T9", "the filter's"),
    "KS1": signed("gain"),
    **_pair("T1", "T2", "first"),
    **_pair("T3", "T4", "second"),
}
_DUAL_OUTPUT = limits("VSTMAX", "VSTMIN", "the output")


class PSS2A(gk.Device):
    role = "stabiliser"
    parameters: Mapping[str, gk.Parameter] = _DUAL | _DUAL_OUTPUT

    def diagram(self, d: gk.Diagram, p: Any) -> Signals:
        first, second = self.inputs(d, p)
        first = d.lag(
            "sensor1", d.washout("washout2", d.washout("washout1", first, p.TW1), p.TW2), p.T6
        )
        second = d.washout("washout4", d.washout("washout3", second, p.TW3), p.TW4)
        second = p.KS2 * d.lag("sensor2", second, p.T7)
        x = first + p.KS3 * second
        for k in range(p.M * p.N):
            x = d.lead_lag(f"ramp{k + 1}", x, 0 if k % p.M else p.T8, p.T9)
        x = d.lead_lag("second", d.lead_lag("first", p.KS1 * (x - second), p.T1, p.T2), p.T3, p.T4)
        if "T10" in self.parameters:
            x = d.lead_lag("third", x, p.T10, p.T11)
        if "T12" in self.parameters:
            x = d.lead_lag("fourth", x, p.T12, p.T13)
        return {"vs": d.limit("vs", x, p.VSTMIN, p.VSTMAX)}

    def inputs(self, d: gk.Diagram, p: Any) -> tuple[Any, Any]:
        return _signal(d, p, "input1", p.MODE1, p.BUS1), _signal(d, p, "input2", p.MODE2, p.BUS2)


class PSS2B(PSS2A):
    parameters: Mapping[str, gk.Parameter] = {
        **_DUAL,
        **_pair("T10", "T11", "third"),
        **limits("VS1MAX", "VS1MIN", "the first input"),
        **limits("VS2MAX", "VS2MIN", "the second input"),
        **_DUAL_OUTPUT,
    }

    def inputs(self, d: gk.Diagram, p: Any) -> tuple[Any, Any]:
        first, second = super().inputs(d, p)
        if d.is_zero(p.VS1MAX - p.VS1MIN) or d.is_zero(p.VS2MAX - p.VS2MIN):
            d.remark("an input cannot move, as its upper and lower limits are equal")
        return d.clip(first, p.VS1MIN, p.VS1MAX), d.clip(second, p.VS2MIN, p.VS2MAX)


class PSS2C(PSS2B):
    parameters: Mapping[str, gk.Parameter] = {
        **PSS2B.parameters,
        **_input("MODE1", "BUS1", 8),
        **_pair("T12", "T13", "fourth"),
        "PSSON": signed("power above which it is switched on"),
        "PSSOFF": signed("power below which it is switched off"),
        "Xcomp": signed("reactance behind which the frequency is taken"),
        "Tcomp": time("filter of that frequency"),
    }

    def diagram(self, d: gk.Diagram, p: Any) -> Signals:
        vs = super().diagram(d, p)["vs"]
        if d.is_zero(p.PSSON) and d.is_zero(p.PSSOFF):
            return {"vs": vs}
        low = p.PSSOFF - d.port("p")
        return {"vs": vs * (1 - d.relay("off", low, 0, d.port("p") - p.PSSON, start=low))}
