"""Floats that differ only by rounding, as 0.1 * 3 and 0.3 do, and so stand for one value."""

import numpy as np
import pandas as pd

from unifinf._typing import Array

# With more distinct values than this a variable is continuous, and it does not matter which are equal.
MOST_VALUES = 10_000
_ROUNDING = 1e-12
# Values that are meant to differ lie at least this many times further apart than twins.
_SEPARATION = 1e4


def few_values(values: Array) -> Array | None:
    """The distinct values in order, or None if they are too many."""
    for part in (values[: 2 * MOST_VALUES], values):
        if len(distinct := pd.unique(part)) > MOST_VALUES:
            return None
    return np.sort(distinct)


def twins(distinct: Array | None) -> Array:
    """From sorted distinct values, two rows: those to replace, and for each its shortest twin."""
    if distinct is None or len(distinct) < 3:
        return np.zeros((2, 0))
    low, high, gaps = distinct[:-1], distinct[1:], np.diff(distinct)
    with np.errstate(over="ignore"):
        single = distinct.astype(np.float32)
    # As when a Stata float is appended to a double.
    is_single = (single[:-1] == single[1:]) & ((single[:-1] == low) | (single[1:] == high))
    is_small = gaps <= _ROUNDING * np.maximum(np.abs(high), np.median(np.abs(distinct)))
    is_twin = (is_small | is_single) & ((low % 1 != 0) | (high % 1 != 0))
    if is_twin.all() or not is_twin.any() or gaps[~is_twin].min() < _SEPARATION * gaps[is_twin].max():
        return np.zeros((2, 0))
    sets = (each.tolist() for each in np.split(distinct, np.flatnonzero(~is_twin) + 1))
    kept = np.concatenate([[min(each, key=lambda value: len(repr(value)))] * len(each) for each in sets])
    return np.array([distinct, kept])[:, distinct != kept]


def with_twins_joined(values: Array, pairs: Array | None) -> Array:
    if pairs is None or pairs.size == 0:
        return values
    places = np.minimum(np.searchsorted(pairs[0], values), pairs.shape[1] - 1)
    return np.where(pairs[0, places] == values, pairs[1, places], values)
