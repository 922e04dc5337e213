"""The value of a formula's expression when one variable stays at the same level in every period.

Then lag(x) is that level, diff(x) is 0, and I(3 - 2 * lag(x)) is 3 less twice the level.
"""

import ast
import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from unifinf.data.formulas.syntax import called_name, names_in, parse, without_calls

# Calls that equal their first argument in a steady state.
_TRANSPARENT = ("lag", "lead", "I")
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Pow: np.power,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
}
# Only functions that work row by row. The value of a mean or a rank depends on the whole sample.
_ROWWISE = "abs absolute fabs maximum minimum clip where sign square sqrt power exp expm1 log log1p tanh"
_FUNCTIONS = {"abs": abs} | {f"np.{name}": getattr(np, name) for name in _ROWWISE.split()}


class Affine(NamedTuple):
    """A steady-state value: constant + weight * level."""

    constant: float
    weight: float = 0.0

    def times(self, factor: float) -> "Affine":
        return Affine(self.constant * factor, self.weight * factor)


ZERO = Affine(0.0)


class SteadyExpressions:
    """Evaluates expressions while the variable `code` stays at a level.

    The result is None for an expression that is not linear in the level, or that depends on other data.
    """

    def __init__(self, code: str) -> None:
        node = parse(code)
        while isinstance(node, ast.Call) and called_name(node) in _TRANSPARENT and node.args:
            node = node.args[0]
        self._variable, self._columns = node, variables_of(code)
        # If the variable is itself a change, such as diff(x), then x keeps moving and its lags all differ.
        self._is_change = any(_as_change(each) is not None for each in ast.walk(node))

    def product(self, codes: tuple[str, ...]) -> Affine | None:
        """The value of a term with these factors. An interaction has one only if a factor is zero."""
        values = [self._evaluate(parse(code)) for code in codes]
        return ZERO if ZERO in values else values[0] if len(values) == 1 else None

    def _evaluate(self, node: ast.expr) -> Affine | None:
        spelling = ast.unparse if self._is_change else unshifted
        if spelling(node) == spelling(self._variable):
            return Affine(0.0, 1.0)
        if isinstance(node, ast.Constant):
            return Affine(float(node.value)) if isinstance(node.value, int | float) else None
        if (change := _as_change(node)) is not None:
            is_steady = not self._is_change and variables_of(ast.unparse(node)) & self._columns
            return change if is_steady else None
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            return _multiplied(Affine(-1.0), self._evaluate(node.operand))
        if isinstance(node, ast.BinOp):
            return _combined(node.op, self._evaluate(node.left), self._evaluate(node.right))
        if isinstance(node, ast.Compare) and len(node.ops) == 1:
            return _combined(node.ops[0], self._evaluate(node.left), self._evaluate(node.comparators[0]))
        return self._call(node) if isinstance(node, ast.Call) and node.args else None

    def _call(self, node: ast.Call) -> Affine | None:
        if called_name(node) in _TRANSPARENT:
            return self._evaluate(node.args[0])
        function = None if node.keywords else _FUNCTIONS.get(ast.unparse(node.func))
        return _applied(function, [self._evaluate(argument) for argument in node.args])


def _as_change(node: ast.AST) -> Affine | None:
    """0 for a difference, and 1 for a ratio, of one expression in two periods; else None."""
    if called_name(node) == "diff":
        return ZERO
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub | ast.Div):
        is_same = unshifted(node.left) == unshifted(node.right) and variables_of(ast.unparse(node))
        return Affine(float(isinstance(node.op, ast.Div))) if is_same else None
    return None


def _combined(operation: ast.AST, left: Affine | None, right: Affine | None) -> Affine | None:
    if isinstance(operation, ast.Mult):
        return _multiplied(left, right)
    if isinstance(operation, ast.Div):
        return None if right == ZERO else _multiplied(left, _applied(np.reciprocal, [right]))
    if isinstance(operation, ast.Add | ast.Sub) and left is not None and right is not None:
        right = right.times(-1 if isinstance(operation, ast.Sub) else 1)
        return Affine(left.constant + right.constant, left.weight + right.weight)
    return _applied(_OPERATORS.get(type(operation)), [left, right])


def _multiplied(left: Affine | None, right: Affine | None) -> Affine | None:
    if ZERO in (left, right):
        return ZERO
    if left is None or right is None or (left.weight and right.weight):
        return None
    return left.times(right.constant) if left.weight else right.times(left.constant)


def _applied(function: Callable[..., float] | None, arguments: list[Affine | None]) -> Affine | None:
    """The function's value if all its arguments are constants and the value is finite; else None."""
    constants = [each.constant for each in arguments if each is not None and not each.weight]
    if function is None or len(constants) < len(arguments):
        return None
    with np.errstate(all="ignore"):
        value = float(function(*constants))
    return Affine(value) if np.isfinite(value) else None


def variables_of(code: str) -> set[str]:
    """The names of the variables that an expression reads."""
    return names_in(code)[0] - {"np", "pd"}


def unshifted(node: ast.AST) -> str:
    """The code of the expression with its calls of lag, lead and I replaced by their arguments."""
    return without_calls(node, _TRANSPARENT)
