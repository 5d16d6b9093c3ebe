"""A grid's whole equations in sympy, for lifting."""

from collections.abc import Sequence

import numpy as np
import sympy

from gridkoop.arrays import BoolArray, ComplexArray
from gridkoop.errors import whole, within_limit
from gridkoop.grid.assembly import state_layout
from gridkoop.grid.units import Unit

MAX_PAIRS = 12_000


def coupled_pairs(reduced: ComplexArray, couplings: int | None) -> BoolArray:
    """Return which machines keep a term for each other: all, or each one's strongest."""
    count = len(reduced)
    strength = np.abs(reduced[:, :count])
    np.fill_diagonal(strength, 0)
    kept = strength > 1e-13 * np.abs(reduced).max()
    if couplings is not None:
        rank = np.argsort(np.argsort(-strength, axis=1, kind="stable"), axis=1)
        kept &= rank < whole("couplings", couplings)
    kept |= kept.T
    advice = "Keep only the strongest, as in lie:couplings=8."
    within_limit("Too many pairs of machines to write out", kept.sum() // 2, MAX_PAIRS, advice)
    return np.asarray(kept)


class Symbolic:
    """The machines' own equations, with the network's currents written in."""

    def __init__(self, units: Sequence[Unit], states: Sequence[sympy.Symbol]) -> None:
        self._units, self._layout, self._states = units, state_layout(units), states
        self._bindings = []
        for i, unit in enumerate(units):
            own = [states[self._layout[i, name]] for name in unit.kind.machine.states]
            constants = [sympy.Float(unit.values[name]) for name in unit.kind.constants]
            self._bindings.append(dict(zip(unit.kind.symbols, own + constants, strict=True)))
        self._angles = states[: len(units)]
        self._voltages = [
            [part.xreplace(binding) for part in unit.kind.voltage]
            for unit, binding in zip(units, self._bindings, strict=True)
        ]
        self._turns: dict[tuple[int | None, int], tuple[sympy.Expr, sympy.Expr]] = {}

    def _turn(self, i: int | None, j: int) -> tuple[sympy.Expr, sympy.Expr]:
        """Return cos and sin of δj − δi, through the difference with the earlier machine first."""
        if i == j:
            return sympy.S.One, sympy.S.Zero
        if (i, j) not in self._turns:
            if i is not None and i < j:
                cos, sin = self._turn(j, i)
                return cos, -sin
            angle = self._angles[j] - (0 if i is None else self._angles[i])
            self._turns[i, j] = sympy.cos(angle, evaluate=False), sympy.sin(angle, evaluate=False)
        return self._turns[i, j]

    def _seen(self, i: int | None, j: int, factor: complex) -> tuple[list[sympy.Expr], ...]:
        """Return the terms of the d and q parts of factor·Ej in machine i's axes."""
        (cos, sin), (e_d, e_q) = self._turn(i, j), self._voltages[j]
        g, b = (
            sympy.Float(part) if abs(part) > 1e-14 * abs(factor) else 0
            for part in (factor.real, factor.imag)
        )
        real, imag = [(g, cos), (-b, sin)], [(b, cos), (g, sin)]

        def scaled(
            voltage: sympy.Expr, sign: int, pairs: list[tuple[sympy.Expr, sympy.Expr]]
        ) -> list[sympy.Expr]:
            return [] if voltage == 0 else [sympy.Mul(sign * c, voltage, t) for c, t in pairs]

        return (
            scaled(e_d, 1, real) + scaled(e_q, -1, imag),
            scaled(e_d, 1, imag) + scaled(e_q, 1, real),
        )

    def equations(self, reduced: ComplexArray, kept: BoolArray) -> dict[sympy.Symbol, sympy.Expr]:
        """Return the equations; a coupling not `kept` gives the current that it gives at rest."""
        rest = np.array([self._at_rest(unit) for unit in self._units])
        angle = np.array([unit.values["delta"] for unit in self._units])
        rates = {}
        for i, unit in enumerate(self._units):
            row, near = reduced[i] / unit.size, [i, *np.flatnonzero(kept[i]).tolist()]
            parts = [self._seen(i, j, complex(row[j])) for j in near]
            i_d, i_q = (sympy.Add(*(t for part in parts for t in part[axis])) for axis in (0, 1))
            far = np.setdiff1d(np.arange(len(rest)), near)
            if held := complex(np.sum(row[far] * rest[far] * np.exp(1j * (angle[far] - angle[i])))):
                i_d, i_q = i_d + held.real, i_q + held.imag
            if abs(fixed := complex(row[-1])) > 1e-13 * np.abs(row).max():
                cos, sin = self._turn(None, i)
                real, imag = (
                    p if abs(p) > 1e-14 * abs(fixed) else 0 for p in (fixed.real, fixed.imag)
                )
                i_d, i_q = i_d + real * sin - imag * cos, i_q + real * cos + imag * sin
            binding = self._bindings[i] | dict(zip(unit.kind.currents, (i_d, i_q), strict=True))
            for name, rate in zip(unit.kind.machine.states, unit.kind.rates, strict=True):
                rates[self._states[self._layout[i, name]]] = rate.xreplace(binding)
        return {state: rates[state] for state in self._states}

    @staticmethod
    def _at_rest(unit: Unit) -> complex:
        names = (*unit.kind.machine.states, *unit.kind.constants)
        binding = dict(zip(unit.kind.symbols, (unit.values[n] for n in names), strict=True))
        return complex(*(float(part.xreplace(binding)) for part in unit.kind.voltage))

    def output_forms(self) -> list[sympy.Expr]:
        """Return each internal voltage and each product of two: phasors and powers are their sums."""
        forms, count = [], len(self._units)
        for j in range(count):
            forms += [sympy.Add(*terms) for terms in self._seen(None, j, 1 + 0j)]
            for i in range(j + 1):
                d, q = (sympy.Add(*terms) for terms in self._seen(i, j, 1 + 0j))
                e_d, e_q = self._voltages[i]
                forms += [e_d * d + e_q * q, e_q * d - e_d * q]
        return forms
