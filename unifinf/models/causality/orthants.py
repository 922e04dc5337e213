"""Sums over orthants: over the periods t with U[t] <= v in every variable, for each of many points v."""

from itertools import pairwise

import numpy as np
from scipy import sparse

from unifinf._checks import check_size
from unifinf._typing import Array

# The process is evaluated at up to MAX_POINTS of the rows. A long sample gets fewer, down to _MIN_POINTS,
# to keep rows times points within _INDICATOR_BUDGET.
MAX_POINTS = 1000
_MIN_POINTS = 200
_INDICATOR_BUDGET = 2**25
# The most points in the grid on the unit cube.
_GRID_BUDGET = 2000


def orthant_indicators(variables: Array, discrete_first: bool = False) -> Array:
    """The matrix of 1{U[t] <= v}, with a row for each period t and a column for each point v.

    The points are the rows themselves: all of them, or in a long sample an evenly spaced selection in
    sorted order, which does not depend on the order of the rows.

    Every row is at or below the top value of a discrete variable, so the many points that have it would
    ignore that variable. With `discrete_first` they take the first variable's next value down, and its
    indicator is centred.
    """
    nobs, nvars = variables.shape
    if nvars == 0:
        return np.ones((nobs, 1))
    count = min(nobs, MAX_POINTS, max(_MIN_POINTS, _INDICATOR_BUDGET // nobs))
    check_size(f"A test on {nobs:,} periods", nobs * count, "Use subset to test a shorter stretch.")
    ranks = ((np.arange(count) + 0.5) * nobs / count).astype(int)
    points = variables[np.lexsort(variables.T[::-1])[ranks]]
    below = np.ones((nobs, count), dtype=bool)
    for column in range(int(discrete_first), nvars):
        below &= variables[:, column, None] <= points[:, column]
    if not discrete_first:
        return below.astype(float)
    first = variables[:, :1] <= np.minimum(points[:, 0], np.unique(variables[:, 0])[-2])
    return (first - first.mean(axis=0)) * below


class OrthantSums:
    """Weighted sums over orthants. `loadings` holds the weighted indicators, a column for each orthant."""

    def __init__(self, loadings: Array) -> None:
        self._loadings = loadings
        # The mean over the orthants of each row's squared contribution.
        self.mean_square = np.einsum("tg,tg->t", loadings, loadings) / loadings.shape[1]

    def __call__(self, values: Array) -> Array:
        """The sums of each column of values, with one row per orthant."""
        return self._loadings.T @ values


def grid_side(nvars: int) -> int:
    """The points per axis of the grid on the unit cube."""
    return min(200, int(_GRID_BUDGET ** (1 / nvars)))


class CubeSums:
    """Weighted sums over the rows at or below each midpoint of a regular grid on the unit cube."""

    def __init__(self, points: Array, weights: Array, side: int) -> None:
        nobs, nvars = points.shape
        self._shape = (side,) * nvars
        cells = np.searchsorted((np.arange(side) + 0.5) / side, points, side="left")
        inside = np.flatnonzero((cells < side).all(axis=1))
        flat = np.ravel_multi_index(tuple(cells[inside].T), self._shape)
        self._to_cells = sparse.csr_matrix((weights[inside], (flat, inside)), shape=(side**nvars, nobs))
        # The mean over the grid of each row's squared contribution.
        self.mean_square = weights**2 * (1 - cells / side).prod(axis=1)

    def __call__(self, values: Array) -> Array:
        """The sums of each column of values, with one row per grid point."""
        sums = (self._to_cells @ values).reshape(*self._shape, -1)
        for axis in range(len(self._shape)):
            # Adding whole slices is several times faster than cumsum along an outer axis.
            slices = np.moveaxis(sums, axis, 0)
            for previous, current in pairwise(slices):
                current += previous
        return sums.reshape(-1, values.shape[1])
