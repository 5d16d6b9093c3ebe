"""Tapes and matrix products laid out in one block of memory, ready for the kernels."""

import ctypes
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gridkoop.arrays import FloatArray, IntArray
from gridkoop.compiled import opcodes
from gridkoop.compiled.tape import Tape
from gridkoop.registry import Entry, registry


@dataclass(frozen=True)
class Program:
    """A function of `lanes` points at once.

    An instruction is `(opcode, target, a, b, count)` on runs of `count` numbers in `memory`.
    The inputs lie at the start of memory and the outputs at `result`, each as `lanes` numbers.
    """

    code: IntArray
    memory: FloatArray
    outputs: int
    result: int
    lanes: int
    calls: tuple[tuple[int, str], ...]  # instruction and plugin function

    def start(self) -> tuple[IntArray, FloatArray]:
        """Return the code, and a private memory, so that threads can share one program."""
        code = self.code.copy() if self.calls else self.code
        for instruction, name in self.calls:
            callback = _callback(registry().find("functions", name)[0])
            code[instruction, 3] = ctypes.cast(callback, ctypes.c_void_p).value or 0
        return code, self.memory.copy()

    def patched(self, address: int, values: ArrayLike) -> "Program":
        """Return this program with other constants from `address` on."""
        memory, flat = self.memory.copy(), np.ravel(values)
        memory[address : address + flat.size] = flat
        return replace(self, memory=memory)

    def __call__(self, points: FloatArray) -> FloatArray:
        """Evaluate at `points` (samples, inputs); the result is (samples, outputs)."""
        from gridkoop.compiled.kernels import evaluate

        out = np.empty((len(points), self.outputs))
        evaluate(*self.start(), self.result, self.lanes, np.array(points, float, order="C"), out)
        return out


@functools.cache
def _callback(entry: Entry) -> Any:
    value = entry.factory().value

    def guarded(argument: float) -> float:
        try:
            return float(value(argument))
        except (ArithmeticError, ValueError, TypeError):
            return math.nan

    return ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(guarded)


class Assembler:
    """Builds a `Program`, one stage after another."""

    def __init__(self, inputs: int, lanes: int = 1) -> None:
        self._lanes = lanes
        self._size = inputs * lanes
        self._constants: list[tuple[int, ArrayLike, int]] = []
        self._code: list[tuple[int, int, int, int, int]] = []
        self._calls: list[tuple[int, str]] = []

    def reserve(self, count: int) -> int:
        """Return the address of `count` new numbers, all zero."""
        self._size += count
        return self._size - count

    def constant(self, values: ArrayLike, count: int | None = None) -> int:
        """Return the address of `values`, or of `count` copies of one value."""
        size = np.size(values) if count is None else count
        self._constants.append((self._size, values, size))
        return self.reserve(size)

    def emit(self, opcode: int, target: int, a: int, b: int, count: int) -> int:
        self._code.append((opcode, target, a, b, count))
        return target

    def run(self, tape: Tape, inputs: Sequence[int], targets: Sequence[int], count: int) -> None:
        """Apply `tape` to runs of `count` numbers at `inputs`, with results at `targets`."""
        placed = dict(zip(tape.outputs, targets, strict=True))
        addresses = list(inputs)
        for slot, (operation, a, b) in enumerate(tape.steps, tape.inputs):
            if operation == "const":
                addresses.append(self.constant(a, count))
                continue
            opcode = opcodes.BINARY.get(operation, opcodes.UNARY.get(operation, opcodes.CALL))
            if opcode == opcodes.CALL:
                self._calls.append((len(self._code), operation.removeprefix(opcodes.CALL_PREFIX)))
            target = placed[slot] if slot in placed else self.reserve(count)
            addresses.append(self.emit(opcode, target, addresses[int(a)], addresses[b], count))
        for slot, target in zip(tape.outputs, targets, strict=True):
            if addresses[slot] != target:
                self.emit(opcodes.COPY, target, addresses[slot], 0, count)

    def gather(self, addresses: ArrayLike) -> int:
        """Copy the numbers at scattered `addresses` into one run, and return its address."""
        count = np.size(addresses)
        return self.emit(opcodes.GATHER, self.reserve(count), self.constant(addresses), 0, count)

    def product(self, matrix: Any, vector: int) -> int:
        """Multiply the run at `vector` by a scipy CSR matrix, and return the result's address."""
        rows = matrix.shape[0]
        table = self.constant(matrix.indptr)
        self.constant(np.column_stack([matrix.indices + vector, matrix.data]))
        return self.emit(opcodes.SPARSE, self.reserve(rows), table, 0, rows)

    def finish(self, result: int, outputs: int) -> Program:
        memory = np.zeros(self._size)
        for address, values, size in self._constants:
            memory[address : address + size] = values if np.isscalar(values) else np.ravel(values)
        code = np.array(self._code, np.uint64).reshape(-1, 5)
        return Program(code, memory, outputs, result, self._lanes, (*self._calls,))


def assemble(tape: Tape, lanes: int = 1, matrix: Any = None) -> Program:
    """Return the program of one tape, followed, on one lane, by a CSR `matrix` if given."""
    assembler, outputs = Assembler(tape.inputs, lanes), len(tape.outputs)
    result = assembler.reserve(outputs * lanes)
    targets = range(result, result + outputs * lanes, lanes)
    assembler.run(tape, range(0, tape.inputs * lanes, lanes), targets, lanes)
    if matrix is None:
        return assembler.finish(result, outputs)
    return assembler.finish(assembler.product(matrix, result), matrix.shape[0])
