"""The estimator of method="gmm", which has no bias of order 1/T, whatever the number of periods.

Instruments in forward deviations give all the coefficients, but are weak for the persistence, the sum of
the slopes on the outcome's lags. So they fix the other coefficients for each value of the persistence, and
that value is found from two conditions: theirs, and the corrected within equation.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from unifinf._linalg import diagonal_scale, inverse_root
from unifinf._typing import Array
from unifinf.basis.terms import Term
from unifinf.estimators.estimate import Estimate
from unifinf.estimators.two_stage import FirstStage, row_runs
from unifinf.models.panel.forward import ForwardDeviations
from unifinf.models.panel.outcome_lags import OutcomeLags
from unifinf.models.panel.panel_problem import PanelProblem
from unifinf.models.panel.persistence import Persistence, persistence_interval
from unifinf.models.panel.roles import Roles
from unifinf.models.panel.specification import MomentConditions
from unifinf.models.panel.within_moment import WithinMoment, lag_slopes, usable_spells
from unifinf.rows.blocks import only_block

# The covariance of the two conditions is estimated from the entities.
_FEWEST_SPELLS = 8


class PanelGMM:
    """`coefficients`, and the `weights` on the rows' errors that give their error to first order."""

    def __init__(
        self,
        problem: PanelProblem,
        within: Estimate,
        terms: Sequence[Term],
        predetermined: Roles,
        lags: OutcomeLags,
    ) -> None:
        self.forward = ForwardDeviations(problem, within, terms, predetermined.columns(terms))
        self.weights = self.forward.weights()
        self.coefficients = only_block(within.designs).y @ self.weights
        self.persistence: Persistence | None = None
        self.loadings: Array | None = None  # of the persistence on the coefficients
        self._search = None
        has_noise = within.ssr > 1e-18 * problem.scaling.y_squares
        if has_noise and lags.loadings.any() and sum(map(len, usable_spells(problem))) >= _FEWEST_SPELLS:
            self._search = _Search(self.forward, self.weights, lags, lags.readers.columns(terms))
            self.persistence, self.loadings = self._search.interval, self._search.loadings
            self.coefficients = self._search.coefficients(self.persistence.center)
            self._search.reweight(self.weights)

    def first_stage(self) -> FirstStage:
        if self._search is None:
            return self.forward.first_stage(None)
        rank, strength = self.forward.first_stage(self._search.loadings)
        return FirstStage(rank + 1, strength)

    def moment_conditions(self) -> MomentConditions:
        """All the conditions, at the persistence that fits them best."""
        forward, search = self.forward, self._search
        coefficients = self.coefficients if search is None else search.coefficients(search.interval.best)
        resid = only_block(forward.within.designs).residuals(coefficients)
        by_entity = forward.problem.by_entity(forward.instruments, resid) @ forward.root
        scale = diagonal_scale(forward.within.hessian)
        if search is None:
            return MomentConditions(by_entity, forward.cross, scale)
        return MomentConditions(
            np.column_stack([by_entity, search.moment.by_entity(search.interval.best)]),
            np.vstack([forward.cross, search.moment.jacobian(search.interval.best)]),
            scale,
        )


class _Search:
    """The line of the coefficients that the instruments give for each persistence, and the point on it."""

    def __init__(self, forward: ForwardDeviations, weights: Array, lags: OutcomeLags, readers: Array) -> None:
        self._problem, within = forward.problem, forward.within
        values, slopes = lag_slopes(forward, lags, readers)
        self.loadings = lags.loadings @ slopes
        self._instrument = weights @ self.loadings
        step = self._instrument @ weights / (self._instrument @ self._instrument)
        unrestricted = only_block(within.designs).y @ weights
        self._line = np.array(
            [unrestricted - (lags.is_integrated + self.loadings @ unrestricted) * step, step]
        )
        self._lowest = min(-1.0, lags.is_integrated + self.loadings @ within.coefficients - 0.5)
        self.moment = WithinMoment(forward, lags, values, slopes, self._line)
        # Each entity's influence on the persistence, and on the coefficients for a given persistence.
        influences = np.array([self._problem.by_entity(weights, resid) for resid in self.moment.resid])
        self._own = influences @ self.loadings
        self._others = influences - self._own[..., None] * step

    def coefficients(self, persistence: float) -> Array:
        return self._line[0] + persistence * self._line[1]

    def _moments(self, persistence: float) -> Array:
        """The two conditions by entity, allowing for the error of the other coefficients."""
        within = self.moment.by_entity(persistence)
        if len(self.loadings) > 1:
            within -= [1, persistence] @ (self._others @ self.moment.jacobian(persistence))
        return np.column_stack([self._own[0] + persistence * self._own[1], within])

    def _within_equation(self, persistence: float) -> float:
        return float(self.moment.by_entity(persistence).sum())

    @cached_property
    def interval(self) -> Persistence:
        found = persistence_interval(
            self._moments, self._within_equation, self._lowest, self._problem.lengths
        )
        # Conditions that contradict each other can leave a sliver. So the standard error is at least half
        # of what it would be if the instruments did not move with the coefficients.
        slopes = -self.moment.resid[1] @ self._instruments(found.center)
        precision = np.linalg.norm(slopes @ self._root(found.center))
        return found.with_se(max(found.se, float(0.5 / precision)))

    def _instruments(self, persistence: float) -> Array:
        return np.column_stack([self._instrument, self.moment.instrument(persistence)])

    def _root(self, persistence: float) -> Array:
        moments = self._moments(persistence)
        return inverse_root(moments.T @ moments)

    def reweight(self, weights: Array) -> None:
        """Give the persistence the weights of the best mix of the conditions, scaled to its interval."""
        low, high, center = self.interval.low, self.interval.high, self.interval.center
        fall = [self._own[1].sum() * (low - high), self._within_equation(low) - self._within_equation(high)]
        root, jacobian, step = self._root(center), self.moment.jacobian(center), self._line[1]
        mix = root @ (fall @ root)
        mix *= self.interval.se / np.linalg.norm(self._moments(center) @ mix)
        instruments = self._instruments(center)
        instruments[:, 1] -= weights @ jacobian - self._instrument * (step @ jacobian)
        change = instruments @ mix - self._instrument
        for run in row_runs(len(weights)):
            weights[run] += np.outer(change[run], step)
