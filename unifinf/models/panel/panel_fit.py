"""A dynamic panel's fit by one of the estimators, and the distribution of that fit."""

from collections.abc import Sequence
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
from unifinf.estimators.two_stage import FirstStage, TwoStageLeastSquares
from unifinf.exceptions import CorrectionUnidentified, Unidentified
from unifinf.models.panel.analytic import Ahead, analytic
from unifinf.models.panel.half_panel import jackknife
from unifinf.models.panel.instrumental import Instruments, arellano_bond
from unifinf.models.panel.level import AverageEffect
from unifinf.models.panel.panel_problem import PanelProblem


class PanelEstimate(NamedTuple):
    """The estimate that is reported, and what its covariance is computed from."""

    terms: Sequence[Term]
    within: Estimate
    reported: Estimate
    noise: Estimate  # whose scores give the covariance
    influences: Sequence[Array] = ()  # of the clusters, where they are not those of `noise`
    first_stage: FirstStage | None = None


@dataclass(frozen=True)
class PanelMethod:
    """`name` is a bias correction of the within estimator, None for none, or "iv"."""

    name: str | None
    instruments: Instruments
    ahead: Ahead | None = None

    def estimate(self, problem: PanelProblem, dependence: Dependence, terms: Sequence[Term]) -> PanelEstimate:
        if self.name == "iv":
            iv = TwoStageLeastSquares(partial(arellano_bond, problem, self.instruments)).fit(problem, terms)
            return PanelEstimate(terms, iv.least_squares, iv, iv, first_stage=iv.first_stage)
        within = LeastSquares().fit(problem, terms)
        level = AverageEffect(problem, within)
        if self.name is None:
            return PanelEstimate(terms, within, within, within)
        if self.ahead is not None:
            return PanelEstimate(terms, within, analytic(level, self.instruments.dynamic, self.ahead), within)
        try:
            corrected, influences = jackknife(
                level, terms, dependence.groupings, pooled=self.name == "pooled"
            )
        except Unidentified as error:
            raise CorrectionUnidentified(
                f"The jackknife cannot fit the halves of the panel. In those: {error} Or fit with "
                "bias_correction='pooled'."
            ) from None
        return PanelEstimate(terms, within, corrected, corrected, influences)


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
        return self._clustered(dependence) if details.influences else dependence.published(details.noise)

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
