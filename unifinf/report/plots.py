"""Figures. Curves differ by line style and marker as well as by colour, so that they print in grey."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from unifinf._checks import require
from unifinf._typing import Array
from unifinf.report import escape

COLORS = ("#1b4f8a", "#c8571b", "#2e7d5b", "#7b3f98", "#8c6d1f", "#4d4d4d")
LINES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
MARKERS = ("o", "s", "^", "D", "v", "P")

# The view reaches this many typical half-widths beyond the curve, or most of the curve's own range.
_VIEW = 4.0


def axes_or_new(ax: Any) -> Any:
    """The given axes, or those of a new figure."""
    if ax is None:
        _, ax = require("matplotlib.pyplot", "plot").subplots(figsize=(6.4, 4.2), layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
    elif not hasattr(ax, "fill_between"):
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def figure_of(ax: Any) -> Any:
    """The top-level figure, also of axes in a subfigure."""
    return ax.figure.figure


def positions(index: pd.Index) -> Any:
    """Values that matplotlib can place on an axis."""
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def style(number: int) -> tuple[str, Any, str]:
    """The colour, line and marker of a group."""
    return COLORS[number % 6], LINES[(number + number // 6) % 6], MARKERS[number % 6]


def by_group(frame: pd.DataFrame, grouped: bool) -> dict[str, pd.DataFrame]:
    """The rows of each group under its legend entry; one entry, "", if there are no groups."""
    if not grouped:
        return {"": frame}
    groups = frame.groupby(level=0, sort=False, observed=True)
    return {f"{frame.index.names[0]} = {label}": rows.droplevel(0) for label, rows in groups}


def finish(ax: Any, xlabel: Any, ylabel: str, entries: Iterable[tuple[Any, str]]) -> Any:
    """Label the axes, add a legend beside what earlier calls drew, and return the figure."""
    ax.set_xlabel(escape.plot(str(xlabel)))
    ax.set_ylabel(escape.plot(ylabel))
    for artist, label in entries:
        # matplotlib hides labels that start with an underscore.
        artist.set_label(escape.plot(" " + label if label.startswith("_") else label))
    ax.legend(frameon=False, fontsize="small")
    return figure_of(ax)


def view_limits(curves: Iterable[pd.DataFrame], also: Array | None = None) -> tuple[float, float]:
    """Vertical limits that show the band where it is informative, and let it run off where it is not."""
    shown = [] if also is None else [also]
    for frame in curves:
        center, lower, upper = (frame[name].to_numpy() for name in ("center", "lower", "upper"))
        reach = (upper - lower) / 2
        bounded = np.isfinite(reach)
        typical = np.median(reach[bounded]) if bounded.any() else np.ptp(center[np.isfinite(center)]) / _VIEW
        trusted = center[reach <= _VIEW * typical] if bounded.any() else center
        room = max(_VIEW * typical, 0.7 * (np.nanmax(trusted) - np.nanmin(trusted)))
        low, high = np.nanmin(trusted) - room, np.nanmax(trusted) + room
        shown += [np.clip(lower, low, high), np.clip(upper, low, high)]
    values = np.concatenate(shown)
    low, high = values[np.isfinite(values)].min(), values[np.isfinite(values)].max()
    margin = 0.05 * (high - low) or 0.05 * abs(high) or 1.0
    return float(low - margin), float(high + margin)


def set_view(ax: Any, limits: tuple[float, float], was_empty: bool) -> None:
    """Set the vertical limits, keeping in view what the axes held before."""
    low, high = limits if was_empty else (min(limits[0], ax.get_ylim()[0]), max(limits[1], ax.get_ylim()[1]))
    ax.set_ylim(low, high)


def drawable(ax: Any, limits: pd.DataFrame) -> pd.DataFrame:
    """Infinite limits cannot be drawn, so they are cut well outside the view."""
    low, high = ax.get_ylim()
    return limits.clip(low - 100 * (high - low), high + 100 * (high - low))


def draw_band(ax: Any, frame: pd.DataFrame, number: int, pointwise: bool) -> list[Any]:
    """The centre, the uniform band and, if asked, the pointwise limits, within the present view."""
    color, line, _ = style(number)
    frame = frame.sort_index()
    x, limits = positions(frame.index), drawable(ax, frame)
    artists = [
        ax.plot(x, limits["center"], color=color, linestyle=line, linewidth=1.6)[0],
        ax.fill_between(x, *limits[["lower", "upper"]].to_numpy().T, color=color, alpha=0.2, linewidth=0),
    ]
    if pointwise:
        ends = limits[["pointwise_lower", "pointwise_upper"]].to_numpy()
        artists.append(ax.plot(x, ends, color=color, linestyle=(0, (3, 2)), linewidth=0.8)[0])
    return artists


def draw_bands(
    ax: Any, curves: dict[str, pd.DataFrame], alpha: float, pointwise: bool, also: Array | None = None
) -> list[tuple[Any, str]]:
    """Draw each group's band, and return the entries of the legend."""
    set_view(ax, view_limits(curves.values(), also), not ax.has_data())
    drawn = [
        draw_band(ax, frame, j, pointwise and len(curves) == 1) for j, frame in enumerate(curves.values())
    ]
    entries = [
        (artists[0], label or _center_words(frame)) for artists, (label, frame) in zip(drawn, curves.items())
    ]
    labels = [f"{level(alpha)} uniform band", f"{level(alpha)} pointwise intervals"]
    low, high = ax.get_ylim()
    if any((frame["lower"] < low).any() or (frame["upper"] > high).any() for frame in curves.values()):
        labels[0] += " (runs off the plot)"
    return entries + list(zip(drawn[-1][1:], labels))


def _center_words(frame: pd.DataFrame) -> str:
    return "estimate" if frame["center"].equals(frame["estimate"]) else "estimate, bias-corrected"


def plot_band(
    frame: pd.DataFrame, alpha: float, quantity: str, grouped: bool, pointwise: bool, ax: Any
) -> Any:
    curves = by_group(frame, grouped)
    ndim = frame.index.nlevels - grouped
    if ndim > 2 or (ndim == 2 and grouped):
        raise ValueError(
            "A plot shows curves in one variable, or one surface in two. Pick a group with group=, or "
            "draw slices of band().to_frame()."
        )
    ax = axes_or_new(ax)
    if ndim == 2:
        return _plot_surface(ax, frame, alpha, quantity)
    return finish(ax, frame.index.names[-1], quantity, draw_bands(ax, curves, alpha, pointwise))


def _plot_surface(ax: Any, frame: pd.DataFrame, alpha: float, quantity: str) -> Any:
    """Filled contours of the centre, hatched where the band holds zero."""
    frame = frame[~frame.index.duplicated()]
    center = frame["center"].unstack(0)
    if center.isna().any(axis=None) or min(center.shape) < 2:
        raise ValueError("A contour plot needs a full rectangular grid. Leave grid out, or give a number.")
    reach = (frame["upper"] - frame["lower"]).unstack(0).to_numpy()
    trusted = center.to_numpy()[reach <= _VIEW * np.median(reach)]
    levels = require("matplotlib.ticker", "plot").MaxNLocator(12).tick_values(trusted.min(), trusted.max())
    x, y = positions(center.columns), positions(center.index)
    filled = ax.contourf(x, y, center.to_numpy(), levels=levels, cmap="viridis", extend="both")
    ax.figure.colorbar(filled, ax=ax, label=escape.plot(quantity))
    margin = np.minimum(-frame["lower"], frame["upper"]).unstack(0).to_numpy()
    margin = np.clip(margin, -np.ptp(levels), np.ptp(levels))
    if (margin > 0).any():
        ax.contourf(x, y, margin, levels=[0, 2 * np.ptp(levels)], colors="none", hatches=["///"])
    label = f"hatched: the {level(alpha)} uniform band holds zero"
    ax.set_title(label, fontsize="small", loc="right")
    ax.set_xlabel(escape.plot(str(frame.index.names[0])))
    ax.set_ylabel(escape.plot(str(frame.index.names[1])))
    return figure_of(ax)
