"""The lifted system, as text or as LaTeX."""

import re
from collections.abc import Mapping
from typing import Any

import sympy

from gridkoop.lifting.lifted import Lifted
from gridkoop.report.document import Block, Document, Text, notes

_ESCAPES = {c: f"\\{c}" for c in "&%$#_{}"} | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}"}
_ESCAPES |= {"^": r"\textasciicircum{}", "<": r"\textless{}", ">": r"\textgreater{}"}


def _rounded(expression: Any) -> Any:
    return expression.xreplace(
        {
            n: sympy.Integer(int(n)) if abs(n) == 1.0 else sympy.Float(n, 6)
            for n in expression.atoms(sympy.Float)
        }
    )


def _text(expression: Any) -> str:
    return str(sympy.sstr(_rounded(expression), full_prec=False, order="none"))


def lifting_document(
    case: str, lifted: Lifted, stated: list[str], tied: Mapping[Any, Any]
) -> Document:
    """`tied` has the inputs that are algebraic variables, with any equation for each."""
    constraints = {str(symbol): _text(e) for symbol, e in tied.items() if e is not None}
    variables = {str(symbol): _text(value) for symbol, value in lifted.variables.items()}
    equations = {str(symbol): _text(derivative) for symbol, derivative in lifted.equations.items()}
    domain = [_text(condition) for condition in lifted.domain]
    blocks: list[Block] = [
        Text(f"{len(equations) - len(variables)} states and {len(variables)} new variables.")
    ]
    blocks += [Text(f"{name} = {value}") for name, value in variables.items()]
    blocks += [Text(f"d/dt {name} = {derivative}") for name, derivative in equations.items()]
    blocks += [Text(f"Constraint: {name} = {value}") for name, value in constraints.items()]
    blocks += [Text(f"Valid where {condition}.") for condition in domain] + notes(stated)
    return Document(
        f"The lifted system of {case}",
        blocks,
        {
            "case": case,
            "variables": variables,
            "equations": equations,
            "domain": domain,
            "notes": stated,
            **({"constraints": constraints} if tied else {}),
        },
    )


def _latex_name(name: str) -> str:
    """Return a state's name for math mode, in which nothing that a user wrote is a command."""
    if name.startswith("Δ") and len(name) > 1:
        return rf"\Delta {_latex_name(name[1:])}"
    if re.fullmatch(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)?", name):
        return str(sympy.latex(sympy.Symbol(name)))
    stem, _, rest = name.partition("_")
    if rest and re.fullmatch(r"[A-Za-z][A-Za-z0-9]*", stem):
        return rf"{{{_latex_name(stem)}}}_{{{_latex_text(rest)}}}"
    return _latex_text(name)


def _latex_text(text: str) -> str:
    escaped = (_ESCAPES.get(c, c if c.isprintable() else " ") for c in text)
    return rf"\text{{{''.join(escaped)}}}"


def as_latex(lifted: Lifted) -> str:
    names = {symbol: _latex_name(symbol.name) for symbol in lifted.symbols}

    def tex(expression: Any) -> str:
        return str(sympy.latex(_rounded(expression), order="none", symbol_names=names))

    lines = [f"{tex(symbol)} &= {tex(value)}" for symbol, value in lifted.variables.items()]
    lines += [
        rf"\frac{{d}}{{dt}} {tex(symbol)} &= {tex(derivative)}"
        for symbol, derivative in lifted.equations.items()
    ]
    lines += [rf"&\text{{where }} {tex(condition)}" for condition in lifted.domain]
    return "\\begin{align*}\n" + " \\\\\n".join(lines) + "\n\\end{align*}\n"
