"""The slopes of a trend model, from first differences, and their covariance."""

from dataclasses import dataclass

import numpy as np

from unifinf._checks import listing
from unifinf._linalg import positive_part, scaled_eigh
from unifinf._typing import Array
from unifinf.covariance.hac_kernels import automatic_lags, kernel_sum, lag_weights_of, lagged_products
from unifinf.covariance.options import CovarianceOptions
from unifinf.models.trend.error_model import ErrorModel
from unifinf.models.trend.time_series import TimeSeries

# The least number of differences beyond one for each slope.
_SPARE_DIFFERENCES = 5
# A slope that rests on fewer differences than this fits them almost exactly, so its HAC error is too small.
_FEWEST_CHANGES = 4


@dataclass(frozen=True)
class Slopes:
    """Least squares on first differences, equation 10 of Kim (2011). No difference bridges a gap."""

    coefficients: Array
    weights: Array  # inv(X'X) X' for the differenced regressors X: a row for each coefficient
    resid: Array
    periods: Array  # in which each difference ends

    @classmethod
    def of(cls, series: TimeSeries) -> "Slopes":
        follows = np.diff(series.periods) == 1
        dx, dy = np.diff(series.x)[:, follows], np.diff(series.y)[follows]
        periods = series.periods[1:][follows]
        if len(dy) < len(dx) + _SPARE_DIFFERENCES:
            raise ValueError(
                f"Only {len(dy)} rows directly follow another, with a time step of {series.timeline.step}. "
                f"That is too few differences for a trend with {len(dx)} regressors. If successive rows are "
                "one step apart, drop the unused rows from the data and pass freq='observed'."
            )
        if len(dx) == 0:
            return cls(np.zeros(0), dx, dy, periods)
        _require_identified(series, dx, periods)
        size = np.linalg.norm(dx, axis=1)[:, None]
        q, r = np.linalg.qr((dx / size).T)
        weights = np.linalg.solve(r, q.T) / size
        coefficients = weights @ dy
        return cls(coefficients, weights, dy - coefficients @ dx, periods)

    @property
    def df_resid(self) -> int:
        return len(self.resid) - len(self.coefficients)

    @property
    def has_few_changes(self) -> Array:
        """For each slope, whether it rests on fewer than 4 differences, as a dummy for one event does.

        The effective number of differences is (sum of w^2)^2 / (sum of w^4), for the slope's weights w.
        """
        squares = self.weights**2
        return squares.sum(axis=1) ** 2 < _FEWEST_CHANGES * (squares**2).sum(axis=1)

    def lag_weights(self, options: CovarianceOptions) -> Array:
        """The HAC kernel at the lags given, or at as many as the residuals call for."""
        most = int(self.periods[-1] - self.periods[0])
        if options.maxlags is None:
            lags = automatic_lags(lagged_products(self.resid, self.periods), most)
            return lag_weights_of(options.kernel, lags)
        if options.maxlags > most:
            raise ValueError(
                f"maxlags={options.maxlags} must be below the {most + 1:,} periods of differences."
            )
        return lag_weights_of(options.kernel, options.maxlags)

    def hac(self, lag_weights: Array, use_correction: bool) -> Array:
        """The HAC covariance of the slopes; with `use_correction`, times n / (n - k)."""
        if len(self.coefficients) == 0:
            return np.zeros((0, 0))
        influence = (self.weights * self.resid).T
        cov = kernel_sum(influence.__getitem__, self.periods, lag_weights, len(self.coefficients))
        return cov * (len(self.resid) / self.df_resid if use_correction else 1)

    def implied_cov(self, errors: ErrorModel, periods: Array) -> Array:
        """The covariance of the slopes if the errors, in levels and at these periods, follow that model."""
        from scipy import signal

        on_levels = np.zeros((len(self.weights), self.periods[-1] + 1))
        on_levels[:, self.periods] = self.weights
        on_levels[:, self.periods - 1] -= self.weights
        used = periods < on_levels.shape[1]
        on_levels[:, periods[used]] *= np.sqrt(errors.relative_variances(len(periods))[used])
        autocovariances = errors.autocovariances(int(self.periods[-1]))
        both_ways = np.append(autocovariances[:0:-1], autocovariances)
        return np.array([on_levels @ signal.fftconvolve(row, both_ways, "same") for row in on_levels])


def _require_identified(series: TimeSeries, dx: Array, periods: Array) -> None:
    """Refuse a regressor whose differences are collinear with a cubic trend's and earlier regressors'."""
    of_cubic = np.polynomial.legendre.legvander(2 * periods / series.span - 1, 2)
    left = np.abs(np.diag(np.linalg.qr(np.column_stack([of_cubic, dx.T]), mode="r")))[3:]
    rounding = 1e-13 * np.linalg.norm(series.x, axis=1)
    for j in np.flatnonzero(left <= 1e-8 * np.linalg.norm(dx, axis=1) + rounding):
        others = f" and the regressors before it ({listing(series.names[:j])})" if j else ""
        raise ValueError(
            f"The slope of {series.names[j]} cannot be estimated: its changes from one period to the next "
            f"are zero, or are collinear with a smooth function of time{others}. The trend already holds the "
            "intercept and any function of time, so leave it out of the formula."
        )


def larger_cov(hac: Array, implied: Array) -> Array:
    """A covariance that is at least as large as both.

    In the coordinates where `implied` is the identity and `hac` is diagonal, it takes the larger variance
    on each axis. So it does not depend on how the regressors are written. `hac` may be indefinite.
    """
    scale, values, vectors = scaled_eigh(implied)
    kept = values > 1e-14 * values[-1]
    if not kept.any():  # a series without noise
        return positive_part(hac)
    roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
    whitening = vectors / roots / scale[:, None]
    ratios, axes = np.linalg.eigh(whitening.T @ hac @ whitening)
    back = scale[:, None] * (vectors * roots) @ axes
    return hac + (back * np.maximum(1 - ratios, 0)) @ back.T
