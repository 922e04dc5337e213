"""The centre of a band: the fit, corrected for its smoothing bias (Feng 2019, equations 2.9 to 2.11)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from unifinf.basis.terms import Term
from unifinf.curves.solution import Solution
from unifinf.estimators.estimate import Estimate, Estimator
from unifinf.estimators.identification import Identification
from unifinf.exceptions import CorrectionUnidentified, Unidentified
from unifinf.rows.design import Slot, slots
from unifinf.rows.problem import Problem

BiasCorrection = Literal["auto", "higher_order", "least_squares", "plugin"] | None
CORRECTIONS = ("auto", "higher_order", "least_squares", "plugin", None)


@dataclass(frozen=True)
class Correction:
    """The option `bias_correction`."""

    name: str | None
    spline: tuple[int, int] | None = None  # a degree and a smoothness that stand in for the higher order

    def solutions(
        self, estimator: Estimator, of_center: Estimator, problem: Problem, terms: list[Term]
    ) -> tuple[Solution, Solution]:
        """The fit of the terms, and the corrected fit, whose estimator may correct a bias of its own."""
        plain, center = problem.source.together(
            lambda: Solution(problem, terms, estimator.fit(problem, terms)),
            lambda: self._corrected(estimator, of_center, problem, terms),
        )
        return plain, center or plain

    def _corrected(
        self, estimator: Estimator, of_center: Estimator, problem: Problem, terms: list[Term]
    ) -> Solution | None:
        """None if it would be the fit itself."""
        higher = [self.center(term) for term in terms]
        if all(new.spec == old.spec for new, old in zip(higher, terms)):
            is_same = of_center is estimator or self.name is None
            return None if is_same else Solution(problem, terms, of_center.fit(problem, terms))
        try:
            if self.name in ("least_squares", "plugin"):
                _, corrected = stacked_fits(estimator, problem, terms, plugin=self.name == "plugin")
                return Solution(problem, terms, corrected)
            higher = [replace(new, fallback=old.spec) for new, old in zip(higher, terms)]
            return Solution(problem, higher, of_center.fit(problem, higher))
        except Unidentified as error:
            raise CorrectionUnidentified(
                f"The bias correction cannot be fitted. {error} Or fit with bias_correction=None."
            ) from error

    def center(self, term: Term) -> Term:
        """The basis that the correction fits, on the term's bins."""
        if self.name is None or term.is_saturated:
            return term
        if self.spline is not None:
            return replace(term.with_degree(*self.spline, "bspline"), is_drawn=True)
        needs_none = term.spec.basis == "legendre" or term.spec.nbins == "adaptive"
        return term if self.name == "auto" and needs_none else term.higher

    @property
    def words(self) -> str:
        if self.spline is not None:
            return f"spline of degree {self.spline[0]}, smoothness {self.spline[1]}"
        return {"least_squares": "least squares", "plugin": "plug-in"}.get(str(self.name), "higher order")


def stacked_fits(
    estimator: Estimator, problem: Problem, terms: Sequence[Term], *, plugin: bool
) -> tuple[Estimate, Estimate]:
    """The plain and the corrected estimate, on the columns of the terms and of their higher degrees.

    Both corrections take a guess at what the basis misses from the higher fit, regress the outcome less
    that guess on the basis, and add the guess back. The guess is the higher fit itself (equation 2.10), or
    for the plug-in its leading error (2.11).
    """
    count, higher = len(terms), [term.higher for term in terms]
    errors = [Slot(number, term.leading_error) for number, term in enumerate(terms)] if plugin else []
    plain = estimator.fit(problem, terms, slots(higher) + errors)
    starts, bread = plain.layout.starts, plain.bread.copy()
    high, rank = Identification(problem, plain.layout, plain.designs, plain.hessian).bread(higher, count)
    guess, guessed = high[starts[count] : starts[2 * count]], slice(starts[-1 - count], starts[-1])
    low = np.flatnonzero(np.diag(bread))
    bread[low] -= bread[np.ix_(low, low)] @ plain.hessian[low, guessed] @ guess
    bread[guessed] += guess
    return plain, replace(plain, bread=bread, coefficients=bread @ plain.moments, rank=rank)
