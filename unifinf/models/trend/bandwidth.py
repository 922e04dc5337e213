"""The bandwidth of a local linear trend, as a share of the sample's length."""

from collections.abc import Iterator

import numpy as np

from unifinf._typing import Array
from unifinf.models.trend.autoregression import Autoregression
from unifinf.models.trend.local_polynomial import SMALLEST_SHARE, Blocks, LocalPolynomial, smallest_bandwidth
from unifinf.models.trend.smoothing_kernels import kernel_weights

GCV_SHARES = np.arange(4, 101) / 200
# Cp balances bias against variance for the estimate. A band needs less bias than that.
UNDERSMOOTHING = 0.85
# Beyond this the choice mostly follows the noise, and a band that follows it covers too rarely.
_LARGEST_SHARE = 0.3
_FEWEST_PERIODS = 4
# A longer series is compared across bandwidths through the means of this many blocks.
_MOST_BLOCKS = 25_000


def gcv_share(values: Array, periods: Array, kernel: str) -> float:
    """The minimiser of generalised cross-validation, which takes the errors to be uncorrelated."""
    nobs = len(periods)
    scores = {
        share: squares / (1 - parameters / nobs) ** 2
        for share, squares, parameters in _fits(values, periods, kernel, GCV_SHARES)
        if parameters < nobs * (1 - 1e-9)
    }
    return min(scores, key=scores.__getitem__, default=np.nan)


def cp_share(values: Array, periods: Array, kernel: str, errors: Autoregression) -> float:
    """A little less than the minimiser of Mallows' Cp for errors with that autocorrelation."""
    span = int(periods[-1]) + 1
    least = max(SMALLEST_SHARE, _FEWEST_PERIODS / span, 1.5 * smallest_bandwidth(periods) / span)
    steps = np.arange(max(int(8 * np.log2(_LARGEST_SHARE / least)), 0) + 1)
    shares = max(_LARGEST_SHARE, least) * 2 ** (-steps / 8) / UNDERSMOOTHING
    autocovariances = errors.autocovariances(span - 1)
    lags = np.arange(len(autocovariances))
    scores = {}
    for share, squares, parameters in _fits(values, periods, kernel, shares):
        # The covariance of an error with the fit at its own period, per unit of leverage.
        neighbours = kernel_weights(kernel, lags[1:] / (share * span)) @ autocovariances[1:]
        covariance = autocovariances[0] + 2 * _density(periods) * neighbours
        scores[share] = squares + 2 * parameters * covariance
    return UNDERSMOOTHING * min(scores, key=scores.__getitem__, default=np.nan)


def _density(periods: Array) -> float:
    """The chance that an observation's neighbour is observed too."""
    return float(np.mean(np.diff(periods) == 1))


def _fits(values: Array, periods: Array, kernel: str, shares: Array) -> Iterator[tuple[float, float, float]]:
    """Each share at which the fit exists, its residual sum of squares and its number of parameters."""
    span = int(periods[-1]) + 1
    blocks = Blocks.of(periods, -(-span // _MOST_BLOCKS))
    means = blocks.means(values)
    within = np.sum((values - np.repeat(means, blocks.counts)) ** 2)
    least = smallest_bandwidth(blocks.numbers)
    for share in shares:
        bandwidth = share * span / blocks.width
        if bandwidth > least * (1 + 1e-9):
            local = LocalPolynomial(blocks.numbers, kernel, bandwidth, counts=blocks.counts)
            fit, leverage = local.fit_with_leverage(means)
            yield float(share), float(within + blocks.counts @ (means - fit) ** 2), float(leverage.sum())
