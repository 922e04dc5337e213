"""The figure of a causality test: the evidence by lead, and the score with the dates of the policy."""

from typing import Any

import numpy as np
import pandas as pd

from unifinf._checks import check_choice, require
from unifinf.report.plots import axes_or_new, figure_of, label_axes, positions, style

# Smaller p-values are drawn here, so that they do not squeeze the range that matters.
_SMALLEST_PVALUE = 1e-4


def plot_causality(
    tests: pd.DataFrame,
    joint_pvalue: float,
    history: pd.DataFrame,
    policy: str,
    link: str,
    which: Any,
    ax: Any,
) -> Any:
    """`tests` is indexed by outcome and lead; `history` by time, and holds score, policy and period."""
    panels = _panels(check_choice("which", which, (None, "leads", "score")), ax)
    if "leads" in panels:
        _draw_leads(panels["leads"], tests, joint_pvalue, link)
    if "score" in panels:
        _draw_score(panels["score"], history, policy)
    return figure_of(next(iter(panels.values())))


def _panels(which: str | None, ax: Any) -> dict[str, Any]:
    if which is None and ax is None:
        _, ax = require("matplotlib.pyplot", "plot").subplots(2, figsize=(6.4, 6.6), layout="constrained")
        for panel in ax:
            panel.spines[["top", "right"]].set_visible(False)
    if which is None and np.shape(ax) == (2,):
        return {"leads": axes_or_new(ax[0]), "score": axes_or_new(ax[1])}
    return {which or "leads": axes_or_new(ax)}


def _draw_leads(ax: Any, tests: pd.DataFrame, joint_pvalue: float, link: str) -> None:
    ticker = require("matplotlib.ticker", "plot")
    entries = []
    for number, (outcome, rows) in enumerate(tests.groupby(level=0, sort=False)):
        color, line, marker = style(number)
        shown = rows.droplevel(0).sort_index().clip(lower=_SMALLEST_PVALUE)
        common = {"color": color, "marker": marker, "clip_on": False}
        own = ax.plot(shown.index, shown["pvalue"], linestyle=line, markersize=5, **common)
        sims = ax.plot(shown.index, shown["parametric_pvalue"], linestyle="none", fillstyle="none", **common)
        entries += [(own[0], f"{outcome}, semiparametric"), (sims[0], f"{outcome}, {link}")]
    entries.append(
        (ax.axhline(0.05, color="0.35", linestyle=":", linewidth=1), "5% level, one lead at a time")
    )
    smallest = np.nanmin(tests[["pvalue", "parametric_pvalue"]].to_numpy())
    top = float(np.clip(smallest, _SMALLEST_PVALUE, 0.01))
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
    label_axes(ax, "lead (periods after the policy)", "p-value", entries)


def _draw_score(ax: Any, history: pd.DataFrame, policy: str) -> None:
    times, score = positions(history.index), history["score"].to_numpy()
    events = history["policy"].to_numpy() == 1
    # A missing value after each gap in time breaks the line there.
    gaps = np.flatnonzero(np.diff(history["period"]) > 1) + 1
    line = ax.plot(times[np.insert(np.arange(len(times)), gaps, gaps)], np.insert(score, gaps, np.nan))[0]
    line.set(color=style(0)[0], linewidth=1.2)
    dates = ax.plot(
        times[events], score[events], color=style(1)[0], linestyle="none", marker="v", markersize=6
    )[0]
    if events.sum() <= 40:  # more would shade the whole panel
        ax.vlines(times[events], 0, score[events], color=style(1)[0], linewidth=0.8)
    ax.set_ylim(0, 1.25 * score.max())
    ax.set_yticks([tick for tick in ax.get_yticks() if tick <= min(1.0001, 1.25 * score.max())])
    entries = [(line, "fitted score"), (dates, f"dates with {policy}")]
    label_axes(ax, history.index.name, "probability of the policy", entries)
