"""HAC kernels, their sums over time, and the choice of the number of lags."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from unifinf._checks import check_choice, check_size
from unifinf._typing import Array

Kernel = str | Callable[[int], ArrayLike]
HAC_KERNELS: dict[str, Callable[[Array], Array]] = {
    "bartlett": lambda z: 1 - z,
    "uniform": np.ones_like,
    "parzen": lambda z: np.where(z <= 0.5, 1 - 6 * z**2 + 6 * z**3, 2 * (1 - z) ** 3),
    "tukey-hanning": lambda z: (1 + np.cos(np.pi * z)) / 2,
}
# The autocorrelations that the automatic choice of lags looks at.
CHECKED_LAGS = (1, 2, 4, 8, 12)
_BLOCK_ELEMENTS = 2**19


def lag_weights_of(kernel: Kernel | None, maxlags: int) -> Array:
    """The weights of the lags 0 to maxlags. A function gets maxlags, as in statsmodels."""
    check_size(f"maxlags={maxlags:,}", 2 * maxlags**2, "Use fewer lags.")
    if not callable(kernel):
        return HAC_KERNELS[check_choice("kernel", str(kernel), HAC_KERNELS)](
            np.arange(maxlags + 1) / (maxlags + 1)
        )
    weights = np.asarray(kernel(maxlags), dtype=float)
    if weights.shape != (maxlags + 1,) or not np.isfinite(weights).all():
        raise ValueError(
            f"The kernel function must return {maxlags + 1} weights, for the lags 0 to {maxlags}."
        )
    return weights


def is_bartlett(weights: Array) -> bool:
    return np.allclose(weights, lag_weights_of("bartlett", len(weights) - 1), rtol=0, atol=1e-14)


def kernel_sum(
    fetch: Callable[[slice], Array], times: Array, weights: Array, size: int, first_own: int = 0
) -> Array:
    """The sum over pairs of rows of a weight for their distance in time, times their outer product.

    `times` increase strictly, and `fetch` gives the vectors of a run of rows. Rows before `first_own`
    count only as the earlier row of a pair.
    """
    lags = len(weights) - 1
    places = np.cumsum(np.minimum(np.diff(times, prepend=times[:1]), lags + 1))  # long gaps cost nothing
    span = max(lags, 32)
    halved = np.r_[weights[0] / 2, weights[1:], np.zeros(2 * span - lags - 1)]
    # Time is cut into spans, so the weighted sum of each row's past is two small matrix products.
    same, previous = np.split(linalg.toeplitz(halved, np.zeros(2 * span))[:, :span], 2)
    length = span * max(_BLOCK_ELEMENTS // (span * size), 2)
    total = np.zeros((size, size))
    for start in range(places[first_own], places[-1] + 1, length) if first_own < len(times) else ():
        rows = slice(*np.searchsorted(places, [start - span, start + length]))
        spans = min(length, places[-1] - start + span) // span
        vectors = np.zeros((spans + 1, span, size))
        vectors.reshape(-1, size)[places[rows] - start + span] = fetch(rows)
        past = same @ vectors[1:] + previous @ vectors[:-1]
        total += vectors[1:].reshape(-1, size).T @ past.reshape(-1, size)
    return total + total.T


def lagged_products(values: Array, times: Array, first_own: int = 0) -> Array:
    """For lag 0 and each of CHECKED_LAGS, the sum of products and the number of pairs."""
    sums = []
    for lag in (0, *CHECKED_LAGS):
        earlier = np.searchsorted(times, times[first_own:] - lag)
        found = times[earlier] == times[first_own:] - lag
        sums.append([values[first_own:][found] @ values[earlier[found]], np.count_nonzero(found)])
    return np.array(sums)


def automatic_lags(products: Array, longest: int) -> int:
    """Twice Andrews' (1991) AR(1) bandwidth, since a band loses more from bias than a point estimate does.

    The AR coefficient is the largest that any clearly non-zero autocorrelation implies, so that noise on
    top of a persistent error does not hide it. Newey and West's (1994) rule is the floor.
    """
    (squares, count), later = products[0], products[1:]
    rho = 0.0
    for lag, (total, pairs) in zip(CHECKED_LAGS, later):
        if pairs and squares:
            correlation = total / pairs / (squares / count)
            evident = abs(correlation) if lag == 1 else correlation - 3 / math.sqrt(pairs)
            rho = max(rho, min(max(evident, 0) ** (1 / lag), 0.99))
    andrews = 1.1447 * (4 * rho**2 / (1 - rho**2) ** 2 * count) ** (1 / 3)
    return int(min(max(min(2 * andrews, count / 5), _fewest_lags(count)), longest))


def _fewest_lags(count: float) -> float:
    return 4 * (count / 100) ** (2 / 9)


def is_at_cap(lags: int, count: int) -> bool:
    """Whether automatic lags for so many scores were held to a fifth of them."""
    return int(_fewest_lags(count)) < lags == count // 5
