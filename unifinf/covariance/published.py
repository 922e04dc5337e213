"""The textbook sandwich covariances, equal to statsmodels'."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from unifinf._linalg import dense, outer_sum
from unifinf._typing import Array
from unifinf.covariance.kernels import automatic_lags, kernel_sum, kernel_weights, lagged_products
from unifinf.covariance.options import CovarianceOptions
from unifinf.data.sample import Sample
from unifinf.estimators.estimate import Fitted, LinearFit, inflation
from unifinf.exceptions import InferenceWarning, warn
from unifinf.rows.blocks import Rows, sorting_order


@dataclass(frozen=True)
class Covariance:
    """The options, and what they need to know of the whole sample."""

    options: CovarianceOptions
    clusters: tuple[tuple[str, int], ...] = ()  # the name and the number of levels of each grouping
    span: int = 0  # periods are numbered below this
    nperiods: int = 0  # those that have rows
    weights: Array | None = None  # of the lags, once their number is settled
    ncells: int = 0  # of two clusterings, where blocks carry the cells' codes as a third

    @classmethod
    def of(cls, options: CovarianceOptions, sample: Sample) -> "Covariance":
        clusters = tuple((labels.name, len(labels.levels)) for labels in sample.groups)
        if not options.has_lags:
            return cls(options, clusters)
        assert sample.timeline is not None
        periods = sample.timeline.periods
        nperiods = len(np.unique(periods)) if clusters or options.kind == "hac-groupsum" else sample.nobs
        return cls(options, clusters, int(periods.max()) + 1, nperiods)

    def __post_init__(self) -> None:
        if self.options.kind == "cluster" or self.options.correction == "cluster":
            name, count = min(self.clusters or [("time", self.nperiods)], key=lambda each: each[1])
            if count < 2:
                raise ValueError(
                    f"cov_type={self.kind!r} needs at least two clusters, but {name} has one value."
                )
        if (
            (self.options.maxlags or 0) >= max(self.span, 1)
            and self.kind != "hac-panel"
            and not self.clusters
        ):
            raise ValueError(
                f"maxlags={self.options.maxlags} must be below the {self.span:,} periods of the sample."
            )

    @property
    def kind(self) -> str:
        return self.options.kind

    @property
    def lags(self) -> int:
        assert self.weights is not None
        return len(self.weights) - 1

    @property
    def needs_pilot(self) -> bool:
        """Whether the number of lags waits for residuals."""
        return self.options.has_lags and self.weights is None and self.options.maxlags is None

    def settled(self, pilot: LinearFit | None) -> "Covariance":
        """With the weights of the lags, whose number is given or comes from the residuals of a fit."""
        if not self.options.has_lags or self.weights is not None:
            return self
        lags = self.options.maxlags
        if lags is None:
            assert pilot is not None
            lags = automatic_lags(self._lagged_products(pilot), self.nperiods - 1)
        return replace(self, weights=kernel_weights(self.options.kernel, lags))

    def _lagged_products(self, fit: LinearFit) -> Array:
        if self.kind != "hac-groupsum":
            return fit.blocks.sum(self._block_products, history=12)
        plain, tilted, sizes, counts = fit.blocks.sum(lambda block: _by_period(block, self.span))
        sums, times = tilted if np.abs(plain).sum() < 1e-8 * sizes.sum() else plain, np.flatnonzero(counts)
        return lagged_products(sums[times], times)

    def _block_products(self, block: Fitted) -> Array:
        order, times, first_own = self.in_time_order(block.rows, 12)
        return lagged_products(block.scores[order], times, first_own)

    def in_time_order(self, rows: Rows, lags: int) -> tuple[Array, Array, int]:
        """The order of the rows, their times, and the first that is the block's own.

        Entities are laid end to end, further apart than the lags reach.
        """
        assert rows.time is not None
        times = rows.time + rows.clusters[0] * (self.span + lags + 1) if self.clusters else rows.time
        order = sorting_order(times)
        return order, times[order], int(np.count_nonzero(rows.time < rows.own_periods[0]))

    @property
    def ngroups(self) -> int | None:
        """The number of independent units, where that is not the number of rows."""
        if self.kind == "hac-groupsum":
            return self.nperiods
        return min(count for _, count in self.clusters) if self.kind in ("cluster", "hac-panel") else None

    def warn_if_few(self) -> None:
        """Below this count, bands were measured to fall short whatever the calibration."""
        if self.kind == "cluster" and self.ngroups is not None and self.ngroups < 8:
            warn(
                f"There are only {self.ngroups} clusters. They cannot show the variance of a whole curve, so "
                "bands may be too narrow and tests may reject too often. If you can, cluster more finely.",
                InferenceWarning,
            )

    def df_inference(self, fit: LinearFit) -> int:
        return (
            self.ngroups - 1
            if self.ngroups and self.ngroups > 1 and self.options.df_correction
            else fit.df_resid
        )

    def factor(self, fit: LinearFit, count: int | None) -> float:
        """The degrees-of-freedom correction, for so many clusters."""
        if self.options.correction == "cluster" and count:
            return count / (count - 1) * (fit.nobs - 1) / fit.df_resid
        return fit.nobs / fit.df_resid if self.options.correction == "hac" or self.kind == "HC1" else 1.0

    def published(self, fit: LinearFit) -> Array:
        """The covariance of the fit's coefficients."""
        if self.kind == "nonrobust":
            return fit.sandwich(fit.sigma2 * fit.gram)
        if self.kind == "cluster":
            meats = [g.sign * self.factor(fit, g.count(fit)) * g.meat(fit) for g in self.groupings]
            return fit.sandwich(np.sum(meats, axis=0))
        if self.kind == "hac-groupsum":
            meat = self.period_meat(self.periods.sums(fit))
        elif self.options.has_lags:
            meat = fit.blocks.sum(lambda block: self.lag_meat(block, block.scores), history=self.lags)
        else:
            meat = fit.blocks.sum(partial(row_meat, {"HC2": 1, "HC3": 2}.get(self.kind, 0)))
        return fit.sandwich(self.factor(fit, self.ngroups) * meat)

    @property
    def groupings(self) -> list["Grouping"]:
        """The clusterings that are added and subtracted."""
        counts = [count for _, count in self.clusters]
        each = [Grouping((k,), (count,)) for k, count in enumerate(counts)]
        cells = Grouping((2,), (self.ncells,)) if self.ncells else Grouping((0, 1), tuple(counts))
        return each + [cells] * (len(each) == 2)

    @property
    def periods(self) -> "Grouping":
        return Grouping((), (self.span,))

    def lag_meat(self, block: Fitted, scores: Array) -> Array:
        assert self.weights is not None
        order, times, first_own = self.in_time_order(block.rows, self.lags)
        block.design.prepare_to_take()

        def fetch(run: slice) -> Array:
            return dense(block.design.take(order[run])) * scores[order[run], None]

        return kernel_sum(fetch, times, self.weights, block.design.layout.size, first_own)

    def period_meat(self, sums: Any) -> Array:
        assert self.weights is not None
        return kernel_sum(lambda run: dense(sums[run]), np.arange(self.span), self.weights, sums.shape[1])


def _by_period(block: Fitted, span: int) -> Array:
    """Period sums of the scores, of them times the first regressor, of their sizes, and of the rows.

    The second stands in for the first where time effects make that vanish.
    """
    rows = block.rows
    assert rows.time is not None
    scores = block.scores
    each = (scores, scores * (rows.x[0][0] if rows.x else rows.controls[0]), np.abs(scores), None)
    return np.array([np.bincount(rows.time, values, span) for values in each])


def row_meat(power: int, block: Fitted) -> Array:
    """The meat of independent rows, with squared residuals over a power of one less their leverage."""
    squares = block.scores**2
    return block.design.gram(squares * inflation(block.total_leverage) ** power if power else squares)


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

    def count(self, fit: LinearFit) -> int:
        return (
            self.sizes[0] if len(self.sizes) == 1 else fit.blocks.sum(lambda block: self.codes(block.rows)[1])
        )

    def sums(self, fit: LinearFit) -> Any:
        return fit.blocks.sum(lambda block: block.design.sums_by(*self.codes(block.rows), block.scores))

    def meat(self, fit: LinearFit) -> Array:
        return outer_sum(self.sums(fit))
