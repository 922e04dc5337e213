"""Quantile regression (Koenker and Bassett 1978), with a Hessian from the errors' density at each row."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np

from unifinf._typing import Array
from unifinf.basis.terms import Term
from unifinf.estimators.estimate import Estimate, NonlinearEstimator
from unifinf.estimators.gathered_optimum import RowsOnFit, Solved, gathered_optimum
from unifinf.estimators.gathered_sparsity import Histograms, RowSparsity, of_all_rows, of_histograms
from unifinf.estimators.identification import Identification, free_columns, inverse_on
from unifinf.estimators.interior_point import optimum
from unifinf.estimators.least_squares import normal_equations
from unifinf.estimators.sparsity import ErrorLaw, Window, fitted_scale
from unifinf.rows.binned import BinnedDesign
from unifinf.rows.blocks import InMemory, Rows, Source, only_block
from unifinf.rows.design import Design, Layout, Slot
from unifinf.rows.problem import Problem

# The solver cannot tell apart residuals that differ by this share of a large one.
_ROUNDING = 1e-7


@dataclass(frozen=True, eq=False, kw_only=True)
class QuantileEstimate(Estimate):
    """The design's weights are the density, and its residuals each row's score over that."""

    errors: ErrorLaw
    rows: Rows  # those that `errors` and `resid` describe: all, or on Dask a sample
    resid: Array  # the outcome less the fit


@dataclass(frozen=True)
class CheckLoss(NonlinearEstimator):
    """With `is_iid`, the errors have one density for all rows."""

    q: float
    is_iid: bool = False

    @property
    def informative_share(self) -> float:
        return 2 * min(self.q, 1 - self.q)

    def fit(self, problem: Problem, terms: Sequence[Term], beside: Sequence[Slot] = ()) -> QuantileEstimate:
        if problem.source.is_read_anew:
            return self._fit_gathered(problem, terms, problem.layout(terms, beside))
        layout, rows, q = problem.layout(terms, beside), only_block(problem.source), self.q
        design, free = BinnedDesign(layout, rows), free_columns(layout, terms)
        gram = design.gram(rows.weights)
        bread, rank = Identification(problem, layout, InMemory(lambda: design), gram).bread(terms)
        coefficients, scores = optimum(design, free, q, design.leverage(bread))
        resid, weights = design.residuals(coefficients), design.each_weight
        errors = ErrorLaw.of(q, terms, rows, resid, _off_the_fit(rows, resid, rank), is_iid=self.is_iid)
        scores *= errors.sparsity  # made the working outcome in place
        scores /= weights
        scores += rows.y
        scores -= resid
        working = design.reweighted(scores, weights / errors.sparsity)
        working.score_variance = _score_variance(q, rows)
        hessian, moments = normal_equations(working)
        bread = inverse_on(hessian, free, np.sqrt(np.diag(hessian)), lambda _: _too_uneven(problem))
        sample = problem.nobs, rank, True, gram
        designs: Source[Design] = InMemory(lambda: working)
        estimate = layout, designs, hessian, moments, bread, coefficients, *sample
        return QuantileEstimate(*estimate, errors=errors, rows=rows, resid=resid)

    def _fit_gathered(self, problem: Problem, terms: Sequence[Term], layout: Layout) -> QuantileEstimate:
        """On Dask, where nothing with a value for each row can be held."""
        raw, free = problem.source.map(partial(BinnedDesign, layout)), free_columns(layout, terms)
        gram = raw.sum(lambda design: design.gram(design.weights))
        bread, rank = Identification(problem, layout, cast(Source[Design], raw), gram).bread(terms)
        solved = gathered_optimum(raw, layout, free, self.q, bread, problem.nobs)
        coefficients, on_fit = (
            solved.optimum.coefficients,
            RowsOnFit.of(self.q, solved.design, solved.optimum),
        )
        errors, sparsity = self._gathered_law(problem, terms, raw, solved, rank)
        designs = raw.map(partial(_working, coefficients, on_fit, sparsity))
        hessian, moments = designs.sum(normal_equations)
        bread = inverse_on(hessian, free, np.sqrt(np.diag(hessian)), lambda _: _too_uneven(problem))
        estimate = layout, designs, hessian, moments, bread, coefficients, problem.nobs, rank, True, gram
        resid = BinnedDesign(layout, solved.sample).residuals(coefficients)
        return QuantileEstimate(*estimate, errors=errors, rows=solved.sample, resid=resid)

    def _gathered_law(
        self, problem: Problem, terms: Sequence[Term], raw: Source[BinnedDesign], solved: Solved, rank: int
    ) -> tuple[ErrorLaw, RowSparsity]:
        rows, layout, coefficients = solved.sample, solved.design.layout, solved.optimum.coefficients
        sample = BinnedDesign(layout, rows)
        resid = sample.residuals(coefficients)
        is_seen = _off_the_fit(rows, resid, math.ceil(rank * len(rows) / problem.nobs))
        errors = ErrorLaw.of(self.q, terms, rows, resid, is_seen, is_iid=self.is_iid)
        scale = fitted_scale(terms, rows, resid, is_seen, self.is_iid)
        if len(rows) == problem.nobs:
            return errors, of_all_rows(errors, scale, rows, len(terms[0].marginals))
        window = Window(self.q, problem.nobs - rank)
        histograms = Histograms.planned(window, terms[0], sample, coefficients, scale)
        near = solved.design.rows
        unseen = near.take(~_off_the_fit(near, solved.design.residuals(coefficients), rank))
        return of_histograms(
            errors, window, histograms, raw, BinnedDesign(layout, unseen), terms[0], self.is_iid
        )


def _working(coefficients: Array, on_fit: RowsOnFit, sparsity: RowSparsity, design: BinnedDesign) -> Design:
    rows, fitted, q = design.rows, design.apply(coefficients), on_fit.q
    weights, spread = rows.weighted(np.ones(len(rows))), sparsity(rows)
    working = design.reweighted(fitted + on_fit.scores_of(rows, rows.y - fitted) * spread, weights / spread)
    working.score_variance = _score_variance(q, rows)
    return working


def _score_variance(q: float, rows: Rows) -> Array:
    return np.broadcast_to(q * (1 - q) * (1 if rows.weights is None else rows.weights**2), len(rows))


def _off_the_fit(rows: Rows, resid: Array, rank: int) -> Array:
    """All rows but those that the fit interpolates, one for each coefficient.

    With heaped values more rows lie on the fit. Those left out are then spread evenly among them, in the
    order of their values, so that neither rounding nor the order of the data decides.
    """
    result, sizes = np.ones(len(resid), dtype=bool), np.abs(resid)
    rounding = _ROUNDING * np.quantile(sizes[:: len(sizes) // 10_000 + 1], 0.9)
    # The least of all are within the least of any part.
    near = np.flatnonzero(sizes <= np.partition(sizes[: 1000 * rank], rank - 1)[rank - 1] + rounding)
    beyond = sizes[near] - np.partition(sizes[near], rank - 1)[rank - 1]
    nearer, tied = near[beyond < -rounding], near[np.abs(beyond) <= rounding]
    few, count = rows.take(tied), rank - len(nearer)
    groups = [by for by in few.by if by is not None]
    keys = np.vstack([*groups, *few.x, few.y, few.controls, few.weighted(few.y)])
    chosen = np.lexsort(keys[::-1])[(2 * np.arange(count) + 1) * len(tied) // (2 * count)]
    result[nearer] = result[tied[chosen]] = False
    return result


def _too_uneven(problem: Problem) -> str:
    return (
        f"The spread of {problem.outcome} is nearly zero in some rows and not in others, so its quantile has "
        "no standard errors. Use fewer bins, or leave out the rows in which it is constant."
    )
