"""Type aliases shared by the package."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from datetime import date
from os import PathLike
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = sparse.csr_array
Matrix: TypeAlias = Array | Sparse
# Some rows of an array: a slice, positions or a mask.
Selection: TypeAlias = slice | Array
# The order of a derivative, one entry per variable of a smooth term.
Orders: TypeAlias = tuple[int, ...]
# A number of bins: one, one for each variable, or a dict of those by group or by term.
Bins: TypeAlias = int | tuple[int, ...] | dict[Hashable, Any]
# The lines of a summary's header, each a name and a value.
Facts: TypeAlias = list[tuple[str, str]]
# What a saved file holds of a fit, by name. storage.codec lists the types of the values.
State: TypeAlias = dict[str, Any]


class ArrowTable(Protocol):
    """A polars or pyarrow table."""

    def to_pandas(self) -> pd.DataFrame: ...


class DaskFrame(Protocol):
    """A Dask DataFrame, named without importing Dask."""

    def __dask_graph__(self) -> object: ...


# What users pass.
DataLike: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike] | ArrowTable | DaskFrame | Array
PerRow: TypeAlias = str | pd.Series | ArrayLike | None  # a column name, a Series or an array
SeveralPerRow: TypeAlias = PerRow | Sequence[PerRow] | pd.DataFrame
Freq: TypeAlias = float | str | pd.DateOffset | None
Missing: TypeAlias = Literal["drop", "raise"]
CovKwds: TypeAlias = Mapping[str, Any] | None  # the type of a value depends on its key
TermName: TypeAlias = str | int | None
At: TypeAlias = str | Mapping[str, object]
Grid: TypeAlias = int | ArrayLike | pd.Index | pd.DataFrame | None
Reference: TypeAlias = float | str | date | pd.Period | Sequence[float] | None
Trim: TypeAlias = float | tuple[float, float]  # in all, or below and above
Group: TypeAlias = Hashable | list[Hashable]  # a label, or a pair of labels
KnownCurve: TypeAlias = ArrayLike | Callable[..., ArrayLike]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
FilePath: TypeAlias = str | PathLike[str]
