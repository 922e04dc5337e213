"""Lee's bias correction (Theorem 3.3 and Corollary 4.2), from the covariance of errors with later lags."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from unifinf._linalg import indicator
from unifinf._typing import Array
from unifinf.estimators.estimate import Estimate
from unifinf.models.panel.level import AverageEffect
from unifinf.models.panel.panel_problem import PanelProblem
from unifinf.models.panel.roles import Roles
from unifinf.rows.blocks import only_block


@dataclass(frozen=True)
class Ahead:
    """The variables of each row one period later, or NaN. Matrices have one row per variable."""

    x: Sequence[Array]
    controls: Array


def truncation(problem: PanelProblem) -> int:
    """The paper's J, which it bounds by the order of the cube root of T."""
    return round(float(problem.lengths.mean()) ** (1 / 3))


def analytic(level: AverageEffect, dynamic: Roles, ahead: Ahead) -> Estimate:
    """The within fit, with its coefficients moved by the inverse Gram matrix times N times equation 11.

    That equation pairs the basis at y[t + j] with the residual at t; the theorem misprints it as t + j.
    Regressors are centred, since the sum would otherwise depend on the constant that the basis holds.
    """
    problem, within = level.problem, level.within
    past = _past_residuals(problem, only_block(within.blocks).resid)
    score = np.zeros(within.layout.size)
    for number in np.flatnonzero(dynamic.terms).tolist():
        columns = within.layout.of_term(number)
        score[columns] = _term_score(level, number, ahead.x[number], past)[columns]
    centered = np.nan_to_num(ahead.controls - _group_means(problem))
    score[within.layout.controls] = problem.scaling.whitening @ (centered @ past * dynamic.controls)
    return replace(within, coefficients=within.coefficients + within.bread @ score @ level.centering)


def _past_residuals(problem: PanelProblem, resid: Array) -> Array:
    """For each row, the Bartlett-weighted sum of the residuals up to it, over its entity's T."""
    lags, padded = truncation(problem), np.append(resid, 0)
    total = sum((1 - lag / (lags + 1)) * padded[problem.earlier(lag)] for lag in range(lags + 1))
    return total / problem.lengths[problem.entity]


def _term_score(level: AverageEffect, number: int, x: Array, past: Array) -> Array:
    problem, known = level.problem, ~np.isnan(x).any(axis=0)
    by = problem.rows.by[number]
    basis = level.within.layout.term_matrix(number, x[:, known], None if by is None else by[known])
    totals = np.bincount(problem.level_groups[known], past[known], len(level.sizes))
    return basis.T @ past[known] - totals @ level.means


def _group_means(problem: PanelProblem) -> Array:
    """For each row, the means of the controls where its level is set."""
    groups = problem.level_groups
    sizes = np.bincount(groups)
    means = indicator(groups, len(sizes), 1 / sizes[groups]) @ problem.raw_controls().T
    return (means + problem.scaling.means)[groups].T
