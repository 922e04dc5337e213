"""A regression on smooth terms: its bins, its coefficients, and the corrected fit that bands rest on."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from unifinf._typing import Array, Orders
from unifinf.basis.terms import Term
from unifinf.covariance.dependence import Dependence
from unifinf.covariance.sampling import Sampling
from unifinf.curves.bias import Correction
from unifinf.curves.imse import Counts, Selector, binned, largest_feasible
from unifinf.curves.solution import Solution
from unifinf.estimators.estimate import Estimator
from unifinf.exceptions import InferenceWarning, warned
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
        return self._sampling()


@dataclass(frozen=True, eq=False)
class SeriesFit(RegressionFit):
    """The uncorrected fit is reported, and the centre is corrected for smoothing bias."""

    estimator: Estimator
    correction: Correction

    @classmethod
    def of(
        cls,
        estimator: Estimator,
        problem: Problem,
        dependence: Dependence,
        correction: Correction,
        small_sample: bool,
        counts: Counts | None = None,
        derivs: Sequence[Orders] | None = None,
    ) -> "SeriesFit":
        """Fit, choosing the bins (for `derivs`) and the lags unless they are given."""
        terms, solve = problem.terms, partial(correction.solutions, estimator, problem)
        if counts is None and any(term.spec.is_automatic for term in terms):
            selector = Selector(estimator, problem, dependence, derivs)
            wanted, dependence = selector.counts(), selector.dependence
            counts, (plain, center) = largest_feasible(terms, wanted, solve)
        else:
            wanted = counts = counts or [None] * len(terms)
            plain, center = solve(binned(terms, counts))
        dependence = dependence.settled(lambda: plain.estimate)
        return cls(
            dependence, small_sample, counts, wanted != counts, plain, plain, center, estimator, correction
        )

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
