"""The bandwidth of a local linear trend, as a share of the sample's length."""

from collections.abc import Iterator

import numpy as np

from unifinf._typing import Array
from unifinf.models.trend.autoregression import Autoregression
from unifinf.models.trend.local_polynomial import (
    SMALLEST_SHARE,
    LocalPolynomial,
    TimeBlocks,
    kernel_at,
    smallest_bandwidth,
)

# The bandwidths that GCV compares: 0.02 to 0.5 in steps of 0.005.
GCV_SHARES = np.arange(4, 101) / 200
# Cp's choice is multiplied by this. It minimises the mean squared error, and a band needs less bias.
UNDERSMOOTHING = 0.85
# The limits of that product: a share of the sample, and a number of periods. A wider choice is mostly due
# to noise, and its band covers too rarely.
_LARGEST_SHARE = 0.3
_FEWEST_PERIODS = 4
# A longer series is compared across bandwidths through the means of this many blocks.
_MOST_BLOCKS = 25_000


def gcv_bandwidth(values: Array, periods: Array, kernel: str) -> float:
    """The minimiser of generalised cross-validation, SSR / (1 - tr(H) / n)^2, with H the hat matrix.

    It is the choice of Kim (2011, section 4.2, step ii), and takes the errors to be uncorrelated.
    """
    nobs = len(periods)
    scores = {
        share: squares / (1 - parameters / nobs) ** 2
        for share, squares, parameters in _fits(values, periods, kernel, GCV_SHARES)
        if parameters < nobs * (1 - 1e-9)
    }
    return min(scores, key=scores.__getitem__, default=np.nan)


def cp_bandwidth(values: Array, periods: Array, kernel: str, errors: Autoregression) -> float:
    """0.85 times the minimiser of Mallows' Cp, SSR + 2 tr(H V), with H the hat matrix.

    V is the covariance of `errors`. The bandwidths compared are eight to each doubling.
    """
    span = int(periods[-1]) + 1
    least = max(SMALLEST_SHARE, _FEWEST_PERIODS / span, 1.5 * smallest_bandwidth(periods) / span)
    steps = np.arange(max(int(8 * np.log2(_LARGEST_SHARE / least)), 0) + 1)
    shares = max(_LARGEST_SHARE, least) * 2 ** (-steps / 8) / UNDERSMOOTHING
    autocovariances = errors.autocovariances(span - 1)
    lags = np.arange(len(autocovariances))
    density = np.mean(np.diff(periods) == 1)  # the chance that an observation's neighbour is observed too
    scores = {}
    for share, squares, parameters in _fits(values, periods, kernel, shares):
        # The covariance of an error with the fit at its own period, per unit of leverage.
        neighbours = kernel_at(kernel, lags[1:] / (share * span)) @ autocovariances[1:]
        covariance = autocovariances[0] + 2 * density * neighbours
        scores[share] = squares + 2 * parameters * covariance
    return UNDERSMOOTHING * min(scores, key=scores.__getitem__, default=np.nan)


def _fits(values: Array, periods: Array, kernel: str, shares: Array) -> Iterator[tuple[float, float, float]]:
    """Each share at which the fit exists, with its residual sum of squares and its hat matrix's trace."""
    span = int(periods[-1]) + 1
    blocks = TimeBlocks.of(periods, -(-span // _MOST_BLOCKS))
    means = blocks.means(values)
    within = np.sum((values - np.repeat(means, blocks.counts)) ** 2)
    least = smallest_bandwidth(blocks.numbers)
    for share in shares:
        bandwidth = share * span / blocks.width
        if bandwidth > least * (1 + 1e-9):
            local = LocalPolynomial(blocks.numbers, kernel, bandwidth, counts=blocks.counts)
            fit, leverage = local.fit_with_leverage(means)
            yield float(share), float(within + blocks.counts @ (means - fit) ** 2), float(leverage.sum())
