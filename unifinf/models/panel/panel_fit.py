"""A dynamic panel's fit by one of the estimators, and the law of that fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from unifinf._linalg import outer_sum, positive_part, repaired
from unifinf._typing import Array
from unifinf.basis.terms import Term
from unifinf.covariance.calibrated import calibrated
from unifinf.covariance.published import Covariance
from unifinf.curves.fit import Method, Regression, Solution
from unifinf.curves.imse import Counts, largest_feasible
from unifinf.estimators.estimate import LinearFit
from unifinf.exceptions import CorrectionUnidentified, Unidentified
from unifinf.inference.process import Sampling
from unifinf.models.panel.analytic import Ahead, analytic
from unifinf.models.panel.half_panel import jackknife
from unifinf.models.panel.instrumental import FirstStage, Instruments, instrumental
from unifinf.models.panel.panel_problem import PanelProblem, PanelSolution
from unifinf.models.panel.weighted import Level


@dataclass(frozen=True, eq=False)
class Estimate:
    """The fit that is reported, and what its covariance is computed from."""

    terms: Sequence[Term]
    level: Level
    reported: LinearFit
    noise: LinearFit
    influences: Sequence[Array] = ()  # of the clusters, where they are not those of `noise`
    first_stage: FirstStage | None = None


@dataclass(frozen=True)
class Estimator:
    """`name` is a bias correction of the within estimator, None for none, or "iv"."""

    name: str | None
    instruments: Instruments
    ahead: Ahead | None = None

    def __call__(self, problem: PanelProblem, covariance: Covariance, terms: Sequence[Term]) -> Estimate:
        within = problem.least_squares(terms)
        level = Level(problem, within)
        if self.name is None:
            return Estimate(terms, level, within, within)
        if self.name == "analytic":
            assert self.ahead is not None
            return Estimate(terms, level, analytic(level, self.instruments.dynamic, self.ahead), within)
        if self.name == "iv":
            fit, first_stage = instrumental(level, terms, self.instruments)
            return Estimate(terms, level, fit, fit, first_stage=first_stage)
        groupings = covariance.groupings if covariance.kind == "cluster" else []
        try:
            fit, influences = jackknife(level, terms, groupings, pooled=self.name == "pooled")
        except Unidentified as error:
            raise CorrectionUnidentified(
                f"The jackknife cannot fit the halves of the panel. In those: {error} Or fit with "
                "bias_correction='pooled'."
            ) from None
        return Estimate(terms, level, fit, fit, influences)


@dataclass(frozen=True, eq=False, kw_only=True)
class PanelRegression(Regression):
    """Both `estimate` and `center` are the reported fit, which is bias-corrected."""

    details: Estimate

    @classmethod
    def of(
        cls,
        problem: PanelProblem,
        covariance: Covariance,
        estimator: Estimator,
        small_sample: bool,
        counts: Counts,
    ) -> "PanelRegression":
        """Fit with so many bins, or with fewer of the automatic ones if the rows need that."""
        fitted, details = largest_feasible(problem.terms, counts, partial(estimator, problem, covariance))
        solution = PanelSolution(problem, details.terms, details.reported)
        method, wanted = Method(estimator.name, small_sample), None if fitted == counts else counts
        settled = covariance.settled(details.level.within)
        return cls(problem, settled, method, fitted, solution, solution, wanted, details=details)

    @cached_property
    def uncorrected(self) -> Solution:
        if self.method.correction in (None, "iv"):
            return self.center
        return PanelSolution(self.problem, self.terms, self.details.level.within)

    @cached_property
    def cov(self) -> Array:
        covariance, details = self.covariance, self.details
        return self._clustered(covariance) if details.influences else covariance.published(details.noise)

    def _clustered(self, covariance: Covariance) -> Array:
        parts = [
            grouping.sign * covariance.factor(self.details.noise, len(sums)) * outer_sum(sums)
            for grouping, sums in zip(covariance.groupings, self.details.influences)
        ]
        return np.sum(parts, axis=0)

    @cached_property
    def sampling(self) -> Sampling:
        covariance, details = self.covariance, self.details
        covariance.warn_if_few()
        if not self.method.small_sample:
            may_be_indefinite = covariance.options.has_lags or len(covariance.clusters) == 2
            return Sampling(repaired(self.cov) if may_be_indefinite else self.cov)
        sampling = calibrated(covariance, details.noise)
        cov = sampling.cov
        if details.influences:
            # The halves' own influences, plus what leaving out a cluster adds to a sandwich.
            plain = replace(covariance, options=replace(covariance.options, correction=None))
            cov = positive_part(cov + self._clustered(plain) - plain.published(details.noise))
        return Sampling(cov, sampling.df)
