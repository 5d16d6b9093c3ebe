"""A grid's whole equations in sympy, for lifting."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from gridkoop.devices.device_type import DERIVED, ID, IQ
from gridkoop.devices.diagram import TERMINAL, port_symbol
from gridkoop.devices.plant import Plant
from gridkoop.devices.plant_type import GENERIC_CURRENTS
from gridkoop.grid.assembly import state_layout
from gridkoop.lifting.expressions import substituted
from gridkoop.support.arrays import BoolArray, ComplexArray
from gridkoop.support.errors import whole, within_limit

MAX_PAIRS = 12_000
_LOSSY = 1 + 0.0137j  # gives a lossless network the terms of a lossy one
Axes = tuple[list[sympy.Expr], list[sympy.Expr]]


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


def _parts(z: complex) -> tuple[float, float]:
    """Return the real and imaginary parts, each zero where it is only the other's rounding."""
    least = 1e-14 * abs(z)
    return z.real * (abs(z.real) > least), z.imag * (abs(z.imag) > least)


def _products(*terms: tuple[Any, ...]) -> list[sympy.Expr]:
    """Multiply out each number with its factors. Sympy's own evaluation is ten times slower."""
    products = []
    for number, *factors in terms:
        value = math.prod((float(f) for f in factors if f.is_Number), start=number)
        if value:
            moving = [f for f in factors if not f.is_Number]
            products.append(sympy.Mul(sympy.Float(value), *moving, evaluate=False))
    return products


def _internal(plant: Plant) -> list[sympy.Expr]:
    return [plant.plant_type.signals[port_symbol(axis)] for axis in ("ed", "eq")]


class Symbolic:
    """The machines' own equations, with the network's currents written in."""

    def __init__(
        self,
        plants: Sequence[Plant],
        states: Sequence[sympy.Symbol],
        inputs: Sequence[tuple[int, str]] = (),
    ) -> None:
        self._plants, self._layout, self._states = plants, state_layout(plants), states
        self._bindings = []
        for i, plant in enumerate(plants):
            kind = plant.plant_type
            binding = {name: states[self._layout[i, name]] for name in kind.states}
            binding |= {name: sympy.Float(plant.values[name]) for name in kind.constants}
            for symbol, (owner, name) in zip(states[len(self._layout) :], inputs, strict=True):
                if owner == i:
                    binding[name] += symbol
            self._bindings.append({sympy.Symbol(name): value for name, value in binding.items()})
        self._angles = states[: len(plants)]
        self._voltages = [
            [part.xreplace(binding) for part in _internal(plant)]
            for plant, binding in zip(plants, self._bindings, strict=True)
        ]
        self._turns: dict[tuple[int | None, int], tuple[sympy.Expr, sympy.Expr]] = {}

    def _turn(self, i: int | None, j: int) -> tuple[sympy.Expr, sympy.Expr]:
        """Return cos and sin of δj − δi, through the difference with the earlier machine first."""
        if i == j:
            return sympy.S.One, sympy.S.Zero
        if (i, j) not in self._turns:
            if i is not None and i < j:
                cos, sin = self._turn(j, i)
                return cos, sympy.Mul(-1, sin, evaluate=False)
            angle = self._angles[j] - (0 if i is None else self._angles[i])
            self._turns[i, j] = sympy.cos(angle, evaluate=False), sympy.sin(angle, evaluate=False)
        return self._turns[i, j]

    def _seen(self, i: int | None, j: int, factor: complex) -> Axes:
        """Return the terms of the d and q parts of factor·Ej in machine i's axes."""
        (cos, sin), (e_d, e_q), (g, b) = self._turn(i, j), self._voltages[j], _parts(factor)
        return (
            _products((g, e_d, cos), (-b, e_d, sin), (-b, e_q, cos), (-g, e_q, sin)),
            _products((b, e_d, cos), (g, e_d, sin), (g, e_q, cos), (-b, e_q, sin)),
        )

    def _from_the_rest(self, i: int, current: complex) -> Axes:
        """Return in machine i's axes a `current` that turns with the mean of all angles."""
        share = sympy.Rational(1, len(self._angles))
        terms = [(share - int(j == i)) * angle for j, angle in enumerate(self._angles)]
        cos, sin = (
            f(sympy.Add(*terms, evaluate=False), evaluate=False) for f in (sympy.cos, sympy.sin)
        )
        real, imag = _parts(current)
        return _products((real, cos), (-imag, sin)), _products((imag, cos), (real, sin))

    def _currents(
        self, i: int, reduced: ComplexArray, kept: BoolArray, turn: complex = 1
    ) -> list[sympy.Expr]:
        """Return machine i's d and q currents. Couplings not `kept` act as one machine."""
        row, near = turn * reduced[i] / self._plants[i].size, [i, *np.flatnonzero(kept[i]).tolist()]
        parts = [self._seen(i, j, complex(row[j])) for j in near]
        far = np.setdiff1d(np.arange(len(self._plants)), near)
        if np.abs(row[far]).sum() > 1e-10 * np.abs(row).max():
            parts.append(self._from_the_rest(i, complex(row[far] @ self._about_the_mean[far])))
        if abs(row[-1]) > 1e-13 * np.abs(row).max():
            (cos, sin), (real, imag) = self._turn(None, i), _parts(complex(row[-1]))
            parts.append(
                (_products((real, sin), (-imag, cos)), _products((real, cos), (imag, sin)))
            )
        return [
            sympy.Add(*(term for part in parts for term in part[axis]), evaluate=False)
            for axis in (0, 1)
        ]

    @cached_property
    def _about_the_mean(self) -> ComplexArray:
        """The initial internal voltages, against the mean angle."""
        angle = np.array([plant.values["delta"] for plant in self._plants])
        voltages = np.array(
            [complex(*map(plant.evaluated, _internal(plant))) for plant in self._plants]
        )
        return np.asarray(voltages * np.exp(1j * (angle - angle.mean())))

    def equations(
        self, reduced: ComplexArray, kept: BoolArray, generic: bool = False
    ) -> dict[sympy.Symbol, sympy.Expr]:
        """Return the equations; with `generic`, with coefficients that are not the machines'."""
        derivatives = {}
        for i, plant in enumerate(self._plants):
            kind = plant.plant_type
            forms = kind.generic_derivatives if generic else kind.derivatives
            used = set().union(*(form.free_symbols for form in forms))
            currents: dict[sympy.Symbol, sympy.Expr] = {}
            for symbols, turn in (((ID, IQ), 1), (GENERIC_CURRENTS, _LOSSY)):
                if not used.isdisjoint(symbols):
                    currents |= dict(
                        zip(symbols, self._currents(i, reduced, kept, turn), strict=True)
                    )
            for name, form in zip(kind.states, forms, strict=True):
                own = form.xreplace(self._bindings[i])
                derivatives[self._states[self._layout[i, name]]] = substituted(own, currents)
        return {state: derivatives.get(state, sympy.S.Zero) for state in self._states}

    def output_forms(self) -> tuple[list[sympy.Expr], dict[tuple[int, int], list[sympy.Expr]]]:
        """Return the internal voltages, which span phasors, and the products of each pair."""
        voltages, products = [], {}
        for j in range(len(self._plants)):
            voltages += [sympy.Add(*terms) for terms in self._seen(None, j, 1 + 0j)]
            for i in range(j + 1):
                d, q = (sympy.Add(*terms) for terms in self._seen(i, j, 1 + 0j))
                e_d, e_q = self._voltages[i]
                products[i, j] = [e_d * d + e_q * q, e_q * d - e_d * q]
        return voltages, products


def open_equations(
    plant: Plant, named: Callable[[str], str]
) -> tuple[dict[sympy.Symbol, sympy.Expr], dict[sympy.Symbol, sympy.Expr | None]]:
    """Return a plant's derivatives, and the signals that they take as inputs.

    Those are the phasors of its terminal and its meters, and the named signals inside its devices.
    Each comes with the equation that the plant has for it, if any.
    """
    kind = plant.plant_type
    inner = {k: e for device in kind.devices for k, e in device.aliases.items()}
    inputs = dict.fromkeys([*map(port_symbol, TERMINAL[:4]), *kind.estimates])
    inputs |= kind.source.stator | inner
    known = {sympy.Symbol(name): sympy.Float(plant.values[name]) for name in kind.constants}
    known |= {port_symbol(name): known[sympy.Symbol(name)] for name in kind.held}
    for symbol in (*map(sympy.Symbol, kind.states), *inputs):
        known[symbol] = sympy.Symbol(named(symbol.name.lstrip("@").replace(" ", "_")))

    def written(e: sympy.Expr) -> sympy.Expr:
        for symbol in e.free_symbols - known.keys():
            name = symbol.name[1:]
            known[symbol] = written(DERIVED.get(symbol) or kind.givers[name].signals[name])
        return e.xreplace(known)

    derivatives = {
        known[sympy.Symbol(name)]: written(e)
        for d in kind.devices
        for name, e in d.derivatives.items()
    }
    return derivatives, {known[k]: None if e is None else written(e) for k, e in inputs.items()}
