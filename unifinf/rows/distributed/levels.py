"""The levels of a grouping variable, agreed across partitions."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from unifinf._typing import Array
from unifinf.data.frames.columns import Labels, is_among

# The client holds each level, and for clusters a vector of sums for each.
MAX_LEVELS = 2_000_000


@dataclass(frozen=True, eq=False)
class Levels:
    """All the levels that some partitions have, and which of them the kept rows use. Those of two add."""

    name: str
    all: pd.Index
    is_used: Array

    def __post_init__(self) -> None:
        if len(self.all) > MAX_LEVELS:
            raise ValueError(
                f"{self.name} has more than {MAX_LEVELS:,} distinct values. With a Dask DataFrame the sums "
                "for each come to the client, which would be to collect the rows. Use a coarser grouping."
            )

    @classmethod
    def of(cls, labels: Labels, keep: Array) -> "Levels":
        return cls(labels.name, labels.levels, np.bincount(labels.codes[keep], None, len(labels.levels)) > 0)

    @classmethod
    def of_cells(cls, first: Labels, second: Labels, keep: Array) -> "Levels":
        """The pairs of levels that occur."""
        size = len(second.levels)
        cells = np.unique(first.codes[keep] * size + second.codes[keep])
        pairs = pd.MultiIndex.from_arrays([first.levels[cells // size], second.levels[cells % size]])
        return cls(f"The pair of {first.name} and {second.name}", pairs, np.ones(len(pairs), dtype=bool))

    @property
    def used(self) -> pd.Index:
        return self.all[self.is_used]

    def __add__(self, other: "Levels") -> "Levels":
        if len(self.all) == 0 or len(other.all) == 0:
            return self if len(self.all) else other
        levels = self.all.append(other.all).unique()
        # Levels that are not sorted are those of a categorical, whose order stands.
        if self.all.is_monotonic_increasing and other.all.is_monotonic_increasing:
            try:
                levels = levels.sort_values()
            except TypeError as error:
                raise ValueError(
                    f"{self.name} has values of different types in different partitions. Give it one type, "
                    "with astype."
                ) from error
        return Levels(self.name, levels, is_among(levels, self.used) | is_among(levels, other.used))
