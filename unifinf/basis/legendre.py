"""Legendre polynomials in a transform of x (Li, Liao and Gao 2020)."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.polynomial import hermite_e, legendre
from scipy import special

from unifinf._typing import Array
from unifinf.basis.line import BinNumbers, UnivariateBasis
from unifinf.basis.marginal import Marginal


def _chain_rule(outer: list[Array], inner: list[Array]) -> list[Array]:
    """The derivatives 0, 1, ... of a composition, from those of its parts (Faa di Bruno's formula)."""
    bell: dict[tuple[int, int], Array | int] = {(0, 0): 1}
    for n in range(1, len(inner)):
        for k in range(1, n + 1):
            orders = range(1, n - k + 2)
            bell[n, k] = sum(math.comb(n - 1, i - 1) * inner[i] * bell.get((n - i, k - 1), 0) for i in orders)
    return [np.asarray(sum(outer[k] * bell.get((n, k), 0) for k in range(n + 1))) for n in range(len(inner))]


@dataclass(frozen=True)
class Transform:
    """A map of x into [-1, 1]: by its rank, or after centring and scaling x or its logarithm."""

    kind: str
    center: float = 0.0
    spread: float = 1.0
    ranks: tuple[Array, Array] | None = None  # the distinct values, and the distribution function at them

    @classmethod
    def learn(cls, kind: str, marginal: Marginal) -> "Transform":
        if kind == "rank":
            return cls(kind, ranks=marginal.distribution_function())
        if kind in ("affine", "none"):
            return cls(kind, (marginal.low + marginal.high) / 2, (marginal.high - marginal.low) / 2)
        if kind == "lognormal" and marginal.low <= 0:
            raise ValueError(
                f"transform='lognormal' needs positive values, but {marginal.name} goes down to "
                f"{marginal.low:g}. Use another transform."
            )
        return cls(kind, *marginal.mean_and_sd(log=kind == "lognormal"))

    def derivatives(self, x: Array, order: int) -> list[Array]:
        """The map and its derivatives. A rank's are taken with respect to the rank itself."""
        if self.ranks is not None:
            return _linear(2 * np.interp(x, *self.ranks) - 1, 1.0, order)
        if self.kind == "lognormal":
            slopes = [-math.factorial(k - 1) * (-x) ** -float(k) / self.spread for k in range(1, order + 1)]
            inner = [(np.log(x) - self.center) / self.spread, *slopes]
        else:
            inner = _linear((x - self.center) / self.spread, 1 / self.spread, order)
        if self.kind in ("affine", "none"):
            return inner
        z = inner[0]
        bells = [hermite_e.hermeval(-z, np.eye(order)[k]) * np.exp(-(z**2) / 2) for k in range(order)]
        return _chain_rule([2 * special.ndtr(z) - 1, *(math.sqrt(2 / math.pi) * b for b in bells)], inner)


def _linear(values: Array, slope: float, order: int) -> list[Array]:
    return [values, np.array(slope), *[np.array(0.0)] * order][: order + 1]


def _cross_products(transform: Transform, degree: int, x: Array) -> Array:
    values = legendre.legvander(transform.derivatives(x, 0)[0], degree)
    return values.T @ values


class Legendre(UnivariateBasis):
    """The polynomials of degrees 0 to `degree`, on one bin.

    With a skewed x they are nearly collinear, so the fit uses combinations that are orthonormal on the
    sample, and `to_public` undoes that.
    """

    def __init__(self, marginal: Marginal, degree: int, transform: str) -> None:
        self.knots, self.degree = np.array([marginal.low, marginal.high]), degree
        self.transform = Transform.learn(transform, marginal)
        self.columns = np.arange(degree + 1)[None]
        gram = marginal.total(partial(_cross_products, self.transform, degree)) / marginal.size
        root = np.linalg.cholesky(gram + 1e-12 * np.eye(degree + 1))
        self._mixing = np.tril(np.linalg.inv(root))
        self.constant = root[0]

    def values(self, x: Array, bins: BinNumbers, deriv: int) -> Array:
        inner = self.transform.derivatives(x, deriv)
        plain = legendre.legvander(inner[0], self.degree).T
        if deriv and self.transform.kind in ("affine", "none"):  # the chain rule has only one term
            slope = legendre.legder(self._mixing, deriv, scl=1 / self.transform.spread, axis=1)
            return slope @ plain[: slope.shape[1]]
        slopes = [legendre.legder(self._mixing, k, axis=1) for k in range(deriv + 1)]
        outer = [coefficients @ plain[: coefficients.shape[1]] for coefficients in slopes]
        return _chain_rule(outer, inner)[-1] if deriv else outer[0]

    @property
    def to_public(self) -> Array:
        if self.transform.kind != "none":
            return self._mixing.T
        in_x = [legendre.Legendre(row, domain=self.knots).convert().coef for row in self._mixing]
        return np.array([np.pad(row, (0, self.size - len(row))) for row in in_x]).T

    def refusal(self, deriv: int) -> str | None:
        if deriv and self.transform.kind == "rank":
            return "the rank transform is not smooth. Use transform='affine', 'normal' or 'lognormal'"
        return super().refusal(deriv)
