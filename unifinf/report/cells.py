"""The cells of a table, as LaTeX."""

import re

from unifinf.report import escape
from unifinf.report.names import Raw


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


def latex_cell(cell: str) -> str:
    """A number is set, markup is left as it is, and any other text is escaped."""
    if isinstance(cell, NumberCell):
        return cell.latex()
    return str(cell) if isinstance(cell, Raw) else escape.latex(cell)
