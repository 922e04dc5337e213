"""The half-panel jackknife (Dhaene and Jochmans 2015), with each entity's rows split in two.

The bias of the within estimator is of order 1/T, so a half has twice that of the whole.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg

from unifinf._linalg import indicator
from unifinf._typing import Array
from unifinf.basis.terms import Term
from unifinf.estimators.estimate import Estimate
from unifinf.estimators.least_squares import LeastSquares, normal_equations
from unifinf.estimators.two_stage import row_runs, second_stage
from unifinf.models.panel.level import AverageEffect
from unifinf.models.panel.panel_problem import PanelProblem
from unifinf.rows.blocks import only_block

FEWEST_ROWS = 4  # two in each half
_ABSORBED = 1e-8


def _parts(problem: PanelProblem, pooled: bool) -> Iterator[tuple[float, Array, PanelProblem]]:
    """The halves: the share of each in their mean, its rows, and its problem.

    An odd number of rows is split both ways. Pooled halves have their own effects, but one set of slopes.
    """
    lengths = problem.lengths[problem.entity]
    extras = (0, 1) if (lengths % 2).any() else (0,)
    for extra in extras:
        late = problem.places >= (lengths + extra) // 2
        for rows in [np.arange(problem.nobs)] if pooled else map(np.flatnonzero, (~late, late)):
            yield len(rows) / problem.nobs / len(extras), rows, problem.part(rows, 2 * problem.entity + late)


def _pooled_fit(halves: PanelProblem, within: Estimate) -> tuple[Estimate, Array]:
    """The fit of what varies within the halves, and the whole panel's bread for what does not.

    A step at the midpoint, or a set of period dummies, is absorbed by the halves' effects. It then gets
    the within estimate that goes with the other, corrected coefficients.
    """
    designs, free = halves.designs(within.layout), np.flatnonzero(np.diag(within.bread))
    hessian, moments = designs.sum(normal_equations)
    scale, block = np.sqrt(np.diag(within.hessian))[free], np.ix_(free, free)
    shares, directions = linalg.eigh(
        *(gram[block] / np.outer(scale, scale) for gram in (hessian, within.hessian))
    )
    vectors, seen = np.zeros((within.layout.size, len(free))), shares > _ABSORBED
    vectors[free] = directions / scale[:, None]
    bread = vectors[:, seen] / shares[seen] @ vectors[:, seen].T
    rank = int(seen.sum()) + halves.absorbed_rank
    pooled = Estimate(
        within.layout, designs, hessian, moments, bread, bread @ moments, halves.nobs, rank, False
    )
    return pooled, vectors[:, ~seen] @ vectors[:, ~seen].T


def jackknife(
    level: AverageEffect, terms: Sequence[Term], clusters: Sequence[tuple[Array, int]], *, pooled: bool
) -> tuple[Estimate, list[Array]]:
    """Twice the whole panel's fit less the mean of the halves', and the same of each cluster's influence.

    Each fit keeps its own residuals. With those of the corrected fit for all three, standard errors
    would be a quarter too small at ten periods. Each of `clusters` has the rows' labels and their number.
    """
    problem, weights = level.problem, level.no_weights(level.problem.nobs)
    influences = [np.zeros((count, weights.shape[1])) for _, count in clusters]

    def include(rows: Array, fit: Estimate, bread: Array) -> None:
        block, places = only_block(fit.blocks), np.arange(len(rows))
        own, is_whole = level.no_weights(len(rows)), len(rows) == problem.nobs
        for run in row_runs(len(rows)):
            own[run] = block.design.take(places[run]) @ bread
            weights[run if is_whole else rows[run]] += own[run]
        for total, (codes, count) in zip(influences, clusters):
            total += indicator(codes[rows], count, block.resid) @ own

    whole = 2 * level.within.bread
    for share, rows, part in _parts(problem, pooled):
        fit, unseen = _pooled_fit(part, level.within) if pooled else (LeastSquares().fit(part, terms), 0)
        include(rows, fit, -share * fit.bread)
        whole -= share * unseen
        del fit, part  # before the next is made: each is as large as the sample
    include(np.arange(problem.nobs), level.within, whole)
    # Any estimate Z'y whose weights have Z'X = I is an instrumental-variables one, with Z as instruments.
    return second_stage(level.within, level.impose(weights)), [
        total @ level.centering for total in influences
    ]
