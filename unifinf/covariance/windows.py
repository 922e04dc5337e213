"""The delete-one-window jackknife (Künsch 1989): which windows of time are left out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from unifinf._linalg import outer_sum
from unifinf._typing import Array, Sparse
from unifinf.covariance.freedom import DegreesOfFreedom, Directions
from unifinf.covariance.hac_kernels import is_bartlett
from unifinf.covariance.jackknife import Jackknife
from unifinf.covariance.leave_out import HEAVY_SET, excess_sums, is_cheap
from unifinf.estimators.estimate import Estimate

# In a large problem each row lies in this many of the windows that are left out, evenly spaced.
_WINDOWS_PER_ROW = 16


@dataclass(frozen=True)
class Windows:
    """Windows of `length` periods, spaced so that each period lies in `overlap` of them."""

    length: int
    overlap: int
    exact: bool
    share: float  # of the sample, in one window
    gain: float  # in degrees of freedom, over disjoint windows
    leaves_out: bool  # only the Bartlett kernel has a jackknife

    @classmethod
    def of(cls, estimate: Estimate, weights: Array, nperiods: int, nwindows: int) -> "Windows":
        length = len(weights)
        exact = is_cheap(estimate, nwindows, nperiods * length + estimate.nobs)
        overlap = length if exact else min(length, _WINDOWS_PER_ROW)
        gain = length / (2 * weights @ weights - weights[0] ** 2)
        return cls(length, overlap, exact, length / nperiods, gain, is_bartlett(weights))

    def first(self, times: Array) -> Array:
        """The first window that holds each time. Window j ends at floor(j length / overlap)."""
        return -(-times * self.overlap // self.length)

    def containing(self, times: Array) -> Array:
        return self.first(times)[:, None] + np.arange(self.overlap)

    def members(self, times: Array, wanted: Array) -> Sparse:
        """Whether each of the wanted windows, which are sorted, holds each time."""
        windows = self.containing(times)
        places = np.minimum(np.searchsorted(wanted, windows), len(wanted) - 1)
        rows, slots = np.nonzero(wanted[places] == windows) if len(wanted) else (np.zeros(0, dtype=int),) * 2
        return sparse.csr_array(
            (np.ones(len(rows)), (places[rows, slots], rows)), shape=(len(wanted), len(times))
        )

    @property
    def replaces_kernel(self) -> bool:
        return self.exact and self.leaves_out

    def correction(
        self, jackknife: Jackknife, grams: Sparse, scores: Array, adjusted: Array
    ) -> tuple[Array, list[Array], Array | float]:
        """What leaving out the heavy windows adds to the kernel's sum of the adjusted scores."""
        left_out, unseen = jackknife.leave_out(grams, scores)
        factor = max(1 - self.share, 0.5)
        meat = factor * outer_sum(left_out) - (0 if self.exact else outer_sum(adjusted))
        return meat / self.overlap, unseen, factor / self.overlap * excess_sums(left_out, scores)

    def freedom(
        self, estimate: Estimate, shares: Callable[[Directions], Array], light: float, unseen: list[Array]
    ) -> DegreesOfFreedom:
        light_share = max(light / (estimate.layout.size * self.overlap), min(self.share, HEAVY_SET))
        return DegreesOfFreedom(estimate, shares, light_share, unseen, self.exact, self.overlap, self.gain)
