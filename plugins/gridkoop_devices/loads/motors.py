"""The three-phase induction motors of the composite load, each with two undervoltage relays."""

from types import SimpleNamespace
from typing import Any

import gridkoop as gk
from gridkoop_devices.loads.phasors import Phasor
from gridkoop_devices.quantities import flag, gain, signed, time

NEVER = 999  # s: a relay with this delay, or more, is left out
_STOPPING = 0.01  # s
_PARAMETERS = {
    "Mtyp": flag("phases", 0, 1, 3),
    "LF": gain("load as a part of the rating"),
    "Ra": gain("stator resistance"),
    "Ls": gain("synchronous reactance"),
    "Lp": gain("transient reactance"),
    "Lpp": gain("subtransient reactance"),
    "Tpo": time("transient time constant"),
    "Tppo": time("subtransient time constant"),
    "H": gain("inertia", "s"),
    "Etrq": signed("exponent of the speed in the load's torque"),
    **{
        key: parameter
        for k in (1, 2)
        for key, parameter in (
            (f"Vtr{k}", signed(f"voltage below which relay {k} trips")),
            (f"Ttr{k}", time("its delay")),
            (f"Ftr{k}", gain("share that it trips")),
            (f"Vrc{k}", signed("voltage above which it recloses")),
            (f"Trc{k}", time("that delay")),
        )
    },
}


def motor_parameters(letter: str) -> dict[str, gk.Parameter]:
    return {name + letter: parameter for name, parameter in _PARAMETERS.items()}


class Motor:
    """A voltage behind an impedance, on the motor's own base. `online` is the share connected."""

    def __init__(self, d: gk.Diagram, p: Any, letter: str) -> None:
        self._d, self._ws, self._name = d, p.ws, f"motor{letter}_"
        self._m = m = SimpleNamespace(**{name: getattr(p, name + letter) for name in _PARAMETERS})
        if m.Mtyp != 3:
            raise gk.GridkoopError(
                f"Mtyp{letter} is {m.Mtyp}. Motor {letter} must have three phases."
            )
        if d.is_zero(m.LF * m.Lp * m.Tpo * m.H) or d.holds(m.Ls <= m.Lp):
            raise gk.GridkoopError(
                f"motor {letter} needs a positive LF, Lp, Tpo and H, and Ls > Lp."
            )
        self._two_cages = not d.is_zero(m.Tppo * m.Lpp) and d.holds(m.Lpp < m.Lp)
        self.loading = m.LF
        self.admittance = Phasor(m.Ra, m.Lpp if self._two_cages else m.Lp).inverse()
        self.voltage = self._flux(2 if self._two_cages else 1)

    def _flux(self, cage: int) -> Phasor:
        state = self._d.state
        return Phasor(state(f"{self._name}ed{cage}", 0.1), state(f"{self._name}eq{cage}", 0.85))

    def online(self, v: Any) -> Any:
        d, share = self._d, 1
        for k in (1, 2):
            level, delay, part, reclosing, wait = (
                getattr(self._m, f"{name}{k}") for name in ("Vtr", "Ttr", "Ftr", "Vrc", "Trc")
            )
            if d.holds(level * part > 0) and d.holds(delay < NEVER):
                reset = v - d.clip(reclosing, level) if d.holds(wait < NEVER) else None
                share -= part * d.relay(f"{self._name}relay{k}", level - v, delay, reset, wait)
        return d.signal(f"{self._name}online", d.clip(share, 0))

    def draw(self, terminal: Phasor) -> None:
        """Draw the rotor, which starts where the motor takes its load."""
        d, m, name = self._d, self._m, self._name
        current = ((terminal - self.voltage) * self.admittance).named(d, f"{name}current")
        speed, first = d.state(f"{name}speed", 0.99), self._flux(1)
        turning = Phasor(0, self._ws * (1 + d.port("speed") - speed))
        decay = (current * Phasor(0, m.Ls - m.Lp) - first) * (1 / m.Tpo)
        rates = [decay - turning * first]
        if self._two_cages:
            gap = first - self.voltage + current * Phasor(0, m.Lp - m.Lpp)
            rates.append(decay + gap * (1 / m.Tppo) - turning * self.voltage)
        for cage, rate in enumerate(rates, 1):
            d.integrator(f"{name}ed{cage}", rate.real)
            d.integrator(f"{name}eq{cage}", rate.imag)
        d.at_start(terminal.dot(current), m.LF)
        load = d.set_point(f"{name}torque", 0.7)
        load *= 1 if d.is_zero(m.Etrq) else d.clip(speed, 1e-6) ** m.Etrq
        # The load cannot turn it backwards.
        rate = d.clip((self.voltage.dot(current) - load) / (2 * m.H), -speed / _STOPPING)
        d.integrator(f"{name}speed", rate)
