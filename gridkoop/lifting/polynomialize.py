"""The paper's procedure: name each elementary term, and add its Lie derivative."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import sympy

from gridkoop.lifting import elementary
from gridkoop.lifting import polynomial as poly
from gridkoop.lifting.families import Bases, as_fraction, direction, ratio
from gridkoop.lifting.polynomial import Coefficient, Monomial, Polynomial
from gridkoop.support.errors import GridkoopError, within_limit
from gridkoop.support.switches import plain

MAX_VARIABLES = 100_000
_MAX_GENERATIONS = 12  # derivatives that still call for new functions by then never close


@dataclass
class Variable:
    """A state, or a new variable z = h(u…) with dz/dt = Σ partial·(du/dt) over its arguments."""

    kind: str  # state, sin, cos, exp, power or call
    expression: sympy.Expr
    arguments: tuple[Polynomial, ...] = ()
    operands: tuple[sympy.Expr, ...] = ()  # the arguments, in the states
    exponent: Coefficient = None
    partner: int | None = None  # the cosine of a sine and the reverse; else the inverse, if any
    partials: list[Polynomial] = field(default_factory=list)
    generation: int = 0


class _RefusedError(Exception):
    """Carries the term that cannot be lifted, and the reason."""


class Polynomialization:
    """An ODE in polynomial form. `variables` starts with the states; `fields` are their
    derivatives.

    `forms` are further expressions, written in the same variables.
    """

    def __init__(
        self,
        equations: Mapping[sympy.Symbol, sympy.Expr],
        forms: Sequence[sympy.Expr] = (),
        bases: Bases | None = None,
    ) -> None:
        self.equations, self._forms = dict(equations), forms
        self._bases = bases or Bases()
        self._build()
        while self._bases.refined:
            self._bases.refined = False
            self._build()

    def _build(self) -> None:
        self.variables = [Variable("state", state) for state in self.equations]
        self.fields: list[Polynomial] = []
        self._known: dict[sympy.Expr, Polynomial] = {
            state: {(i,): 1} for i, state in enumerate(self.equations)
        }
        self._named: dict[Hashable, int] = {}
        self._models: dict[Hashable, tuple[Polynomial, sympy.Expr, Coefficient]] = {}
        self._derivatives: dict[int, Polynomial] = {}
        self._inverses: dict[int, int] = {}
        self._generation, closed = 0, len(self.variables)
        for state, equation in self.equations.items():
            try:
                self._generation = 0
                self.fields.append(self.convert(equation))
                while closed < len(self.variables):
                    self._close(closed)
                    closed += 1
            except _RefusedError as refusal:
                term, reason = refusal.args
                raise GridkoopError(
                    f"Cannot lift {term} in the equation of {state}: {reason}"
                ) from None
        try:
            self.forms = [self.convert(form) for form in self._forms]
        except _RefusedError as refusal:
            raise GridkoopError("Cannot lift {}: {}".format(*refusal.args)) from None

    def derivative(self, index: int) -> Polynomial:
        """Return the expanded time derivative of a variable."""
        if index < len(self.fields):
            return self.fields[index]
        if index not in self._derivatives:
            variable = self.variables[index]
            parts = zip(
                variable.partials, map(self.lie_derivative, variable.arguments), strict=True
            )
            self._derivatives[index] = self._cancel(
                poly.add(*(poly.multiply(*part) for part in parts))
            )
        return self._derivatives[index]

    def lie_derivative(self, polynomial: Polynomial) -> Polynomial:
        partials = poly.gradient(polynomial).items()
        return poly.add(*(poly.multiply(partial, self.derivative(v)) for v, partial in partials))

    def derivative_size(self, index: int) -> int:
        """Return an upper bound on the number of terms in a derivative, without expanding it."""
        if index < len(self.fields) or index in self._derivatives:
            return len(self.derivative(index))
        variable, size = self.variables[index], functools.cache(self.derivative_size)
        return sum(
            len(partial) * sum(size(v) for monomial in argument for v in set(monomial))
            for partial, argument in zip(variable.partials, variable.arguments, strict=True)
        )

    def reduced(self, monomial: Monomial) -> Monomial:
        """Return `monomial` without the pairs of factors that are each other's inverse."""
        for variable in monomial:
            if (inverse := self._inverses.get(variable)) is not None and inverse in monomial:
                return self.reduced(poly.without(poly.without(monomial, variable), inverse))
        return monomial

    def _cancel(self, polynomial: Polynomial) -> Polynomial:
        if not self._inverses:
            return polynomial
        return poly.collect((self.reduced(m), value) for m, value in polynomial.items())

    def expression(self, polynomial: Polynomial) -> sympy.Expr:
        """Return `polynomial` in the original states."""
        used = {v: self.variables[v].expression for monomial in polynomial for v in monomial}
        return poly.to_sympy(polynomial, used)

    def convert(self, e: sympy.Expr) -> Polynomial:
        """Return `e` as a polynomial, with new variables for its elementary terms."""
        if e not in self._known:
            self._known[e] = self._convert(e)
        return self._known[e]

    def _convert(self, e: sympy.Expr) -> Polynomial:
        if e.is_Add:
            return poly.add(*map(self.convert, e.args))
        if e.is_Mul:
            return self._cancel(functools.reduce(poly.multiply, map(self.convert, e.args)))
        if e.is_Atom or self.equations.keys().isdisjoint(e.free_symbols):
            if e.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo, sympy.I):
                raise _RefusedError(e, "it is not a finite real number.")
            return poly.constant(e)
        name = type(e).__name__
        if (spelled := plain(e)) is not None:
            return self.convert(spelled)
        if name in elementary.NOT_LIFTED:
            raise _RefusedError(e, "it has endless corners, or is not defined everywhere.")
        if e.is_Pow:
            if not self.equations.keys().isdisjoint(e.exp.free_symbols):
                return self._exponential(self.convert(e.exp * sympy.log(e.base)))
            return self._power(self.convert(e.base), poly.plain(e.exp), e.base)
        if isinstance(e, sympy.exp):
            return self._exponential(self.convert(e.args[0]))
        if isinstance(e, sympy.sin | sympy.cos):
            return self._sinusoid(self.convert(e.args[0]))[isinstance(e, sympy.sin)]
        if name in elementary.REWRITES:
            return self.convert(elementary.REWRITES[name](e.args[0]))
        return self._call(e)

    def _add(self, key: Hashable, variable: Variable) -> int:
        within_limit("Too many new variables", len(self.variables), MAX_VARIABLES)
        variable.generation = self._generation
        self._named[key] = len(self.variables)
        self.variables.append(variable)
        return self._named[key]

    def _pair(self, a: int, b: int | None) -> None:
        if b is not None:
            self._inverses[a], self._inverses[b] = b, a
            self.variables[a].partner, self.variables[b].partner = b, a

    def _split(self, kind: str, argument: Polynomial) -> tuple[Hashable, Polynomial, int]:
        """Write the moving part of `argument` as a whole multiple of its family's base."""
        moving = {monomial: value for monomial, value in argument.items() if monomial}
        key, factor = direction(moving)
        if kind == "sin" and sympy.sympify(factor).could_extract_minus_sign():
            base, multiple = self._bases.multiple((kind, key), -factor)
            multiple = -multiple
        else:
            base, multiple = self._bases.multiple((kind, key), factor)
        return (kind, key, base), {m: ratio(c, multiple) for m, c in moving.items()}, multiple

    def _exponential(self, argument: Polynomial) -> Polynomial:
        factor = poly.constant(sympy.exp(argument.get((), 0)))
        if not any(argument):
            return factor
        key, unit, multiple = self._split("exp", argument)
        rising = multiple > 0
        if (key, rising) not in self._named:
            unit = unit if rising else poly.scale(unit, -1)
            operand = self.expression(unit)
            made = Variable("exp", sympy.exp(operand, evaluate=False), (unit,), (operand,))
            self._pair(self._add((key, rising), made), self._named.get((key, not rising)))
        return poly.multiply(factor, {(self._named[key, rising],) * abs(multiple): 1})

    def _sinusoid(self, argument: Polynomial) -> tuple[Polynomial, Polynomial]:
        """Return the cosine and the sine of `argument`."""
        phase = argument.get((), 0)
        cos, sin = poly.constant(sympy.cos(phase)), poly.constant(sympy.sin(phase))
        if not any(argument):
            return cos, sin
        key, unit, multiple = self._split("sin", argument)
        if key not in self._named:
            operand, first = self.expression(unit), len(self.variables)
            for name, partner in (("sin", first + 1), ("cos", first)):
                call = getattr(sympy, name)(operand, evaluate=False)
                made = Variable(name, call, (unit,), (operand,), partner=partner)
                self._add(key if name == "sin" else (key, name), made)
        s: Polynomial = {(self._named[key],): 1 if multiple > 0 else -1}
        c: Polynomial = {(self._named[key] + 1,): 1}
        for _ in range(abs(multiple)):
            cos, sin = (
                poly.add(poly.multiply(cos, c), poly.scale(poly.multiply(sin, s), -1)),
                poly.add(poly.multiply(sin, c), poly.multiply(cos, s)),
            )
        return cos, sin

    def _model(
        self, argument: Polynomial, operand: sympy.Expr, *, signed: bool
    ) -> tuple[Hashable, Coefficient]:
        """Return the key of the first multiple of `argument` seen, and the factor from it.

        The factor is positive unless `signed`.
        """
        key, lead = direction(argument, numeric=True)
        sign = bool(lead > 0)
        if signed and (key, not sign) in self._models:
            sign = not sign
        first = self._models.setdefault((key, sign), (argument, operand, lead))
        return (key, sign), ratio(lead, first[2])

    def _power(self, base: Polynomial, exponent: Coefficient, operand: sympy.Expr) -> Polynomial:
        fraction = as_fraction(exponent)
        whole = fraction is not None and fraction.denominator == 1
        if fraction is not None:
            exponent = poly.plain(sympy.Rational(fraction.numerator, fraction.denominator))
        if whole and exponent >= 0:
            return self._cancel(poly.power(base, exponent))
        if not any(base):
            if not base:
                raise _RefusedError(operand**exponent, "it divides by zero.")
            return poly.constant(sympy.Pow(base[()], exponent))
        if len(base) == 1:
            ((monomial, value),) = base.items()
            if whole and (len(monomial) > 1 or value != 1):
                factors = [
                    self._power({(v,): 1}, exponent, self.variables[v].expression) for v in monomial
                ]
                start = poly.constant(sympy.Pow(value, exponent))
                return functools.reduce(poly.multiply, factors, start)
            inner = self.variables[monomial[0]]
            if len(monomial) == 1 and value == 1 and inner.kind == "exp":
                return self._exponential(poly.scale(inner.arguments[0], exponent))
            if whole and inner.kind == "power":
                return self._power(inner.arguments[0], inner.exponent * exponent, inner.operands[0])
        key, factor = self._model(base, operand, signed=whole)
        return poly.scale(self._power_of_model(key, exponent), sympy.Pow(factor, exponent))

    def _power_of_model(self, key: Hashable, exponent: Coefficient) -> Polynomial:
        base, operand, _ = self._models[key]
        exponent = sympy.sympify(exponent)
        # Whole powers of the base need no variable: u^(p + 2) is u²·u^p.
        offset = exponent.as_coeff_Add()[0]
        whole = max(0, int(offset))
        rest, carried = exponent - whole, poly.power(base, whole)
        if rest.is_Rational and rest.q <= 6:
            unit, multiple = self._bases.multiple(("root", key), sympy.Rational(1, rest.q))
            own = sympy.sympify(unit) * sympy.sign(rest)
            count = abs(rest.p) * multiple
            within_limit("Too high a degree to lift", count, poly.MAX_DEGREE)
        else:
            own, count = rest, 1
        if ("power", key, own) not in self._named:
            made = Variable("power", sympy.Pow(operand, own), (base,), (operand,), own)
            index = self._add(("power", key, own), made)
            alone = next(iter(base))
            if own == -1 and len(alone) == 1 and base == {alone: 1}:
                if self.variables[alone[0]].kind not in ("sin", "cos"):
                    self._pair(index, alone[0])
            else:
                self._pair(index, self._named.get(("power", key, -own)))
        return poly.multiply(carried, {(self._named["power", key, own],) * count: 1})

    def _call(self, e: sympy.Expr) -> Polynomial:
        if not e.is_Function or elementary.partials(e) is None:
            raise _RefusedError(
                e,
                f"{type(e).__name__} is an unknown function. A plugin can teach its derivative "
                "through the gridkoop_functions hook.",
            )
        arguments, shift = tuple(map(self.convert, e.args)), 0
        if not any(any(argument) for argument in arguments):
            return poly.constant(e.func(*(argument.get((), 0) for argument in arguments)))
        key: Hashable = tuple(frozenset(argument.items()) for argument in arguments)
        if isinstance(e, sympy.log):
            key, factor = self._model(arguments[0], e.args[0], signed=False)
            base, operand, _ = self._models[key]
            e, arguments, shift = sympy.log(operand, evaluate=False), (base,), sympy.log(factor)
        if (e.func, key) not in self._named:
            self._add((e.func, key), Variable("call", e, arguments, e.args))
        return poly.collect([((self._named[e.func, key],), 1), ((), shift)])

    def _close(self, index: int) -> None:
        """Find a variable's partial derivatives, which may call for further variables."""
        variable = self.variables[index]
        self._generation = variable.generation + 1
        if variable.generation > _MAX_GENERATIONS:
            raise _RefusedError(
                variable.expression, "its derivatives never stop needing new terms."
            )
        if variable.kind == "exp":
            variable.partials = [{(index,): 1}]
        elif variable.kind == "sin":
            variable.partials = [{(index + 1,): 1}]
        elif variable.kind == "cos":
            variable.partials = [{(index - 1,): -1}]
        elif variable.kind == "power":
            inverse = self._power(variable.arguments[0], -1, variable.operands[0])
            variable.partials = [poly.multiply(inverse, {(index,): poly.plain(variable.exponent)})]
        else:
            partials = elementary.partials(variable.expression) or []
            variable.partials = [self.convert(partial) for partial in partials]
