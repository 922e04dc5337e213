"""A booktabs tabular that fits the page of a 10-point article, without a further package."""

import math
from collections.abc import Sequence

# A tabular cannot break across pages, so a longer one is set as several.
PAGE_ROWS = 36
# Widths in points: a line of text, a digit, and the usual and the tightened space between columns.
_LINE, _DIGIT, _GAP, _TIGHT_GAP = 330, 5.0, 12, 6
# The width of text in each font size, relative to the normal size.
_SIZES = {"": 1.0, r"\footnotesize": 0.85, r"\scriptsize": 0.8}


def spare_share(widths: Sequence[int]) -> float:
    """The share of a line left over by columns that many characters wide; negative if they overflow."""
    return 1 - (_DIGIT * sum(widths) + _GAP * len(widths)) / _LINE


def tabulars(
    header: Sequence[str],
    rows: Sequence[str],
    alignment: str,
    widths: Sequence[int],
    foot: Sequence[str] = (),
) -> list[str]:
    """Lines of LaTeX for the rows, in equal tabulars of at most PAGE_ROWS rows, each with the header.

    If columns of `widths` characters overflow the line, the gaps are halved and the font shrinks as needed.
    """
    size = math.ceil(len(rows) / math.ceil(len(rows) / PAGE_ROWS)) if rows else 1
    lines = []
    for start in range(0, max(len(rows), 1), size):
        lines += [r"\end{tabular}", r"\par\medskip"] if start else []
        lines += [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", *header, r"\midrule"]
        lines += [*rows[start : start + size], r"\bottomrule"]
    lines += [*foot, r"\end{tabular}"]
    if spare_share(widths) >= 0:
        return lines
    room = (_LINE - _TIGHT_GAP * len(widths)) / (_DIGIT * sum(widths))
    font = next((name for name, scale in _SIZES.items() if scale <= room), r"\scriptsize")
    return [rf"\begingroup{font}\setlength{{\tabcolsep}}{{{_TIGHT_GAP // 2}pt}}", *lines, r"\endgroup"]
