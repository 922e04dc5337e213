"""What all figures share. Curves differ by line and marker as well as by colour, so they print in grey."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from unifinf._checks import require
from unifinf.report import escape
from unifinf.report.names import plain, value_words

COLORS = ("#1b4f8a", "#c8571b", "#2e7d5b", "#7b3f98", "#8c6d1f", "#4d4d4d")
LINES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
MARKERS = ("o", "s", "^", "D", "v", "P")
BAR = 5.0  # the width, in points, of a band at a single value

# A key of the legend, which is an artist or a tuple of artists drawn over each other, and its words.
Entry = tuple[Any, str]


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
    return {f"{plain(frame.index.names[0])} = {value_words(key)}": rows.droplevel(0) for key, rows in groups}


def side_by_side(ax: Any, number: int, count: int) -> Any:
    """Data coordinates, moved by a few points so that the groups' bars at one value stand abreast."""
    if count == 1:
        return ax.transData
    inches = (number - (count - 1) / 2) * (BAR + 1) / 72
    shift = require("matplotlib.transforms", "plot").ScaledTranslation(inches, 0, ax.figure.dpi_scale_trans)
    return ax.transData + shift


def label(name: Any) -> str:
    """A variable's name, for an axis."""
    return escape.plot(plain(name))


def grey(artist: Any) -> Any:
    """A key that stands for this kind of artist in every group."""
    line, kinds = require("matplotlib.lines", "plot").Line2D, require("matplotlib.collections", "plot")
    if isinstance(artist, kinds.PolyCollection):
        return require("matplotlib.patches", "plot").Patch(color="0.85", linewidth=0)
    if isinstance(artist, kinds.PathCollection):
        return line([], [], color="0.35", linestyle="none", marker="o", markersize=4)
    if isinstance(artist, kinds.LineCollection):
        return line([], [], color="0.35", linewidth=artist.get_linewidth()[0], alpha=artist.get_alpha())
    key = line([], [], linestyle=artist.get_linestyle(), linewidth=artist.get_linewidth())
    key.set(color="0.35", marker=artist.get_marker(), markersize=artist.get_markersize())
    if key.is_dashed():
        key.set_linestyle((0, (1, 1)))
    return key


def finish(ax: Any, xlabel: Any, ylabel: str, entries: Iterable[Entry]) -> Any:
    """Label the axes, add a legend that keeps what was drawn on them before, and return the figure."""
    ax.set(xlabel=label(xlabel), ylabel=label(ylabel))
    # matplotlib hides labels that start with an underscore.
    new = [(key, " " * words.startswith("_") + label(words)) for key, words in entries]
    for key, words in new:
        _artists(key)[-1].set_label(words)
    ours = getattr(ax.get_legend(), "_unifinf_entries", []) + new
    listed = [artist for key, _ in ours for artist in _artists(key)]
    others = [entry for entry in zip(*ax.get_legend_handles_labels()) if entry[0] not in listed]
    keys, labels = zip(*others, *ours)
    # A white ground keeps the words legible where the legend has to lie on a band.
    ground = {"facecolor": "white", "edgecolor": "none", "framealpha": 0.85}
    legend = ax.legend(
        keys, labels, loc="best", ncols=1 + (len(keys) > 8), fontsize="small", handlelength=2.8, **ground
    )
    legend._unifinf_entries = ours
    return figure_of(ax)


def _artists(key: Any) -> tuple[Any, ...]:
    return key if isinstance(key, tuple) else (key,)
