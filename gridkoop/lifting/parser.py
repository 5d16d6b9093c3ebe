"""Equations as text, read by a grammar of their own. Nothing is evaluated as code.

sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = ("+" | "-") signed | atom [("^" | "**") signed]
atom    = number | name | name "(" sum {"," sum} ")" | "(" sum ")"
"""

import math
import re
from collections.abc import Callable, Collection

import sympy

from gridkoop.support.errors import GridkoopError, counted, unknown, within_limit
from gridkoop.support.registry import registry

MAX_CHARACTERS = 20_000
MAX_NESTING = 40
MAX_EXPONENT = 200
_LARGEST_EXACT = 10**15  # beyond it, whole numbers become floats so that powers stay small

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<mark>\*\*|\S))"
)
_CIRCULAR = ("sin", "cos", "tan", "cot", "sec", "csc")
_ONE = [f"{a}{name}{h}" for a in ("", "a") for name in _CIRCULAR for h in ("", "h")]
_ONE += ["exp", "log", "sqrt", "erf", "sign", "floor"]
_FUNCTIONS: dict[str, tuple[Callable[..., sympy.Expr], int]] = {
    **{name: (getattr(sympy, name), 1) for name in _ONE},
    **{f"arc{name}": (getattr(sympy, f"a{name}"), 1) for name in _CIRCULAR},
    "ln": (sympy.log, 1),
    "log10": (lambda u: sympy.log(u, 10), 1),
    "abs": (sympy.Abs, 1),
    "min": (sympy.Min, 2),
    "max": (sympy.Max, 2),
    "atan2": (sympy.atan2, 2),
}


def parse(text: str, names: Collection[str]) -> sympy.Expr:
    """Return the expression in `text`. Only `pi` has a meaning besides the user's `names`."""
    within_limit("The text is too long. Its characters", len(text), MAX_CHARACTERS)
    parser = _Parser(text.translate(str.maketrans("−–·×", "--**")), names)
    try:
        expression = parser.sum()
    except (ValueError, OverflowError, ZeroDivisionError, TypeError) as error:
        raise GridkoopError(f"It has no real value ({error}).") from None
    parser.expect("")
    return _real(expression)


def _real(expression: sympy.Expr) -> sympy.Expr:
    """Refuse what is not finite and real, and keep constants from growing without bound."""
    if expression.has(sympy.zoo, sympy.nan, sympy.oo, -sympy.oo, sympy.I):
        raise GridkoopError("It divides by zero, or is not real.")
    coefficient, rest = expression.as_independent(sympy.Symbol, as_Add=False)
    if coefficient.is_number and not coefficient.atoms(sympy.core.function.AppliedUndef):
        value = complex(coefficient)
        if value.imag or not math.isfinite(value.real):
            raise GridkoopError("It holds a constant that is too large, or not real.")
        if any(max(abs(r.p), r.q) > _LARGEST_EXACT for r in coefficient.atoms(sympy.Rational)):
            return sympy.Float(value.real) * rest
    if any(
        abs(power.exp) > MAX_EXPONENT
        for power in expression.atoms(sympy.Pow)
        if power.exp.is_Number
    ):
        raise GridkoopError(f"It holds an exponent past the limit of {MAX_EXPONENT}.")
    return expression


class _Parser:
    def __init__(self, text: str, names: Collection[str]) -> None:
        self._tokens = [
            (str(m.lastgroup), m[str(m.lastgroup)], m.start(str(m.lastgroup)) + 1)
            for m in _TOKEN.finditer(text.rstrip())
        ]
        self._tokens.append(("end", "", len(text) + 1))
        self._names, self._at, self._depth = names, 0, 0

    def _take(self, *marks: str) -> str | None:
        kind, text, _ = self._tokens[self._at]
        if kind == "mark" and text in marks:
            self._at += 1
            return text
        return None

    def _unexpected(self, wanted: str) -> GridkoopError:
        _, text, column = self._tokens[self._at]
        found = f"'{text}'" if text else "the end"
        return GridkoopError(f"Expected {wanted} at character {column}, and found {found}.")

    def expect(self, mark: str) -> None:
        if self._tokens[self._at][1] != mark:
            raise self._unexpected(f"'{mark}'" if mark else "an operator")
        self._at += 1

    def sum(self) -> sympy.Expr:
        terms = [self._product()]
        while mark := self._take("+", "-"):
            terms.append(self._product() if mark == "+" else -self._product())
        return sympy.Add(*terms)

    def _product(self) -> sympy.Expr:
        factors = [self._signed()]
        while mark := self._take("*", "/"):
            factors.append(self._signed() if mark == "*" else _real(1 / self._signed()))
        return _real(sympy.Mul(*factors)) if len(factors) > 1 else factors[0]

    def _signed(self) -> sympy.Expr:
        self._depth += 1
        within_limit("It is nested too deeply. Its levels", self._depth, MAX_NESTING)
        if mark := self._take("+", "-"):
            value = self._signed() if mark == "+" else -self._signed()
        else:
            value = self._atom()
            if self._take("^", "**"):
                exponent = self._signed()
                if abs(exponent.as_coeff_Add()[0]) > MAX_EXPONENT:
                    raise GridkoopError(f"It holds an exponent past the limit of {MAX_EXPONENT}.")
                value = _real(value**exponent)
        self._depth -= 1
        return value

    def _atom(self) -> sympy.Expr:
        if self._take("("):
            inner = self.sum()
            self.expect(")")
            return inner
        kind, text, _ = self._tokens[self._at]
        if kind not in ("number", "name"):
            raise self._unexpected("a number, a name or '('")
        self._at += 1
        if kind == "number":
            exact = text.isdigit() and len(text) < 16
            return sympy.Integer(int(text)) if exact else _real(sympy.Float(float(text)))
        if self._take("("):
            return self._call(text)
        if text in self._names:
            return sympy.Symbol(text)
        if text == "pi":
            return sympy.pi
        raise unknown("name", text, self._names, "It is neither a state nor a parameter.")

    def _call(self, name: str) -> sympy.Expr:
        taught = {key: (sympy.Function(key), 1) for key in registry().entries["functions"]}
        functions = taught | _FUNCTIONS
        if name not in functions:
            advice = "For a product, write * before the bracket." if name in self._names else ""
            raise unknown("function", name, functions, advice)
        arguments = [self.sum()]
        while self._take(","):
            arguments.append(self.sum())
        self.expect(")")
        function, count = functions[name]
        if len(arguments) != count:
            raise GridkoopError(f"{name} takes {counted(count, 'argument')}, not {len(arguments)}.")
        # Unevaluated, sympy neither searches for simplifications nor folds exp(n·log(10)).
        if name in ("sqrt", "log10"):
            return _real(function(*arguments))
        if all(argument.is_number for argument in arguments) and name not in taught:
            return _real(function(*(sympy.Float(float(argument)) for argument in arguments)))
        return function(*arguments, evaluate=False)
