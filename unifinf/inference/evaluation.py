"""From the options of a band or a test to the process that it is about."""

import itertools
import numbers
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from unifinf._checks import check_integer, listing, suggestion
from unifinf._typing import Array, Grid, Group, KnownCurve, Orders, Reference, Trim
from unifinf.exceptions import InferenceWarning, warn
from unifinf.inference.curve import Axis, Curve
from unifinf.inference.grid import Points, given_points, grid_index, make_grid, values_at
from unifinf.inference.process import Process, stack
from unifinf.inference.student import half_width

# One group's curve, or the first group's less the second's.
Contrast = tuple[int, ...]

# A point is thin if one row, cluster or stretch of time has 95% of its weight, or if its 99% interval is
# this many times the median one. A lone extreme point often is, so it takes a share of the grid to warn.
_THIN_DF = 1.1
_THIN_WIDTH = 100
_THIN_SHARE = 0.04
_ORDINALS = {1: "the slope", 2: "the second derivative", 3: "the third derivative"}


@dataclass(frozen=True)
class Request:
    """The options that say which function of a curve is wanted, and where."""

    deriv: int | Orders = 0
    grid: Grid | Points = None
    trim: Trim = 0
    reference: Reference = None
    group: Group = None

    @property
    def has_points(self) -> bool:
        """Whether the grid is given point by point."""
        return not isinstance(self.grid, numbers.Number | None)


@dataclass(frozen=True)
class Part:
    """One contrast and derivative on its own grid. The process has the points in sorted order."""

    label: Hashable
    deriv: Orders
    axes: tuple[Axis, ...]
    points: Array
    given_order: Array
    process: Process
    is_difference: bool = False

    @cached_property
    def index(self) -> pd.Index:
        return grid_index(self.axes, self.points)

    def where(self, point: int) -> str:
        place = ", ".join(f"{axis.name} = {axis.show(x[point])}" for axis, x in zip(self.axes, self.points))
        return place if self.label is None else f"{place} ({self.label})"


@dataclass(frozen=True)
class Evaluation:
    """All the parts that one band or test covers at once."""

    curve: Curve
    request: Request
    parts: list[Part]

    @cached_property
    def process(self) -> Process:
        return stack([part.process for part in self.parts])

    @cached_property
    def segments(self) -> Array:
        """The number of the part that each point belongs to."""
        return np.repeat(np.arange(len(self.parts)), [len(part.process) for part in self.parts])

    def split(self, values: Array) -> list[Array]:
        return np.split(values, np.flatnonzero(np.diff(self.segments)) + 1)

    def values(self, function: KnownCurve, option: str) -> Array:
        """A number, a function of x, or values in the order of the grid, at the points of the process."""
        found = []
        for part in self.parts:
            values = np.empty(len(part.process))
            values[part.given_order] = values_at(function, part.index[part.given_order], option)
            found.append(values)
        return np.concatenate(found)

    def subject(self, *, with_deriv: bool = True) -> str:
        """What is evaluated, in words."""
        curve, first = self.curve, self.parts[0]
        words = curve.label
        if self.request.group is not None:
            words += f" for {curve.by} = {first.label}"
        if with_deriv and any(first.deriv):
            return f"{derivative_words(first.deriv, first.axes)} of {words}"
        if self.request.reference is not None and not any(first.deriv):
            words += f" less {reference_words(self.request.reference)}"
        return words

    def warn_where_thin(self) -> None:
        """Also gives the curve's own caveats."""
        if self.curve.caveat:
            warn(self.curve.caveat, InferenceWarning)
        levels_compared = any(part.is_difference and not any(part.deriv) for part in self.parts)
        if self.curve.level_caveat and levels_compared and self.request.reference is None:
            warn(self.curve.level_caveat, InferenceWarning)
        stretches, is_pooled = [], self.process.sampling.pooling is not None
        link = self.process.link
        widths = self.split(half_width(self.process if link is None else link.source, 2.576))
        for part, df, width in zip(self.parts, self.split(self.process.df), widths):
            wide = np.isfinite(df) & (width > _THIN_WIDTH * np.median(width))
            if is_pooled and (df > 0).all():  # then the band holds however wide, so only far values matter
                if wide.any() and (message := _far_values(part)):
                    return warn(message, InferenceWarning)
                continue
            thin = (df < _THIN_DF) | wide
            if (df == 0).any() or thin.mean() >= _THIN_SHARE:
                stretches += _stretches(part, thin)
        if stretches:
            extent = "unbounded" if (self.process.df == 0).any() else "very wide"
            warn(
                f"The data say almost nothing about {self.curve.label} for {' and '.join(stretches[:3])}"
                f"{' and elsewhere' if len(stretches) > 3 else ''}: one row, cluster or stretch of time "
                f"decides the fit there, so the band is {extent} and tests have no power. Use trim= (such "
                "as trim=0.05) or grid= to leave that out, or fit fewer bins.",
                InferenceWarning,
            )


def _far_values(part: Part) -> str:
    """What to say if the grid runs out to values that lie far beyond all the others."""
    for axis, x in zip(part.axes, part.points):
        low, high = (axis.low, axis.high) if axis.bulk is None or axis.is_discrete else axis.bulk()
        if x.min() < low or x.max() > high:
            last, far = (high, axis.high) if x.max() > high else (low, axis.low)
            bulk = replace(axis, knots=np.array([low, high]))
            return (
                f"{axis.name} jumps from {bulk.show(last)} to values as far as {axis.show(far)}, and the "
                "band says nothing in between: drop those rows if that is a code for missing, or else leave "
                "them out of the band with trim= or grid=."
            )
    return ""


def _stretches(part: Part, thin: Array) -> list[str]:
    rows = np.flatnonzero(thin)
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1) if len(part.axes) == 1 else [rows]
    group = "" if part.label is None else f" ({part.label})"
    return [", ".join(_span(axis, x[run]) for axis, x in zip(part.axes, part.points)) + group for run in runs]


def _span(axis: Axis, values: Array) -> str:
    low, high = axis.show(values.min()), axis.show(values.max())
    return f"{axis.name} = {low}" if low == high else f"{axis.name} from {low} to {high}"


def derivative_words(deriv: Orders, axes: tuple[Axis, ...]) -> str:
    words = _ORDINALS.get(sum(deriv), f"derivative {sum(deriv)}")
    if len(axes) == 1:
        return words
    return f"{words} in {' and '.join(axis.name for axis, order in zip(axes, deriv) if order)}"


def reference_words(reference: Reference) -> str:
    if isinstance(reference, str) and reference == "mean":
        return "its mean"
    return f"its value at {reference:g}" if isinstance(reference, float) else f"its value at {reference}"


def orders(deriv: int | Orders, ndim: int) -> Orders:
    """The order of the derivative in each variable."""
    given = (
        tuple(deriv)
        if isinstance(deriv, Iterable) and np.ndim(deriv)
        else (deriv,) * (ndim if deriv == 0 else 1)
    )
    if len(given) != ndim:
        raise ValueError(f"deriv={deriv!r} needs one order for each of the {ndim} variables, such as (1, 0).")
    return tuple(check_integer("deriv", order) for order in given)


def contrasts(curve: Curve, group: Group) -> list[Contrast]:
    """Every group, one group, or the difference of a pair."""
    if curve.groups is None:
        if group is not None:
            raise ValueError(f"group= needs curves by group, and {curve.label} has none. Write s(x, by=g).")
        return [(0,)]
    if group is None:
        return [(code,) for code in range(len(curve.groups))]
    labels = list(group) if isinstance(group, tuple | list) else [group]
    known = curve.groups.tolist()
    for label in labels:
        if label not in known:
            raise ValueError(
                f"{curve.by} has no group {label!r}.{suggestion(label, known)} It has {listing(known)}."
            )
    if len(labels) not in (1, 2) or len(set(labels)) < len(labels):
        raise ValueError(f"group={group!r} must be one group, or two different ones for their difference.")
    return [tuple(known.index(label) for label in labels)]


def overlapping_pairs(curve: Curve) -> tuple[list[Contrast], list[str]]:
    """The pairs of groups that can be compared, and the names of those that cannot."""
    if curve.groups is None or len(curve.groups) < 2:
        raise ValueError(f"compare_groups needs two or more curves, from s(x, by=g); {curve.label} is one.")
    axes = [curve.axes(code) for code in range(len(curve.groups))]
    pairs = [(later, earlier) for earlier, later in itertools.combinations(range(len(axes)), 2)]
    apart = [(a, b) for a, b in pairs if not all(map(_overlap, axes[a], axes[b]))]
    if len(apart) == len(pairs):
        raise ValueError(f"No two groups of {curve.by} share a range, so they cannot be compared.")
    return [pair for pair in pairs if pair not in apart], [str(contrast_label(curve, pair)) for pair in apart]


def _overlap(first: Axis, second: Axis) -> bool:
    if first.is_discrete and second.is_discrete and not np.isin(first.points, second.points).any():  # type: ignore[arg-type]
        return False
    return max(first.low, second.low) < min(first.high, second.high)


def contrast_label(curve: Curve, contrast: Contrast) -> Hashable:
    if curve.groups is None:
        return None
    names = [curve.groups.tolist()[code] for code in contrast]
    return names[0] if len(names) == 1 else f"{names[0]} - {names[1]}"


def evaluate(
    curve: Curve, request: Request, which: list[Contrast] | None = None, derivs: list[Orders] | None = None
) -> Evaluation:
    """Evaluate what the request asks for, unless other contrasts or derivatives are given."""
    derivs = derivs or [orders(request.deriv, len(curve.axes()))]
    which = which or contrasts(curve, request.group)
    return Evaluation(curve, request, [_part(curve, request, c, deriv) for c in which for deriv in derivs])


def _part(curve: Curve, request: Request, contrast: Contrast, deriv: Orders) -> Part:
    label = contrast_label(curve, contrast)
    axes = tuple(shared_axis(label, *each) for each in zip(*(curve.axes(code) for code in contrast)))
    option = "grid" if label is None else f"grid, for {curve.by} = {label},"
    points = make_grid(axes, request.grid, request.trim, option)
    order = np.lexsort(points[::-1])
    points = points[:, order]
    if len(contrast) == 1:
        process = _referenced(curve, points, deriv, contrast[0], request.reference)
    else:
        process = _difference(curve, contrast, axes, points, deriv, request)
    return Part(label, deriv, axes, points, np.argsort(order), process, len(contrast) == 2)


def _difference(
    curve: Curve, pair: Contrast, axes: tuple[Axis, ...], points: Array, deriv: Orders, request: Request
) -> Process:
    def at(where: Array, reference: Reference) -> Process:
        first, second = (_referenced(curve, where, deriv, code, reference) for code in pair)
        return first.minus(second)

    if any(deriv) or not (isinstance(request.reference, str) and request.reference == "mean"):
        return at(points, request.reference)
    # Each group's own mean is over its own x, and would leave parallel curves apart.
    common = at(make_grid(axes, None, request.trim), None)
    return at(points, None).minus(common.combined(np.full((1, len(common)), 1 / len(common))))


def shared_axis(label: Hashable, first: Axis, second: Axis | None = None) -> Axis:
    """The range on which two groups are both observed."""
    if second is None:
        return first
    low, high = max(first.low, second.low), min(first.high, second.high)
    if not _overlap(first, second):
        raise ValueError(f"The groups {label} share no range of {first.name}, so they cannot be compared.")

    def quantile(shares: Array) -> Array:
        both = np.array([first.quantile(shares), second.quantile(shares)])
        return np.clip(np.where(shares < 0.5, both.max(axis=0), both.min(axis=0)), low, high)

    points = second.points if first.points is None else first.points
    if first.points is not None and second.points is not None:
        points = np.intersect1d(first.points, second.points)
    knots = np.unique(np.clip(np.concatenate([first.knots, second.knots]), low, high))
    is_discrete = first.is_discrete or second.is_discrete
    points = None if points is None else points[(points >= low) & (points <= high)]
    return replace(first, knots=knots, quantile=quantile, points=points, is_discrete=is_discrete)


def _referenced(curve: Curve, points: Array, deriv: Orders, group: int, reference: Reference) -> Process:
    process = curve.evaluate(points, deriv, group)
    if reference is None:
        return process
    if isinstance(reference, str) and reference == "mean":
        return process if any(deriv) else process.minus(curve.average(group))
    axes = curve.axes(group)
    if len(axes) == 1 and axes[0].scale.kind == "number" and not isinstance(reference, numbers.Real):
        raise ValueError(f"reference must be a value of {axes[0].name} or 'mean', not {reference!r}.")
    point = given_points(axes, [reference], "reference")
    # Taking a constant from a curve leaves its derivatives as they are.
    if any(deriv):
        return process
    # At the reference itself the difference is exactly zero. Rounding must not pass for a random error.
    elsewhere = sparse.diags((points != point).any(axis=0).astype(float), format="csr")
    return process.minus(curve.evaluate(point, deriv, group)).combined(elsewhere)
