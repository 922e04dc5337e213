"""A side-by-side table as LaTeX, Markdown, HTML or text."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from unifinf.report import escape, table_latex
from unifinf.report.cells import latex_cell
from unifinf.report.names import Raw

TableFormat = Literal["latex", "markdown", "html", "text"]

_TABULATE = {"markdown": "pipe", "html": "unsafehtml", "text": "simple"}
_ESCAPERS: dict[str, Callable[[str], str]] = {
    "markdown": escape.markdown,
    "html": escape.html,
    "text": lambda text: " ".join(text.splitlines()),
}


class TableText(str):
    """A table's text, which a notebook shows as HTML whatever its format."""

    _html = ""

    def _repr_html_(self) -> str:
        return self._html


@dataclass(frozen=True)
class Contents:
    """A table's unescaped cells and words."""

    header: list[str]
    outcomes: list[str]
    blocks: list[list[list[str]]]  # groups of rows, which LaTeX separates by rules
    caption: str | None
    label: str | None
    notes: list[str]

    def render(self, tablefmt: str) -> TableText:
        text = TableText(self._latex() if tablefmt == "latex" else self._other(tablefmt))
        text._html = self._other("html")
        return text

    @property
    def _key(self) -> str | None:
        # A label is a key for \ref, in which escapes do not work, so unsafe characters become hyphens.
        return None if self.label is None else re.sub(r"[^\w:./+ -]", "-", self.label, flags=re.ASCII)

    def _latex(self) -> str:
        lines = [r"\begin{table}[htbp]", r"\centering"]
        lines += [] if self.caption is None else [rf"\caption{{{latex_cell(self.caption)}}}"]
        lines += [] if self.label is None else [rf"\label{{{self._key}}}"]
        lines += table_latex.tabular(self.header, self.outcomes, self.blocks)
        if self.notes:
            text = r"\par ".join(map(latex_cell, self.notes))
            lines += [r"\par\smallskip", rf"\parbox{{0.9\linewidth}}{{\centering\footnotesize {text}}}"]
        return "\n".join([*lines, r"\end{table}", ""])

    def _other(self, tablefmt: str) -> str:
        from tabulate import tabulate

        def text(cell: str) -> str:
            return (
                cell if isinstance(cell, Raw) else _ESCAPERS[tablefmt](cell + "*" * getattr(cell, "stars", 0))
            )

        rows = [self.header, self.outcomes, *(row for block in self.blocks for row in block)]
        header, *body = [[str(text(cell)) for cell in row] for row in rows]
        align = ["left"] + ["center"] * (len(header) - 1)
        grid = tabulate(body, header, _TABULATE[tablefmt], disable_numparse=True, colalign=align)
        notes, title = list(map(text, self.notes)), self.caption and text(self.caption)
        if tablefmt == "html":
            opening = f'<table id="{self._key}">' if self.label else "<table>"
            opening += f"\n<caption>{title}</caption>" if title else ""
            return "\n".join([grid.replace("<table>", opening, 1), *(f"<p>{note}</p>" for note in notes)])
        separator = "\n\n" if tablefmt == "markdown" else "\n"
        return separator.join([*([title] if title else []), grid, *notes]) + "\n"
