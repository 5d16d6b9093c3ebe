"""The machine interface: what a generator model states, once, in sympy."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import sympy


@dataclass(frozen=True)
class Parameter:
    """A column of the machine table: positive, or with `may_be_zero` not negative.

    `typical`, on the machine's own rating, stands in for a missing value when the user asks for
    that. On a fixed base the value goes with the rating to the power `scales`: 1 for an inertia,
    -1 for an impedance or a droop, 0 for a time constant.
    """

    unit: str
    typical: float | None = None
    may_be_zero: bool = False
    scales: int = 0


@dataclass(frozen=True)
class Terminal:
    """What the network gives back, in the machine's own d and q axes and on its own base."""

    id: sympy.Expr
    iq: sympy.Expr
    vd: sympy.Expr
    vq: sympy.Expr
    #: Active power; the machine's impedance is a reactance, so also the air-gap power.
    p: sympy.Expr
    #: Reactive power at the terminal.
    q: sympy.Expr
    #: Magnitude of the terminal voltage.
    v: sympy.Expr


class Machine:
    """One generator model: an internal voltage behind a reactance.

    In each method `x` has the states as attributes, and `p` the parameters, the set points,
    and `ws`, the synchronous speed in rad/s. The q axis lies at the angle `x.delta`.
    """

    #: Must include `delta`; a state named `omega` is taken for the speed deviation in rad/s.
    states: tuple[str, ...] = ("delta", "omega")
    parameters: Mapping[str, Parameter] = {}
    #: Constants that `initial` works out, such as the mechanical power.
    set_points: tuple[str, ...] = ()
    #: The parameter that is the reactance behind which the internal voltage stands.
    reactance = "xd1"

    def voltage(self, x: Any, p: Any) -> tuple[Any, Any]:
        """Return the d and q parts of the internal voltage."""
        raise NotImplementedError("a machine must define voltage()")

    def equations(self, x: Any, p: Any, terminal: Terminal) -> Mapping[str, Any]:
        """Return the derivative of each state, by name."""
        raise NotImplementedError("a machine must define equations()")

    def initial(self, p: Any, voltage: complex, current: complex) -> Mapping[str, float]:
        """Return every state and set point at equilibrium, from the terminal phasors."""
        raise NotImplementedError("a machine must define initial()")

    def substitute(self, values: Mapping[str, float]) -> tuple[str, str] | None:
        """Name a model that fits these parameter `values` in this one's place, and say why."""
        return None
