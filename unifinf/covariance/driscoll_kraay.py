"""Shocks that are common to a panel's entities, and correlated over time (Driscoll and Kraay 1998)."""

from functools import partial

import numpy as np

from unifinf._linalg import dense
from unifinf._typing import Array, Matrix
from unifinf.covariance.clusters import GroupSums
from unifinf.covariance.dependence import Grouping
from unifinf.covariance.freedom import shares_from_grams
from unifinf.covariance.hac_kernels import kernel_sum, lagged_products
from unifinf.covariance.jackknife import Jackknife
from unifinf.covariance.leave_out import Calibration, exactly_fitted_rows, heavy_sets, unseen_noise
from unifinf.covariance.serial import SerialCorrelation
from unifinf.covariance.windows import Windows
from unifinf.estimators.estimate import Estimate, FittedBlock
from unifinf.rows.needs import RowNeeds


class DriscollKraay(SerialCorrelation):
    """cov_type "hac-groupsum": the kernel is applied to the sums of each period's scores."""

    @staticmethod
    def needs(cov_type: str) -> RowNeeds:
        return RowNeeds(cov_type, time=True, sums_periods=True)

    @property
    def ngroups(self) -> int:
        return self.units.nperiods

    @property
    def _periods(self) -> Grouping:
        return Grouping((), (self.units.span,))

    def score_products(self, estimate: Estimate) -> Array:
        plain, tilted, sizes, counts = estimate.blocks.sum(partial(_by_period, self.units.span))
        sums, times = tilted if np.abs(plain).sum() < 1e-8 * sizes.sum() else plain, np.flatnonzero(counts)
        return lagged_products(sums[times], times)

    def period_meat(self, sums: Matrix) -> Array:
        return kernel_sum(
            lambda run: dense(sums[run]), np.arange(self.units.span), self.weights, sums.shape[1]
        )

    def meat(self, estimate: Estimate) -> Array:
        return self.factor(estimate, self.ngroups) * self.period_meat(self._periods.sums(estimate))

    def leave_out(self, estimate: Estimate) -> Calibration:
        groups = GroupSums(estimate, self._periods)
        adjusted, by_cell, sizes, level = estimate.blocks.sum(groups.first_pass)
        windows = Windows.of(estimate, self.weights, self.units.nperiods, self.units.span + self.lags)
        sets = windows.members(
            np.arange(self.units.span), np.unique(windows.containing(np.flatnonzero(sizes)))
        )
        heavy, light = heavy_sets(sets @ by_cell, sets @ sizes / estimate.nobs, windows.exact)
        scores, grams, squared = groups.exact_parts(sets[heavy])
        meat = np.zeros(()) if windows.replaces_kernel else self.period_meat(adjusted)
        if windows.leaves_out:
            jackknife = Jackknife.of(estimate.bread, estimate.hessian)
            correction, unseen, excess = windows.correction(
                jackknife, grams, scores, dense(sets[heavy] @ adjusted)
            )
            meat = meat + correction + unseen_noise(estimate, unseen, windows.overlap)
        else:
            unseen, excess = estimate.blocks.sum(exactly_fitted_rows), 0
            meat = meat + unseen_noise(estimate, unseen)
        freedom = windows.freedom(estimate, partial(shares_from_grams, grams=squared), light, unseen)
        return Calibration(meat + unseen_noise(estimate, level), freedom, excess)


def _by_period(span: int, block: FittedBlock) -> Array:
    """Period sums of the scores, of them times the first regressor, of their sizes, and of the rows.

    The second stands in for the first where time effects make that vanish.
    """
    rows = block.rows
    assert rows.time is not None
    scores = block.scores
    each = (scores, scores * (rows.x[0][0] if rows.x else rows.controls[0]), np.abs(scores), None)
    return np.array([np.bincount(rows.time, values, span) for values in each])
