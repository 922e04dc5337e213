"""What all figures share: axes that follow matplotlib's style sheet, pens, labels, a legend and notes."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from unifinf._checks import listing, require
from unifinf.report import escape
from unifinf.report.look import Look
from unifinf.report.names import Raw, plain, value_words

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.legend import Legend
    from matplotlib.transforms import Transform
    from matplotlib.typing import LineStyleType

_LINES: tuple[LineStyleType, ...] = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
_MARKERS = ("o", "s", "^", "D", "v", "P")
_HATCHES = ("//", "\\\\", "||", "--", "..", "xx")
_GREYS = ("0", "0.45", "0.2", "0.55")
BAR = 5.0  # the width, in points, of a band at a single value

# An entry of a legend: its handle (an artist, or several drawn over each other) and its label.
Entry: TypeAlias = tuple["Artist | tuple[Artist, ...]", str]
# The attributes in which axes keep our legend's entries, and the number of our curves, for the next plot.
_ENTRIES, _CURVES = "_unifinf_entries", "_unifinf_curves"


class Pen(NamedTuple):
    """How one curve is drawn."""

    color: Any
    line: LineStyleType
    marker: str
    hatch: str | None  # of its band


def setting(name: str) -> Any:
    """One of matplotlib's rcParams."""
    return require("matplotlib", "plot").rcParams[name]


def new_axes(rows: int = 1, columns: int = 1) -> list[Axes]:
    """The panels of a new figure."""
    width, height = setting("figure.figsize")
    if rows * columns > 1:
        width, height = width * max(1, 0.7 * columns), height * 0.7 * rows
    pyplot = require("matplotlib.pyplot", "plot")
    figure = pyplot.figure(figsize=(width, height), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    frame = [name for name in pyplot.rcParamsDefault if name.startswith("axes.")]
    if all(setting(name) == pyplot.rcParamsDefault[name] for name in frame):  # no style sheet says otherwise
        for ax in axes:
            ax.spines[["top", "right"]].set_visible(False)
    return axes


def axes_or_new(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is not None and not hasattr(ax, "fill_between"):
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return new_axes()[0] if ax is None else ax


def figure_of(ax: Axes) -> Figure:
    """The top-level figure, also of axes in a subfigure."""
    return ax.figure.figure


def positions(index: pd.Index) -> pd.Index:
    """The index as values that matplotlib can place on an axis: periods become dates."""
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index


def level(alpha: float) -> str:
    """The confidence level as text, such as "95%"."""
    return f"{100 * (1 - alpha):g}%"


def pens(ax: Axes, look: Look, groups: Sequence[Hashable]) -> list[Pen]:
    """A pen for each group. Colours continue the axes' cycle, so a second plot on them stands apart."""
    first, is_print = getattr(ax, _CURVES, 0), look.style == "print"
    setattr(ax, _CURVES, first + len(groups))
    numbers = range(first, first + len(groups))
    if look.color is not None:
        is_one = require("matplotlib.colors", "plot").is_color_like(look.color)
        colors = per_group("color", [look.color] * len(groups) if is_one else look.color, groups)
    else:
        colors = [_GREYS[number % 4] if is_print else _next_color(ax) for number in numbers]
    is_hatched = is_print and numbers.stop > 1
    return [
        Pen(color, _LINES[(k + k // 6) % 6], _MARKERS[k % 6], _HATCHES[k % 6] if is_hatched else None)
        for k, color in zip(numbers, colors)
    ]


def _next_color(ax: Axes) -> Any:
    (line,) = ax.plot([], [], scalex=False, scaley=False)
    line.remove()
    return line.get_color()


def per_group(option: str, given: Any, groups: Sequence[Hashable]) -> list[Any]:
    """An option's value for each group, from a list or from a dict by group."""
    if isinstance(given, Mapping) and all(group in given for group in groups):
        return [given[group] for group in groups]
    values = [] if isinstance(given, str | Mapping) or not np.iterable(given) else list(given)
    if len(values) != len(groups):
        wanted = f"one for each of {listing(groups)}, in a list or a dict" if len(groups) > 1 else "one"
        raise ValueError(f"{option}={given!r} is not understood. Give {wanted}.")
    return values


def by_group(frame: pd.DataFrame, grouped: bool) -> dict[Hashable, pd.DataFrame]:
    """The rows of each group; under None, if there are no groups."""
    if not grouped:
        return {None: frame}
    return {key: rows.droplevel(0) for key, rows in frame.groupby(level=0, sort=False, observed=True)}


def group_labels(look: Look, by: Hashable, groups: Sequence[Hashable]) -> list[str]:
    """What the legend calls each curve; nothing for a single one that the user did not name."""
    if look.label is None:
        return [] if groups[0] is None else [f"{plain(by)} = {value_words(group)}" for group in groups]
    if isinstance(look.label, str) and len(groups) == 1:
        return [look.label]
    return per_group("label", look.label, groups)


def side_by_side(ax: Axes, number: int, count: int) -> Transform:
    """A transform that shifts group `number` of `count` sideways, so that their bars do not overlap."""
    if count == 1:
        return ax.transData
    inches = (number - (count - 1) / 2) * (BAR + 1) / 72
    shift = require("matplotlib.transforms", "plot").ScaledTranslation(inches, 0, ax.figure.dpi_scale_trans)
    return ax.transData + shift


def label(name: object) -> str:
    """A variable's name or a user's words, as matplotlib must be given them."""
    return str(name) if isinstance(name, Raw) else escape.plot(plain(name))


def grey(artist: Artist) -> Artist:
    """A grey legend handle like the artist, to stand for that kind of artist in every group."""
    from matplotlib import collections, lines, patches

    if isinstance(artist, collections.PathCollection):
        return lines.Line2D([], [], color="0.45", linestyle="none", marker="o", markersize=4)
    if isinstance(artist, collections.LineCollection):
        width = np.ravel(artist.get_linewidth())[0]
        return lines.Line2D([], [], color="0.45", linewidth=width, alpha=artist.get_alpha())
    if not isinstance(artist, lines.Line2D):
        return patches.Patch(color="0.5", alpha=0.3, linewidth=0)
    handle = lines.Line2D([], [], linestyle=artist.get_linestyle(), linewidth=artist.get_linewidth())
    handle.set(color="0.45", marker=artist.get_marker(), markersize=artist.get_markersize())
    if handle.is_dashed():
        handle.set_linestyle((0, (1, 1)))
    return handle


def label_axes(ax: Axes, xlabel: object, ylabel: object, look: Look) -> None:
    """Give the axes these labels, unless the look has others, and its title."""
    ax.set_xlabel(label(_without_prefix(xlabel) if look.xlabel is None else look.xlabel))
    ax.set_ylabel(label(_without_prefix(ylabel) if look.ylabel is None else look.ylabel))
    if look.title is not None:
        ax.set_title(label(look.title))


def _without_prefix(name: object) -> str:
    return re.sub(r"(?<![\w.])np\.(?=\w+\()", "", str(name))


def add_legend(ax: Axes, entries: Iterable[Entry]) -> Legend:
    """A legend with the entries, and with whatever was drawn on the axes before."""
    # matplotlib hides labels that start with an underscore.
    new = [(handle, " " * str(words).startswith("_") + label(words)) for handle, words in entries]
    for handle, words in new:
        _artists(handle)[-1].set_label(words)
    ours = getattr(ax, _ENTRIES, []) + new if ax.get_legend() else new
    setattr(ax, _ENTRIES, ours)
    listed = [artist for handle, _ in ours for artist in _artists(handle)]
    others = [entry for entry in zip(*ax.get_legend_handles_labels()) if entry[0] not in listed]
    shown: dict[str, Artist | tuple[Artist, ...]] = {}
    for handle, words in ours:  # a key that two plots share stands once, in grey, after the newest
        shown[words] = handle if shown.pop(words, None) is None else grey(_artists(handle)[-1])
    handles, labels = zip(*others, *zip(shown.values(), shown))
    legend = ax.legend(handles, labels, ncols=1 + (len(handles) > 8), fontsize="small", handlelength=2.4)
    legend.get_frame().set_edgecolor("none")
    return legend


def footnote(ax: Axes, text: str) -> None:
    """Write a remark under the axes; or at their foot, if the figure would not make room under them."""
    width = int(ax.bbox.width / ax.figure.dpi * 72 / (0.42 * setting("font.size")))  # in characters
    earlier = [note for note in ax.texts if note.get_gid() == "note"]
    lines = [line for note in earlier for line in note.get_text().splitlines()]
    added = [escape.plot(line) for line in textwrap.wrap(_without_prefix(plain(text)), max(width, 20))]
    added = [line for line in added if line not in lines]
    for note in earlier:
        note.remove()
    words, style = "\n".join(lines + added), {"fontsize": "small", "alpha": 0.75, "gid": "note"}
    if figure_of(ax).get_layout_engine() is not None:
        under = ("axes fraction", ax.xaxis.label)
        ax.annotate(words, (0, 0), (0, -5), xycoords=under, textcoords="offset points", va="top", **style)  # type: ignore[arg-type]
    else:
        low, high = ax.get_ylim()
        ax.set_ylim(low - 0.05 * len(added) * (high - low), high)
        ax.text(0.015, 0.035, words, style, transform=ax.transAxes, va="bottom")


def _artists(handle: Artist | tuple[Artist, ...]) -> tuple[Artist, ...]:
    return handle if isinstance(handle, tuple) else (handle,)
