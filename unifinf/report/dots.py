"""The binscatter figure."""

from typing import Any

import numpy as np
import pandas as pd

from unifinf.report import plots


def plot_binscatter(
    drawn: Any,
    dots: pd.DataFrame,
    overlay: list[pd.Series] | None,
    degree: int | None,
    ax: Any,
    *,
    band: bool,
    intervals: bool,
    pointwise: bool,
) -> Any:
    """Dots over a Band, with a polynomial for each group if there is an overlay."""
    ax = plots.axes_or_new(ax)
    curves = plots.by_group(drawn.to_frame(), drawn._grouped)
    groups = [
        _within(each, curve.index)
        for each, curve in zip(plots.by_group(dots, drawn._grouped).values(), curves.values())
    ]
    entries = []
    if band:
        entries = plots.draw_bands(
            ax, curves, drawn.alpha, pointwise, np.concatenate([g["estimate"] for g in groups])
        )
    elif intervals:
        plots.set_view(
            ax, plots.view_limits(groups, np.concatenate([g["estimate"] for g in groups])), not ax.has_data()
        )
    marks = [_draw_dots(ax, each, number, intervals) for number, each in enumerate(groups)]
    # With groups the dots carry the names, and the lines share their colours.
    entries = [(mark[0], label or "bin means") for mark, label in zip(marks, curves)] + entries[
        len(curves) * drawn._grouped :
    ]
    if intervals:
        entries.append((marks[-1][1], f"{plots.level(drawn.alpha)} pointwise intervals at the dots"))
    if overlay is not None:
        colors = ["black"] if len(overlay) == 1 else [plots.style(k)[0] for k in range(len(overlay))]
        lines = [
            ax.plot(
                plots.positions(fit.index), fit.to_numpy(), color=color, linestyle=(0, (1, 1)), linewidth=1.2
            )[0]
            for fit, color in zip(overlay, colors)
        ]
        entries.append((lines[0], f"polynomial of degree {degree}"))
    return plots.finish(ax, drawn.to_frame().index.names[-1], drawn._quantity, entries)


def _within(dots: pd.DataFrame, grid: pd.Index) -> pd.DataFrame:
    return dots[(dots["right"] >= grid.min()) & (dots["left"] <= grid.max()) & (dots["nobs"] > 0)]


def _draw_dots(ax: Any, dots: pd.DataFrame, number: int, intervals: bool) -> list[Any]:
    color, _, marker = plots.style(number)
    x, size = plots.positions(pd.Index(dots["x"])), float(np.clip(900 / max(len(dots), 1), 5, 24))
    artists = [ax.scatter(x, dots["estimate"], s=size, color=color, marker=marker, linewidths=0, zorder=3)]
    if intervals:
        ends = plots.drawable(ax, dots[["lower", "upper"]])
        artists.append(ax.vlines(x, *ends.to_numpy().T, color=color, linewidth=0.9))
    return artists
