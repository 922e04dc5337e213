"""Evaluation of the Python expressions in a formula, with lag, lead and diff."""

import ast
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.core.groupby import SeriesGroupBy

from unifinf._checks import check_integer, suggestion
from unifinf._typing import Array
from unifinf.data.formulas.memory import Memory
from unifinf.data.formulas.namespace import ABSENT, Namespace
from unifinf.data.formulas.operators import arithmetic, counted, is_boolean, logic
from unifinf.data.formulas.quoting import quoting_hint
from unifinf.data.formulas.rewriting import PREFIX, Rewriter
from unifinf.data.formulas.sequences import groups_in_time_order, in_time_order
from unifinf.data.formulas.stateful import Transforms
from unifinf.data.formulas.syntax import (
    SHIFTS,
    called_name,
    lookup_tables,
    names_in,
    parse,
    quoted_name,
    steps_of,
)
from unifinf.data.frames.columns import as_numbers, is_date, plain
from unifinf.data.frames.dates import require_clear_date
from unifinf.data.frames.tables import column, has_column, per_row
from unifinf.data.frames.text import UNCLEAR_DATE
from unifinf.data.time.timeline import Calendar

__all__ = [
    "SHIFTS",
    "Categorical",
    "Evaluator",
    "Value",
    "called_name",
    "names_in",
    "parse",
    "quoted_name",
    "steps_of",
    "without_c",
]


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


class Evaluator:
    """Evaluates expressions on all rows of a frame.

    `calendar` is called only if an expression reads other periods, and `has_time` says that it will follow
    a time variable, not the order of the rows. `transforms` has the state of center(), bs() and their kin.
    On new data, `memory` has what the fit learned from its own.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        namespace: Namespace,
        calendar: Callable[[], Calendar],
        *,
        has_time: bool = False,
        transforms: Transforms | None = None,
        memory: Memory | None = None,
    ) -> None:
        self.frame, self.namespace, self.calendar, self.has_time = frame, namespace, calendar, has_time
        self.memory = memory or Memory()
        self.transforms = transforms or Transforms(self.memory.fitted_on)
        self._compared_missing: Array | bool = False
        self._last_compared: object = None

    def raw(self, code: str) -> Any:
        """The value of any expression in the columns, as Python gives it."""
        try:
            return self._run(code, columns_first=True)
        finally:
            self._compared_missing = False

    def peek(self, code: str) -> object:
        """As `raw`, for a piece of a formula that is still being read: None if it has no value."""
        try:
            variables, functions = names_in(code)
            wanted = functions | {name for name in variables if not has_column(self.frame, name)}
            namespace = Namespace(Namespace.capture(wanted).values | self.namespace.values)
            return Evaluator(self.frame, namespace, self.calendar, has_time=self.has_time).raw(code)
        except Exception:  # whatever is wrong is reported when the whole term is evaluated
            return None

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
        rewriter, memory = Rewriter(self.memory), self.memory
        tree = ast.fix_missing_locations(ast.Expression(rewriter.visit(parse(code))))
        helpers = {
            "arithmetic": arithmetic,
            "compared": self._compared,
            "constant": memory.constants.get,
            "counted": counted,
            "in_time": self._in_time,
            "item": _item,
            "logic": logic,
            "masked": self._masked,
            "tabulated": lambda key, run, *inputs: memory.tables[key].on(key, inputs, self.frame.index, run),
        }
        scope: dict[str, object] = {PREFIX + name: helper for name, helper in helpers.items()}
        scope |= {alias: self._function(*call) for alias, call in rewriter.functions.items()}
        tables = lookup_tables(code)
        for name in names_in(code)[0] & memory.names_needed(code):
            if (value := self._lookup(name, columns_first, tables)) is not ABSENT:
                scope[name] = value
        try:
            with np.errstate(all="ignore"):  # what comes out as NaN or infinite is reported by name later
                return eval(compile(tree, "<formula>", "eval"), scope)
        except NameError as error:
            raise self._unknown_name(str(error.name), code) from None
        except KeyError as error:
            raise ValueError(f"{code} in the formula looks up a key that is not there: {error}") from error
        except (TypeError, AttributeError) as error:
            if not (hint := quoting_hint(code, self.frame.columns)):
                self._refuse_text(code)
            raise ValueError(f"Cannot evaluate {code} in the formula: {error}.{hint}") from error

    def _lookup(self, name: str, columns_first: bool, tables: Collection[str] = ()) -> object:
        """A column, or the caller's variable. A Series is aligned with the rows, unless it is a table."""
        value = self.namespace.find(name)
        if has_column(self.frame, name) and (columns_first or value is ABSENT):
            return plain(column(self.frame, name))
        is_aligned = isinstance(value, pd.Series) and columns_first and name not in tables
        return per_row(self.frame, value, name) if is_aligned else value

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
        """What a called name stands for. `key` is the text of the call."""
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
            return partial(self.transforms.apply, function.__patsy_stateful_transform__, key, len(self.frame))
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

    def _in_time(self, owner: Any, apply: Callable[[Any], Any], name: str, steps: object) -> object:
        """One of pandas' methods that read other rows. In a panel, shift(k) is lag(k)."""
        if isinstance(owner, SeriesGroupBy) and self.has_time and len(owner.obj) == len(self.frame):
            return groups_in_time_order(owner, apply, name, self.calendar())
        if not isinstance(owner, pd.Series) or len(owner) != len(self.frame):
            return apply(owner)
        values = per_row(self.frame, owner, f"{name}()")
        if self.calendar().entity is None or not isinstance(steps, int | np.integer):
            return in_time_order(values, apply, name, self.calendar())
        earlier = self._shift(values, -int(steps))
        if name == "shift":
            return earlier
        return arithmetic("sub", values, earlier) if name == "diff" else values / earlier - 1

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


def _item(table: Any, key: Any) -> Any:
    """table[key]. What a column looks up belongs to that column's rows, whatever labels it came from."""
    found = table[key]
    is_looked_up = isinstance(found, pd.Series) and isinstance(key, pd.Series) and not is_boolean(key)
    return found.set_axis(key.index) if is_looked_up and len(found) == len(key) else found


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
