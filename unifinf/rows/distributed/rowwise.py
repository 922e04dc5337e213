"""Which expressions of a formula give the same value in a partition as in the whole column.

Trying an expression out cannot show this: x - x.mean() is zero on every part of a partition in which x is
constant. So only what is known to work row by row is allowed.
"""

import ast
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from unifinf.data.formulas.expressions import SHIFTS, Evaluator, called_name, names_in, parse
from unifinf.data.formulas.namespace import ABSENT
from unifinf.data.frames.tables import has_column, is_dask

_FUNCTIONS = (np.clip, np.round, np.around, np.nan_to_num, np.sinc, abs, round, pow, pd.isna, pd.notna)
# Their arguments are numbers or columns.
_METHODS = {
    *("abs", "between", "clip", "isna", "isnull", "mask", "notna", "notnull", "round", "where"),
    *("add", "sub", "mul", "div", "truediv", "floordiv", "mod", "pow", "eq", "ne", "lt", "le", "gt", "ge"),
}
# Their arguments, such as a dict or a list, are the same for every row.
_LOOKUPS = {"astype", "isin", "map"}
_ACCESSORS = ("dt", "str")
# What those accessors have that looks at other rows, or whose columns depend on them.
_ACROSS_ROWS = {"cat", "freq", "get_dummies", "repeat", "tz_localize", "extractall"}


def require_rowwise(code: str, evaluator: Evaluator) -> None:
    """Refuse an expression unless each row's value depends on that row alone."""
    _Checker(code, evaluator).operand(parse(code))


class _Checker:
    def __init__(self, code: str, evaluator: Evaluator) -> None:
        self.code, self.evaluator = code, evaluator

    def refuse(self, reason: str) -> None:
        raise ValueError(
            f"{self.code} in the formula cannot be evaluated one Dask partition at a time: {reason}. "
            "Compute it as a column first, with data.assign(...)."
        )

    def reads_rows(self, node: ast.expr) -> bool:
        return any(has_column(self.evaluator.frame, name) for name in names_in(ast.unparse(node))[0])

    def resolved(self, node: ast.expr, *, function: bool = False) -> object:
        """What a name such as np.log stands for, or ABSENT."""
        path = ast.unparse(node).split(".")
        found = self.evaluator.namespace.find(path[0], function=function and len(path) == 1)
        return reduce(lambda owner, name: getattr(owner, name, ABSENT), path[1:], found)

    def constant(self, node: ast.expr) -> Any:
        """The value of an expression that reads no column."""
        return self.evaluator.option(ast.unparse(node))

    def operand(self, node: ast.expr) -> None:
        """A value for each row, or one for all."""
        if not self.reads_rows(node):
            if is_dask(value := self.constant(node)) or np.ndim(value) > 0:
                self.refuse(f"{ast.unparse(node)} is neither a column of the data nor a plain number")
        elif isinstance(node, ast.Call):
            self.call(node)
        elif isinstance(node, ast.Attribute):
            self.accessor(node)
        elif _is_elementwise(node):
            for child in ast.iter_child_nodes(node):
                if isinstance(child, ast.expr):
                    self.operand(child)
        elif not isinstance(node, ast.Name):
            self.unknown(node)

    def unknown(self, node: ast.expr) -> None:
        self.refuse(
            f"{ast.unparse(node)} is not known to work row by row, and may depend on the whole column"
        )

    def accessor(self, node: ast.Attribute) -> None:
        owner = node.value
        if isinstance(owner, ast.Attribute) and owner.attr in _ACCESSORS and node.attr not in _ACROSS_ROWS:
            self.operand(owner.value)
        else:
            self.unknown(node)

    def call(self, node: ast.Call) -> None:
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        count = self.method(node, arguments) if self.reads_rows(node.func) else self.function(node, arguments)
        for argument in arguments[:count]:
            self.operand(argument)
        if any(map(self.reads_rows, arguments[count:])):
            self.unknown(node)

    def method(self, node: ast.Call, arguments: list[ast.expr]) -> int:
        """How many of the first arguments of a column's method may be columns."""
        method = node.func
        if not isinstance(method, ast.Attribute):
            self.unknown(node)
        elif method.attr in _METHODS or (method.attr == "fillna" and node.args and not node.keywords):
            self.operand(method.value)
            # where() and mask() hand the whole column to a function.
            if any(not self.reads_rows(each) and callable(self.constant(each)) for each in arguments):
                self.unknown(node)
            return len(arguments)
        elif method.attr in _LOOKUPS:
            self.operand(method.value)
        else:
            self.accessor(method)
        return 0

    def function(self, node: ast.Call, arguments: list[ast.expr]) -> int:
        """How many of the first arguments of a function may be columns."""
        name, function = called_name(node), self.resolved(node.func, function=True)
        if name in ("C", "I", "Q"):
            return 1
        if name in SHIFTS:
            self.refuse(f"{name}() reads other rows")
        if hasattr(function, "__patsy_stateful_transform__"):
            self.refuse(f"{ast.unparse(node.func)}() learns from the whole column")
        if _is_rowwise_function(function) or (function is np.where and len(arguments) == 3):
            return len(arguments)
        has_edges = len(arguments) > 1 and not self.reads_rows(arguments[1])
        if not (
            function in (np.isin, np.digitize, pd.cut) and has_edges and np.ndim(self.constant(arguments[1]))
        ):
            self.unknown(node)
        return 1


def _is_elementwise(node: ast.expr) -> bool:
    if isinstance(node, ast.Compare):
        return not any(isinstance(op, ast.In | ast.NotIn) for op in node.ops)
    return isinstance(node, ast.UnaryOp) or (
        isinstance(node, ast.BinOp) and not isinstance(node.op, ast.MatMult)
    )


def _is_rowwise_function(function: object) -> bool:
    if isinstance(function, np.vectorize):  # without otypes, the first row decides the type
        return function.otypes is not None and function.signature is None and not function.excluded
    if isinstance(function, np.ufunc):
        return function.signature is None
    return any(function is known for known in _FUNCTIONS)
