"""What every estimator returns, and what bin selection and bias correction ask of one."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from unifinf._typing import Array
from unifinf.basis.terms import Term
from unifinf.rows.blocks import Source
from unifinf.rows.design import Design, Layout, Slot
from unifinf.rows.problem import Problem

# A row with this much leverage is fitted exactly, so its residual says nothing.
FULL_LEVERAGE = 1 - 1e-8


class FittedBlock:
    """One block of rows at the estimate."""

    def __init__(self, coefficients: Array, bread: Array, design: Design) -> None:
        self.design, self.rows = design, design.rows
        self._coefficients, self._bread = coefficients, bread

    @cached_property
    def resid(self) -> Array:
        return self.design.residuals(self._coefficients)

    @property
    def weights(self) -> Array:
        """Each row's weight in the Hessian."""
        return self.design.each_weight

    @property
    def scores(self) -> Array:
        """What multiplies each row's regressors in the estimating equations."""
        return self.design.weighted(self.resid)

    @cached_property
    def leverage(self) -> Array:
        """Of the regressors, without that of absorbed effects."""
        return self.design.leverage(self._bread)

    @property
    def total_leverage(self) -> Array:
        effects = self.design.effects
        return self.leverage if effects is None else self.leverage + effects.leverage


def inflation(leverage: Array) -> Array:
    """1 / (1 - leverage), or zero for a row that is fitted exactly."""
    left = 1 - leverage
    left[leverage >= FULL_LEVERAGE] = np.inf
    return np.reciprocal(left, out=left)


@dataclass(frozen=True, eq=False)
class Estimate:
    """Coefficients whose error is, to first order, `bread` times the sum of regressors times scores."""

    layout: Layout
    designs: Source[Design]
    hessian: Array  # X'WX
    moments: Array  # X'Wy
    bread: Array  # the inverse Hessian of the fitted columns, with zeros for the others
    coefficients: Array  # for the centred outcome and the whitened controls
    nobs: int
    rank: int  # absorbed effects included
    is_weighted: bool
    # The Hessian again, if it is the Gram matrix of the raw regressors under the sampling weights.
    gram: Array | None = None

    @property
    def df_resid(self) -> int:
        return self.nobs - self.rank

    @cached_property
    def blocks(self) -> Source[FittedBlock]:
        return self.designs.map(partial(FittedBlock, self.coefficients, self.bread))

    @cached_property
    def ssr(self) -> float:
        return float(self.blocks.sum(lambda block: block.scores @ block.resid))

    @cached_property
    def squared_gram(self) -> Array:
        """X'W^2 X."""
        if not self.is_weighted:
            return self.hessian
        return self.blocks.sum(lambda block: block.design.gram(block.weights**2))

    @property
    def sigma2(self) -> float:
        return self.ssr / self.df_resid

    @property
    def scale(self) -> float:
        """What the bread is multiplied by in the covariance that trusts the model."""
        return self.sigma2

    @property
    def hc1_factor(self) -> float:
        return self.nobs / self.df_resid

    @property
    def robust_bread(self) -> Array:
        """That of the published sandwiches."""
        return self.bread

    def sandwich(self, meat: Array, bread: Array | None = None) -> Array:
        """bread meat bread', skipping the columns that were not fitted."""
        bread = self.bread if bread is None else bread
        rows, columns = (np.flatnonzero(bread.any(axis=axis)) for axis in (1, 0))
        if len(rows) == len(columns) == len(meat):
            cov = bread @ meat @ bread.T
            return (cov + cov.T) / 2
        bread, cov = bread[np.ix_(rows, columns)], np.zeros(bread.shape)
        used = bread @ meat[np.ix_(columns, columns)] @ bread.T
        cov[np.ix_(rows, rows)] = (used + used.T) / 2
        return cov


class Estimator(Protocol):
    """A way to fit the coefficients of smooth terms and controls."""

    def fit(self, problem: Problem, terms: Sequence[Term], beside: Sequence[Slot] = ()) -> Estimate:
        """Fit the binned terms and the controls, or raise Unidentified.

        The columns `beside` are not fitted. They enter the Hessian and the moments, for a bias correction.
        """


class NonlinearEstimator(ABC):
    """An estimator that iterates. Its estimate is a weighted least-squares fit to a working outcome."""

    @abstractmethod
    def fit(self, problem: Problem, terms: Sequence[Term], beside: Sequence[Slot] = ()) -> Estimate:
        """As for any `Estimator`."""

    @property
    @abstractmethod
    def informative_share(self) -> float:
        """What a row counts for in choosing bins: twice the share of events, or of rows beyond a quantile."""

    def for_bands(self) -> "NonlinearEstimator":
        """The estimator of a calibrated band's centre, which may correct a bias of its own."""
        return self


def informative_share(estimator: Estimator) -> float:
    return estimator.informative_share if isinstance(estimator, NonlinearEstimator) else 1.0
