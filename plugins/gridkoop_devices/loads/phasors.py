"""Complex arithmetic on the signals of a diagram."""

from dataclasses import dataclass
from typing import Any

import sympy

import gridkoop as gk
from gridkoop_devices.quantities import Signals


@dataclass(frozen=True)
class Phasor:
    """`real` + j·`imag`. Of a voltage or a current, those are the d and the q part."""

    real: Any
    imag: Any = 0

    def __add__(self, other: "Phasor") -> "Phasor":
        return Phasor(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Phasor") -> "Phasor":
        return Phasor(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: object) -> "Phasor":
        z = other if isinstance(other, Phasor) else Phasor(other)
        return Phasor(
            self.real * z.real - self.imag * z.imag, self.real * z.imag + self.imag * z.real
        )

    def inverse(self) -> "Phasor":
        square = self.dot(self)
        return Phasor(self.real / square, -self.imag / square)

    def dot(self, other: "Phasor") -> Any:
        """The real part of its product with the other's conjugate, such as an active power."""
        return self.real * other.real + self.imag * other.imag

    def size(self) -> Any:
        return sympy.sqrt(self.dot(self) + 1e-18)

    def named(self, d: gk.Diagram, name: str) -> "Phasor":
        return Phasor(d.signal(f"real {name}", self.real), d.signal(f"imag {name}", self.imag))


def terminal(d: gk.Diagram) -> Phasor:
    return Phasor(d.port("vd"), d.port("vq"))


def drawing(current: Phasor) -> Signals:
    """Return the signals of a load that draws this current."""
    return {"id": -current.real, "iq": -current.imag}
