"""Marks that show where the data are: a rug along the axis, or the rows themselves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from unifinf._typing import Array
from unifinf.report import plots, view
from unifinf.report.plots import Entry, Pen

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TICK = 0.022  # the height of a rug, as a share of the axes


@dataclass(frozen=True)
class DataMarks:
    """Rugs and points have one entry for each curve."""

    rugs: Sequence[pd.Index] = ()
    points: Sequence[pd.Series] = ()  # heights, indexed by x
    words: str = ""  # what the points are
    is_series: bool = False  # whether the points are joined in their order
    notes: Sequence[str] = ()  # on what the figure leaves out

    def heights(self) -> list[Array]:
        """What the view must hold: a whole series, or all points but outliers."""
        ends = [np.quantile(each, [0, 0.05, 0.95, 1]) for each in self.points if len(each)]
        if self.is_series:
            return ends
        return [np.clip(each, 2 * each[1] - each[2], 2 * each[2] - each[1]) for each in ends]

    def draw(self, ax: Axes, pens: Sequence[Pen]) -> list[Entry]:
        """Returns the entries for the legend."""
        shared = len(self.rugs) > 1 and all(x.equals(self.rugs[0]) for x in self.rugs)  # as for quantiles
        rugs = [(self.rugs[0], "0.5")] if shared else [(x, pen.color) for x, pen in zip(self.rugs, pens)]
        for number, (x, color) in enumerate(rugs):
            _draw_rug(ax, x, color, (number + 0.5) * _TICK / max(1, len(pens) / 3))
        drawn = []
        for y, pen in zip(self.points, pens):
            style = {"linewidth": 0.6, "alpha": 0.7}
            if not self.is_series:
                size, alpha = np.interp(len(y), [50, 2000], [4, 2]), np.interp(len(y), [50, 2000], [0.6, 0.3])
                style = {"linewidth": 0, "markeredgewidth": 0, "markersize": size, "alpha": alpha}
            color, marker = "0.5" if len(pens) == 1 else pen.color, "" if self.is_series else pen.marker
            (line,) = ax.plot(plots.positions(y.index), y.to_numpy(), color=color, marker=marker, zorder=0.9)
            line.set(**style)
            drawn.append(line)
        return [(line if len(pens) == 1 else plots.grey(line), self.words) for line in drawn[:1]]

    def beyond(self, ax: Axes) -> list[str]:
        """A note if the frame cuts off any points."""
        count = sum(int((~view.in_view(ax, each)).sum()) for each in self.points)
        return [f"{count:,} {'points lie' if count > 1 else 'point lies'} beyond the frame."] * bool(count)


def _draw_rug(ax: Axes, x: pd.Index, color: Any, height: float) -> None:
    rug = ax.scatter(
        plots.positions(x), np.full(len(x), height), 30, marker="|", transform=ax.get_xaxis_transform()
    )
    rug.set(color=color, alpha=0.5, linewidth=0.6, zorder=view.BACKGROUND, gid="rug")
