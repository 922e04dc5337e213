"""The half-panel jackknife (Dhaene and Jochmans 2015), with each entity's rows split in two.

The bias of the within estimator is of order 1/T, so a half has twice that of the whole.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from unifinf._linalg import indicator
from unifinf._typing import Array
from unifinf.basis.terms import Term
from unifinf.covariance.published import Grouping
from unifinf.estimators.estimate import LinearFit
from unifinf.models.panel.panel_problem import PanelProblem
from unifinf.models.panel.weighted import Level, blocks, no_weights, weighted_fit
from unifinf.rows.blocks import only_block
from unifinf.rows.problem import NormalEquations

FEWEST_ROWS = 4  # two in each half
_ABSORBED = 1e-8


class Jackknifed(NamedTuple):
    fit: LinearFit
    influences: list[Array]  # for each grouping, what each cluster adds to the error of the coefficients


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


def _pooled_fit(halves: PanelProblem, within: LinearFit) -> tuple[LinearFit, Array]:
    """The fit of what varies within the halves, and the whole panel's bread for what does not.

    A step at the midpoint, or a set of period dummies, is absorbed by the halves' effects. It then gets
    the within estimate that goes with the other, corrected coefficients.
    """
    equations, free = NormalEquations(halves, within.layout), np.flatnonzero(np.diag(within.bread))
    scale, block = np.sqrt(np.diag(within.gram))[free], np.ix_(free, free)
    shares, directions = linalg.eigh(
        *(gram[block] / np.outer(scale, scale) for gram in (equations.gram, within.gram))
    )
    vectors, seen = np.zeros((within.layout.size, len(free))), shares > _ABSORBED
    vectors[free] = directions / scale[:, None]
    bread = vectors[:, seen] / shares[seen] @ vectors[:, seen].T
    return equations.fit(bread, int(seen.sum()) + halves.absorbed_rank), vectors[:, ~seen] @ vectors[
        :, ~seen
    ].T


def jackknife(
    level: Level, terms: Sequence[Term], groupings: Sequence[Grouping], *, pooled: bool
) -> Jackknifed:
    """Twice the whole panel's fit less the mean of the halves', and the same of their influences.

    Each fit keeps its own residuals. With those of the corrected fit for all three, standard errors
    would be a quarter too small at ten periods.
    """
    problem, weights = level.problem, no_weights(level.within)
    clusters = [grouping.codes(problem.rows) for grouping in groupings]
    influences = [np.zeros((count, weights.shape[1])) for _, count in clusters]

    def include(rows: Array, fit: LinearFit, bread: Array) -> None:
        block, places = only_block(fit.blocks), np.arange(len(rows))
        own, is_whole = no_weights(fit), len(rows) == problem.nobs
        for run in blocks(len(rows)):
            own[run] = block.design.take(places[run]) @ bread
            weights[run if is_whole else rows[run]] += own[run]
        for total, (codes, count) in zip(influences, clusters):
            total += indicator(codes[rows], count, block.resid) @ own

    whole = 2 * level.within.bread
    for share, rows, part in _parts(problem, pooled):
        fit, unseen = _pooled_fit(part, level.within) if pooled else (part.least_squares(terms), 0)
        include(rows, fit, -share * fit.bread)
        whole -= share * unseen
        del fit, part  # before the next is made: each is as large as the sample
    include(np.arange(problem.nobs), level.within, whole)
    return Jackknifed(weighted_fit(level, weights), [total @ level.centering for total in influences])
