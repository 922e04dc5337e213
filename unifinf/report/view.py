"""The view, which is the vertical range of a plot: chosen to show the band and to leave the legend room."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from unifinf._typing import Array
from unifinf.report.plots import positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.legend import Legend

# The zorder of marks that a legend may cover.
BACKGROUND = 1.5
# The view reaches at most this many median half-widths beyond the curve, or 70% of its range if more.
_REACH = 4.0
# The factor by which the view may then grow to hold a whole curve, and again to hold a whole band.
_STRETCH = {("center",): 4.0, ("lower", "upper"): 1.3}


def values_of(frame: pd.DataFrame, columns: Iterable[str]) -> Array:
    """Some columns as an array, without the cost of a new frame."""
    return np.column_stack([frame[name].to_numpy() for name in columns])


def limits_on(index: pd.Index, limits: tuple[Any, Any]) -> list[Any]:
    """A user's limits as positions on the axis of this index. Dates may be text or periods."""
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return list(limits)
    dates = [None if end is None else pd.Timestamp(str(end)) for end in limits]
    zone = getattr(index, "tz", None)
    return [date if date is None or date.tz else date.tz_localize(zone) for date in dates]


def within(frame: pd.DataFrame, xlim: tuple[Any, Any] | None) -> pd.DataFrame:
    """The rows whose index lies within the limits."""
    if xlim is None:
        return frame
    x, (low, high) = positions(frame.index), limits_on(frame.index, xlim)
    low, high = sorted([x.min() if low is None else low, x.max() if high is None else high])
    return frame[(x >= low) & (x <= high)]


def band_heights(frame: pd.DataFrame) -> Array:
    """The heights that the view must hold to show a band: its limits, clipped where it is very wide.

    They are clipped at the range of the curve where the half-width is at most 4 times its median, plus the
    margin that _REACH describes. A band that is unbounded everywhere is replaced by the curve, its
    median pointwise limits, and the median limits of what it excludes, if they are near.
    """
    center, lower, upper = (frame[name].to_numpy() for name in ("center", "lower", "upper"))
    half_width = (upper - lower) / 2
    bounded = np.isfinite(half_width)
    if not len(center):
        return center
    if not bounded.any():
        room, pointwise = np.ptp(center) / 4, frame.filter(like="pointwise_").to_numpy()
        excluded = frame.filter(like="excluded_").median().to_numpy()
        excluded = np.clip(excluded, center.min() - 8 * room, center.max() + 8 * room)
        return np.r_[center - room, center + room, np.median(pointwise, axis=0), excluded]
    typical = np.median(half_width[bounded])
    trusted = center[half_width <= _REACH * typical]
    room = max(_REACH * typical, 0.7 * np.ptp(trusted))
    return np.clip(np.r_[lower, upper], trusted.min() - room, trusted.max() + room)


def set_view(ax: Axes, heights: Iterable[Array], curves: Collection[pd.DataFrame]) -> None:
    """Set the view to hold the heights and any earlier plot, and whole curves as far as _STRETCH allows."""
    low, high = _range(np.concatenate(list(heights)))
    for columns, stretch in _STRETCH.items():
        wider = [_range(np.r_[low, high, values_of(curve, columns).ravel()]) for curve in curves]
        fitting = [ends for ends in wider if ends[1] - ends[0] <= stretch * (high - low)]
        low, high = _range(np.ravel([(low, high), *fitting]))
    margin = 0.05 * (high - low) or 0.05 * abs(high) or 1.0
    is_used = any(each.has_data() for each in ax.get_shared_y_axes().get_siblings(ax))
    ax.set_ylim(_range(np.array([low - margin, high + margin, *(ax.get_ylim() if is_used else ())])))


def make_room_for_legend(ax: Axes, legend: Legend) -> None:
    """Raise the upper limit if the legend, even in its best place, hides a curve, a dot or a bar."""
    if _has_free_corner(ax, legend) or not _is_hiding(ax, legend):
        return
    figure = ax.figure.figure
    if figure.get_constrained_layout() and (engine := figure.get_layout_engine()):
        engine.execute(figure)  # the axes do not have their final size yet
    share = legend.get_window_extent().height / ax.bbox.height + 0.04
    if share < 0.5 and _is_hiding(ax, legend):
        low, high = ax.get_ylim()
        top = min(ax.transData.inverted().transform(_marked_points(ax))[:, 1].max(), high)
        ax.set_ylim(low, max(high, low + (top - low) / (1 - share)))


def _has_free_corner(ax: Axes, legend: Legend) -> bool:
    """Whether a corner is clearly empty enough for the legend.

    The legend's size is overestimated from its text, since laying it out costs as much as a small fit.
    """
    texts = legend.get_texts()
    em = float(texts[0].get_fontsize()) * ax.figure.dpi / 72
    size = em * np.array([0.65 * max(len(text.get_text()) for text in texts) + 6, 1.6 * len(texts) + 1.5])
    if len(texts) > 8 or (size > ax.bbox.size).any():
        return False
    points = _marked_points(ax)
    low, high = points < ax.bbox.min + size, points > ax.bbox.max - size
    return any(not (across[:, 0] & up[:, 1]).any() for across in (low, high) for up in (low, high))


def _is_hiding(ax: Axes, legend: Legend) -> bool:
    return bool(legend.get_window_extent().count_contains(_marked_points(ax)))


def _marked_points(ax: Axes) -> Array:
    """The pixel coordinates of what a legend must not hide: curves, dots and the ends of bars."""
    found = [a.get_transform().transform(a.get_xydata()) for a in ax.lines if a.zorder > BACKGROUND]
    for artist in (each for each in ax.collections if each.get_gid() != "rug"):
        if hasattr(artist, "get_segments"):
            found += [artist.get_transform().transform(ends) for ends in artist.get_segments() if len(ends)]
        elif len(offsets := np.asarray(artist.get_offsets())) > 1:
            found.append(artist.get_offset_transform().transform(offsets))
    points = np.vstack([np.empty((0, 2)), *found])
    return points[np.isfinite(points).all(axis=1)]


def _range(values: Array) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    return float(finite.min()), float(finite.max())


def in_view(ax: Axes, values: ArrayLike) -> Array:
    """Whether each value lies within the vertical limits."""
    low, high = ax.get_ylim()
    return (np.asarray(values) >= low) & (np.asarray(values) <= high)


def drawable(ax: Axes, frame: pd.DataFrame, columns: Iterable[str]) -> Array:
    """The columns as rows of an array, clipped far outside the view so that infinite limits can be drawn."""
    low, high = ax.get_ylim()
    return np.clip(values_of(frame, columns).T, low - 100 * (high - low), high + 100 * (high - low))
