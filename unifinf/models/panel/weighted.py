"""An estimator that is known by the weight it gives each row, in the form of a least-squares fit.

The jackknife and the instrumental-variables estimator are both A'y, with A'X the identity. Least squares
on A (A'A)^-1 has those weights, so the covariances, calibrations and tests of least squares apply.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from unifinf._checks import check_size
from unifinf._linalg import dense, indicator
from unifinf._typing import Array
from unifinf.estimators.estimate import LinearFit, inverse_on
from unifinf.models.panel.panel_problem import PanelProblem
from unifinf.rows.absorbed import AbsorbedDesign
from unifinf.rows.blocks import InMemory, only_block
from unifinf.rows.design import Design

_BLOCK_ROWS = 2**14


def blocks(count: int) -> list[slice]:
    return [slice(start, min(start + _BLOCK_ROWS, count)) for start in range(0, count, _BLOCK_ROWS)]


def no_weights(within: LinearFit) -> Array:
    """Room for the weight of each row in each coefficient."""
    shape = (within.nobs, within.layout.size)
    check_size("The weights of this estimator", shape[0] * shape[1], "Use fewer bins or controls.")
    return np.zeros(shape)


@dataclass(frozen=True, eq=False)
class Level:
    """What puts a curve at the average effect: there the residuals have mean zero."""

    problem: PanelProblem
    within: LinearFit

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.problem.level_groups)

    @cached_property
    def means(self) -> Array:
        """Of the regressors, with a row for each group."""
        groups, design = self.problem.level_groups, only_block(self.within.designs)
        return dense(Design.sums_by(design, groups, len(self.sizes), 1 / self.sizes[groups]))

    @cached_property
    def constants(self) -> Array:
        """The coefficients of the function that is 1 in each group."""
        return self.sizes[:, None] * self.means @ self.within.bread

    @cached_property
    def centering(self) -> Array:
        """Times this, a row of coefficients gives a curve of the same shape with mean zero."""
        return np.eye(self.within.layout.size) - self.means.T @ self.constants


def weighted_fit(level: Level, weights: Array) -> LinearFit:
    """The fit with these weights, which it overwrites, and with its level at the average effect."""
    within, groups = level.within, level.problem.level_groups
    design, runs = only_block(within.designs), blocks(within.nobs)
    assert isinstance(design, AbsorbedDesign)
    for run in runs:
        weights[run] = weights[run] @ level.centering + (level.constants / level.sizes[:, None])[groups[run]]
    coefficients, bread = design.y @ weights, weights.T @ weights
    # Columns that gave up their constant are combinations of the free ones.
    spanning = within.bread @ within.gram
    free = np.flatnonzero(np.diag(within.bread))
    mixing = inverse_on(bread, free, np.sqrt(np.diag(bread)), _too_noisy) @ spanning
    for run in runs:
        weights[run] = weights[run] @ mixing
    outcome = weights @ coefficients + design.y - design.apply(coefficients)
    equivalent = _Dense(design, weights, outcome)
    return replace(
        within,
        designs=InMemory(lambda: equivalent),
        gram=spanning.T @ mixing,
        bread=bread,
        coefficients=coefficients,
    )


def _too_noisy(column: int) -> str:
    return "The data all but fail to determine some of the coefficients. Use fewer bins or a lower degree."


class _Dense(AbsorbedDesign):
    """Given regressors and outcome, which stand in for those of a design and are free of its effects."""

    def __init__(self, design: AbsorbedDesign, values: Array, outcome: Array) -> None:
        super().__init__(design.effects, design.layout, design.rows, design.groups)
        self._design, self._values, self.y = design, values, outcome

    def within(self, values: Array) -> Array:
        return self._design.within(values)

    def gram(self, weights: Array | None) -> Array:
        return self._values.T @ (self._values if weights is None else self._values * weights[:, None])

    def project(self, values: Array) -> Array:
        return (values @ self._values).T

    def apply(self, coefficients: Array) -> Array:
        return self._values @ coefficients

    def prepare_to_take(self) -> None:
        pass

    def take(self, rows: Array) -> Array:
        return self._values[rows]

    def sums_by(self, codes: Array, count: int, values: Array) -> Any:
        return indicator(codes, count, values) @ self._values

    def leverage(self, bread: Array) -> Array:
        parts = (self._values[run] for run in blocks(len(self._values)))
        return np.concatenate([np.einsum("ij,ij->i", part @ bread, part) for part in parts])
