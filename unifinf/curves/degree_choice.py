"""degree="auto": the degree for which the given bins are nearest to optimal (Cattaneo et al. 2024)."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from unifinf.basis.terms import Term
from unifinf.covariance.dependence import Dependence
from unifinf.curves.imse import Selector
from unifinf.estimators.estimate import Estimator, NonlinearEstimator
from unifinf.estimators.least_squares import LeastSquares
from unifinf.rows.problem import Problem

_DEGREES = range(5)


def chosen_degrees(estimator: Estimator, problem: Problem, dependence: Dependence) -> dict[int, int]:
    """By the number of the term. Of equally near degrees the lowest is taken, as in binsreg."""
    numbers = [number for number, term in enumerate(problem.terms) if term.spec.chooses_degree]
    estimator = LeastSquares() if isinstance(estimator, NonlinearEstimator) else estimator
    distances: dict[int, list[float]] = {number: [] for number in numbers}
    for degree in _DEGREES if numbers else ():
        terms = [_trial(term, degree) if term.spec.chooses_degree else term for term in problem.terms]
        counts = Selector(estimator, replace(problem, terms=terms), dependence).counts()
        for number in numbers:
            distances[number].append(_distance(problem.terms[number], degree, counts[number] or []))
    return {number: int(np.argmin(each)) for number, each in distances.items()}


def with_degrees(problem: Problem, degrees: Mapping[int, int]) -> Problem:
    terms = [_of_degree(term, degrees[k]) if k in degrees else term for k, term in enumerate(problem.terms)]
    return replace(problem, terms=terms) if degrees else problem


def _of_degree(term: Term, degree: int) -> Term:
    return term.with_degree(degree, degree * (term.spec.basis == "bspline"))


def _trial(term: Term, degree: int) -> Term:
    spec = _of_degree(term, degree).spec
    knots = spec.knots if isinstance(spec.knots, str) else "quantile"
    return replace(term, spec=replace(spec, nbins="dpi", knots=knots))


def _distance(term: Term, degree: int, optimal: list[int]) -> float:
    """Summed over the groups. It is infinite if the values of x are too few for the degree's correction."""
    assert not isinstance(term.spec.nbins, str)
    given, cost = math.prod(term.spec.nbins) ** (1 / term.ndim), 1 + degree * (term.spec.basis == "piecewise")
    fewest = min(each.ndistinct for group in term.marginals for each in group)
    return math.inf if degree and fewest <= cost * given + degree else sum(abs(j - given) for j in optimal)
