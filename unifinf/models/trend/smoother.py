"""A trend and its derivatives as linear maps of a series, with or without bias correction."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from unifinf._checks import check_size
from unifinf._typing import Array
from unifinf.inference.curve import Axis
from unifinf.models.trend.local_polynomial import JACKKNIFE, LocalPolynomial, TimeBlocks
from unifinf.models.trend.time_series import TimeSeries

_BLOCKS_PER_BANDWIDTH = 25
# The default grid has every date of a series up to this length, and no more points in a longer one.
MOST_POINTS = 2000
_POINTS_PER_BANDWIDTH = 10


@dataclass(frozen=True)
class Smoother:
    """The local linear smoother at a bandwidth in periods. Derivatives are per period.

    Fits are exact. Their variance treats the weights as constant over a block of periods, with at least
    `fewest_blocks` in the sample and 25 in a bandwidth, so that its cost does not grow with the sample.
    """

    periods: Array
    kernel: str
    bandwidth: float
    fewest_blocks: int = 125

    @cached_property
    def blocks(self) -> TimeBlocks:
        span = int(self.periods[-1]) + 1
        width = min(span // self.fewest_blocks, int(self.bandwidth / _BLOCKS_PER_BANDWIDTH))
        return TimeBlocks.of(self.periods, max(width, 1))

    def fit(self, values: Array, points: Array, deriv: int = 0, corrected: bool = False) -> Array:
        """The fit of each row of `values` at the points, NaN where there are too few observations."""
        fits = [sign * local.fit_at(values, points) for sign, local in self._parts(deriv, corrected)]
        return sum(fits[1:], fits[0])

    def block_weights(self, points: Array, deriv: int = 0, corrected: bool = False) -> sparse.csr_matrix:
        """The weight of each block's mean in the fit at each point."""
        times, counts = self.blocks.means(self.periods), self.blocks.counts
        parts = [
            sign * replace(local, times=times, counts=counts).weights(points)
            for sign, local in self._parts(deriv, corrected)
        ]
        return sum(parts[1:], parts[0])

    def _parts(self, deriv: int, corrected: bool) -> list[tuple[float, LocalPolynomial]]:
        """The local fits whose weighted sum is the smoother, each with its weight.

        Bias correction is the jackknife for the level, and one more degree for a derivative.
        """
        plain = LocalPolynomial(self.periods, self.kernel, self.bandwidth, max(deriv, 1), deriv)
        if not corrected:
            return [(1, plain)]
        if deriv == 0:
            return [(2, plain), (-1, replace(plain, bandwidth=JACKKNIFE * self.bandwidth))]
        # At the ends a derivative's bias is of the order of the bandwidth, which the jackknife would leave.
        return [(1, replace(plain, degree=deriv + 1))]


@dataclass(frozen=True)
class AxisSmoother:
    """The smoother on the data's own time axis: points are times, and derivatives are per unit of time."""

    series: TimeSeries
    smoother: Smoother
    corrected: bool

    @cached_property
    def axis(self) -> Axis:
        series, numbers = self.series, self.series.numbers
        points = numbers
        if len(numbers) > MOST_POINTS:
            wanted = _POINTS_PER_BANDWIDTH * series.span / self.smoother.bandwidth
            count = int(np.clip(wanted, MOST_POINTS // 2, MOST_POINTS))
            points = numbers[np.rint(np.linspace(0, len(numbers) - 1, count)).astype(int)]
        quantile = partial(np.quantile, numbers)
        return Axis(series.timeline.name, numbers[[0, -1]], quantile, series.scale, points)

    def fit(self, values: Array, points: Array, deriv: int = 0, corrected: bool = False) -> Array:
        """The smoothed series at points on the axis."""
        fit = self.smoother.fit(values[None], self.series.periods_at(points), deriv, corrected)[0]
        self._require_determined(fit, points)
        return fit * self._per_unit(deriv)

    def weights(self, points: Array, deriv: int = 0) -> sparse.csr_array:
        """The weight of each block's mean in the fit at each point, bias-corrected if `corrected`."""
        blocks = self.smoother.blocks
        window = min(3 * self.smoother.bandwidth / blocks.width, len(blocks.counts))
        check_size(f"A trend at {len(points):,} points", 4 * len(points) * window, "Use a coarser grid.")
        weights = self.smoother.block_weights(self.series.periods_at(points), deriv, self.corrected)
        self._require_determined(weights @ np.ones(weights.shape[1]), points)
        return sparse.csr_array(weights * self._per_unit(deriv))

    def block_means(self, rows: Array) -> Array:
        """The mean of each series in `rows` over each block: a row per block, and a column per series."""
        blocks = self.smoother.blocks
        return np.reshape([blocks.means(row) for row in rows], (len(rows), len(blocks.counts))).T

    def _per_unit(self, deriv: int) -> float:
        return ((self.series.span - 1) / (self.axis.high - self.axis.low)) ** deriv

    def _require_determined(self, values: Array, points: Array) -> None:
        if np.isnan(values).any():
            raise ValueError(
                f"Too few observations lie within the bandwidth of {self.axis.name} = "
                f"{self.axis.show(points[np.isnan(values)][0])} for a local fit there. Fit with a larger "
                "bandwidth, or pass a grid that leaves out the gaps in the data."
            )
