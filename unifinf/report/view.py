"""The vertical limits of a figure."""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from unifinf._typing import Array

# The view reaches this many typical half-widths beyond the curve, or most of the curve's own range.
_REACH = 4.0
# How many times the view may grow to hold a whole estimate, then a whole band. More would flatten the rest.
_STRETCH = {("center",): 4.0, ("lower", "upper"): 1.3}


def values_of(frame: pd.DataFrame, columns: Iterable[str]) -> Array:
    """Some columns as an array, without the cost of a new frame."""
    return np.column_stack([frame[name].to_numpy() for name in columns])


def informative(frame: pd.DataFrame) -> Array:
    """Heights that show a band where it says something, and let it run off where it does not."""
    center, lower, upper = (frame[name].to_numpy() for name in ("center", "lower", "upper"))
    reach = (upper - lower) / 2
    bounded = np.isfinite(reach)
    if not len(center):
        return center
    if not bounded.any():
        room, pointwise = np.ptp(center) / 4, frame.filter(like="pointwise_").to_numpy()
        return np.r_[center - room, center + room, np.median(pointwise, axis=0)]
    typical = np.median(reach[bounded])
    trusted = center[reach <= _REACH * typical]
    room = max(_REACH * typical, 0.7 * np.ptp(trusted))
    return np.clip(np.r_[lower, upper], trusted.min() - room, trusted.max() + room)


def set_view(ax: Any, heights: Iterable[Array], curves: Collection[pd.DataFrame]) -> None:
    """Show the heights, what the axes held before, and all of each curve that is not far out of scale."""
    low, high = _range(np.concatenate(list(heights)))
    for columns, stretch in _STRETCH.items():
        wider = [_range(np.r_[low, high, values_of(curve, columns).ravel()]) for curve in curves]
        fitting = [ends for ends in wider if ends[1] - ends[0] <= stretch * (high - low)]
        low, high = _range(np.ravel([(low, high), *fitting]))
    margin = 0.05 * (high - low) or 0.05 * abs(high) or 1.0
    is_used = any(each.has_data() for each in ax.get_shared_y_axes().get_siblings(ax))
    ax.set_ylim(_range(np.array([low - margin, high + margin, *(ax.get_ylim() if is_used else ())])))


def clear_legend(ax: Any) -> None:
    """Where even the best place for the legend hides a line, a dot or a bar, make room above them."""
    if _has_free_corner(ax) or not _is_hiding(ax):
        return
    figure = ax.figure.figure
    if figure.get_constrained_layout():  # the axes do not have their final size yet
        figure.get_layout_engine().execute(figure)
    share = ax.get_legend().get_window_extent().height / ax.bbox.height + 0.04
    if share < 0.5 and _is_hiding(ax):
        low, high = ax.get_ylim()
        top = min(ax.transData.inverted().transform(_marked_points(ax))[:, 1].max(), high)
        ax.set_ylim(low, max(high, low + (top - low) / (1 - share)))


def _has_free_corner(ax: Any) -> bool:
    """Judged by a generous guess at the legend's size, since laying it out costs as much as a small fit."""
    texts = ax.get_legend().get_texts()
    em = texts[0].get_fontsize() * ax.figure.dpi / 72
    size = em * np.array([0.65 * max(len(text.get_text()) for text in texts) + 6, 1.6 * len(texts) + 1.5])
    if len(texts) > 8 or (size > ax.bbox.size).any():
        return False
    points = _marked_points(ax)
    low, high = points < ax.bbox.min + size, points > ax.bbox.max - size
    return any(not (across[:, 0] & up[:, 1]).any() for across in (low, high) for up in (low, high))


def _is_hiding(ax: Any) -> bool:
    return bool(ax.get_legend().get_window_extent().count_contains(_marked_points(ax)))


def _marked_points(ax: Any) -> Array:
    """On the page: the points of heavy lines, the dots, and the ends of bars."""
    found = [a.get_transform().transform(a.get_xydata()) for a in ax.lines if a.get_linewidth() > 1.3]
    for artist in ax.collections:
        if hasattr(artist, "get_segments"):
            found += [artist.get_transform().transform(ends) for ends in artist.get_segments() if len(ends)]
        elif len(artist.get_offsets()) > 1:
            found.append(artist.get_offset_transform().transform(np.asarray(artist.get_offsets())))
    points = np.vstack([np.empty((0, 2)), *found])
    return points[np.isfinite(points).all(axis=1)]


def _range(values: Array) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    return float(finite.min()), float(finite.max())


def in_view(ax: Any, values: Any) -> Array:
    low, high = ax.get_ylim()
    return (np.asarray(values) >= low) & (np.asarray(values) <= high)


def drawable(ax: Any, values: Any) -> Array:
    """Infinite limits cannot be drawn, so they are cut well outside the view."""
    low, high = ax.get_ylim()
    return np.clip(np.asarray(values), low - 100 * (high - low), high + 100 * (high - low))
