"""nbins="auto": enough bins that the bias is small beside the standard error, at every x.

A rule that minimises the integrated error lets a noisy stretch set the bins for a quiet one, where the
bias is then many standard errors. This rule takes the larger of two numbers:

- a floor, which grows with the sample and with how much the noise differs along x;
- a multiple of the fewest bins on which a test, weighted by precision, finds no misfit.

The tests run on means by narrow strips of x, so the rows are read only for one pilot fit.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy import special

from unifinf._linalg import banded_residuals, inverse_root, rows_times
from unifinf._typing import Array
from unifinf.basis.terms import Term
from unifinf.covariance.dependence import Dependence
from unifinf.covariance.local_variance import LocalVariance, ResidualSums, local_variance
from unifinf.curves.imse import Counts, allowed_bins, effective_size, fewest_bins, largest_feasible
from unifinf.estimators.estimate import Estimate, Estimator, FittedBlock, informative_share
from unifinf.exceptions import Unidentified
from unifinf.rows.problem import Problem
from unifinf.rows.strips import Strips

# A test on J bins has the level _LEVEL / J, at most a tenth, so that chance alone seldom leads to many bins.
_LEVEL = 0.4
# The test against all departures at once has many degrees of freedom, so an error in the variance would
# mislead it. It is there for swings too fast for four times the bins, and only has to catch gross ones.
_GROSS_LEVEL = 1e-8
# A hint of misfit is enough for more bins, but a warning takes a level this many times lower.
_FOR_WARNING = 100
# A test misses a bias of two or three standard errors. At a kink, this margin divides that by four.
_MARGIN = 2.5
_FLOOR, _MOST_UNEVEN = 1.15, 4
_ROWS_PER_BIN = 10
_PILOTS = 4


def undersmoothed(
    estimator: Estimator,
    problem: Problem,
    dependence: Dependence,
    center: Callable[[Term], Term],
    counts: Counts,
) -> tuple[Counts, Counts]:
    """`counts`, with those of the undersmoothed terms filled in; and the fewest bins without clear misfit.

    `center` gives the basis of the band's centre, from a binned term.
    """
    terms, share = problem.terms, informative_share(estimator)
    chosen = [number for number, term in enumerate(terms) if term.avoids_heaps]
    cubics = [term.with_degree(3, 3, "bspline") if term.avoids_heaps else term for term in terms]
    counts, wanted = list(counts), list(counts)
    fewest: Counts = [None] * len(terms)
    for number in chosen:
        wanted[number] = [
            _pilot_bins(terms[number], group, share) for group in range(len(terms[number].marginals))
        ]
    for _ in range(_PILOTS):
        try:
            used, (binned, pilot) = largest_feasible(cubics, wanted, lambda t: (t, estimator.fit(problem, t)))
        except Unidentified:  # too few rows or values even for a cubic, so there is no misfit to find
            return [[1] * len(each or ()) if k in chosen else each for k, each in enumerate(wanted)], fewest
        finer = list(wanted)
        for number, means in zip(chosen, _CubicPilot(problem, dependence, binned, pilot).strip_means(chosen)):
            tests = [
                _MisfitTest(each, terms[number].of_group(g), center, share) for g, each in enumerate(means)
            ]
            counts[number], fewest[number] = [t.nbins for t in tests], [t.surely_needed for t in tests]
            # A pilot that misfits counts some of the curve as noise, and that blunts the test.
            finer[number] = [
                max(count, test.nbins if test.fewest > count / 2 else 0)
                for count, test in zip(wanted[number] or (), tests)
            ]
        if used != wanted or finer == wanted:
            break
        wanted = finer
    return counts, fewest


def most_bins(term: Term, group: int, share: float) -> int:
    """Along each variable, if only a `share` of the rows count."""
    marginals = term.marginals[group]
    by_rows = (share * marginals[0].size // _ROWS_PER_BIN) ** (1 / term.ndim)
    return allowed_bins(term, min(by_rows, *(each.ndistinct - term.degree - 1 for each in marginals)))


def _pilot_bins(term: Term, group: int, share: float) -> int:
    (marginal,) = term.marginals[group]
    return min(
        allowed_bins(term, min(2 * (share * marginal.size) ** 0.25, marginal.ndistinct / 3, 32)),
        most_bins(term, group, share),
    )


@dataclass(frozen=True)
class _StripMeans:
    """One group's strips: the outcome less the other terms, and the variance of that mean."""

    x: Array
    y: Array
    variance: Array
    unevenness: float  # the arithmetic over the harmonic mean of the errors' variance
    df: float  # of the variances' common scale


@dataclass(frozen=True, eq=False)
class _CubicPilot:
    """Cubic splines on generous bins."""

    problem: Problem
    dependence: Dependence
    terms: Sequence[Term]
    fit: Estimate

    def strip_means(self, numbers: list[int]) -> list[list[_StripMeans]]:
        """For each of some terms and each of its groups."""
        strips = [Strips.of(self.terms, number, self._strip_count(number)) for number in numbers]
        times = [self.terms[number].spec.times for number in numbers]
        sums = self.fit.blocks.sum(partial(_strip_sums, strips, times, self.fit.rank / self.fit.nobs))
        return [
            self._means(local_variance(each, ResidualSums(*residuals)), *totals)
            for each, (residuals, *totals) in zip(strips, sums)
        ]

    def _strip_count(self, number: int) -> int:
        return max(200, *(10 * bins.nbins for (bins,) in self.terms[number].partitions))

    def _means(self, local: LocalVariance, x_sums: Array, scores: Array, mass: Array) -> list[_StripMeans]:
        number, scaling = local.strips.number, self.problem.scaling
        term, (rows, weights, _), found = self.terms[number], local.sums.counts, []
        mass = weights if term.spec.times is None else np.maximum(mass, 1e-9 * mass.mean())
        # An exact fit leaves only rounding error, in which no misfit must be sought.
        variance = (local.of_strips + 1e-14 * weights * scaling.y_squares / self.fit.nobs) / (weights * mass)
        for group, run in enumerate(local.strips.by_group()):
            (marginal,), columns = term.marginals[group], self.fit.layout.columns(number, group)
            x = np.clip(x_sums[run] / weights[run], marginal.low, marginal.high)
            basis = term.of_group(group).family.matrix(x[None], None, (0,)).toarray()
            y = basis @ self.fit.coefficients[columns] + scores[run] / mass[run]
            noise, shares = np.maximum(local.variance[run], 1e-300), rows[run] / rows[run].sum()
            effect = self._design_effect(columns, basis, mass[run], variance[run])
            df = effective_size(self.dependence, term, group, distinct=False) - 1
            unevenness = (shares @ noise) * (shares @ (1 / noise))
            found.append(
                _StripMeans(x, y, np.maximum(effect * variance[run], 1e-300), unevenness, max(df, 1))
            )
        return found

    @cached_property
    def _cov(self) -> Array:
        return self.dependence.settled(lambda: self.fit).calibrated(self.fit).cov

    def _design_effect(self, columns: Array, basis: Array, weights: Array, variance: Array) -> float:
        """How much noisier the pilot's bends are than those of independent strips.

        Dependence, absorbed effects and a second curve all add to that noise. A shock to a whole cluster
        mostly moves the level, which is no misfit, so only second differences of coefficients count.
        """
        if self.dependence.is_independent and self.problem.effects is None and len(self.terms) == 1:
            return 1.0
        bends = np.diff(np.eye(len(columns)), 2, axis=0)
        root = inverse_root(basis.T * weights @ basis)
        on_strips = bends @ root @ root.T @ (basis.T * weights)
        actual = np.einsum("ij,ij->i", bends @ self._cov[np.ix_(columns, columns)], bends)
        return max(float(np.median(actual / (on_strips**2 @ variance).clip(1e-300))), 1.0)


def _strip_sums(
    strips: list[Strips], times: list[str | None], leverage: float, block: FittedBlock
) -> tuple[tuple[ResidualSums, Array, Array, Array], ...]:
    """For each term, by strip: the sums of the residuals' powers, of the weighted x and of the scores.

    In s(x):d a strip gives a slope on d: the scores are times d, and last is the weighted sum of d^2.
    """

    def variables(each: Strips, code: str | None, run: slice) -> list[Array]:
        weights, x = block.weights[run], block.rows.x[each.number][0, run]
        if code is None:
            return [weights * x, weights * block.resid[run]]
        d = block.rows.partners[code][0, run]
        return [weights * x, weights * block.resid[run] * d, weights * d * d]

    found = []
    for each, code in zip(strips, times):
        placed = each.place(block.rows)
        x_sums, scores, *mass = placed.sums_of(partial(variables, each, code))
        found.append((ResidualSums.of(block, placed, leverage), x_sums, scores, np.ravel(mass)))
    return tuple(found)


@dataclass(frozen=True, eq=False)
class _MisfitTest:
    """F tests of one group's curve on some bins, against the same on twice and four times as many."""

    means: _StripMeans
    term: Term
    center: Callable[[Term], Term]
    share: float  # of the rows that count
    _fits: dict[int, tuple[float, int]] = field(default_factory=dict)

    def _fit(self, nbins: int) -> tuple[float, int]:
        """The sum of squares and the rank of the fit to the strips, weighted by their precision."""
        if nbins not in self._fits:
            root, family = self.means.variance**-0.5, self.center(self.term.binned([nbins])).family
            basis = rows_times(root, family.matrix(self.means.x[None], None, (0,)))
            resid, rank = banded_residuals(basis, self.means.y * root)
            self._fits[nbins] = float(resid @ resid), rank
        return self._fits[nbins]

    def _pvalue(self, nbins: int, finer: tuple[float, int]) -> float:
        squares, rank = self._fit(nbins)
        gain, added = max(squares - finer[0], 0), finer[1] - rank
        return special.fdtrc(added, min(self.means.df, 1e7), gain / added) if added > 0 else 1.0

    def _rejects(self, nbins: int, level: float) -> bool:
        if self._pvalue(nbins, (0, len(self.means.x))) < _GROSS_LEVEL:
            return True
        finer = (allowed_bins(self.term, factor * nbins) for factor in (2, 4))
        return any(self._pvalue(nbins, self._fit(count)) < level / max(nbins, 4) for count in finer)

    @cached_property
    def fewest(self) -> int:
        return self._first_to_pass(_LEVEL)

    @property
    def surely_needed(self) -> int:
        return self._first_to_pass(_LEVEL / _FOR_WARNING)

    def _first_to_pass(self, level: float) -> int:
        """The first of 1, 2, 3, 4, 6, 8, 12, 16, ... bins that is not rejected, or else too many."""
        nbins = 1
        while nbins <= most_bins(self.term, 0, self.share) and self._rejects(nbins, level):
            nbins += 1 << max(nbins.bit_length() - 2, 0)
        return nbins

    @property
    def nbins(self) -> int:
        # At a kink the best number of bins goes with the cube root of the precision.
        floor = _FLOOR * fewest_bins(self.term) * min(self.means.unevenness ** (1 / 3), _MOST_UNEVEN)
        floor *= self.share ** (1 / (2 * self.term.degree + 3))
        return min(
            math.ceil(max(floor, _MARGIN * self.fewest * (self.fewest > 1))),
            most_bins(self.term, 0, self.share),
        )
