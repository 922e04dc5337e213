"""Estimators that are linear in the outcome, from sums over rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from unifinf._linalg import first_dependent, triangular_inverse
from unifinf._typing import Array
from unifinf.exceptions import Unidentified
from unifinf.rows.absorbed import AbsorbedDesign
from unifinf.rows.blocks import Source
from unifinf.rows.design import Design, Layout
from unifinf.rows.effects import Effects

# A column is taken to be explained by the others once they inflate its variance this much. Beyond that,
# rounding would reach the standard errors of everything else.
_MAX_INFLATION = 1e10
# A row with this much leverage is fitted exactly, so its residual says nothing.
FULL_LEVERAGE = 1 - 1e-8


class Fitted:
    """One block of rows after a fit."""

    def __init__(self, coefficients: Array, bread: Array, design: Design) -> None:
        self.design, self.rows = design, design.rows
        self._coefficients, self._bread = coefficients, bread

    @cached_property
    def resid(self) -> Array:
        return self.design.y - self.design.apply(self._coefficients)

    @property
    def weights(self) -> Array:
        return np.broadcast_to(1.0, len(self.rows)) if self.rows.weights is None else self.rows.weights

    @property
    def scores(self) -> Array:
        """What multiplies each row's regressors in the normal equations."""
        return self.rows.weighted(self.resid)

    @cached_property
    def leverage(self) -> Array:
        """Of the regressors, without that of absorbed effects."""
        return self.design.leverage(self._bread)

    @property
    def effects(self) -> Effects | None:
        return self.design.effects if isinstance(self.design, AbsorbedDesign) else None

    @property
    def total_leverage(self) -> Array:
        return self.leverage if self.effects is None else self.leverage + self.effects.leverage


def inflation(leverage: Array) -> Array:
    """1 / (1 - leverage), or zero for a row that is fitted exactly."""
    left = 1 - leverage
    left[leverage >= FULL_LEVERAGE] = np.inf
    return np.reciprocal(left, out=left)


@dataclass(frozen=True, eq=False)
class LinearFit:
    """Coefficients that are `bread` times the weighted sum of the regressors times the outcome."""

    layout: Layout
    designs: Source[Design]
    gram: Array
    bread: Array
    coefficients: Array  # for the centred outcome and the whitened controls
    nobs: int
    rank: int  # absorbed effects included
    is_weighted: bool

    @property
    def df_resid(self) -> int:
        return self.nobs - self.rank

    @cached_property
    def blocks(self) -> Source[Fitted]:
        return self.designs.map(partial(Fitted, self.coefficients, self.bread))

    @cached_property
    def ssr(self) -> float:
        return float(self.blocks.sum(lambda block: block.scores @ block.resid))

    @property
    def sigma2(self) -> float:
        return self.ssr / self.df_resid

    def sandwich(self, meat: Array) -> Array:
        rows, columns = (np.flatnonzero(self.bread.any(axis=axis)) for axis in (1, 0))
        if len(rows) == len(columns) == len(meat):
            cov = self.bread @ meat @ self.bread.T
            return (cov + cov.T) / 2
        bread, cov = self.bread[np.ix_(rows, columns)], np.zeros(self.bread.shape)
        used = bread @ meat[np.ix_(columns, columns)] @ bread.T
        cov[np.ix_(rows, rows)] = (used + used.T) / 2
        return cov


def inverse_on(gram: Array, free: Array, scale: Array, explain: Callable[[int], str]) -> Array:
    """The inverse of the Gram matrix of the free columns, with zeros for the others.

    `scale` has the columns' lengths before any effects were absorbed, and `explain` the message for
    a column that the earlier ones determine.
    """
    scale = np.where(scale[free] > 0, scale[free], 1)
    scales = np.outer(scale, scale)
    block: Any = np.s_[:, :] if len(free) == len(gram) else np.ix_(free, free)
    scaled = gram[block] / scales
    root, dependent = first_dependent(scaled, 1 / _MAX_INFLATION)
    if dependent is not None:
        raise Unidentified(explain(int(free[dependent])))
    inverse_root = triangular_inverse(root)
    inflated = inverse_root.T @ inverse_root
    if inflated.diagonal().max() > _MAX_INFLATION:
        raise Unidentified(explain(int(free[np.argmax(inflated.diagonal())])))
    inverse = np.zeros(gram.shape)
    inverse[block] = inflated / scales
    return inverse
