"""The caller's functions are stored by name. Their values on a few rows tell if a name kept its meaning."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from unifinf._typing import Array
from unifinf.data.formulas.expressions import Categorical, Evaluator
from unifinf.data.formulas.namespace import Namespace
from unifinf.data.time.timeline import Calendar, Timeline

_ROWS = 50


def probe_rows(frame: pd.DataFrame, keep: Array) -> pd.DataFrame:
    """Some of the kept rows, with the extremes, where two ways to clip or to bin are likeliest to differ."""
    kept = np.flatnonzero(keep)
    places = list(range(0, len(kept), len(kept) // _ROWS + 1))
    for _, values in frame.select_dtypes("number", exclude="timedelta").items():
        numbers = np.nan_to_num(values.to_numpy(dtype=float, na_value=np.nan)[kept])
        places += [int(numbers.argmin()), int(numbers.argmax())]
    return frame.iloc[kept[np.unique(places)]].reset_index(drop=True)


def check_value(code: str, rows: pd.DataFrame, namespace: Namespace) -> Array | None:
    """The expression on those rows, as numbers or text; None if it fails there."""
    evaluator = Evaluator(rows, namespace, lambda: Calendar(Timeline.of_rows(len(rows), None), None))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            value: Any = evaluator.variable(code)
    except Exception:  # the caller's code may need more rows than these, and fail in any way
        return None
    value = value.values if isinstance(value, Categorical) else value
    if isinstance(value, pd.DataFrame) or value.dtype.kind in "biuf":
        return value.to_numpy(dtype=float, na_value=np.nan)
    return np.array(["" if pd.isna(item) else str(item) for item in value], dtype=object)


def agree(first: Array | None, second: Array | None) -> bool:
    if first is None or second is None or (first.shape, first.dtype) != (second.shape, second.dtype):
        return False
    if first.dtype == object:
        return bool((first == second).all())
    size = np.abs(first[np.isfinite(first)]).max(initial=0)
    return bool(np.allclose(first, second, rtol=1e-9, atol=1e-12 * size, equal_nan=True))
