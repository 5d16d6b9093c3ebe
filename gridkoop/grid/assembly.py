"""A grid's simulator: one tape for each type of device, around the network's linear map."""

import functools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy

from gridkoop.compiled import opcodes
from gridkoop.compiled.program import Assembler, Program, Run, dense_table
from gridkoop.compiled.tape import Tape, record
from gridkoop.devices.device import SOURCES
from gridkoop.devices.device_type import RESPONSE, DeviceType, in_axes
from gridkoop.devices.plant import Plant
from gridkoop.network.loads import LoadLaw
from gridkoop.support.arrays import ComplexArray, FloatArray, IntArray
from gridkoop.support.errors import GridkoopError, listing

#: What `Simulator.held` calls the admittance of a load that is not an impedance.
LOAD_PARTS = ("load g", "load b")
Layout = dict[tuple[int, str], int]


def state_layout(plants: Sequence[Plant]) -> Layout:
    """Return the position of each (machine, state): all angles, all speeds, then the rest."""
    owners: dict[str, list[int]] = defaultdict(list, delta=[], omega=[])
    for i, plant in enumerate(plants):
        for state in plant.plant_type.states:
            owners[state].append(i)
    pairs = [(i, state) for state, machines in owners.items() for i in machines]
    return {pair: position for position, pair in enumerate(pairs)}


@dataclass(frozen=True)
class Simulator:
    """A program that waits for a network. Inside it, the network's ports are in `order`."""

    program: Program
    order: IntArray
    network_line: int
    given_at: int
    derivatives_at: int
    #: The address of each (machine, set point).
    held: Mapping[tuple[int, str], int]

    def connected(
        self,
        network: ComplexArray | FloatArray,
        frozen: Sequence[int] = (),
        steps: Mapping[tuple[int, str], float] = {},
    ) -> Program:
        """Return the program for a network's matrix or its table of steps, with the `frozen`
        outputs at zero, and with `steps` added to set points.
        """
        program, table = self.program, network
        if steps:
            addresses = [self.held[key] for key in steps]
            program = program.patched(addresses, program.memory[addresses] + list(steps.values()))
        if network.ndim == 2:
            table = dense_table(np.asarray(network[self.order][:, [*self.order, -1]], complex))
        code, end = program.code.copy(), len(program.memory)
        code[self.network_line, [0, 2]] = opcodes.DENSE if network.ndim == 2 else opcodes.SOLVE, end
        memory = np.concatenate([program.memory, table.real])
        memory[self.derivatives_at + np.array(frozen, np.int64)] = end - 1  # which holds a zero
        return replace(program, code=code, memory=memory)

    def exchanged(self, program: Program, x: FloatArray) -> tuple[ComplexArray, ComplexArray]:
        """Return what each port gives the network, and gets, as (samples, ports) at states `x`."""
        count = len(self.order)
        parts = replace(program, result=self.given_at, outputs=4 * count)(x).reshape(-1, 4, count)
        parts = parts[:, :, np.argsort(self.order)]
        return parts[:, 0] + 1j * parts[:, 1], parts[:, 2] + 1j * parts[:, 3]


@dataclass(frozen=True)
class Loads:
    """The loads that are not impedances: their admittances and voltages at the start."""

    law: LoadLaw
    admittance: ComplexArray
    voltage: FloatArray


def build_simulator(
    plants: Sequence[Plant],
    loads: Loads,
    signals: Sequence[tuple[int, str]] | None = None,
    inputs: Sequence[tuple[int, str]] = (),
) -> Simulator:
    """Return the simulator of the derivatives, or else of some (machine, signal).

    The `inputs` (machine, set point) follow the states, and are added to those set points.
    """
    return _Assembly(plants, loads, inputs).finish(signals)


def port_order(plants: Sequence[Plant], loads: int) -> IntArray:
    """Return the ports with the plants of each type of source together. Those that must be iterated
    come after the others, and then the loads and the meters.
    """
    groups = defaultdict(list)
    for index, plant in enumerate(plants):
        groups[plant.plant_type.source].append(index)
    members = [i for source in sorted(groups, key=lambda s: s.responsive) for i in groups[source]]
    others = loads + sum(len(plant.meters) for plant in plants)
    return np.array([*members, *range(len(plants), len(plants) + others)], np.int64)


@functools.cache
def _into_axes() -> Tape:
    inputs = sympy.symbols("angle real imag")
    return record(inputs, in_axes(*inputs))


@functools.cache
def _moved() -> Tape:
    held, signal, start, ratio = inputs = sympy.symbols("held signal start ratio")
    return record(inputs, [held + ratio * (signal - start)])


class _Assembly:
    """Each signal is computed where it is first needed, so devices can be wired in any order."""

    def __init__(
        self, plants: Sequence[Plant], loads: Loads, inputs: Sequence[tuple[int, str]]
    ) -> None:
        self._plants, self._loads, self._layout = plants, loads, state_layout(plants)
        self._assembler, self._order = (
            Assembler(len(self._layout) + len(inputs)),
            port_order(plants, len(loads.voltage)),
        )
        self._members: dict[DeviceType, list[int]] = defaultdict(list)
        self._position: dict[tuple[int, DeviceType], int] = {}
        for index, plant in enumerate(plants):
            for device in plant.plant_type.devices:
                self._position[index, device] = len(self._members[device])
                self._members[device].append(index)
        self._inputs = {key: place for place, key in enumerate(inputs, len(self._layout))}
        self._zero = self._assembler.constant([0.0]) if inputs else 0
        # Where each set point's own value is stored, and where it is read with any input added.
        self._stored: dict[tuple[int, str], int] = {}
        self._held: dict[tuple[int, str], int] = {}
        for name in dict.fromkeys(name for plant in plants for name in plant.plant_type.held):
            owners = [i for i, plant in enumerate(plants) if name in plant.plant_type.held]
            first = self._assembler.constant([plants[i].values[name] for i in owners])
            self._set_points(name, owners, first)
        self._known: dict[tuple[DeviceType, str], int] = {}
        self._sought: list[tuple[DeviceType, int]] = []
        position = {plant.site.name: i for i, plant in enumerate(plants)}
        self._drivers = {
            (position[other], plant.plant_type.drives[name][0]): (i, name)
            for i, plant in enumerate(plants)
            for name, other in plant.driven.items()
        }
        self._meters: dict[tuple[int, str], int] = {}
        self._runs = {device: self._started(device) for device in self._members}

    def _set_points(self, name: str, owners: Sequence[int], first: int) -> int:
        """Note the set points that are stored from `first` on, and return where they are read."""
        keys, assembler = [(i, name) for i in owners], self._assembler
        self._stored |= {key: first + k for k, key in enumerate(keys)}
        if self._inputs.keys() & keys:
            added = assembler.gather([self._inputs.get(key, self._zero) for key in keys])
            stored, first = first, assembler.scratch(len(keys), fresh=True)
            assembler.step("add", first, stored, added, len(keys), once=False)
        self._held |= {key: first + k for k, key in enumerate(keys)}
        return first

    def _together(self, addresses: Sequence[int]) -> int:
        contiguous = list(addresses) == list(range(addresses[0], addresses[0] + len(addresses)))
        return addresses[0] if contiguous else self._assembler.gather(addresses)

    def _started(self, device: DeviceType) -> Run:
        members = self._members[device]
        run = Run(self._assembler, device.tape, len(members), functools.partial(self._port, device))
        for slot, name in enumerate(device.derivatives):
            run.bind(slot, self._together([self._layout[i, name] for i in members]))
        for slot, name in enumerate(device.constants, len(device.derivatives)):
            address = self._assembler.constant([self._plants[i].values[name] for i in members])
            is_set_point = device.exact and name not in (*device.parameters, "ws")
            read = self._set_points(name, members, address) if is_set_point else address
            run.bind(slot, read, steady=read == address)
        return run

    def _port(self, device: DeviceType, slot: int) -> int:
        name = device.inputs[slot]
        if name in RESPONSE or (device, slot) in self._sought:
            ports = [f"{d.inputs[k][1:]} of {d.name}" for d, k in self._sought]
            raise GridkoopError(
                f"The inputs {listing(ports)} form a loop with no lag in it, among themselves or "
                "through the network. Add a short lag to one of those devices."
            )
        self._sought.append((device, slot))
        address = self._together([self._signal(i, name[1:]) for i in self._members[device]])
        self._sought.pop()
        return address

    def _signal(self, index: int, name: str) -> int:
        if (index, name) in self._drivers:
            return self._driven(index, name)
        if (index, name) in self._held:
            return self._held[index, name]
        if name not in self._plants[index].plant_type.givers:
            if not self._meters:
                raise GridkoopError(
                    f"The internal voltage of machine {self._plants[index].site.name} follows a "
                    "remote signal with no lag. Add a short one."
                )
            return self._meters[index, name]
        device = self._plants[index].plant_type.givers[name]
        if (device, name) not in self._known:
            self._known[device, name] = self._runs[device].outputs([device.outputs[name]])[0]
        return self._known[device, name] + self._position[index, device]

    def _driven(self, index: int, name: str) -> int:
        """Return a set point that moves as another plant's signal does."""
        (other, signal), run = self._drivers[index, name], Run(self._assembler, _moved(), 1)
        driver, constant = self._plants[other], self._assembler.constant
        numbers = driver.values[f"@{signal}"], driver.size / self._plants[index].size
        inputs = self._held[index, name], self._signal(other, signal), *map(constant, numbers)
        for slot, address in enumerate(inputs):
            run.bind(slot, address)
        return run.outputs([0])[0]

    def _read_meters(self, returned: int) -> None:
        """Turn what the last ports of the network return into the axes of their plants."""
        keys = [(i, name) for i, plant in enumerate(self._plants) for name in plant.meters]
        if keys:
            run, count = Run(self._assembler, _into_axes(), len(keys)), len(self._order)
            angles = [self._layout[i, self._plants[i].plant_type.source.angle] for i, _ in keys]
            run.bind(0, self._assembler.gather(angles))
            run.bind(1, returned + count - len(keys))
            run.bind(2, returned + 2 * count - len(keys))
            for axis, first in zip("dq", run.outputs([0, 1]), strict=True):
                self._meters |= {(i, f"{axis} {n}"): first + k for k, (i, n) in enumerate(keys)}

    def _network(self) -> tuple[int, int]:
        """Emit the sources and the network; return its line, and where the ports' inputs are."""
        assembler, count, first = self._assembler, len(self._order), 0
        given, returned = assembler.reserve(2 * count), assembler.reserve(2 * count)
        responsive: list[tuple[Run, list[int], int]] = []
        sources = [device for device in self._members if device.role in SOURCES]
        later: list[tuple[Run, int, int]] = []
        for device in sorted(sources, key=lambda source: source.responsive):
            run, outputs = self._runs[device], [device.outputs[name] for name in RESPONSE]
            later.append((run, device.inputs.index(RESPONSE[0]), first))
            if device.responsive:
                run.ahead(outputs)
                responsive.append((run, outputs, first))
            else:
                run.outputs(outputs, [given + first, given + count + first])
            first += len(self._members[device])
        if size := len(self._loads.voltage):
            run, y = Run(assembler, self._loads.law.tape, size), self._loads.admittance
            for slot, values in enumerate((y.real, y.imag, self._loads.voltage), 2):
                run.bind(slot, address := assembler.constant(values), steady=True)
                for name in LOAD_PARTS[slot - 2 : slot - 1]:
                    self._stored |= {(k, name): address + k for k in range(size)}
            run.ahead([0, 1])
            later.append((run, 0, first))
            responsive.append((run, [0, 1], first))
        for run, slot, at in later:
            run.bind(slot, returned + at)
            run.bind(slot + 1, returned + count + at)
        if not responsive:
            line = assembler.line
            assembler.emit(opcodes.DENSE, returned, 0, given, count)
            self._read_meters(returned)
            return line, given
        # These give what their voltage calls for, so the network is iterated.
        start = responsive[0][2]
        key = [given + part * count + k for part in (0, 1) for k in range(start)]
        key += [
            self._layout[i, name]
            for device in sources
            if device.responsive
            for name in device.derivatives
            if name not in device.discrete
            for i in self._members[device]
        ]
        width = first + size - start
        guess, image, unknowns = assembler.fixed_point(2 * width, key)
        assembler.top = top = assembler.line
        for part in (0, 1):
            assembler.emit(
                opcodes.COPY, given + part * count + start, guess + part * width, 0, width
            )
        assembler.emit(opcodes.DENSE, returned, 0, given, count)
        self._read_meters(returned)
        for run, outputs, first in responsive:
            run.outputs(outputs, [image + first - start, image + width + first - start])
        assembler.emit(opcodes.LOOP, guess, image, top, unknowns)
        assembler.top = 0
        return top + 2, given

    def finish(self, signals: Sequence[tuple[int, str]] | None) -> Simulator:
        assembler = self._assembler
        line, given = self._network()
        if signals is None:
            addresses = [self._zero] * (len(self._layout) + len(self._inputs))
            for device, run in self._runs.items():
                for name, first in zip(
                    device.derivatives, run.outputs(range(len(device.derivatives))), strict=True
                ):
                    for k, i in enumerate(self._members[device]):
                        addresses[self._layout[i, name]] = first + k
        else:
            addresses = [self._signal(i, name) for i, name in signals]
        table = assembler.constant(addresses)
        result = assembler.emit(
            opcodes.GATHER, assembler.reserve(len(addresses)), table, 0, len(addresses)
        )
        return Simulator(
            assembler.finish(result, len(addresses)), self._order, line, given, table, self._stored
        )
