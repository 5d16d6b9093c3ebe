"""Tapes and matrix products laid out in one block of memory, ready for the kernels."""

import ctypes
import functools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gridkoop.compiled import opcodes
from gridkoop.compiled.opcodes import WIDTH, padded
from gridkoop.compiled.tape import Tape
from gridkoop.support.arrays import ComplexArray, FloatArray, IntArray
from gridkoop.support.progress import checkpoint
from gridkoop.support.registry import Entry, registry

#: The root mean square of the residuals at which a loop ends.
LOOP_TOLERANCE = 1e-12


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
    #: The steps on constants alone, which have been run on `memory`.
    setup: IntArray

    def start(self) -> tuple[IntArray, FloatArray]:
        """Return the code, and a private memory, so that threads can share one program."""
        code = self.code.copy() if self.calls else self.code
        for instruction, name in self.calls:
            callback = _callback(registry().find("functions", name)[0])
            code[instruction, 3] = ctypes.cast(callback, ctypes.c_void_p).value or 0
        return code, aligned(self.memory)

    def patched(self, addresses: ArrayLike, values: ArrayLike) -> "Program":
        """Return this program with other constants, and with what follows from them."""
        from gridkoop.compiled.kernels import execute

        memory = self.memory.copy()
        memory[np.asarray(addresses, np.int64)] = values
        execute(self.setup, memory, memory)
        return replace(self, memory=memory)

    def loosened(self, tolerance: float) -> "Program":
        """Return this program with its loops ending at another tolerance."""
        guesses = self.code[self.code[:, 0] == opcodes.LOOP, 1]
        if not guesses.size:
            return self
        memory = self.memory.copy()
        memory[guesses - 1] = max(tolerance, LOOP_TOLERANCE)
        return replace(self, memory=memory)

    def with_constants(self, first: int, values: FloatArray) -> "Program":
        """Return this program with its inputs from `first` on fixed: alike, or one row a lane."""
        each = np.broadcast_to(values, (self.lanes, values.shape[-1])).T.ravel()
        return self.patched(first * self.lanes + np.arange(each.size), each)

    def __call__(self, points: FloatArray) -> FloatArray:
        """Evaluate at `points` (samples, inputs); the result is (samples, outputs)."""
        from gridkoop.compiled.kernels import evaluate

        checkpoint()
        out = np.empty((len(points), self.outputs))
        evaluate(*self.start(), self.result, self.lanes, np.array(points, float, order="C"), out)
        return out


def aligned(values: FloatArray) -> FloatArray:
    """Return a copy in which no vector straddles two of the processor's cache lines."""
    room = np.empty(len(values) + WIDTH)
    first = -room.__array_interface__["data"][0] // room.itemsize % WIDTH
    room[first : first + len(values)] = values
    return room[first : first + len(values)]


def dense_table(matrix: ComplexArray) -> FloatArray:
    """Return the table of a DENSE for a matrix whose last column is a constant.

    For each `WIDTH` rows it holds, column by column, their real and then their imaginary parts.
    """
    rows = np.zeros((len(matrix) + -len(matrix) % WIDTH, matrix.shape[1]), complex)
    rows[: len(matrix)] = matrix
    blocks = rows.reshape(-1, WIDTH, matrix.shape[1]).transpose(0, 2, 1)
    return np.stack([blocks.real, blocks.imag], axis=2).ravel()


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
        self._setup: list[tuple[int, int, int, int, int]] = []
        self._calls: list[tuple[int, str]] = []
        self._spare: dict[int, list[int]] = defaultdict(list)
        self._written: dict[int, int] = {}
        #: The first line of a loop. What was computed before it must last through all its rounds.
        self.top = 0

    @property
    def line(self) -> int:
        """The number of the next instruction."""
        return len(self._code)

    def reserve(self, count: int) -> int:
        """Return the address of `count` new numbers, all zero."""
        self._size += count
        return self._size - count

    def scratch(self, count: int, fresh: bool = False) -> int:
        """Return room for the result of a step. Room is used again, so that it stays in cache."""
        size = padded(count)
        if self._spare[size] and not fresh:
            return self._spare[size].pop()
        self._size += -self._size % (WIDTH if size > 1 else 1)
        return self.reserve(size)

    def release(self, address: int, count: int) -> None:
        if self._written.get(address, 0) >= self.top:
            self._spare[padded(count)].append(address)

    def constant(self, values: ArrayLike, count: int | None = None) -> int:
        """Return the address of `values`, or of `count` copies of one value."""
        size = np.size(values) if count is None else count
        self._constants.append((self.scratch(size, fresh=True), values, size))
        return self._constants[-1][0]

    def emit(self, opcode: int, target: int, a: int, b: int, count: int) -> int:
        self._code.append((opcode, target, a, b, count))
        return target

    def step(self, operation: str, target: int, a: int, b: int, count: int, once: bool) -> None:
        """Add a step of a tape: to the code, or to the setup if it need run only `once`."""
        opcode = opcodes.BINARY.get(operation, opcodes.UNARY.get(operation, opcodes.CALL))
        if opcode == opcodes.CALL:
            self._calls.append((self.line, operation.removeprefix(opcodes.CALL_PREFIX)))
        self._written[target] = self.line
        (self._setup if once else self._code).append((opcode, target, a, b, count))

    def fixed_point(self, count: int, key: Sequence[int]) -> tuple[int, int, int]:
        """Start a loop on `count` unknowns, which depend on the numbers at `key`.

        Return the addresses of its guess and its image, and the count that its LOOP takes.
        """
        count, keys = (size + -size % (2 * WIDTH) for size in (count, max(len(key), 1)))
        gathered = self.gather([*key, *[self.constant([0.0])] * (keys - len(key))])
        image = self.scratch(count + WIDTH + opcodes.loop_room(count, keys), fresh=True)
        guess = image + count + WIDTH
        self._constants.append((guess - 1, LOOP_TOLERANCE, 1))
        self.emit(opcodes.PREDICT, guess, gathered, keys, count)
        return guess, image, count

    def gather(self, addresses: ArrayLike) -> int:
        """Copy the numbers at scattered `addresses` into one run, and return its address."""
        count = np.size(addresses)
        return self.emit(
            opcodes.GATHER, self.scratch(count, fresh=True), self.constant(addresses), 0, count
        )

    def product(self, matrix: Any, vector: int) -> int:
        """Multiply the run at `vector` by a scipy CSR matrix, and return the result's address."""
        rows = matrix.shape[0]
        pairs = np.column_stack([matrix.indices + vector, matrix.data])
        table = self.constant(np.concatenate([matrix.indptr, pairs.ravel()]))
        return self.emit(opcodes.SPARSE, self.reserve(rows), table, 0, rows)

    def finish(self, result: int, outputs: int) -> Program:
        memory = np.zeros(self._size + WIDTH + -self._size % WIDTH)  # it ends in a vector of zeros
        for address, values, size in self._constants:
            memory[address : address + size] = values if np.isscalar(values) else np.ravel(values)
        code, setup = (np.array(c, np.int64).reshape(-1, 5) for c in (self._code, self._setup))
        program = Program(code, memory, outputs, result, self._lanes, (*self._calls,), setup)
        return program.patched([], []) if self._setup else program


class Run:
    """A tape applied to runs of `count` numbers. A step is emitted when it is first needed, so
    that other stages can come between its outputs and supply its later inputs.

    `supply` is asked for the address of an input that is needed and not yet bound.
    """

    def __init__(
        self,
        assembler: Assembler,
        tape: Tape,
        count: int,
        supply: Callable[[int], int] | None = None,
    ) -> None:
        self._assembler, self._tape, self._count, self._supply = assembler, tape, count, supply
        self._addresses: dict[int, int] = {}
        self._steady: set[int] = set()
        self._scratch: set[int] = set()
        self._readers = Counter(tape.outputs)
        for slot in range(tape.inputs, tape.inputs + len(tape.steps)):
            for operand in self._operands(slot):
                self._readers[operand] += 1

    def bind(self, slot: int, address: int, steady: bool = False) -> None:
        """Say where an input is, and whether it is a constant."""
        self._addresses[slot] = address
        if steady:
            self._steady.add(slot)

    def outputs(self, which: Sequence[int], targets: Sequence[int] = ()) -> list[int]:
        """Compute some outputs, at `targets` if given, and return their addresses."""
        slots = [self._tape.outputs[k] for k in which]
        fits = padded(self._count) == self._count
        placed = dict(zip(slots, targets, strict=False)) if fits else {}
        for slot in self._needed(slots) if self._supply else ():
            if self._supply and slot < self._tape.inputs and slot not in self._addresses:
                self.bind(slot, self._supply(slot))
        self._emit(self._needed(slots), placed)
        for slot, target in zip(slots, targets, strict=False):
            if self._addresses[slot] != target:
                self._assembler.emit(opcodes.COPY, target, self._addresses[slot], 0, self._count)
        return list(targets) or [self._addresses[slot] for slot in slots]

    def ahead(self, which: Sequence[int]) -> None:
        """Compute as much of some outputs as the inputs that are bound allow."""
        for slot in self._needed([self._tape.outputs[k] for k in which]):
            if slot >= self._tape.inputs and all(
                k in self._addresses for k in self._operands(slot)
            ):
                self._emit([slot], {})

    def _emit(self, steps: Sequence[int], placed: dict[int, int]) -> None:
        for slot in steps:
            operation, value, _ = self._tape.steps[slot - self._tape.inputs]
            if operation == "const":
                self.bind(slot, self._assembler.constant(value, self._count), steady=True)
                continue
            operands = self._operands(slot)
            once = self._steady.issuperset(operands) and not operation.startswith(
                opcodes.CALL_PREFIX
            )
            a, b = self._addresses[operands[0]], self._addresses[operands[-1]]
            for operand in operands:
                self._readers[operand] -= 1
                if not self._readers[operand] and operand in self._scratch:
                    self._assembler.release(self._addresses[operand], self._count)
            target = placed[slot] if slot in placed else self._assembler.scratch(self._count, once)
            if not once:
                self._scratch.add(slot)
            self._assembler.step(operation, target, a, b, self._count, once)
            self.bind(slot, target, once)

    def _operands(self, slot: int) -> tuple[int, ...]:
        operation, a, b = self._tape.steps[slot - self._tape.inputs]
        return (
            ()
            if operation == "const"
            else (int(a), b)
            if operation in opcodes.BINARY
            else (int(a),)
        )

    def _needed(self, slots: Sequence[int]) -> list[int]:
        needed, waiting = set(), list(slots)
        while waiting:
            slot = waiting.pop()
            if slot not in needed and slot not in self._addresses:
                needed.add(slot)
                waiting += self._operands(slot) if slot >= self._tape.inputs else ()
        return sorted(needed)


def assemble(tape: Tape, lanes: int = 1, matrix: Any = None, steady: int = 0) -> Program:
    """Return the program of one tape, followed, on one lane, by a CSR `matrix` if given.

    The last `steady` inputs are constants, to be set by `with_constants`.
    """
    assembler, outputs = Assembler(tape.inputs, lanes), len(tape.outputs)
    result = assembler.scratch(outputs * lanes, fresh=True)
    targets = range(result, result + outputs * lanes, lanes)
    run = Run(assembler, tape, lanes)
    for slot in range(tape.inputs):
        run.bind(slot, slot * lanes, slot >= tape.inputs - steady)
    run.outputs(range(outputs), targets)
    if matrix is None:
        return assembler.finish(result, outputs)
    return assembler.finish(assembler.product(matrix, result), matrix.shape[0])
