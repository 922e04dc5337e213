"""The number of bins that minimizes the integrated mean squared error (Feng 2019, sections 2.6 and 4.4)."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from unifinf._typing import Array, Orders, Selection
from unifinf.basis import wavelet
from unifinf.basis.terms import Term
from unifinf.covariance.dependence import Dependence
from unifinf.curves.bias import stacked_fits
from unifinf.data.formulas.smooth import MAX_BINS
from unifinf.estimators.estimate import Estimate, Estimator, FittedBlock
from unifinf.exceptions import Unidentified
from unifinf.rows.binned import BinnedDesign
from unifinf.rows.blocks import Rows
from unifinf.rows.design import Layout
from unifinf.rows.problem import Problem

T = TypeVar("T")

# For each term, the bins of each group; None for a term whose bins are given.
Counts = list[list[int] | None]

# The pilot's stacked columns, and then the corrected fit's, must stay within the limit on coefficients.
_MOST_COEFFICIENTS = 2_600


@dataclass(frozen=True)
class Choice:
    """With J bins along each of d variables, IMSE = bias J^(-2 (m - v)) + variance J^(d + 2 v) / n.

    There m is the degree plus one, and v the order of the derivative.
    """

    nbins: int
    bias: float
    variance: float


def binned(terms: Sequence[Term], counts: Counts) -> list[Term]:
    return [term.binned(count) for term, count in zip(terms, counts)]


def largest_feasible(
    terms: Sequence[Term], counts: Counts, attempt: Callable[[list[Term]], T]
) -> tuple[Counts, T]:
    """Lower automatic counts until the rows identify what is attempted with them."""
    while True:
        try:
            return counts, attempt(binned(terms, counts))
        except Unidentified:
            fewer = [count and [_fewer(term, j) for j in count] for term, count in zip(terms, counts)]
            if fewer == counts:
                raise
            counts = fewer


def _fewer(term: Term, nbins: int) -> int:
    return allowed_bins(term, nbins // 2 if term.spec.basis == "wavelet" else int(0.8 * nbins))


def allowed_bins(term: Term, nbins: float) -> int:
    """A whole number of bins that the basis can have, and that memory can hold."""
    per_bin = term.degree + 2 - (term.spec.smoothness or 0) - (term.spec.basis != "piecewise")
    most = (_MOST_COEFFICIENTS / len(term.marginals)) ** (1 / term.ndim) - (term.spec.smoothness or 0) - 1
    count = max(math.ceil(min(nbins, MAX_BINS, most // per_bin)), 1)
    if term.spec.basis != "wavelet":
        return count
    return max(1 << (count - 1).bit_length(), wavelet.fewest_bins(min(term.degree + 1, wavelet.MAX_DEGREE)))


def _optimum(term: Term, order: int, bias: float, variance: float, n: float) -> float:
    """The J that minimises the IMSE of `Choice`."""
    rate, growth = 2 * (term.degree + 1 - order), term.ndim + 2 * order
    return (rate * bias * n / (growth * variance)) ** (1 / (rate + growth)) if variance > 0 else 0.0


def fewest_bins(term: Term) -> float:
    """The rule of thumb's floor (Feng 2019, section 4.4), for the term's smallest group."""
    return _optimum(term, 0, 1, 1, min(marginals[0].size for marginals in term.marginals))


def effective_size(dependence: Dependence, term: Term, group: int, *, distinct: bool = True) -> int:
    """The smallest of the numbers of rows, clusters and, if asked, distinct values."""
    marginals = term.marginals[group]
    clusters = [each.sizes[0] for each in dependence.groupings if each.sign > 0]
    return min([marginals[0].size, *[math.prod(m.ndistinct for m in marginals)] * distinct, *clusters])


class Selector:
    """The rule of thumb and the direct plug-in, for all automatic terms and their groups at once."""

    def __init__(
        self,
        estimator: Estimator,
        problem: Problem,
        dependence: Dependence,
        derivs: Sequence[Orders] | None = None,
    ) -> None:
        self.estimator, self.problem, self._dependence = estimator, problem, dependence
        self.terms = problem.terms
        self.derivs = derivs or [(0,) * term.ndim for term in self.terms]
        self._automatic = [number for number, term in enumerate(self.terms) if term.spec.is_automatic]

    def effective_size(self, term: Term, group: int) -> int:
        return effective_size(self._dependence, term, group)

    def counts(self, method: str | None = None) -> Counts:
        """By one method, or by the one that each term names."""
        counts: Counts = [None] * len(self.terms)
        for number in self._automatic:
            choices = self.rot if (method or self.terms[number].spec.nbins) == "rot" else self.dpi
            counts[number] = [choice.nbins for choice in choices[number]]
        return counts

    @cached_property
    def dependence(self) -> Dependence:
        """With any lags, which come from the residuals at the rule of thumb's bins."""
        fit = partial(self.estimator.fit, self.problem)
        return self._dependence.settled(lambda: largest_feasible(self.terms, self.counts("rot"), fit)[1])

    @cached_property
    def rot(self) -> dict[int, list[Choice]]:
        """From a global polynomial and a reference density for x."""
        pilots = [
            _global_polynomial(term) if term.spec.is_automatic else term.binned() for term in self.terms
        ]
        references = [_Reference.of(self.terms[k], k, self.derivs[k]) for k in self._automatic]
        source = self.problem.source
        try:
            fit, moments = source.together(
                lambda: self.estimator.fit(self.problem, pilots),
                lambda: source.sum(lambda rows: tuple(each.moments(rows) for each in references)),
            )
        except Unidentified:  # too few rows or values for a polynomial: the floor decides
            zeros = [np.zeros((len(term.marginals), 2)) for term in self.terms]
            return {k: self._rule_of_thumb(k, zeros[k]) for k in self._automatic}
        return {
            each.number: self._rule_of_thumb(each.number, each.means(fit, *sums))
            for each, sums in zip(references, moments)
        }

    def _rule_of_thumb(self, number: int, means: Array) -> list[Choice]:
        term, deriv, choices = self.terms[number], self.derivs[number], []
        for group, (roughness, noise) in enumerate(means):
            bias = roughness * _bias_constant(term.degree + 1 - sum(deriv))
            variance = noise * _variance_constant(term, deriv)
            n = self.effective_size(term, group)
            nbins = max(_optimum(term, sum(deriv), bias, variance, n), _optimum(term, sum(deriv), 1, 1, n))
            choices.append(Choice(allowed_bins(term, nbins), bias, variance))
        return choices

    @cached_property
    def dpi(self) -> dict[int, list[Choice]]:
        """From the leading bias and the variance of the fit itself, at the rule of thumb's bins."""
        try:
            _, (terms, plain, corrected) = largest_feasible(self.terms, self.counts("rot"), self._pilot)
        except Unidentified:  # no higher degree can be fitted, so there is no bias to estimate
            return self.rot
        cov, bias = self.dependence.published(plain), plain.coefficients - corrected.coefficients
        if plain.gram is not None and not np.any(np.concatenate(self.derivs)):
            gram = plain.gram
        else:
            gram = self.problem.source.sum(partial(_gram, plain.layout, self.derivs))
        pilot = _Pilot(self.problem, terms, plain, gram, bias, cov)
        return {
            k: [self._plug_in(pilot, k, g) for g in range(len(terms[k].marginals))] for k in self._automatic
        }

    def _pilot(self, terms: list[Term]) -> tuple[list[Term], Estimate, Estimate]:
        terms = [_with_derivatives(term) for term in terms]
        return terms, *stacked_fits(self.estimator, self.problem, terms, plugin=True)

    def _plug_in(self, pilot: "_Pilot", number: int, group: int) -> Choice:
        term, deriv, scaling = pilot.terms[number], self.derivs[number], self.problem.scaling
        order, marginals = sum(deriv), term.marginals[group]
        squared_bias, variance = pilot.errors(number, group, is_level=order == 0)
        nbins, n = math.prod(term.bases[group].shape) ** (1 / term.ndim), self.effective_size(term, group)
        units = math.prod((m.high - m.low) ** (2 * v) for m, v in zip(marginals, deriv))
        squared_bias *= units * nbins ** (2 * (term.degree + 1 - order))
        variance *= units * n / nbins ** (term.ndim + 2 * order)
        if variance > 1e-20 * scaling.y_squares / scaling.total_weight:  # else both are only rounding
            nbins = _optimum(term, order, squared_bias, variance, n)
        most = min(marginals[0].size ** (1 / term.ndim), *(m.ndistinct for m in marginals))
        return Choice(allowed_bins(self.terms[number], min(nbins, most)), squared_bias, variance)


@dataclass(frozen=True)
class _Pilot:
    """The uncorrected fit at the preliminary bins, with the bias and the covariance of its coefficients."""

    problem: Problem
    terms: list[Term]
    fit: Estimate
    gram: Array  # of the derivatives in question
    bias: Array
    cov: Array

    def errors(self, number: int, group: int, *, is_level: bool) -> tuple[float, float]:
        """The squared bias and the variance of one group's curve, averaged over its rows."""
        term, layout, scaling = self.terms[number], self.fit.layout, self.problem.scaling
        columns, own = layout.of_term(number, group), layout.columns(number, group)
        constant = term.bases[group].constant
        weight = scaling.total_weight * term.marginals[group][0].size / self.problem.nobs
        if self.fit.gram is not None:  # then the group's own weight is known
            weight = constant @ self.fit.gram[np.ix_(own, own)] @ constant
        moments = self.gram[np.ix_(columns, columns)] / weight
        means = self.gram[np.ix_(columns, own)] @ constant / weight
        if is_level and len(self.terms) > 1:  # the level of one additive term is arbitrary
            moments = moments - np.outer(means, means)
        variance = np.sum(moments * self.cov[np.ix_(columns, columns)])
        if is_level and term.spec.nbins == "binsreg":
            # binsreg holds the controls at zero, not at their means, so its bins depend on their origin.
            zero = -scaling.whitening @ scaling.means
            moved = zero @ self.cov[layout.controls]
            variance += 2 * moved[columns] @ means + moved[layout.controls] @ zero
        return max(self.bias[columns] @ moments @ self.bias[columns], 0), variance


def _gram(layout: Layout, derivs: Sequence[Orders], rows: Rows) -> Array:
    return BinnedDesign(layout, rows, derivs).gram(rows.weights)


def _with_derivatives(term: Term) -> Term:
    """Splines stand in for the bases that have no leading error of their own."""
    if term.spec.basis in ("wavelet", "legendre"):
        return term.with_degree(term.degree, term.degree, "bspline")
    return term


def _global_polynomial(term: Term) -> Term:
    spec = replace(term.spec, basis="legendre", transform="affine", degree=term.degree + 2, knots="uniform")
    return replace(term, spec=spec, total_degree=True).binned()


def _bias_constant(order: int) -> float:
    """The mean square of what a polynomial of one degree less misses of x^order / order! on a unit bin."""
    return 1 / ((2 * order + 1) * (math.factorial(order) * math.comb(2 * order, order)) ** 2)


def _variance_constant(term: Term, deriv: Orders) -> float:
    """That of piecewise polynomials: the mean squared derivative of orthonormal ones on a unit bin."""
    total = 1.0
    for order in deriv:
        slopes = np.polynomial.legendre.legder(np.eye(term.degree + 1), order, scl=2)
        norms = 2 * np.arange(term.degree + 1) + 1.0
        total *= float((slopes**2 / norms[: len(slopes), None]).sum(axis=0) @ norms)
    if term.ndim > 1:  # there, continuity saves too many coefficients to be ignored
        share = 1 - (term.spec.smoothness or 0) / (term.degree + 1)
        total *= share**term.ndim
    return total


@dataclass(frozen=True)
class _Reference:
    """The sums behind the rule of thumb's two constants, for each group of one term.

    The derivative that sets the bias is linear in x, so its sum of squares follows from moments of x that
    need not wait for the polynomial's fit.
    """

    number: int
    order: int
    deriv: Orders
    is_uniform: bool
    shapes: Array  # for each group and variable: the mean, the standard deviation and the range

    @classmethod
    def of(cls, term: Term, number: int, deriv: Orders) -> "_Reference":
        shapes = np.array([[(*m.mean_and_sd(), m.high - m.low) for m in each] for each in term.marginals])
        return cls(number, term.degree + 1, deriv, term.spec.knots == "uniform", shapes)

    @property
    def _axes(self) -> list[int]:
        return [axis for axis, taken in enumerate(self.deriv) if taken == sum(self.deriv)]

    def _runs(self, rows: Rows) -> Iterator[tuple[int, Selection, Array, Array]]:
        """Some rows of one group at a time, with their standardised x and its reference density."""
        x, by = rows.x[self.number], rows.by[self.number]
        for start in range(0, len(rows), 2**15):
            run = slice(start, start + 2**15)
            for group in (0,) if by is None else np.unique(by[run]):
                own = run if by is None else start + np.flatnonzero(by[run] == group)
                mean, sd, span = self.shapes[group].T[:, :, None]
                z = (x[:, own] - mean) / sd
                bell = np.exp(np.minimum(z * z, 1.96**2) / -2) * (span / sd / math.sqrt(2 * math.pi))
                yield group, own, z, np.ones_like(z) if self.is_uniform else bell

    def moments(self, rows: Rows) -> tuple[Array, float, Array]:
        """The weight, the squares of y, and for each axis the products of 1 and z over a power of density."""
        size, power = len(self.deriv) + 1, self.order - sum(self.deriv)
        totals, moments = np.zeros(len(self.shapes)), np.zeros((len(self.shapes), size - 1, size, size))
        for group, own, z, density in self._runs(rows):
            weights = np.ones(z.shape[1]) if rows.weights is None else rows.weights[own]
            totals[group] += weights.sum()
            for axis in self._axes:
                values = np.vstack([np.ones(len(weights)), z]) / density[axis] ** power
                moments[group, axis] += values * weights @ values.T
        return totals, float(rows.weighted(rows.y) @ rows.y), moments

    def means(self, fit: Estimate, weights: Array, squares: float, moments: Array) -> Array:
        """The mean roughness and noise of a polynomial's fit."""
        # Least squares gives the residuals' squares without a pass, unless they are lost in rounding.
        ssr = squares - fit.coefficients @ fit.moments
        is_plain = fit.gram is fit.hessian and len(weights) == 1 and not any(self.deriv)
        noise = np.array([ssr]) if is_plain and ssr > 1e-5 * squares else fit.blocks.sum(self._noise)
        return np.column_stack([self._roughness(fit, moments), noise]) / weights[:, None]

    def _roughness(self, fit: Estimate, moments: Array) -> Array:
        result = np.zeros(len(self.shapes))
        for group, basis in enumerate(fit.layout.slots[self.number].family.bases):
            mean, sd, span = self.shapes[group].T
            polynomial = fit.coefficients[fit.layout.columns(self.number, group)]
            points = np.column_stack([mean, mean[:, None] + np.diag(sd)])  # where z is zero, and each is one
            for axis in self._axes:
                along = tuple(self.order * (k == axis) for k in range(len(mean)))
                slopes = polynomial @ basis.values(points, 0, along) * span[axis] ** self.order
                slopes[1:] -= slopes[0]
                result[group] += max(slopes @ moments[group, axis] @ slopes, 0)
        return result

    def _noise(self, block: FittedBlock) -> Array:
        result, powers = np.zeros(len(self.shapes)), 2 * np.array(self.deriv)[:, None]
        for group, own, _, density in self._runs(block.rows):
            squares = block.weights[own] * block.resid[own] ** 2
            result[group] += squares @ np.prod(density**powers, axis=0) if powers.any() else squares.sum()
        return result
