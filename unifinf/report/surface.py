"""The contours of a surface in two variables."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from unifinf._checks import require
from unifinf._typing import Array
from unifinf.report import plots
from unifinf.report.band_text import ShownBand
from unifinf.report.look import Look
from unifinf.report.view import limits_on

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure

_MOST_EXCESS = 3.0


def plot_surface(
    ax: Axes | None, band: ShownBand, look: Look, notes: Sequence[str], marks_band: bool
) -> Figure:
    """Filled contours of the estimate. The band marks them: blank if too wide, hatched if it holds zero."""
    frame = band.frame[~band.frame.index.duplicated()].sort_index()
    table = frame["center"].unstack(0)
    if table.isna().any(axis=None):
        raise ValueError(
            "A contour plot needs a full rectangular grid. Leave grid out or give a number; for a slice, "
            "hold one variable at a single value."
        )
    center, lower, upper = (frame[name].unstack(0).to_numpy() for name in ("center", "lower", "upper"))
    excess, ax = _excess_width(center, upper - lower), plots.axes_or_new(ax)
    shown = excess <= 0
    levels, (x, y), refined = _levels(center[shown]), *_refinement(ax, table)
    heights = np.clip(refined(center), levels[0], levels[-1])
    filled = ax.contourf(x, y, heights, levels=levels, cmap=_colors(look))
    ax.figure.colorbar(filled, ax=ax, label=plots.label(band.quantity if look.label is None else look.label))
    # How far zero lies inside the band.
    margin = np.clip(np.minimum(-lower, upper), -np.ptp(levels), np.ptp(levels))
    words = []
    if marks_band and (margin[shown] > 0).any():
        ax.contourf(x, y, refined(margin), levels=[0, 2 * np.ptp(levels)], colors="none", hatches=["///"])
        words.append("hatched: " + ("holds zero" if np.isfinite(upper[shown]).all() else "unbounded"))
    if marks_band and not shown.all():  # painted over, since masking would follow the cells of the grid
        ax.contourf(x, y, refined(excess), levels=[0, 2 * _MOST_EXCESS], colors=[ax.get_facecolor()])
        words.append("blank: too wide to inform")
    plots.label_axes(ax, frame.index.names[0], frame.index.names[1], look)
    for limits, index, setter in (
        (look.xlim, table.columns, ax.set_xlim),
        (look.ylim, table.index, ax.set_ylim),
    ):
        if limits is not None:
            setter(*limits_on(index, limits))
    key = f"{plots.level(band.alpha)} uniform band, {'; '.join(words) or 'excludes zero throughout'}."
    if text := " ".join([key] * (look.legend and marks_band) + list(notes)):
        plots.footnote(ax, text)
    return plots.figure_of(ax)


def _refinement(ax: Axes, table: pd.DataFrame) -> tuple[list[Array], Callable[[Array], Array]]:
    """A grid four times as fine, and a function that interpolates onto it without overshooting."""
    from scipy.interpolate import PchipInterpolator

    coarse = []
    for axis, index in ((ax.xaxis, table.columns), (ax.yaxis, table.index)):
        axis.update_units(plots.positions(index))
        coarse.append(np.asarray(axis.convert_units(plots.positions(index)), dtype=float))
    fine = [np.interp(np.arange(4 * len(each) - 3) / 4, np.arange(len(each)), each) for each in coarse]

    def refined(values: Array) -> Array:
        along_x = PchipInterpolator(coarse[0], values, axis=1)(fine[0])
        return PchipInterpolator(coarse[1], along_x, axis=0)(fine[1])

    return fine, refined


def _excess_width(center: Array, width: Array) -> Array:
    """The log of the band's width over the largest at which the estimate is drawn.

    With q the lower quartile of the widths, that is 4q or, if more, the range of the estimate over the
    points whose width is at most 2q.
    """
    bounded = np.isfinite(width)
    if not bounded.any():
        return np.zeros(width.shape)
    # Most of a rectangle can be empty of data, so the median width may itself be one of extrapolation.
    usual = np.quantile(width[bounded], 0.25)
    largest = max(np.ptp(center[width <= 2 * usual]), 4 * usual) or 1.0
    return np.log(np.clip(width / largest, np.exp(-_MOST_EXCESS), np.exp(_MOST_EXCESS)))


def _levels(values: Array) -> Array:
    """Up to 12 contour intervals with round limits. A flat surface gets a range of 5% each side."""
    low, high = values.min(), values.max()
    room = 0 if high - low > 1e-9 * abs(high) else 0.05 * abs(high) or 1.0
    return require("matplotlib.ticker", "plot").MaxNLocator(12).tick_values(low - room, high + room)


def _colors(look: Look) -> Colormap:
    """The style sheet's colour map without its ends, so that hatching and blanks show against it."""
    colors, name = require("matplotlib.colors", "plot"), plots.setting("image.cmap")
    whole = require("matplotlib", "plot").colormaps["Greys" if look.style == "print" else name]
    if look.color is not None:
        whole = colors.LinearSegmentedColormap.from_list("shades", ["white", look.color])
    return colors.ListedColormap(whole(np.linspace(0.15, 0.95, 128)))
