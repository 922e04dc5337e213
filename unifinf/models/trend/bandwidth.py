"""The bandwidth of a local linear trend, as a share of the sample's length."""

from collections.abc import Iterator

import numpy as np

from unifinf._typing import Array
from unifinf.models.trend.error_model import ErrorModel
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
        for share, squares, parameters in _fits(values, periods, kernel, GCV_SHARES, np.ones(nobs))
        if parameters < nobs * (1 - 1e-9)
    }
    return min(scores, key=scores.__getitem__, default=np.nan)


def cp_bandwidth(values: Array, periods: Array, kernel: str, errors: ErrorModel) -> float:
    """0.85 times the minimiser of Mallows' Cp, SSR + 2 tr(H V), with H the hat matrix.

    V is the covariance of `errors`. Each square is weighted by the inverse of its variance: else the
    noisy years would set a bandwidth whose bias the band of the calm years cannot hold. The bandwidths
    compared are eight to each doubling.
    """
    span = int(periods[-1]) + 1
    least = max(SMALLEST_SHARE, _FEWEST_PERIODS / span, 1.5 * smallest_bandwidth(periods) / span)
    steps = np.arange(max(int(8 * np.log2(_LARGEST_SHARE / least)), 0) + 1)
    shares = max(_LARGEST_SHARE, least) * 2 ** (-steps / 8) / UNDERSMOOTHING
    autocovariances = errors.autocovariances(span - 1)
    lags = np.arange(len(autocovariances))
    density = np.mean(np.diff(periods) == 1)  # the chance that an observation's neighbour is observed too
    # Where the errors' variance is underestimated, Cp chases them and the band misses. So its penalty takes
    # that variance one standard error above the estimate.
    caution = 1 + np.sqrt(2 / errors.slow.df) if errors.slow else 1
    scores, weights = {}, 1 / errors.relative_variances(len(periods))
    for share, squares, parameters in _fits(values, periods, kernel, shares, weights):
        # The covariance of an error with the fit at its own period, per unit of leverage.
        near = slice(1, int(share * span) + 2)
        neighbours = kernel_at(kernel, lags[near] / (share * span)) @ autocovariances[near]
        covariance = autocovariances[0] + 2 * density * neighbours
        scores[share] = squares + 2 * parameters * covariance * caution
    return UNDERSMOOTHING * min(scores, key=scores.__getitem__, default=np.nan)


def _fits(
    values: Array, periods: Array, kernel: str, shares: Array, weights: Array
) -> Iterator[tuple[float, float, float]]:
    """Each share at which the fit exists, with its weighted SSR and its hat matrix's trace."""
    span = int(periods[-1]) + 1
    blocks = TimeBlocks.of(periods, -(-span // _MOST_BLOCKS))
    means = blocks.means(values)
    within = np.sum(weights * (values - np.repeat(means, blocks.counts)) ** 2)
    totals = blocks.counts * blocks.means(weights)
    least = smallest_bandwidth(blocks.numbers)
    for share in shares:
        bandwidth = share * span / blocks.width
        if bandwidth > least * (1 + 1e-9):
            local = LocalPolynomial(blocks.numbers, kernel, bandwidth, counts=blocks.counts)
            fit, leverage = local.fit_with_leverage(means)
            yield float(share), float(within + totals @ (means - fit) ** 2), float(leverage.sum())
