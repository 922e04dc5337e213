"""The contours of a surface in two variables."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from unifinf._checks import require
from unifinf._typing import Array
from unifinf.report import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure


def plot_surface(ax: Axes | None, frame: pd.DataFrame, alpha: float, quantity: str) -> Figure:
    """Filled contours of the estimate: blank where the band is too wide, and hatched where it holds zero."""
    frame = frame[~frame.index.duplicated()].sort_index()
    table = frame["center"].unstack(0)
    if table.isna().any(axis=None):
        raise ValueError(
            "A contour plot needs a full rectangular grid. Leave grid out or give a number; for a slice, "
            "hold one variable at a single value."
        )
    center, lower, upper = (frame[name].unstack(0).to_numpy() for name in ("center", "lower", "upper"))
    shown, ax = _informative(center, upper - lower), plots.axes_or_new(ax)
    x, y = plots.positions(table.columns), plots.positions(table.index)
    levels = _levels(center[shown])
    filled = ax.contourf(x, y, np.ma.array(center, mask=~shown), levels=levels, cmap=_colors())
    ax.figure.colorbar(filled, ax=ax, label=plots.label(quantity))
    # How far zero lies inside the band.
    margin = np.clip(np.minimum(-lower, upper), -np.ptp(levels), np.ptp(levels))
    notes = [] if shown.all() else ["blank: too wide to inform"]
    if (margin[shown] > 0).any():
        inside = np.ma.array(margin, mask=~shown)
        ax.contourf(x, y, inside, levels=[0, 2 * np.ptp(levels)], colors="none", hatches=["///"])
        notes.append("hatched: " + ("holds zero" if np.isfinite(upper[shown]).all() else "unbounded"))
    words = "; ".join(notes) or "excludes zero throughout"
    ax.set_title(f"{plots.level(alpha)} uniform band, {words}", fontsize="small", loc="right")
    ax.set(xlabel=plots.label(frame.index.names[0]), ylabel=plots.label(frame.index.names[1]))
    return plots.figure_of(ax)


def _informative(center: Array, width: Array) -> Array:
    """Where the band is narrow enough for the estimate to be drawn.

    With q the lower quartile of the widths, that is where the width is at most 4q, or at most the range of
    the estimate over the points whose width is at most 2q.
    """
    bounded = np.isfinite(width)
    if not bounded.any():
        return ~bounded
    # Most of a rectangle can be empty of data, so the median width may itself be one of extrapolation.
    usual = np.quantile(width[bounded], 0.25)
    return width <= max(np.ptp(center[width <= 2 * usual]), 4 * usual)


def _levels(values: Array) -> Array:
    """Up to 12 contour intervals with round limits. A flat surface gets a range of 5% each side."""
    low, high = values.min(), values.max()
    room = 0 if high - low > 1e-9 * abs(high) else 0.05 * abs(high) or 1.0
    return require("matplotlib.ticker", "plot").MaxNLocator(12).tick_values(low - room, high + room)


def _colors() -> Colormap:
    """Viridis without its ends: hatching must show on the darkest, and the lightest differ from blank."""
    viridis = require("matplotlib", "plot").colormaps["viridis"]
    return require("matplotlib.colors", "plot").ListedColormap(viridis(np.linspace(0.15, 0.95, 128)))
