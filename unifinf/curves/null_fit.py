"""The fit of a parametric null to the rows of a regression, for specification tests."""

from collections.abc import Callable
from functools import partial

import numpy as np

from unifinf._linalg import inverse_root
from unifinf._typing import Array
from unifinf.basis.terms import Term
from unifinf.curves.prediction import TermPrediction
from unifinf.inference.curve import Parametric
from unifinf.rows.blocks import InMemory
from unifinf.rows.design import Design


def _null_sums(null: Parametric, number: int, ngroups: int, design: Design) -> tuple[Array, Array]:
    """The products of the null's variables (its columns by group, its known part, y) with all else."""
    rows, by = design.rows, design.rows.by[number]
    assert null.columns is not None
    columns = null.columns(rows.x[number])
    known = np.zeros(len(rows)) if null.known is None else null.known(rows.x[number])
    by_group = (
        [columns] if by is None or null.fitted else [columns * (by == group) for group in range(ngroups)]
    )
    variables = design.within(np.vstack([*by_group, known, design.y if design.is_working else rows.y]))
    return design.project(design.weighted(variables)), design.weighted(variables) @ variables.T


def _require_pointwise(null: Parametric, term: Term, where: str) -> None:
    """Where the null is evaluated on some points alone, a value must not depend on the other points."""
    points = np.array([np.linspace(each.low, each.high, 64) for each in term.marginals[0]])
    for function in filter(None, (null.columns, null.known)):
        whole, pieces = function(points), [function(piece) for piece in np.split(points, [5, 40], axis=1)]
        if not np.allclose(whole, np.hstack(pieces), rtol=1e-6, atol=1e-9 * np.abs(whole).max()):
            raise ValueError(
                f"The null ({null.words}) depends on the whole column, as x - x.mean() does, so it cannot be "
                f"evaluated {where}. Write such constants as numbers."
            )


class NullFit:
    """The regression with one term replaced by the columns of a null."""

    def __init__(self, prediction: TermPrediction, null: Parametric) -> None:
        self.prediction, self.null, self.fit = prediction, null, prediction.solution.estimate
        self.ngroups = len(prediction.term.marginals)
        if not isinstance(self.fit.designs, InMemory):
            _require_pointwise(null, prediction.term, "one Dask partition at a time")
        self.cross, self.products = self.fit.designs.sum(
            partial(_null_sums, null, prediction.number, self.ngroups)
        )
        # The other regressors, each less the value at which it is held, as combinations of the columns.
        others = np.setdiff1d(np.arange(prediction.layout.size), prediction.layout.of_term(prediction.number))
        self.others = np.eye(prediction.layout.size)[:, others]
        for group in range(self.ngroups):
            self.others -= np.outer(
                prediction.solution.constant(prediction.number, group), prediction.others(group)[others]
            )

    def least_squares(self) -> Callable[[Array, int], Array]:
        """The fitted null, as a function of points and a group."""
        fit, solution, columns = self.fit, self.prediction.solution, self.null.columns
        assert columns is not None
        _require_pointwise(self.null, self.prediction.term, "on a grid")
        level = solution.problem.scaling.y_mean * solution.constant()
        mixed = self.others.T @ self.cross[:, :-2]
        gram = np.block(
            [[self.products[:-2, :-2], mixed.T], [mixed, self.others.T @ fit.hessian @ self.others]]
        )
        target = np.r_[
            self.products[:-2, -1] + level @ self.cross[:, :-2],
            self.others.T @ (self.cross[:, -1] + fit.hessian @ level),
        ]
        root = _inverse_root(gram)
        by_group = (root @ root.T @ target)[: mixed.shape[1]].reshape(self.ngroups, -1)
        return lambda points, group: by_group[group] @ columns(points)

    def projection(self) -> tuple[Array, Array]:
        """The map that takes the null's fit out of the coefficients, and those of its known part.

        The null is seen through the estimator itself, so what the basis cannot follow of it cancels.
        """
        fit = self.fit
        seen = fit.bread @ np.hstack([self.cross[:, :-2], fit.hessian @ self.others])
        root = _inverse_root(seen.T @ fit.hessian @ seen)
        if root.shape[1] >= fit.rank - self.prediction.solution.problem.absorbed_rank:
            raise ValueError(
                f"The null ({self.null.words}) is as flexible as the fit of "
                f"{self.prediction.term.spec.label} itself, so nothing is left to test. Fit more bins or a "
                "higher degree."
            )
        return np.eye(len(seen)) - seen @ (root @ root.T) @ seen.T @ fit.hessian, fit.bread @ self.cross[
            :, -2
        ]


def _inverse_root(gram: Array) -> Array:
    """A null's columns may repeat each other or the controls, or vanish with the absorbed effects."""
    return inverse_root(gram, scale=np.sqrt(np.maximum(np.diag(gram), 1e-24 * np.diag(gram).max())))
