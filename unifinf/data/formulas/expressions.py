"""Evaluation of the Python expressions in a formula, with lag, lead and diff."""

import ast
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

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
_PREFIX = "_called_"
_COMPARISONS = ("between", "eq", "ge", "gt", "le", "lt", "ne")


@dataclass(frozen=True)
class Categorical:
    """The value of C(...): a variable to be coded with dummies."""

    values: pd.Series
    contrast: object = None  # whatever patsy's C() takes
    levels: ArrayLike | None = None


# An expression on all rows: one column, several (as from bs()), or C(...).
Value: TypeAlias = pd.Series | pd.DataFrame | Categorical


def without_c(value: Value) -> pd.Series | pd.DataFrame:
    """The variable inside C(...); any other value as it is."""
    return value.values if isinstance(value, Categorical) else value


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


def quoted_name(node: ast.AST) -> str | None:
    """The name in Q('name'), if the node is such a call."""
    if isinstance(node, ast.Call) and called_name(node) == "Q" and node.args:
        return str(node.args[0].value) if isinstance(node.args[0], ast.Constant) else None
    return None


def names_in(code: str) -> tuple[set[str], set[str]]:
    """The variables that an expression reads, and the functions that it calls."""
    nodes = list(ast.walk(parse(code)))
    functions = {
        node.func for node in nodes if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
    }
    variables = {node.id for node in nodes if isinstance(node, ast.Name) and node not in functions}
    quoted = {name for name in map(quoted_name, nodes) if name is not None}
    return variables | quoted, {node.id for node in functions}


def _call(helper: str, *arguments: ast.expr) -> ast.Call:
    """A call of one of the helpers that Evaluator puts in scope."""
    return ast.Call(ast.Name(_PREFIX + helper, ast.Load()), list(arguments), [])


def _without_overflow(operation: str, left: Any, right: Any) -> Any:
    """A product or a power, in floats if integers would pass 2**63, as a squared GDP in dollars does."""
    apply = getattr(operator, operation)
    if all(isinstance(side, int) or _is_integer_column(side) for side in (left, right)):
        sizes = [np.float64(np.max(abs(side))) for side in (left, right)]
        if apply(*sizes) >= 2**63:
            left = left * 1.0
    return apply(left, right)


def _is_integer_column(value: object) -> bool:
    return isinstance(value, pd.Series) and value.dtype.kind in "iu" and value.count() > 0


class _Rewriter(ast.NodeTransformer):
    """Prepares an expression for Evaluator.

    Functions get aliases, so that a column may be called s, lag or C. Products and powers are guarded
    against overflow. Comparisons report their missing operands, and the argument of a lag has those rows
    set to missing before it is shifted.
    """

    def __init__(self) -> None:
        self.functions: dict[str, str] = {}

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = called_name(node)
        if name is not None:
            alias = f"{_PREFIX}{len(self.functions)}"
            self.functions[alias] = name
            node.func = ast.Name(alias, ast.Load())
        self.generic_visit(node)
        if isinstance(node.func, ast.Attribute) and node.func.attr in _COMPARISONS:
            node.func.value = _call("compared", node.func.value)
            node.args = [_call("compared", side) for side in node.args]
        if name in SHIFTS and node.args:
            no_arguments = ast.arguments(posonlyargs=[], args=[], kwonlyargs=[], kw_defaults=[], defaults=[])
            node.args[0] = _call("masked", ast.Lambda(no_arguments, node.args[0]))
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.op, ast.Mult | ast.Pow):
            return node
        operation = ast.Constant("mul" if isinstance(node.op, ast.Mult) else "pow")
        return _call("product", operation, node.left, node.right)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        node.left = _call("compared", node.left)
        node.comparators = [_call("compared", side) for side in node.comparators]
        return node


class Evaluator:
    """Evaluates expressions on all rows of a frame.

    Patsy's stateful transforms (center, bs, ...) are fitted once, on the rows in the mask `learn_on`,
    and kept in `transforms` so that new data are transformed alike. `calendar` is called only if an
    expression has a lag, a lead or a difference.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        namespace: Namespace,
        calendar: Callable[[], Calendar],
        learn_on: Array | None = None,
        transforms: dict[str, Any] | None = None,
    ) -> None:
        self.frame = frame
        self.namespace = namespace
        self.calendar = calendar
        self.learn_on = learn_on
        self.transforms = {} if transforms is None else transforms
        self._compared_missing: Array | bool = False
        self._last_compared: object = None

    def option(self, code: str) -> Any:
        """The value of an expression that is not a variable, such as the knots of s()."""
        return self._run(code, columns_first=False)

    def variable(self, code: str) -> Value:
        """The Value of an expression that has one entry per row: a Series, a frame or a Categorical."""
        value = self._masked(lambda: self._run(code, columns_first=True))
        if isinstance(value, Categorical):
            return replace(value, values=self._as_rows(value.values, code))
        return self._as_rows(value, code)

    def outside_data(self, node: ast.AST) -> Array:
        """The rows in which a lag or a lead looks for a period that the data do not have."""
        found = np.zeros(len(self.frame), dtype=bool)
        for child in ast.iter_child_nodes(node):
            found |= self.outside_data(child)
        if not isinstance(node, ast.Call) or (name := called_name(node)) not in SHIFTS:
            return found
        steps = self.option(ast.unparse(steps_of(node)))
        rows = self.calendar().shifted_rows(steps if name == "lead" else -steps)
        return np.asarray((rows < 0) | found[rows] | (found & (name == "diff")))

    def _as_rows(self, value: Any, code: str) -> pd.Series | pd.DataFrame:
        if np.ndim(value) == 2 and len(value) == len(self.frame):
            return pd.DataFrame(np.asarray(value, dtype=float), index=self.frame.index)
        if np.ndim(value) == 0:
            raise ValueError(
                f"{code} in the formula is {value!r}, not a column of the data."
                f"{quoting_hint(code, self.frame.columns) or suggestion(code, self.frame.columns)}"
            )
        return plain(per_row(self.frame, value, code))

    def _run(self, code: str, columns_first: bool) -> object:
        """With `columns_first`, a column hides the caller's variable of that name; otherwise the reverse."""
        rewriter = _Rewriter()
        tree = ast.fix_missing_locations(ast.Expression(rewriter.visit(parse(code))))
        helpers = {"masked": self._masked, "compared": self._compared, "product": _without_overflow}
        scope: dict[str, object] = {_PREFIX + name: helper for name, helper in helpers.items()}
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

    def _lookup(self, name: str, columns_first: bool) -> object:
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
        """If the expression reads a column of text, name that as the cause of its failure."""
        for name in sorted(names_in(code)[0]):
            if has_column(self.frame, name) and (values := plain(column(self.frame, name))).dtype == object:
                as_numbers(values, name)

    def _function(self, name: str, key: str) -> object:
        """What a called name stands for. `key` identifies the call, should it be a stateful transform."""
        built_in: dict[str, object] = {
            "lag": lambda x, k=1: self._shift(x, -check_integer("k in lag()", k)),
            "lead": lambda x, k=1: self._shift(x, check_integer("k in lead()", k)),
            "diff": self._difference,
            "C": Categorical,
            "Q": self._quoted,
            "I": lambda x: x,
        }
        if name == "s":
            raise ValueError("s() must stand as a term of its own on the right-hand side: y ~ s(x) + w.")
        function = built_in.get(name) or self.namespace.find(name, function=True)
        if function is ABSENT:
            numpy_hint = f" Write np.{name}." if hasattr(np, name) else suggestion(name, [*built_in, "s"])
            raise ValueError(f"The formula calls {name}(), which is not defined.{numpy_hint}")
        if hasattr(function, "__patsy_stateful_transform__"):
            return partial(self._stateful_transform, function.__patsy_stateful_transform__, key)
        return function

    def _quoted(self, name: str) -> object:
        value = self._lookup(name, columns_first=True)
        return column(self.frame, name) if value is ABSENT else value

    def _shift(self, x: object, steps: int) -> Value:
        if isinstance(x, Categorical):
            return replace(x, values=self._shift(x.values, steps))
        rows = self.calendar().shifted_rows(steps)
        shifted = self._as_rows(x, "The argument of lag, lead or diff").iloc[rows].set_axis(self.frame.index)
        return _set_missing(shifted, rows < 0)

    def _difference(self, x: object, k: int = 1) -> pd.Series:
        values = as_numbers(self._as_rows(x, "The argument of diff"), "The argument of diff")
        return values - self._shift(values, -check_integer("k in diff()", k, 1))

    def _compared(self, operand: object) -> object:
        """Note the rows in which an operand of a comparison is missing, as NaN > 0 gives False."""
        if isinstance(operand, pd.Series) and len(operand) == len(self.frame):
            self._compared_missing = self._compared_missing | operand.isna().to_numpy()
        _refuse_unclear_date(operand, self._last_compared)
        _refuse_unclear_date(self._last_compared, operand)
        self._last_compared = operand
        return operand

    def _masked(self, compute: Callable[[], object]) -> object:
        """Compute a value, and make it missing in the rows where it compared a missing value."""
        outer, self._compared_missing = self._compared_missing, False
        value = compute()
        rows, self._compared_missing = np.asarray(self._compared_missing), outer
        if not rows.any():
            return value
        if isinstance(value, Categorical):
            return replace(value, values=_set_missing(self._as_rows(value.values, "C()"), rows))
        return _set_missing(self._as_rows(value, "A comparison"), rows)

    def _stateful_transform(self, make: type, key: str, *args: Any, **options: object) -> Array:
        """Apply a transform of patsy's, fitting it on first use. Rows with a non-finite input give NaN."""
        nrows = len(self.frame)
        columns = {
            k: np.asarray(a, dtype=float) for k, a in enumerate(args) if np.ndim(a) and len(a) == nrows
        }
        known = np.ones(nrows, dtype=bool)
        for values in columns.values():
            known &= np.isfinite(values.reshape(nrows, -1)).all(axis=1)

        def on(rows: Array) -> list[object]:
            return [columns[k][rows] if k in columns else arg for k, arg in enumerate(args)]

        if key not in self.transforms:
            fitted = self.transforms[key] = make()
            fitted.memorize_chunk(*on(known if self.learn_on is None else known & self.learn_on), **options)
            fitted.memorize_finish()
        values = np.asarray(self.transforms[key].transform(*on(known), **options))
        result = np.full((nrows, *values.shape[1:]), np.nan)
        result[known] = values
        return result


def _refuse_unclear_date(dates: object, other: object) -> None:
    """Refuse a comparison of dates with text such as '01/02/2000'."""
    is_unclear = isinstance(other, str) and UNCLEAR_DATE.fullmatch(other)
    if is_unclear and isinstance(dates, pd.Series) and is_date(dates):
        require_clear_date(str(other), f"A comparison with {dates.name}")


def _set_missing(values: pd.Series | pd.DataFrame, rows: Array) -> pd.Series | pd.DataFrame:
    """A copy of a Series or frame with those rows missing."""
    if isinstance(values, pd.DataFrame):
        return values.mask(np.broadcast_to(rows[:, None], values.shape))
    if values.dtype == bool and rows.any():
        values = values.astype(object)
    return values.mask(rows)
