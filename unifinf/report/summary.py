"""The summary of a fit or a test: plain strings, laid out as text, LaTeX, HTML or CSV."""

import csv
import io
import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from unifinf._typing import Array, Facts
from unifinf.report import escape
from unifinf.report.names import plain
from unifinf.report.tabular import spare_share, tabulars

_WIDTH = 78
_OPENING = ("Dep. Variable", "No. Observations")
_KEEP_TOGETHER = r"\par\nopagebreak\smallskip"


def number(value: float, digits: int = 3) -> str:
    """A number with `digits` decimals; in scientific form if under 10**-digits in size, or from a million."""
    if not math.isfinite(value) or value == 0 or 10.0**-digits <= abs(value) < 1e6:
        return f"{value:.{digits}f}"
    return f"{value:.{max(digits - 1, 1)}e}"


def pvalue(value: float, digits: int = 3) -> str:
    """A p-value with `digits` decimals. One below the last decimal is shown as "<0.001", and NaN as "n/a"."""
    if math.isnan(value):
        return "n/a"
    digits = max(digits, 1)
    return f"<{10.0**-digits:.{digits}f}" if value < 10.0**-digits else f"{value:.{digits}f}"


def decimals_for(value: float, significant: int) -> int:
    """The number of decimals that shows a positive number to that many significant digits."""
    return significant - 1 - math.floor(math.log10(value))


@dataclass(frozen=True)
class Column:
    """What one fit shows in a side-by-side table."""

    outcome: str
    coefficients: pd.DataFrame  # a row per name, with the columns coef, se and pvalue
    facts: Mapping[str, object] = field(default_factory=dict)  # the rows below; the table rounds floats
    hidden: tuple[str, ...] = ()  # coefficients that appear only when asked for by name


@dataclass(frozen=True)
class Table:
    """Rows of unescaped text under a header. The first column holds names, and the others numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    title: str = ""

    def unquoted(self) -> "Table":
        """The table with each Q('name') of a formula written as the bare name."""
        return Table(
            list(map(plain, self.header)), [list(map(plain, row)) for row in self.rows], plain(self.title)
        )

    def escaped(self, escaper: Callable[[str], str]) -> list[list[str]]:
        return [[escaper(cell) for cell in row] for row in (self.header, *self.rows)]

    def widths(self) -> list[int]:
        """The number of characters in the longest cell of each column."""
        return [max(map(len, column)) for column in zip(self.header, *self.rows)]

    def text(self, width: int) -> list[str]:
        """Lines of `width` characters. Number columns are padded to 11, or by 3, if there is room."""
        first, *others = self.widths()
        spare = (width - first - sum(others)) // max(len(others), 1)
        others = [size + min(spare, max(11 - size, 3)) for size in others]
        first = width - sum(others)
        header, *rows = [
            row[0].ljust(first) + "".join(cell.rjust(size) for cell, size in zip(row[1:], others))
            for row in (self.header, *self.rows)
        ]
        return [*textwrap.wrap(self.title, width), header, "-" * width, *rows]

    def latex(self) -> list[str]:
        header, *rows = [" & ".join(row) + r" \\" for row in self.escaped(escape.latex)]
        first, *others = self.widths()
        left = spare_share([0, *others])
        if spare_share([first, *others]) < 0 and left >= 0.4:  # wrap long names, given 40% of the line
            return tabulars([header], rows, rf"p{{{left:.2f}\linewidth}}" + "r" * len(others), others)
        return tabulars([header], rows, "l" + "r" * len(others), [first, *others])

    def html(self) -> list[str]:
        header, *rows = self.escaped(escape.html)
        caption = [f"<caption>{escape.html(self.title)}</caption>"] if self.title else []
        lines = ["<tr>" + "".join(f"<th>{cell}</th>" for cell in header) + "</tr>"]
        for name, *row in rows:
            lines.append(f"<tr><th>{name}</th>" + "".join(f"<td>{cell}</td>" for cell in row) + "</tr>")
        return ['<table class="simpletable">', *caption, *lines, "</table>"]


def _column_format(values: Array, errors: Array) -> str:
    """One format for all rows: four decimals, or enough for two digits of the least standard error.

    Large numbers get fewer. If some would be over 12 characters long, all are in scientific form.
    """
    least = errors[np.isfinite(errors) & (errors > 0)].min(initial=np.inf)
    needed = 4 if np.isinf(least) else max(decimals_for(least, 2), min(decimals_for(least, 4), 4), 0)
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    return f".{needed}f" if needed <= 7 and len(f"{largest:.{needed}f}") < 12 else ".3e"


def coefficient_table(
    names: Sequence[str], rows: Iterable[Iterable[float]], alpha: float, *, use_t: bool
) -> Table:
    """Coefficients in statsmodels' layout.

    Each row holds the estimate, its standard error, t statistic and p-value, and the two confidence limits.
    """
    letter = "t" if use_t else "z"
    header = ["", "coef", "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    values = np.array([list(row) for row in rows], dtype=float).reshape(-1, 6)
    form = _column_format(values[:, [0, 4, 5]], values[:, 1])
    cells = [
        [
            name,
            *(format(value, form) for value in (coef, se)),
            f"{t:.3f}",
            f"{p:.3f}",
            f"{low:{form}}",
            f"{high:{form}}",
        ]
        for name, (coef, se, t, p, low, high) in zip(names, values)
    ]
    return Table(header, cells)


@dataclass(frozen=True, repr=False)
class Summary:
    """The summary of a fit or a test. It prints as text, and shows as HTML in a notebook."""

    _title: str
    _facts: Facts
    _tables: Sequence[Table] = ()
    _notes: Sequence[str] = ()
    _columns: int = 2  # 1 gives each fact a line of its own

    def __post_init__(self) -> None:
        """Write each Q('name') of a formula as the bare name."""
        shown = {
            "_title": plain(self._title),
            "_facts": [(plain(name), plain(value)) for name, value in self._facts],
            "_tables": [table.unquoted() for table in self._tables],
            "_notes": list(map(plain, self._notes)),
        }
        for name, value in shown.items():
            object.__setattr__(self, name, value)

    @property
    def _parts(self) -> list["Facts | Table"]:
        """A fit opens with its outcome and its findings. How it was estimated follows those."""
        opening = [fact for fact in self._facts if fact[0] in _OPENING]
        if len(opening) < len(_OPENING) or not self._tables:
            return [self._facts, *self._tables]
        return [opening, *self._tables, [fact for fact in self._facts if fact not in opening]]

    def _split(self, facts: Facts) -> tuple[list[Facts], Facts]:
        """The facts that fit half a line, as rows of two columns read downwards; and the longer ones."""
        short = [fact for fact in facts if self._columns == 2 and len("".join(fact)) + 3 < _WIDTH // 2]
        half = (len(short) + 1) // 2
        return [short[j::half] for j in range(half)], [fact for fact in facts if fact not in short]

    def as_text(self) -> str:
        """The summary as plain text.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> summary = uif.series("income ~ s(age)", voters).fit().summary()
        >>> summary.as_text().splitlines()[0].strip()
        'Series Regression Results'
        """
        width = max([_WIDTH] + [sum(table.widths()) + 2 * len(table.header) - 2 for table in self._tables])
        rule = "=" * width
        lines = [self._title.center(width), rule]
        for part in self._parts:
            lines += [*(part.text(width) if isinstance(part, Table) else self._facts_text(part, width)), rule]
        for note in self._notes:
            lines += textwrap.wrap(note, width, subsequent_indent="  ")
        return "\n".join(line.rstrip() for line in lines)

    def _facts_text(self, facts: Facts, width: int) -> list[str]:
        pairs, long = self._split(facts)
        sizes, lines = ((width - 3) // 2, (width - 2) // 2), []
        for row in pairs:
            cells = (
                f"{name}: " + value.rjust(size - len(name) - 2) for (name, value), size in zip(row, sizes)
            )
            lines.append("   ".join(cells))
        indent = max((len(name) + 2 for name, _ in long), default=0)
        for name, value in long:
            start = f"{name}:".ljust(indent)
            lines += textwrap.wrap(value, width, initial_indent=start, subsequent_indent=" " * indent)
        return lines

    def as_latex(self) -> str:
        """The summary as LaTeX. The document needs ``\\usepackage{booktabs}``.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> summary = uif.series("income ~ s(age)", voters).fit().summary()
        >>> "toprule" in summary.as_latex()
        True
        """
        lines = [r"\begin{center}", rf"\textbf{{{escape.latex(self._title)}}}{_KEEP_TOGETHER}"]
        for number, part in enumerate(self._parts):
            lines += [_KEEP_TOGETHER if number == 1 else r"\par\medskip"] * bool(number)
            if isinstance(part, Table):
                lines += [escape.latex(part.title) + _KEEP_TOGETHER] * bool(part.title) + part.latex()
            else:
                lines += [r"\begin{tabular}{lp{0.62\linewidth}}", r"\toprule"]
                lines += [rf"{escape.latex(name)} & {escape.latex(value)} \\" for name, value in part]
                lines += [r"\bottomrule", r"\end{tabular}"]
        if self._notes:
            notes = r"\par ".join(map(escape.latex, self._notes))
            lines += [_KEEP_TOGETHER, rf"\parbox{{0.9\linewidth}}{{\footnotesize {notes}}}"]
        return "\n".join([*lines, r"\end{center}", ""])

    def as_html(self) -> str:
        """The summary as HTML.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> summary = uif.series("income ~ s(age)", voters).fit().summary()
        >>> summary.as_html().splitlines()[1]
        '<caption>Series Regression Results</caption>'
        """
        parts = [part.html() if isinstance(part, Table) else self._facts_html(part) for part in self._parts]
        parts[0].insert(1, f"<caption>{escape.html(self._title)}</caption>")
        notes = [f"<p>{escape.html(note)}</p>" for note in self._notes]
        return "\n".join([line for part in parts for line in part] + notes)

    def _facts_html(self, facts: Facts) -> list[str]:
        lines, (pairs, long) = ['<table class="simpletable">'], self._split(facts)
        for row in pairs + [[fact] for fact in long]:
            span = ' colspan="3"' if len(row) < self._columns else ""
            cells = (
                f"<th>{escape.html(name)}:</th><td{span}>{escape.html(value)}</td>" for name, value in row
            )
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return [*lines, "</table>"]

    def as_csv(self) -> str:
        """The summary as CSV. Text that a spreadsheet would run gets a leading apostrophe.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> summary = uif.series("income ~ s(age)", voters).fit().summary()
        >>> summary.as_csv().splitlines()[1]
        'Dep. Variable,income'
        """
        rows: list[Sequence[str]] = [[self._title], *self._facts]
        for table in self._tables:
            rows += [[], *([[table.title]] if table.title else []), table.header, *table.rows]
        rows += [[], *([note] for note in self._notes)]
        buffer = io.StringIO()
        csv.writer(buffer).writerows(map(escape.spreadsheet, row) for row in rows)
        return escape.with_plain_line_ends(buffer.getvalue())

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


class Summarized(ABC):
    """A result that prints as its summary: as text in a console, and as HTML in a notebook.

    A dataclass that inherits this needs ``repr=False``.
    """

    @abstractmethod
    def summary(self) -> Summary:
        """The result as a table."""

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
