"""The distribution of one variable in the sample, as far as knots and transforms need it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from unifinf._typing import Array

_BLOCK = 2**16


class Marginal(ABC):
    """A few questions that can be answered exactly wherever the data live."""

    name: str
    size: int
    low: float
    high: float

    @property
    @abstractmethod
    def ndistinct(self) -> int:
        """The number of distinct values."""

    @abstractmethod
    def distinct(self) -> Array:
        """The distinct values, in order. Asked for only when they are few."""

    @abstractmethod
    def order_statistics(self, ranks: Array) -> Array:
        """The values that stand at these places, from 0, in the sorted sample."""

    @abstractmethod
    def count_up_to(self, points: Array) -> Array:
        """The number of values at or below each point."""

    @abstractmethod
    def total(self, function: Callable[[Array], Array]) -> Array:
        """The sum of a function over blocks of the values."""

    @abstractmethod
    def distribution_function(self) -> tuple[Array, Array]:
        """All the distinct values, and the share of the sample at or below each."""

    def quantile(self, shares: Array) -> Array:
        """Quantiles that interpolate linearly, as numpy's do by default."""
        place = np.asarray(shares) * (self.size - 1)
        below = np.floor(place).astype(np.int64)
        low, high = np.split(self.order_statistics(np.r_[below, np.minimum(below + 1, self.size - 1)]), 2)
        return low + (place - below) * (high - low)

    def quantile_knots(self, nbins: int) -> Array:
        """The interior averaged_inverted_cdf quantiles, in whole numbers so that no rounding moves one."""
        above, remainder = np.divmod(np.arange(1, nbins) * self.size, nbins)
        low, high = np.split(self.order_statistics(np.r_[above - (remainder == 0), above]), 2)
        return low + (high - low) / 2

    def mean_and_sd(self, *, log: bool = False) -> tuple[float, float]:
        middle = (np.log([self.low, self.high]) if log else np.array([self.low, self.high])).mean()
        first, second = self.total(partial(_moments, log, middle))
        return middle + first / self.size, np.sqrt((second - first**2 / self.size) / (self.size - 1))


def _moments(log: bool, origin: float, x: Array) -> Array:
    centered = (np.log(x) if log else x) - origin
    return np.array([centered.sum(), centered @ centered])


class SortedValues(Marginal):
    """A variable that is held in memory."""

    def __init__(self, name: str, values: Array) -> None:
        self._values = values if (values[1:] >= values[:-1]).all() else np.sort(values)
        self.name, self.size = name, len(values)
        self.low, self.high = float(self._values[0]), float(self._values[-1])

    @cached_property
    def _is_last(self) -> Array:
        return np.append(self._values[1:] != self._values[:-1], True)

    @property
    def ndistinct(self) -> int:
        return int(np.count_nonzero(self._is_last))

    def distinct(self) -> Array:
        return self._values[self._is_last]

    def order_statistics(self, ranks: Array) -> Array:
        return self._values[ranks]

    def count_up_to(self, points: Array) -> Array:
        return np.searchsorted(self._values, points, side="right")

    def total(self, function: Callable[[Array], Array]) -> Array:
        return np.sum([function(self._values[k : k + _BLOCK]) for k in range(0, self.size, _BLOCK)], axis=0)

    def distribution_function(self) -> tuple[Array, Array]:
        return self.distinct(), (np.flatnonzero(self._is_last) + 1) / self.size
