"""The figure of a causality test: the p-values by lead, and the score with the dates of the policy."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from unifinf._checks import check_choice, require
from unifinf._typing import Array
from unifinf.models.causality.policy_data import PolicyData
from unifinf.report.look import Look
from unifinf.report.plots import add_legend, axes_or_new, label_axes, new_axes, pens, positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Smaller p-values are drawn here, so that they do not squeeze the range that matters.
_SMALLEST_PVALUE = 1e-4


def choose_panels(which: str | None, ax: Any) -> dict[str, Axes]:
    """The axes of each panel to draw, under "leads" and "score". `ax` is as the user gave it, unchecked."""
    if check_choice("which", which, (None, "leads", "score")) is None and ax is None:
        ax = new_axes(2)
    if which is None and np.shape(ax) == (2,):
        return {"leads": axes_or_new(ax[0]), "score": axes_or_new(ax[1])}
    return {which or "leads": axes_or_new(ax)}


def draw_leads(ax: Axes, tests: pd.DataFrame, joint_pvalue: float, link: str) -> None:
    """Draw the p-values of `tests`, which is indexed by outcome and lead, on an inverted log scale."""
    ticker = require("matplotlib.ticker", "plot")
    pvalues, entries = tests[["pvalue", "parametric_pvalue"]].clip(lower=_SMALLEST_PVALUE), []
    outcomes = dict(list(pvalues.groupby(level=0, sort=False)))
    for (outcome, rows), (color, line, marker, _) in zip(outcomes.items(), pens(ax, Look(), list(outcomes))):
        shown = rows.droplevel(0).sort_index()
        own, sims = ax.plot(shown.index, shown.to_numpy(), color=color, marker=marker, clip_on=False)
        own.set(linestyle=line, markersize=5)
        sims.set(linestyle="none", fillstyle="none")
        entries += [(own, f"{outcome}, semiparametric"), (sims, f"{outcome}, {link}")]
    level = ax.axhline(0.05, color="0.35", linestyle=":", linewidth=1)
    entries.append((level, "5% level, one lead at a time"))
    top = min(float(np.nanmin(pvalues.to_numpy())), 0.01)
    ax.set_yscale("log")
    ax.set_ylim(1, top / 4)  # stronger evidence stands higher, with room above for the legend
    ticks = [tick for tick in (1, 0.1, 0.05, 0.01, 0.001, _SMALLEST_PVALUE) if tick >= top / 4]
    ax.set_yticks(ticks, ["\u22640.0001" if tick == _SMALLEST_PVALUE else f"{tick:g}" for tick in ticks])
    ax.yaxis.set_minor_locator(ticker.NullLocator())
    leads = tests.index.get_level_values(1)
    ax.set_xlim(leads.min() - 0.5, leads.max() + 0.5)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    if len(tests) > 1:
        ax.set_title(f"joint p-value {joint_pvalue:.4f}", fontsize="small", loc="right")
    label_axes(ax, "lead (periods after the policy)", "p-value", Look())
    add_legend(ax, entries)


def draw_score(ax: Axes, data: PolicyData, fitted: Array) -> None:
    """Draw the score fitted to each row of the sample against time, and mark the dates of the policy."""
    rows = data.chronological
    timeline = data.timeline.take(data.sample.positions[rows])
    times, score, events = positions(timeline.times), fitted[rows], data.sample.y[rows] == 1
    # A missing value after each gap in time breaks the line there.
    gaps = np.flatnonzero(np.diff(timeline.periods) > 1) + 1
    line = ax.plot(times[np.insert(np.arange(len(times)), gaps, gaps)], np.insert(score, gaps, np.nan))[0]
    line.set(color="C0", linewidth=1.2)
    dates = ax.plot(times[events], score[events], color="C1", linestyle="none", marker="v", ms=6)[0]
    if events.sum() <= 40:  # more would shade the whole panel
        ax.vlines(times[events], 0, score[events], color="C1", linewidth=0.8)
    ax.set_ylim(0, 1.25 * score.max())
    ax.set_yticks([tick for tick in ax.get_yticks() if tick <= min(1.0001, 1.25 * score.max())])
    entries = [(line, "fitted score"), (dates, f"dates with {data.event_words}")]
    label_axes(ax, timeline.name, "probability of the policy", Look())
    add_legend(ax, entries)
