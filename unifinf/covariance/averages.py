"""The variance of a sample average of fitted values, such as the mean slope.

Its error has two parts: that of the coefficients, and that of averaging over these rows and not the
population (Newey and McFadden 1994, section 6).
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from unifinf._linalg import dense
from unifinf._typing import Array
from unifinf.covariance.dependence import Dependence
from unifinf.estimators.estimate import Estimate, FittedBlock
from unifinf.estimators.two_stage import DenseDesign, row_runs
from unifinf.rows.binned import BinnedDesign
from unifinf.rows.blocks import InMemory, Rows, only_block
from unifinf.rows.design import Design, Layout


class RowNoise(NamedTuple):
    """What the sampling of the rows adds to each of some averages."""

    variance: Array
    correlation: Array  # with the error that comes from the coefficients
    df: float

    def added_to(self, variance: Array, df: Array) -> tuple[Array, Array]:
        """The whole variance and its degrees of freedom (Satterthwaite's), from the coefficients' part."""
        total = variance + 2 * self.correlation * np.sqrt(variance * self.variance) + self.variance
        share = variance / np.maximum(variance + self.variance, 1e-300)
        combined = 1 / (share**2 / np.clip(df, 1e-300, 1e300) + (1 - share) ** 2 / self.df)
        return np.maximum(total, 0), np.where(df > 0, np.minimum(combined, np.maximum(df, self.df)), 0)


def row_noise(
    dependence: Dependence, estimate: Estimate, loadings: Array, deviations: Callable[[Rows], Array]
) -> RowNoise:
    """`deviations` gives each row's term in each average, less the average and times the row's share of it.

    It has a row for each average, as have the `loadings` of the averages on the coefficients.
    """
    count, size = len(loadings), 2 * len(loadings)
    designs = estimate.blocks.map(partial(_influences, loadings @ estimate.bread, deviations))
    zeros, unit = np.zeros(size), np.eye(size)
    both = Estimate(Layout([], size), designs, unit, zeros, unit, zeros, estimate.nobs, 1, False)
    if dependence.is_independent:
        cov = designs.sum(lambda design: design.gram(None))
    else:
        dependence = _with_own_lags(dependence, both)
        cov = dependence.meat(both)
    first, second = np.split(np.maximum(np.diag(cov), 0), 2)
    correlation = np.diag(cov, count) / np.maximum(np.sqrt(first * second), 1e-300)
    return RowNoise(second, np.clip(correlation, -1, 1), _independent_draws(dependence, estimate.nobs))


def joint_covariance(
    dependence: Dependence, estimates: Sequence[Estimate], loadings: Sequence[Array]
) -> Array:
    """Of some combinations of the coefficients of each of several fits to the same rows, in memory."""
    blocks = [only_block(estimate.blocks) for estimate in estimates]
    values = np.vstack(
        [
            _times(block.design, own @ estimate.bread) * block.scores
            for block, estimate, own in zip(blocks, estimates, loadings)
        ]
    )
    rows, layout = replace(blocks[0].rows, y=np.ones(len(values.T)), weights=None), Layout([], len(values))
    design, zeros, unit = _Influences(layout, rows, values.T), np.zeros(layout.size), np.eye(layout.size)
    if dependence.is_independent:
        return design.gram(None)
    return dependence.meat(
        Estimate(layout, InMemory(lambda: design), unit, zeros, unit, zeros, len(rows), 1, False)
    )


def _influences(directions: Array, deviations: Callable[[Rows], Array], block: FittedBlock) -> Design:
    """The two parts as regressors whose scores are ones, so that any sandwich sums them."""
    values = np.vstack([_times(block.design, directions) * block.scores, deviations(block.rows)])
    rows = replace(block.rows, y=np.ones(len(block.rows)), weights=None)
    return _Influences(Layout([], len(values)), rows, values.T)


class _Influences(DenseDesign):
    def residuals(self, coefficients: Array) -> Array:
        return self.y


def _times(design: Design, directions: Array) -> Array:
    """The regressors times each direction."""
    if isinstance(design, BinnedDesign):
        return np.array([design.apply(each) for each in directions])
    runs = (np.arange(run.start, run.stop) for run in row_runs(len(design.rows)))
    return np.vstack([dense(design.take(run)) @ directions.T for run in runs]).T


def _with_own_lags(dependence: Dependence, both: Estimate) -> Dependence:
    """Automatic lags suit the errors, and x may be far more persistent than those."""
    options, weights = dependence.options, dependence.lag_weights
    if weights is None or options.maxlags is not None or not isinstance(options.kernel, str):
        return dependence
    pilot = replace(both, designs=both.designs.map(_deviations_as_outcome))
    own = replace(dependence, lag_weights=None).settled(lambda: pilot)
    return own if len(np.asarray(own.lag_weights)) > len(weights) else dependence


def _deviations_as_outcome(design: Design) -> Design:
    assert isinstance(design, DenseDesign)
    total = np.split(design.values, 2, axis=1)[1].sum(axis=1)
    return _Influences(design.layout, replace(design.rows, y=total), design.values)


def _independent_draws(dependence: Dependence, nobs: int) -> float:
    """The degrees of freedom of the variance of a mean."""
    weights, count = dependence.lag_weights, dependence.ngroups or nobs
    if weights is not None and not dependence.units.clusters:
        return max(count / (2 * weights @ weights - 1) - 1, 1)
    return max(count - 1, 1)
