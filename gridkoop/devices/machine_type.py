"""A machine plugin's statement, turned into expressions and tapes for all machines of its type."""

import functools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import sympy

from gridkoop.compiled.tape import record
from gridkoop.devices.machine import Machine, Terminal
from gridkoop.errors import GridkoopError, listing
from gridkoop.lifting.expressions import as_expression
from gridkoop.lifting.structure import generic_value, with_generic_coefficients
from gridkoop.registry import Entry, describe, registry


class MachineType:
    """One machine model with its options. Currents and voltages are on the machine's base."""

    def __init__(self, name: str, machine: Machine, plugin: str) -> None:
        self.name, self.machine, self._plugin = name, machine, plugin
        with self._blamed():
            if "delta" not in machine.states:
                raise GridkoopError("its states must include delta.")
            if machine.reactance not in machine.parameters:
                raise GridkoopError(f"its reactance '{machine.reactance}' is not a parameter.")
            self.constants = (*machine.parameters, *machine.set_points, "ws")
            self._state()

    def _state(self) -> None:
        x = {name: sympy.Dummy(name) for name in self.machine.states}
        p = {name: sympy.Dummy(name) for name in self.constants}
        self.symbols = (*x.values(), *p.values())
        self.currents = i_d, i_q = sympy.Dummy("id"), sympy.Dummy("iq")
        states, constants = SimpleNamespace(**x), SimpleNamespace(**p)
        parts = self.machine.voltage(states, constants)
        self.voltage = e_d, e_q = [as_expression(part, "its voltage") for part in parts]
        reactance = p[self.machine.reactance]
        v_d, v_q = e_d + reactance * i_q, e_q - reactance * i_d
        terminal = Terminal(
            i_d,
            i_q,
            v_d,
            v_q,
            e_d * i_d + e_q * i_q,
            v_q * i_d - v_d * i_q,
            sympy.sqrt(v_d**2 + v_q**2),
        )
        given = self.machine.equations(states, constants, terminal)
        if given.keys() != x.keys():
            raise GridkoopError(f"it has states {listing(x)} and equations for {listing(given)}.")
        self.derivatives = [as_expression(given[name], f"its equation of {name}") for name in x]
        self.generic_currents = sympy.Dummy("id"), sympy.Dummy("iq")
        generic = {symbol: generic_value(name) for name, symbol in p.items()}
        generic |= dict(zip(self.currents, self.generic_currents, strict=True))
        moving = (*x.values(), *self.currents)
        self.generic_derivatives = [
            with_generic_coefficients(e, generic, moving) for e in self.derivatives
        ]
        inside = set().union(*(e.free_symbols for e in self.generic_derivatives))
        #: What stands inside nonlinear functions, where a fit cannot reach it.
        self.shaping = ["the network"] * (not inside.isdisjoint(self.currents))
        self.shaping += [name for name, symbol in p.items() if symbol in inside]

        sin, cos = sympy.sin(x["delta"]), sympy.cos(x["delta"])
        self.voltage_tape = record(
            self.symbols, [e_q * cos + e_d * sin, e_q * sin - e_d * cos, sin, cos]
        )
        s, c, real, imag = extra = sympy.symbols("s c real imag", cls=sympy.Dummy)
        axes = {i_d: real * s - imag * c, i_q: real * c + imag * s}
        self.derivative_tape = record([*self.symbols, *extra], self.derivatives, axes)

    def initial(
        self, values: Mapping[str, float], voltage: complex, current: complex
    ) -> dict[str, float]:
        with self._blamed():
            found = self.machine.initial(SimpleNamespace(**values), voltage, current)
            wanted = (*self.machine.states, *self.machine.set_points)
            if missing := [name for name in wanted if name not in found]:
                raise GridkoopError(f"initial() gives no {listing(missing)}.")
            return {name: float(found[name]) for name in wanted}

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise GridkoopError(
                f"The machine '{self.name}' of plugin '{self._plugin}' failed: {describe(error)}"
            ) from error


def find_machine_type(text: str) -> MachineType:
    """Return the type that `name` or `name:options` stands for."""
    entries = registry().entries["machines"]
    name, colon, rest = text.strip().partition(":")
    name = name if name in entries or name.lower() not in entries else name.lower()
    entry, options = registry().find("machines", name + colon + rest)
    return _machine_type(entry, name + colon + rest, tuple(options.items()))


@functools.cache
def _machine_type(entry: Entry, text: str, options: tuple[tuple[str, Any], ...]) -> MachineType:
    return MachineType(text, entry.make(Machine, **dict(options)), entry.plugin)
