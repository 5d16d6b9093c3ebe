"""A plant cut loose from its network, with the phasors of its terminal as inputs."""

import functools
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from gridkoop.compiled.derivatives import Differentiated, differentiate
from gridkoop.compiled.tape import Tape, record
from gridkoop.devices.device_type import DERIVED, ID, IQ, VD, VQ, in_axes
from gridkoop.devices.diagram import TERMINAL, port_symbol, softened
from gridkoop.devices.plant_type import PlantType
from gridkoop.support.arrays import FloatArray

#: The inputs, on the machine's base: the real and imaginary parts of its voltage and current.
PHASORS = ("real V", "imag V", "real I", "imag I")
#: A further constant: the variance of the current's noise over that of the voltage's.
NOISE_RATIO = "noise ratio"
_ADDED = ("vref", "pref", "efd", "pm")


class OpenPlant:
    """Its `tape` takes the `states`, the `set_points`, the `PHASORS` and the `constants`. It gives
    the derivatives, then the two errors of the stator's equation.

    The phasors act as they are "measured"; or "projected", as the nearest pair that obeys the
    stator, so that the noise that drives the plant is not that in the errors; or they are given
    in the plant's own "axes". Projected phasors are followed by further inputs, which are `added`
    to signals of the plant.
    """

    def __init__(self, kind: PlantType, inputs: str) -> None:
        self.kind, self.states, self._fixed_steps = kind, kind.states, inputs == "projected"
        fixed = {
            name for d in kind.devices for name, default in d.ports.items() if default is not None
        }
        self.set_points = [name for name in kind.set_points if name not in fixed]
        self.constants = [
            *(name for name in kind.constants if name not in self.set_points),
            NOISE_RATIO,
        ]
        read = {name for device in kind.devices for name in device.ports}
        self.added = [name for name in _ADDED if name in read and inputs == "projected"]
        self.inputs = [*PHASORS, *(f"added to {name}" for name in self.added)]
        self.moving = len(self.states) + len(self.set_points) + len(self.inputs)
        self.names = [*self.states, *self.set_points, *self.inputs, *self.constants]
        self._aliases = {port_symbol(name): sympy.Symbol(name) for name in kind.held} | DERIVED
        self._aliases |= kind.estimates
        self._aliases |= {
            port_symbol(n): d.signals[n]
            for n, d in kind.givers.items()
            if n in d.signals and n not in TERMINAL
        }
        for name, added in zip(self.added, self.inputs[len(PHASORS) :], strict=True):
            self._aliases[port_symbol(name)] += sympy.Symbol(added)
        self._errors = self._terminal(inputs)

    def _terminal(self, inputs: str) -> list[sympy.Expr]:
        source, (vr, vi, ir, ii) = self.kind.source, map(sympy.Symbol, PHASORS)
        angle = sympy.Symbol(source.angle)
        parts = *in_axes(angle, vr, vi), *in_axes(angle, ir, ii)
        seen = dict(
            zip((VD, VQ, ID, IQ), (vr, vi, ir, ii) if inputs == "axes" else parts, strict=True)
        )
        self._aliases |= seen
        if not self.kind.rotates:
            self._aliases |= source.stator if inputs == "projected" else {}
            errors = [seen[symbol] - e for symbol, e in source.stator.items()]
            # A load's axes are arbitrary, and errors that turned with them would seem to show them.
            cos, sin, (d, q) = sympy.cos(angle), sympy.sin(angle), errors
            turned = source.role == "load" and inputs == "projected"
            return [d * cos - q * sin, d * sin + q * cos] if turned else errors
        d, q = (seen[symbol] - e.xreplace(seen) for symbol, e in source.stator.items())
        r, x, ratio = source.signals["r"], source.signals["x"], sympy.Symbol(NOISE_RATIO)
        spread = 1 + ratio * (r**2 + x**2)
        if inputs == "projected":
            self._aliases[ID] = seen[ID] - ratio / spread * (r * d + x * q)
            self._aliases[IQ] = seen[IQ] - ratio / spread * (r * q - x * d)
            self._aliases |= {} if source.responsive else source.stator
        return [d / sympy.sqrt(spread), q / sympy.sqrt(spread)]

    def constant_values(self, values: Mapping[str, Any], noise_ratio: float = 1.0) -> FloatArray:
        return np.array([*(values[name] for name in self.constants[:-1]), noise_ratio], float)

    def recorded(self, expressions: Sequence[sympy.Expr]) -> Tape:
        """Return the tape of expressions in the plant's states, constants and ports."""
        inputs = list(map(sympy.Symbol, self.names))
        return record(inputs, expressions, self._aliases, inputs[self.moving :])

    @cached_property
    def _derivatives(self) -> list[sympy.Expr]:
        # A fixed step would overshoot a non-windup limit, by an amount that jumps with a parameter.
        stated = [e for device in self.kind.devices for e in device.derivatives.values()]
        return list(map(softened, stated)) if self._fixed_steps else stated

    @cached_property
    def tape(self) -> Tape:
        return self.recorded([*self._derivatives, *self._errors])

    @cached_property
    def tape_with_field(self) -> Tape:
        """The `tape`, with the field voltage as a last output."""
        return self.recorded([*self._derivatives, *self._errors, port_symbol("efd")])

    def jacobian(self, names: Sequence[str]) -> Differentiated:
        return differentiate(self.tape, [self.names.index(name) for name in names])


open_plant = functools.lru_cache(256)(OpenPlant)
