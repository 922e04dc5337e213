"""The prediction as one term's variables move and the rest are held, as loadings on the coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from unifinf._linalg import rows_to_csr
from unifinf._typing import Array, Orders, Sparse
from unifinf.curves.companions import ranges_of
from unifinf.curves.solution import Solution
from unifinf.data.formulas.moving import MovingProduct, one_sided_derivative
from unifinf.estimators.two_stage import row_runs
from unifinf.rows.binned import BinnedDesign
from unifinf.rows.blocks import Rows
from unifinf.rows.design import Layout


@dataclass(frozen=True)
class Held:
    """The values of the controls, and of the other smooth terms that are not at their averages."""

    controls: Array  # a row for each group
    points: Mapping[int, Array] = field(default_factory=dict)
    caveat: str = ""  # see Curve
    level_caveat: str = ""
    multipliers: Mapping[int, Array] = field(default_factory=dict)  # by term, the d of s(x):d in each group
    products: Sequence["HeldProduct"] = ()  # the controls that move with the curve
    terms: Sequence[int] = ()  # and the smooth terms that do


class HeldProduct(NamedTuple):
    """A control that moves, and where its other parts are held: a row for each group."""

    product: MovingProduct
    rest: Array
    inner: Array


def _group_sums(layout: Layout, number: int, count: int, rows: Rows) -> tuple[Array, Array]:
    by = rows.by[number]
    members = rows.weighted(
        np.ones((1, len(rows))) if by is None else 1.0 * (by == np.arange(count)[:, None])
    )
    plain = replace(rows, partners=dict.fromkeys(rows.partners, np.ones((1, len(rows)))))
    return BinnedDesign(layout, plain).project(members), members.sum(axis=1)


@dataclass(frozen=True, eq=False)
class _Movement:
    """The loadings of the terms that move with a curve. It holds no rows, so it can be sent to them."""

    layout: Layout
    whitening: Array
    held: Held
    number: int
    ranges: Array
    axes: Mapping[int, list[int]]  # by term, where its variables are among the curve's
    grouped: frozenset[int]
    is_effect: bool

    def at(self, points: Array, deriv: Orders, group: int) -> Sparse:
        layout, controls = self.layout, np.zeros((self.layout.ncontrols, points.shape[1]))
        for each in self.held.products:
            values = one_sided_derivative(partial(self._values, each, group), points, deriv, self.ranges)
            if not np.isfinite(values).all():
                raise ValueError(
                    f"{each.product.label} has no value at some points of the curve. Give a grid."
                )
            controls += self.whitening[:, each.product.columns] @ values
        total = sparse.hstack([sparse.csr_array((points.shape[1], layout.starts[-1])), controls.T], "csr")
        for number, axes in self.axes.items():
            if sum(orders := tuple(deriv[k] for k in axes)) == sum(deriv):
                by = np.full(points.shape[1], group) if number in self.grouped else None
                held = self.held.multipliers[number][group]
                total = total + held * layout.term_matrix(number, points[axes], by, orders)
        return sparse.csr_array(total)

    def _values(self, held: HeldProduct, group: int, points: Array) -> Array:
        points = np.vstack([points, np.ones(points.shape[1])]) if self.is_effect else points
        return held.product.values(points, held.rest[group, :, None], held.inner[group, :, None])

    def total(self, group: int, rows: Rows) -> Array:
        """The weighted sum over a group's rows."""
        x, by, total = rows.x[self.number], rows.by[self.number], np.zeros(self.layout.size)
        members = np.arange(len(rows)) if by is None else np.flatnonzero(by == group)
        weights = rows.weighted(np.ones(len(rows)))
        for some in (members[run] for run in row_runs(len(members))):
            total += self.at(x[:, some], (0,) * len(x), group).T @ weights[some]
        return total


class TermPrediction:
    """Turns points of one term into loadings on the coefficients of one solution."""

    def __init__(self, solution: Solution, number: int, held: Held) -> None:
        self.solution, self.number, self.held = solution, number, held
        self.layout, self.term = solution.estimate.layout, solution.terms[number]

    @cached_property
    def _sums(self) -> tuple[Array, Array]:
        """The regressors' sums and the total weight, in each group of this term. s(x):d is at d = 1."""
        gram, count = self.solution.estimate.gram, len(self.term.marginals)
        if gram is None or any(term.spec.times for term in self.solution.terms):
            return self.solution.problem.source.sum(partial(_group_sums, self.layout, self.number, count))
        # The term spans each group's indicator, so the Gram matrix has these sums already.
        indicators = np.array([self.solution.constant(self.number, group) for group in range(count)])
        products = gram @ indicators.T
        return products, np.einsum("gk,kg->g", indicators, products)

    def means(self, group: int | None) -> Array:
        """The sample average of the regressors, in one group of this term or in all."""
        sums, weights = self._sums
        return sums.sum(axis=1) / weights.sum() if group is None else sums[:, group] / weights[group]

    @cached_property
    def movement(self) -> _Movement | None:
        if not self.held.products and not self.held.terms:
            return None
        terms, spec = self.solution.terms, self.term.spec
        axes = {k: list(map(spec.variables.index, terms[k].spec.variables)) for k in self.held.terms}
        grouped = frozenset(k for k in axes if terms[k].by is not None)
        fit = self.layout, self.solution.problem.scaling.whitening
        return _Movement(*fit, self.held, self.number, ranges_of(self.term), axes, grouped, bool(spec.times))

    def others(self, group: int) -> Array:
        """The loadings of everything that does not move with this term. None of it is in the effect of d."""
        row = np.zeros(self.layout.size)
        if self.term.spec.times is not None:
            return row
        controls = self.held.controls[group, :, None]
        row[self.layout.controls] = self.solution.problem.scaling.controls(controls)[:, 0]
        for number, term in enumerate(self.solution.terms):
            columns = self.layout.of_term(number)
            if number in self.held.points:
                by = None if term.by is None else np.array([group])
                row += self.layout.term_matrix(number, self.held.points[number], by).toarray()[0]
            elif number != self.number and number not in self.held.terms:
                row[columns] = self.means(group if term.by == self.term.by else None)[columns]
            if term.spec.times is not None:
                row[columns] *= self.held.multipliers[number][group] if self.held.multipliers else 0
        return row

    def at(self, points: Array, deriv: Orders, group: int) -> Sparse:
        by = None if self.term.by is None else np.full(points.shape[1], group)
        loadings = self.layout.term_matrix(self.number, points, by, deriv)
        if self.movement is not None:
            loadings = loadings + self.movement.at(points, deriv, group)
        row = np.zeros(0) if any(deriv) else self.others(group)
        if not row.any():
            return loadings
        columns = np.broadcast_to(np.flatnonzero(row), (points.shape[1], int(np.count_nonzero(row))))
        return loadings + rows_to_csr(row[columns], columns, len(row))

    def average(self, group: int) -> Sparse:
        row, columns = self.others(group), self.layout.of_term(self.number)
        row[columns] = self.means(group)[columns]
        if self.movement is not None:
            row += (
                self.solution.problem.source.sum(partial(self.movement.total, group)) / self._sums[1][group]
            )
        return sparse.csr_array(row[None])

    def refusal(self, deriv: Orders, on_rank_scale: bool) -> str | None:
        """Why the basis has no such derivative, and what to do; None if it has."""
        if on_rank_scale and self.term.spec.basis == "legendre" and self.term.degree and not self.movement:
            return None
        wanted = [(self.term, deriv)]
        for number, axes in self.movement.axes.items() if self.movement else ():
            wanted.append((self.solution.terms[number], tuple(deriv[k] for k in axes)))
        reasons = (
            line.refusal(order)
            for term, orders in wanted
            for line, order in zip(
                term.bases[0].lines, (sum(orders),) if term.spec.basis == "piecewise" else orders
            )
        )
        return next(filter(None, reasons), None)
