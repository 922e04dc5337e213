"""The contours of a surface in two variables."""

from typing import Any

import numpy as np
import pandas as pd

from unifinf._checks import require
from unifinf._typing import Array
from unifinf.report import plots


def plot_surface(ax: Any, frame: pd.DataFrame, alpha: float, quantity: str) -> Any:
    """Filled contours of the centre: blank where the band says nothing, and hatched where it holds zero."""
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
    """Where the band is narrower than the range of the well-estimated part, or not far above its own norm."""
    bounded = np.isfinite(width)
    if not bounded.any():
        return ~bounded
    # Most of a rectangle can be empty of data, so the median width may itself be one of extrapolation.
    usual = np.quantile(width[bounded], 0.25)
    return width <= max(np.ptp(center[width <= 2 * usual]), 4 * usual)


def _levels(values: Array) -> Array:
    low, high = values.min(), values.max()
    room = 0 if high - low > 1e-9 * abs(high) else 0.05 * abs(high) or 1.0
    return require("matplotlib.ticker", "plot").MaxNLocator(12).tick_values(low - room, high + room)


def _colors() -> Any:
    """Viridis without its ends: hatching must show on the darkest, and the lightest differ from blank."""
    viridis = require("matplotlib", "plot").colormaps["viridis"]
    return require("matplotlib.colors", "plot").ListedColormap(viridis(np.linspace(0.15, 0.95, 128)))
