"""Bases in one to three variables, and the leading error of approximating with one."""

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import Legendre, Polynomial
from scipy import special

from unifinf._typing import Array, Orders
from unifinf.basis.line import BinNumbers, UnivariateBasis


class Basis(ABC):
    """Functions on a grid of cells, of which only a few are not zero in any one cell."""

    lines: Sequence[UnivariateBasis]
    columns: Array  # for each cell, the numbers of the functions that are not zero in it
    size: int

    @abstractmethod
    def values(self, x: Array, cells: BinNumbers, deriv: Orders) -> Array:
        """A derivative of the cells' own functions: one row per function, one column per point."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(line.nbins for line in self.lines)

    def cells(self, x: Array) -> Array:
        bins = [line.bins(values) for line, values in zip(self.lines, x)]
        return bins[0] if len(bins) == 1 else np.asarray(np.ravel_multi_index(tuple(bins), self.shape))

    def bins(self, cells: BinNumbers) -> tuple[BinNumbers, ...]:
        return (cells,) if len(self.lines) == 1 else np.unravel_index(cells, self.shape)


class TensorProduct(Basis):
    """All products of one function from each line.

    With `total_degree`, lines that are graded within each bin give only the products up to their degree.
    """

    def __init__(self, lines: Sequence[UnivariateBasis], *, total_degree: bool = False) -> None:
        self.lines = lines
        local = np.array(list(itertools.product(*(range(line.columns.shape[1]) for line in lines))))
        self._local = local[local.sum(axis=1) <= lines[0].degree] if total_degree else local
        bins = self.bins(np.arange(math.prod(self.shape)))
        each = tuple(line.columns[b][:, chosen] for line, b, chosen in zip(lines, bins, self._local.T))
        flat = np.ravel_multi_index(each, [line.size for line in lines])
        self._used, columns = np.unique(flat, return_inverse=True)
        self.columns, self.size = columns.reshape(np.shape(flat)), len(self._used)

    @property
    def constant(self) -> Array:
        """The coefficients of the function 1."""
        return functools.reduce(np.kron, [line.constant for line in self.lines])[self._used]

    @property
    def to_public(self) -> Array:
        places = np.unravel_index(self._used, [line.size for line in self.lines])
        return functools.reduce(
            np.multiply, [line.to_public[k[:, None], k] for line, k in zip(self.lines, places)]
        )

    def values(self, x: Array, cells: BinNumbers, deriv: Orders) -> Array:
        each = [line.values(v, bins, k) for line, v, bins, k in zip(self.lines, x, self.bins(cells), deriv)]
        if len(each) == 1:
            return each[0]
        return functools.reduce(np.multiply, [values[chosen] for values, chosen in zip(each, self._local.T)])


@functools.cache
def _error_shape(order: int, bernoulli: bool) -> Polynomial:
    """The monic polynomial on [0, 1] that a basis of this order cannot follow, over order factorial."""
    if bernoulli:
        numbers = special.bernoulli(order)
        shape = Polynomial([math.comb(order, k) * numbers[order - k] for k in range(order + 1)])
    else:
        shape = Legendre.basis(order, domain=[0, 1]).convert(kind=Polynomial) / math.comb(2 * order, order)
    return shape / math.factorial(order)


class LeadingError(Basis):
    """What a basis of one degree less misses of each function of `higher`, to first order.

    See Feng (2019), section 2.2. Splines miss Bernoulli polynomials along each axis; piecewise
    polynomials miss all the Legendre products of the next total degree.
    """

    def __init__(self, higher: TensorProduct, *, piecewise: bool) -> None:
        self.higher, self.piecewise = higher, piecewise
        self.lines, self.columns, self.size = higher.lines, higher.columns, higher.size
        order = self.lines[0].degree
        candidates = itertools.product(range(order + 1), repeat=len(self.lines))
        self._missed = [u for u in candidates if sum(u) == order and (piecewise or max(u) == order)]

    def values(self, x: Array, cells: BinNumbers, deriv: Orders) -> Array:
        total = np.zeros((self.columns.shape[1], x.shape[1]))
        for missed in self._missed:
            if all(order >= taken for order, taken in zip(missed, deriv)):
                each = map(self._shape, self.lines, x, self.bins(cells), np.subtract(missed, deriv))
                total += self.higher.values(x, cells, missed) * functools.reduce(np.multiply, each)
        return total

    def _shape(self, line: UnivariateBasis, x: Array, bins: BinNumbers, order: int) -> Array:
        shape = _error_shape(int(order), not self.piecewise)
        return line.width(bins) ** order * shape((line.local(x, bins) + 1) / 2)
