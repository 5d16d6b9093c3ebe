"""A `Machine` plugin as a generator among the devices. Its set points become ports."""

import contextlib
import functools
import inspect
from collections.abc import Collection
from types import SimpleNamespace
from typing import Any

import sympy

from gridkoop.devices.device_type import ID, IQ, DeviceType, Values, blamed
from gridkoop.devices.diagram import TERMINAL, port_symbol
from gridkoop.devices.machine import Machine, Terminal
from gridkoop.lifting.expressions import as_expression
from gridkoop.support.errors import GridkoopError, listing
from gridkoop.support.registry import Entry, registry


class MachineModel:
    """A plugin's machine with its options, which acts as a `DeviceModel` that has one form.

    No other code knows the `Machine` interface.
    """

    role, source_impedance = "generator", ()
    layouts: tuple[list[str], ...] = ()

    def __init__(self, name: str, machine: Machine, plugin: str) -> None:
        self.name, self._machine, self.plugin = name, machine, plugin
        self.parameters = self.fields = dict(machine.parameters)
        self.reactance, self.substitute = machine.reactance, machine.substitute

    def infinite(self, values: Values) -> bool:
        return False

    def form(self, values: Values, signals: Collection[str] = ()) -> DeviceType:
        return self._form

    def _blamed(self) -> Any:
        return blamed(f"machine '{self.name}'", self.plugin)

    @functools.cached_property
    def _form(self) -> DeviceType:
        with self._blamed():
            form = self._stated()
            form.tape  # noqa: B018 - a fault in it is the plugin's
        return form

    def _stated(self) -> DeviceType:
        machine = self._machine
        if "delta" not in machine.states:
            raise GridkoopError("its states must include delta.")
        if machine.reactance not in machine.parameters:
            raise GridkoopError(f"its reactance '{machine.reactance}' is not a parameter.")
        x = {name: sympy.Symbol(name) for name in machine.states}
        p = {name: sympy.Symbol(name) for name in (*machine.parameters, "ws")}
        held = {n: sympy.Symbol(n) if n in TERMINAL else port_symbol(n) for n in machine.set_points}
        states, constants = SimpleNamespace(**x), SimpleNamespace(**p | held)
        e_d, e_q = (as_expression(e, "its voltage") for e in machine.voltage(states, constants))
        reactance = p[machine.reactance]
        v_d, v_q = e_d + reactance * IQ, e_q - reactance * ID
        powers = e_d * ID + e_q * IQ, v_q * ID - v_d * IQ
        terminal = Terminal(ID, IQ, v_d, v_q, *powers, sympy.sqrt(v_d**2 + v_q**2))
        given = machine.equations(states, constants, terminal)
        if given.keys() != x.keys():
            raise GridkoopError(f"it has states {listing(x)} and equations for {listing(given)}.")
        derivatives = {name: as_expression(given[name], f"its equation of {name}") for name in x}
        signals: dict[str, Any] = {name: x[name] for name in ("efd", "pm") if name in x}
        signals |= {"speed": x["omega"] / p["ws"]} if "omega" in x else {}
        signals |= {"ed": e_d, "eq": e_q, "r": sympy.S.Zero, "x": reactance}
        # A set point that stands in the internal voltage is needed before any control has run.
        inner = {
            s: sympy.Symbol(n) for n, s in held.items() if e_d.has(s) or e_q.has(s) or n in TERMINAL
        }
        return DeviceType(
            self.name,
            "generator",
            machine.parameters,
            (*p, *(symbol.name for symbol in inner.values())),
            {name: e.xreplace(inner) for name, e in derivatives.items()},
            {name: e.xreplace(inner) for name, e in signals.items()},
            {name: None for name, symbol in held.items() if symbol not in inner},
            start=self._initial,
            exact=True,
        )

    def _initial(self, values: Values, voltage: complex, current: complex) -> dict[str, float]:
        with self._blamed():
            found = self._machine.initial(SimpleNamespace(**values), voltage, current)
            wanted = (*self._machine.states, *self._machine.set_points)
            if missing := [name for name in wanted if name not in found]:
                raise GridkoopError(f"initial() gives no {listing(missing)}.")
            return {name: float(found[name]) for name in wanted}


def find_machine(text: str) -> MachineModel:
    """Return the model that `name` or `name:options` stands for."""
    entries = registry().entries["machines"]
    name, colon, rest = text.strip().partition(":")
    name = name if name in entries or name.lower() not in entries else name.lower()
    entry, options = registry().find("machines", name + colon + rest)
    return _machine(entry, name + colon + rest, tuple(options.items()))


@functools.cache
def _machine(entry: Entry, text: str, options: tuple[tuple[str, Any], ...]) -> MachineModel:
    return MachineModel(text, entry.make(Machine, **dict(options)), entry.plugin)


def machine_columns() -> list[str]:
    """Return the parameters of every registered machine, with and without each of its switches."""
    names: list[str] = []
    for entry in registry().entries["machines"].values():
        options = inspect.signature(entry.factory).parameters.values()
        switches = [((p.name, not p.default),) for p in options if isinstance(p.default, bool)]
        for chosen in ((), *switches):
            with contextlib.suppress(GridkoopError):  # a faulty plugin is blamed when it is used
                names += _machine(entry, entry.name, chosen).parameters
    return list(dict.fromkeys(names))
