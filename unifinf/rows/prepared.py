"""The data of a series regression or a binscatter, and all that depends on where they live."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from unifinf._typing import Array
from unifinf.covariance.options import CovarianceOptions, sample_for
from unifinf.covariance.published import Covariance
from unifinf.data.dataset import Dataset
from unifinf.data.formulas.recipe import Recipe
from unifinf.data.formulas.smooth import Smooth
from unifinf.data.sample import Sample, sample_facts
from unifinf.estimators.estimate import Fitted
from unifinf.rows.blocks import Source, only_block
from unifinf.rows.problem import Problem


class RegressionData(ABC):
    """An estimation sample, ready to be fitted."""

    problem: Problem
    covariance: Covariance
    recipe: Recipe
    smooths: tuple[Smooth, ...]  # only their options, scales and levels are read

    @abstractmethod
    def facts(self) -> list[tuple[str, str]]:
        """The lines of the summary that describe the sample."""

    @abstractmethod
    def notes(self) -> list[str]:
        """What a reader of the summary should know about the rows that were dropped."""

    @abstractmethod
    def per_row(
        self, blocks: Source[Fitted], function: Callable[[Fitted], Array], name: str, dtype: type = float
    ) -> Any:
        """A Series with the index of the rows used, from values in the order of each block."""

    @abstractmethod
    def in_memory(self, purpose: str) -> Sample:
        """The sample itself, or an error that names the purpose."""


def missing_note(missing: Mapping[str, int]) -> list[str]:
    counts = ", ".join(f"{name} ({count:,})" for name, count in missing.items())
    return [f"Missing values: {counts}."] if missing else []


class InMemoryData(RegressionData):
    def __init__(self, sample: Sample, options: CovarianceOptions, degree: int | None) -> None:
        self.sample, self.recipe, self.smooths = sample, sample.recipe, sample.smooths
        self.covariance = Covariance.of(options, sample)
        self.problem = Problem.of(sample, degree)

    def facts(self) -> list[tuple[str, str]]:
        effects = ", ".join(f"{labels.name} ({len(labels.levels):,})" for labels in self.sample.absorbed)
        return sample_facts(self.sample) + [("Absorbed", effects)] * bool(effects)

    def notes(self) -> list[str]:
        return missing_note(self.sample.missing)

    def per_row(
        self, blocks: Source[Fitted], function: Callable[[Fitted], Array], name: str, dtype: type = float
    ) -> pd.Series:
        block = only_block(blocks)
        return pd.Series(block.rows.unsorted(function(block)), self.sample.index, dtype, name)

    def in_memory(self, purpose: str) -> Sample:
        return self.sample


def prepare(
    dataset: Any, options: CovarianceOptions, cov_kwds: Mapping[str, Any] | None, degree: int | None
) -> RegressionData:
    """Settle the rows that a fit with this covariance uses."""
    if not isinstance(dataset, Dataset):
        from unifinf.rows.distributed.dask_sample import DaskData

        return DaskData(dataset, options, cov_kwds, degree)
    return InMemoryData(sample_for(dataset, options.kind, cov_kwds), options, degree)
