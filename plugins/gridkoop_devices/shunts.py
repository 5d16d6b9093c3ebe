"""Static var compensators."""

from collections.abc import Mapping
from typing import Any

import gridkoop as gk
from gridkoop_devices.converters import lagging
from gridkoop_devices.quantities import Signals, gain, lead, limits, positive, time


class CSVGN1(gk.Device):
    """A fixed capacitor, and a controlled reactor whose rating is the generator record's MBASE."""

    role = "shunt"
    parameters: Mapping[str, gk.Parameter] = {
        "K": positive("regulator gain"),
        "T1": lead("first lead"),
        "T2": lead("second lead"),
        "T3": time("first lag"),
        "T4": time("second lag"),
        "T5": time("thyristors"),
        "RMIN": gain("least power of the reactor", "Mvar"),
        **limits("VMAX", "VMIN", "the regulator"),
        "CBASE": gain("capacitor", "Mvar"),
    }

    def diagram(self, d: gk.Diagram, p: Any) -> Signals:
        error = d.port("v") - d.set_point("vref") - d.port("vs", 0.0)
        x = d.lead_lag("second", p.K * error, p.T2, p.T4)
        x = d.lead_lag("first", x, p.T1, p.T3, p.VMIN, p.VMAX)
        b = p.CBASE / p.mbase - d.lag("reactor", x, lagging(d, p.T5), p.RMIN / p.mbase, 1)
        return {"id": b * d.port("vq"), "iq": -b * d.port("vd"), "b": b}
