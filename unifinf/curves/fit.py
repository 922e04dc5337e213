"""Series regression: the bins, the fit, and the corrected fit that inference rests on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy import linalg

from unifinf._linalg import repaired
from unifinf._typing import Array, Orders
from unifinf.basis.terms import Term
from unifinf.covariance.calibrated import calibrated
from unifinf.covariance.published import Covariance
from unifinf.curves.bias import Stacked
from unifinf.curves.imse import Counts, Selector, binned, largest_feasible
from unifinf.estimators.estimate import LinearFit
from unifinf.exceptions import CorrectionUnidentified, Unidentified
from unifinf.inference.process import Sampling
from unifinf.rows.problem import Problem, free_columns

BiasCorrection = Literal["auto", "higher_order", "least_squares", "plugin"] | None


@dataclass(frozen=True)
class Method:
    """How the centre of a band is made, and how its variance."""

    correction: str | None
    small_sample: bool
    curve: tuple[int, int] | None = None  # a spline that stands in for the higher order

    def center_terms(self, terms: Sequence[Term]) -> list[Term]:
        """The terms that the corrected fit has in place of these."""
        return [self._center_term(term) for term in terms]

    def _center_term(self, term: Term) -> Term:
        if self.correction is None or term.is_saturated:
            return term
        if self.curve is not None:
            return replace(term.with_degree(*self.curve, "bspline"), is_drawn=True)
        return term if self.correction == "auto" and term.spec.basis == "legendre" else term.higher


@dataclass(frozen=True, eq=False)
class Solution:
    """A linear fit with the terms of its first slots, which carry the intercept."""

    problem: Problem
    terms: Sequence[Term]
    fit: LinearFit

    def constant(self, number: int = 0, group: int | None = None) -> Array:
        """The coefficients of a term that make the function 1, in a group or in all."""
        result = np.zeros(self.fit.layout.size)
        result[self.fit.layout.columns(number)] = self.terms[number].constant(group)
        return result

    @cached_property
    def coefficients(self) -> Array:
        """For the outcome itself, and the whitened controls."""
        return self.fit.coefficients + self.problem.scaling.y_mean * self.constant()

    @cached_property
    def free(self) -> Array:
        return free_columns(self.fit.layout, self.terms)

    @cached_property
    def to_public(self) -> Array:
        """The map to the coefficients of the documented bases and of the controls as they were given."""
        scaling, controls = self.problem.scaling, self.fit.layout.controls
        blocks = [basis.to_public for term in self.terms for basis in term.bases]
        result = linalg.block_diag(*blocks, scaling.whitening.T)
        # Centring the controls moved the level; and a later term's constant goes to the term that has it.
        result[:, controls] -= np.outer(result @ self.constant(), scaling.whitening @ scaling.means)
        for number, group, column in self._dropped():
            surplus = result @ (self.constant(number, group) - self.constant(self._holder(number), group))
            result -= np.outer(surplus / surplus[column], result[column])
        return result[self.free]

    def _holder(self, number: int) -> int:
        """The first term that has the constants which this one gave up."""
        first = next(k for k, term in enumerate(self.terms) if term.by == self.terms[number].by)
        return first if first < number else 0

    def _dropped(self) -> list[tuple[int, int | None, int]]:
        layout, found = self.fit.layout, []
        for number, term in enumerate(self.terms):
            columns = np.setdiff1d(layout.columns(number), self.free)
            by_group = self.terms[self._holder(number)].by == term.by
            found += [
                (number, group if by_group else None, int(column)) for group, column in enumerate(columns)
            ]
        return found

    @property
    def names(self) -> list[str]:
        names = [name for term in self.terms for name in term.names] + self.problem.control_names
        return [names[column] for column in self.free]


@dataclass(frozen=True, eq=False)
class Regression:
    """The estimate, the centre of its bands, and the choices that led to them."""

    problem: Problem
    covariance: Covariance
    method: Method
    counts: Counts
    estimate: Solution
    center: Solution
    wanted: Counts | None = None  # what the selector chose, if the rows could not identify that many

    @classmethod
    def fit(
        cls,
        problem: Problem,
        covariance: Covariance,
        method: Method,
        counts: Counts | None = None,
        *,
        terms: Sequence[Term] | None = None,
        derivs: Sequence[Orders] | None = None,
    ) -> "Regression":
        """Fit, choosing the bins (for `derivs`) and the lags unless they are given."""
        terms = problem.terms if terms is None else terms

        def attempt(chosen: list[Term]) -> tuple[Solution, Solution]:
            return _solutions(problem, chosen, method)

        if counts is None and any(term.spec.is_automatic for term in terms):
            selector = Selector(problem, terms, covariance, derivs)
            wanted = selector.counts()
            counts, solutions = largest_feasible(terms, wanted, attempt)
            return cls(
                problem, selector.covariance, method, counts, *solutions, None if wanted == counts else wanted
            )
        counts = counts or [None] * len(terms)
        solutions = attempt(binned(terms, counts))
        return cls(problem, covariance.settled(solutions[0].fit), method, counts, *solutions)

    @property
    def terms(self) -> Sequence[Term]:
        return self.estimate.terms

    @property
    def is_corrected(self) -> bool:
        return self.center is not self.estimate

    @cached_property
    def cov(self) -> Array:
        """The published covariance of the estimate's coefficients."""
        return self.covariance.published(self.estimate.fit)

    @cached_property
    def sampling(self) -> Sampling:
        """The law of the centre's coefficients."""
        self.covariance.warn_if_few()
        sampling, fit, scaling = self._sampling(), self.center.fit, self.problem.scaling
        # An exact fit leaves only rounding error, which must not pass for noise against which to test.
        rounding = 1e-18 * scaling.y_squares + 1e-26 * scaling.total_weight * scaling.y_mean**2
        if np.sum(sampling.cov * fit.gram) < fit.rank * rounding / fit.nobs:
            return Sampling(fit.sandwich(rounding * fit.gram))
        return sampling

    def _sampling(self) -> Sampling:
        if self.method.small_sample:
            return calibrated(self.covariance, self.center.fit)
        cov = self.covariance.published(self.center.fit) if self.is_corrected else self.cov
        may_be_indefinite = self.covariance.options.has_lags or len(self.covariance.clusters) == 2
        return Sampling(repaired(cov) if may_be_indefinite else cov)

    def per_term(self, values: Sequence[Any]) -> Any:
        """The one value, or a dict of them by term."""
        return (
            values[0]
            if len(values) == 1
            else {term.spec.label: value for term, value in zip(self.terms, values)}
        )


def _solutions(problem: Problem, terms: list[Term], method: Method) -> tuple[Solution, Solution]:
    estimate = Solution(problem, terms, problem.least_squares(terms))
    higher = method.center_terms(terms)
    if all(new.spec == old.spec for new, old in zip(higher, terms)):
        return estimate, estimate
    try:
        if method.correction in ("least_squares", "plugin"):
            stacked = Stacked(problem, terms, plugin=method.correction == "plugin")
            return estimate, Solution(problem, terms, stacked.corrected())
        return estimate, Solution(problem, higher, problem.least_squares(higher))
    except Unidentified as error:
        raise CorrectionUnidentified(
            f"The bias correction cannot be fitted. {error} Or fit with bias_correction=None."
        ) from None
