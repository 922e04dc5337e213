"""Degrees of freedom for each point of a curve, after Bell and McCaffrey (2002).

The estimate at a point is a sum of a_i y_i. A set of rows has the share of the sum of the a_i^2 that
its rows have, and the degrees of freedom are one over the sum of the squared shares.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from unifinf._typing import Array, Sparse
from unifinf.covariance.jackknife import quadratic_forms
from unifinf.covariance.sampling import Loadings
from unifinf.estimators.estimate import Estimate

# A point is unbounded if this much of its variance lies where no residual can show it.
_UNSEEN_SHARE = 0.3
# In large problems, columns and rows that have less weight than this in a point's estimate are skipped.
_SKIPPED_ROWS, SKIPPED_COLUMNS = 0.05, 0.003


@dataclass(frozen=True)
class Directions:
    """For each point, the vector that gives a_i from row i's weighted regressors, scaled to sum a_i^2 = 1."""

    loadings: Loadings
    bread: Array
    lengths: Array  # of the points
    column_lengths: Array
    exact: bool

    def __iter__(self) -> Iterator[tuple[slice, Array]]:
        for points, block in self.loadings.blocks(self.bread):
            yield points, block / self.lengths[points, None]

    def columns(self, block: Array, least: float) -> Array:
        """The columns that matter to some point of a block."""
        return np.flatnonzero(np.abs(block).max(axis=0) * self.column_lengths >= (0 if self.exact else least))


def shares_from_rows(directions: Directions, regressors: Sparse, members: Sparse | None) -> Array:
    """The sums over sets of their shares and their squared shares. Without `members`, each row is a set."""
    result = np.zeros((2, len(directions.loadings)))
    prune = not directions.exact and sparse.issparse(regressors)
    by_column = regressors.tocsc() if prune else None
    members = None if members is None else members.tocsc()
    for points, block in directions if regressors.shape[0] else ():
        values, sets = regressors, members
        if by_column is not None:
            columns = directions.columns(block, _SKIPPED_ROWS)
            starts, stops = by_column.indptr[columns], by_column.indptr[columns + 1]
            if (starts == stops).all():
                continue
            touched = np.zeros(regressors.shape[0], dtype=bool)
            for start, stop in zip(starts, stops):
                touched[by_column.indices[start:stop]] = True
            rows = np.flatnonzero(touched)
            values, sets = regressors[rows], None if members is None else members[:, rows]
        shares = values @ block.T
        shares *= shares
        shares = shares if sets is None else sets @ shares
        result[:, points] = shares.sum(axis=0), np.einsum("ij,ij->j", shares, shares)
    return result


def shares_from_grams(directions: Directions, grams: Sparse) -> Array:
    """The same, for sets that are known by their Gram matrices."""
    result = np.zeros((2, len(directions.loadings)))
    by_entry = grams.tocsc()
    for points, block in directions if grams.shape[0] else ():
        shares = quadratic_forms(by_entry, block, directions.columns(block, SKIPPED_COLUMNS))
        result[:, points] = shares.sum(axis=0), np.einsum("ij,ij->j", shares, shares)
    return result


@dataclass(frozen=True, eq=False)
class DegreesOfFreedom:
    """The rule that gives each point its degrees of freedom."""

    estimate: Estimate
    heavy_shares: Callable[[Directions], Array]  # over the sets that have leverage enough to matter
    light_share: float  # the typical share of one of the others
    unseen: list[Array]
    exact: bool
    overlap: int = 1  # the number of sets that each row is in
    gain: float = 1.0  # what overlapping windows gain over disjoint ones

    @cached_property
    def _squared_lengths(self) -> Array:
        """The quadratic form that gives the sum of the a_i^2 from a point's loadings."""
        return self.estimate.bread @ self.estimate.squared_gram @ self.estimate.bread.T

    def __call__(self, loadings: Loadings) -> Array:
        lengths = np.sqrt(np.maximum(loadings.quadratic(self._squared_lengths), 1e-300))
        directions = Directions(
            loadings, self.estimate.bread, lengths, np.sqrt(np.diag(self.estimate.squared_gram)), self.exact
        )
        heavy, squares = self.heavy_shares(directions) / self.overlap
        concentration = squares + self.light_share * np.maximum(1 - heavy, 0) ** 2
        # Overlap gains nothing where one window decides, so that case keeps its one degree of freedom.
        df = self.gain / np.clip(concentration, 1e-300, 1) - (self.gain - 1)
        df -= 2 * max(self.gain - 1, 0) * (1 - 1 / df)  # and windows lose one to the fit of the mean
        df = np.where(concentration > 1e-200, np.minimum(df, self.estimate.nobs), self.estimate.df_resid)
        return np.where(self._is_unbounded(loadings), 0, df)

    def _is_unbounded(self, loadings: Loadings) -> Array:
        result = np.zeros(len(loadings), dtype=bool)
        if self.unseen:
            through = loadings.times(self.estimate.bread)
            starts = np.cumsum([0] + [len(directions) for directions in self.unseen[:-1]])
            total = through.quadratic(self.estimate.hessian)
            for points, block in through.blocks(np.concatenate(self.unseen).T):
                largest = np.add.reduceat(block**2, starts, axis=1).max(axis=1)
                result[points] = (largest > _UNSEEN_SHARE * total[points]) & (total[points] > 0)
        return result
