"""The trend as a Curve.

Its Gaussian vector is the errors' means over blocks of periods, followed by the errors of the slopes.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from unifinf._checks import check_size
from unifinf._typing import Array, Orders
from unifinf.covariance.sampling import Loadings, Sampling
from unifinf.inference.curve import Axis, Curve, Parametric
from unifinf.inference.misfit import less_known
from unifinf.inference.process import Process
from unifinf.models.trend.smoother import Smoother
from unifinf.models.trend.time_series import TimeSeries

MAX_DERIV = 2
# The default grid has every date of a series up to this length, and no more points in a longer one.
MOST_POINTS = 2000
_POINTS_PER_BANDWIDTH = 10
_ROWS_AT_ONCE = 4096


def published_sampling(smoother: Smoother, long_run_variance: float, nslopes: int) -> Sampling:
    """White noise with the long-run variance, known slopes, and a band of constant width."""
    variances = np.append(long_run_variance / smoother.blocks.counts, np.zeros(nslopes))
    return Sampling(sparse.csr_array(sparse.diags(variances)), unit=float(np.sqrt(long_run_variance)))


def calibrated_sampling(
    errors: sparse.csr_array, errors_df: float, slopes: Array, slopes_df: float
) -> Sampling:
    """Two independent parts, with Satterthwaite's degrees of freedom for their sum.

    The slopes come from differences and the trend from local means, so their errors' correlation is of
    the order of one over the root of the sample size times the bandwidth in periods.
    """
    cov = sparse.csr_array(sparse.block_diag([errors, slopes]))
    of_slopes = sparse.csr_array(sparse.block_diag([sparse.csr_array(errors.shape), slopes]))

    def df(loadings: Loadings) -> Array:
        total = loadings.quadratic(cov)
        share = np.divide(loadings.quadratic(of_slopes), total, out=np.zeros_like(total), where=total > 0)
        return 1 / (share**2 / slopes_df + (1 - share) ** 2 / errors_df)

    return Sampling(cov, df)


@dataclass(frozen=True)
class Smoothing:
    """How a fit turns a series into a curve."""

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
        return Axis(
            series.timeline.name, numbers[[0, -1]], lambda q: np.quantile(numbers, q), series.scale, points
        )

    def fit(self, values: Array, points: Array, deriv: int = 0, corrected: bool = False) -> Array:
        """The smoothed series at points on the axis."""
        fit = self.smoother.fit(values[None], self.series.periods_at(points), deriv, corrected)[0]
        self._require_determined(fit, points)
        return fit * self._per_unit(deriv)

    def weights(self, points: Array, deriv: int = 0) -> sparse.csr_array:
        """The weight of each block of periods in the centre at each point."""
        blocks = self.smoother.blocks
        window = min(3 * self.smoother.bandwidth / blocks.width, len(blocks.counts))
        check_size(f"A trend at {len(points):,} points", 4 * len(points) * window, "Use a coarser grid.")
        weights = self.smoother.block_weights(self.series.periods_at(points), deriv, self.corrected)
        self._require_determined(weights @ np.ones(weights.shape[1]), points)
        return sparse.csr_array(weights * self._per_unit(deriv))

    def block_means(self, rows: Array) -> Array:
        """One column for each of the rows, and one row per block."""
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


@dataclass(eq=False)
class TrendCurve(Curve):
    """The smooth of `values`.

    The error in `values` is the model's, less `regressors` (block means, one column each) times the
    errors of their coefficients, which end the Gaussian vector.
    """

    smoothing: Smoothing
    values: Array
    regressors: Array
    sampling: Sampling
    outcome: str
    held: dict[str, float] = field(default_factory=dict)
    label: str = "the trend"

    def __post_init__(self) -> None:
        self.small_sample = self.sampling.unit is None

    def axes(self, group: int = 0) -> tuple[Axis, ...]:
        return (self.smoothing.axis,)

    def evaluate(self, points: Array, deriv: Orders, group: int = 0) -> Process:
        smoothing, (order,) = self.smoothing, deriv
        if order > MAX_DERIV:
            raise ValueError(f"A trend has derivatives up to deriv={MAX_DERIV}, not deriv={order}.")
        loadings = self._loadings(points[0], order)
        estimate = smoothing.fit(self.values, points[0], order)
        center = smoothing.fit(self.values, points[0], order, True) if smoothing.corrected else estimate
        return Process(estimate, center, loadings, self.sampling)

    def average(self, group: int = 0) -> Process:
        points = self.smoothing.axis.points
        assert points is not None
        return self.evaluate(points[None], (0,)).combined(np.full((1, len(points)), 1 / len(points)))

    def variance_at(self, times: Array, moves: Array) -> Array:
        """The centre's variance at times in any order, with the regressors moved by a column of `moves`."""
        variance = np.empty(len(times))
        order = np.argsort(times)
        for start in range(0, len(times), _ROWS_AT_ONCE):
            rows = order[start : start + _ROWS_AT_ONCE]
            loadings = self._loadings(times[rows], 0, moves[:, rows].T)
            variance[rows] = Process(times[rows], times[rows], loadings, Sampling(self.sampling.cov)).se ** 2
        return variance

    def _loadings(self, times: Array, deriv: int, moves: Array | float = 0) -> sparse.csr_array:
        weights = self.smoothing.weights(times, deriv)
        return sparse.hstack([weights, sparse.csr_array(moves - weights @ self.regressors)], format="csr")

    def misfit(self, null: Parametric) -> Curve:
        assert null.columns is not None
        times = self.smoothing.series.numbers[None]
        columns = null.columns(times)
        size = np.linalg.norm(columns, axis=1, keepdims=True)
        size[size == 0] = 1
        least_squares = np.linalg.pinv((columns / size).T, 1e-10) / size
        rest = self.values if null.known is None else self.values - null.known(times)
        coefficients = least_squares @ rest
        if self.sampling.unit is not None:
            fit = null.known if null.fitted else _parametric_fit(null, coefficients)
            return less_known(self, replace(null, known=fit))
        # Smoothing the parametric fit's residuals leaves no smoothing bias under the null.
        return replace(
            self,
            values=rest - coefficients @ columns,
            regressors=np.hstack([self.regressors, self.smoothing.block_means(columns)]),
            sampling=self._with_errors_of(least_squares),
        )

    def _with_errors_of(self, weights: Array) -> Sampling:
        """The sampling with the errors of some weighted sums of `values` appended."""
        on_blocks = self.smoothing.block_means(weights).T * self.smoothing.smoother.blocks.counts
        appended = np.hstack([on_blocks, -on_blocks @ self.regressors])
        identity = sparse.identity(appended.shape[1])
        return self.sampling.mapped(sparse.csr_array(sparse.vstack([identity, sparse.csr_array(appended)])))


def _parametric_fit(null: Parametric, coefficients: Array) -> Callable[[Array], Array]:
    def fit(points: Array) -> Array:
        assert null.columns is not None
        return coefficients @ null.columns(points) + (0 if null.known is None else null.known(points))

    return fit
