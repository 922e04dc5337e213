"""The long-run variance of the errors around a trend, and the covariance of their local averages."""

import math

import numpy as np
from scipy import fft, sparse

from unifinf._checks import check_size
from unifinf._typing import Array
from unifinf.models.trend.local_polynomial import TimeBlocks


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


def block_mean_covariance(autocovariances: Array, periods: Array, blocks: TimeBlocks) -> sparse.csr_array:
    """The covariance of stationary errors' means over the blocks: a banded matrix."""
    bands = _block_sum_covariance(autocovariances, periods, blocks)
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
