"""The prediction as one term's variables move and the rest are held, as loadings on the coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from unifinf._linalg import rows_to_csr
from unifinf._typing import Array, Orders, Sparse
from unifinf.curves.solution import Solution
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


def _group_sums(layout: Layout, number: int, count: int, rows: Rows) -> tuple[Array, Array]:
    by = rows.by[number]
    members = rows.weighted(
        np.ones((1, len(rows))) if by is None else 1.0 * (by == np.arange(count)[:, None])
    )
    return BinnedDesign(layout, rows).project(members), members.sum(axis=1)


class TermPrediction:
    """Turns points of one term into loadings on the coefficients of one solution."""

    def __init__(self, solution: Solution, number: int, held: Held) -> None:
        self.solution, self.number, self.held = solution, number, held
        self.layout, self.term = solution.estimate.layout, solution.terms[number]

    @cached_property
    def _sums(self) -> tuple[Array, Array]:
        """The regressors' sums and the total weight, in each group of this term."""
        gram, count = self.solution.estimate.gram, len(self.term.marginals)
        if gram is None:
            return self.solution.problem.source.sum(partial(_group_sums, self.layout, self.number, count))
        # The term spans each group's indicator, so the Gram matrix has these sums already.
        indicators = np.array([self.solution.constant(self.number, group) for group in range(count)])
        products = gram @ indicators.T
        return products, np.einsum("gk,kg->g", indicators, products)

    def means(self, group: int | None) -> Array:
        """The sample average of the regressors, in one group of this term or in all."""
        sums, weights = self._sums
        return sums.sum(axis=1) / weights.sum() if group is None else sums[:, group] / weights[group]

    def others(self, group: int) -> Array:
        """The loadings of everything but this term."""
        row = np.zeros(self.layout.size)
        controls = self.held.controls[group, :, None]
        row[self.layout.controls] = self.solution.problem.scaling.controls(controls)[:, 0]
        for number, term in enumerate(self.solution.terms):
            if number in self.held.points:
                by = None if term.by is None else np.array([group])
                row += self.layout.term_matrix(number, self.held.points[number], by).toarray()[0]
            elif number != self.number:
                columns = self.layout.of_term(number)
                row[columns] = self.means(group if term.by == self.term.by else None)[columns]
        return row

    def at(self, points: Array, deriv: Orders, group: int) -> Sparse:
        by = None if self.term.by is None else np.full(points.shape[1], group)
        loadings = self.layout.term_matrix(self.number, points, by, deriv)
        row = np.zeros(0) if any(deriv) else self.others(group)
        if not row.any():
            return loadings
        columns = np.broadcast_to(np.flatnonzero(row), (points.shape[1], int(np.count_nonzero(row))))
        return loadings + rows_to_csr(row[columns], columns, len(row))

    def average(self, group: int) -> Sparse:
        row, columns = self.others(group), self.layout.of_term(self.number)
        row[columns] = self.means(group)[columns]
        return sparse.csr_array(row[None])

    def refusal(self, deriv: Orders, on_rank_scale: bool) -> str | None:
        """Why the basis has no such derivative, and what to do; None if it has."""
        if on_rank_scale and self.term.spec.basis == "legendre" and self.term.degree:
            return None
        if self.term.spec.basis == "piecewise":
            deriv = (sum(deriv),)
        return next(
            filter(None, (line.refusal(order) for line, order in zip(self.term.bases[0].lines, deriv))), None
        )
