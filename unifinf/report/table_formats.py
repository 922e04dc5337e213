"""The cells of a side-by-side table, as LaTeX, Markdown, HTML or text."""

import re
from collections.abc import Callable
from typing import Literal

from unifinf.report import escape

TableFormat = Literal["latex", "markdown", "html", "text"]

_ESCAPERS: dict[str, Callable[[str], str]] = {
    "latex": escape.latex,
    "markdown": escape.markdown,
    "html": escape.html,
    "text": lambda text: " ".join(text.splitlines()),
}
_TABULATE = {"latex": "latex_raw", "markdown": "pipe", "html": "unsafehtml", "text": "simple"}
# In LaTeX, a longer description of a fit wraps, so that it does not set the width of its column.
_WRAP = 18


class Number(str):
    """A number and its stars, which each format writes in its own way."""

    stars: int

    def __new__(cls, text: str, stars: int = 0) -> "Number":
        self = super().__new__(cls, text)
        self.stars = stars
        return self

    def latex(self) -> str:
        digits = re.sub(r"e([-+]\d+)", lambda match: rf"$\times10^{{{int(match[1])}}}$", self)
        digits = re.sub("^-", "$-$", digits).replace("inf", r"$\infty$")
        return digits + f"$^{{{'*' * self.stars}}}$" * bool(self.stars)


class Words(str):
    """Text that describes a fit."""

    def latex(self) -> str:
        if len(self) <= _WRAP or max(map(len, self.split()), default=0) > _WRAP:
            return escape.latex(self)
        return rf"\parbox[t]{{{_WRAP / 2:g}em}}{{\centering {escape.latex(self)}\strut}}"


def _checked(label: str | None) -> str | None:
    """A label is a key that is never printed, so it cannot be escaped."""
    return None if label is None else re.sub(r"[^\w:./+ -]", "-", label, flags=re.ASCII)


def render(
    header: list[str],
    blocks: list[list[list[str]]],
    caption: str | None,
    label: str | None,
    notes: list[str],
    tablefmt: str,
) -> str:
    from tabulate import tabulate

    text, label = _ESCAPERS[tablefmt], _checked(label)

    def cell(value: str) -> str:
        if tablefmt == "latex" and isinstance(value, Number | Words):
            return value.latex()
        return text(value + "*" * getattr(value, "stars", 0))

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
