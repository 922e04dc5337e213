"""Arithmetic and logic on columns, where numpy's own would not be what a formula means."""

import operator
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from unifinf.data.frames.columns import as_numbers

_SIGNS = {"and_": "&", "or_": "|", "xor": "^", "invert": "~"}


def is_boolean(value: object) -> bool:
    """True for a column of True and False, with or without missing values."""
    if not isinstance(value, pd.Series | np.ndarray) or value.ndim != 1:
        return False
    return value.dtype == bool or (value.dtype == object and types.infer_dtype(value) == "boolean")


def is_logical(value: object) -> bool:
    """True for a boolean column, and for one of zeros and ones."""
    if is_boolean(value):
        return True
    if not isinstance(value, pd.Series | np.ndarray) or value.ndim != 1 or value.dtype.kind not in "iuf":
        return False
    return bool(((value == 0) | (value == 1) | pd.isna(value)).all())


def arithmetic(operation: str, *sides: Any) -> Any:
    """Booleans count as 0 and 1. Integers become floats if they would pass 2**63, as a squared GDP does."""
    apply = getattr(operator, operation)
    if operation == "mul" and all(map(is_boolean, sides)):
        return apply(*sides)  # which is still a dummy
    first, *rest = map(counted, sides)
    is_whole = all(isinstance(side, int) or _is_integer_column(side) for side in (first, *rest))
    if operation in ("mul", "pow") and is_whole:
        sizes = [np.float64(np.max(abs(side))) for side in (first, *rest)]
        if apply(*sizes) >= 2**63 or (operation == "pow" and np.min(rest[0]) < 0):
            first = first * 1.0
    return apply(first, *rest)


def counted(value: Any) -> Any:
    """A boolean column as zeros and ones; anything else as it is."""
    if not is_boolean(value):
        return value
    return value.astype(np.int64 if value.dtype == bool else float)


def _is_integer_column(value: object) -> bool:
    return isinstance(value, pd.Series) and value.dtype.kind in "iu" and value.count() > 0


def logic(operation: str, *sides: Any) -> Any:
    """&, |, ^ and ~ of conditions or of 0/1 columns. A mask of bits, as in flags & 4, is left to numpy."""
    apply, columns = getattr(operator, operation), [side for side in sides if np.ndim(side) == 1]
    if all(map(is_logical, columns)) and len(columns) == len(sides):
        result = apply(*map(_truth, sides))
        return result if all(map(is_boolean, sides)) else result.astype(np.int64)
    is_random_effect = operation == "or_" and type(sides[0]) is int and bool(columns)
    if is_random_effect or (len(columns) == len(sides) and operation != "and_"):
        raise TypeError(
            f"{_SIGNS[operation]} combines conditions, and would work on the binary digits of these values. "
            "Write a power as **, and fixed effects last, without brackets: y ~ s(x) + w | firm"
        )
    return apply(*sides)


def _truth(value: Any) -> Any:
    if value.dtype == bool:
        return value
    truth = as_numbers(pd.Series(value), "A condition") == 1
    return pd.Series(truth, value.index) if isinstance(value, pd.Series) else truth
