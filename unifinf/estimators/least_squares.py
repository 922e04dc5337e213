"""Weighted least squares, from one pass over the rows."""

from collections.abc import Sequence

from unifinf._typing import Array
from unifinf.basis.terms import Term
from unifinf.estimators.estimate import Estimate
from unifinf.estimators.identification import Identification
from unifinf.rows.design import Design, Slot
from unifinf.rows.problem import Problem


class LeastSquares:
    """The solution of the normal equations, X'W(y - Xb) = 0."""

    def fit(self, problem: Problem, terms: Sequence[Term], beside: Sequence[Slot] = ()) -> Estimate:
        layout = problem.layout(terms, beside)
        designs = problem.designs(layout)
        hessian, moments = designs.sum(normal_equations)
        bread, rank = Identification(problem, layout, designs, hessian).bread(terms)
        gram = hessian if problem.effects is None else None
        sample = problem.nobs, rank, problem.is_weighted
        return Estimate(layout, designs, hessian, moments, bread, bread @ moments, *sample, gram)


def normal_equations(design: Design) -> tuple[Array, Array]:
    """X'WX and X'Wy of one block."""
    return design.normal_equations()
