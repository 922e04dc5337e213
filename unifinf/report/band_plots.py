"""Plots of curves with their bands.

A frame here is that of a ShownBand. A line joins the rows of one piece, and a piece of a single row is drawn
as a point.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from unifinf._checks import check_flag, require
from unifinf._typing import Array
from unifinf.report import plots, view
from unifinf.report.band_text import ShownBand
from unifinf.report.data_marks import DataMarks
from unifinf.report.look import Look
from unifinf.report.names import plain, value_words
from unifinf.report.plots import Entry, Pen
from unifinf.report.surface import plot_surface

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_UNIFORM, _POINTWISE = ["lower", "upper"], ["pointwise_lower", "pointwise_upper"]
_EXCLUDED = ["excluded_lower", "excluded_upper"]
_DASHES = (0, (3, 2))


class BandArtists(NamedTuple):
    """The artists that stand for one curve in the legend."""

    center: Artist
    band: Artist
    pointwise: Artist | None


def plot_band(
    band: ShownBand,
    pointwise: bool | None,
    ax: Axes | None,
    look: Look,
    marks: DataMarks | None = None,
    *,
    shaded: bool = True,
) -> Figure:
    """Plot the band as curves, over any marks for the data, or as a surface."""
    band, marks = _without_fixed(band), marks or DataMarks()
    ndim = band.frame.index.nlevels - band.grouped
    if ndim > 2 or (ndim == 2 and band.grouped):
        raise ValueError(
            "A plot shows curves in one variable, or one surface in two. Pick a group with group=, or "
            "pass a grid that holds the other variables at one value each."
        )
    if ndim == 2:
        return plot_surface(ax, band, look, marks.notes, shaded)
    chart = Chart(band, ax, look, marks.notes)
    if shaded:
        chart.set_view([*map(view.band_heights, chart.visible), *marks.heights()])
        chart.draw_bands(len(chart.pens) == 1 if pointwise is None else check_flag("pointwise", pointwise))
    elif pointwise:
        raise ValueError("pointwise=True draws within the band, which band=False omits.")
    else:
        chart.set_view([*(rows["center"].to_numpy() for rows in chart.visible), *marks.heights()])
        chart.draw_centers()
    chart.entries += marks.draw(chart.ax, chart.pens)
    return chart.finish(marks.beyond(chart.ax))


class Chart:
    """One band's curves on one axes, with what the legend and the notes will say."""

    def __init__(self, band: ShownBand, ax: Axes | None, look: Look, notes: Iterable[str] = ()) -> None:
        self.band, self.look, self.notes = band, look, list(notes)
        by_group = plots.by_group(band.frame, band.grouped)
        groups: list[Hashable] = list(by_group)
        self.curves = [rows.sort_index() for rows in by_group.values()]
        self.visible = [view.within(rows, look.xlim) for rows in self.curves]
        if not any(map(len, self.visible)):
            raise ValueError(f"xlim={look.xlim!r} holds none of the curve's points.")
        self._labels = plots.group_labels(look, band.frame.index.names[0], groups)
        self.ax = plots.axes_or_new(ax)
        self.pens = plots.pens(self.ax, look, groups)
        # What stands for each curve in the legend, and the entries that follow those.
        self.keys: list[tuple[Artist, ...]] = [()] * len(groups)
        self.entries: list[Entry] = []
        self._has_bands = False

    def set_view(self, heights: Iterable[Array], *, with_curves: bool = True) -> None:
        view.set_view(self.ax, heights, self.visible * with_curves)
        if self.look.ylim is not None:
            self.ax.set_ylim(*self.look.ylim)

    def draw_bands(self, pointwise: bool, *, names_center: bool = True) -> None:
        """Draw each group's curve and band, in the present view."""
        ax, frame, count = self.ax, self.band.frame, len(self.pens)
        drawn = [
            _draw_band(ax, rows, pen, (number, count), pointwise)
            for number, (rows, pen) in enumerate(zip(self.curves, self.pens))
        ]
        _draw_excluded(ax, frame)
        self.keys, self._has_bands = [(each.band, each.center) for each in drawn], True
        center = "estimate" if frame["center"].equals(frame["estimate"]) else "estimate, bias-corrected"
        level, unbounded = plots.level(self.band.alpha), np.isinf(view.values_of(frame, _UNIFORM)).any(axis=1)
        caveat = " (unbounded)" if unbounded.all() else " (unbounded in places)" * bool(unbounded.any())
        labels = center, f"{level} uniform band{caveat}", f"{level} pointwise intervals"
        handles = [next(filter(None, artists), None) for artists in zip(*drawn)]
        if self._labels or not names_center:
            handles[0] = None
        self.entries += [self.shared(handle, words) for handle, words in zip(handles, labels) if handle]

    def draw_centers(self) -> None:
        for number, (rows, pen) in enumerate(zip(map(_with_breaks, self.curves), self.pens)):
            marker = pen.marker if rows["piece"].dropna().is_unique else None  # as points, they have no line
            x, y = plots.positions(rows.index), rows["center"].to_numpy()
            self.keys[number] = tuple(self.ax.plot(x, y, color=pen.color, linestyle=pen.line, marker=marker))

    def shared(self, handle: Artist, words: str) -> Entry:
        """The entry of something that every curve has."""
        return handle if len(self.pens) == 1 else plots.grey(handle), words

    def finish(self, notes: Iterable[str] = ()) -> Figure:
        """Label the axes, add a legend that hides no estimate, and say what is not shown."""
        ax, look = self.ax, self.look
        if look.xlim is not None:
            ax.set_xlim(*view.limits_on(self.curves[0].index, look.xlim))
        plots.label_axes(ax, self.band.frame.index.names[-1], self.band.quantity, look)
        notes = [*self.notes, *([] if look.ylim else [*self._beyond(), *notes])]
        if notes:
            plots.footnote(ax, " ".join(notes))
        if look.legend and (self._labels or self.entries):
            legend = plots.add_legend(ax, [*zip(self.keys, self._labels), *self.entries])
            if look.ylim is None:
                view.make_room_for_legend(ax, legend)
        return plots.figure_of(ax)

    def _beyond(self) -> list[str]:
        """A note if the frame cuts off a curve or a band."""
        frame = pd.concat(self.visible)
        limits = view.values_of(frame, _UNIFORM)
        if not self._has_bands or view.in_view(self.ax, limits[np.isfinite(limits)]).all():
            return []
        what = "The band extends" if view.in_view(self.ax, frame["center"]).all() else "The curve extends"
        return [f"{what} beyond the frame where the data are sparse."]


def _draw_excluded(ax: Axes, frame: pd.DataFrame) -> None:
    """Hatch the values that an unbounded band still rules out, if the frame has any."""
    if _EXCLUDED[0] in frame and frame[_EXCLUDED[0]].notna().any():
        frame = _with_breaks(frame.sort_index())
        x, (lower, upper) = plots.positions(frame.index), view.drawable(ax, frame, _EXCLUDED)
        ax.fill_between(x, lower, upper, facecolor="none", edgecolor="0.45", hatch="////", linewidth=0.6)


def _without_fixed(band: ShownBand) -> ShownBand:
    """The band without the variables that its grid holds fixed, whose values go into its label."""
    index = band.frame.index
    variables = range(band.grouped, index.nlevels)
    fixed = [j for j in variables if index.get_level_values(j).nunique() == 1]
    if not (fixed := fixed[len(fixed) == len(variables) :]):
        return band
    words = [f"{plain(index.names[j])} = {value_words(index.get_level_values(j)[0])}" for j in fixed]
    return band._replace(frame=band.frame.droplevel(fixed), quantity=f"{band.quantity} at {', '.join(words)}")


def _draw_band(
    ax: Axes, frame: pd.DataFrame, pen: Pen, place: tuple[int, int], pointwise: bool
) -> BandArtists:
    """`place` is the curve's number, and how many there are."""
    pieces = frame["piece"].to_numpy()
    alone = np.bincount(pieces)[pieces] == 1
    if alone.all():
        return _draw_points(ax, frame, pen, place, pointwise)
    if alone.any():
        _draw_points(ax, frame[alone], pen, (0, 1), pointwise)
    return _draw_lines(ax, frame[~alone] if alone.any() else frame, pen, place[1], pointwise)


def _draw_lines(ax: Axes, frame: pd.DataFrame, pen: Pen, count: int, pointwise: bool) -> BandArtists:
    frame = _with_breaks(frame)
    x = plots.positions(frame.index)
    (center,) = ax.plot(x, frame["center"].to_numpy(), color=pen.color, linestyle=pen.line, zorder=2.5)
    # A band with no limit anywhere would tint the whole plot, and look like a finding.
    strength = float(np.isfinite(view.values_of(frame, _UNIFORM)).any())
    band = ax.fill_between(x, *view.drawable(ax, frame, _UNIFORM), **_fill_style(pen, count, strength))
    ends = view.drawable(ax, frame, _POINTWISE).T
    if not (pointwise and view.in_view(ax, ends).any()):
        return BandArtists(center, band, None)
    dashes, width = _DASHES if count == 1 else pen.line, 0.45 * center.get_linewidth()
    limits = ax.plot(x, ends, color=pen.color, linestyle=dashes, linewidth=width, zorder=view.BACKGROUND)
    return BandArtists(center, band, limits[0])


def _with_breaks(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with a row of NaN between pieces, at which matplotlib breaks lines and fills."""
    starts = np.flatnonzero(np.diff(frame["piece"].to_numpy())) + 1
    if len(starts) == 0:
        return frame
    index = frame.index[np.insert(np.arange(len(frame)), starts, starts)]
    return pd.DataFrame(np.insert(frame.to_numpy(float), starts, np.nan, axis=0), index, frame.columns)


def _fill_style(pen: Pen, count: int, strength: float) -> dict[str, Any]:
    """Options for fill_between: a tint, which is lighter if there are many bands or it is hatched."""
    rgba = require("matplotlib.colors", "plot").to_rgba
    if pen.hatch is None:
        return {"facecolor": rgba(pen.color, min(0.2, 0.6 / count) * strength), "linewidth": 0}
    return {
        "facecolor": rgba(pen.color, min(0.08, 0.3 / count) * strength),
        "edgecolor": rgba(pen.color, min(0.4, 1.2 / count) * strength),
        "hatch": pen.hatch,
        "linewidth": 0.6,
    }


def _draw_points(
    ax: Axes, frame: pd.DataFrame, pen: Pen, place: tuple[int, int], pointwise: bool
) -> BandArtists:
    """Draw a marker and a bar at each point, for points between which nothing is estimated."""
    x, y, color = plots.positions(frame.index), frame["center"].to_numpy(), pen.color
    (center,) = ax.plot(x, y, color=color, linestyle="none", marker=pen.marker, markersize=4.5, zorder=2.5)
    band = ax.vlines(x, *view.drawable(ax, frame, _UNIFORM), color=color, alpha=0.25, linewidth=plots.BAR)
    inner = None
    if pointwise and np.isfinite(view.values_of(frame, _POINTWISE)).any():
        inner = ax.vlines(x, *view.drawable(ax, frame, _POINTWISE), color=color, linewidth=0.9)
    for artist in filter(None, (center, band, inner)):
        artist.set_transform(plots.side_by_side(ax, *place))
    return BandArtists(center, band, inner)
