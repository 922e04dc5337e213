"""The bins of a fit by instrumental variables.

nbins="adaptive" is the rule of Chen, Christensen and Kankanala (2024): the fewest bins whose fit is within
noise of every finer one, with an allowance in the band. But finer fits are so noisy that this test misses a
bias of several standard errors. So "auto" takes as many bins as the instruments can carry, up to those that
least squares would need.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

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
from unifinf.curves.imse import Counts, binned, fewest_bins, largest_feasible
from unifinf.curves.prediction import Held, TermPrediction
from unifinf.curves.solution import Solution
from unifinf.estimators.instrumented_series import InstrumentedEstimate, InstrumentedSeries
from unifinf.estimators.least_squares import LeastSquares
from unifinf.exceptions import Unidentified
from unifinf.rows.problem import Problem

_STEPS, _DOUBLINGS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64), (1, 2, 4, 8, 16, 32)
# The instruments are spent once their Cragg-Donald statistic is below this times the root of the rows. The
# limit grows with the sample, so that the band still shrinks.
_SPENT = 0.05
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
    terms, moves = list(problem.terms), estimator.exclusions.moves
    own = [k for k, term in enumerate(terms) if term.spec.is_automatic and moves(term.spec)]
    adaptive = [k for k in own if terms[k].spec.nbins == "adaptive" or not small_sample]
    for number in own:
        _require_ladder(terms[number])
    for number in adaptive:
        terms[number] = replace(terms[number], spec=replace(terms[number].spec, nbins=(1,)))
    choice = BinChoice([None] * len(terms))
    if any(term.spec.is_automatic for term in terms):
        plain = for_bands(replace(problem, terms=terms), small_sample)
        choice, _ = bin_choice(LeastSquares(), plain, dependence, correction.center, small_sample)
    problem, allowances = for_bands(problem, small_sample), dict(choice.allowances)
    counts = [[1] * len(terms[k].marginals) if k in own else each for k, each in enumerate(choice.counts)]
    if len(terms) > len(own):
        counts, _ = largest_feasible(problem.terms, counts, partial(_fit_center, problem, correction))
    for number in own:
        ladder = _Ladder(estimator, problem, counts, number)
        if number in adaptive:
            nbins, allowances[number] = ladder.by_lepski(dependence, small_sample)
        else:  # with no bias correction, a curve needs more bins than the floor of least squares
            nbins = ladder.carried(max(*choice.counts[number] or (), math.ceil(2 * fewest_bins(ladder.term))))
        counts[number] = [nbins] * len(terms[number].marginals)
    # Misfit that least squares finds in an endogenous curve may be its own bias.
    needed = [None if k in own else each for k, each in enumerate(choice.needed)]
    return replace(choice, counts=counts, allowances=allowances, needed=needed)


def _fit_center(problem: Problem, correction: Correction, terms: list[Term]) -> None:
    LeastSquares().fit(problem, [correction.center(term) for term in terms])


def _require_ladder(term: Term) -> None:
    if not term.spec.is_left_to_us or term.ndim > 1 or term.spec.basis == "wavelet":
        raise ValueError(
            f"With instruments, bins are chosen only for a spline in one variable, by nbins='auto' or "
            f"'adaptive'. Give {term.spec.label} a number of bins."
        )


@dataclass(frozen=True, eq=False)
class _Ladder:
    """Fits with more and more bins in one term."""

    estimator: InstrumentedSeries
    problem: Problem
    counts: Counts
    number: int

    @property
    def term(self) -> Term:
        return self.problem.terms[self.number]

    @property
    def root_rows(self) -> float:
        return math.sqrt(min(marginal.size for (marginal,) in self.term.marginals))

    def fits(self, steps: Iterable[int]) -> Iterator[tuple[int, list[Term], InstrumentedEstimate]]:
        """For as long as they are identified. Steps that ties in x leave without effect are skipped."""
        size, counts = 0, list(self.counts)
        for nbins in steps:
            counts[self.number] = [nbins] * len(self.term.marginals)
            terms = binned(self.problem.terms, counts)
            try:
                if terms[self.number].family.size > size:
                    yield nbins, terms, self.estimator.fit(self.problem, terms)
            except Unidentified:
                if size == 0:
                    raise
                return
            size = max(size, terms[self.number].family.size)

    def carried(self, most: int) -> int:
        """The first number of bins at which the instruments are spent, or else the most."""
        for nbins, _, estimate in self.fits([*(step for step in _STEPS if step < most), most]):
            strength = estimate.nobs * estimate.correlation**2 / estimate.space.excluded.shape[1]
            if strength < _SPENT * self.root_rows:
                return nbins
        return nbins

    def by_lepski(self, dependence: Dependence, small_sample: bool) -> AdaptiveChoice:
        """Bins double while the J coefficients and the correlation s have J sqrt(log J) / s <= 10 sqrt(n)."""
        fits = dict[int, Solution]()
        for nbins, terms, estimate in self.fits(_DOUBLINGS):
            size = terms[self.number].family.size / len(self.term.marginals)
            if fits and size * math.sqrt(math.log(size)) > 10 * self.root_rows * estimate.correlation:
                break
            fits[nbins] = Solution(self.problem, terms, estimate)
        # Each fit's errors at all points are combinations of a few, whose joint covariance is quick to sum.
        lefts, rights = zip(*(_factored(_loadings(fit, self.number)) for fit in fits.values()))
        estimates = [fit.estimate for fit in fits.values()]
        cov = joint_covariance(dependence.settled(lambda: estimates[0]), estimates, rights)
        roots = np.split(covariance_root(cov), np.cumsum(list(map(len, rights)))[:-1])
        values = [left @ right @ each.coefficients for left, right, each in zip(lefts, rights, estimates)]
        errors = [left @ root for left, root in zip(lefts, roots)]
        return lepski(list(fits), self.term, values, errors, small_sample)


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
