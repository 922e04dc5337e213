"""Two-stage least squares: b = (Z'X)^-1 Z'y, with one instrument in Z for each coefficient.

Its Hessian, leverage and scores are those of the first stage's fitted values, with the residuals of the
actual regressors. So every covariance and calibration of least squares applies to it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unifinf._linalg import indicator
from unifinf._typing import Array
from unifinf.basis.terms import Term
from unifinf.estimators.estimate import Estimate
from unifinf.estimators.identification import inverse_on
from unifinf.estimators.least_squares import LeastSquares
from unifinf.rows.blocks import InMemory, Rows, only_block
from unifinf.rows.design import Design, Layout, Slot
from unifinf.rows.problem import Problem

_BLOCK_ROWS = 2**14


class FirstStage(NamedTuple):
    rank: int  # the number of linearly independent instruments
    strength: float  # the F statistic of the worst predicted combination of the regressors


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoStageEstimate(Estimate):
    least_squares: Estimate  # on the same columns
    first_stage: FirstStage | None


@dataclass(frozen=True)
class TwoStageLeastSquares:
    """`instruments` gives Z, scaled so that Z'X is the identity, from the least-squares fit of the terms."""

    instruments: Callable[[Estimate, Sequence[Term]], tuple[Array, FirstStage]]

    def fit(self, problem: Problem, terms: Sequence[Term], beside: Sequence[Slot] = ()) -> TwoStageEstimate:
        least_squares = LeastSquares().fit(problem, terms, beside)
        return second_stage(least_squares, *self.instruments(least_squares, terms))


def second_stage(
    least_squares: Estimate, instruments: Array, first_stage: FirstStage | None = None
) -> TwoStageEstimate:
    """The estimate Z'y. Z is overwritten with the fitted regressors, Z (Z'Z)^-1 Z'X."""
    design = only_block(least_squares.designs)
    coefficients, bread = design.y @ instruments, instruments.T @ instruments
    # Columns that gave up their constant are combinations of the free ones.
    spanning = least_squares.bread @ least_squares.hessian
    free = np.flatnonzero(np.diag(least_squares.bread))
    mixing = inverse_on(bread, free, np.sqrt(np.diag(bread)), _too_noisy) @ spanning
    for run in row_runs(len(instruments)):
        instruments[run] = instruments[run] @ mixing
    fitted, hessian = FirstStageDesign(design, instruments), spanning.T @ mixing
    return TwoStageEstimate(
        design.layout,
        InMemory(lambda: fitted),
        hessian,
        hessian @ coefficients,
        bread,
        coefficients,
        least_squares.nobs,
        least_squares.rank,
        least_squares.is_weighted,
        least_squares=least_squares,
        first_stage=first_stage,
    )


def row_runs(count: int) -> list[slice]:
    """Slices short enough that a dense product on one takes little memory."""
    return [slice(start, min(start + _BLOCK_ROWS, count)) for start in range(0, count, _BLOCK_ROWS)]


def _too_noisy(column: int) -> str:
    return "The data all but fail to determine some of the coefficients. Use fewer bins or a lower degree."


class DenseDesign(Design):
    """Regressors that are held as one matrix, with a row for each row."""

    def __init__(self, layout: Layout, rows: Rows, values: Array) -> None:
        super().__init__(layout, rows)
        self.values = values

    def gram(self, weights: Array | None) -> Array:
        return self.values.T @ (self.values if weights is None else self.values * weights[:, None])

    def project(self, values: Array) -> Array:
        return (values @ self.values).T

    def take(self, rows: Array, *, often: bool = False) -> Array:
        return self.values[rows]

    def sums_by(self, codes: Array, count: int, values: Array) -> Array:
        return indicator(codes, count, values) @ self.values

    def leverage(self, bread: Array) -> Array:
        parts = (self.values[run] for run in row_runs(len(self.values)))
        return self.weighted(np.concatenate([np.einsum("ij,ij->i", part @ bread, part) for part in parts]))


class FirstStageDesign(DenseDesign):
    """The fitted values of the first stage, in place of the regressors of an `actual` design."""

    def __init__(self, actual: Design, values: Array) -> None:
        super().__init__(actual.layout, actual.rows, values)
        self.effects, self.groups, self.y = actual.effects, actual.groups, actual.y
        self._actual = actual

    def within(self, values: Array) -> Array:
        return self._actual.within(values)

    def residuals(self, coefficients: Array) -> Array:
        return self._actual.residuals(coefficients)
