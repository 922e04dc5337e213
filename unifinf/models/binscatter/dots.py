"""The binscatter figure: a dot for each bin, over the line and its band."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from unifinf.inference.band import Band
from unifinf.report import band_plots, plots, view
from unifinf.report.plots import Entry

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Layers:
    """What the figure shows beside the dots."""

    band: bool  # the line and its uniform band
    intervals: bool  # a pointwise interval at each dot
    pointwise: bool  # the pointwise limits along the line


def plot_binscatter(
    band: Band, dots: pd.DataFrame, meaning: str, layers: Layers, ax: Axes | None
) -> tuple[Axes, list[Entry]]:
    """Draw the dots, labelled `meaning`, over the band. Returns the axes and the entries of the legend."""
    ax, frame = plots.axes_or_new(ax), band._in_pieces()
    by_label = plots.by_group(frame, band._grouped)
    curves, count = list(by_label.values()), len(by_label)
    groups = list(map(_within, plots.by_group(dots, band._grouped).values(), curves))
    _set_view(ax, curves, groups, layers)
    bands, marks = [], []
    for number, (curve, each) in enumerate(zip(curves, groups)):
        if layers.band:
            bands.append(band_plots.draw_band(ax, curve, number, count, layers.pointwise, _span(curve, each)))
        marks.append(_draw_dots(ax, each, number, count if _is_discrete(curve) else 1, layers.intervals))
    handles = marks[0] if count == 1 else map(plots.grey, marks[0])
    labels = meaning, f"{plots.level(band.alpha)} pointwise intervals at the dots"
    entries: list[Entry] = list(zip(handles, labels))
    if layers.band:
        # With a bin for each value and no bias correction the dots are the estimate, so it gets no entry.
        same = all(map(_is_discrete, curves)) and frame["center"].equals(frame["estimate"])
        entries[1:1] = band_plots.band_entries(ax, frame, bands, band.alpha)[same:]
    return ax, _group_entries(list(by_label), bands, marks) * band._grouped + entries


def _group_entries(
    labels: list[str], bands: list[band_plots.BandArtists], marks: list[list[Artist]]
) -> list[Entry]:
    """A legend entry for each group: its dot, over its band and line if those are drawn."""
    under: list[tuple[Artist, ...]] = [(each.band, each.center) for each in bands] or [()] * len(marks)
    return [((*lines, mark[0]), label) for label, lines, mark in zip(labels, under, marks)]


def _is_discrete(curve: pd.DataFrame) -> bool:
    """Whether the curve exists only at separate values of x, so that no line joins them."""
    return bool(curve["piece"].is_unique)


def _within(dots: pd.DataFrame, curve: pd.DataFrame) -> pd.DataFrame:
    """The dots of the bins that hold rows and overlap the curve's grid."""
    grid = curve.index
    return dots[(dots["right"] >= grid.min()) & (dots["left"] <= grid.max()) & (dots["nobs"] > 0)]


def _span(curve: pd.DataFrame, dots: pd.DataFrame) -> pd.Index:
    """The points of the grid at which the band is drawn at full strength.

    A tail beyond the outermost dot is left out if the band there reaches over 3 times its median width.
    Few rows lie in a long tail, and its band would dwarf the rest.
    """
    grid, width = curve.index, curve["upper"].to_numpy() - curve["lower"].to_numpy()
    inner = grid[(grid >= dots["x"].min()) & (grid <= dots["x"].max())] if len(dots) >= 3 else grid
    inner = inner if len(inner) > len(grid) / 2 and not _is_discrete(curve) else grid
    left, right, wide = grid < inner.min(), grid > inner.max(), width > 3 * np.median(width)
    return grid[~((left & wide[left].any()) | (right & wide[right].any()))]


def _set_view(ax: Axes, curves: list[pd.DataFrame], groups: list[pd.DataFrame], layers: Layers) -> None:
    """Set the vertical limits to hold the dots, their intervals, and the band without its pale tails."""
    heights = [dots["estimate"].to_numpy() for dots in groups]
    if layers.intervals:
        heights += map(view.band_heights, groups)
    if layers.band:
        for curve, dots in zip(curves, groups):
            heights.append(view.band_heights(curve[curve.index.isin(_span(curve, dots))]))
    view.set_view(ax, heights, curves * layers.band)


def _draw_dots(ax: Axes, dots: pd.DataFrame, number: int, abreast: int, intervals: bool) -> list[Artist]:
    """Draw one group's dots, and their intervals if asked. `abreast` groups share each value of x."""
    color, _, marker = plots.style(number)
    x, size = plots.positions(pd.Index(dots["x"])), float(np.clip(900 / max(len(dots), 1), 5, 24))
    points = ax.scatter(x, dots["estimate"], s=size, color=color, marker=marker, linewidths=0, zorder=3)
    points.set_offset_transform(plots.side_by_side(ax, number, abreast))
    if not intervals:
        return [points]
    bars = ax.vlines(x, *view.drawable(ax, dots, ["lower", "upper"]), color=color, linewidth=0.9)
    bars.set_transform(plots.side_by_side(ax, number, abreast))
    return [points, bars]


def draw_polynomials(ax: Axes, fits: list[pd.Series], degree: int | None) -> Entry:
    """Draw each group's polynomial fit. Returns their one entry in the legend."""
    lines = []
    for number, fit in enumerate(fits):
        color = "black" if len(fits) == 1 else plots.style(number)[0]
        lines += ax.plot(plots.positions(fit.index), fit.to_numpy(), color=color, ls=(0, (1, 1)), lw=1.2)
    return lines[0] if len(fits) == 1 else plots.grey(lines[0]), f"polynomial of degree {degree}"
