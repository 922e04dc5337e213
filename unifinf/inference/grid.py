"""The points at which a curve is evaluated."""

import math
import numbers
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from unifinf._checks import check_integer, check_share, listing
from unifinf._typing import Array, Grid, KnownCurve, Trim
from unifinf.inference.curve import Axis

MAX_POINTS = 1_000_000

# By the number of variables: the fewest points in a bin, and along an axis.
_FEWEST = {1: (20, 100), 2: (3, 30), 3: (2, 10)}


class Points(NamedTuple):
    """A grid that is already on the curve's numeric scale, and within its range."""

    values: Array


def make_grid(axes: tuple[Axis, ...], grid: Grid | Points, trim: Trim, option: str = "grid") -> Array:
    """The user's points, so many evenly spaced ones, or the default. One row per variable."""
    if isinstance(grid, Points):
        return grid.values
    ranges = [trimmed_range(axis, trim) for axis in axes]
    if grid is None:
        lines = [_default_line(axis, *span, *_FEWEST[len(axes)]) for axis, span in zip(axes, ranges)]
    elif isinstance(grid, numbers.Number):
        count = check_integer("grid, as a number of points,", grid, 1, MAX_POINTS)
        each = max(round(count ** (1 / len(axes))), 1)
        lines = [_whole(axis, np.linspace(*span, each)) for axis, span in zip(axes, ranges)]
    else:
        return _within(given_points(axes, grid, option), ranges)
    check_integer("The size of the default grid", math.prod(map(len, lines)), 1, MAX_POINTS)
    return np.array([mesh.ravel() for mesh in np.meshgrid(*lines, indexing="ij")])


def trimmed_shares(trim: Trim) -> tuple[float, float]:
    """The shares of the sample that are left out below and above."""
    if not isinstance(trim, tuple | list | np.ndarray):
        return (check_share("trim", trim, zero=True) / 2,) * 2
    shares = [check_share("trim", share, zero=True) for share in trim]
    if len(shares) != 2 or sum(shares) >= 1:
        raise ValueError(
            f"trim={trim!r} must be the shares to leave out below and above, such as (0, 0.01), and they "
            "must leave something."
        )
    return shares[0], shares[1]


def trimmed_range(axis: Axis, trim: Trim) -> tuple[float, float]:
    below, above = trimmed_shares(trim)
    if below == above == 0:
        return axis.low, axis.high
    low, high = axis.quantile(np.array([below, 1 - above]))
    if low > high:
        raise ValueError(f"With trim={trim} the groups share no range of {axis.name}. Trim less.")
    return float(low), float(high)


def _default_line(axis: Axis, low: float, high: float, per_bin: int, in_all: int) -> Array:
    if axis.points is not None:
        inside = axis.points[(axis.points >= low) & (axis.points <= high)]
        return inside if len(inside) else _whole(axis, np.array([low]))
    edges = np.concatenate([[low], axis.knots[(axis.knots > low) & (axis.knots < high)], [high]])
    count = max(per_bin, math.ceil(in_all / (len(edges) - 1)))
    # A knot belongs to the bin on its left, so only the first bin has a point on its left edge.
    later = np.linspace(edges[1:-1], edges[2:], count + 1, axis=1)[:, 1:]
    return _whole(axis, np.concatenate([np.linspace(edges[0], edges[1], count), later.ravel()]))


def _whole(axis: Axis, line: Array) -> Array:
    if axis.points is not None and (axis.is_discrete or len(line) <= len(axis.points)):
        return np.unique(axis.nearest(line))
    return np.unique(np.rint(line) if axis.scale.kind == "period" else line)


def given_points(axes: tuple[Axis, ...], given: object, option: str) -> Array:
    """Points as a user writes them: a sequence, or a table with one column per variable."""
    names = [axis.name for axis in axes]
    table = given if isinstance(given, pd.DataFrame) else _as_table(given, option)
    if all(name in table.columns for name in names):
        table = table[names]
    if table.shape[1] != len(axes) or len(table) == 0:
        raise ValueError(
            f"{option} needs at least one point, with one column for each of {listing(names)}, but its shape "
            f"is {table.shape}."
        )
    check_integer(f"The size of {option}", len(table), 1, MAX_POINTS)
    points = [axis.scale.numbers(table.iloc[:, j], axis.name) for j, axis in enumerate(axes)]
    if np.isnan(points).any():
        raise ValueError(f"{option} has a missing value. Remove it.")
    return np.array([axis.require_inside(values, option) for axis, values in zip(axes, points)])


def _as_table(given: object, option: str) -> pd.DataFrame:
    if isinstance(given, pd.MultiIndex):
        return given.to_frame(index=False)
    try:
        return pd.DataFrame(given)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{option} must be a sequence of points, or their number, not {given!r}.") from error


def _within(points: Array, ranges: list[tuple[float, float]]) -> Array:
    kept = np.all([(values >= low) & (values <= high) for values, (low, high) in zip(points, ranges)], axis=0)
    if not kept.any():
        raise ValueError("trim leaves none of the points of grid. Trim less, or leave grid out.")
    return points[:, kept]


def grid_index(axes: tuple[Axis, ...], points: Array) -> pd.Index:
    """The points under their own names and types."""
    labels = [axis.scale.labels(values).rename(axis.name) for axis, values in zip(axes, points)]
    return labels[0] if len(labels) == 1 else pd.MultiIndex.from_arrays(labels)


def values_at(function: KnownCurve, index: pd.Index, option: str) -> Array:
    """A number, an array or a function of the variables, at each point of an index."""
    values: object = function
    if callable(function):
        levels = [index.get_level_values(j) for j in range(index.nlevels)]
        values = _call(
            function, [level.to_numpy(float) if level.dtype.kind in "iuf" else level for level in levels]
        )
    try:
        values = np.broadcast_to(np.squeeze(np.asarray(values, dtype=float)), len(index))
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{option} must be a number, or a function that returns one number for each point."
        ) from error
    if not np.isfinite(values).all():
        raise ValueError(f"{option} is not finite at {listing(index[~np.isfinite(values)][:1])}.")
    return values


def _call(function: Callable[..., ArrayLike], variables: list[Array | pd.Index]) -> object:
    """Call with one array per variable; failing that with a matrix of points, or point by point."""
    try:
        with np.errstate(all="ignore"):
            return function(*variables)
    except (TypeError, ValueError) as error:
        try:
            if len(variables) > 1:
                return function(np.column_stack(variables))
            return [function(value) for value in variables[0]]
        except (TypeError, ValueError):
            raise error from None
