"""The derivative of the prediction in a variable, in each row and on average."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from unifinf._typing import Array, Orders
from unifinf.basis.family import GroupedBasis
from unifinf.basis.terms import Term
from unifinf.covariance.averages import row_noise
from unifinf.covariance.sampling import Sampling
from unifinf.curves.companions import Companions, companions_of, effect_companions, ranges_of
from unifinf.curves.fit import RegressionFit
from unifinf.curves.solution import Solution
from unifinf.data.formulas.moving import MovingProduct, one_sided_derivative
from unifinf.data.formulas.recipe import Recipe
from unifinf.data.formulas.smooth import display_name
from unifinf.inference.process import Process
from unifinf.rows.binned import BinnedDesign
from unifinf.rows.blocks import Rows
from unifinf.rows.design import Layout, Slot

# From rows and their fitted index to the first and second derivatives of the inverse link there.
LinkSlopes = Callable[[Rows, Array], tuple[Array, Array]]
_GROUPS_AT_ONCE = 8


@dataclass(frozen=True, eq=False)
class SlopeVariable:
    """A variable of the smooth term `number`: along its `axis`, or with none the d of s(x):d."""

    recipe: Recipe
    terms: Sequence[Term]
    number: int
    axis: int | None

    @property
    def term(self) -> Term:
        return self.terms[self.number]

    @property
    def code(self) -> str:
        return str(self.term.spec.times) if self.axis is None else self.term.spec.variables[self.axis]

    @property
    def name(self) -> str:
        return display_name(self.code)

    @property
    def labels(self) -> list[str]:
        """As statsmodels names a slope for each group."""
        groups = self.term.groups
        return [self.name] if groups is None else [f"{self.name}:{self.term.by}[{each}]" for each in groups]

    @cached_property
    def companions(self) -> Companions:
        if self.axis is None:
            return effect_companions(self.recipe, self.terms, self.number, (), np.zeros((0, 1)))
        return companions_of(self.recipe, self.terms, self.number, [self.axis])

    def deriv(self, term: Term) -> Orders:
        return tuple(int(code == self.code) for code in term.spec.variables)

    def refusal(self, solution: Solution) -> str | None:
        """Why this fit has no slope in the variable; None if it has."""
        for term in (solution.terms[k] for k in (self.number, *self.companions.terms)):
            for line, order in zip(term.bases[0].lines, self.deriv(term)):
                if reason := line.refusal(order):
                    return f"{term.spec.label} has no slope, as {reason}."
            if term.sparse_groups and term.fallback is not None and not term.fallback.degree:
                return (
                    f"{term.spec.label} has too few values for a slope{term.in_group(term.sparse_groups[0])}."
                )
        return None

    def solution(self, fit: RegressionFit) -> Solution:
        """The reported fit, unless it is a step function and only its bias correction has a slope."""
        return fit.center if self.refusal(fit.reported) else fit.reported


def slope_variables(recipe: Recipe, terms: Sequence[Term]) -> list[SlopeVariable]:
    """Each variable of a smooth term once, in the formula's order, and then the d of each s(x):d."""
    found = [
        SlopeVariable(recipe, terms, k, axis) for k, term in enumerate(terms) for axis in range(term.ndim)
    ]
    found += [SlopeVariable(recipe, terms, k, None) for k, term in enumerate(terms) if term.spec.times]
    first = {each.code: each for each in reversed(found)}
    return [each for each in found if first[each.code] is each]


class _BasisSlopes(NamedTuple):
    """Some columns of a fit, whose derivatives are those of a family, or the family itself."""

    term: int
    family: GroupedBasis
    deriv: Orders
    columns: Array

    def design(self, rows: Rows) -> BinnedDesign:
        own = replace(rows, x=(rows.x[self.term],), by=(rows.by[self.term],), controls=rows.controls[:0])
        return BinnedDesign(Layout([Slot(0, self.family)], 0), own, [self.deriv])


@dataclass(frozen=True, eq=False)
class _RowSlopes:
    """All that a block needs to find its rows' slopes."""

    layout: Layout
    coefficients: Array
    whitening: Array
    bases: list[_BasisSlopes]
    products: list[MovingProduct]
    number: int
    axis: int | None
    ranges: Array
    link: LinkSlopes | None

    @classmethod
    def of(cls, variable: SlopeVariable, solution: Solution, link: LinkSlopes | None) -> "_RowSlopes":
        layout, axis, bases = solution.estimate.layout, variable.axis, []
        for slot, (number, family) in enumerate(layout.slots):
            if number in (variable.number, *variable.companions.terms):
                family = GroupedBasis(family.bases) if family.times == variable.code else family
                deriv = variable.deriv(solution.terms[number])
                bases.append(_BasisSlopes(number, family, deriv, layout.columns(slot)))
        fit = layout, solution.coefficients, solution.problem.scaling.whitening
        ranges = ranges_of(variable.term)[[axis or 0]]
        return cls(*fit, bases, variable.companions.products, variable.number, axis, ranges, link)

    def _control_slopes(self, product: MovingProduct, rows: Rows) -> Array:
        rest, inner = product.in_rows(rows.partners, len(rows))
        if self.axis is None:
            return product.values(np.ones((1, len(rows))), rest, inner)
        function = partial(product.values, rest=rest, inner=inner)
        return one_sided_derivative(function, rows.x[self.number][[self.axis]], (1,), self.ranges)

    def _slopes(self, rows: Rows, shares: Array | None = None) -> tuple[Array, Array]:
        """Each row's slope; and the gradient of its sum with each row of `shares`, in the coefficients."""
        shares = np.zeros((0, len(rows))) if shares is None else shares
        slopes, gradient = np.zeros(len(rows)), np.zeros((len(shares), self.layout.size))
        whole = BinnedDesign(self.layout, rows)
        first, second = (1.0, None) if self.link is None else self.link(rows, whole.apply(self.coefficients))
        for part in self.bases:
            design = part.design(rows)
            slopes += design.apply(self.coefficients[part.columns])
            if len(shares):
                gradient[:, part.columns] = design.project(shares * first).T
        for product in self.products:
            values, to_fit = self._control_slopes(product, rows), self.whitening[:, product.columns]
            slopes += self.coefficients[self.layout.controls] @ to_fit @ values
            gradient[:, self.layout.controls] += (shares * first) @ values.T @ to_fit.T
        if second is not None and len(shares):
            gradient += whole.project(shares * (second * slopes)).T
        return slopes * first, gradient

    def _members(self, groups: Array, rows: Rows) -> Array:
        by = rows.by[self.number]
        return rows.weighted(np.ones((1, len(rows))) if by is None else 1.0 * (by == groups[:, None]))

    def sums(self, groups: Array, rows: Rows) -> tuple[Array, Array, Array]:
        """For each group: its weight, and the weighted sums of the slopes and of their gradients."""
        members = self._members(groups, rows)
        slopes, gradient = self._slopes(rows, members)
        return members.sum(axis=1), members @ slopes, gradient

    def deviations(self, groups: Array, weights: Array, means: Array, rows: Rows) -> Array:
        return self._members(groups, rows) * (self._slopes(rows)[0] - means[:, None]) / weights[:, None]


def average_slopes(
    fit: RegressionFit, variable: SlopeVariable, use_t: bool, link: LinkSlopes | None = None
) -> pd.DataFrame:
    """The columns coef, se and df, with a row for each group. With a `link`, on the scale of the response."""
    solution = variable.solution(fit)
    job, count = _RowSlopes.of(variable, solution, link), len(variable.labels)
    batches = np.split(np.arange(count), range(_GROUPS_AT_ONCE, count, _GROUPS_AT_ONCE))
    errors = _CoefficientErrors(fit, solution, use_t)
    # As in statsmodels, a linear index takes the regressors as fixed.
    term = solution.terms[variable.number]
    is_line = term.degree == 1 and term.family.size == 2 * count and not job.products and len(job.bases) == 1
    average = _at_fixed_rows if link is not None and is_line else _averages
    found = np.hstack([average(errors, job, groups) for groups in batches])
    return pd.DataFrame(found.T, variable.labels, ["coef", "se", "df"])


@dataclass(frozen=True, eq=False)
class _CoefficientErrors:
    """The sampling of one of a fit's solutions."""

    fit: RegressionFit
    solution: Solution
    use_t: bool

    @cached_property
    def published(self) -> Sampling:
        fit, estimate = self.fit, self.solution.estimate
        cov = fit.cov if self.solution is fit.reported else fit.dependence.published(estimate)
        return Sampling(cov, fit.dependence.df_inference(estimate) if self.use_t else np.inf)

    @cached_property
    def calibrated(self) -> Sampling:
        if self.solution is self.fit.center:
            return self.fit.sampling
        return self.fit.dependence.calibrated(self.solution.estimate)


def _at_fixed_rows(errors: _CoefficientErrors, job: _RowSlopes, groups: Array) -> Array:
    weights, totals, gradient = errors.fit.problem.source.sum(partial(job.sums, groups))
    process = Process(totals / weights, totals / weights, gradient / weights[:, None], errors.published)
    return np.array([process.center, process.se, process.df])


def _averages(errors: _CoefficientErrors, job: _RowSlopes, groups: Array) -> Array:
    fit, solution = errors.fit, errors.solution
    weights, totals, gradient = fit.problem.source.sum(partial(job.sums, groups))
    means, loadings = totals / weights, gradient / weights[:, None]
    noise = fit.noise if solution is fit.center else solution.estimate
    rows = row_noise(fit.dependence, noise, loadings, partial(job.deviations, groups, weights, means))
    # The slope of a straight line is a coefficient, and keeps the standard error and the test of one.
    is_line = (rows.variance * solution.estimate.nobs <= 1e-18 * means**2).all()
    is_calibrated = fit.small_sample and not is_line
    process = Process(means, means, loadings, errors.calibrated if is_calibrated else errors.published)
    variance, df = rows.added_to(process.se**2, process.df)
    df = df if is_calibrated else process.df
    return np.array([means, np.where(df > 0, np.sqrt(variance), np.inf), df])
