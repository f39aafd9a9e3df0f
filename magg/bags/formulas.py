"""Columns that are derived from others by arithmetic, with no code run."""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import InputError, listed
from ..tabular.rows import Array

_QUOTED = 120  # letters of a formula, in a message
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
}
_FUNCTIONS: dict[str, Any] = {
    name: getattr(np, name)
    for name in ("log", "log10", "log1p", "exp", "sqrt", "abs", "hypot", "minimum", "maximum")
}


def evaluate_formula(formula: str, named: Callable[[str], Array]) -> Array:
    """A derived column, by arithmetic and nothing else. `named` gives the column of each name.

    >>> evaluate_formula("2 * sqrt(a) - 1", {"a": np.array([4.0, 9.0])}.get)
    array([3., 5.])
    """

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Constant(int() | float() as number):
                return float(number)
            case ast.Name(name):
                return named(name)
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(left), value(right))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(operand))
            case ast.Call(ast.Name(name), arguments, []) if name in _FUNCTIONS:
                if len(arguments) == _FUNCTIONS[name].nin:
                    return _FUNCTIONS[name](*map(value, arguments))
        raise _refusal(formula)

    try:
        with np.errstate(all="ignore"):
            return value(_parsed(formula))
    except (OverflowError, RecursionError) as error:
        raise InputError(
            f"The formula {_quoted(formula)} has a number that is too large, or too many "
            "terms. Simplify it."
        ) from error


def names_in(formula: str) -> list[str]:
    """The columns that a formula reads."""
    nodes = list(ast.walk(_parsed(formula)))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    return [node.id for node in nodes if isinstance(node, ast.Name) and node not in called]


def _parsed(formula: str) -> ast.expr:
    try:
        return ast.parse(" ".join(formula.split()), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise _refusal(formula) from error


def _quoted(formula: str) -> str:
    return repr(formula if len(formula) <= _QUOTED else f"{formula[:_QUOTED]}...")


def _refusal(formula: str) -> InputError:
    return InputError(
        f"The formula {_quoted(formula)} cannot be read. Use columns, numbers, + - * / ** and: "
        f"{listed(_FUNCTIONS, 20)}."
    )
