"""Pandas' methods that read neighbouring rows, such as shift and rolling, by entity and in time order."""

import ast
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from unifinf._typing import Array
from unifinf.data.formulas.syntax import called_method
from unifinf.data.time.timeline import Calendar
from unifinf.exceptions import DataWarning, warn

STEPS = ("shift", "diff", "pct_change")
# Their value in a row depends on where the data begin.
CUMULATIVE = ("cumsum", "cumprod", "cummax", "cummin", "cumcount", "expanding", "ewm")
_WINDOWS = ("rolling", "expanding", "ewm")
_DIRECT = (*STEPS, "cumsum", "cumprod", "cummax", "cummin", "cumcount", "ffill", "bfill")


def sequence_method(node: ast.AST) -> ast.Attribute | None:
    """The w.shift of w.shift(1), or the w.rolling of w.rolling(3).mean(); None for any other node."""
    if not isinstance(node, ast.Call) or not isinstance(method := node.func, ast.Attribute):
        return None
    if isinstance(inner := method.value, ast.Call) and called_method(inner) in _WINDOWS:
        assert isinstance(inner.func, ast.Attribute)
        return None if is_grouped(inner.func) else inner.func
    is_library = isinstance(method.value, ast.Name) and method.value.id in ("np", "numpy")
    by_date = any(keyword.arg == "freq" for keyword in node.keywords)
    return method if method.attr in (*_DIRECT, "interpolate") and not (is_library or by_date) else None


def is_grouped(method: ast.Attribute) -> bool:
    """Whether the user has named the groups, as in w.groupby(firm).shift()."""
    return called_method(method.value) == "groupby"


def in_time_order(values: pd.Series, apply: Callable[[Any], Any], name: str, calendar: Calendar) -> Any:
    """Apply the method called `name` to each entity's rows, oldest first."""
    periods = calendar.timeline.periods
    if calendar.entity is not None:
        return _by_group(values, apply, name, calendar.entity.codes, periods)
    if not calendar.is_unique:
        warn(
            f"{name}() runs over the rows as they stand, but several have the same "
            f"{calendar.timeline.name}, so it may cross from one series into the next. For a panel, pass "
            "entity=.",
            DataWarning,
        )
    if not calendar.is_unique or (np.diff(periods) > 0).all():
        return apply(values)
    return _by_group(values, apply, name, np.zeros(len(values), dtype=int), periods)


def groups_in_time_order(grouped: Any, apply: Callable[[Any], Any], name: str, calendar: Calendar) -> Any:
    """The same for the user's own groups."""
    codes = grouped.ngroup().fillna(-1).to_numpy(dtype=int)
    return _by_group(grouped.obj, apply, name, codes, calendar.timeline.periods)


def _by_group(values: pd.Series, apply: Callable[[Any], Any], name: str, codes: Array, periods: Array) -> Any:
    order = np.lexsort((periods, codes))
    is_known = (codes >= 0) & (periods >= 0)
    ordered, keys = values.iloc[order], np.where(is_known, codes, -1)[order]
    if name in _DIRECT:
        result = apply(ordered.reset_index(drop=True).groupby(keys))
    else:
        edges = [0, *(np.flatnonzero(np.diff(keys)) + 1), len(keys)]
        result = pd.concat([apply(ordered.iloc[start:stop]) for start, stop in itertools.pairwise(edges)])
    result = result.iloc[np.argsort(order)].set_axis(values.index)
    return result if is_known.all() else result.where(is_known)
