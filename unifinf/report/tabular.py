"""A booktabs tabular that fits the page of a 10-point article, without a further package."""

import math
from collections.abc import Sequence

# A tabular cannot break across pages, so a longer one is set as several.
PAGE_ROWS = 36
# In points: a line less its indent, a digit, and the space between columns as it is and tightened.
_LINE, _DIGIT, _GAP, _TIGHT_GAP = 330, 5.0, 12, 6
_SIZES = {"": 1.0, r"\footnotesize": 0.85, r"\scriptsize": 0.8}


def spare_share(widths: Sequence[int]) -> float:
    """The share of a line that is left beside columns of so many characters."""
    return 1 - (_DIGIT * sum(widths) + _GAP * len(widths)) / _LINE


def tabulars(
    header: Sequence[str],
    rows: Sequence[str],
    alignment: str,
    widths: Sequence[int],
    foot: Sequence[str] = (),
) -> list[str]:
    """Lines of LaTeX, with the header repeated for each page of rows, and tighter if the columns are wide."""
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
