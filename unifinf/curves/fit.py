"""A regression on smooth terms: its bins, its coefficients, and the corrected fit that bands rest on."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from unifinf._typing import Array, Orders
from unifinf.basis.terms import Term
from unifinf.covariance.dependence import Dependence
from unifinf.covariance.neighbours import Neighbours
from unifinf.covariance.pooling import lacks_events, pooled
from unifinf.covariance.sampling import Sampling
from unifinf.curves.bias import Correction
from unifinf.curves.bin_choice import BinChoice, bin_choice, for_bands
from unifinf.curves.degree_choice import chosen_degrees, with_degrees
from unifinf.curves.imse import Counts, binned, largest_feasible
from unifinf.curves.solution import Solution
from unifinf.estimators.estimate import Estimate, Estimator, NonlinearEstimator
from unifinf.exceptions import InferenceWarning, warn, warned
from unifinf.rows.problem import Problem


@dataclass(frozen=True, eq=False)
class RegressionFit(ABC):
    """The solutions of one regression, and the choices that led to them."""

    dependence: Dependence
    small_sample: bool
    counts: Counts
    is_reduced: bool  # whether the rows could not identify as many bins as were chosen
    reported: Solution  # behind params and predict
    uncorrected: Solution
    center: Solution  # of bands and tests

    @property
    def problem(self) -> Problem:
        return self.reported.problem

    @property
    def terms(self) -> Sequence[Term]:
        return self.reported.terms

    @property
    @abstractmethod
    def cov(self) -> Array:
        """The published covariance of the reported coefficients."""

    @abstractmethod
    def _sampling(self) -> Sampling:
        """The distribution of the centre's coefficients."""

    @cached_property
    def sampling(self) -> Sampling:
        warned(self.dependence.warnings(), InferenceWarning)
        influences = partial(self.dependence.influences, self.noise, self.small_sample)
        return replace(self._sampling(), influences=influences)

    @property
    def noise(self) -> Estimate:
        """The estimate whose scores give the centre's covariance."""
        return self.center.estimate

    @cached_property
    def _by_term(self) -> dict[int, Sampling]:
        return {}

    def sampling_of(self, number: int) -> Sampling:
        """For the curve of one term: the variance is steadied by that of neighbours in its variable."""
        if number not in self._by_term:
            term = self.terms[number]
            pools = self.small_sample and self.dependence.pools(term)
            sampling, neighbours = self.problem.source.together(
                lambda: self.sampling,
                lambda: Neighbours.of(self.noise, self.terms, number) if pools else None,
            )
            is_leave_out = self.small_sample and callable(sampling.df)
            if is_leave_out and pools:
                sampling = pooled(sampling, self.dependence, self.noise, self.terms, number, neighbours)
            elif is_leave_out and lacks_events(sampling, self.noise, number):
                warn(
                    f"{self.problem.outcome} hardly varies in some bins of {term.spec.label}, so the band "
                    "there is too narrow: leave nbins out, or fit with cov_kwds={'pool': True}.",
                    InferenceWarning,
                )
            self._by_term[number] = sampling
        return self._by_term[number]


@dataclass(frozen=True, eq=False)
class SeriesFit(RegressionFit):
    """The uncorrected fit is reported, and the centre is corrected for smoothing bias."""

    estimator: Estimator
    correction: Correction
    choice: BinChoice

    @classmethod
    def of(
        cls,
        estimator: Estimator,
        problem: Problem,
        dependence: Dependence,
        correction: Correction,
        small_sample: bool,
        saved: BinChoice | None = None,
        derivs: Sequence[Orders] | None = None,
    ) -> "SeriesFit":
        """Fit, choosing the bins (for `derivs`) and the lags unless they are given."""
        degrees = saved.degrees if saved else chosen_degrees(estimator, problem, dependence)
        problem = for_bands(with_degrees(problem, degrees), small_sample)
        is_adjusted = small_sample and isinstance(estimator, NonlinearEstimator)
        of_center = estimator.for_bands() if is_adjusted else estimator  # type: ignore[attr-defined]
        terms, solve = problem.terms, partial(correction.solutions, estimator, of_center, problem)
        if saved is None and any(term.spec.is_automatic for term in terms):
            choice, dependence = bin_choice(
                of_center, problem, dependence, correction.center, small_sample, derivs
            )
            counts, (plain, center) = largest_feasible(terms, choice.counts, solve)
        else:
            choice = saved or BinChoice([None] * len(terms))
            counts, (plain, center) = choice.counts, solve(binned(terms, choice.counts))
        dependence, is_reduced = dependence.settled(lambda: plain.estimate), counts != choice.counts
        solutions, choice = (plain, plain, center), replace(choice, degrees=degrees)
        return cls(dependence, small_sample, counts, is_reduced, *solutions, estimator, correction, choice)

    def sampling_of(self, number: int) -> Sampling:
        sampling, allowance = super().sampling_of(number), self.choice.allowances.get(number)
        return sampling if allowance is None else replace(sampling, allowance=allowance)

    @property
    def is_corrected(self) -> bool:
        return self.center is not self.uncorrected

    @cached_property
    def cov(self) -> Array:
        return self.dependence.published(self.reported.estimate)

    def _sampling(self) -> Sampling:
        dependence, estimate, scaling = self.dependence, self.center.estimate, self.problem.scaling
        if self.small_sample:
            sampling = dependence.calibrated(estimate)
        else:
            sampling = dependence.large_sample(
                dependence.published(estimate) if self.is_corrected else self.cov
            )
        # An exact fit leaves only rounding error, which must not pass for noise against which to test.
        rounding = 1e-18 * scaling.y_squares + 1e-26 * scaling.total_weight * scaling.y_mean**2
        if np.sum(sampling.cov * estimate.hessian) < estimate.rank * rounding / estimate.nobs:
            return Sampling(estimate.sandwich(rounding * estimate.hessian))
        return sampling
