"""Several fits side by side, as the table of a paper."""

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import get_args

from unifinf._checks import check_choice, check_integer, check_share, listing, suggestion
from unifinf._hints import hinted
from unifinf.report.cells import NumberCell
from unifinf.report.names import Raw, as_label, plain
from unifinf.report.summary import Column, decimals_for, number, pvalue
from unifinf.report.table_columns import column_of, pvalue_rows
from unifinf.report.table_formats import Contents, TableFormat

# tabulate's names for the same formats.
_SYNONYMS = {
    "plain": "text",
    "simple": "text",
    "github": "markdown",
    "pipe": "markdown",
    "latex_booktabs": "latex",
}
_LAST_FACTS = ("N", "R-squared")
# Numbers that need more decimals than this, or more digits before the point, are in scientific form.
_MOST_DIGITS = 6


@hinted
def table(
    results: Sequence[object] | Mapping[str, object],
    *,
    columns: Sequence[str] | None = None,
    rows: Sequence[str] | None = None,
    drop: Sequence[str] = (),
    info: Sequence[str] | None = None,
    rename: Mapping[str, str] | None = None,
    tests: Mapping[str, object] | None = None,
    stars: Sequence[float] | bool = (0.1, 0.05, 0.01),
    digits: int = 3,
    caption: str | None = None,
    label: str | None = None,
    notes: str | Sequence[str] = (),
    tablefmt: TableFormat = "latex",
) -> str:
    """Put fits side by side: coefficients over their standard errors, then what describes each fit.

    All text is escaped for the format, so names and notes show as they were written. To give a heading, a
    new name, a caption or a note as markup, wrap it in :class:`Raw`.

    Parameters
    ----------
    results : list or dict of results
        From unifinf, statsmodels, pyfixest or linearmodels. The keys of a dict head the columns.
    columns : list of str, optional
        The headings. By default (1), (2), ...
    rows : list of str, optional
        The coefficients to show, in order. By default all but those of basis functions.
    drop : list of str, optional
        Rows to leave out. The name of a factor, such as ``"C(year)"``, stands for all its dummies.
    info : list of str, optional
        The rows under the coefficients, in order, such as ``["Bins", "N"]``. By default all. The rows of
        `tests` that you give stay in any case.
    rename : dict, optional
        New names for coefficients, outcomes and the other rows. Coefficients that get one name share a
        row. If a variable has the name of another row, such as ``"N"``, only the variable is renamed.
    tests : dict, optional
        Rows of p-values, by label. Each is a function of a fit, such as
        ``lambda res: res.spec_test("linear")``, which leaves a blank where a fit has no such test; or a
        list with a test, a p-value or None for each column. By default, the test that each curve is
        flat; pass ``{}`` for none.
    stars : list of float, or False
        One star for each of these levels that a coefficient's p-value is below.
    digits : int
        The number of decimals. A coefficient and its standard error get more where these would hide them.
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
        A notebook shows it as HTML; ``print`` it for the text.

    Examples
    --------
    >>> import statsmodels.api as sm, unifinf as uif
    >>> engel = sm.datasets.engel.load_pandas().data
    >>> fits = {"Curve": uif.series("foodexp ~ s(income)", engel).fit()}
    >>> latex = uif.table(fits, info=["Bins", "N"], rename={"N": uif.Raw("$n$")})
    >>> "$n$ & 235" in latex
    True
    """
    style = check_choice("tablefmt", _SYNONYMS.get(tablefmt, tablefmt), get_args(TableFormat))
    fits, headings = _fits_and_headings(results, columns)
    levels, digits = _star_levels(stars), check_integer("digits", digits, 0, 12)
    each = [column_of(fit) for fit in fits]
    facts, tested = _fact_rows(each, digits), pvalue_rows(fits, headings, tests, digits)
    of_variables, of_rows = _new_names(rename, each, [row[0] for row in facts + tested])
    each = [_renamed(column, of_variables, heading) for column, heading in zip(each, headings)]
    shown = _shown_coefficients(each, rows, of_variables)
    described = _chosen(facts + tested, info, of_rows)
    described += [row for row in tested if tests is not None and row not in described]
    described = [[of_rows.get(name, name), *cells] for name, *cells in described]
    dropped = _dropped(
        drop, [n for c in each for n in c.coefficients.index], facts + tested, of_variables, of_rows
    )
    # pandas keeps only the text of a name, so the markup among them is marked again.
    markup: dict[str, str] = {name: name for name in of_variables.values() if isinstance(name, Raw)}
    shown = [markup.get(name, name) for name in shown if name not in dropped]
    blocks = [
        [row for name in shown for row in _coefficient_rows(name, each, levels, digits)],
        [row for row in described if row[0] not in dropped],
    ]
    footer = [_star_note(levels)] * bool(shown) + _as_names(notes)
    outcomes = ["", *(column.outcome for column in each)]
    return Contents(["", *headings], outcomes, list(filter(None, blocks)), caption, label, footer).render(
        style
    )


def _as_names(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _chosen(rows: list[list[str]], info: Sequence[str] | None, new: dict[str, str]) -> list[list[str]]:
    """The rows that `info` names, by their old names or their new ones."""
    if info is None:
        return rows
    known = {name: row for row in rows for name in (row[0], new.get(row[0], row[0]))}
    for name in (name for name in _as_names(info) if name not in known):
        raise ValueError(
            f"info has {name!r}, which no fit has.{suggestion(name, known)} They have {listing(known, 30)}."
        )
    return [known[name] for name in _as_names(info)]


def _dropped(
    drop: Sequence[str], coefficients: list[str], rows: list[list[str]], *renamings: dict[str, str]
) -> set[str]:
    """The new names of the rows that `drop` names."""
    new = {old: name for each in renamings for old, name in each.items()}
    known, found = (
        {name: name for name in [*coefficients, *(row[0] for row in rows), *new.values()]} | new,
        set(),
    )
    for given in _as_names(drop):
        own = {name for old, name in known.items() if plain(given) in (old, re.sub(r"\[.*?\]", "", old))}
        if not own:
            raise ValueError(f"drop has {given!r}, which is not in the table.{suggestion(given, known)}")
        found |= own
    return found


def _fits_and_headings(results: object, columns: Sequence[str] | None) -> tuple[list[object], list[str]]:
    if isinstance(results, Mapping):
        results, columns = list(results.values()), list(results) if columns is None else columns
    fits = list(results) if isinstance(results, list | tuple) else [results]
    headings = [f"({k + 1})" for k in range(len(fits))] if columns is None else list(map(as_label, columns))
    if not fits or len(headings) != len(fits):
        raise ValueError(
            f"table needs at least one fit, and one heading for each: it got {len(fits)} and {len(headings)}."
        )
    return fits, headings


def _new_names(
    rename: Mapping[str, str] | None, columns: list[Column], other_rows: list[str]
) -> tuple[dict[str, str], dict[str, str]]:
    """`rename` in two parts: the new names of outcomes and coefficients, and those of the other rows."""
    variables = [name for column in columns for name in (column.outcome, *column.coefficients.index)]
    of_variables, of_rows, known = {}, {}, variables + other_rows
    for given, new in (rename or {}).items():
        name = given if given in known else plain(given)
        if name in variables:
            of_variables[name] = as_label(new)
        elif name in other_rows:
            of_rows[name] = as_label(new)
        else:
            raise ValueError(f"rename has {given!r}, which is not in the table.{suggestion(name, known)}")
    return of_variables, of_rows


def _renamed(column: Column, names: dict[str, str], heading: str) -> Column:
    frame = column.coefficients.rename(index=names)
    for name in frame.index[frame.index.duplicated()]:
        raise ValueError(
            f"{listing(column.coefficients.index[frame.index == name])} of column {heading} would share the "
            f"row {name!r}. Give them different names in rename."
        )
    hidden = tuple(names.get(name, name) for name in column.hidden)
    return Column(names.get(column.outcome, column.outcome), frame, column.facts, hidden)


def _star_levels(stars: Sequence[float] | bool) -> list[float]:
    """The significance levels that earn a star, largest first."""
    levels = (0.1, 0.05, 0.01) if stars is True else stars or ()
    return sorted((check_share("stars", level) for level in levels), reverse=True)


def _shown_coefficients(
    columns: list[Column], rows: Sequence[str] | None, names: dict[str, str]
) -> list[str]:
    """The new names of the coefficients to show. `rows` may give the old names or the new."""
    if rows is None:
        return list(dict.fromkeys(n for c in columns for n in c.coefficients.index if n not in c.hidden))
    present = {name: name for column in columns for name in column.coefficients.index}
    known = present | {old: new for old, new in names.items() if new in present}
    wanted = [name if name in known else plain(name) for name in _as_names(rows)]
    for name in wanted:
        if name not in known:
            raise ValueError(
                f"rows has {name!r}, which no fit has.{suggestion(name, known)} They have {listing(known)}."
            )
    return list(dict.fromkeys(known[name] for name in wanted))


def _coefficient_rows(name: str, columns: list[Column], levels: list[float], digits: int) -> list[list[str]]:
    """Two rows: a coefficient with its stars in each column, and its standard error below."""
    pairs = [(name, "")]
    for column in columns:
        if name not in column.coefficients.index:
            pairs.append(("", ""))
            continue
        coef, se, p = column.coefficients.loc[name, ["coef", "se", "pvalue"]]
        form = _shared_format(coef, se, digits)
        upper, lower = ("n/a" if math.isnan(value) else format(value, form) for value in (coef, se))
        pairs.append((NumberCell(upper, sum(p < level for level in levels)), NumberCell(f"({lower})")))
    return [list(row) for row in zip(*pairs)]


def _shared_format(coef: float, se: float, digits: int) -> str:
    """One format for a coefficient and its standard error.

    It has `digits` decimals. If those leave the standard error without a significant digit, or (from
    `digits=3`) both numbers with fewer than two, it has enough for two digits of the standard error.
    """
    sizes = [size for size in (abs(coef), se) if 0 < size < math.inf] or [1.0]
    error, largest, decimals = sizes[-1], max(sizes), digits
    if decimals_for(error, 1) > digits or (digits > 2 and decimals_for(largest, 2) > digits):
        decimals = decimals_for(error, 2)
    if decimals > max(digits, _MOST_DIGITS) or largest >= 10**_MOST_DIGITS:
        return f".{max(digits - 1, 1)}e"
    return f".{decimals}f"


def _fact_cell(name: str, value: object, digits: int) -> str:
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    if not isinstance(value, numbers.Real):
        return plain(value)
    if name.endswith("p-value"):
        return pvalue(float(value), digits)
    if math.isnan(value):
        return ""
    return NumberCell(f"{value:.{digits}f}" if name.startswith("R-squared") else number(float(value), digits))


def _fact_rows(columns: list[Column], digits: int) -> list[list[str]]:
    """The rows that describe the fits, in the fits' own order but with N and R-squared last."""
    names: list[str] = []
    for column in columns:
        place = next((names.index(name) for name in column.facts if name in names), len(names))
        for name in column.facts:  # a row that is new goes after the one that this fit has before it
            if name not in names:
                names.insert(place, name)
            place = names.index(name) + 1
    names.sort(key=lambda name: name in _LAST_FACTS)
    rows = [
        [plain(name), *(_fact_cell(name, column.facts.get(name, ""), digits) for column in columns)]
        for name in names
    ]
    return [row for row in rows if any(row[1:])]


def _star_note(levels: list[float]) -> str:
    stars = ", ".join(f"{'*' * count} p<{level:g}" for count, level in enumerate(levels, start=1))
    return f"Standard errors in parentheses. {stars}".strip() + "." * bool(stars)
