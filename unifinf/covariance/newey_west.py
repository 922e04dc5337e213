"""Serial correlation along one time series, or within each entity of a panel (Newey and West 1987)."""

from functools import cached_property, partial

import numpy as np
from scipy import sparse

from unifinf._linalg import dense
from unifinf._typing import Array, Matrix, Sparse
from unifinf.covariance.freedom import Directions, shares_from_rows
from unifinf.covariance.hac_kernels import CHECKED_LAGS, kernel_sum, lagged_products
from unifinf.covariance.jackknife import Jackknife, set_grams
from unifinf.covariance.leave_out import (
    HEAVY_SET,
    Calibration,
    exactly_fitted_rows,
    heavy_sets,
    leverage_by_cell,
    scores_net_of_effects,
    unseen_noise,
    weighted_rows,
)
from unifinf.covariance.serial import SerialCorrelation
from unifinf.covariance.windows import Windows
from unifinf.estimators.estimate import Estimate, FittedBlock, inflation
from unifinf.rows.blocks import Rows, sorting_order
from unifinf.rows.needs import RowNeeds


class NeweyWest(SerialCorrelation):
    """cov_type "HAC" and "hac-panel"."""

    @staticmethod
    def needs(cov_type: str) -> RowNeeds:
        return RowNeeds(cov_type, groups=(1,) if cov_type == "hac-panel" else (0, 1), time=True)

    @property
    def ngroups(self) -> int | None:
        return self.units.clusters[0][1] if self.options.kind == "hac-panel" else None

    def in_time_order(self, rows: Rows, lags: int) -> tuple[Array, Array, int]:
        """The order of the rows, their times, and the first that is the block's own.

        Entities are laid end to end, further apart than the lags reach.
        """
        assert rows.time is not None
        times = (
            rows.time + rows.clusters[0] * (self.units.span + lags + 1) if self.units.clusters else rows.time
        )
        order = sorting_order(times)
        return order, times[order], int(np.count_nonzero(rows.time < rows.own_periods[0]))

    def score_products(self, estimate: Estimate) -> Array:
        def products(block: FittedBlock) -> Array:
            order, times, first_own = self.in_time_order(block.rows, max(CHECKED_LAGS))
            return lagged_products(block.scores[order], times, first_own)

        return estimate.blocks.sum(products, history=max(CHECKED_LAGS))

    def lag_meat(self, block: FittedBlock, scores: Array) -> Array:
        """The kernel's sum over the pairs of rows whose later one is the block's own."""
        order, times, first_own = self.in_time_order(block.rows, self.lags)

        def fetch(run: slice) -> Array:
            return dense(block.design.take(order[run], often=True)) * scores[order[run], None]

        return kernel_sum(fetch, times, self.weights, block.design.layout.size, first_own)

    def meat(self, estimate: Estimate) -> Array:
        meat = estimate.blocks.sum(lambda block: self.lag_meat(block, block.scores), history=self.lags)
        return self.factor(estimate, self.ngroups) * meat

    def leave_out(self, estimate: Estimate) -> Calibration:
        entities = self.units.clusters[0][1] if self.units.clusters else 1
        windows = Windows.of(estimate, self.weights, estimate.nobs, estimate.nobs + entities * self.lags)
        blocks = estimate.blocks.map(partial(_WindowBlock, self, windows))
        jackknife, history = Jackknife.of(estimate.bread, estimate.hessian), self.lags
        totals, heavy = blocks.sum_and_keep(
            lambda block: (block.sums(jackknife), block.heavy_rows()), history=history
        )

        meat, unseen, light, excess = totals

        def shares(directions: Directions) -> Array:
            return heavy.sum(lambda parts: shares_from_rows(directions, *parts))

        noise = unseen_noise(estimate, unseen, windows.overlap if windows.leaves_out else 1)
        return Calibration(np.asarray(meat + noise), windows.freedom(estimate, shares, light, unseen), excess)


class _WindowBlock:
    """The heavy windows that end in one block of a time series, or of a panel's entities."""

    def __init__(self, dependence: NeweyWest, windows: Windows, block: FittedBlock) -> None:
        self.dependence, self.windows, self.block = dependence, windows, block

    @cached_property
    def _heavy(self) -> tuple[Array, Sparse, float]:
        """The rows in heavy windows, those windows by those rows, and the light windows' leverage."""
        windows, block = self.windows, self.block
        order, times, _ = self.dependence.in_time_order(block.rows, windows.length)
        everything = windows.exact or windows.share > HEAVY_SET
        # Rows below this leverage cannot make a window heavy, even together.
        notable = np.flatnonzero(everything | (block.leverage[order] > HEAVY_SET / (4 * windows.length)))
        candidates = np.unique(windows.containing(times[notable]))
        ends, (start, stop) = candidates * windows.length // windows.overlap, block.rows.own_periods
        candidates = candidates[(ends >= start) & (ends < stop)]
        by_row = leverage_by_cell(block, np.arange(len(notable)), len(notable), order[notable])
        by_cell = windows.members(times[notable], candidates) @ by_row
        heavy, light = heavy_sets(by_cell, 0, everything)
        wanted = candidates[heavy]
        first = windows.first(times)
        inside = np.searchsorted(wanted, first + windows.overlap) > np.searchsorted(wanted, first)
        return order[inside], windows.members(times[inside], wanted), light

    def sums(self, jackknife: Jackknife) -> tuple[Array | float, list[Array], float, Array | float]:
        block, windows = self.block, self.windows
        rows, members, light = self._heavy
        scores = scores_net_of_effects(block, None)[0]
        adjusted = scores * inflation(block.leverage)
        meat = 0 if windows.replaces_kernel else self.dependence.lag_meat(block, adjusted)
        if not windows.leaves_out:
            return (
                meat,
                exactly_fitted_rows(block, np.asarray(block.rows.time) >= block.rows.own_periods[0]),
                light,
                0,
            )
        regressors = block.design.take(rows)
        sums = [
            dense(sparse.csr_array(members.multiply(each[rows])) @ regressors) for each in (scores, adjusted)
        ]
        correction, unseen, excess = windows.correction(
            jackknife, set_grams(members, regressors, block.weights[rows]), *sums
        )
        return meat + correction, unseen, light, excess

    def heavy_rows(self) -> tuple[Matrix, Sparse]:
        """The weighted regressors of the rows in heavy windows, and those windows by those rows."""
        rows, members, _ = self._heavy
        return weighted_rows(self.block, rows), members
