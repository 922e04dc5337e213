"""The cells of a side-by-side table, as LaTeX, Markdown, HTML or text."""

import re
from collections.abc import Callable
from typing import Literal

from unifinf.report import escape

TableFormat = Literal["latex", "markdown", "html", "text"]

_TABULATE = {"latex": "latex_raw", "markdown": "pipe", "html": "unsafehtml", "text": "simple"}
# In LaTeX, a text cell of more characters than this wraps, so that it does not widen its column.
_WRAP = 18


class NumberCell(str):
    """A formatted number and its significance stars. LaTeX sets signs and exponents as mathematics."""

    stars: int

    def __new__(cls, text: str, stars: int = 0) -> "NumberCell":
        self = super().__new__(cls, text)
        self.stars = stars
        return self

    def latex(self) -> str:
        digits = re.sub(r"e([-+]\d+)", lambda match: rf"$\times10^{{{int(match[1])}}}$", self)
        digits = re.sub("^-", "$-$", digits).replace("inf", r"$\infty$")
        return digits + f"$^{{{'*' * self.stars}}}$" * bool(self.stars)


class TextCell(str):
    """Text that describes a fit, such as its covariance. LaTeX wraps it if it is long."""

    def latex(self) -> str:
        if len(self) <= _WRAP or max(map(len, self.split()), default=0) > _WRAP:
            return escape.latex(self)
        return rf"\parbox[t]{{{_WRAP / 2:g}em}}{{\centering {escape.latex(self)}\strut}}"


def latex_cell(cell: str) -> str:
    """A cell as LaTeX. A plain string is only escaped."""
    return cell.latex() if isinstance(cell, NumberCell | TextCell) else escape.latex(cell)


_ESCAPERS: dict[str, Callable[[str], str]] = {
    "latex": latex_cell,
    "markdown": escape.markdown,
    "html": escape.html,
    "text": lambda text: " ".join(text.splitlines()),
}


def render(
    header: list[str],
    blocks: list[list[list[str]]],
    caption: str | None,
    label: str | None,
    notes: list[str],
    tablefmt: str,
) -> str:
    """The table in one format. `blocks` are groups of rows, which LaTeX separates by rules."""
    from tabulate import tabulate

    text = _ESCAPERS[tablefmt]

    def cell(value: str) -> str:
        return text(value if tablefmt == "latex" else value + "*" * getattr(value, "stars", 0))

    body = [[cell(value) for value in row] for block in blocks for row in block]
    align = ["left"] + ["center"] * (len(header) - 1)
    grid = tabulate(body, list(map(text, header)), _TABULATE[tablefmt], disable_numparse=True, colalign=align)
    notes, title = list(map(text, notes)), None if caption is None else text(caption)
    # A label is a key for \ref, in which escapes do not work, so unsafe characters become hyphens.
    label = None if label is None else re.sub(r"[^\w:./+ -]", "-", label, flags=re.ASCII)
    if tablefmt == "latex":
        return _latex(grid, [len(block) for block in blocks], title, label, notes)
    if tablefmt == "html":
        opening = f'<table id="{label}">' if label else "<table>"
        opening += f"\n<caption>{title}</caption>" if title else ""
        return "\n".join([grid.replace("<table>", opening, 1), *(f"<p>{note}</p>" for note in notes)])
    separator = "\n\n" if tablefmt == "markdown" else "\n"
    return separator.join([*([title] if title else []), grid, *notes]) + "\n"


def _latex(grid: str, sizes: list[int], caption: str | None, label: str | None, notes: list[str]) -> str:
    """A booktabs table from tabulate's raw LaTeX, with a rule after each block of `sizes` rows.

    tabulate's own booktabs style would escape the cells a second time.
    """
    begin, header, *rows, end = [line for line in grid.splitlines() if line != r"\hline"]
    lines = [begin, r"\toprule", header]
    for size in sizes:
        lines, rows = [*lines, *rows[:size], r"\midrule"], rows[size:]
    lines[-1:] = [r"\bottomrule", end]
    if notes:
        text = r"\par ".join(notes)
        lines += [r"\par\smallskip", rf"\parbox{{0.9\linewidth}}{{\centering\footnotesize {text}}}"]
    top = [rf"\caption{{{caption}}}"] * (caption is not None) + [rf"\label{{{label}}}"] * (label is not None)
    return "\n".join([r"\begin{table}[htbp]", r"\centering", *top, *lines, r"\end{table}", ""])
