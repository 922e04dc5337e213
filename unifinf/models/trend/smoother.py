"""A trend and its derivatives as linear maps of a series, with or without bias correction."""

from dataclasses import dataclass, replace
from functools import cached_property

from scipy import sparse

from unifinf._typing import Array
from unifinf.models.trend.local_polynomial import JACKKNIFE, Blocks, LocalPolynomial

_BLOCKS_PER_BANDWIDTH = 25


@dataclass(frozen=True)
class Smoother:
    """The local linear smoother at a bandwidth in periods. Derivatives are per period.

    Fits are exact. Their variance treats the weights as constant over a block of periods, with at least
    `fewest_blocks` in the sample and 25 in a bandwidth, so that its cost does not grow with the sample.
    """

    periods: Array
    kernel: str
    bandwidth: float
    fewest_blocks: int = 125

    @cached_property
    def blocks(self) -> Blocks:
        span = int(self.periods[-1]) + 1
        width = min(span // self.fewest_blocks, int(self.bandwidth / _BLOCKS_PER_BANDWIDTH))
        return Blocks.of(self.periods, max(width, 1))

    def fit(self, values: Array, points: Array, deriv: int = 0, corrected: bool = False) -> Array:
        """The fit of each row of `values` at the points, NaN where there are too few observations."""
        fits = [sign * local.fit_at(values, points) for sign, local in self._parts(deriv, corrected)]
        return sum(fits[1:], fits[0])

    def block_weights(self, points: Array, deriv: int = 0, corrected: bool = False) -> sparse.csr_matrix:
        """The weight of each block's mean in the fit at each point."""
        times, counts = self.blocks.means(self.periods), self.blocks.counts
        parts = [
            sign * replace(local, times=times, counts=counts).weights(points)
            for sign, local in self._parts(deriv, corrected)
        ]
        return sum(parts[1:], parts[0])

    def _parts(self, deriv: int, corrected: bool) -> list[tuple[float, LocalPolynomial]]:
        plain = LocalPolynomial(self.periods, self.kernel, self.bandwidth, max(deriv, 1), deriv)
        if not corrected:
            return [(1, plain)]
        if deriv == 0:
            return [(2, plain), (-1, replace(plain, bandwidth=JACKKNIFE * self.bandwidth))]
        # A derivative's largest bias is at the ends and of the first order, which the jackknife keeps.
        return [(1, replace(plain, degree=deriv + 1))]
