"""A band as a LaTeX table that fits the page."""

import numpy as np
import pandas as pd

from unifinf._typing import Array
from unifinf.report.cells import NumberCell, latex_cell
from unifinf.report.names import plain, value_words
from unifinf.report.summary import decimals_for
from unifinf.report.tabular import PAGE_ROWS, tabulars

# For a curve in 1, 2 or 3 variables: how many values of each variable are shown of the default grid.
_MOST_VALUES = {1: 21, 2: 6, 3: 3}


def to_latex(frame: pd.DataFrame, alpha: float, grouped: bool, default_grid: bool) -> str:
    """The plotted line and its band: at every point of a user's grid, or a selection of the default."""
    shown = _selection(frame, grouped) if default_grid else frame
    names = {"center": "estimate", "se": "std. err.", "lower": "lower", "upper": "upper"}
    headings = [*map(plain, shown.index.names), *names.values()]
    form, levels = band_format(shown), shown.index.nlevels
    columns = [_labels(shown.index.get_level_values(j), grouped and j == 0) for j in range(levels)]
    columns += [[_number(value, form) for value in shown[name]] for name in names]
    note = f"{len(shown)} of the band's {len(frame):,} points." if len(shown) < len(frame) else ""
    return _layout(headings, columns, alpha, grouped, note)


def _layout(headings: list[str], columns: list[list[str]], alpha: float, grouped: bool, note: str) -> str:
    last = len(columns)
    heading_row, *rows = [" & ".join(map(latex_cell, row)) + r" \\" for row in (headings, *zip(*columns))]
    over_limits = "& " * (last - 2) + rf"\multicolumn{{2}}{{c}}{{{100 * (1 - alpha):g}\% uniform band}} \\"
    header = [over_limits, rf"\cmidrule(l){{{last - 1}-{last}}}", heading_row]
    # A minus sign and a power of ten are wider than the characters that stand for them.
    widths = [
        max(len(heading), *(len(cell) + cell.count("-") + cell.count("e") for cell in column))
        for heading, column in zip(headings, columns)
    ]
    alignment = "@{}" + "l" * grouped + "r" * (last - grouped) + "@{}"
    foot = [rf"\multicolumn{{{last}}}{{@{{}}l}}{{\footnotesize {note}}}"] * bool(note)
    return "\n".join([*tabulars(header, rows, alignment, widths, foot), ""])


def _selection(frame: pd.DataFrame, grouped: bool) -> pd.DataFrame:
    """All rows if they fit a page; else evenly spaced points of each group's grid, ends included."""
    if len(frame) <= PAGE_ROWS:
        return frame
    if not grouped:
        return _thinned(frame, 0, _MOST_VALUES[frame.index.nlevels])
    groups, ndim = frame.groupby(level=0, sort=False, observed=True), frame.index.nlevels - 1
    count = min(max(PAGE_ROWS // groups.ngroups, 5), _MOST_VALUES[ndim])
    return pd.concat([_thinned(rows, 1, count) for _, rows in groups])


def _thinned(frame: pd.DataFrame, first_level: int, count: int) -> pd.DataFrame:
    """The rows at `count` evenly spaced values of each level of the index from `first_level` on."""
    for j in range(first_level, frame.index.nlevels):
        codes, values = pd.factorize(frame.index.get_level_values(j))
        frame = frame[np.isin(codes, np.rint(np.linspace(0, len(values) - 1, count)))]
    return frame


def band_format(frame: pd.DataFrame) -> str:
    """Two significant digits of the median standard error, and at least 3 decimals for a curve under 10."""
    se, size = frame["se"][(frame["se"] > 0) & np.isfinite(frame["se"])], frame["center"].abs().median()
    decimals = max(decimals_for(se.median(), 2) if len(se) else 0, 3 if size < 10 else 0)
    return ".1e" if decimals > 6 else f".{decimals}f"


def _number(value: float, form: str) -> str:
    text = format(value, form)
    return NumberCell(f"{value:.2e}" if len(text) > 10 else text)


def _labels(values: pd.Index, are_groups: bool) -> list[str]:
    """The cells of one level of the index: dates, group labels or grid points."""
    if isinstance(values, pd.DatetimeIndex) and values.normalize().nunique() == values.nunique():
        return list(values.strftime("%Y-%m-%d"))
    if are_groups or values.dtype.kind != "f":
        return list(map(value_words, values))
    return list(map(NumberCell, _grid_numbers(values.to_numpy())))


def _grid_numbers(values: Array) -> list[str]:
    """The points with the fewest exact decimals, but at most two significant digits of the least step."""
    steps = np.diff(np.unique(values))
    most = max(decimals_for(steps.min() if len(steps) else abs(values[0]) / 10 or 1, 2), 0)
    exact = (k for k in range(most) if np.allclose(values.round(k), values, rtol=0, atol=10.0 ** -(most + 3)))
    decimals = next(exact, most)
    return [f"{value:.{decimals}f}" for value in values]
