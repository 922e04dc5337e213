"""Quantile regression (Koenker and Bassett 1978), with a Hessian from the errors' density at each row."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unifinf._typing import Array
from unifinf.basis.terms import Term
from unifinf.estimators.estimate import Estimate, NonlinearEstimator
from unifinf.estimators.identification import Identification, free_columns, inverse_on
from unifinf.estimators.interior_point import optimum
from unifinf.estimators.least_squares import normal_equations
from unifinf.estimators.sparsity import ErrorLaw
from unifinf.rows.binned import BinnedDesign
from unifinf.rows.blocks import InMemory, Source, only_block
from unifinf.rows.design import Design, Slot
from unifinf.rows.problem import Problem


@dataclass(frozen=True, eq=False, kw_only=True)
class QuantileEstimate(Estimate):
    """The design's weights are the density, and its residuals each row's score over that."""

    errors: ErrorLaw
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
        layout, rows, q = problem.layout(terms, beside), only_block(problem.source), self.q
        design, free = BinnedDesign(layout, rows), free_columns(layout, terms)
        gram = design.gram(rows.weights)
        bread, rank = Identification(problem, layout, InMemory(lambda: design), gram).bread(terms)
        coefficients, scores = optimum(design, free, q, design.leverage(bread))
        resid, weights = design.residuals(coefficients), rows.weighted(np.ones(len(rows)))
        errors = ErrorLaw.of(q, terms, rows, resid, _off_the_fit(resid, rank), is_iid=self.is_iid)
        working = design.reweighted(
            rows.y - resid + scores / weights * errors.sparsity, weights / errors.sparsity
        )
        working.score_variance = q * (1 - q) * weights**2
        hessian, moments = normal_equations(working)
        bread = inverse_on(hessian, free, np.sqrt(np.diag(hessian)), lambda _: _too_uneven(problem))
        sample = problem.nobs, rank, True, gram
        designs: Source[Design] = InMemory(lambda: working)
        estimate = layout, designs, hessian, moments, bread, coefficients, *sample
        return QuantileEstimate(*estimate, errors=errors, resid=resid)


def _off_the_fit(resid: Array, rank: int) -> Array:
    """All rows but those that the fit interpolates, one for each coefficient."""
    result = np.ones(len(resid), dtype=bool)
    result[np.argpartition(np.abs(resid), rank - 1)[:rank]] = False
    return result


def _too_uneven(problem: Problem) -> str:
    return (
        f"The spread of {problem.outcome} is nearly zero in some rows and not in others, so its quantile has "
        "no standard errors. Use fewer bins, or leave out the rows in which it is constant."
    )
