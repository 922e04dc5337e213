"""Daubechies scaling functions on an interval, spanning the space of Cohen, Daubechies and Vial (1993)."""

from functools import cache

import numpy as np

from unifinf._typing import Array
from unifinf.basis.line import BinNumbers, UnivariateBasis, mixed

# Low-pass filters by degree: Daubechies' of 4 and 6 taps, and the least asymmetric one of 8.
_FILTERS = {
    0: (0.7071067811865476, 0.7071067811865476),
    1: (0.48296291314453416, 0.8365163037378079, 0.2241438680420134, -0.12940952255126037),
    2: (
        0.33267055295008263,
        0.8068915093110925,
        0.45987750211849154,
        -0.13501102001025458,
        -0.08544127388202666,
        0.03522629188570953,
    ),
    3: (
        0.0322231006040427,
        -0.012603967262037833,
        -0.09921954357684722,
        0.29785779560527736,
        0.8037387518059161,
        0.49761866763201545,
        -0.02963552764599851,
        -0.07576571478927333,
    ),
}
MAX_DEGREE = max(_FILTERS)
_LEVELS = 14


def fewest_bins(degree: int) -> int:
    """The two ends need 2 (degree + 1) bins between them, rounded up to a power of two."""
    return 1 if degree == 0 else 1 << (2 * degree + 1).bit_length()


@cache
def scaling_function(degree: int) -> Array:
    """The function at the multiples of 2^-14 over its support, exactly, from the refinement equation."""
    taps = np.sqrt(2) * np.array(_FILTERS[degree])
    count = len(taps)
    lags = 2 * np.arange(count)[:, None] - np.arange(count)
    refinement = np.where((lags >= 0) & (lags < count), taps[lags % count], 0)
    equations = np.vstack([refinement - np.eye(count), np.ones(count)])
    values = np.linalg.lstsq(equations, np.eye(count + 1)[-1], rcond=None)[0]
    for level in range(_LEVELS):
        finer = np.zeros(2 * len(values) - 1)
        for shift, tap in enumerate(taps):
            finer[shift << level : (shift << level) + len(values)] += tap * values
        values = finer
    return values


class Wavelet(UnivariateBasis):
    """As many functions as bins, which are equally wide. Degree 0 is a step function: use Spline."""

    def __init__(self, knots: Array, degree: int) -> None:
        self.knots, self.degree = knots, degree
        order, size = degree + 1, self.nbins
        self._touching = touching = 2 * order - 1
        # Each function as a sum of translates: those that cross an end are merged into polynomial sums.
        sums = np.zeros((size, size + touching - 1))
        sums[order:-order, touching:-touching] = np.eye(size - 2 * order)
        powers = np.linspace(-1, 1, touching) ** np.arange(order)[:, None]
        sums[:order, :touching] = sums[-order:, -touching:] = powers
        self.constant = np.r_[np.eye(order)[0], np.ones(size - 2 * order), np.eye(order)[0]]
        in_bin = [sums[:, j : j + touching] for j in range(size)]
        used = [np.flatnonzero(weights.any(axis=1)) for weights in in_bin]
        width = max(np.ptp(functions) + 1 for functions in used)
        self.columns = np.array([min(functions[0], size - width) + np.arange(width) for functions in used])
        self._weights = np.array([weights[columns] for weights, columns in zip(in_bin, self.columns)])

    def values(self, x: Array, bins: BinNumbers, deriv: int) -> Array:
        table = scaling_function(self.degree)
        place = (self.local(x, bins) + 1) / 2 * 2**_LEVELS
        left = np.clip(place.astype(int), 0, 2**_LEVELS - 1)
        entries = left + (np.arange(self._touching)[::-1, None] << _LEVELS)
        translates = table[entries] + (place - left) * (table[entries + 1] - table[entries])
        return mixed(self._weights, bins, translates)

    def refusal(self, deriv: int) -> str | None:
        return "wavelets have no derivatives. Use basis='bspline'" if deriv else None
