"""A dynamic panel's fit by one of the estimators, and the distribution of that fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from unifinf._linalg import outer_sum, positive_part
from unifinf._typing import Array
from unifinf.basis.terms import Term
from unifinf.covariance.dependence import Dependence
from unifinf.covariance.sampling import Sampling
from unifinf.curves.fit import RegressionFit
from unifinf.curves.imse import Counts, largest_feasible
from unifinf.curves.solution import Solution
from unifinf.estimators.estimate import Estimate
from unifinf.estimators.least_squares import LeastSquares
from unifinf.estimators.two_stage import FirstStage, TwoStageLeastSquares, second_stage
from unifinf.exceptions import CorrectionUnidentified, Unidentified
from unifinf.models.panel.analytic import Ahead, analytic
from unifinf.models.panel.gmm import PanelGMM
from unifinf.models.panel.half_panel import jackknife
from unifinf.models.panel.instrumental import Instruments, arellano_bond, moment_conditions
from unifinf.models.panel.level import AverageEffect
from unifinf.models.panel.outcome_lags import OutcomeLags
from unifinf.models.panel.panel_problem import PanelProblem
from unifinf.models.panel.persistence import Persistence
from unifinf.models.panel.specification import MomentConditions
from unifinf.rows.blocks import only_block


class PanelEstimate(NamedTuple):
    """The estimate that is reported, and what its covariance is computed from."""

    terms: Sequence[Term]
    within: Estimate
    reported: Estimate
    noise: Estimate  # whose scores give the covariance
    influences: Sequence[Array] = ()  # of the clusters, where they are not those of `noise`
    first_stage: FirstStage | None = None
    entity_influences: Array | None = None  # likewise
    moments: Callable[[], MomentConditions] | None = None
    persistence: Persistence | None = None
    loadings: Array | None = None  # of the persistence on the coefficients


@dataclass(frozen=True)
class PanelMethod:
    """`name` is a bias correction of the within estimator, None for none, "iv" or "gmm"."""

    name: str | None
    instruments: Instruments
    ahead: Ahead | None = None
    lags: OutcomeLags | None = None

    def estimate(self, problem: PanelProblem, dependence: Dependence, terms: Sequence[Term]) -> PanelEstimate:
        if self.name == "iv":
            iv = TwoStageLeastSquares(partial(arellano_bond, problem, self.instruments)).fit(problem, terms)
            moments = partial(moment_conditions, problem, self.instruments, iv, terms)
            return PanelEstimate(terms, iv.least_squares, iv, iv, first_stage=iv.first_stage, moments=moments)
        within = LeastSquares().fit(problem, terms)
        level = AverageEffect(problem, within)
        if self.name is None:
            return PanelEstimate(terms, within, within, within)
        if self.lags is not None:
            return _by_gmm(PanelGMM(problem, within, terms, self.instruments.dynamic, self.lags), terms)
        if self.ahead is not None:
            return PanelEstimate(terms, within, analytic(level, self.instruments.dynamic, self.ahead), within)
        clusters = [grouping.codes(problem.rows) for grouping in dependence.groupings]
        try:
            corrected, (*influences, by_entity) = jackknife(
                level,
                terms,
                [*clusters, (problem.entity, len(problem.lengths))],
                pooled=self.name == "pooled",
            )
        except Unidentified as error:
            raise CorrectionUnidentified(
                f"The jackknife cannot fit the halves of the panel. In those: {error} Or fit with "
                "bias_correction='pooled'."
            ) from None
        return PanelEstimate(terms, within, corrected, corrected, influences, entity_influences=by_entity)


def _by_gmm(gmm: PanelGMM, terms: Sequence[Term]) -> PanelEstimate:
    within, moments, first_stage = gmm.forward.within, gmm.moment_conditions(), gmm.first_stage()
    reported, noise = (
        replace(each, coefficients=gmm.coefficients) for each in (within, second_stage(within, gmm.weights))
    )
    estimate = PanelEstimate(terms, within, reported, noise, first_stage=first_stage, moments=lambda: moments)
    return estimate._replace(persistence=gmm.persistence, loadings=gmm.loadings)


@dataclass(frozen=True, eq=False)
class PanelFit(RegressionFit):
    """The reported fit is corrected for the bias that the effects cause, and is the centre of bands too."""

    method: str | None
    details: PanelEstimate

    @classmethod
    def of(
        cls,
        problem: PanelProblem,
        dependence: Dependence,
        method: PanelMethod,
        small_sample: bool,
        counts: Counts,
    ) -> "PanelFit":
        """Fit with so many bins, or with fewer of the automatic ones if the rows need that."""
        fitted, details = largest_feasible(
            problem.terms, counts, partial(method.estimate, problem, dependence)
        )
        reported = Solution(problem, details.terms, details.reported)
        plain = reported if method.name in (None, "iv") else Solution(problem, details.terms, details.within)
        dependence = dependence.settled(lambda: details.within)
        return cls(
            dependence,
            small_sample,
            fitted,
            fitted != counts,
            reported,
            plain,
            reported,
            method.name,
            details,
        )

    @cached_property
    def cov(self) -> Array:
        dependence, details = self.dependence, self.details
        if details.influences:
            return self._clustered(dependence)
        noise, problem = details.noise, self.reported.problem
        if self.method == "gmm" and dependence.groupings and problem.effects is not None:
            # Effects that lie within the clusters cost the cluster sums no degrees of freedom.
            nested = problem.effects.within(dependence.groupings[0].codes(only_block(problem.source))[0])
            noise = replace(noise, rank=noise.rank - sum(problem.effects.counts[k] - 1 for k in nested))
        return dependence.published(noise)

    @property
    def persistence(self) -> Persistence | None:
        """GMM's, with the interval that the chosen covariance gives."""
        found, loadings = self.details.persistence, self.details.loadings
        if found is None or loadings is None:
            return None
        return found.with_se(float(np.sqrt(max(loadings @ self.cov @ loadings, 0))))

    def entity_influences(self, problem: PanelProblem) -> Array:
        """Each entity's part in the error of the coefficients."""
        if self.details.entity_influences is not None:
            return self.details.entity_influences
        block, noise = only_block(self.details.noise.blocks), self.details.noise
        return block.design.sums_by(problem.entity, len(problem.lengths), block.resid) @ noise.bread

    def _clustered(self, dependence: Dependence) -> Array:
        parts = [
            grouping.sign * dependence.factor(self.details.noise, len(sums)) * outer_sum(sums)
            for grouping, sums in zip(dependence.groupings, self.details.influences)
        ]
        return np.sum(parts, axis=0)

    @property
    def noise(self) -> Estimate:
        return self.details.noise

    def _sampling(self) -> Sampling:
        dependence, details = self.dependence, self.details
        if not self.small_sample:
            return dependence.large_sample(self.cov)
        sampling = dependence.calibrated(details.noise)
        cov = sampling.cov
        if details.influences:
            # The halves' own influences, plus what leaving out a cluster adds to a sandwich.
            plain = replace(dependence, options=replace(dependence.options, correction=None))
            cov = positive_part(cov + self._clustered(plain) - plain.published(details.noise))
        return Sampling(cov, sampling.df)
