"""Centring and whitening. Normal equations square the condition number, so it is made small first."""

from dataclasses import dataclass, replace

import numpy as np

from unifinf._checks import listing
from unifinf._linalg import first_dependent
from unifinf._typing import Array
from unifinf.rows.blocks import Rows, Source, runs

_COLLINEAR = 1e-12


@dataclass(frozen=True)
class Moments:
    """The means of the controls and of y, and the sums of products around them. Those of blocks add."""

    weight: float
    means: Array
    products: Array

    @classmethod
    def of(cls, rows: Rows) -> "Moments":
        weight, y_sum, sums = _sums(rows)
        origin = np.append(sums, y_sum) / weight
        shift, products = _centered_sums(origin, rows)
        return cls(weight, origin + shift / weight, products - np.outer(shift, shift) / weight)

    def __add__(self, other: "Moments") -> "Moments":
        weight, gap = self.weight + other.weight, other.means - self.means
        between = np.outer(gap, gap) * self.weight * (other.weight / weight)
        means = self.means + gap * (other.weight / weight)
        return Moments(weight, means, self.products + other.products + between)


@dataclass(frozen=True)
class Scaling:
    """The fit sees y less its mean, and `whitening @ (controls - means)`."""

    total_weight: float
    y_mean: float
    y_squares: float  # the weighted sum of squares around the mean
    means: Array
    whitening: Array  # lower triangular, so that the first k controls span what they did

    @classmethod
    def learn(cls, source: Source[Rows], names: list[str]) -> "Scaling":
        return cls.of(source.sum(Moments.of), names)

    @classmethod
    def of(cls, moments: Moments, names: list[str]) -> "Scaling":
        weight, means, products = moments.weight, moments.means, moments.products
        whitening = _whitening(products[:-1, :-1] / weight, means[:-1], names)
        return cls(weight, means[-1], products[-1, -1], means[:-1], whitening)

    def controls(self, controls: Array, out: Array | None = None) -> Array:
        result = np.empty_like(controls) if out is None else out
        for run in runs(controls.shape[1]):
            result[:, run] = self.whitening @ (controls[:, run] - self.means[:, None])
        return result

    def apply(self, rows: Rows) -> Rows:
        return replace(rows, y=rows.y - self.y_mean, controls=self.controls(rows.controls))

    def overwrite(self, rows: Rows) -> None:
        """The same in place, for rows that nothing else holds."""
        np.subtract(rows.y, self.y_mean, out=rows.y)
        self.controls(rows.controls, out=rows.controls)


def _sums(rows: Rows) -> tuple[float, float, Array]:
    if (weights := rows.weights) is None:
        return float(len(rows)), rows.y.sum(), rows.controls.sum(axis=1)
    return weights.sum(), float(rows.y @ weights), rows.controls @ weights


def _centered_sums(origin: Array, rows: Rows) -> tuple[Array, Array]:
    sums, products = np.zeros(len(origin)), np.zeros((len(origin), len(origin)))
    for part in runs(len(rows)):
        centered = np.vstack([rows.controls[:, part], rows.y[part]]) - origin[:, None]
        weighted = centered if rows.weights is None else centered * rows.weights[part]
        sums += weighted.sum(axis=1)
        products += weighted @ centered.T
    return sums, products


def _whitening(cov: Array, means: Array, names: list[str]) -> Array:
    sd = np.sqrt(np.maximum(np.diag(cov), 0))
    for index in np.flatnonzero(sd <= 1e-14 * np.abs(means)):
        raise ValueError(
            f"The control {names[index]} is constant in the rows used, so it is collinear with the "
            "intercept, which the model already has. Remove it."
        )
    correlation = cov / np.outer(sd, sd)
    root, dependent = first_dependent(correlation, _COLLINEAR)
    if dependent is not None:
        weights = np.linalg.solve(correlation[:dependent, :dependent], correlation[:dependent, dependent])
        partners = [name for name, weight in zip(names, weights) if abs(weight) > 1e-5]
        raise ValueError(
            f"The controls are collinear: {names[dependent]} is a linear combination of "
            f"{listing(partners)} and the intercept. Remove one of them."
        )
    return np.linalg.inv(root) / sd
