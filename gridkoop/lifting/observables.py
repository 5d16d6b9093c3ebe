"""The terms of a lifted system, as observables about an operating point."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import sympy

from gridkoop.lifting import elementary
from gridkoop.lifting import polynomial as poly
from gridkoop.lifting.families import ratio
from gridkoop.lifting.polynomial import Monomial, Polynomial
from gridkoop.lifting.polynomialize import Polynomialization, Variable
from gridkoop.support.errors import GridkoopError
from gridkoop.support.switches import Switch

MAX_OBSERVABLES = 50_000
MAX_DEEP_OBSERVABLES = 8_000
_LONG = (
    60  # a derivative with more terms is kept whole; a sum with a quarter as many gets a short name
)


@dataclass(frozen=True)
class Terms:
    """Observables with their names, and for each state the positions of its own equation's."""

    expressions: list[sympy.Expr]
    names: list[str]
    structure: list[list[int]]


class Observables:
    """Gathers the monomials of a lifted system, written in deviations from `centre`.

    Which monomials appear never depends on coefficients cancelling, so the set also spans a
    system of the same form with other parameters.
    """

    def __init__(
        self, ring: Polynomialization, deviations: Sequence[sympy.Symbol], centre: Sequence[float]
    ) -> None:
        self._ring, self._states = ring, len(deviations)
        self._factors = list(deviations)
        self._labels = [str(symbol) for symbol in deviations]
        self._centre = centre
        self._moved = [value != 0 for value in centre]
        for index in range(self._states, len(ring.variables)):
            self._describe(index, ring.variables[index])

    def _describe(self, index: int, variable: Variable) -> None:
        argument, expression = variable.arguments[0], variable.expression
        linear = all(len(m) == 1 and m[0] < self._states for m in argument)
        shifts = linear and variable.kind in ("sin", "cos", "exp")
        if shifts:
            expression = expression.func(poly.to_sympy(argument, self._factors), evaluate=False)
        moved = shifts and variable.kind != "exp" and any(self._moved[m[0]] for m in argument)
        self._factors.append(expression)
        self._moved.append(moved)
        if len(argument) > _LONG // 4:
            kind = type(expression).__name__
            if variable.kind == "power":
                kind = {"1/2": "sqrt", "-1/2": "1/sqrt"}.get(str(variable.exponent), "power")
            label = f"{kind}({self._short_name(index)})"
        elif shifts:
            label = f"{variable.kind}({self._sum_label(argument)})"
        else:
            label = sympy.sstr(expression, full_prec=False)
        self._labels.append(label)

    def _short_name(self, index: int) -> str:
        """Name a variable's long argument; a cosine shares that of the sine before it."""
        return f"u{index - self._states + (self._ring.variables[index].kind != 'cos')}"

    def _label(self, monomial: Monomial) -> str:
        parts = []
        for variable in dict.fromkeys(monomial):
            label, count = self._labels[variable], monomial.count(variable)
            if len(monomial) > 1 and (label.startswith("1/") or self._factors[variable].is_Pow):
                label = label if label.startswith("sqrt") else f"({label})"
            parts.append(label if count == 1 else f"{label}**{count}")
        return "*".join(parts) or "1"

    def _sum_label(self, polynomial: Polynomial) -> str:
        text = ""
        for monomial, value in sorted(polynomial.items()):
            size = "" if abs(value) == 1 else f"{float(abs(value)):.6g}*"
            text += f" {'-' if value < 0 else '+'} {size}{self._label(monomial)}"
        return text[3:] if text[1] == "+" else "-" + text[3:]

    def span(self, monomials: Iterable[Monomial]) -> dict[Monomial, None]:
        """Return, in order, the monomials in deviations that span the given absolute ones."""
        found: dict[Monomial, None] = {}
        for monomial in monomials:
            for parts in itertools.product(*(self._shifted(v, monomial) for v in set(monomial))):
                found |= dict.fromkeys(self._independent(tuple(sorted(sum(parts, ())))))
        return found

    def _shifted(self, variable: int, monomial: Monomial) -> list[Monomial]:
        count, partner = monomial.count(variable), self._ring.variables[variable].partner
        if not self._moved[variable]:
            return [(variable,) * count]
        other = () if variable < self._states or partner is None else (partner,)
        return [(variable,) * (count - k) + other * k for k in range(count + 1)]

    def _independent(self, monomial: Monomial) -> list[Monomial]:
        """Replace cos² by 1 and sin², which would otherwise make the set rank deficient."""
        for variable in monomial:
            if self._ring.variables[variable].kind == "cos" and monomial.count(variable) > 1:
                rest = poly.without(poly.without(monomial, variable), variable)
                with_sine = poly.times(rest, (variable - 1, variable - 1))
                return self._independent(rest) + self._independent(with_sine)
        return [monomial]

    def terms(self, depth: int) -> Terms:
        """Return the states, the constant, the new variables, and `depth` rounds of terms."""
        ring, count = self._ring, len(self._ring.variables)
        own = [self.span(field) for field in ring.fields]
        found = dict.fromkeys([*((v,) for v in range(self._states)), ()])
        cornered = [isinstance(variable.expression, Switch) for variable in ring.variables]
        found |= dict.fromkeys((v,) for v in range(self._states, count) if not cornered[v])
        for terms in own:
            found |= terms
        grouped: dict[str, sympy.Expr] = {}
        # Only an equation such as dδ/dt = ω is free of coefficients, which an observable must be.
        derivatives = {
            state: ring.variables[next(iter(field))[0]].expression
            for state, field in zip(ring.equations, ring.fields, strict=True)
            if self._is_one_state(field)
        }
        for index in range(self._states, count):
            variable = ring.variables[index]
            if cornered[index]:  # its derivative jumps
                continue
            if depth == 1 and (difference := self._difference(variable)):
                factor = poly.to_sympy(difference, self._factors)
                long = len(difference) > _LONG // 4
                label = f"d{self._short_name(index)}/dt" if long else self._sum_label(difference)
                for monomial in self.span(variable.partials[0]):
                    grouped[f"({label})*{self._label(monomial)}"] = factor * self._product(monomial)
            elif depth == 1 and ring.derivative_size(index) > _LONG:
                if (derivative := elementary.along(variable.expression, derivatives)) != 0:
                    grouped[f"d/dt {self._labels[index]}"] = derivative
            else:
                _check_depth(ring.derivative_size(index), MAX_OBSERVABLES, depth)
                found |= self.span(ring.derivative(index))
        fresh = list(found)
        for _ in range(depth - 1):
            fresh = self._deepen(found, fresh, depth)
        _check_depth(len(found) + len(grouped), MAX_OBSERVABLES, depth)
        position = {monomial: i for i, monomial in enumerate(found)}
        return Terms(
            [*map(self._product, found), *grouped.values()],
            [*map(self._label, found), *grouped],
            [sorted(position[monomial] for monomial in terms) for terms in own],
        )

    def field_terms(self, fields: Sequence[Polynomial]) -> tuple[list[sympy.Expr], list[list[int]]]:
        """Return the constant and the observables that span `fields`, and those of each."""
        position = {m: k for k, m in enumerate(self.span([(), *itertools.chain(*fields)]))}
        own = [[position[m] for m in self.span(field)] for field in fields]
        return [self._product(m) for m in position], own

    def _product(self, monomial: Monomial) -> sympy.Expr:
        return sympy.Mul(*(self._factors[variable] for variable in monomial))

    def _is_one_state(self, field: Polynomial) -> bool:
        return all(len(field) == len(m) == 1 and m[0] < self._states for m in field) and bool(field)

    def _difference(self, variable: Variable) -> Polynomial | None:
        """Return the derivative of an argument such as δi − δj, if it is one such as ωi − ωj."""
        argument = variable.arguments[0]
        if len(variable.arguments) > 1 or sum(map(bool, argument)) < 2:
            return None
        if any(len(m) > 1 or m[0] >= self._states for m in argument if m):
            return None
        derivatives = [self._ring.fields[m[0]] for m in argument if m]
        gains = {value for derivative in derivatives for value in derivative.values()}
        if len(gains) != 1 or not all(
            self._is_one_state(derivative) for derivative in derivatives if derivative
        ):
            return None
        difference = poly.scale(self._ring.lie_derivative(argument), ratio(1, gains.pop()))
        at_centre = sum(value * self._centre[m[0]] for m, value in difference.items())
        return difference if len(difference) > 1 and abs(at_centre) < 1e-7 else None

    def _deepen(
        self, found: dict[Monomial, None], fresh: list[Monomial], depth: int
    ) -> list[Monomial]:
        before, spans = len(found), {}
        for monomial in fresh:
            for variable in dict.fromkeys(monomial):
                if variable not in spans:
                    spans[variable] = self.span(self._ring.derivative(variable))
                rest = poly.without(monomial, variable)
                for term in spans[variable]:
                    found |= dict.fromkeys(self._independent(poly.times(rest, term)))
            if len(found) > 20 * MAX_DEEP_OBSERVABLES:
                break
        _check_depth(len(found), MAX_DEEP_OBSERVABLES, depth)
        return list(found)[before:]


def _check_depth(count: int, limit: int, depth: int) -> None:
    if count > limit:
        advice = "Use a smaller depth." if depth > 1 else "On a grid, use the couplings option."
        raise GridkoopError(
            f"The lifting at depth {depth} has at least {count:,} observables, "
            f"and the limit is {limit:,}. {advice}"
        )
