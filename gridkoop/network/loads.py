"""How the power of loads follows their voltage."""

import functools
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import sympy

from gridkoop.compiled.tape import Tape, record
from gridkoop.support.errors import GridkoopError, unknown
from gridkoop.support.options import split_options
from gridkoop.support.switches import greater

KINDS = ("impedance", "current", "power")
#: The voltages in pu below which constant current and constant power give way to an impedance.
CURRENT_FLOOR, POWER_FLOOR = 0.5, 0.7
_FADING = 2.4  # PSS/E's constant current fades about so, and ends as an impedance

Shares = tuple[float, float, float]
LoadChoice = str | Mapping[str, Any] | Sequence[float] | None


@dataclass(frozen=True)
class LoadLaw:
    """The shares of constant impedance, current and power, in `active` and in `reactive` power."""

    active: Shares = (1.0, 0.0, 0.0)
    reactive: Shares = (1.0, 0.0, 0.0)

    @property
    def linear(self) -> bool:
        return self == LoadLaw()

    @staticmethod
    def of(choice: LoadChoice) -> "LoadLaw":
        """Read a kind, shares of the kinds, or either of those for each of `p` and `q`."""
        if choice is None:
            return LoadLaw()
        if isinstance(choice, str) and "=" in choice:
            choice = split_options(f":{choice}")[1]
        if not isinstance(choice, Mapping) or not any(
            str(key)[:2] in ("p", "q", "p.", "q.") for key in choice
        ):
            return LoadLaw(_shares(choice), _shares(choice))
        parts: dict[str, Any] = {"p": {}, "q": {}}
        for key, value in choice.items():
            part, _, kind = str(key).partition(".")
            if part not in parts or not isinstance(parts[part], dict):
                raise GridkoopError(f"loads: '{key}' does not go with the other shares of p and q.")
            parts[part] = parts[part] | {kind: value} if kind else value
        return LoadLaw(*(_shares(part or "impedance") for part in parts.values()))

    def __str__(self) -> str:
        active, reactive = (
            ", ".join(
                f"{f'{share:.0%} ' * (share < 1)}constant {kind}"
                for kind, share in zip(KINDS, shares, strict=True)
                if share
            )
            for shares in (self.active, self.reactive)
        )
        return active if active == reactive else f"{active} in P, and {reactive} in Q"

    @property
    def tape(self) -> Tape:
        """From a load's voltage (real, imaginary), admittance (g, b) and initial magnitude, to
        the current that it returns of what that admittance draws.
        """
        return _tape(self)


@functools.cache
def _tape(law: LoadLaw) -> Tape:
    real, imag, g, b, v0 = inputs = sympy.symbols("real imag g b v0")
    v = greater(sympy.sqrt(real**2 + imag**2), 1e-9)

    def current(v: Any) -> Any:
        return (1 - greater(1 - v / CURRENT_FLOOR, 0) ** _FADING) / v

    # Each kind's admittance, over that at the initial voltage.
    ratios = 1, current(v) / current(v0), (greater(v0, POWER_FLOOR) / greater(v, POWER_FLOOR)) ** 2
    dg, db = (
        part
        * (1 - sum(share * ratio for share, ratio in zip(shares, ratios, strict=True) if share))
        for part, shares in ((g, law.active), (b, law.reactive))
    )
    return record(inputs, [dg * real - db * imag, dg * imag + db * real], steady=(g, b, v0))


def _shares(choice: Any) -> Shares:
    if isinstance(choice, str):
        words = choice.split(",")
        try:
            choice = [float(word) for word in words] if len(words) > 1 else {choice.strip(): 1.0}
        except ValueError:
            choice = {choice: 1.0}
    if isinstance(choice, Mapping):
        for kind in choice:
            if kind not in KINDS:
                raise unknown("kind of load", kind, KINDS)
        choice = [choice.get(kind, 0.0) for kind in KINDS]
    shares = list(choice) if isinstance(choice, Sequence) else []
    numeric = len(shares) == 3 and all(
        isinstance(s, numbers.Real) and float(s) >= 0 for s in shares
    )
    total = sum(map(float, shares)) if numeric else 0.0
    if not min(abs(total - 1), abs(total / 100 - 1)) < 1e-3:
        raise GridkoopError(
            "The loads' shares of impedance, current and power are three numbers that add up to 1 "
            f"or to 100, not {choice!r}."
        )
    z, i, p = (float(share) / total for share in shares)
    return z, i, p
