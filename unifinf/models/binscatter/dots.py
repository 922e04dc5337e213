"""The binscatter figure."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from unifinf.report import band_plots, plots, view
from unifinf.report.plots import Entry


@dataclass(frozen=True)
class Layers:
    """What the figure shows beside the dots."""

    band: bool
    intervals: bool
    pointwise: bool


def plot_binscatter(
    drawn: Any, dots: pd.DataFrame, meaning: str, layers: Layers, ax: Any
) -> tuple[Any, list[Entry]]:
    """Dots over a Band. Returns the axes and the entries of the legend."""
    ax, frame = plots.axes_or_new(ax), drawn._in_pieces()
    curves = plots.by_group(frame, drawn._grouped)
    groups = [
        _within(each, curve.index)
        for each, curve in zip(plots.by_group(dots, drawn._grouped).values(), curves.values())
    ]
    _set_view(ax, list(curves.values()), groups, layers)
    bands, marks, count = [], [], len(curves)
    for number, (curve, each) in enumerate(zip(curves.values(), groups)):
        if layers.band:
            bands.append(band_plots.draw_band(ax, curve, number, count, layers.pointwise, _span(curve, each)))
        marks.append(_draw_dots(ax, each, number, count if _is_discrete(curve) else 1, layers.intervals))
    keys = marks[0] if count == 1 else list(map(plots.grey, marks[0]))
    entries: list[Entry] = list(
        zip(keys, [meaning, f"{plots.level(drawn.alpha)} pointwise intervals at the dots"])
    )
    if layers.band:
        # With a bin for each value the dots are the estimate, and there is no line.
        same = all(_is_discrete(curve) for curve in curves.values()) and frame["center"].equals(
            frame["estimate"]
        )
        entries[1:1] = band_plots.band_entries(ax, frame, bands, drawn.alpha)[same:]
    return ax, _group_entries(list(curves), bands, marks) * drawn._grouped + entries


def _group_entries(labels: list[str], bands: list[band_plots.Drawn], marks: list[list[Any]]) -> list[Entry]:
    under = [(each.band, each.center) for each in bands] or [()] * len(marks)
    return [((*lines, mark[0]), label) for label, lines, mark in zip(labels, under, marks)]


def _is_discrete(curve: pd.DataFrame) -> bool:
    return bool(curve["piece"].is_unique)


def _within(dots: pd.DataFrame, grid: pd.Index) -> pd.DataFrame:
    return dots[(dots["right"] >= grid.min()) & (dots["left"] <= grid.max()) & (dots["nobs"] > 0)]


def _span(curve: pd.DataFrame, dots: pd.DataFrame) -> tuple[Any, Any]:
    """Where the band is drawn at full strength: everywhere but in tails far wider than the rest.

    Few rows lie beyond the outer dots, so in a long tail the band there dwarfs the rest.
    """
    grid, width = curve.index, curve["upper"].to_numpy() - curve["lower"].to_numpy()
    inner = grid[(grid >= dots["x"].min()) & (grid <= dots["x"].max())] if len(dots) >= 3 else grid
    inner = inner if len(inner) > len(grid) / 2 and not _is_discrete(curve) else grid
    low, high, wide = inner.min(), inner.max(), width > 3 * np.median(width)
    return low if wide[grid < low].any() else grid.min(), high if wide[grid > high].any() else grid.max()


def _set_view(ax: Any, curves: list[pd.DataFrame], groups: list[pd.DataFrame], layers: Layers) -> None:
    heights = [dots["estimate"].to_numpy() for dots in groups]
    if layers.intervals:
        heights += map(view.informative, groups)
    if layers.band:
        for curve, dots in zip(curves, groups):
            low, high = _span(curve, dots)
            heights.append(view.informative(curve[(curve.index >= low) & (curve.index <= high)]))
    view.set_view(ax, heights, curves * layers.band)


def _draw_dots(ax: Any, dots: pd.DataFrame, number: int, abreast: int, intervals: bool) -> list[Any]:
    color, _, marker = plots.style(number)
    x, size = plots.positions(pd.Index(dots["x"])), float(np.clip(900 / max(len(dots), 1), 5, 24))
    artists = [ax.scatter(x, dots["estimate"], s=size, color=color, marker=marker, linewidths=0, zorder=3)]
    if intervals:
        artists.append(
            ax.vlines(x, *view.drawable(ax, dots[["lower", "upper"]]).T, color=color, linewidth=0.9)
        )
    if abreast > 1:
        artists[0].set_offset_transform(plots.side_by_side(ax, number, abreast))
        for bars in artists[1:]:
            bars.set_transform(plots.side_by_side(ax, number, abreast))
    return artists


def draw_polynomials(ax: Any, fits: list[pd.Series], degree: int | None) -> Entry:
    """Each group's polynomial, and their entry in the legend."""
    colors = ["black"] if len(fits) == 1 else [plots.style(k)[0] for k in range(len(fits))]
    lines = [
        ax.plot(
            plots.positions(fit.index), fit.to_numpy(), color=color, linestyle=(0, (1, 1)), linewidth=1.2
        )[0]
        for fit, color in zip(fits, colors)
    ]
    return lines[0] if len(fits) == 1 else plots.grey(lines[0]), f"polynomial of degree {degree}"
