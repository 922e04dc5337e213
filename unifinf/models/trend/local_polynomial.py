"""Local polynomial fits on a regular time axis with gaps.

Time is counted in periods from 0, and a bandwidth is the half-width of the window in periods. A fit at
every period is a few convolutions, and a fit elsewhere reads only its own window.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, sparse

from unifinf._typing import Array

# Kernels on [0, 1], scaled to 1 at the centre, since their constants cancel in a local fit.
_SHAPES: dict[str, Callable[[Array], Array]] = {
    "epanechnikov": lambda u: 1 - u * u,
    "biweight": lambda u: (1 - u * u) ** 2,
    "triweight": lambda u: (1 - u * u) ** 3,
    "tricube": lambda u: (1 - u**3) ** 3,
    "triangular": lambda u: 1 - u,
    "uniform": np.ones_like,
}
KERNELS = tuple(_SHAPES)
# A bandwidth times the sample's length is often a whole number but for rounding, which must not decide
# whether the observation on the window's edge is in.
_EDGE = 1e-12
# The jackknife: 2 fit(b) - fit(b sqrt(2)) has no bias of the order of b^2, where b is the bandwidth.
JACKKNIFE = math.sqrt(2)
# The least bandwidth that the data may choose, as a share of the sample. A grid could not resolve less.
SMALLEST_SHARE = 0.004
# Weights are formed for this many pairs of a point and an observation at a time.
_CHUNK = 2**18
# Convolution loses digits where a window is nearly empty. The fit there is redone directly if the
# determinant of its normal equations is below about this share, per coefficient, of a full window's.
_ILL_CONDITIONED = 1e-2


def kernel_at(kernel: str, u: Array) -> Array:
    """The kernel at distances `u`, measured in bandwidths."""
    distance = np.abs(u)
    on_edge = np.abs(distance - 1) <= _EDGE
    distance = np.where(on_edge, 1.0, distance)
    return np.where(distance <= 1, _SHAPES[kernel](distance), 0.0)


def nearest_distances(periods: Array) -> Array:
    """Each observation's distance from the nearest other one."""
    steps = np.diff(periods.astype(float), prepend=-np.inf, append=np.inf)
    return np.minimum(steps[1:], steps[:-1])


def smallest_bandwidth(periods: Array) -> float:
    """The bandwidth to exceed for a line to be determined at every observation."""
    return float(nearest_distances(periods).max())


@dataclass(frozen=True)
class TimeBlocks:
    """The observations grouped into blocks of `width` consecutive periods. Empty blocks are left out."""

    width: int
    numbers: Array  # each block's position in time: period // width
    starts: Array  # its first observation
    counts: Array  # its number of observations

    @classmethod
    def of(cls, periods: Array, width: int) -> "TimeBlocks":
        runs = periods // width
        starts = np.flatnonzero(np.diff(runs, prepend=-1))
        return cls(width, runs[starts], starts, np.diff(starts, append=len(periods)))

    def means(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts) / self.counts


@dataclass(frozen=True)
class LocalPolynomial:
    """A kernel-weighted polynomial fit around each point, and its derivative of order `deriv`.

    At degree 1 it is the local linear fit of Kim (2011, equations 13 and 14). `times` are increasing, and
    each stands for `counts` observations, or for one. Where a window holds too few times to determine the
    polynomial, the fit is NaN.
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
        """The fit of each row of `values` at any points. The times must be whole periods from 0.

        Whole periods are fitted by convolution if their windows add up to 10 times the span of the series.
        """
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
        return fits[0], leverage * self._counts

    @property
    def _span(self) -> int:
        return int(self.times[-1]) + 1

    @cached_property
    def _counts(self) -> Array:
        return np.ones(len(self.times)) if self.counts is None else self.counts.astype(float)

    def _fit_directly(self, values: Array, points: Array) -> Array:
        fits = [(values[:, columns] * weights).sum(axis=2) for columns, weights in self._windows(points)]
        return np.concatenate([np.empty((len(values), 0)), *fits], axis=1)

    def _windows(self, points: Array) -> Iterator[tuple[Array, Array]]:
        """For a few points at a time, the positions of the times in each window, and their weights."""
        reach = self.bandwidth * (1 + _EDGE)
        first = np.searchsorted(self.times, points - reach, side="left")
        width = int((np.searchsorted(self.times, points + reach, side="right") - first).max(initial=1))
        first = np.minimum(first, len(self.times) - width)
        step = max(_CHUNK // width, 1)
        for start in range(0, len(points), step):
            columns = first[start : start + step, None] + np.arange(width)
            u = (self.times[columns] - points[start : start + step, None]) / self.bandwidth
            yield columns, self._window_weights(u, kernel_at(self.kernel, u) * self._counts[columns])

    def _window_weights(self, u: Array, kernel: Array) -> Array:
        """The weights of the fit in each window, from a row of distances `u` and of kernel values.

        Gram-Schmidt makes the powers of u orthogonal under the kernel, which stays accurate where the
        normal equations would not. `taylor` holds each orthogonal polynomial's coefficients on those
        powers.
        """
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
        """The factor that turns the coefficient of u**deriv into a derivative per period."""
        return math.factorial(self.deriv) / self.bandwidth**self.deriv

    def _fit_by_convolution(self, values: Array, periods: Array) -> tuple[Array, Array]:
        """The fits at whole periods, and the weight of one observation at the period itself."""
        reach = min(int(self.bandwidth * (1 + _EDGE)), self._span - 1)
        u = np.arange(-reach, reach + 1) / self.bandwidth
        filters = [kernel_at(self.kernel, u)]
        for _ in range(2 * self.degree):
            filters.append(filters[-1] * u)
        sums = _WindowSums(self.times, periods, filters)
        inverse, determinant = _inverse_row(sums.of(self._counts), self.deriv)
        full = math.prod(f.sum() * self._counts.max() for f in filters[::2])
        unstable = ~(determinant > _ILL_CONDITIONED ** (self.degree + 1) * 10.0**-self.degree * full) | (
            full == 0
        )
        inverse[:, unstable] = 0
        fits = np.empty((len(values), len(periods)))
        for row, series in enumerate(values):
            level = series.mean()  # subtracted, so that a large mean costs no precision
            moments = sums.of((series - level) * self._counts, self.degree + 1)
            fits[row] = np.einsum("ij,ij->j", inverse, moments) * self._per_period + level * (self.deriv == 0)
        own = inverse[0]
        if unstable.any():
            fits[:, unstable] = self._fit_directly(values, periods[unstable])
            own[unstable] = self._own_weights(periods[unstable])
        return fits, own

    def _own_weights(self, periods: Array) -> Array:
        own = np.minimum(np.searchsorted(self.times, periods), len(self.times) - 1)
        return np.asarray(self.weights(periods)[np.arange(len(periods)), own]).ravel() / self._counts[own]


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
    """By cofactor expansion, for a small matrix whose entries are arrays with a value per period."""
    if len(matrix) == 1:
        return matrix[0][0]
    terms = [(-1) ** j * x * _determinant(_minor(matrix, 0, j)) for j, x in enumerate(matrix[0])]
    return np.sum(terms, axis=0)
