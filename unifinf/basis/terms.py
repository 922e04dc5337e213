"""A smooth term on a sample: from its options and a number of bins to its bases."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from unifinf._checks import MAX_COEFFICIENTS
from unifinf._typing import Array, Bins
from unifinf.basis import partition, wavelet
from unifinf.basis.family import GroupedBasis
from unifinf.basis.legendre import Legendre
from unifinf.basis.line import Piecewise, Spline, UnivariateBasis
from unifinf.basis.marginal import Marginal
from unifinf.basis.padded import Padded
from unifinf.basis.partition import Partition
from unifinf.basis.product import LeadingError, TensorProduct
from unifinf.basis.spread import Spread
from unifinf.data.formulas.smooth import SmoothSpec
from unifinf.data.frames.columns import Scale
from unifinf.exceptions import Unidentified

T = TypeVar("T")
# A step function of a variable with no more distinct values than this gets one step for each.
FEW_VALUES = 21
_DEFAULT_DEGREES = {"bspline": 3, "piecewise": 3, "legendre": 5, "wavelet": 1}


def with_defaults(spec: SmoothSpec, degree: int | None = None) -> SmoothSpec:
    """The options with the degree and the smoothness filled in. `degree` is a model's own default."""
    if spec.degree is not None:
        degree = spec.degree
    elif degree is None or spec.basis == "legendre":
        degree = _DEFAULT_DEGREES[spec.basis]
    smoothness = spec.smoothness if spec.smoothness is not None else degree * (spec.basis == "bspline")
    if smoothness > degree:
        raise ValueError(f"smoothness={smoothness} in {spec.label} cannot exceed its degree, {degree}.")
    return replace(spec, degree=degree, smoothness=smoothness)


@dataclass(frozen=True, eq=False)
class Term:
    """An s() term and the distribution of its variables. What varies by group is a list, by group."""

    spec: SmoothSpec  # with defaults
    scales: tuple[Scale, ...]
    marginals: Sequence[tuple[Marginal, ...]]
    by: str | None = None
    groups: pd.Index | None = None
    partitions: Sequence[tuple[Partition, ...]] = ()
    total_degree: bool = False
    # In a bias correction, the options of the fit itself, which a group with too few values keeps.
    fallback: SmoothSpec | None = field(default=None, kw_only=True)
    is_drawn: bool = False  # a binscatter's curve, which must be steady on any bins
    is_dots: bool = False  # a binscatter's, which picture the data and are not chosen for a band
    avoids_heaps: bool = False  # whether quantile knots are kept off values that many rows share
    spreads: Sequence[tuple[Spread, ...]] = ()  # of the marginals; a field, so that copies share their work

    def __post_init__(self) -> None:
        if [[each.marginal for each in group] for group in self.spreads] != list(map(list, self.marginals)):
            object.__setattr__(self, "spreads", [tuple(map(Spread, each)) for each in self.marginals])
        for group, marginals in enumerate(self.marginals):
            for marginal in marginals:
                if marginal.low == marginal.high:
                    raise ValueError(
                        f"{marginal.name} is constant{self.in_group(group) or ' in the rows used'}, so there "
                        "is no curve to estimate. Use a variable that varies, or other rows."
                    )

    @property
    def degree(self) -> int:
        assert self.spec.degree is not None
        return self.spec.degree

    @property
    def ndim(self) -> int:
        return len(self.scales)

    def in_group(self, group: int) -> str:
        return "" if self.groups is None else f" where {self.by} = {self.groups[group]}"

    def of_group(self, group: int) -> "Term":
        """One group's curve, as a term by itself."""
        own = {
            name: getattr(self, name)[group : group + 1] for name in ("marginals", "spreads", "partitions")
        }
        return replace(self, by=None, groups=None, **own)

    def by_group(self, values: Sequence[T]) -> T | dict[Hashable, T]:
        """The one value, or a dict of them by group."""
        return values[0] if self.groups is None else dict(zip(self.groups.tolist(), values))

    @property
    def nbins(self) -> Bins:
        shapes = [tuple(each.nbins for each in partitions) for partitions in self.partitions]
        return self.by_group([shape[0] if self.ndim == 1 else shape for shape in shapes])

    @property
    def is_saturated(self) -> bool:
        """Whether every distinct value has its own coefficient, which leaves no bias to correct."""
        return all(each.values is not None for partitions in self.partitions for each in partitions)

    @property
    def smoothness(self) -> float:
        """The lowest derivative that can jump at a knot; 0 is the curve itself."""
        has_knots = any(each.nbins > 1 for partitions in self.partitions for each in partitions)
        if has_knots and (self.spec.basis in ("bspline", "piecewise") or self.degree == 0):
            return self.spec.smoothness or 0
        return math.inf

    def is_heaped(self, group: int) -> bool:
        """Whether x has so few distinct values that a spline on automatic bins could swing between them."""
        if self.degree == 0 or self.ndim > 1 or not (self.spec.is_automatic or self.is_drawn):
            return False
        (marginal,), (bins,) = self.marginals[group], self.partitions[group]
        has_ties = bins.nbins < bins.asked or marginal.ndistinct <= min(
            4 * (bins.nbins + self.degree), marginal.size / 2
        )
        return bins.nbins > 1 and has_ties

    def binned(self, nbins: Sequence[int] | None = None) -> "Term":
        """With so many bins along each variable of each group; by default, as its options say."""
        counts: list[Any] = [self.spec.nbins if self.spec.basis != "legendre" else (1,) * self.ndim]
        counts = counts * len(self.marginals) if nbins is None else [(count,) * self.ndim for count in nbins]
        partitions = [
            tuple(self._partition(axis, spread, shape[axis]) for axis, spread in enumerate(spreads))
            for spreads, shape in zip(self.spreads, counts)
        ]
        return replace(self, partitions=partitions)

    def _partition(self, axis: int, spread: Spread, nbins: int) -> Partition:
        knots, marginal = self.spec.knots, spread.marginal
        if not isinstance(knots, str):
            return self._given(axis, marginal, self.scales[axis].numbers(knots[axis], "knots"))
        if self.degree == 0 and self.spec.basis in ("bspline", "piecewise"):
            few = (
                self.spec.is_automatic
                and marginal.ndistinct <= FEW_VALUES
                and 2 * marginal.ndistinct <= marginal.size
            )
            if few or (knots == "quantile" and marginal.ndistinct <= min(nbins, marginal.size - 1)):
                return partition.per_value(marginal, nbins)
        if knots == "uniform":
            return partition.uniform(marginal, nbins)
        return (
            partition.off_heaps(spread, nbins) if self.avoids_heaps else partition.quantile(marginal, nbins)
        )

    def _given(self, axis: int, marginal: Marginal, knots: Array) -> Partition:
        """Groups share the knots, and each has those within its own range. A step needs rows under it."""
        if len(self.marginals) == 1:
            return partition.given(marginal, knots)
        ends = [end for each in self.marginals for end in (each[axis].low, each[axis].high)]
        knots = partition.checked_knots(marginal.name, knots, min(ends), max(ends))[1:-1]
        knots = knots[(knots > marginal.low) & (knots < marginal.high)]
        if self.degree == 0:
            knots = knots[np.diff(marginal.count_up_to(knots), prepend=0) > 0]
        return partition.given(marginal, knots)

    def with_degree(self, degree: int, smoothness: int, basis: str | None = None) -> "Term":
        """Another basis on the same bins."""
        return replace(
            self,
            spec=replace(self.spec, degree=degree, smoothness=smoothness, basis=basis or self.spec.basis),
        )

    @cached_property
    def higher(self) -> "Term":
        """One degree more on the same bins, and for B-splines one more constraint with it."""
        if self.spec.basis == "wavelet" and self.degree == wavelet.MAX_DEGREE:
            raise ValueError(
                f"Wavelets of degree {self.degree} have no higher degree to correct their bias with. Lower "
                "the degree, or fit with bias_correction=None."
            )
        return self.with_degree(self.degree + 1, (self.spec.smoothness or 0) + (self.spec.basis == "bspline"))

    @cached_property
    def bases(self) -> list[TensorProduct]:
        lines = [list(map(self._line, *each)) for each in zip(self.marginals, self.partitions)]
        for group in self.sparse_groups:
            (marginal,), (bins,) = self.marginals[group], self.partitions[group]
            own = replace(self, spec=self.fallback or self.spec)._line(marginal, bins)
            lines[group] = [Padded(own, lines[group][0], self.in_group(group))]
        graded = self.total_degree or self.spec.basis == "piecewise"
        share = (
            math.comb(self.degree + self.ndim, self.ndim) / (self.degree + 1) ** self.ndim if graded else 1
        )
        require_size(
            round(share * sum(math.prod(line.size for line in each) for each in lines)), self.spec.label
        )
        return [TensorProduct(each, total_degree=graded) for each in lines]

    @cached_property
    def sparse_groups(self) -> list[int]:
        """The groups that keep the `fallback`, as they have fewer distinct values than this basis needs."""
        if self.fallback is None or self.ndim > 1 or self.spec.basis not in ("bspline", "piecewise"):
            return []
        found = [
            group
            for group, ((marginal,), (bins,)) in enumerate(zip(self.marginals, self.partitions))
            # Automatic bins are first made fewer, so only a group that one bin would not help is sparse.
            if marginal.ndistinct
            < (self.degree + 1 if self.spec.is_automatic else self._line(marginal, bins).size)
        ]
        return found * (len(found) < len(self.marginals))

    def _line(self, marginal: Marginal, bins: Partition) -> UnivariateBasis:
        basis, degree = self.spec.basis, self.degree
        if basis == "legendre":
            return Legendre(marginal, degree, self.spec.transform)
        if basis == "piecewise":
            return Piecewise(bins.knots, degree)
        if basis == "bspline" or degree == 0:
            return Spline(bins.knots, degree, self.spec.smoothness or 0)
        if bins.nbins < wavelet.fewest_bins(degree):
            raise Unidentified(
                f"Wavelets of degree {degree} need nbins={wavelet.fewest_bins(degree)} or more, and a bias "
                "correction uses one degree more than the fit. Raise nbins, or lower the degree."
            )
        return wavelet.Wavelet(bins.knots, degree)

    @cached_property
    def family(self) -> GroupedBasis:
        return GroupedBasis(self.bases, self.spec.times)

    @cached_property
    def leading_error(self) -> GroupedBasis:
        """For each function of `higher`, the part that this basis misses."""
        if self.spec.basis in ("legendre", "wavelet"):
            raise ValueError(
                f"bias_correction='plugin' does not exist for basis={self.spec.basis!r}. Use 'higher_order' "
                "or 'least_squares'."
            )
        return GroupedBasis(
            [LeadingError(basis, piecewise=self.spec.basis == "piecewise") for basis in self.higher.bases],
            self.spec.times,
        )

    def constant(self, group: int | None = None) -> Array:
        """The coefficients of the function that is 1 in a group, or in all."""
        return np.concatenate([basis.constant * (group in (None, k)) for k, basis in enumerate(self.bases)])

    @property
    def names(self) -> list[str]:
        """Of the coefficients."""
        labels = [""] if self.groups is None else [f":{self.by}[{label}]" for label in self.groups]
        return [
            f"{self.spec.label}[{k}]{label}"
            for basis, label in zip(self.bases, labels)
            for k in range(basis.size)
        ]


def require_size(count: int, what: str) -> None:
    if count > MAX_COEFFICIENTS:
        raise ValueError(
            f"{what} would need {count:,} coefficients, above the limit of {MAX_COEFFICIENTS:,}. Use fewer "
            "bins, groups or variables, or a lower degree."
        )
