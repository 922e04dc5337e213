"""Plots of curves with their bands.

A frame here is that of Band.to_frame with one more column, `piece`, which numbers the stretches of the
curve. A line joins the rows of one piece, and a piece of a single row is drawn as a point.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from unifinf._checks import check_flag, require
from unifinf.report import plots, view
from unifinf.report.band_text import ShownBand
from unifinf.report.look import Look
from unifinf.report.names import plain, value_words
from unifinf.report.plots import Entry
from unifinf.report.surface import plot_surface

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_HATCHES = ("//", "\\\\", "||", "--", "..", "xx")
_UNIFORM, _POINTWISE = ["lower", "upper"], ["pointwise_lower", "pointwise_upper"]
_EXCLUDED = ["excluded_lower", "excluded_upper"]
_DASHES = (0, (3, 2))


class BandArtists(NamedTuple):
    """The artists that stand for one curve in the legend."""

    center: Artist
    band: Artist
    pointwise: Artist | None


def plot_band(band: ShownBand, pointwise: bool | None, ax: Axes | None, look: Look) -> Figure:
    """Plot the band as curves or a surface. `quantity` labels the vertical axis or the colour bar."""
    frame, alpha, quantity, grouped = band
    frame, held = _without_fixed(frame, grouped)
    ndim, quantity = frame.index.nlevels - grouped, quantity + held
    if ndim > 2 or (ndim == 2 and grouped):
        raise ValueError(
            "A plot shows curves in one variable, or one surface in two. Pick a group with group=, or "
            "pass a grid that holds the other variables at one value each."
        )
    if ndim == 2:
        return plot_surface(ax, frame, alpha, quantity)
    ax, entries = draw_curves(ax, frame, alpha, grouped, pointwise)
    return finish(ax, frame.index.names[-1], quantity, entries)


def finish(ax: Axes, variable: str, quantity: str, entries: list[Entry]) -> Figure:
    """Label the axes, add a legend that hides no estimate, and return the figure."""
    view.make_room_for_legend(ax, plots.label_axes(ax, variable, quantity, entries))
    return plots.figure_of(ax)


def draw_curves(
    ax: Axes | None, frame: pd.DataFrame, alpha: float, grouped: bool, pointwise: bool | None
) -> tuple[Axes, list[Entry]]:
    """Each group's curve and band. Returns the axes and the entries of the legend."""
    curves = plots.by_group(frame, grouped)
    pointwise = len(curves) == 1 if pointwise is None else check_flag("pointwise", pointwise)
    ax = plots.axes_or_new(ax)
    view.set_view(ax, map(view.band_heights, curves.values()), curves.values())
    drawn = [draw_band(ax, rows, j, len(curves), pointwise) for j, rows in enumerate(curves.values())]
    entries: list[Entry] = [((d.band, d.center), label) for d, label in zip(drawn, curves) if grouped]
    _draw_excluded(ax, frame)
    return ax, entries + band_entries(ax, frame, drawn, alpha)


def _draw_excluded(ax: Axes, frame: pd.DataFrame) -> None:
    """Hatch the values that an unbounded band still rules out, if the frame has any."""
    if _EXCLUDED[0] in frame and frame[_EXCLUDED[0]].notna().any():
        frame = _with_breaks(frame.sort_index())
        x, (lower, upper) = plots.positions(frame.index), view.drawable(ax, frame, _EXCLUDED)
        ax.fill_between(x, lower, upper, facecolor="none", edgecolor="0.45", hatch="////", linewidth=0.6)


def _without_fixed(frame: pd.DataFrame, grouped: bool) -> tuple[pd.DataFrame, str]:
    """The frame without the variables that its grid holds fixed, and their values in words."""
    index = frame.index
    variables = range(grouped, index.nlevels)
    fixed = [j for j in variables if index.get_level_values(j).nunique() == 1]
    fixed = fixed[len(fixed) == len(variables) :]
    words = [f"{plain(index.names[j])} = {value_words(index.get_level_values(j)[0])}" for j in fixed]
    return (frame.droplevel(fixed), " at " + ", ".join(words)) if fixed else (frame, "")


def draw_band(
    ax: Axes, frame: pd.DataFrame, number: int, count: int, pointwise: bool, span: pd.Index | None = None
) -> BandArtists:
    """Draw curve `number` of `count`, in the present view. Beyond the ends of `span` the band is pale."""
    frame = frame if frame.index.is_monotonic_increasing else frame.sort_index()
    pieces = frame["piece"].to_numpy()
    alone = np.bincount(pieces)[pieces] == 1
    if alone.all():
        return _draw_points(ax, frame, number, count, pointwise)
    if alone.any():
        _draw_points(ax, frame[alone], number, 1, pointwise)
    return _draw_lines(ax, frame[~alone] if alone.any() else frame, number, count, pointwise, span)


def _draw_lines(
    ax: Axes, frame: pd.DataFrame, number: int, count: int, pointwise: bool, span: pd.Index | None
) -> BandArtists:
    color, line, _ = plots.style(number)
    frame = _with_breaks(frame)
    grid, x = frame.index, plots.positions(frame.index)
    center = ax.plot(x, frame["center"].to_numpy(), color=color, linestyle=line, linewidth=1.6)[0]
    inner = np.ones(len(x), bool) if span is None else (grid >= span.min()) & (grid <= span.max())
    lower, upper = view.drawable(ax, frame, _UNIFORM)
    # A band with no limit anywhere would tint the whole plot, and look like a finding.
    strength = float(np.isfinite(view.values_of(frame, _UNIFORM)).any())
    band = ax.fill_between(x, lower, upper, where=inner, **_fill_style(number, count, strength))
    if not inner.all():
        # The pale parts reach one point inwards, to meet the rest.
        outer = np.convolve(~inner, np.ones(3))[1:-1] > 0
        ax.fill_between(x, lower, upper, where=outer, **_fill_style(number, count, 0.35 * strength))
    ends = view.drawable(ax, frame, _POINTWISE).T
    if not (pointwise and view.in_view(ax, ends).any()):
        return BandArtists(center, band, None)
    dashes = _DASHES if count == 1 else line
    return BandArtists(center, band, ax.plot(x, ends, color=color, linestyle=dashes, linewidth=0.7)[0])


def _with_breaks(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with a row of NaN between pieces, at which matplotlib breaks lines and fills."""
    starts = np.flatnonzero(np.diff(frame["piece"].to_numpy())) + 1
    if len(starts) == 0:
        return frame
    index = frame.index[np.insert(np.arange(len(frame)), starts, starts)]
    return pd.DataFrame(np.insert(frame.to_numpy(float), starts, np.nan, axis=0), index, frame.columns)


def _fill_style(number: int, count: int, strength: float) -> dict[str, Any]:
    """Options for fill_between: a tint; for several bands a lighter one, hatched to differ in grey."""
    color, rgba = plots.style(number)[0], require("matplotlib.colors", "plot").to_rgba
    if count == 1:
        return {"facecolor": rgba(color, 0.2 * strength), "linewidth": 0}
    return {
        "facecolor": rgba(color, min(0.12, 0.3 / count) * strength),
        "edgecolor": rgba(color, min(0.4, 1.2 / count) * strength),
        "hatch": _HATCHES[number % len(_HATCHES)],
        "linewidth": 0.6,
    }


def _draw_points(ax: Axes, frame: pd.DataFrame, number: int, count: int, pointwise: bool) -> BandArtists:
    """Draw a marker and a bar at each point, for points between which nothing is estimated."""
    color, _, marker = plots.style(number)
    x, y = plots.positions(frame.index), frame["center"].to_numpy()
    center = ax.plot(x, y, color=color, linestyle="none", marker=marker, markersize=4.5)[0]
    band = ax.vlines(x, *view.drawable(ax, frame, _UNIFORM), color=color, alpha=0.25, linewidth=plots.BAR)
    inner = None
    if pointwise and np.isfinite(view.values_of(frame, _POINTWISE)).any():
        inner = ax.vlines(x, *view.drawable(ax, frame, _POINTWISE), color=color, linewidth=0.9)
    for artist in filter(None, (center, band, inner)):
        artist.set_transform(plots.side_by_side(ax, number, count))
    return BandArtists(center, band, inner)


def band_entries(ax: Axes, frame: pd.DataFrame, drawn: list[BandArtists], alpha: float) -> list[Entry]:
    """The legend entries for the estimate, the band and the pointwise limits; grey for several curves."""
    center = "estimate" if frame["center"].equals(frame["estimate"]) else "estimate, bias-corrected"
    center += "" if view.in_view(ax, frame["center"]).all() else " (runs off the plot)"
    level = plots.level(alpha)
    labels = center, f"{level} uniform band{_band_caveat(ax, frame)}", f"{level} pointwise intervals"
    handles = [next(filter(None, artists), None) for artists in zip(*drawn)]
    return [(h if len(drawn) == 1 else plots.grey(h), label) for h, label in zip(handles, labels) if h]


def _band_caveat(ax: Axes, frame: pd.DataFrame) -> str:
    """What the legend adds if the band is unbounded or leaves the view."""
    limits = view.values_of(frame, _UNIFORM)
    unbounded = np.isinf(limits).any(axis=1)
    if unbounded.any():
        return " (unbounded)" if unbounded.all() else " (unbounded in places)"
    return "" if view.in_view(ax, limits).all() else " (runs off the plot)"
