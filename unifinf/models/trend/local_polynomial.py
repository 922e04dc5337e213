"""Local polynomial fits on a regular time axis with gaps.

Time is counted in periods from 0, and a bandwidth is the half-width of the window in periods. A fit at
every period is a few convolutions, and a fit elsewhere reads only its own window.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, sparse

from unifinf._typing import Array
from unifinf.models.trend.smoothing_kernels import EDGE, kernel_weights

# Twice the fit less the fit at this multiple of the bandwidth has no bias of the second order.
JACKKNIFE = math.sqrt(2)
# No bandwidth that the data choose is a smaller share of the sample, so that a grid can resolve it.
SMALLEST_SHARE = 0.004
# Weights are formed for this many pairs of a point and an observation at a time.
_CHUNK = 2**18
# Convolution loses digits where a window is nearly empty. Below this share of a full window's
# determinant, per coefficient, the fit is redone from its own weights.
_THIN = 1e-2


def isolation(periods: Array) -> Array:
    """Each observation's distance from the nearest other one."""
    steps = np.diff(periods.astype(float), prepend=-np.inf, append=np.inf)
    return np.minimum(steps[1:], steps[:-1])


def smallest_bandwidth(periods: Array) -> float:
    """The bandwidth to exceed for a line to be determined at every observation."""
    return float(isolation(periods).max())


@dataclass(frozen=True)
class Blocks:
    """Runs of `width` consecutive periods, each standing for the observations in it. None is empty."""

    width: int
    numbers: Array  # which run each block is, counted from the start
    starts: Array  # its first observation
    counts: Array

    @classmethod
    def of(cls, periods: Array, width: int) -> "Blocks":
        runs = periods // width
        starts = np.flatnonzero(np.diff(runs, prepend=-1))
        return cls(width, runs[starts], starts, np.diff(starts, append=len(periods)))

    def means(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts) / self.counts


@dataclass(frozen=True)
class LocalPolynomial:
    """A weighted polynomial fit around each point, read off for one derivative.

    `times` are increasing. Each stands for `counts` observations, or for one. Where a window holds too
    few of them to determine the polynomial, the fit is NaN.
    """

    times: Array
    kernel: str
    bandwidth: float
    degree: int = 1
    deriv: int = 0
    counts: Array | None = None

    def weights(self, points: Array) -> sparse.csr_matrix:
        """The weight of each time in the fit at each point: a banded matrix, one row per point."""
        parts = []
        for columns, weights in self._windows(points):
            starts = np.arange(len(weights) + 1) * weights.shape[1]
            shape = (len(weights), len(self.times))
            parts.append(sparse.csr_matrix((weights.ravel(), columns.ravel(), starts), shape=shape))
        matrix = sparse.vstack(parts, format="csr")
        matrix.eliminate_zeros()
        return matrix

    def fit_at(self, values: Array, points: Array) -> Array:
        """The fit of each row of `values` at any points. The times must be whole periods from 0."""
        whole = (points == np.rint(points)) & (points >= 0) & (points < self._span)
        window = min(2 * self.bandwidth, len(self.times))
        if np.count_nonzero(whole) * window < 10 * self._span:
            return self._fit_directly(values, points)
        fits = np.empty((len(values), len(points)))
        fits[:, whole] = self._fit_by_convolution(values, points[whole].astype(np.int64))[0]
        fits[:, ~whole] = self._fit_directly(values, points[~whole])
        return fits

    def fit_with_leverage(self, values: Array) -> tuple[Array, Array]:
        """The level fitted to one series at its own times, and each time's weight in its own fit."""
        fits, leverage = self._fit_by_convolution(values[None], self.times)
        return fits[0], leverage * self._mass

    @property
    def _span(self) -> int:
        return int(self.times[-1]) + 1

    @cached_property
    def _mass(self) -> Array:
        return np.ones(len(self.times)) if self.counts is None else self.counts.astype(float)

    def _fit_directly(self, values: Array, points: Array) -> Array:
        fits = [(values[:, columns] * weights).sum(axis=2) for columns, weights in self._windows(points)]
        return np.concatenate([np.empty((len(values), 0)), *fits], axis=1)

    def _windows(self, points: Array) -> Iterator[tuple[Array, Array]]:
        """For a few points at a time, the times in reach and their weights."""
        reach = self.bandwidth * (1 + EDGE)
        first = np.searchsorted(self.times, points - reach, side="left")
        width = int((np.searchsorted(self.times, points + reach, side="right") - first).max(initial=1))
        first = np.minimum(first, len(self.times) - width)
        step = max(_CHUNK // width, 1)
        for start in range(0, len(points), step):
            columns = first[start : start + step, None] + np.arange(width)
            u = (self.times[columns] - points[start : start + step, None]) / self.bandwidth
            yield columns, self._window_weights(u, kernel_weights(self.kernel, u) * self._mass[columns])

    def _window_weights(self, u: Array, kernel: Array) -> Array:
        # Polynomials orthogonal in each window stay accurate where the normal equations would not.
        weights = np.zeros_like(u)
        below: list[tuple[Array, Array, Array]] = []
        polynomial, taylor = np.ones_like(u), np.eye(self.degree + 1)[[0] * len(u)]
        with np.errstate(divide="ignore", invalid="ignore"):
            for order in range(self.degree + 1):
                if order:
                    polynomial, taylor = polynomial * u, np.roll(taylor, 1, axis=1)
                for lower, lower_taylor, dual in below:
                    overlap = np.einsum("ij,ij->i", polynomial, dual)[:, None]
                    polynomial, taylor = polynomial - overlap * lower, taylor - overlap * lower_taylor
                dual = kernel * polynomial
                dual /= np.einsum("ij,ij->i", polynomial, dual)[:, None]
                below.append((polynomial, taylor, dual))
                weights += taylor[:, [self.deriv]] * dual
        weights[np.count_nonzero(kernel, axis=1) <= self.degree] = np.nan
        return weights * self._per_period

    @property
    def _per_period(self) -> float:
        return math.factorial(self.deriv) / self.bandwidth**self.deriv

    def _fit_by_convolution(self, values: Array, periods: Array) -> tuple[Array, Array]:
        """The fits at whole periods, and the weight of one observation at the period itself."""
        reach = min(int(self.bandwidth * (1 + EDGE)), self._span - 1)
        u = np.arange(-reach, reach + 1) / self.bandwidth
        filters = [kernel_weights(self.kernel, u)]
        for _ in range(2 * self.degree):
            filters.append(filters[-1] * u)
        sums = _WindowSums(self.times, periods, filters)
        inverse, determinant = _inverse_row(sums.of(self._mass), self.deriv)
        full = math.prod(f.sum() * self._mass.max() for f in filters[::2])
        thin = ~(determinant > _THIN ** (self.degree + 1) * 10.0**-self.degree * full) | (full == 0)
        inverse[:, thin] = 0
        fits = np.empty((len(values), len(periods)))
        for row, series in enumerate(values):
            level = series.mean()  # taken out so that it costs no digits
            moments = sums.of((series - level) * self._mass, self.degree + 1)
            fits[row] = np.einsum("ij,ij->j", inverse, moments) * self._per_period + level * (self.deriv == 0)
        own = inverse[0]
        if thin.any():
            fits[:, thin] = self._fit_directly(values, periods[thin])
            own[thin] = self._own_weights(periods[thin])
        return fits, own

    def _own_weights(self, periods: Array) -> Array:
        own = np.minimum(np.searchsorted(self.times, periods), len(self.times) - 1)
        return np.asarray(self.weights(periods)[np.arange(len(periods)), own]).ravel() / self._mass[own]


class _WindowSums:
    """Sums of a series over the window around each of some periods, weighted by each filter."""

    def __init__(self, times: Array, periods: Array, filters: list[Array]) -> None:
        reach = len(filters[0]) // 2
        self._times = times
        self._where = periods + reach
        self._size = fft.next_fast_len(int(times[-1]) + 1 + reach, real=True)
        self._spectra = [fft.rfft(weights[::-1], self._size) for weights in filters]

    def of(self, values: Array, nfilters: int | None = None) -> Array:
        spread = np.zeros(self._size)
        spread[self._times] = values
        spectrum = fft.rfft(spread)
        return np.array([fft.irfft(spectrum * s, self._size)[self._where] for s in self._spectra[:nfilters]])


def _inverse_row(moments: Array, row: int) -> tuple[Array, Array]:
    """One row of the inverse of each Hankel matrix of moments, and its determinant."""
    size = (len(moments) + 1) // 2
    matrix = [[moments[i + j] for j in range(size)] for i in range(size)]
    cofactors = np.array([(-1) ** (row + j) * _determinant(_minor(matrix, row, j)) for j in range(size)])
    determinant = np.einsum("ij,ij->j", cofactors, moments[row : row + size])
    with np.errstate(divide="ignore", invalid="ignore"):
        return cofactors / determinant, determinant


def _minor(matrix: list[list[Array]], row: int, column: int) -> list[list[Array]]:
    return [line[:column] + line[column + 1 :] for i, line in enumerate(matrix) if i != row]


def _determinant(matrix: list[list[Array]]) -> Array:
    if len(matrix) == 1:
        return matrix[0][0]
    return np.sum(
        [(-1) ** j * x * _determinant(_minor(matrix, 0, j)) for j, x in enumerate(matrix[0])], axis=0
    )
