"""The binscatter figure: a dot for each bin, over the line and its band."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from unifinf._typing import Array
from unifinf.report import plots, view
from unifinf.report.band_plots import Chart
from unifinf.report.plots import Pen

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Layers:
    """What the figure shows beside the dots."""

    band: bool  # the line and its uniform band
    intervals: bool  # a pointwise interval at each dot
    pointwise: bool  # the pointwise limits along the line


def draw_binscatter(
    chart: Chart, dots: pd.DataFrame, meaning: str, layers: Layers, heights: list[Array]
) -> None:
    """Draw the dots, which the legend calls `meaning`, over the band. The view also holds the heights."""
    groups = list(map(_within, plots.by_group(dots, chart.band.grouped).values(), chart.curves))
    _set_view(chart, [view.within(each.set_index("x"), chart.look.xlim) for each in groups], layers, heights)
    is_discrete = all(curve["piece"].is_unique for curve in chart.curves)
    if layers.band:
        if not (is_discrete or chart.look.style == "print"):  # markers already tell the groups apart
            chart.pens = [pen._replace(line="-") for pen in chart.pens]
        # With a bin for each value and no bias correction the dots are the estimate, so it gets no entry.
        same = is_discrete and chart.band.frame["center"].equals(chart.band.frame["estimate"])
        chart.draw_bands(layers.pointwise, names_center=not same)
    marks = [
        _draw_dots(chart.ax, each, pen, (number, len(groups) if is_discrete else 1), layers.intervals)
        for number, (each, pen) in enumerate(zip(groups, chart.pens))
    ]
    chart.keys = [(*key, mark[0]) for key, mark in zip(chart.keys, marks)]
    chart.entries.insert(0, chart.shared(marks[0][0], meaning))
    if layers.intervals:
        level = plots.level(chart.band.alpha)
        chart.entries.append(chart.shared(marks[0][1], f"{level} pointwise intervals at the dots"))


def _within(dots: pd.DataFrame, curve: pd.DataFrame) -> pd.DataFrame:
    """The dots of the bins that hold rows and lie within the curve's grid."""
    return dots[dots["x"].between(curve.index.min(), curve.index.max()) & (dots["nobs"] > 0)]


def _set_view(chart: Chart, groups: list[pd.DataFrame], layers: Layers, heights: list[Array]) -> None:
    heights = heights + [dots["estimate"].to_numpy() for dots in groups]
    if layers.intervals:
        heights += map(view.band_heights, groups)
    if layers.band or not any(map(len, groups)):
        heights += map(view.band_heights, chart.visible)
    chart.set_view(heights, with_curves=layers.band)


def _draw_dots(
    ax: Axes, dots: pd.DataFrame, pen: Pen, place: tuple[int, int], intervals: bool
) -> list[Artist]:
    """Draw one group's dots, and their intervals if asked. `place` is among the groups that share each x."""
    x, size = plots.positions(pd.Index(dots["x"])), float(np.clip(900 / max(len(dots), 1), 5, 24))
    points = ax.scatter(x, dots["estimate"], size, color=pen.color, marker=pen.marker, linewidths=0, zorder=3)
    points.set_offset_transform(plots.side_by_side(ax, *place))
    if not intervals:
        return [points]
    bars = ax.vlines(x, *view.drawable(ax, dots, ["lower", "upper"]), color=pen.color, linewidth=0.9)
    bars.set_transform(plots.side_by_side(ax, *place))
    return [points, bars]


def draw_polynomials(chart: Chart, fits: list[pd.Series], degree: int | None) -> None:
    """Draw each group's polynomial fit."""
    lines = []
    for fit, pen in zip(fits, chart.pens):
        color = plots.setting("text.color") if len(fits) == 1 else pen.color
        lines += chart.ax.plot(
            plots.positions(fit.index), fit.to_numpy(), color=color, ls=(0, (1, 1)), lw=1.2
        )
    chart.entries.append(chart.shared(lines[0], f"polynomial of degree {degree}"))
