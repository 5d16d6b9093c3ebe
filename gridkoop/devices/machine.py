"""The machine interface: what a generator model states, once, in sympy."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import sympy

from gridkoop.support.errors import listing


@dataclass(frozen=True)
class Parameter:
    """A parameter of a machine or a device: a column of the machine table, or a field of a record.

    Parameters
    ----------
    unit : str
        Such as "s" or "pu". A "name" is kept as text. A "bus", and the "id" of a circuit or a
        unit, say where a device reads or drives a signal.
    typical : float, optional
        On the machine's own rating; it stands in for a missing value when the user asks for that.
    may_be_zero : bool
        Otherwise it must be positive.
    scales : int
        On a fixed base, the value goes with the rating to this power: 1 for an inertia, -1 for an
        impedance or a droop, 0 for a time constant.
    meaning : str
        What it is, in a few words.
    range : (float, float), optional
        The least and the most that it can be, in place of `may_be_zero`.
    choices : tuple of int
        The values of a flag, which selects a form of the diagram.

    Examples
    --------
    >>> import gridkoop as gk
    >>> inertia = gk.Parameter("s", typical=5.0, scales=1)
    """

    unit: str
    typical: float | None = None
    may_be_zero: bool = False
    scales: int = 0
    meaning: str = ""
    range: tuple[float, float] | None = None
    choices: tuple[int, ...] = ()

    @property
    def continuous(self) -> bool:
        return not self.choices and not self.textual

    @property
    def textual(self) -> bool:
        return self.unit in ("name", "bus", "id")

    def objection(self, value: float) -> str | None:
        """Return what the parameter must be, if `value` is not that."""
        if self.choices:
            return None if value in self.choices else f"be one of {listing(self.choices)}"
        if self.range is not None:
            low, high = self.range
            return None if low <= value <= high else f"lie between {low:g} and {high:g}"
        if value > 0 or (value == 0 and self.may_be_zero):
            return None
        return "not be negative" if self.may_be_zero else "be positive"


@dataclass(frozen=True)
class Terminal:
    """What the network gives back to a machine: sympy expressions, in pu on its own base.

    Attributes
    ----------
    id, iq, vd, vq
        The current and the terminal voltage, in the machine's d and q axes.
    p, q
        The active and the reactive power at the terminal.
    v
        The magnitude of the terminal voltage.

    Examples
    --------
    >>> import gridkoop as gk
    >>> def equations(self, x, p, terminal: gk.Terminal):
    ...     return {"delta": x.omega, "omega": p.ws * (p.pm - terminal.p) / (2 * p.H)}
    """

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
    """One generator model: an internal voltage behind a reactance. A plugin subclasses it.

    In each method `x` has the states as attributes, and `p` the parameters, the set points, and
    ``ws``, the synchronous speed in rad/s. All else is in pu on the machine's base.

    Attributes
    ----------
    states : tuple of str
        With ``delta``, the angle of the q axis in rad. One named ``omega`` is the speed deviation
        in rad/s.
    parameters : mapping of str to Parameter
        The columns that it needs.
    set_points : tuple of str
        Constants that `initial` works out.
    reactance : str
        The parameter behind which the internal voltage stands.

    Examples
    --------
    >>> import gridkoop as gk
    >>> import cmath
    >>> class Swing(gk.Machine):
    ...     parameters = {"H": gk.Parameter("s", 5.0), "xd1": gk.Parameter("pu", 0.25)}
    ...     set_points = ("e", "pm")
    ...     def voltage(self, x, p):
    ...         return 0, p.e
    ...     def equations(self, x, p, terminal):
    ...         return {"delta": x.omega, "omega": p.ws * (p.pm - terminal.p) / (2 * p.H)}
    ...     def initial(self, p, voltage, current):
    ...         e, delta = cmath.polar(voltage + 1j * p.xd1 * current)
    ...         power = (voltage * current.conjugate()).real
    ...         return {"delta": delta, "omega": 0, "e": e, "pm": power}
    >>> _ = gk.register(machines={"swing": Swing})
    >>> gk.load_case("smib", machine="swing").tunable()
    {'H': 5.0}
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
