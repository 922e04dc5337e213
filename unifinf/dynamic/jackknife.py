"""The half-panel jackknife (Dhaene and Jochmans 2015), with each entity's rows split in two.

The bias of the within estimator is of order 1/T, so a half has twice that of the whole.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from unifinf._typing import Array
from unifinf.covariance.published import Grouping
from unifinf.dynamic.problem import PanelProblem
from unifinf.dynamic.weighted import Level, blocks, no_weights, weighted_fit
from unifinf.estimation.design import indicator
from unifinf.estimation.linear import LinearFit
from unifinf.estimation.rows import only_block
from unifinf.estimation.terms import Term

FEWEST_ROWS = 4  # two in each half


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

    def include(share: float, rows: Array, fit: LinearFit) -> None:
        block, places = only_block(fit.blocks), np.arange(len(rows))
        own, is_whole = no_weights(fit), len(rows) == problem.nobs
        for run in blocks(len(rows)):
            own[run] = block.design.take(places[run]) @ (share * fit.bread)
            weights[run if is_whole else rows[run]] += own[run]
        for total, (codes, count) in zip(influences, clusters):
            total += indicator(codes[rows], count, block.resid) @ own

    for share, rows, part in _parts(problem, pooled):
        include(-share, rows, part.least_squares(terms))
    include(2, np.arange(problem.nobs), level.within)
    return Jackknifed(weighted_fit(level, weights), [total @ level.centering for total in influences])
