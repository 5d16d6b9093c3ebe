"""What feeds an exciter, besides a stabiliser."""

from collections.abc import Mapping
from typing import Any

import sympy

import gridkoop as gk
from gridkoop_devices.quantities import Signals, curve, downward, flag, gain, positive, signed, time


class IEEEVC(gk.Device):
    role = "compensator"
    parameters: Mapping[str, gk.Parameter] = {
        "Rc": signed("compensating resistance"),
        "Xc": signed("compensating reactance; a positive one gives a droop"),
    }

    def diagram(self, d: gk.Diagram, p: Any) -> Signals:
        vd, vq, i_d, i_q = map(d.port, ("vd", "vq", "id", "iq"))
        parts = vd + p.Rc * i_d - p.Xc * i_q, vq + p.Rc * i_q + p.Xc * i_d
        return {"vcomp": sympy.sqrt(parts[0] ** 2 + parts[1] ** 2)}


class MAXEX2(gk.Device):
    role = "over-excitation limiter"
    parameters: Mapping[str, gk.Parameter] = {
        "MODE": flag("limits the field current (1) or the field voltage (0)"),
        "RATED": positive("rated field voltage or current"),
        **{
            key: parameter
            for k in range(1, 4)
            for key, parameter in (
                (f"LEVEL{k}", gain(f"point {k} of the inverse-time curve, as a part of RATED")),
                (f"TIME{k}", time(f"time for which it allows LEVEL{k}")),
            )
        },
        "DESIRED": positive("level that it returns to, as a part of RATED"),
        "KMX": gain("integral gain", "1/s"),
        "VLOW": signed("lower limit of the output"),
    }

    def diagram(self, d: gk.Diagram, p: Any) -> Signals:
        field = d.port("ifd" if p.MODE else "efd")
        points = [(getattr(p, f"LEVEL{k}"), getattr(p, f"TIME{k}")) for k in range(1, 4)]
        level = field / p.RATED
        acting = d.relay("timer", level - p.LEVEL1, curve(d, level, points))
        d.at_start(d.state("output", 0.0), 0)
        rate = acting * p.KMX * (p.DESIRED * p.RATED - field)
        return {"voel": d.integrator("output", rate, downward(d, p.VLOW, "VLOW"), 0)}
