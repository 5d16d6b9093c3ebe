"""A grid-forming inverter under droop control, as a gridkoop plugin."""

import cmath

import gridkoop as gk


class Droop(gk.Machine):
    """Grid-forming inverter: filtered P sets the frequency, and filtered Q the voltage."""

    states = ("delta", "omega", "e")
    set_points = ("pref", "eref")
    reactance = "xf"

    def __init__(self):
        self.parameters = {
            "xf": gk.Parameter("pu", typical=0.15, scales=-1),  # filter and transformer
            "mp": gk.Parameter("pu", typical=0.05, scales=-1),  # frequency droop
            "mq": gk.Parameter("pu", typical=0.05, scales=-1),  # voltage droop
            "Tf": gk.Parameter("s", typical=0.1),  # of the power filters
        }

    def voltage(self, x, p):
        return 0, x.e

    def equations(self, x, p, terminal):
        return {
            "delta": x.omega,
            "omega": (p.ws * p.mp * (p.pref - terminal.p) - x.omega) / p.Tf,
            "e": (p.eref - p.mq * terminal.q - x.e) / p.Tf,
        }

    def initial(self, p, voltage, current):
        e, delta = cmath.polar(voltage + 1j * p.xf * current)
        power = voltage * current.conjugate()
        set_points = {"pref": power.real, "eref": e + p.mq * power.imag}
        return {"delta": delta, "omega": 0.0, "e": e} | set_points


@gk.hookimpl
def gridkoop_machines():
    return {"droop": Droop}
