"""The long-run variance of the errors around a trend, and the covariance of their local averages."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import fft, sparse

from unifinf._checks import check_size
from unifinf._typing import Array
from unifinf.models.trend.autoregression import Autoregression
from unifinf.models.trend.local_polynomial import (
    JACKKNIFE,
    SMALLEST_SHARE,
    LocalPolynomial,
    TimeBlocks,
    smallest_bandwidth,
)

# A pilot fit is not narrowed below this many periods: its residuals would say little of the errors.
_NARROWEST_PILOT = 10
_MOST_LAGS = 40


def subseries_length(nobs: int) -> int:
    """Kim's length of a subseries, floor(n^(1/3)). Floating point alone gives 9 for n = 1000."""
    root = round(nobs ** (1 / 3))
    return root if root**3 <= nobs else root - 1


def subseries_variance(values: Array, periods: Array, length: int) -> float:
    """Equation 21 of Kim (2011): the long-run variance from differences of adjacent subseries.

    A subseries is a run of periods. One with missing periods counts through its mean, and no
    difference is taken across an empty one. The result is NaN if no two are adjacent.
    """
    used = periods < (periods[-1] + 1) // length * length
    blocks = TimeBlocks.of(periods[used], length)
    adjacent = np.diff(blocks.numbers) == 1
    if not adjacent.any():
        return math.nan
    differences = np.diff(blocks.means(values[used] - values.mean()))
    return float(np.mean((differences**2 / (1 / blocks.counts[1:] + 1 / blocks.counts[:-1]))[adjacent]))


def fit_error_process(values: Array, periods: Array, kernel: str) -> Autoregression:
    """An autoregression for the errors around a smooth trend.

    It is fitted to the residuals of a pilot fit. The pilot is wide, and BIC narrows it only on strong
    evidence: tying it to the chosen bandwidth would let an undersmoothed fit hide the very
    autocorrelation that caused it.
    """
    pilots = list(_pilots(values, periods, kernel))
    best = int(np.argmin([bic for bic, _, _ in pilots]))
    # If BIC rejects the widest pilot, some trend is left in the residuals of its choice too: take the next.
    _, longest, share = pilots[min(best + 1, len(pilots) - 1) if best else 0]
    # Of the orders by BIC and by AIC, take the one with the larger long-run variance. BIC misses a weak
    # but persistent component, AIC alone is erratic, and too small a variance is the costlier mistake.
    candidates = [_corrected(longest.select_order(penalty), share) for penalty in (math.log(len(periods)), 2)]
    return max(candidates, key=lambda process: process.long_run_variance)


def _pilots(values: Array, periods: Array, kernel: str) -> Iterator[tuple[float, Autoregression, float]]:
    """Jackknifed pilot fits, from a bandwidth of 0.35 n^(-1/5) of the sample down by factors of sqrt(2).

    Each gives its BIC, the longest autoregression of its residuals, and its parameters per observation.
    """
    nobs, span, least = len(periods), periods[-1] + 1, 1.5 * smallest_bandwidth(periods)
    bandwidths = [max(0.35 * nobs**-0.2 * span, least, _NARROWEST_PILOT / 2)]
    while (narrower := bandwidths[-1] / JACKKNIFE) >= max(least, _NARROWEST_PILOT, SMALLEST_SHARE * span):
        bandwidths.append(narrower)
    widths = [bandwidths[0] * JACKKNIFE, *bandwidths]
    fits = (LocalPolynomial(periods, kernel, width).fit_with_leverage(values) for width in widths)
    for bandwidth, ((wide, wide_leverage), (fit, leverage)) in zip(bandwidths, pairwise(fits)):
        parameters = float(np.sum(2 * leverage - wide_leverage))
        # The pilot removes the errors' low frequencies, and more lags than these would fit that dip.
        lags = max(min(int(10 * math.log10(nobs)), nobs // 10, int(bandwidth / 4), _MOST_LAGS), 1)
        longest = Autoregression.fit(values - (2 * fit - wide), periods, lags)
        process = longest.select_order(math.log(nobs))
        deviance = nobs * math.log(max(process.innovation_variance, np.finfo(float).tiny))
        yield deviance + math.log(nobs) * (process.order + parameters), longest, parameters / nobs


def _corrected(process: Autoregression, share: float) -> Autoregression:
    """The residuals' process, corrected for the part of the errors that the pilot fit absorbed.

    A fit with `share` parameters per observation lowers each short autocovariance by about that share of
    the long-run variance, so that much is added back.
    """
    corrected = process
    # Two steps only, since near a unit root the iteration has no fixed point.
    for _ in range(2):
        corrected = process.plus_random_level(share * corrected.long_run_variance)
    return corrected


def block_mean_covariance(process: Autoregression, periods: Array, blocks: TimeBlocks) -> sparse.csr_array:
    """The covariance of the errors' means over the blocks: a banded matrix."""
    bands = _block_sum_covariance(process.autocovariances(int(periods[-1])), periods, blocks)
    bands[0] /= 2
    lower = sparse.dia_array((bands, -np.arange(len(bands))), shape=(bands.shape[1],) * 2)
    per_count = sparse.diags(1 / blocks.counts)
    return sparse.csr_array(per_count @ (lower + lower.T) @ per_count)


def _block_sum_covariance(autocovariances: Array, periods: Array, blocks: TimeBlocks) -> Array:
    """The covariance of the errors' sums over the blocks. Row k holds the diagonal k below the main one."""
    width, size = blocks.width, len(blocks.numbers)
    reach = -(-(len(autocovariances) - 1) // width)
    nbands = min(reach + 1, size)
    check_size("The errors' covariance", 4 * size * nbands, "Pass a larger bandwidth.")
    observed = np.zeros((size, 2 * width))
    observed[np.repeat(np.arange(size), blocks.counts), periods % width] = 1
    patterns = fft.rfft(observed, axis=1)
    # Two blocks' covariance is the autocovariance summed over their pairs of observations. By
    # Parseval's identity that is a weighted inner product of their patterns' transforms.
    lags = np.abs(np.arange(reach + 2)[:, None] * width + fft.ifftshift(np.arange(-width, width)))
    table = np.append(autocovariances, 0)[np.minimum(lags, len(autocovariances))]
    table[-1] = 0
    spectra = fft.rfft(table, axis=1).conj() / width
    spectra[:, [0, -1]] /= 2
    bands = np.zeros((nbands, size))
    for offset in range(nbands):
        apart = np.minimum(blocks.numbers[offset:] - blocks.numbers[: size - offset], reach + 1)
        products = patterns[offset:] * patterns[: size - offset].conj()
        bands[offset, : size - offset] = np.einsum("ij,ij->i", products, spectra[apart]).real
    return bands
