"""A side-by-side table as a booktabs tabular that fits the page of an article."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unifinf.report.cells import NumberCell, latex_cell
from unifinf.report.names import Raw

# All widths are in tenths of an em, which are points at 10pt. This is the line at 11pt, the narrowest.
_LINE = 328
# A font, the width of its text, and the space on each side of a column.
_STYLES = (("", 1.0, 6), (r"\small", 0.925, 4), (r"\footnotesize", 0.85, 3), (r"\scriptsize", 0.8, 2))
_WRAP = 90  # the most for a fit's text. A row's name may have twice that
_LETTERS = {" il.,:;|!'[]": 3.0, "jftrs()-I": 3.9, "cez": 4.5, "w": 7.3, "m<>=+%&": 8.3, "MW@": 10.2}
_WIDTHS = {letter: width for letters, width in _LETTERS.items() for letter in letters}  # of Computer Modern


class _Fitted(NamedTuple):
    font: str
    gap: float
    widths: list[float]


def _width(cell: str) -> float:
    text = re.sub(r"\\[A-Za-z]+|[${}^_]", "", cell) if isinstance(cell, Raw) else cell
    width = sum(_WIDTHS.get(c, 7.6 if c.isupper() else 5.0 if c.isdigit() else 5.6) for c in text)
    if isinstance(cell, NumberCell):
        width += 4 * cell.count("-") + 4.2 * cell.stars + 4 * cell.count("e")
    return width


def _least(cell: str, longest_word: float) -> float:
    """The width of a cell that is wrapped as far as it may be."""
    if isinstance(cell, NumberCell | Raw):
        return _width(cell)
    return min(max(map(_width, cell.split()), default=0), longest_word)


def _fitted(columns: Sequence[Sequence[str]]) -> _Fitted:
    """The largest font at which the table fits with its words whole; or else with long words broken."""
    share = np.array([2] + [1] * (len(columns) - 1))
    natural = np.array([max(map(_width, column)) for column in columns])
    for longest_word, (font, scale, gap) in itertools.product((np.inf, 45, 30), _STYLES):
        least = np.array([max(_least(c, longest_word * k) for c in each) for k, each in zip(share, columns)])
        room = (_LINE - 2 * gap * (len(columns) - bool(font))) / scale
        for cap in range(_WRAP, 29, -5):
            widths = np.maximum(least, np.minimum(natural, cap * share))
            if widths.sum() <= room:
                return _Fitted(font, gap, list(widths))
    return _Fitted(font, gap, list(widths))


def _set(cell: str, width: float, align: str) -> str:
    """The cell, in a box if it must wrap."""
    if _width(cell) <= width or isinstance(cell, NumberCell | Raw):
        return latex_cell(cell)
    words = [r"\allowbreak{}".join(map(latex_cell, _pieces(word, width))) for word in cell.split()]
    return rf"\parbox[t]{{{width / 10 + 0.05:.1f}em}}{{{align} {' '.join(words)}\strut}}"


def _pieces(word: str, width: float) -> list[str]:
    """A word in parts no wider than `width`, cut after punctuation where it has any."""
    if _width(word) <= width or len(word) < 2:
        return [word]
    parts = re.findall(r"[^(._:/]*[(._:/]|.+", word)
    parts = parts if len(parts) > 1 else [word[: len(word) // 2], word[len(word) // 2 :]]
    return [piece for part in parts for piece in _pieces(part, width)]


def _row(cells: Sequence[str], widths: Sequence[float]) -> str:
    aligns = [r"\raggedright"] + [r"\centering"] * (len(cells) - 1)
    return " & ".join(map(_set, cells, widths, aligns)) + r" \\"


def _spanning(outcomes: Sequence[str], fitted: _Fitted) -> list[str]:
    """The row of outcomes, in which neighbours with the same one share a cell."""
    cells, rules, start = [""], [], 1
    for outcome, run in itertools.groupby(outcomes[1:]):
        stop = start + len(list(run))
        text = _set(outcome, sum(fitted.widths[start:stop]), r"\centering")
        cells.append(rf"\multicolumn{{{stop - start}}}{{c}}{{{text}}}")
        rules.append(rf"\cmidrule(lr){{{start + 1}-{stop}}}")
        start = stop
    return [" & ".join(cells) + r" \\", " ".join(rules)]


def tabular(header: list[str], outcomes: list[str], blocks: list[list[list[str]]]) -> list[str]:
    """Lines of LaTeX. A rule follows each block of rows."""
    body = [header, *(row for block in blocks for row in block)]
    fitted = _fitted(list(zip(outcomes, *body)))
    top = [_row(header, fitted.widths), _row(outcomes, fitted.widths)]
    if fitted.font and len(set(outcomes)) < len(outcomes):
        runs = [list(run) for _, run in itertools.groupby(outcomes)]
        alone = [name * (len(run) == 1) for run in runs for name in run]
        fitted = _fitted(list(zip(alone, *body)))
        top = [*_spanning(outcomes, fitted), _row(header, fitted.widths)]
    edge = "@{}" * bool(fitted.font)
    lines = [rf"{fitted.font}\setlength{{\tabcolsep}}{{{fitted.gap}pt}}"] * bool(fitted.font)
    lines += [rf"\begin{{tabular}}{{{edge}l{'c' * (len(header) - 1)}{edge}}}", r"\toprule", *top]
    for block in blocks:
        lines += [r"\midrule", *(_row(row, fitted.widths) for row in block)]
    return [*lines, r"\bottomrule", r"\end{tabular}"]
