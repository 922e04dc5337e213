"""The caller's table, and options that have one value per row."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from unifinf._checks import listing, suggestion
from unifinf._typing import DataLike, PerRow, SeveralPerRow
from unifinf.data.frames.columns import is_rounded


def is_dask(data: object) -> bool:
    """Whether the data are a Dask collection, found out without importing Dask."""
    return hasattr(data, "__dask_graph__")


def as_frame(data: DataLike) -> pd.DataFrame:
    """A pandas view of the data, which later changes to the caller's columns do not reach."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if is_dask(data):
        raise TypeError(
            "A Dask DataFrame works as the data of series and binscatter only. "
            "If it fits in memory, pass data.compute()."
        )
    if hasattr(data, "to_pandas"):
        return _from_arrow(data)
    if hasattr(data, "collect"):
        raise TypeError(f"data is a {type(data).__name__}, which holds no rows yet. Pass data.collect().")
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    raise TypeError(
        "data must be a DataFrame (pandas, polars or pyarrow) or a dict of arrays, "
        f"not {type(data).__name__}."
    )


def _from_arrow(table: Any) -> pd.DataFrame:
    """A polars or pyarrow table in pandas, with large integers kept exact."""
    frame = table.to_pandas()
    for name, values in list(frame.items()):
        if _may_have_lost_digits(values):
            frame[name] = _exact(table[name], values).array
    return frame


def _may_have_lost_digits(values: pd.Series) -> bool:
    """Polars and pyarrow convert integers with missing values to floats, which round beyond 2**53."""
    return values.dtype == np.float64 and values.hasnans and is_rounded(values)


def _exact(source: object, values: pd.Series) -> pd.Series:
    """A polars or pyarrow column as Python objects; for any other source, its converted `values`."""
    listed = getattr(source, "to_pylist", None) or getattr(source, "to_list", None)
    return values if listed is None else pd.Series(listed(), dtype=object)


def _from_mapping(data: Mapping[str, Any]) -> pd.DataFrame:
    lengths = {name: len(values) for name, values in data.items() if np.ndim(values) > 0}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The columns of data must be equally long, but their lengths are {lengths}.")
    return pd.DataFrame(dict(data), index=None if lengths else [0])


def has_column(frame: pd.DataFrame, name: Hashable) -> bool:
    """Whether the name is a column or a level of the index."""
    return name is not None and (name in frame.columns or name in frame.index.names)


def column(frame: pd.DataFrame, name: Hashable, used_as: str = "The formula") -> pd.Series:
    """The column, or level of the index, of that name."""
    if not has_column(frame, name):
        raise ValueError(
            f"{used_as} names {name!r}, which is not a column of the data."
            f"{suggestion(name, frame.columns)} The columns are {listing(frame.columns)}."
        )
    if name not in frame.columns:
        return pd.Series(frame.index.get_level_values(name), index=frame.index, name=name)
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise ValueError(
            f"The data have {values.shape[1]} columns called {name!r}. Rename or drop the extras."
        )
    return values


def per_row(frame: pd.DataFrame, value: PerRow, option: str) -> pd.Series:
    """One value per row, from a column name, a Series (by index) or an array (by position)."""
    if isinstance(value, str):
        return column(frame, value, option)
    return (_by_index if isinstance(value, pd.Series) else _by_position)(frame, value, option)


def _by_position(frame: pd.DataFrame, values: Any, option: str) -> pd.Series:
    """Whatever else the user passed, which must be an array of some library with one value per row."""
    if hasattr(values, "to_pandas"):
        converted = values.to_pandas()
        values = (_exact(values, converted) if _may_have_lost_digits(converted) else converted).array
    if np.ndim(values) != 1 or len(values) != len(frame):
        raise ValueError(
            f"{option} must be a column name or have one value for each of the {len(frame):,} rows of the "
            f"data (before any are dropped), but its shape is {np.shape(values)}."
        )
    return pd.Series(values, index=frame.index, name=getattr(values, "name", None))


def _by_index(frame: pd.DataFrame, values: pd.Series, option: str) -> pd.Series:
    if values.index.equals(frame.index):
        return values
    for index in (values.index, frame.index):
        if not index.is_unique:
            raise ValueError(
                f"{option} cannot be aligned with the data: their indexes differ, and the label "
                f"{listing(index[index.duplicated()][:1])} repeats. Pass a column name, or an array "
                "in row order."
            )
    absent = ~frame.index.isin(values.index)
    if absent.any():
        raise ValueError(
            f"{option} is a Series, so it is aligned by index, and it lacks the label "
            f"{listing(frame.index[absent][:1])}. Pass a column name, or an array in row order."
        )
    return values.reindex(frame.index)


def several_per_row(frame: pd.DataFrame, value: SeveralPerRow, option: str) -> dict[str, pd.Series]:
    """The variables, by name, of an option that also takes a list, a frame or a matrix.

    A list as long as the data is read row by row. Any other list has one entry per variable.
    """
    if isinstance(value, pd.DataFrame):
        parts = [value.iloc[:, j] for j in range(value.shape[1])]
    elif isinstance(value, np.ndarray) and value.ndim == 2:
        parts = list(value.T)
    elif isinstance(value, list | tuple) and (len(value) != len(frame) or np.ndim(value[0]) > 0):
        parts = list(value) if len(value) != len(frame) else list(zip(*value))
    else:
        parts = [value]
    found: dict[str, pd.Series] = {}
    for number, part in enumerate(parts, start=1):
        values = per_row(frame, part, option)
        name = name_of(values, option)
        found[name if name not in found else f"{name} {number}"] = values
    return found


def name_of(values: pd.Series, fallback: str) -> str:
    """What to call a variable in summaries and messages."""
    return fallback if values.name is None else str(values.name)
