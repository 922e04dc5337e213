"""What leaving out rows, clusters and windows of time have in common. Any of these is a "set" of rows.

Small problems are treated exactly. In large ones only the heavy sets are: those that hold more than
1% of the leverage in some bin. The others move a band by under 1%, and get a first-order correction.

A direction of the coefficients is "unseen" if one set alone determines it: no residual shows its noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from unifinf._linalg import dense, outer_sum, side_by_side
from unifinf._typing import Array, Matrix, Selection, Sparse
from unifinf.covariance.sampling import Loadings, Sampling
from unifinf.estimators.estimate import FULL_LEVERAGE, Estimate, FittedBlock, inflation

HEAVY_SET = 0.01
# The most multiplications that exact treatment may take.
_EXACT_WORK = 2e7


class Calibration(NamedTuple):
    """The meat of a leave-out covariance, with its degrees of freedom and its `excess_sums`."""

    meat: Array
    df: Callable[[Loadings], Array]
    excess: Array | float = 0

    def sampling(self, estimate: Estimate, repair: Callable[[Array], Array] = np.asarray) -> Sampling:
        cov, bread = repair(estimate.sandwich(self.meat)), estimate.bread
        if not isinstance(excess := self.excess, np.ndarray):
            return Sampling(cov, self.df)
        return Sampling(cov, self.df, excess=lambda: bread @ excess @ bread.T)


def excess_sums(left_out: Array, scores: Array) -> Array | float:
    """With t a set's leave-out score and e = t less its plain score: the sums of t e' and of e e'."""
    excess = left_out - scores
    return np.array([left_out.T @ excess, excess.T @ excess]) if len(excess) else 0


def unseen_noise(estimate: Estimate, unseen: list[Array], overlap: int = 1) -> Array | float:
    """The meat of the unseen directions, whose noise is taken to have the average variance."""
    return estimate.sigma2 * outer_sum(np.concatenate(unseen)) / overlap if unseen else 0.0


def exactly_fitted_rows(block: FittedBlock, among: Array | bool = True) -> list[Array]:
    """The unseen direction of each row that has a leverage of one."""
    rows = np.flatnonzero((block.total_leverage >= FULL_LEVERAGE) & among)
    if len(rows) == 0:
        return []
    return list((dense(block.design.take(rows)) * np.sqrt(block.weights[rows, None]))[:, None])


def weighted_rows(block: FittedBlock, rows: Array) -> Matrix:
    values = block.design.take(rows)
    if block.design.weights is None:
        return values
    weights = block.weights[rows, None]
    return values * weights if isinstance(values, np.ndarray) else sparse.csr_array(values.multiply(weights))


def scores_net_of_effects(block: FittedBlock, labels: Array | None) -> tuple[Array, list[Array]]:
    """The scores adjusted for the leverage of absorbed effects, and the unseen directions that those cause.

    Effects that lie within the sets (`labels`) go when a set is left out, and leave the curve's level
    without a residual. Other effects only shrink the residuals.
    """
    design, effects = block.design, block.design.effects
    if effects is None:
        return block.scores, []
    nested = [] if labels is None else effects.within(labels)
    crossing = [k for k in range(len(effects.codes)) if k not in nested]
    scores = block.scores * np.sqrt(inflation(effects.shares(crossing)))
    if not nested:
        return scores, []
    groups, weights = design.groups, effects.weights
    if groups is None or not any(effects.is_nested(k, groups) for k in nested):
        return scores, [design.project(weights)[None] / np.sqrt(weights.sum())]
    totals = np.bincount(groups, weights)
    return scores, [design.sums_by(groups, len(totals), weights) / np.sqrt(totals)[:, None]]


def leverage_by_cell(block: FittedBlock, labels: Array, count: int, rows: Selection = slice(None)) -> Sparse:
    """The leverage that the rows of each label have in each bin of each term."""
    leverage, each = np.abs(block.leverage[rows]), []
    terms = [block.design.cells(term, rows) for term in range(len(block.rows.x))]
    for cells, ncells in terms or [(np.zeros_like(labels), 1)]:
        if 4 * count * ncells <= len(labels):
            sums = np.bincount(labels * ncells + cells, leverage, count * ncells)
            each.append(sparse.csr_array(sums.reshape(count, ncells)))
        else:
            places = labels.astype(np.int32), cells.astype(np.int32)
            each.append(sparse.csr_array((leverage, places), (count, ncells)))
    return side_by_side(each)


def heavy_sets(by_cell: Sparse, sample_shares: Array | float, exact: bool) -> tuple[Array, float]:
    """Which sets are heavy, and the sum of the squared leverages of the others in their bins."""
    heavy = (sample_shares > HEAVY_SET) | np.full(by_cell.shape[0], exact)
    sets = np.repeat(np.arange(by_cell.shape[0]), np.diff(by_cell.indptr))
    heavy[sets[by_cell.data > HEAVY_SET]] = True
    light = by_cell.data[~heavy[sets]]
    return np.flatnonzero(heavy), float(light @ light)


def is_cheap(estimate: Estimate, sets: int, members: int) -> bool:
    """Whether so many sets, with so many rows in all, can each be left out exactly."""
    return sets * estimate.layout.size**3 / 20 + members * min(estimate.layout.size, 8) ** 2 <= _EXACT_WORK
