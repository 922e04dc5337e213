"""The estimated fixed effects, and their values on the rows of new data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from unifinf._checks import listing
from unifinf._typing import Array
from unifinf.curves.solution import Solution
from unifinf.data.formulas.recipe import NewRows
from unifinf.data.frames.columns import Labels
from unifinf.data.frames.tables import column, has_column
from unifinf.data.sample import Sample
from unifinf.data.time.timeline import as_times
from unifinf.exceptions import DataWarning, warn
from unifinf.rows.binned import BinnedDesign
from unifinf.rows.blocks import only_block


@dataclass(frozen=True)
class FixedEffect:
    """One kind of effect, by label, with an average of zero over the rows."""

    values: pd.Series
    left_out: pd.Index | None  # labels that lost all their rows; None if any label may have
    is_time: bool

    def at(self, new: NewRows) -> Array:
        """Zero without the effect's column, and NaN for a label that was left out. A new label is refused."""
        name = str(self.values.index.name)
        if name not in new.effects and not has_column(new.frame, name):
            return np.zeros(len(new.frame))
        given = new.effects[name] if name in new.effects else column(new.frame, name)
        labels = Labels.of(pd.Series(as_times(given, name)) if self.is_time else given, name)
        levels = labels.levels.astype(object)
        places = self.values.index.astype(object).get_indexer(levels)
        unknown = (places < 0) & ~levels.isin([] if self.left_out is None else self.left_out.astype(object))
        if (rows := np.append(unknown, False)[labels.codes] & new.complete).any():
            label = f"{name} = {listing(levels[labels.codes[rows][:1]])}"
            if self.left_out is not None:
                raise ValueError(
                    f"{label} is new, so the fit has no effect for it. To predict at the average effect, "
                    f"drop the column {name!r}, and give any lagged term a column of its own, named as in "
                    "the formula."
                )
            warn(
                f"The fit has no effect for {label}, so {rows.sum():,} predictions are NaN. Without that "
                "column they are at the average effect.",
                DataWarning,
            )
        return np.append(self.values.to_numpy(), np.nan)[np.append(places, -1)[labels.codes]]


def fixed_effects(
    solution: Solution, sample: Sample, left_out: Sequence[pd.Index] | None
) -> list[FixedEffect]:
    """The residuals' effects. Only a panel knows its `left_out` entities and periods."""
    problem, estimate = solution.problem, solution.estimate
    assert problem.effects is not None
    values = problem.effects.by_effect(
        BinnedDesign(estimate.layout, only_block(problem.source)).residuals(estimate.coefficients)
    )
    return [
        FixedEffect(
            pd.Series(each, labels.levels.rename(labels.name), name="effect"),
            left_out[number] if left_out else None if sample.dropped else pd.Index([]),
            is_time=bool(left_out) and number == 1,
        )
        for number, (each, labels) in enumerate(zip(values, sample.absorbed))
    ]
