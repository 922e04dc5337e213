"""The number of bins in a panel: Lee's Remark 3.4, and more where the data show that it is too few.

The corrections remove the bias that the effects cause, not that of smoothing. So a band needs more bins
than the selectors of series regression choose, which balance that bias against the variance.
"""

import math
from functools import partial

from scipy import special

from unifinf.basis import wavelet
from unifinf.basis.terms import Term
from unifinf.covariance.dependence import Dependence
from unifinf.curves.imse import Counts, Selector, binned, largest_feasible
from unifinf.estimators.estimate import Estimate
from unifinf.estimators.least_squares import LeastSquares
from unifinf.exceptions import Unidentified
from unifinf.models.panel.panel_problem import PanelProblem

# Bins are doubled while the F test prefers that at this level.
_LEVEL = 0.01
_MOST_COEFFICIENTS = 400
_FEWEST_ROWS_PER_COEFFICIENT = 10


def choose_bins(problem: PanelProblem, dependence: Dependence) -> Counts:
    """The rule is for nbins="auto". A term that names a selector gets that."""
    terms = problem.terms
    if any(term.spec.nbins == "adaptive" for term in terms):
        raise ValueError("nbins='adaptive' is not available for panels. Leave nbins out, or give a number.")
    ruled = [k for k, term in enumerate(terms) if term.spec.is_automatic and term.spec.nbins == "auto"]
    counts: Counts = [None] * len(terms)
    if sum(term.spec.is_automatic for term in terms) > len(ruled):
        counts = Selector(LeastSquares(), problem, dependence).counts()
    for number in ruled:
        counts[number] = [_rule(terms[number], each[0].size) for each in terms[number].marginals]
    if ruled:
        counts, fit = largest_feasible(terms, counts, partial(LeastSquares().fit, problem))
        start = counts
        # For default bands, the rule's own bins count as a doubling if the test prefers them to half as many.
        bent = [k for k in ruled if terms[k].avoids_heaps and _half_is_rejected(problem, counts, fit, k)]
        for number in ruled:
            counts, fit = _doubled_while_better(problem, counts, fit, number)
        # The last doubling can fail to show a bias that is still large enough to spoil a band.
        for number in (number for number in ruled if number in bent or counts[number] != start[number]):
            counts = _scaled(counts, number, 2 if terms[number].spec.basis == "wavelet" else 1.5)
    return counts


def _rule(term: Term, nobs: int) -> int:
    """(NT)^(1/5) cells in all."""
    count = math.ceil(nobs ** (1 / (5 * term.ndim)) - 1e-9)
    if term.spec.basis != "wavelet":
        return count
    return max(1 << (count - 1).bit_length(), wavelet.fewest_bins(term.degree))


def _scaled(counts: Counts, number: int, factor: float) -> Counts:
    return [
        [math.ceil(factor * count) for count in each] if each and k == number else each
        for k, each in enumerate(counts)
    ]


def _doubled_while_better(
    problem: PanelProblem, counts: Counts, fit: Estimate, number: int
) -> tuple[Counts, Estimate]:
    most = min(_MOST_COEFFICIENTS, fit.df_resid / _FEWEST_ROWS_PER_COEFFICIENT)
    while len(fit.layout.of_term(number)) * 2 ** problem.terms[number].ndim <= most:
        doubled = _scaled(counts, number, 2)
        try:
            finer = LeastSquares().fit(problem, binned(problem.terms, doubled))
        except Unidentified:
            break
        if not _is_better(problem, finer, fit):
            break
        counts, fit = doubled, finer
    return counts, fit


def _half_is_rejected(problem: PanelProblem, counts: Counts, fit: Estimate, number: int) -> bool:
    try:
        coarser = LeastSquares().fit(problem, binned(problem.terms, _scaled(counts, number, 0.5)))
    except Unidentified:
        return False
    return _is_better(problem, fit, coarser)


def _is_better(problem: PanelProblem, finer: Estimate, coarser: Estimate) -> bool:
    """By the F test."""
    if (added := finer.rank - coarser.rank) < 1:
        return False
    noise = max(finer.sigma2, 1e-20 * problem.scaling.y_squares / problem.nobs)
    return bool(coarser.ssr - finer.ssr > noise * added * special.fdtri(added, finer.df_resid, 1 - _LEVEL))
