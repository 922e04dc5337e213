"""Several fits side by side, as the table of a paper."""

import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from unifinf._checks import check_choice, check_integer, check_share, listing, suggestion
from unifinf.report import escape
from unifinf.report.summary import Column, number

TableFormat = Literal["latex", "markdown", "html", "text"]

_ESCAPERS: dict[str, Callable[[str], str]] = {
    "latex": escape.latex,
    "markdown": escape.markdown,
    "html": escape.html,
    "text": lambda text: " ".join(text.splitlines()),
}
_TABULATE = {"latex": "latex_raw", "markdown": "pipe", "html": "unsafehtml", "text": "simple"}
_SYNONYMS = {
    "plain": "text",
    "simple": "text",
    "github": "markdown",
    "pipe": "markdown",
    "latex_booktabs": "latex",
}
_LAST_FACTS = ("N", "R-squared")


def table(
    results: Sequence[Any] | Mapping[str, Any],
    *,
    columns: Sequence[str] | None = None,
    rows: Sequence[str] | None = None,
    rename: Mapping[str, str] | None = None,
    tests: Mapping[str, Any] | None = None,
    stars: Sequence[float] | bool = (0.1, 0.05, 0.01),
    digits: int = 3,
    caption: str | None = None,
    label: str | None = None,
    notes: str | Sequence[str] = (),
    tablefmt: TableFormat = "latex",
) -> str:
    """Put fits side by side: coefficients over their standard errors, then what describes each fit.

    All text is escaped for the format, so names and notes show as they were written.

    Parameters
    ----------
    results : list or dict of results
        From unifinf or statsmodels. The keys of a dict head the columns.
    columns : list of str, optional
        The headings. By default (1), (2), ...
    rows : list of str, optional
        The coefficients to show, in order. By default all but those of basis functions.
    rename : dict, optional
        New names for coefficients, outcomes and the other rows.
    tests : dict, optional
        Rows of p-values, by label. Each is a function of a unifinf fit that has a curve, such as
        ``lambda res: res.spec_test("linear")``, or a list with a test, a p-value or None for each
        column. By default, the test that each curve is flat; pass ``{}`` for none.
    stars : list of float, or False
        One star for each of these levels that a coefficient's p-value is below.
    digits : int
        The number of decimals.
    caption, label : str, optional
        The caption, and the key for LaTeX's ``\\ref`` or the id in HTML. In the key, a hyphen
        replaces each character that LaTeX does not allow there.
    notes : str or list of str
        Printed under the table.
    tablefmt : {"latex", "markdown", "html", "text"}
        LaTeX needs ``\\usepackage{booktabs}``.

    Returns
    -------
    str
    """
    style = check_choice("tablefmt", _SYNONYMS.get(tablefmt, tablefmt), get_args(TableFormat))
    fits, headings = _fits_and_headings(results, columns)
    each, levels, digits = list(map(_column, fits)), _levels(stars), check_integer("digits", digits, 0, 12)
    names = dict(rename or {})
    coefficients = [
        row for name in _shown(each, rows) for row in _coefficient_rows(name, each, levels, digits)
    ]
    described = _fact_rows(each, digits) + _test_rows(fits, tests, digits)
    known = {row[0] for row in coefficients + described} | {
        n for c in each for n in (c.outcome, *c.coefficients.index)
    }
    for name in names.keys() - known:
        raise ValueError(f"rename has {name!r}, which is not in the table.{suggestion(name, known)}")
    outcomes = ["", *(names.get(column.outcome, column.outcome) for column in each)]
    blocks = [
        [outcomes],
        *([[names.get(row[0], row[0]), *row[1:]] for row in part] for part in (coefficients, described)),
    ]
    footer = ([_legend(levels)] if coefficients else []) + (
        [notes] if isinstance(notes, str) else list(notes)
    )
    return _render(
        ["", *headings], [block for block in blocks if block], caption, _checked(label), footer, style
    )


def _fits_and_headings(results: Any, columns: Sequence[str] | None) -> tuple[list[Any], list[str]]:
    if isinstance(results, Mapping):
        results, columns = list(results.values()), list(results) if columns is None else columns
    fits = list(results) if isinstance(results, list | tuple) else [results]
    headings = (
        [f"({k + 1})" for k in range(len(fits))] if columns is None else [str(name) for name in columns]
    )
    if not fits or len(headings) != len(fits):
        raise ValueError(
            f"table needs at least one fit, and one heading for each: it got {len(fits)} and {len(headings)}."
        )
    return fits, headings


def _column(fit: Any) -> Column:
    if hasattr(fit, "_column"):
        return fit._column()
    if not all(hasattr(fit, name) for name in ("params", "bse", "pvalues", "model")):
        raise TypeError(f"table takes fitted results of unifinf or statsmodels, not {type(fit).__name__}.")
    values = {"coef": fit.params, "se": fit.bse, "pvalue": fit.pvalues}
    names = fit.params.index if isinstance(fit.params, pd.Series) else fit.model.exog_names
    frame = pd.DataFrame(
        {key: np.asarray(value) for key, value in values.items()}, index=list(map(str, names))
    )
    facts = {
        "Covariance": getattr(fit, "cov_type", ""),
        "N": int(fit.nobs),
        "R-squared": getattr(fit, "rsquared", ""),
    }
    return Column(str(fit.model.endog_names), frame, facts)


def _levels(stars: Any) -> list[float]:
    levels = (0.1, 0.05, 0.01) if stars is True else stars or ()
    return sorted((check_share("stars", level) for level in levels), reverse=True)


def _shown(columns: list[Column], rows: Sequence[str] | None) -> list[str]:
    if rows is None:
        return list(
            dict.fromkeys(name for c in columns for name in c.coefficients.index if name not in c.hidden)
        )
    known, rows = (
        {name: None for c in columns for name in c.coefficients.index},
        [rows] if isinstance(rows, str) else rows,
    )
    for name in rows:
        if name not in known:
            raise ValueError(
                f"rows has {name!r}, which no fit has.{suggestion(name, known)} They have {listing(known)}."
            )
    return list(rows)


class _Starred(str):
    """A number, and stars that each format writes in its own way."""

    stars: int


def _coefficient_rows(name: str, columns: list[Column], levels: list[float], digits: int) -> list[list[str]]:
    upper, lower = [name], [""]
    for column in columns:
        if name not in column.coefficients.index:
            upper.append("")
            lower.append("")
            continue
        coef, se, pvalue = column.coefficients.loc[name, ["coef", "se", "pvalue"]]
        cell = _Starred(number(coef, digits))
        cell.stars = sum(pvalue < level for level in levels)
        upper.append(cell)
        lower.append(f"({number(se, digits)})")
    return [upper, lower]


def _cell(value: Any, digits: int) -> str:
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    return f"{value:.{digits}f}" if isinstance(value, numbers.Real) else str(value)


def _fact_rows(columns: list[Column], digits: int) -> list[list[str]]:
    names: list[str] = []
    for column in columns:
        place = len(names)
        for name in column.facts:  # a row that is new goes after the one that this fit has before it
            if name not in names:
                names.insert(place, name)
            place = names.index(name) + 1
    names.sort(key=lambda name: name in _LAST_FACTS)
    rows = [[name, *(_cell(column.facts.get(name, ""), digits) for column in columns)] for name in names]
    return [row for row in rows if any(row[1:])]


def _test_rows(fits: list[Any], tests: Mapping[str, Any] | None, digits: int) -> list[list[str]]:
    by_fit: list[dict[str, float]] = [
        fit._flatness_pvalues() if tests is None and hasattr(fit, "band") else {} for fit in fits
    ]
    wanted = {name: [found.get(name) for found in by_fit] for found in by_fit for name in found} | dict(
        tests or {}
    )
    rows = []
    for name, test in wanted.items():
        cells = (
            [test(fit) if hasattr(fit, "band") and fit._labels() else None for fit in fits]
            if callable(test)
            else list(test)
        )
        if len(cells) != len(fits):
            raise ValueError(
                f"tests[{name!r}] needs one entry for each of the {len(fits)} fits; None leaves a blank."
            )
        rows.append(
            [str(name), *("" if c is None else f"{float(getattr(c, 'pvalue', c)):.{digits}f}" for c in cells)]
        )
    return rows


def _legend(levels: list[float]) -> str:
    stars = ", ".join(f"{'*' * count} p<{level:g}" for count, level in enumerate(levels, start=1))
    return f"Standard errors in parentheses. {stars}".strip() + "." * bool(stars)


def _checked(label: str | None) -> str | None:
    """A label is a key that is never printed, so it cannot be escaped."""
    return None if label is None else re.sub(r"[^\w:./+ -]", "-", label, flags=re.ASCII)


def _render(
    header: list[str],
    blocks: list[list[list[str]]],
    caption: str | None,
    label: str | None,
    notes: list[str],
    tablefmt: str,
) -> str:
    from tabulate import tabulate

    text = _ESCAPERS[tablefmt]

    def cell(value: str) -> str:
        stars = "*" * getattr(value, "stars", 0)
        if tablefmt == "latex" and isinstance(value, _Starred):
            return value.replace("-", "$-$") + f"$^{{{stars}}}$" * bool(stars)
        return text(str(value)) + text(stars)

    body = [[cell(value) for value in row] for block in blocks for row in block]
    align = ["left"] + ["center"] * (len(header) - 1)
    grid = str(
        tabulate(body, list(map(text, header)), _TABULATE[tablefmt], disable_numparse=True, colalign=align)
    )
    notes, title = list(map(text, notes)), None if caption is None else text(caption)
    if tablefmt == "latex":
        return _latex(grid, [len(block) for block in blocks], title, label, notes)
    if tablefmt == "html":
        opening = (
            "<table"
            + (f' id="{label}"' if label else "")
            + ">"
            + (f"\n<caption>{title}</caption>" if title else "")
        )
        return "\n".join([grid.replace("<table>", opening, 1), *(f"<p>{note}</p>" for note in notes)])
    return ("\n\n" if tablefmt == "markdown" else "\n").join(
        [*([title] if title else []), grid, *notes]
    ) + "\n"


def _latex(grid: str, sizes: list[int], caption: str | None, label: str | None, notes: list[str]) -> str:
    """tabulate's booktabs style escapes cells a second time, so the rules are put into its raw style."""
    begin, header, *rows, end = [line for line in grid.splitlines() if line != r"\hline"]
    lines = [begin, r"\toprule", header]
    for size in sizes:
        lines, rows = [*lines, *rows[:size], r"\midrule"], rows[size:]
    lines[-1:] = [r"\bottomrule", end]
    if notes:
        lines += [
            r"\par\smallskip",
            r"\parbox{0.9\linewidth}{\centering\footnotesize " + r"\par ".join(notes) + "}",
        ]
    top = [rf"\caption{{{caption}}}"] * (caption is not None) + [rf"\label{{{label}}}"] * (label is not None)
    return "\n".join([r"\begin{table}[htbp]", r"\centering", *top, *lines, r"\end{table}", ""])
