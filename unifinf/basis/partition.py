"""Bins of one variable."""

from dataclasses import dataclass

import numpy as np

from unifinf._typing import Array
from unifinf.basis.marginal import Marginal
from unifinf.basis.spread import Spread


@dataclass(frozen=True)
class Partition:
    """The edges of the bins, both ends included, and how they came to differ from what was asked."""

    knots: Array
    asked: int
    values: Array | None = None  # if each distinct value has a bin of its own

    @property
    def nbins(self) -> int:
        return len(self.knots) - 1


def _with_ends(marginal: Marginal, interior: Array) -> Array:
    return np.r_[marginal.low, interior, marginal.high]


def uniform(marginal: Marginal, nbins: int) -> Partition:
    return Partition(np.linspace(marginal.low, marginal.high, nbins + 1), nbins)


def quantile(marginal: Marginal, nbins: int) -> Partition:
    """Bins of equal counts. Ties can make knots coincide, or leave a bin empty: those are merged."""
    knots = np.unique(marginal.quantile_knots(nbins))
    knots = knots[(knots > marginal.low) & (knots < marginal.high)]
    if marginal.ndistinct < marginal.size or nbins > marginal.size:
        knots = knots[np.diff(marginal.count_up_to(knots), prepend=0) > 0]
    return Partition(_with_ends(marginal, knots), nbins)


def off_heaps(spread: Spread, nbins: int) -> Partition:
    """Bins of equal counts, but with heaps counted down, so that one value cannot take most knots."""
    marginal = spread.marginal
    if not spread.has_heaps:
        return quantile(marginal, nbins)
    knots = np.unique(spread.quantiles(np.arange(1, nbins) / nbins))
    return Partition(_with_ends(marginal, knots[(knots > marginal.low) & (knots < marginal.high)]), nbins)


def per_value(marginal: Marginal, asked: int) -> Partition:
    values = marginal.distinct()
    return Partition(_with_ends(marginal, values[:-1] + np.diff(values) / 2), asked, values)


def given(marginal: Marginal, interior: Array) -> Partition:
    knots = _with_ends(marginal, np.sort(interior[(interior != marginal.low) & (interior != marginal.high)]))
    if not (np.diff(knots) > 0).all():
        raise ValueError(
            f"The knots of {marginal.name} must be distinct and inside its observed range, "
            f"{marginal.low:g} to {marginal.high:g}. Give the interior knots only."
        )
    return Partition(knots, len(knots) - 1)
