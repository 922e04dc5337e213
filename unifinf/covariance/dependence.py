"""How the errors depend on each other. Each kind of dependence is one subclass."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse

from unifinf._typing import Array, Facts, Matrix
from unifinf.basis.terms import Term
from unifinf.covariance.influences import SetInfluences
from unifinf.covariance.nested import nested_parameters
from unifinf.covariance.options import CovarianceOptions
from unifinf.covariance.sampling import Sampling
from unifinf.estimators.estimate import Estimate, FittedBlock, inflation
from unifinf.rows.blocks import Rows
from unifinf.rows.needs import RowNeeds, Units


@dataclass(frozen=True)
class Dependence(ABC):
    """A `cov_type` with its options, on a sample with so many clusters and periods."""

    options: CovarianceOptions
    units: Units
    lag_weights: Array | None = None  # of a HAC kernel, once the number of lags is settled
    is_independent: ClassVar[bool] = False

    @staticmethod
    def needs(cov_type: str) -> RowNeeds:
        """What the rows must carry. On Dask this also decides how they may be partitioned."""
        return RowNeeds(cov_type)

    @abstractmethod
    def meat(self, estimate: Estimate) -> Array:
        """The middle of the textbook sandwich, with its degrees-of-freedom correction."""

    @abstractmethod
    def calibrated(self, estimate: Estimate) -> Sampling:
        """The small-sample distribution: a leave-out variance, and degrees of freedom for each x."""

    @property
    @abstractmethod
    def calibration_words(self) -> str:
        """What `calibrated` does, for a summary."""

    def pools(self, term: Term) -> bool:
        """Whether a term's calibrated variance is pooled with that of neighbours in x."""
        return term.spec.is_left_to_us if self.options.pool is None else self.options.pool

    def published(self, estimate: Estimate) -> Array:
        """The covariance of the coefficients, equal to statsmodels'."""
        return estimate.sandwich(self.meat(estimate), estimate.robust_bread)

    def large_sample(self, cov: Array) -> Sampling:
        """The published distribution of coefficients with this covariance."""
        return Sampling(cov)

    @abstractmethod
    def sets(self, rows: Rows) -> tuple[Array, int]:
        """Each row's label among the sets that a wild bootstrap takes as independent, and their number."""

    def influences(self, estimate: Estimate, small_sample: bool) -> SetInfluences:
        """With the residuals adjusted for leverage as in HC2 or HC3, if the covariance does that."""
        power = {"HC2": 0.5, "HC3": 1}.get(self.options.kind, 0.5 * small_sample)

        def sums(block: FittedBlock) -> Matrix:
            scores = block.scores * inflation(block.total_leverage) ** power if power else block.scores
            return block.design.sums_by(*self.sets(block.rows), scores)

        periods = 0 if self.lag_weights is None else len(self.lag_weights)
        return SetInfluences(
            sparse.csr_array(estimate.blocks.sum(sums)), estimate.bread, small_sample, periods
        )

    def settled(self, pilot: Callable[[], Estimate]) -> "Dependence":
        """With any choice made that waits for residuals, which `pilot` supplies."""
        return self

    @property
    def groupings(self) -> list["Grouping"]:
        """The clusterings whose sandwiches are added and subtracted."""
        return []

    @property
    def ngroups(self) -> int | None:
        """The number of independent units, where that is not the number of rows."""
        return None

    def df_inference(self, estimate: Estimate) -> int:
        """The degrees of freedom of t and F statistics on coefficients."""
        count = self.ngroups or 0
        return count - 1 if count > 1 and self.options.df_correction else estimate.df_resid

    def factor(self, estimate: Estimate, count: int | None) -> float:
        """G / (G - 1) (n - 1) / (n - k) for `count` clusters, or n / (n - k), as the options say."""
        if self.options.correction == "cluster" and count:
            uncounted = 0 if self.options.count_nested else nested_parameters(estimate)
            return count / (count - 1) * (estimate.nobs - 1) / (estimate.df_resid + uncounted)
        return estimate.nobs / estimate.df_resid if self.options.correction == "hac" else 1.0

    def facts(self) -> Facts:
        """The lines of a summary."""
        return [("Covariance Type", self.options.kind)]

    def warnings(self) -> list[str]:
        """Why bands and tests may fall short whatever the calibration."""
        return []

    def _cluster_words(self) -> str:
        return ", ".join(f"{count:,} ({name})" for name, count in self.units.clusters)

    def _require_two_clusters(self) -> None:
        name, count = min(self.units.clusters or [("time", self.units.nperiods)], key=lambda each: each[1])
        if count < 2:
            raise ValueError(
                f"cov_type={self.options.kind!r} needs at least two clusters, but {name} has one value."
            )


@dataclass(frozen=True)
class Grouping:
    """Rows by one clustering, by the cells of two, or (with none) by period."""

    which: tuple[int, ...]
    sizes: tuple[int, ...]

    @property
    def sign(self) -> int:
        return -1 if self.which in ((0, 1), (2,)) else 1

    def codes(self, rows: Rows) -> tuple[Array, int]:
        """Each row's label, and the number of labels. Cells of two clusterings are a block's own."""
        if len(self.which) == 2:
            cells, codes = np.unique(rows.clusters[0] * self.sizes[1] + rows.clusters[1], return_inverse=True)
            return codes, len(cells)
        assert self.which or rows.time is not None
        return np.asarray(rows.clusters[self.which[0]] if self.which else rows.time), self.sizes[0]

    def count(self, estimate: Estimate) -> int:
        return (
            self.sizes[0]
            if len(self.sizes) == 1
            else estimate.blocks.sum(lambda block: self.codes(block.rows)[1])
        )

    def sums(self, estimate: Estimate) -> Matrix:
        """The sum of the regressors times the scores, with a row for each label."""
        return estimate.blocks.sum(lambda block: block.design.sums_by(*self.codes(block.rows), block.scores))
