"""Evaluation of the Python expressions in a formula, with lag, lead and diff."""

import ast
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from unifinf._checks import check_integer, suggestion
from unifinf._typing import Array
from unifinf.data.formulas.namespace import ABSENT, Namespace
from unifinf.data.formulas.quoting import quoting_hint, with_quotes
from unifinf.data.frames.columns import as_numbers, is_date, plain
from unifinf.data.frames.dates import require_clear_date
from unifinf.data.frames.tables import column, has_column, per_row
from unifinf.data.frames.text import UNCLEAR_DATE
from unifinf.data.time.timeline import Calendar

SHIFTS = ("lag", "lead", "diff")
_CALLED = "_called_"
_COMPARISONS = ("between", "eq", "ge", "gt", "le", "lt", "ne")


@dataclass(frozen=True)
class Categorical:
    """The value of C(...): a variable to be coded with dummies."""

    values: Any
    contrast: Any = None
    levels: Any = None


def parse(code: str) -> ast.expr:
    """The syntax tree of one expression."""
    try:
        return ast.parse(code.strip(), mode="eval").body
    except SyntaxError as error:
        raise ValueError(
            f"Cannot read {code!r} in the formula. Write a column name that has spaces or punctuation "
            f"inside Q(): {with_quotes(code)}."
        ) from error


def called_name(node: ast.AST) -> str | None:
    """The name of the function that a node calls, if it is such a call."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def steps_of(call: ast.Call) -> ast.expr:
    """The k of a call of lag, lead or diff."""
    return [*call.args[1:], *(each.value for each in call.keywords if each.arg == "k"), ast.Constant(1)][0]


def names_in(code: str) -> tuple[set[str], set[str]]:
    """The variables that an expression reads, and the functions that it calls."""
    nodes = list(ast.walk(parse(code)))
    calls = [node for node in nodes if isinstance(node, ast.Call) and called_name(node)]
    heads = {id(call.func) for call in calls}
    variables = {node.id for node in nodes if isinstance(node, ast.Name) and id(node) not in heads}
    for call in calls:
        if called_name(call) == "Q" and call.args and isinstance(call.args[0], ast.Constant):
            variables.add(str(call.args[0].value))
    return variables, {str(called_name(call)) for call in calls}


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def _without_overflow(operation: str, left: Any, right: Any) -> Any:
    """A product or a power. Integers wrap around beyond 2**63, as the square of a GDP in dollars would."""
    apply = getattr(operator, operation)
    if all(isinstance(side, int) or _is_integer_column(side) for side in (left, right)):
        sizes = [np.float64(np.max(abs(side))) for side in (left, right)]
        if apply(*sizes) >= 2**63:
            left = left * 1.0
    return apply(left, right)


def _is_integer_column(value: Any) -> bool:
    return isinstance(value, pd.Series) and value.dtype.kind in "iu" and value.count() > 0


class _Rewriter(ast.NodeTransformer):
    """Gives functions names of their own, so that a column may be called s, lag or C."""

    def __init__(self) -> None:
        self.functions: dict[str, str] = {}

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = called_name(node)
        if name is not None:
            alias = f"{_CALLED}{len(self.functions)}"
            self.functions[alias] = name
            node.func = ast.Name(alias, ast.Load())
        self.generic_visit(node)
        if isinstance(node.func, ast.Attribute) and node.func.attr in _COMPARISONS:
            node.func.value = _call(f"{_CALLED}compared", node.func.value)
            node.args = [_call(f"{_CALLED}compared", side) for side in node.args]
        if name in SHIFTS and node.args:
            no_arguments = ast.arguments(posonlyargs=[], args=[], kwonlyargs=[], kw_defaults=[], defaults=[])
            node.args[0] = _call(f"{_CALLED}scoped", ast.Lambda(no_arguments, node.args[0]))
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.op, ast.Mult | ast.Pow):
            return node
        operation = ast.Constant("mul" if isinstance(node.op, ast.Mult) else "pow")
        return _call(f"{_CALLED}product", operation, node.left, node.right)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        node.left = _call(f"{_CALLED}compared", node.left)
        node.comparators = [_call(f"{_CALLED}compared", side) for side in node.comparators]
        return node


class Evaluator:
    """Evaluates expressions on all rows of a frame.

    Patsy's stateful transforms (center, bs, ...) learn from the rows in `learn_on`, once, and are
    kept in `memory` so that new data are transformed alike.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        namespace: Namespace,
        calendar: Callable[[], Calendar],
        learn_on: Array | None = None,
        memory: dict[str, Any] | None = None,
    ) -> None:
        self.frame = frame
        self.namespace = namespace
        self.calendar = calendar
        self.learn_on = learn_on
        self.memory = {} if memory is None else memory
        self._unknown: Any = False
        self._last_compared: Any = None

    def option(self, code: str) -> Any:
        """The value of an expression that is not a variable, such as the knots of s()."""
        return self._run(code, columns_first=False)

    def variable(self, code: str) -> Any:
        """A Series, a frame or a Categorical, with one entry per row."""
        value = self._scoped(lambda: self._run(code, columns_first=True))
        if isinstance(value, Categorical):
            return Categorical(self._rows(value.values, code), value.contrast, value.levels)
        return self._rows(value, code)

    def unreached(self, node: ast.AST) -> Array:
        """The rows in which a lag or a lead looks for a period that the data do not have."""
        found = np.zeros(len(self.frame), dtype=bool)
        for child in ast.iter_child_nodes(node):
            found |= self.unreached(child)
        if not isinstance(node, ast.Call) or (name := called_name(node)) not in SHIFTS:
            return found
        steps = self.option(ast.unparse(steps_of(node)))
        rows = self.calendar().shifted_rows(steps if name == "lead" else -steps)
        return np.asarray((rows < 0) | found[rows] | (found & (name == "diff")))

    def _rows(self, value: Any, code: str) -> Any:
        if np.ndim(value) == 2 and len(value) == len(self.frame):
            return pd.DataFrame(np.asarray(value, dtype=float), index=self.frame.index)
        if np.ndim(value) == 0:
            raise ValueError(
                f"{code} in the formula is {value!r}, not a column of the data."
                f"{quoting_hint(code, self.frame.columns) or suggestion(code, self.frame.columns)}"
            )
        return plain(per_row(self.frame, value, code))

    def _run(self, code: str, columns_first: bool) -> Any:
        rewriter = _Rewriter()
        tree = ast.fix_missing_locations(ast.Expression(rewriter.visit(parse(code))))
        scope: dict[str, Any] = {f"{_CALLED}scoped": self._scoped, f"{_CALLED}compared": self._compared}
        scope[f"{_CALLED}product"] = _without_overflow
        for alias, name in rewriter.functions.items():
            scope[alias] = self._function(name, f"{code} {alias}")
        for name in names_in(code)[0]:
            if (value := self._lookup(name, columns_first)) is not ABSENT:
                scope[name] = value
        try:
            with np.errstate(all="ignore"):  # what comes out as NaN or infinite is reported by name later
                return eval(compile(tree, "<formula>", "eval"), scope)
        except NameError as error:
            raise self._unknown_name(str(error.name), code) from None
        except (TypeError, AttributeError) as error:
            if not (hint := quoting_hint(code, self.frame.columns)):
                self._refuse_text(code)
            raise ValueError(f"Cannot evaluate {code} in the formula: {error}.{hint}") from error

    def _lookup(self, name: str, columns_first: bool) -> Any:
        value = self.namespace.find(name)
        if has_column(self.frame, name) and (columns_first or value is ABSENT):
            return plain(column(self.frame, name))
        return per_row(self.frame, value, name) if isinstance(value, pd.Series) and columns_first else value

    def _unknown_name(self, name: str, code: str) -> ValueError:
        hint = quoting_hint(code, self.frame.columns, start=name)
        hint = hint or suggestion(name, self.frame.columns) or " Check the spelling against data.columns."
        where = "" if name == code else f" in {code}"
        return ValueError(f"The formula names {name!r}{where}, which is not a column of the data.{hint}")

    def _refuse_text(self, code: str) -> None:
        for name in sorted(names_in(code)[0]):
            if has_column(self.frame, name) and (values := plain(column(self.frame, name))).dtype == object:
                as_numbers(values, name)

    def _function(self, name: str, key: str) -> Any:
        ours: dict[str, Any] = {
            "lag": lambda x, k=1: self._shift(x, -check_integer("k in lag()", k)),
            "lead": lambda x, k=1: self._shift(x, check_integer("k in lead()", k)),
            "diff": self._difference,
            "C": Categorical,
            "Q": self._quoted,
            "I": lambda x: x,
        }
        if name == "s":
            raise ValueError("s() must stand as a term of its own on the right-hand side: y ~ s(x) + w.")
        function = ours.get(name) or self.namespace.find(name, function=True)
        if function is ABSENT:
            numpy_hint = f" Write np.{name}." if hasattr(np, name) else suggestion(name, [*ours, "s"])
            raise ValueError(f"The formula calls {name}(), which is not defined.{numpy_hint}")
        if hasattr(function, "__patsy_stateful_transform__"):
            return partial(self._remembered, function.__patsy_stateful_transform__, key)
        return function

    def _quoted(self, name: str) -> Any:
        value = self._lookup(name, columns_first=True)
        return column(self.frame, name) if value is ABSENT else value

    def _shift(self, x: Any, steps: int) -> Any:
        if isinstance(x, Categorical):
            return Categorical(self._shift(x.values, steps), x.contrast, x.levels)
        rows = self.calendar().shifted_rows(steps)
        shifted = self._rows(x, "The argument of lag, lead or diff").iloc[rows].set_axis(self.frame.index)
        return _blank(shifted, rows < 0)

    def _difference(self, x: Any, k: int = 1) -> Any:
        x = as_numbers(self._rows(x, "The argument of diff"), "The argument of diff")
        return x - self._shift(x, -check_integer("k in diff()", k, 1))

    def _compared(self, operand: Any) -> Any:
        """NaN > 0 is False to numpy, but it is unknown to us: note where that happens."""
        if isinstance(operand, pd.Series) and len(operand) == len(self.frame):
            self._unknown = self._unknown | operand.isna().to_numpy()
        _refuse_unclear_date(operand, self._last_compared)
        _refuse_unclear_date(self._last_compared, operand)
        self._last_compared = operand
        return operand

    def _scoped(self, compute: Callable[[], Any]) -> Any:
        """Compute a value, and blank the rows where it rests on a comparison with a missing value."""
        outer, self._unknown = self._unknown, False
        value = compute()
        unknown, self._unknown = self._unknown, outer
        if not np.any(unknown):
            return value
        if isinstance(value, Categorical):
            return Categorical(_blank(self._rows(value.values, "C()"), unknown), value.contrast, value.levels)
        return _blank(self._rows(value, "A comparison"), unknown)

    def _remembered(self, transform: Any, key: str, *args: Any, **options: Any) -> Array:
        is_variable = [np.ndim(arg) > 0 and len(arg) == len(self.frame) for arg in args]
        known = np.ones(len(self.frame), dtype=bool)
        for arg in (arg for arg, variable in zip(args, is_variable) if variable):
            known &= np.isfinite(np.asarray(arg, dtype=float).reshape(len(known), -1)).all(axis=1)

        def on(rows: Array) -> list[Any]:
            return [
                np.asarray(a, dtype=float)[rows] if variable else a for a, variable in zip(args, is_variable)
            ]

        if key not in self.memory:
            learner = self.memory[key] = transform()
            learner.memorize_chunk(*on(known if self.learn_on is None else known & self.learn_on), **options)
            learner.memorize_finish()
        values = np.asarray(self.memory[key].transform(*on(known), **options))
        result = np.full((len(known), *values.shape[1:]), np.nan)
        result[known] = values
        return result


def _refuse_unclear_date(dates: Any, other: Any) -> None:
    is_unclear = isinstance(other, str) and UNCLEAR_DATE.fullmatch(other)
    if is_unclear and isinstance(dates, pd.Series) and is_date(dates):
        require_clear_date(other, f"A comparison with {dates.name}")


def _blank(values: Any, rows: Array) -> Any:
    """A copy of a Series or frame with those rows missing."""
    if isinstance(values, pd.DataFrame):
        return values.mask(np.broadcast_to(rows[:, None], values.shape))
    if values.dtype == bool and rows.any():
        values = values.astype(object)
    return values.mask(rows)
