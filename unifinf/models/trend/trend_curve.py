"""The trend as a Curve, and the distribution of its estimation error.

That error is a linear function of one Gaussian vector: the means of the model's errors over blocks of
periods, followed by the estimation errors of the slopes.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from unifinf._typing import Array, Orders
from unifinf.covariance.sampling import Loadings, Sampling
from unifinf.inference.curve import Axis, Curve, Parametric
from unifinf.inference.misfit import less_known
from unifinf.inference.process import Process
from unifinf.models.trend.smoother import AxisSmoother, Smoother

MAX_DERIV = 2
_ROWS_AT_ONCE = 4096


def published_sampling(smoother: Smoother, long_run_variance: float, nslopes: int) -> Sampling:
    """Kim's (2011, equation 20): white noise with the long-run variance, and slopes taken as known.

    Distances are in units of the long-run standard deviation, so the band has constant width.
    """
    variances = np.append(long_run_variance / smoother.blocks.counts, np.zeros(nslopes))
    return Sampling(sparse.csr_array(sparse.diags(variances)), unit=float(np.sqrt(long_run_variance)))


def calibrated_sampling(
    errors: sparse.csr_array, errors_df: float, slopes: Array, slopes_df: float
) -> Sampling:
    """The block means and the slopes as independent, with Satterthwaite's degrees of freedom.

    The slopes come from differences and the trend from local means, so their correlation is of the order of
    1 / sqrt(n b), with b the bandwidth in periods.
    """
    cov = sparse.csr_array(sparse.block_diag([errors, slopes]))
    of_slopes = sparse.csr_array(sparse.block_diag([sparse.csr_array(errors.shape), slopes]))

    def df(loadings: Loadings) -> Array:
        total = loadings.quadratic(cov)
        share = np.divide(loadings.quadratic(of_slopes), total, out=np.zeros_like(total), where=total > 0)
        return 1 / (share**2 / slopes_df + (1 - share) ** 2 / errors_df)

    return Sampling(cov, df)


@dataclass(eq=False)
class TrendCurve(Curve):
    """The local linear fit to `values`: with the slopes' part removed, equation 15 of Kim (2011).

    The error in `values` is the model's error, less `regressors` (block means, a column for each) times the
    estimation errors of their coefficients, which are the last entries of the Gaussian vector.
    """

    smoothing: AxisSmoother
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
        """The fit's variance at times in any order, with a column of `moves` added to the regressors."""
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
        times, basis = self.smoothing.series.numbers[None], null.columns
        columns = basis(times)
        size = np.linalg.norm(columns, axis=1, keepdims=True)
        size[size == 0] = 1
        least_squares = np.linalg.pinv((columns / size).T, 1e-10) / size
        rest = self.values if null.known is None else self.values - null.known(times)
        coefficients = least_squares @ rest
        if self.sampling.unit is not None:
            # Kim's test takes the least-squares fit as known (section 4).
            def fitted(points: Array) -> Array:
                return coefficients @ basis(points) + (0 if null.known is None else null.known(points))

            return less_known(self, null if null.fitted else replace(null, known=fitted))
        # AxisSmoother the parametric fit's residuals leaves no smoothing bias under the null.
        return replace(
            self,
            values=rest - coefficients @ columns,
            regressors=np.hstack([self.regressors, self.smoothing.block_means(columns)]),
            sampling=self._with_errors_of(least_squares),
        )

    def _with_errors_of(self, weights: Array) -> Sampling:
        """The sampling, with one more entry for the error of each weighted sum `weights @ values`."""
        on_blocks = self.smoothing.block_means(weights).T * self.smoothing.smoother.blocks.counts
        appended = np.hstack([on_blocks, -on_blocks @ self.regressors])
        identity = sparse.identity(appended.shape[1])
        return self.sampling.mapped(sparse.csr_array(sparse.vstack([identity, sparse.csr_array(appended)])))
