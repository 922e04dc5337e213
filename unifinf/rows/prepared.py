"""A sample that is ready to be fitted, with all that depends on where its rows live."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping

import pandas as pd

from unifinf._typing import Array, DataLike, Facts
from unifinf.data.formulas.recipe import Recipe
from unifinf.data.formulas.smooth import Smooth
from unifinf.data.redundancy import omitted_notes
from unifinf.data.sample import Sample, sample_facts
from unifinf.rows.blocks import Block, Source, only_block
from unifinf.rows.needs import RowNeeds, Units
from unifinf.rows.problem import Problem


class PreparedSample(ABC):
    """An estimation sample, in memory or on Dask."""

    problem: Problem
    units: Units
    recipe: Recipe
    smooths: tuple[Smooth, ...]  # only their options, scales and levels are read
    missing: Mapping[str, int]  # the number of missing values, by variable

    @abstractmethod
    def facts(self) -> Facts:
        """The lines of the summary that describe the sample."""

    @abstractmethod
    def per_row(
        self, blocks: Source[Block], function: Callable[[Block], Array], name: str, dtype: type = float
    ) -> pd.Series:
        """A Series with the index of the rows used, from each block's values in the order of the data."""

    @abstractmethod
    def on_new_data(self, function: Callable[[DataLike], pd.Series], data: DataLike) -> pd.Series:
        """A value for each row of other data."""

    @abstractmethod
    def in_memory(self, purpose: str) -> Sample:
        """The sample itself, or an error that names the purpose."""

    def notes(self) -> list[str]:
        """What a reader of the summary should know about the rows and the dummies that were dropped."""
        counts = ", ".join(f"{name} ({count:,})" for name, count in self.missing.items())
        return [f"Missing values: {counts}."] * bool(self.missing) + omitted_notes(self.recipe.coding)


class InMemorySample(PreparedSample):
    def __init__(self, sample: Sample, needs: RowNeeds, problem: Problem) -> None:
        self.sample, self.problem, self.units = sample, problem, Units.of(sample, needs)
        self.recipe, self.smooths, self.missing = sample.recipe, sample.smooths, sample.missing

    def facts(self) -> Facts:
        effects = ", ".join(f"{labels.name} ({len(labels.levels):,})" for labels in self.sample.absorbed)
        return sample_facts(self.sample) + [("Absorbed", effects)] * bool(effects)

    def per_row(
        self, blocks: Source[Block], function: Callable[[Block], Array], name: str, dtype: type = float
    ) -> pd.Series:
        rows = self.sample.distinct_rows
        return pd.Series(function(only_block(blocks))[rows], self.sample.index[rows], dtype, name)

    def on_new_data(self, function: Callable[[DataLike], pd.Series], data: DataLike) -> pd.Series:
        return function(data)

    def in_memory(self, purpose: str) -> Sample:
        return self.sample
