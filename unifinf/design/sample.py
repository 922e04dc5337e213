"""The estimation sample: plain arrays for the rows that a fit uses."""

from dataclasses import dataclass, field, replace

import pandas as pd

from unifinf._typing import Array
from unifinf.design.columns import Labels
from unifinf.design.recipe import Recipe
from unifinf.design.smooth import Smooth
from unifinf.design.timeline import Timeline


@dataclass(frozen=True)
class Sample:
    """The rows that a fit uses, in the order of the data. Matrices have one row per variable."""

    formula: str
    index: pd.Index  # the labels of the rows kept
    positions: Array  # and where they stand in the data
    outcome: str
    y: Array
    smooths: tuple[Smooth, ...]
    controls: Array  # the linear terms, without an intercept
    recipe: Recipe
    dropped: dict[str, int]  # the number of rows left out, by reason
    missing: dict[str, int]  # the number of missing values, by variable
    weights: Array | None = None
    weights_name: str | None = None
    entity: Labels | None = None
    timeline: Timeline | None = None
    absorbed: tuple[Labels, ...] = ()
    groups: tuple[Labels, ...] = ()
    extra: dict[str, Array] = field(default_factory=dict)

    @property
    def nobs(self) -> int:
        return len(self.index)

    @property
    def control_names(self) -> list[str]:
        return self.recipe.coding.names

    def storable(self) -> "Sample":
        """The same sample as plain data: the caller's functions are kept by name only."""
        return replace(self, recipe=self.recipe.storable())
