"""Results with a value for each row, as Dask Series that are computed only when asked."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from unifinf.curves.fit import Solution
from unifinf.curves.held import new_regressors
from unifinf.data.formulas.recipe import Recipe
from unifinf.data.formulas.smooth import Smooth
from unifinf.rows.distributed.tasks import remote


def partitions(data: Any) -> list[Delayed]:
    """Simplifying drops unused columns at the source. A full optimization would also merge partitions."""
    return data.simplify().to_delayed(optimize_graph=False)


def lazy_series(parts: Sequence[Delayed], empty: pd.Series, divisions: tuple[Any, ...]) -> Any:
    return dd.from_delayed(parts, empty, None if divisions[0] is None else divisions, verify_meta=False)


def lazy_predictions(recipe: Recipe, smooths: tuple[Smooth, ...], solution: Solution, data: Any) -> Any:
    """The fit at the rows of a Dask DataFrame. Its formula is known to work row by row."""
    if not isinstance(data, dd.DataFrame):
        raise TypeError(f"exog must be a DataFrame, not a Dask {type(data).__name__}.")
    task = remote(partial(_predictions, recipe, smooths, solution))
    empty = pd.Series([], dd.utils.make_meta(data).index, float)
    return lazy_series([task(frame) for frame in partitions(data)], empty, data.divisions)


def _predictions(
    recipe: Recipe, smooths: tuple[Smooth, ...], solution: Solution, frame: pd.DataFrame
) -> pd.Series:
    values = np.full(len(frame), np.nan)
    if len(frame) and (new := recipe.new_rows(frame, smooths)).complete.any():
        values[new.complete] = new_regressors(solution, new) @ solution.coefficients
    return pd.Series(values, frame.index)
