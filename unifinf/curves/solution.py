"""An estimate with its terms: the coefficients that users see, and the fit at new values."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from unifinf._checks import check_size
from unifinf._typing import Array, Sparse
from unifinf.basis.terms import Term
from unifinf.data.formulas.recipe import NewRows
from unifinf.estimators.estimate import Estimate
from unifinf.estimators.identification import free_columns
from unifinf.inference.curve import Axis
from unifinf.rows.binned import BinnedDesign
from unifinf.rows.blocks import only_block
from unifinf.rows.problem import Problem


@dataclass(frozen=True, eq=False)
class Solution:
    """An estimate, and the terms of its first slots, which carry the intercept."""

    problem: Problem
    terms: Sequence[Term]
    estimate: Estimate

    def constant(self, number: int = 0, group: int | None = None) -> Array:
        """The coefficients of a term that make the function 1, in a group or in all."""
        result = np.zeros(self.estimate.layout.size)
        if self.terms:  # without any, a panel's effects carry the level
            result[self.estimate.layout.columns(number)] = self.terms[number].constant(group)
        return result

    @cached_property
    def coefficients(self) -> Array:
        """For the outcome itself, and the whitened controls."""
        return self.estimate.coefficients + self.problem.scaling.y_mean * self.constant()

    @cached_property
    def free(self) -> Array:
        return free_columns(self.estimate.layout, self.terms)

    @cached_property
    def to_public(self) -> Array:
        """The map to the coefficients of the documented bases and of the controls as they were given."""
        scaling, controls = self.problem.scaling, self.estimate.layout.controls
        blocks = [basis.to_public for term in self.terms for basis in term.bases]
        result = linalg.block_diag(*blocks, scaling.whitening.T)
        # Centring the controls moved the level; and a later term's constant goes to the term that has it.
        result[:, controls] -= np.outer(result @ self.constant(), scaling.whitening @ scaling.means)
        for number, group, column in self._dropped():
            surplus = result @ (self.constant(number, group) - self.constant(self._holder(number), group))
            result -= np.outer(surplus / surplus[column], result[column])
        return result[self.free]

    def _holder(self, number: int) -> int:
        """The first term that has the constants which this one gave up."""
        first = next(k for k, term in enumerate(self.terms) if term.by == self.terms[number].by)
        return first if first < number else 0

    def _dropped(self) -> list[tuple[int, int | None, int]]:
        """The term, group and column of each constant that was given up."""
        layout, found = self.estimate.layout, []
        for number, term in enumerate(self.terms):
            columns = np.setdiff1d(layout.columns(number), self.free)
            by_group = self.terms[self._holder(number)].by == term.by
            found += [
                (number, group if by_group else None, int(column)) for group, column in enumerate(columns)
            ]
        return found

    @property
    def names(self) -> list[str]:
        names = [name for term in self.terms for name in term.names] + self.problem.control_names
        return [names[column] for column in self.free]

    def design_matrix(self, controls: Array) -> Array:
        """The dense regressors of the public coefficients, in the order of the data."""
        check_size(
            "The dense design matrix", self.problem.nobs * len(self.free), "Use predict or band instead."
        )
        rows, layout = only_block(self.problem.source), self.estimate.layout
        bases = BinnedDesign(layout, rows).take(np.argsort(rows.order)).toarray()
        for number, term in enumerate(self.terms):
            for group, basis in enumerate(term.bases):
                columns = layout.columns(number, group)
                bases[:, columns] = np.linalg.solve(basis.to_public.T, bases[:, columns].T).T
        bases[:, layout.controls] = controls.T
        return bases[:, self.free]

    @property
    def level(self) -> float:
        """The mean of the outcome, if there is no smooth term to hold it among the coefficients."""
        return 0.0 if self.terms else self.problem.scaling.y_mean

    def regressors(self, new: NewRows) -> Sparse:
        """The regressors of the complete rows, as the fit has them."""
        layout, rows = self.estimate.layout, np.flatnonzero(new.complete)
        controls = self.problem.scaling.controls(new.controls[:, rows])
        matrix = sparse.hstack(
            [sparse.csr_array((len(rows), layout.starts[-1])), sparse.csr_array(controls.T)]
        )
        for number, (term, x, by) in enumerate(zip(self.terms, new.x, new.by)):
            by = None if by is None else by[rows]
            values = layout.term_matrix(number, _inside(term, x[:, rows], by), by)
            matrix = matrix + term.family.multiplied(values, new.partners, rows)
        return sparse.csr_array(matrix)


def _inside(term: Term, x: Array, by: Array | None) -> Array:
    """The values, which must lie in the range that their group has in the sample."""
    for group in range(len(term.marginals)):
        rows = slice(None) if by is None else by == group
        for values, axis in zip(x, term_axes(term, group)):
            values[rows] = axis.require_inside(values[rows], f"A row of the new data{term.in_group(group)}")
    return x


def term_axes(term: Term, group: int = 0) -> tuple[Axis, ...]:
    parts = zip(
        term.spec.names, term.spec.variables, term.scales, term.spreads[group], term.partitions[group]
    )
    return tuple(
        Axis(
            name,
            bins.knots,
            spread.marginal.quantile,
            scale,
            bins.values,
            code,
            bins.values is not None,
            spread.bulk,
        )
        for name, code, scale, spread, bins in parts
    )
