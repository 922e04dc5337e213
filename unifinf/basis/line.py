"""Bases in one variable that are polynomials within bins: B-splines and piecewise polynomials."""

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.polynomial import legendre

from unifinf._typing import Array

# One bin for all the points, or one for each.
BinNumbers = int | Array


class UnivariateBasis(ABC):
    """A basis in one variable, of which only a few functions are not zero in any one bin."""

    knots: Array  # the edges of the bins, both ends included
    degree: int
    columns: Array  # for each bin, the numbers of the functions that are not zero in it
    constant: Array  # the coefficients of the function 1

    @abstractmethod
    def values(self, x: Array, bins: BinNumbers, deriv: int) -> Array:
        """A derivative of the bins' own functions: one row per function, one column per point."""

    @property
    def size(self) -> int:
        return len(self.constant)

    @property
    def nbins(self) -> int:
        return len(self.knots) - 1

    @property
    def to_public(self) -> Array:
        """The map from the coefficients of these functions to those that users see."""
        return np.eye(self.size)

    def bins(self, x: Array) -> Array:
        """A point on a knot belongs to the bin on its left."""
        if len(x) > 100 * self.nbins and (x[1:] >= x[:-1]).all():  # then it is quicker to place the knots
            bounds = np.searchsorted(x, self.knots[1:-1], side="right")
            return np.repeat(np.arange(self.nbins), np.diff(bounds, prepend=0, append=len(x)))
        return np.searchsorted(self.knots[1:-1], x, side="left")

    def width(self, bins: BinNumbers) -> Array:
        return (self.knots[1:] - self.knots[:-1])[bins]

    def local(self, x: Array, bins: BinNumbers) -> Array:
        """The place within the bin, from -1 to 1."""
        return (x - self.knots[bins]) * (2 / self.width(bins)) - 1

    def refusal(self, deriv: int) -> str | None:
        """Why this derivative does not exist, and what to do; None if it does."""
        if deriv <= self.degree:
            return None
        return f"it has degree {self.degree}. Fit degree={deriv} or higher"


def mixed(matrices: Array, bins: BinNumbers, values: Array) -> Array:
    """Each point's values times the matrix of its bin."""
    if not isinstance(bins, np.ndarray):
        return matrices[bins] @ values
    run = int(np.argmax(bins != bins[0])) if len(bins) else 0
    if run > 8 and len(bins) % run == 0 and (bins.reshape(-1, run) == bins[::run, None]).all():
        result = np.empty((matrices.shape[1], len(bins) // run, run))
        np.matmul(
            matrices[bins[::run]], values.reshape(len(values), -1, run).swapaxes(0, 1), result.swapaxes(0, 1)
        )
        return result.reshape(len(result), -1)
    return np.einsum("nij,jn->in", matrices[bins], values)


class PiecewisePolynomial(UnivariateBasis):
    """Functions given, in each bin, by their coefficients on the powers of the place within it."""

    coefficients: Array  # bin, function, power

    def values(self, x: Array, bins: BinNumbers, deriv: int) -> Array:
        if deriv > self.degree:
            return np.zeros((self.degree + 1, len(x)))
        powers = np.empty((self.degree + 1 - deriv, len(x)))
        powers[0] = 1
        if len(powers) > 1:
            powers[1] = self.local(x, bins)
        for power in range(2, len(powers)):
            np.multiply(powers[power - 1], powers[1], out=powers[power])
        if deriv == 0:
            return mixed(self.coefficients, bins, powers)
        falling = np.array([[math.perm(power, deriv)] for power in range(deriv, self.degree + 1)])
        return (
            mixed(self.coefficients[:, :, deriv:], bins, falling * powers) * (2 / self.width(bins)) ** deriv
        )


class Spline(PiecewisePolynomial):
    """B-splines with `smoothness` continuity constraints at each interior knot."""

    def __init__(self, knots: Array, degree: int, smoothness: int) -> None:
        self.knots, self.degree = knots, degree
        repeats = degree + 1 - smoothness
        sequence = np.repeat(knots, [degree + 1, *[repeats] * (self.nbins - 1), degree + 1])
        first = repeats * np.arange(self.nbins)
        self.columns = first[:, None] + np.arange(degree + 1)
        self.constant = np.ones(len(sequence) - degree - 1)
        nearby = sequence[first[:, None] + np.arange(2 * degree + 2)]
        self.coefficients = _cox_de_boor(self.local(nearby, np.arange(self.nbins)[:, None]), degree)


def _cox_de_boor(knots: Array, degree: int) -> Array:
    """The recursion for B-splines, run on polynomials in place of numbers, for all bins at once.

    Each bin has its own knots, on its own scale, so a narrow bin loses no precision.
    """
    splines = np.zeros((len(knots), 1, degree + 1))
    splines[:, 0, 0] = 1
    for order in range(1, degree + 1):
        left = knots[:, degree + 1 - order : degree + 1, None]
        right = knots[:, degree + 1 : degree + 1 + order, None]
        rising = (np.roll(splines, 1, axis=2) - left * splines) / (right - left)
        nothing = np.zeros_like(splines[:, :1])
        splines = np.concatenate([splines - rising, nothing], axis=1) + np.concatenate(
            [nothing, rising], axis=1
        )
    return splines


class Piecewise(PiecewisePolynomial):
    """The Legendre polynomials of each bin, with no continuity between bins."""

    def __init__(self, knots: Array, degree: int) -> None:
        self.knots, self.degree = knots, degree
        self.columns = np.arange(self.nbins * (degree + 1)).reshape(self.nbins, -1)
        self.constant = np.tile(np.eye(degree + 1)[0], self.nbins)
        each = [np.pad(legendre.leg2poly(np.eye(k + 1)[k]), (0, degree - k)) for k in range(degree + 1)]
        self.coefficients = np.broadcast_to(each, (self.nbins, degree + 1, degree + 1))
