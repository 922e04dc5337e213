"""The level of a panel's curves, which the effects leave open."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unifinf._checks import check_size
from unifinf._linalg import dense
from unifinf._typing import Array
from unifinf.estimators.estimate import Estimate
from unifinf.estimators.two_stage import row_runs
from unifinf.models.panel.panel_problem import PanelProblem
from unifinf.rows.binned import BinnedDesign


@dataclass(frozen=True, eq=False)
class AverageEffect:
    """What puts a curve at the average effect: there the residuals have mean zero."""

    problem: PanelProblem
    within: Estimate

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.problem.level_groups)

    @cached_property
    def means(self) -> Array:
        """Of the regressors, with a row for each group."""
        groups, design = self.problem.level_groups, BinnedDesign(self.within.layout, self.problem.rows)
        return dense(design.sums_by(groups, len(self.sizes), 1 / self.sizes[groups]))

    @cached_property
    def constants(self) -> Array:
        """The coefficients of the function that is 1 in each group."""
        return self.sizes[:, None] * self.means @ self.within.bread

    @cached_property
    def centering(self) -> Array:
        """Times this, a row of coefficients gives a curve of the same shape with mean zero."""
        return np.eye(self.within.layout.size) - self.means.T @ self.constants

    def no_weights(self, nobs: int) -> Array:
        """Room for the weight of each of so many rows in each coefficient."""
        check_size(
            "The weights of this estimator", nobs * self.within.layout.size, "Use fewer bins or controls."
        )
        return np.zeros((nobs, self.within.layout.size))

    def impose(self, weights: Array) -> Array:
        """Change an estimator's weights on the rows, in place, so that its curves have this level."""
        groups, of_level = self.problem.level_groups, self.constants / self.sizes[:, None]
        for run in row_runs(len(weights)):
            weights[run] = weights[run] @ self.centering + of_level[groups[run]]
        return weights
