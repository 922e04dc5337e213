"""What all figures share. Curves differ by line and marker as well as by colour, so they print in grey."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from unifinf._checks import require
from unifinf.report import escape
from unifinf.report.names import plain, value_words

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.legend import Legend
    from matplotlib.transforms import Transform
    from matplotlib.typing import LineStyleType

COLORS = ("#1b4f8a", "#c8571b", "#2e7d5b", "#7b3f98", "#8c6d1f", "#4d4d4d")
LINES: tuple[LineStyleType, ...] = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
MARKERS = ("o", "s", "^", "D", "v", "P")
BAR = 5.0  # the width, in points, of a band at a single value

# An entry of a legend: its handle (an artist, or several drawn over each other) and its label.
Entry: TypeAlias = tuple["Artist | tuple[Artist, ...]", str]
# The attribute in which a legend keeps our entries, for the next plot on the same axes.
_ENTRIES = "_unifinf_entries"


def new_axes(rows: int, height: float) -> list[Axes]:
    """The panels of a new figure, one above the other. The height is in inches."""
    figure = require("matplotlib.pyplot", "plot").figure(figsize=(6.4, height), layout="constrained")
    for ax in figure.subplots(rows, squeeze=False).flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure.axes


def axes_or_new(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is not None and not hasattr(ax, "fill_between"):
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return new_axes(1, 4.2)[0] if ax is None else ax


def figure_of(ax: Axes) -> Figure:
    """The top-level figure, also of axes in a subfigure."""
    return ax.figure.figure


def positions(index: pd.Index) -> pd.Index:
    """The index as values that matplotlib can place on an axis: periods become dates."""
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index


def level(alpha: float) -> str:
    """The confidence level as text, such as "95%"."""
    return f"{100 * (1 - alpha):g}%"


def style(number: int) -> tuple[str, LineStyleType, str]:
    """The colour, line and marker of a group."""
    return COLORS[number % 6], LINES[(number + number // 6) % 6], MARKERS[number % 6]


def by_group(frame: pd.DataFrame, grouped: bool) -> dict[str, pd.DataFrame]:
    """The rows of each group under its legend entry; one entry, "", if there are no groups."""
    if not grouped:
        return {"": frame}
    groups = frame.groupby(level=0, sort=False, observed=True)
    return {f"{plain(frame.index.names[0])} = {value_words(key)}": rows.droplevel(0) for key, rows in groups}


def side_by_side(ax: Axes, number: int, count: int) -> Transform:
    """A transform that shifts group `number` of `count` sideways, so that their bars do not overlap."""
    if count == 1:
        return ax.transData
    inches = (number - (count - 1) / 2) * (BAR + 1) / 72
    shift = require("matplotlib.transforms", "plot").ScaledTranslation(inches, 0, ax.figure.dpi_scale_trans)
    return ax.transData + shift


def label(name: object) -> str:
    """A variable's name, for an axis."""
    return escape.plot(plain(name))


def grey(artist: Artist) -> Artist:
    """A grey legend handle like the artist, to stand for that kind of artist in every group."""
    from matplotlib import collections, lines, patches

    if isinstance(artist, collections.PathCollection):
        return lines.Line2D([], [], color="0.35", linestyle="none", marker="o", markersize=4)
    if isinstance(artist, collections.LineCollection):
        width = np.ravel(artist.get_linewidth())[0]
        return lines.Line2D([], [], color="0.35", linewidth=width, alpha=artist.get_alpha())
    if not isinstance(artist, lines.Line2D):
        return patches.Patch(color="0.85", linewidth=0)
    handle = lines.Line2D([], [], linestyle=artist.get_linestyle(), linewidth=artist.get_linewidth())
    handle.set(color="0.35", marker=artist.get_marker(), markersize=artist.get_markersize())
    if handle.is_dashed():
        handle.set_linestyle((0, (1, 1)))
    return handle


def label_axes(ax: Axes, xlabel: object, ylabel: str, entries: Iterable[Entry]) -> Legend:
    """Label both axes, and add a legend with the entries and with whatever was drawn there before."""
    ax.set(xlabel=label(xlabel), ylabel=label(ylabel))
    # matplotlib hides labels that start with an underscore.
    new = [(handle, " " * words.startswith("_") + label(words)) for handle, words in entries]
    for handle, words in new:
        _artists(handle)[-1].set_label(words)
    ours = getattr(ax.get_legend(), _ENTRIES, []) + new
    listed = [artist for handle, _ in ours for artist in _artists(handle)]
    others = [entry for entry in zip(*ax.get_legend_handles_labels()) if entry[0] not in listed]
    handles, labels = zip(*others, *ours)
    ncols = 1 + (len(handles) > 8)
    legend = ax.legend(handles, labels, loc="best", ncols=ncols, fontsize="small", handlelength=2.8)
    # A white ground keeps the labels legible where the legend has to lie on a band.
    legend.get_frame().set(facecolor="white", edgecolor="none", alpha=0.85)
    setattr(legend, _ENTRIES, ours)
    return legend


def footnote(ax: Axes, text: str) -> None:
    """Write a remark of a few lines in a strip that is added at the foot of the axes."""
    width = int(ax.bbox.width / ax.figure.dpi * 72 / 4.2)  # in characters of a small font
    lines = textwrap.wrap(plain(text), max(width, 20))
    low, high = ax.get_ylim()
    ax.set_ylim(low - 0.06 * len(lines) * (high - low), high)
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1.5}
    words = "\n".join(map(escape.plot, lines))
    ax.text(
        0.015, 0.015, words, transform=ax.transAxes, fontsize="small", va="bottom", color="0.25", bbox=box
    )


def _artists(handle: Artist | tuple[Artist, ...]) -> tuple[Artist, ...]:
    return handle if isinstance(handle, tuple) else (handle,)
