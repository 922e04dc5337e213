"""A panel's effects on the rows of new data."""

import numpy as np
import pandas as pd

from unifinf._checks import listing
from unifinf._typing import Array
from unifinf.data.frames.columns import Labels
from unifinf.data.frames.tables import column, has_column
from unifinf.data.time.timeline import as_times


def effects_at(
    frame: pd.DataFrame, effects: pd.Series, unused: pd.Index, needed: Array, is_time: bool
) -> Array:
    """One kind of effect on each row: zero without its column, and NaN for what the fit left out.

    A label that the fit's data never had is refused, unless its row is not `needed`.
    """
    name = str(effects.index.name)
    if not has_column(frame, name):
        return np.zeros(len(frame))
    values = column(frame, name)
    labels = Labels.of(pd.Series(as_times(values, name)) if is_time else values, name)
    levels = labels.levels.astype(object)
    places = effects.index.astype(object).get_indexer(levels)
    is_new = np.append((places < 0) & ~levels.isin(unused.astype(object)), False)[labels.codes] & needed
    if is_new.any():
        raise ValueError(
            f"{name} = {listing(levels[labels.codes[is_new][:1]])} is new, so the fit has no effect for it. "
            f"To predict at the average effect, drop the column {name!r}, and give each lagged term a column "
            "of its own, named as in the formula."
        )
    return np.append(effects.to_numpy(), np.nan)[np.append(places, -1)[labels.codes]]
