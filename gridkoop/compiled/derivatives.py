"""The derivatives of a tape, as a longer tape."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gridkoop.compiled.opcodes import BINARY
from gridkoop.compiled.tape import Tape
from gridkoop.support.arrays import IntArray

_FLAT = ("const", "less", "sign", "floor")
_NUDGE = 1e-6  # for a plugin's function, of which the tape knows only the value
Derivatives = dict[int, int]


@dataclass(frozen=True)
class Differentiated:
    """A tape's outputs, then each derivative that is not always zero: of output `rows`[k] by the
    `columns`[k]-th of the chosen inputs.
    """

    tape: Tape
    rows: IntArray
    columns: IntArray


def differentiate(tape: Tape, by: Sequence[int]) -> Differentiated:
    """Differentiate by some inputs, forward through every step. At a corner, one side counts."""
    writer = _Writer(tape)
    derivatives: list[Derivatives] = [{} for _ in range(tape.inputs)]
    for column, slot in enumerate(by):
        derivatives[slot] = {column: writer.one}
    for slot, (operation, a, b) in enumerate(tape.steps, tape.inputs):
        first = {} if operation in _FLAT else derivatives[int(a)]
        second = derivatives[b] if operation in BINARY and operation not in _FLAT else {}
        derivatives.append(
            writer.chained(operation, slot, (int(a), b), (first, second)) if first or second else {}
        )
    entries = [
        (row, c, s)
        for row, out in enumerate(tape.outputs)
        for c, s in sorted(derivatives[out].items())
    ]
    rows, columns, slots = np.array(entries, np.int64).reshape(-1, 3).T
    return Differentiated(
        Tape(tape.inputs, (*writer.steps,), (*tape.outputs, *slots.tolist())), rows, columns
    )


class _Writer:
    def __init__(self, tape: Tape) -> None:
        self._first, self.steps = tape.inputs, list(tape.steps)
        self._known = {step: slot for slot, step in enumerate(tape.steps, tape.inputs)}
        self.one = self.number(1.0)

    def step(self, operation: str, a: float, b: int = 0) -> int:
        if operation == "mul" and self.one in (a, b):
            return int(a) + b - self.one
        if (operation, a, b) not in self._known:
            self._known[operation, a, b] = self._first + len(self.steps)
            self.steps.append((operation, a, b))
        return self._known[operation, a, b]

    def number(self, value: float) -> int:
        return self.step("const", value)

    def chained(
        self,
        operation: str,
        out: int,
        operands: tuple[int, int],
        derivatives: tuple[Derivatives, Derivatives],
    ) -> Derivatives:
        total: Derivatives = {}
        for side, own in enumerate(derivatives):
            if own and not (operation == "mask" and side == 0):
                how, factor = self._factor(operation, side, out, *operands)
                for column, derivative in own.items():
                    term = self.step(how, factor, derivative)
                    total[column] = (
                        self.step("add", total[column], term) if column in total else term
                    )
        return total

    def _factor(self, operation: str, side: int, out: int, a: int, b: int) -> tuple[str, int]:
        """Return how a step's derivative follows from an operand's: times a factor, or masked."""
        step, one, number = self.step, self.one, self.number

        def over(above: int, below: int) -> int:
            return step("div", above, below)

        def minus(x: int) -> int:
            return step("mul", number(-1.0), x)

        def square(x: int) -> int:
            return step("mul", x, x)

        if operation in ("min", "max"):
            first = step("less", *((a, b) if operation == "min" else (b, a)))
            return "mask", step("sub", one, first) if side else first
        if operation == "mask":
            return "mask", a
        rules: dict[str, Callable[[], int]] = {
            "add": lambda: one,
            "sub": lambda: number(-1.0) if side else one,
            "mul": lambda: a if side else b,
            "div": lambda: minus(over(out, b)) if side else over(one, b),
            "pow": lambda: (
                step("mul", out, step("log", a))
                if side
                else step("mul", b, step("pow", a, step("sub", b, one)))
            ),
            "atan2": lambda: over(minus(a) if side else b, step("add", square(a), square(b))),
            "sin": lambda: step("cos", a),
            "cos": lambda: minus(step("sin", a)),
            "exp": lambda: out,
            "log": lambda: over(one, a),
            "sqrt": lambda: step("mask", out, over(number(0.5), out)),
            "tanh": lambda: step("sub", one, square(out)),
            "abs": lambda: step("sign", a),
        }
        if operation in rules:
            return "mul", rules[operation]()
        up, down = (step(operation, step(way, a, number(_NUDGE))) for way in ("add", "sub"))
        return "mul", step("mul", number(0.5 / _NUDGE), step("sub", up, down))
