"""Curves with their bands. A band's frame has one more column here, `piece`: a line joins a piece's rows."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from unifinf._checks import check_flag, require
from unifinf.report import plots, view
from unifinf.report.names import plain, value_words
from unifinf.report.plots import Entry
from unifinf.report.surface import plot_surface

_HATCHES = ("//", "\\\\", "||", "--", "..", "xx")
_UNIFORM, _POINTWISE = ["lower", "upper"], ["pointwise_lower", "pointwise_upper"]
_DASHES = (0, (3, 2))


class Drawn(NamedTuple):
    """The artists that stand for one curve in the legend."""

    center: Any
    band: Any
    pointwise: Any


def plot_band(
    frame: pd.DataFrame, alpha: float, quantity: str, grouped: bool, pointwise: bool | None, ax: Any
) -> Any:
    frame, held = _slice(frame, grouped)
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


def finish(ax: Any, variable: str, quantity: str, entries: list[Entry]) -> Any:
    """Label the axes, add a legend that hides no estimate, and return the figure."""
    figure = plots.finish(ax, variable, quantity, entries)
    view.clear_legend(ax)
    return figure


def draw_curves(
    ax: Any, frame: pd.DataFrame, alpha: float, grouped: bool, pointwise: bool | None
) -> tuple[Any, list[Entry]]:
    """Each group's curve and band. Returns the axes and the entries of the legend."""
    curves = plots.by_group(frame, grouped)
    pointwise = len(curves) == 1 if pointwise is None else check_flag("pointwise", pointwise)
    ax = plots.axes_or_new(ax)
    view.set_view(ax, map(view.informative, curves.values()), curves.values())
    drawn = [draw_band(ax, rows, j, len(curves), pointwise) for j, rows in enumerate(curves.values())]
    entries: list[Entry] = [((d.band, d.center), label) for d, label in zip(drawn, curves) if grouped]
    return ax, entries + band_entries(ax, frame, drawn, alpha)


def _slice(frame: pd.DataFrame, grouped: bool) -> tuple[pd.DataFrame, str]:
    """The frame without the variables that its grid holds fixed, and their values in words."""
    index = frame.index
    variables = range(grouped, index.nlevels)
    fixed = [j for j in variables if index.get_level_values(j).nunique() == 1]
    fixed = fixed[len(fixed) == len(variables) :]
    words = [f"{plain(index.names[j])} = {value_words(index.get_level_values(j)[0])}" for j in fixed]
    return (frame.droplevel(fixed), " at " + ", ".join(words)) if fixed else (frame, "")


def draw_band(
    ax: Any, frame: pd.DataFrame, number: int, count: int, pointwise: bool, strong: Any = None
) -> Drawn:
    """One of `count` curves, within the present view. Outside the range `strong`, its band is paler."""
    frame = frame if frame.index.is_monotonic_increasing else frame.sort_index()
    pieces = frame["piece"].to_numpy()
    alone = np.bincount(pieces)[pieces] == 1
    if alone.all():
        return _draw_points(ax, frame, number, count, pointwise)
    if alone.any():
        _draw_points(ax, frame[alone], number, 1, pointwise)
    return _draw_lines(ax, frame[~alone] if alone.any() else frame, number, count, pointwise, strong)


def _draw_lines(ax: Any, frame: pd.DataFrame, number: int, count: int, pointwise: bool, strong: Any) -> Drawn:
    color, line, _ = plots.style(number)
    frame = _broken(frame)
    x = plots.positions(frame.index)
    center = ax.plot(x, frame["center"].to_numpy(), color=color, linestyle=line, linewidth=1.6)[0]
    inner = (
        np.ones(len(x), bool) if strong is None else (frame.index >= strong[0]) & (frame.index <= strong[1])
    )
    limits = view.drawable(ax, view.values_of(frame, _UNIFORM)).T
    band = ax.fill_between(x, *limits, where=inner, **_fill(number, count, 1))
    if not inner.all():
        # The pale parts reach one point inwards, to meet the rest.
        outer = np.convolve(~inner, np.ones(3))[1:-1] > 0
        ax.fill_between(x, *limits, where=outer, **_fill(number, count, 0.35))
    ends = view.drawable(ax, view.values_of(frame, _POINTWISE))
    if not (pointwise and view.in_view(ax, ends).any()):
        return Drawn(center, band, None)
    dashes = _DASHES if count == 1 else line
    return Drawn(center, band, ax.plot(x, ends, color=color, linestyle=dashes, linewidth=0.7)[0])


def _broken(frame: pd.DataFrame) -> pd.DataFrame:
    """A missing value between the pieces breaks lines and fills there."""
    starts = np.flatnonzero(np.diff(frame["piece"].to_numpy())) + 1
    if len(starts) == 0:
        return frame
    index = frame.index[np.insert(np.arange(len(frame)), starts, starts)]
    return pd.DataFrame(np.insert(frame.to_numpy(float), starts, np.nan, axis=0), index, frame.columns)


def _fill(number: int, count: int, strength: float) -> dict[str, Any]:
    """A tint; where there are several bands, a lighter one with a hatching that tells them apart in grey."""
    color, rgba = plots.style(number)[0], require("matplotlib.colors", "plot").to_rgba
    if count == 1:
        return {"facecolor": rgba(color, 0.2 * strength), "linewidth": 0}
    return {
        "facecolor": rgba(color, min(0.12, 0.3 / count) * strength),
        "edgecolor": rgba(color, min(0.4, 1.2 / count) * strength),
        "hatch": _HATCHES[number % len(_HATCHES)],
        "linewidth": 0.6,
    }


def _draw_points(ax: Any, frame: pd.DataFrame, number: int, count: int, pointwise: bool) -> Drawn:
    """Nothing is estimated between these points, so each has a bar of its own."""
    color, _, marker = plots.style(number)
    x = plots.positions(frame.index)
    center = ax.plot(
        x, frame["center"].to_numpy(), color=color, linestyle="none", marker=marker, markersize=4.5
    )
    band = ax.vlines(
        x, *view.drawable(ax, view.values_of(frame, _UNIFORM)).T, color=color, alpha=0.25, linewidth=plots.BAR
    )
    inner = None
    if pointwise and np.isfinite(view.values_of(frame, _POINTWISE)).any():
        inner = ax.vlines(
            x, *view.drawable(ax, view.values_of(frame, _POINTWISE)).T, color=color, linewidth=0.9
        )
    for artist in filter(None, (center[0], band, inner)):
        artist.set_transform(plots.side_by_side(ax, number, count))
    return Drawn(center[0], band, inner)


def band_entries(ax: Any, frame: pd.DataFrame, drawn: list[Drawn], alpha: float) -> list[Entry]:
    """What the centre, the band and the pointwise limits are. For several curves the keys are grey."""
    center = "estimate" if frame["center"].equals(frame["estimate"]) else "estimate, bias-corrected"
    center += "" if view.in_view(ax, frame["center"]).all() else " (runs off the plot)"
    level = plots.level(alpha)
    labels = center, f"{level} uniform band{_extent(ax, frame)}", f"{level} pointwise intervals"
    keys = [next(filter(None, artists), None) for artists in zip(*drawn)]
    return [(key if len(drawn) == 1 else plots.grey(key), label) for key, label in zip(keys, labels) if key]


def _extent(ax: Any, frame: pd.DataFrame) -> str:
    limits = view.values_of(frame, _UNIFORM)
    unbounded = np.isinf(limits).any(axis=1)
    if unbounded.any():
        return " (unbounded)" if unbounded.all() else " (unbounded in places)"
    return "" if view.in_view(ax, limits).all() else " (runs off the plot)"
