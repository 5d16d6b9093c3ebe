"""Sympy expressions as a straight line of elementary operations."""

import functools
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import sympy

from gridkoop.compiled.opcodes import BINARY, CALL_PREFIX, UNARY
from gridkoop.support.errors import GridkoopError
from gridkoop.support.registry import registry
from gridkoop.support.switches import Switch, greater, lesser, where

_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh"}
_RECIPROCALS["coth"] = "tanh"
_OF_RECIPROCAL = {"asec": "acos", "acsc": "asin", "acot": "atan", "asech": "acosh"}
_OF_RECIPROCAL |= {"acsch": "asinh", "acoth": "atanh"}


@dataclass(frozen=True)
class Tape:
    """A function from `inputs` numbers to `len(outputs)` numbers.

    Slots are numbered: the inputs, then one for each step. A step is `(operation, a, b)` on
    earlier slots, or `("const", value, 0)`.
    """

    inputs: int
    steps: tuple[tuple[str, float, int], ...]
    outputs: tuple[int, ...]

    def check(self) -> None:
        """Refuse a tape that reads outside itself; the kernels check no bounds."""
        for slot, (operation, a, b) in enumerate(self.steps, self.inputs):
            known = operation in BINARY or operation in UNARY or operation.startswith(CALL_PREFIX)
            if operation != "const" and not (known and 0 <= a < slot and 0 <= b < slot):
                raise ValueError(f"step {slot} ({operation}) is not valid")
        if not all(0 <= slot < self.inputs + len(self.steps) for slot in self.outputs):
            raise ValueError("an output is not a slot")


def record(
    inputs: Sequence[sympy.Symbol],
    expressions: Iterable[sympy.Expr],
    aliases: Mapping[sympy.Symbol, sympy.Expr] | None = None,
    steady: Collection[sympy.Symbol] = (),
) -> Tape:
    """Return the tape of `expressions`, in which each shared part is computed once.

    In a product, the factors that hold only `steady` inputs come first, to be computed ahead.
    """
    recorder = _Recorder(inputs, aliases or {}, steady)
    outputs = tuple(recorder.slot(expression) for expression in expressions)
    return Tape(len(inputs), tuple(recorder.steps), outputs)


class _Recorder:
    def __init__(
        self,
        inputs: Sequence[sympy.Symbol],
        aliases: Mapping[sympy.Symbol, sympy.Expr],
        steady: Collection[sympy.Symbol],
    ) -> None:
        self.steps: dict[tuple[str, float, int], int] = {}
        self._slots = {symbol: slot for slot, symbol in enumerate(inputs)}
        self._first = len(inputs)
        self._aliases = aliases
        self._steady = {self._slots[symbol] for symbol in steady}

    def slot(self, expression: sympy.Basic) -> int:
        if expression not in self._slots:
            self._slots[expression] = self._translate(expression)
        return self._slots[expression]

    def _step(self, operation: str, a: float, b: int = 0) -> int:
        slot = self.steps.setdefault((operation, a, b), self._first + len(self.steps))
        operands = {a, b} if operation in BINARY else {a}
        if self._steady and (operation == "const" or operands <= self._steady):
            self._steady.add(slot)
        return slot

    def _fold(self, operation: str, operands: Iterable[sympy.Basic]) -> int:
        slots = [self.slot(operand) for operand in operands]
        if operation == "mul":
            slots.sort(key=lambda slot: slot not in self._steady)
        return functools.reduce(functools.partial(self._step, operation), slots)

    def _inverse(self, slot: int) -> int:
        return self._step("div", self._step("const", 1.0), slot)

    def _negation(self, slot: int) -> int:
        return self._step("sub", self._step("const", 1.0), slot)

    def _translate(self, e: sympy.Basic) -> int:
        if e.is_Symbol:
            if e not in self._aliases:
                raise GridkoopError(f"The symbol {e} is not a state and has no value.")
            return self.slot(self._aliases[e])
        if e.is_Atom:
            try:
                return self._step("const", float(bool(e)) if e.is_Boolean else float(e))
            except TypeError:
                raise GridkoopError(f"{e} is not a real number.") from None
        if e.is_Add:
            return self._sum(e.args)
        if e.is_Mul:
            return self._fold("mul", e.args)
        if e.is_Pow:
            return self._power(*e.args)
        if e.is_Relational or e.is_Boolean:
            return self._condition(e)
        if isinstance(e, Switch):
            return self._switch(e)
        return self._function(e)

    def _sum(self, terms: Sequence[sympy.Expr]) -> int:
        total = self.slot(terms[0])
        for term in terms[1:]:
            if term.is_Mul and term.args[0] is sympy.S.NegativeOne:
                total = self._step("sub", total, self._fold("mul", term.args[1:]))
            else:
                total = self._step("add", total, self.slot(term))
        return total

    def _power(self, base: sympy.Expr, exponent: sympy.Expr) -> int:
        if not (exponent.is_Rational and exponent.q <= 2 and 0 < abs(exponent.p) <= 16):
            return self._fold("pow", (base, exponent))
        root = self.slot(base) if exponent.q == 1 else self._step("sqrt", self.slot(base))
        power = root
        for _ in range(abs(exponent.p) - 1):
            power = self._step("mul", power, root)
        return power if exponent.p > 0 else self._inverse(power)

    def _condition(self, e: sympy.Basic) -> int:
        if isinstance(e, sympy.And | sympy.Or):
            return self._fold("min" if isinstance(e, sympy.And) else "max", e.args)
        if isinstance(e, sympy.Lt | sympy.Gt):
            return self._fold("less", (e.lts, e.gts))
        if isinstance(e, sympy.Le | sympy.Ge):
            return self._negation(self._fold("less", (e.gts, e.lts)))
        raise GridkoopError(f"Cannot evaluate the condition {e}; use <, <=, > or >=.")

    def _switch(self, e: Switch) -> int:
        if isinstance(e, lesser | greater):
            return self._fold("min" if isinstance(e, lesser) else "max", e.args)
        if not isinstance(e, where):
            return self.slot(e.spelled(*e.args))
        condition, above, otherwise = e.args
        holds = self._step("less", self._step("const", 0.0), self.slot(condition))
        sides = [] if above == 0 else [self._step("mask", holds, self.slot(above))]
        if otherwise != 0 or not sides:
            sides.append(self._step("mask", self._negation(holds), self.slot(otherwise)))
        return functools.reduce(functools.partial(self._step, "add"), sides)

    def _function(self, e: sympy.Basic) -> int:
        name = type(e).__name__
        if name in ("Min", "Max", "atan2"):
            return self._fold(name.lower(), e.args)
        if name == "Heaviside":
            sign = sympy.sign(e.args[0], evaluate=False)
            at_zero = e.args[1] if len(e.args) > 1 else sympy.S.Half
            side = sympy.Dummy()
            self._slots[side] = self.slot(sign)
            return self.slot((side + side**2) / 2 + at_zero * (1 - side**2))
        if name == "Piecewise":
            rest = self._step("const", float("nan"))
            for value, condition in reversed(e.args):
                holds = self.slot(condition)
                chosen = self._step("mask", holds, self.slot(value))
                rest = self._step("add", chosen, self._step("mask", self._negation(holds), rest))
            return rest
        if len(e.args) == 1:
            argument = self.slot(e.args[0])
            if name in registry().entries["functions"]:
                return self._step(CALL_PREFIX + name, argument)
            if name in UNARY or name == "Abs":
                return self._step(name.lower(), argument)
            if name in _RECIPROCALS:
                return self._inverse(self._step(_RECIPROCALS[name], argument))
            if name in _OF_RECIPROCAL:
                return self._step(_OF_RECIPROCAL[name], self._inverse(argument))
        raise GridkoopError(
            f"Cannot evaluate {e}: {name} is an unknown function. "
            "A plugin can provide it through the gridkoop_functions hook."
        )
