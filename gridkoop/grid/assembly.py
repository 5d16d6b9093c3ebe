"""A grid's simulator: one tape for each type of machine, with the network as a matrix product."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridkoop.arrays import ComplexArray, FloatArray, IntArray
from gridkoop.compiled import opcodes
from gridkoop.compiled.program import Assembler, Program
from gridkoop.devices.machine_type import MachineType
from gridkoop.devices.plant import Plant


def state_layout(plants: Sequence[Plant]) -> dict[tuple[int, str], int]:
    """Return the position of each (machine, state): all angles, all speeds, then the rest."""
    names = dict.fromkeys(
        ["delta", "omega", *(s for u in plants for s in u.machine_type.machine.states)]
    )
    pairs = [
        (i, s)
        for s in names
        for i, plant in enumerate(plants)
        if s in plant.machine_type.machine.states
    ]
    return {pair: position for position, pair in enumerate(pairs)}


@dataclass(frozen=True)
class Simulator:
    """A program that waits for a network. Inside it, machines are in `order`: by type."""

    program: Program
    order: IntArray
    sizes: FloatArray
    matrix_at: int
    voltage_at: int

    def with_network(self, reduced: ComplexArray, frozen: Sequence[int] = ()) -> Program:
        """Return the program for the reduced admittance, with the `frozen` states held."""
        ordered = reduced[self.order][:, [*self.order, -1]] / self.sizes[self.order, None]
        program = self.program.patched(self.matrix_at, np.hstack([ordered.real.T, ordered.imag.T]))
        if not frozen:
            return program
        zero = len(program.memory) - 1
        holds = np.array(
            [(opcodes.COPY, program.result + s, zero, 0, 1) for s in frozen], np.uint64
        )
        return replace(program, code=np.vstack([program.code, holds]))

    def internal_voltages(self, x: FloatArray) -> ComplexArray:
        """Return E (samples, machines) at the states `x`."""
        count = len(self.order)
        parts = replace(self.program, result=self.voltage_at, outputs=2 * count)(x)
        return (parts[:, :count] + 1j * parts[:, count:])[:, np.argsort(self.order)]


def build_simulator(plants: Sequence[Plant]) -> Simulator:
    layout, count = state_layout(plants), len(plants)
    groups: dict[MachineType, list[int]] = defaultdict(list)
    for index, plant in enumerate(plants):
        groups[plant.machine_type].append(index)
    assembler = Assembler(len(layout))
    voltage, current = assembler.reserve(2 * count), assembler.reserve(2 * count)
    result, matrix = assembler.reserve(len(layout)), assembler.reserve(2 * count * (count + 1))
    mixed, first, waiting = len(groups) > 1, 0, []
    for machine_type, members in groups.items():
        size = len(members)
        places = [[layout[i, state] for i in members] for state in machine_type.machine.states]
        inputs = [assembler.gather(place) if mixed else place[0] for place in places]
        inputs += [
            assembler.constant([plants[i].values[c] for i in members])
            for c in machine_type.constants
        ]
        turn = [assembler.reserve(size), assembler.reserve(size)]
        assembler.run(
            machine_type.voltage_tape,
            inputs,
            [voltage + first, voltage + count + first, *turn],
            size,
        )
        waiting.append(
            (machine_type, places, [*inputs, *turn, current + first, current + count + first])
        )
        first += size
    assembler.emit(opcodes.DENSE, current, matrix, voltage, count)
    scattered = np.zeros(len(layout))
    for machine_type, places, inputs in waiting:
        targets = [assembler.reserve(len(p)) if mixed else result + p[0] for p in places]
        assembler.run(machine_type.derivative_tape, inputs, targets, len(places[0]))
        for place, target in zip(places, targets, strict=True):
            scattered[place] = target + np.arange(len(place))
    if mixed:
        result = assembler.gather(scattered)
    assembler.reserve(1)  # the zero that frozen states copy
    order = np.concatenate(list(groups.values()))
    sizes = np.array([plant.size for plant in plants])
    return Simulator(assembler.finish(result, len(layout)), order, sizes, matrix, voltage)
