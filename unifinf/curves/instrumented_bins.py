"""The bins of a fit by instrumental variables (Chen, Christensen and Kankanala 2024).

An endogenous curve's bins double for as long as the instruments can carry them. The choice is the fewest whose
fit is within noise of every finer one, and the band allows for that choice and for the bias that remains.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from unifinf._linalg import covariance_root
from unifinf._typing import Array
from unifinf.basis.terms import Term
from unifinf.covariance.averages import joint_covariance
from unifinf.covariance.dependence import Dependence
from unifinf.curves.adaptive import AdaptiveChoice, lepski
from unifinf.curves.bias import Correction
from unifinf.curves.bin_choice import BinChoice, bin_choice, for_bands
from unifinf.curves.imse import Counts, binned, largest_feasible
from unifinf.curves.prediction import Held, TermPrediction
from unifinf.curves.solution import Solution
from unifinf.estimators.instrumented_series import InstrumentedSeries
from unifinf.estimators.least_squares import LeastSquares
from unifinf.exceptions import Unidentified
from unifinf.rows.problem import Problem

_LADDER = (1, 2, 4, 8, 16, 32)
_POINTS = 101


@dataclass(frozen=True)
class ExogenousCorrection(Correction):
    """By default only exogenous curves are corrected: a degree more asks far more of the instruments."""

    endogenous: frozenset[str] = frozenset()  # the labels of the others

    def center(self, term: Term) -> Term:
        return term if self.name == "auto" and term.spec.label in self.endogenous else super().center(term)


def instrumented_choice(
    estimator: InstrumentedSeries,
    problem: Problem,
    dependence: Dependence,
    correction: Correction,
    small_sample: bool,
) -> BinChoice:
    """Exogenous curves get the bins of least squares. The others are then chosen in turn."""
    terms = list(problem.terms)
    own = [
        k for k, term in enumerate(terms) if term.spec.is_automatic and estimator.exclusions.moves(term.spec)
    ]
    for number in own:
        _require_ladder(terms[number])
        terms[number] = replace(terms[number], spec=replace(terms[number].spec, nbins=(1,)))
    choice = BinChoice([None] * len(terms))
    if any(term.spec.is_automatic for term in terms):
        plain = for_bands(replace(problem, terms=terms), small_sample)
        choice, _ = bin_choice(LeastSquares(), plain, dependence, correction.center, small_sample)
    problem, allowances = for_bands(problem, small_sample), dict(choice.allowances)
    counts = [[1] * len(terms[k].marginals) if k in own else each for k, each in enumerate(choice.counts)]
    if len(terms) > len(own):
        counts, _ = largest_feasible(
            problem.terms,
            counts,
            lambda binned: LeastSquares().fit(problem, list(map(correction.center, binned))),
        )
    for number in own:
        nbins, allowances[number] = _choose(estimator, problem, dependence, counts, number, small_sample)
        counts[number] = [nbins] * len(terms[number].marginals)
    return replace(choice, counts=counts, allowances=allowances)


def _require_ladder(term: Term) -> None:
    if not term.spec.is_left_to_us or term.ndim > 1 or term.spec.basis == "wavelet":
        raise ValueError(
            f"With instruments, bins are chosen only for a spline in one variable, by nbins='auto'. Give "
            f"{term.spec.label} a number of bins."
        )


def _choose(
    estimator: InstrumentedSeries,
    problem: Problem,
    dependence: Dependence,
    counts: Counts,
    number: int,
    small_sample: bool,
) -> AdaptiveChoice:
    fits = _ladder(estimator, problem, counts, number)
    # Each fit's errors at all points are combinations of a few, whose joint covariance is quick to sum.
    factors = [_factored(_loadings(fit, number)) for fit in fits]
    dependence = dependence.settled(lambda: fits[0].estimate)
    cov = joint_covariance(dependence, [fit.estimate for fit in fits], [right for _, right in factors])
    roots = np.split(covariance_root(cov), np.cumsum([len(right) for _, right in factors])[:-1])
    values = [left @ right @ fit.estimate.coefficients for (left, right), fit in zip(factors, fits)]
    errors = [left @ root for (left, _), root in zip(factors, roots)]
    return lepski(_LADDER[: len(fits)], problem.terms[number], values, errors, small_sample)


def _ladder(estimator: InstrumentedSeries, problem: Problem, counts: Counts, number: int) -> list[Solution]:
    """Up to the last fit whose J coefficients have J sqrt(log J) / s <= 10 sqrt(n).

    There s is the smallest canonical correlation between the regressors and the instruments.
    """
    groups, fits = len(problem.terms[number].marginals), list[Solution]()
    n = min(marginal.size for (marginal,) in problem.terms[number].marginals)
    for nbins in _LADDER:
        terms = binned(problem.terms, [[nbins] * groups if k == number else c for k, c in enumerate(counts)])
        size = terms[number].family.size / groups
        if fits and terms[number].family.size == fits[-1].terms[number].family.size:
            break
        try:
            estimate = estimator.fit(problem, terms)
        except Unidentified:
            if not fits:
                raise
            break
        if fits and size * math.sqrt(math.log(size)) > 10 * math.sqrt(n) * estimate.correlation:
            break
        fits.append(Solution(problem, terms, estimate))
    return fits


def _loadings(fit: Solution, number: int) -> Array:
    """Of each group's curve, at evenly spaced quantiles."""
    spreads, shares = fit.terms[number].spreads, np.linspace(0, 1, _POINTS)
    prediction = TermPrediction(fit, number, Held(np.tile(fit.problem.scaling.means, (len(spreads), 1))))
    points = [np.unique(spread.marginal.quantile(shares))[None] for (spread,) in spreads]
    return np.vstack([prediction.at(x, (0,), group).toarray() for group, x in enumerate(points)])


def _factored(loadings: Array) -> tuple[Array, Array]:
    """As a product through its rank. The right factor is a set of its own rows, whatever the units."""
    _, triangle, order = linalg.qr(loadings.T, mode="economic", pivoting=True)
    right = loadings[
        np.sort(order[: np.count_nonzero(np.abs(np.diag(triangle)) > 1e-9 * abs(triangle[0, 0]))])
    ]
    return loadings @ np.linalg.pinv(right), right
