"""The estimation sample: plain arrays for the rows that a fit uses."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from unifinf._typing import Array, Facts, Selection
from unifinf.data.formulas.recipe import Recipe
from unifinf.data.formulas.smooth import Smooth
from unifinf.data.frames.columns import Labels
from unifinf.data.time.timeline import Timeline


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
    absorbed: tuple[Labels, ...] = ()  # the fixed effects
    groups: tuple[Labels, ...] = ()  # the clusters, or the entities of a HAC covariance
    extra: dict[str, Array] = field(default_factory=dict)  # further variables, such as instruments
    counts_name: str | None = None  # of frequency weights: then each row stands here that many times
    # By expression, what the variables of curves are multiplied by: d in s(x):d, and w in x:w.
    partners: dict[str, Array] = field(default_factory=dict)

    @property
    def nobs(self) -> int:
        return len(self.index)

    @property
    def distinct_rows(self) -> Selection:
        """Each row of the data once, where frequency weights repeat it."""
        return (
            slice(None) if self.counts_name is None else np.flatnonzero(np.diff(self.positions, prepend=-1))
        )

    @property
    def control_names(self) -> list[str]:
        return self.recipe.coding.names

    def storable(self) -> "Sample":
        """The same sample as plain data: the caller's functions are kept by name only."""
        return replace(self, index=_own_labels(self.index), recipe=self.recipe.storable())


def _own_labels(index: pd.Index) -> pd.Index:
    """An index without the labels that pandas remembers of rows that it no longer has."""
    if isinstance(index, pd.MultiIndex):
        used = index.remove_unused_levels()
        return used.set_levels([_own_labels(level) for level in used.levels])
    return index.remove_unused_categories() if isinstance(index, pd.CategoricalIndex) else index


def sample_facts(sample: Sample) -> Facts:
    """The lines of a summary's header about the sample: its size, weights, entities and time span."""
    facts = [("Dep. Variable", sample.outcome), ("No. Observations", f"{sample.nobs:,}")]
    facts.append(("Rows Dropped", dropped_words(sample.dropped)))
    if sample.weights_name is not None:
        facts.append(("Weights", sample.weights_name))
    if sample.counts_name is not None:
        facts.append(("Frequency Weights", sample.counts_name))
    if sample.entity is not None:
        facts.append(("Entities", f"{len(sample.entity.levels):,} ({sample.entity.name})"))
    if (timeline := sample.timeline) is None:
        return facts
    if timeline.step.unit == "row":
        return [*facts, ("Time", "row order")]
    ends = [timeline.label(int(row)) for row in (timeline.periods.argmin(), timeline.periods.argmax())]
    return [*facts, ("Sample", f"{ends[0]} to {ends[1]}"), ("Time Step", str(timeline.step))]


def dropped_words(dropped: dict[str, int]) -> str:
    """The rows dropped, as in "12 with missing values, 3 singletons"."""
    return ", ".join(f"{count:,} {reason}" for reason, count in dropped.items()) or "0"
