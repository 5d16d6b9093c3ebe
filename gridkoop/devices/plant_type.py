"""A source with its controls, joined by their ports."""

import functools
from functools import cached_property

import sympy

from gridkoop.devices.device import CONTROLS, rank
from gridkoop.devices.device_type import DERIVED, ID, IQ, VD, VQ, DeviceType
from gridkoop.devices.diagram import TERMINAL, port_symbol
from gridkoop.lifting.structure import generic_value, with_generic_coefficients

#: The currents where they stand outside any nonlinear function.
GENERIC_CURRENTS = sympy.Symbol("@id generic"), sympy.Symbol("@iq generic")


class PlantType:
    """The `devices` of a plant, the source first. A port that none of them gives is `held`."""

    def __init__(self, devices: tuple[DeviceType, ...]) -> None:
        self.devices, self.source = devices, devices[0]
        self.name = "+".join(device.name for device in devices)
        self.states = [name for device in devices for name in device.derivatives]
        self.parameters = {k: p for device in devices for k, p in device.parameters.items()}
        #: The device that gives each signal.
        self.givers = {name: device for device in reversed(devices) for name in device.outputs}
        read = dict.fromkeys(name for device in devices for name in device.ports)
        self.meters = {name: where for device in devices for name, where in device.meters.items()}
        self.drives = {name: where for device in devices for name, where in device.drives.items()}
        #: Signals from elsewhere in the network, as far as the terminal's phasors tell them.
        self.estimates = {k: e for meter in self.meters for k, e in _estimate(meter).items()}
        self.held = [
            n for n in read if n not in self.givers and port_symbol(n) not in self.estimates
        ]
        self.constants = [*dict.fromkeys(name for d in devices for name in d.constants), *self.held]
        self.constants += [name for meter in self.meters for name in weights_of(meter)]
        own = [n for n in self.source.constants if n not in (*self.parameters, "ws")]
        #: What a `SetPointStep` can change.
        self.set_points = [*self.held, *own * self.source.exact]
        #: The set points that are parameters, of which a rule gives a value.
        self.worked_out = [name for d in devices for _, name in d.conditions if name]
        self.rotates = self.source.role == "generator"
        self.limited = any(device.limits for device in devices)

    @cached_property
    def limit_parameters(self) -> set[str]:
        """The parameters that act only through the bounds of limits."""
        return {name for device in self.devices for name in device.limit_parameters}

    @cached_property
    def signals(self) -> dict[sympy.Symbol, sympy.Expr]:
        """Each port, in the states, the constants and the terminal's signals."""
        known = {port_symbol(name): sympy.Symbol(name) for name in self.held} | self.estimates

        def write(symbol: sympy.Symbol) -> None:
            name = symbol.name[1:]
            if symbol.name[0] == "@" and symbol not in known and name not in TERMINAL:
                signal = self.givers[name].signals[name]
                for other in signal.free_symbols:
                    write(other)
                known[symbol] = signal.xreplace(known)

        for name, device in self.givers.items():
            if name in device.signals:
                write(port_symbol(name))
        return known

    @cached_property
    def stages(self) -> list[tuple[DeviceType, ...]]:
        """The devices in the order in which their equilibria follow from each other, which is
        against the flow of signals. Controls that may form a loop are one stage.
        """
        controls = self.devices[1:]
        one_way = all(rank(device.role) < len(CONTROLS) for device in controls) and not any(
            self.givers.get(name) in controls[k + 1 :]
            for k, device in enumerate(controls)
            for name in device.ports
        )
        return [(self.source,), *([(d,) for d in reversed(controls)] if one_way else [controls])]

    @cached_property
    def open_derivatives(self) -> list[sympy.Expr]:
        """In the states, the constants and the terminal's signals."""
        return [e.xreplace(self.signals) for d in self.devices for e in d.derivatives.values()]

    @cached_property
    def derivatives(self) -> list[sympy.Expr]:
        """Of a generator, in the states, the constants and its currents alone."""
        stator = {symbol: e.xreplace(self.signals) for symbol, e in self.source.stator.items()}
        return [e.xreplace(DERIVED).xreplace(stator) for e in self.open_derivatives]

    @cached_property
    def generic_derivatives(self) -> list[sympy.Expr]:
        """The `derivatives`, with coefficients that are no plant's own."""
        generic = {sympy.Symbol(name): generic_value(name) for name in self.constants}
        generic |= dict(zip((ID, IQ), GENERIC_CURRENTS, strict=True))
        moving = (*map(sympy.Symbol, self.states), ID, IQ)
        return [with_generic_coefficients(e, generic, moving) for e in self.derivatives]

    @property
    def shaping(self) -> list[str]:
        """What stands inside nonlinear functions, where a linear fit cannot reach it."""
        inside = {s.name for e in self.generic_derivatives for s in e.free_symbols}
        network = ["the network"] * (not inside.isdisjoint((ID.name, IQ.name)))
        return network + [name for name in self.constants if name in inside and ":" not in name]


def weights_of(meter: str) -> list[str]:
    """Name the real and imaginary parts of a and b, where a·V + b·I stands for a meter's phasor."""
    return [f"{meter}:{part}" for part in ("real a", "imag a", "real b", "imag b")]


def _estimate(meter: str) -> dict[sympy.Symbol, sympy.Expr]:
    ar, ai, br, bi = map(sympy.Symbol, weights_of(meter))
    return {
        port_symbol(f"d {meter}"): ar * VD - ai * VQ + br * ID - bi * IQ,
        port_symbol(f"q {meter}"): ar * VQ + ai * VD + br * IQ + bi * ID,
    }


plant_type = functools.cache(PlantType)
