"""The curve of one term of a series regression, with the other regressors held."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from unifinf._linalg import rows_to_csr
from unifinf._typing import Array, Orders
from unifinf.basis.terms import Term
from unifinf.curves.fit import Solution
from unifinf.inference.curve import Axis, Curve, Parametric
from unifinf.inference.misfit import LessKnown, less_known
from unifinf.inference.process import Process, Sampling
from unifinf.rows.blocks import InMemory, Rows
from unifinf.rows.design import Design, Layout


@dataclass(frozen=True)
class Held:
    """The values of the controls, and of the other smooth terms that are not at their averages."""

    controls: Array  # a row for each group
    points: Mapping[int, Array] = field(default_factory=dict)
    caveat: str = ""
    level_caveat: str = ""


def term_axes(term: Term, group: int = 0) -> tuple[Axis, ...]:
    parts = zip(
        term.spec.names, term.spec.variables, term.scales, term.marginals[group], term.partitions[group]
    )
    return tuple(
        Axis(name, bins.knots, marginal.quantile, scale, bins.values, code, bins.values is not None)
        for name, code, scale, marginal, bins in parts
    )


def _group_sums(layout: Layout, number: int, count: int, rows: Rows) -> tuple[Array, Array]:
    by = rows.by[number]
    members = rows.weighted(
        np.ones((1, len(rows))) if by is None else 1.0 * (by == np.arange(count)[:, None])
    )
    return Design(layout, rows).project(members), members.sum(axis=1)


class _Reader:
    """Turns points of one term into loadings on the coefficients of one solution."""

    def __init__(self, solution: Solution, number: int, held: Held) -> None:
        self.solution, self.number, self.held = solution, number, held
        self.layout, self.term = solution.fit.layout, solution.terms[number]
        self._sums: tuple[Array, Array] | None = None

    def means(self, group: int | None) -> Array:
        """The sample average of the regressors, in one group of this term or in all."""
        if self._sums is None and self.solution.problem.effects is None:
            # The term spans each group's indicator, so the Gram matrix has these sums already.
            groups = range(len(self.term.marginals))
            indicators = np.array([self.solution.constant(self.number, each) for each in groups])
            products = self.solution.fit.gram @ indicators.T
            self._sums = products, np.einsum("gk,kg->g", indicators, products)
        if self._sums is None:
            job = partial(_group_sums, self.layout, self.number, len(self.term.marginals))
            self._sums = self.solution.problem.source.sum(job)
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

    def at(self, points: Array, deriv: Orders, group: int) -> Any:
        by = None if self.term.by is None else np.full(points.shape[1], group)
        loadings = self.layout.term_matrix(self.number, points, by, deriv)
        row = np.zeros(0) if any(deriv) else self.others(group)
        if not row.any():
            return loadings
        columns = np.broadcast_to(np.flatnonzero(row), (points.shape[1], int(np.count_nonzero(row))))
        return loadings + rows_to_csr(row[columns], columns, len(row))

    def average(self, group: int) -> Any:
        row, columns = self.others(group), self.layout.of_term(self.number)
        row[columns] = self.means(group)[columns]
        return sparse.csr_array(row[None])

    def refusal(self, deriv: Orders, on_rank_scale: bool) -> str | None:
        if on_rank_scale and self.term.spec.basis == "legendre" and self.term.degree:
            return None
        if self.term.spec.basis == "piecewise":
            deriv = (sum(deriv),)
        return next(
            filter(None, (line.refusal(order) for line, order in zip(self.term.bases[0].lines, deriv))), None
        )


class SeriesCurve(Curve):
    """`sampling` gives the law of the centre's coefficients, when it is first needed."""

    def __init__(
        self,
        estimate: Solution,
        center: Solution,
        number: int,
        held: Held,
        sampling: Callable[[], Sampling],
        small_sample: bool,
    ) -> None:
        term, problem = estimate.terms[number], estimate.problem
        self.label, self.outcome, self.by, self.groups = (
            term.spec.label,
            problem.outcome,
            term.by,
            term.groups,
        )
        self.held = dict(zip(problem.control_names, held.controls.mean(axis=0)))
        self.caveat, self.level_caveat = held.caveat, held.level_caveat
        self.smoothness = center.terms[number].smoothness
        self.nbins = None if term.spec.basis == "legendre" else term.nbins
        self._center = _Reader(center, number, held)
        self._estimate: _Reader | None = None if estimate is center else _Reader(estimate, number, held)
        self._coefficients = center.coefficients
        self._sampling, self.small_sample = sampling, small_sample
        self._on_rank_scale = False

    def axes(self, group: int = 0) -> tuple[Axis, ...]:
        return term_axes(self._center.term, group)

    def evaluate(self, points: Array, deriv: Orders, group: int = 0) -> Process:
        if reason := self._center.refusal(deriv, self._on_rank_scale):
            raise ValueError(f"This needs derivative {sum(deriv)} of {self.label}, but {reason}.")
        lacks = self._estimate is not None and self._estimate.refusal(deriv, self._on_rank_scale)
        return self._process(lambda reader: reader.at(points, deriv, group), bool(lacks))

    def average(self, group: int = 0) -> Process:
        return self._process(lambda reader: reader.average(group), False)

    def _process(self, read: Callable[[_Reader], Any], center_only: bool) -> Process:
        loadings = read(self._center)
        estimate = center = loadings @ self._coefficients
        if self._estimate is not None and not center_only:
            estimate = read(self._estimate) @ self._estimate.solution.coefficients
        return Process(estimate, center, loadings, self._sampling())

    def for_monotonicity(self) -> Curve:
        curve = copy.copy(self)
        curve._on_rank_scale = True
        return curve

    def less_least_squares(self, null: Parametric) -> Curve:
        """Less the null's own least-squares fit, taken as known."""
        return LessKnown(self, _NullFit(self._center, null).least_squares())

    def misfit(self, null: Parametric) -> Curve:
        if not self.small_sample:
            return less_known(self, null) if null.fitted else self.less_least_squares(null)
        curve, (projection, known) = copy.copy(self), _NullFit(self._center, null).projection()
        sampling = self._sampling().residual(projection)
        curve._estimate, curve._sampling = None, lambda: sampling
        curve._coefficients = projection @ (self._coefficients - known)
        return curve


def _null_sums(null: Parametric, number: int, ngroups: int, design: Design) -> tuple[Array, Array]:
    """The products of the null's variables (its columns by group, its known part, y) with all else."""
    rows, by = design.rows, design.rows.by[number]
    assert null.columns is not None
    columns = null.columns(rows.x[number])
    known = np.zeros(len(rows)) if null.known is None else null.known(rows.x[number])
    by_group = (
        [columns] if by is None or null.fitted else [columns * (by == group) for group in range(ngroups)]
    )
    variables = design.within(np.vstack([*by_group, known, rows.y]))
    return design.project(rows.weighted(variables)), rows.weighted(variables) @ variables.T


def _inverse(gram: Array) -> tuple[Array, int]:
    """A generalized inverse and the rank: the columns of a null may repeat each other, or the controls."""
    scale = np.sqrt(np.maximum(np.diag(gram), 1e-24 * np.diag(gram).max()))
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    kept = values > 1e-11 * values[-1]
    root = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
    return root @ root.T, int(kept.sum())


def _require_pointwise(null: Parametric, term: Term) -> None:
    """Each block evaluates the null on its own rows, so a value must not depend on the other points."""
    points = np.array([np.linspace(each.low, each.high, 64) for each in term.marginals[0]])
    for function in filter(None, (null.columns, null.known)):
        whole, pieces = function(points), [function(piece) for piece in np.split(points, [5, 40], axis=1)]
        if not np.allclose(whole, np.hstack(pieces), rtol=1e-6, atol=1e-9 * np.abs(whole).max()):
            raise ValueError(
                f"The null ({null.words}) depends on the whole column, as x - x.mean() does, so it cannot be "
                "evaluated one Dask partition at a time. Write such constants as numbers."
            )


class _NullFit:
    """The regression with one term replaced by the columns of a null."""

    def __init__(self, reader: _Reader, null: Parametric) -> None:
        self.reader, self.null, self.fit = reader, null, reader.solution.fit
        self.ngroups = len(reader.term.marginals)
        if not isinstance(self.fit.designs, InMemory):
            _require_pointwise(null, reader.term)
        self.cross, self.products = self.fit.designs.sum(
            partial(_null_sums, null, reader.number, self.ngroups)
        )
        # The other regressors, each less the value at which it is held, as combinations of the columns.
        others = np.setdiff1d(np.arange(reader.layout.size), reader.layout.of_term(reader.number))
        self.others = np.eye(reader.layout.size)[:, others]
        for group in range(self.ngroups):
            self.others -= np.outer(
                reader.solution.constant(reader.number, group), reader.others(group)[others]
            )

    def least_squares(self) -> Callable[[Array, int], Array]:
        """The fitted null, as a function of points and a group."""
        fit, solution, columns = self.fit, self.reader.solution, self.null.columns
        assert columns is not None
        level = solution.problem.scaling.y_mean * solution.constant()
        mixed = self.others.T @ self.cross[:, :-2]
        gram = np.block([[self.products[:-2, :-2], mixed.T], [mixed, self.others.T @ fit.gram @ self.others]])
        target = np.r_[
            self.products[:-2, -1] + level @ self.cross[:, :-2],
            self.others.T @ (self.cross[:, -1] + fit.gram @ level),
        ]
        by_group = (_inverse(gram)[0] @ target)[: mixed.shape[1]].reshape(self.ngroups, -1)
        return lambda points, group: by_group[group] @ columns(points)

    def projection(self) -> tuple[Array, Array]:
        """The map that takes the null's fit out of the coefficients, and those of its known part.

        The null is seen through the estimator itself, so what the basis cannot follow of it cancels.
        """
        fit = self.fit
        seen = fit.bread @ np.hstack([self.cross[:, :-2], fit.gram @ self.others])
        inverse, rank = _inverse(seen.T @ fit.gram @ seen)
        if rank >= fit.rank - self.reader.solution.problem.absorbed_rank:
            raise ValueError(
                f"The null ({self.null.words}) is as flexible as the fit of {self.reader.term.spec.label} "
                "itself, so nothing is left to test. Fit more bins or a higher degree."
            )
        return np.eye(len(seen)) - seen @ inverse @ seen.T @ fit.gram, fit.bread @ self.cross[:, -2]
