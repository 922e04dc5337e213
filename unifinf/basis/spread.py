"""How a real variable is spread: its heaps, its far values, and narrow strips that follow it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unifinf._typing import Array
from unifinf.basis.marginal import Marginal

# When rows are counted off, no one value counts for more than this share of them.
_HEAP = 0.05
# Values are far if the gap before them is over this many times the range of the others.
_FAR = 5
# Near the ends each strip has this many times the rows of the one before it.
_GROWTH = 1.2


@dataclass(frozen=True, eq=False)
class Spread:
    """The quantiles of a variable with its heaps counted down, as when it is zero in most rows."""

    marginal: Marginal

    @cached_property
    def _counting(self) -> tuple[Array, Array]:
        """Ranks at which heaps start and end, and how many rows count up to each."""
        marginal, size = self.marginal, self.marginal.size
        if marginal.ndistinct > size * (1 - _HEAP):
            return np.array([0, size]), np.array([0, size])
        values = np.unique(marginal.order_statistics(np.arange(1, 200) * size // 200))
        bounds = marginal.count_up_to(np.c_[np.nextafter(values, -np.inf), values].ravel())
        ranks = np.r_[0, bounds, size]
        counted = np.diff(ranks).astype(float)
        for _ in range(50):  # counting one heap down can make a heap of the next
            counted[1::2] = np.minimum(counted[1::2], max(_HEAP * counted.sum(), 1))
        return ranks, np.r_[0, np.cumsum(counted)]

    @property
    def has_heaps(self) -> bool:
        return self._counting[1][-1] < self.marginal.size

    def quantiles(self, shares: Array) -> Array:
        """The observed values below which these shares of the counted rows lie."""
        return self.marginal.order_statistics(self._ranks(shares * self._counting[1][-1]))

    def _ranks(self, counts: Array) -> Array:
        ranks, counted = self._counting
        return np.minimum(np.interp(counts, counted, ranks), self.marginal.size - 1).astype(np.int64)

    def strip_edges(self, count: int) -> Array:
        """The largest value in each of `count` strips of equal counts, and in finer ones near the ends.

        At each end the strips shrink to single rows, since a single row can decide the fit there.
        """
        size, total = self.marginal.size, self._counting[1][-1]
        steps = np.arange(np.log(1 + size / count) / np.log(_GROWTH) + 1)
        ends = np.cumsum((_GROWTH**steps).astype(np.int64)) - 1
        ranks = np.r_[self._ranks(np.linspace(0, total, count + 1)), ends, size - 1 - ends]
        return np.unique(self.marginal.order_statistics(np.unique(np.clip(ranks, 0, size - 1))))

    @cached_property
    def _outline(self) -> Array:
        return self.strip_edges(100)

    def bulk(self) -> tuple[float, float]:
        """The range without any values that lie far beyond all the others, as a missing-value code does."""
        return -_last_near(-self._outline[::-1]), _last_near(self._outline)

    @property
    def has_far_values(self) -> bool:
        return self.bulk() != (self.marginal.low, self.marginal.high)


def _last_near(edges: Array) -> float:
    """The last of some increasing values before a wide gap in their upper half."""
    middle = max(len(edges) // 2, 3)
    others = edges[middle:-1] - edges[len(edges) // 10]
    gaps = np.flatnonzero(np.diff(edges[middle:]) > _FAR * others)
    return float(edges[middle + gaps[0]] if len(gaps) else edges[-1])


class Winsorized(Marginal):
    """A variable with the values outside a range moved to its ends."""

    def __init__(self, source: Marginal, low: float, high: float) -> None:
        self._source, self.name, self.size, self.low, self.high = source, source.name, source.size, low, high

    @property
    def ndistinct(self) -> int:
        """That of the source, which is at most a few more."""
        return self._source.ndistinct

    def distinct(self) -> Array:
        return np.unique(np.clip(self._source.distinct(), self.low, self.high))

    def order_statistics(self, ranks: Array) -> Array:
        return np.clip(self._source.order_statistics(ranks), self.low, self.high)

    def count_up_to(self, points: Array) -> Array:
        inside = self._source.count_up_to(points) * (points >= self.low)
        return np.where(points >= self.high, self.size, inside)

    def total(self, function: Callable[[Array], Array]) -> Array:
        low, high = self.low, self.high
        return self._source.total(lambda values: function(np.clip(values, low, high)))

    def distribution_function(self) -> tuple[Array, Array]:
        values = self.distinct()
        return values, self.count_up_to(values) / self.size
