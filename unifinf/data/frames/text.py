"""What text in a column stands for: a missing value, a number, a date, or a label."""

import numbers
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from unifinf._checks import listing
from unifinf._typing import Array
from unifinf.exceptions import DataWarning, warn

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CURRENCY = r"([a-z]{0,3}[$€£¥₹₩]|usd|eur|gbp|jpy|chf|cny)"
_NUMBER = re.compile(
    rf"[-+\u2212(]?{_CURRENCY}?\s?[-\u2212]?[.,]?\d[\d.,'\s]*(e[-+]?\d+)?\s?([%)-]|pct|percent|{_CURRENCY})?",
    re.IGNORECASE,
)
ISO_DATE = re.compile(r"\d{4}-\d{1,2}-\d{1,2}([T ].*)?|\d{4}-(0[1-9]|1[0-2])|\d{4}/\d{1,2}/\d{1,2}( .*)?")
PERIOD = re.compile(r"(\d{4})[-: ]?([qm])(\d{1,2})", re.IGNORECASE)
# Day or month first, and nothing says which.
UNCLEAR_DATE = re.compile(r"\d{1,2}([/.-])\d{1,2}\1(\d{4}|\d{2})( .*)?")
NAMED_MONTH_DATE = re.compile(
    rf"(\d{{1,2}}[-/ ]?{_MONTH}[-/, ]*\d{{2,4}}|{_MONTH}[-/ ]?(\d{{1,2}},? )?\d{{4}})( .*)?", re.IGNORECASE
)
# How Stata and the World Bank write a missing value. No one means these as labels.
_BLANKS = frozenset(["", ".", "..", *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz")])
# Probably missing too. "NA" and "None" are not here: one is Namibia, and the other a treatment.
_SUSPECTS = frozenset(["nan", "NaN", "NaT", "<NA>", "N/A", "n/a", "#N/A", "n.a.", "NULL", "null"])
_PLACEHOLDER = re.compile(r"|\.[a-z]?|\.\.|-+|#?n/?a|n\.a\.|nan|null|none", re.IGNORECASE)
# More dummies than this need C(), as the column is more likely a misread number or an identifier.
MOST_IMPLICIT_LEVELS = 100
# A categorical dtype with no more levels than this was meant as one, whatever its labels look like.
_MOST_DECLARED_LEVELS = 20


def written(value: Any) -> str:
    """A value as a reader sees it, who cannot tell 1 from "1", nor "a" from "a "."""
    if not isinstance(value, str):
        if isinstance(value, bytes):
            value = value.decode(errors="replace")
        else:
            value = str(int(value) if isinstance(value, float) and value.is_integer() else value)
    return " ".join((value if value.isascii() else unicodedata.normalize("NFC", value)).split())


def _all_written(levels: pd.Index) -> list[str]:
    values = levels.to_numpy(dtype=object).tolist()
    if pd.api.types.infer_dtype(values, skipna=False) == "string":
        # Clusters may be many, and one pass over their joined text shows that most need no change.
        joined = "|".join(["", *values, ""])
        is_tidy = joined.isascii() and joined.isprintable()
        if is_tidy and not any(spaces in joined for spaces in ("  ", " |", "| ")):
            return list(values)
    return [written(value) for value in values]


def is_blank(value: Any) -> bool:
    return isinstance(value, str | bytes) and written(value) in _BLANKS


def looks_like_date(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in (ISO_DATE, UNCLEAR_DATE, NAMED_MONTH_DATE))


def may_hold_text(levels: pd.Index) -> bool:
    is_text_dtype = levels.dtype == object or pd.api.types.is_string_dtype(levels.dtype)
    return is_text_dtype and not isinstance(levels, pd.MultiIndex)


def offending(distinct: Any) -> str:
    """The value that most likely kept a column from being read as numbers."""
    for value in distinct[:100_000]:
        try:
            float(value)
        except (TypeError, ValueError):
            return _described(value)
    return _described(next((value for value in distinct if isinstance(value, str)), distinct[0]))


def _described(value: Any) -> str:
    return f"the {'text' if isinstance(value, str) else 'value'} {listing([value])}"


def blank_levels(levels: pd.Index, name: str) -> Array:
    """Which levels stand for a missing value. Levels that would split one group in two are refused."""
    texts = _all_written(levels)
    distinct = set(texts)
    if len(distinct) < len(texts):
        _refuse_twins(levels, texts, name)
    if suspects := distinct & _SUSPECTS:
        warn(
            f"{name} has the text {min(suspects)!r}, which is taken as a label like any other. If it means "
            f"a missing value, say so: .replace({min(suspects)!r}, None).",
            DataWarning,
        )
    if distinct.isdisjoint(_BLANKS):
        return np.zeros(len(texts), dtype=bool)
    return np.array([text in _BLANKS for text in texts])


def refuse_twins(levels: pd.Index, name: str) -> None:
    """Refuse two levels that differ only in spaces, in the encoding of an accent, or in type."""
    if may_hold_text(levels):
        _refuse_twins(levels, _all_written(levels), name)


def _refuse_twins(levels: pd.Index, texts: list[str], name: str) -> None:
    first: dict[str, int] = {}
    for place, text in enumerate(texts):
        if text not in _BLANKS and first.setdefault(text, place) != place:
            one, other = levels[[first[text], place]].tolist()
            raise ValueError(
                f"{name} has both {one!a} and {other!a}, which would count as two groups. Write them alike, "
                "as with .astype('string').str.strip(), or give them different names."
            )


def refuse_disguised_numbers(levels: pd.Index, name: str, dtype: Any = None) -> None:
    """Stop numbers or dates that were read as text from turning into a dummy each."""
    is_meant = isinstance(dtype, pd.CategoricalDtype) and len(levels) <= _MOST_DECLARED_LEVELS
    if is_meant or not may_hold_text(levels):
        return
    some = levels[:: len(levels) // 2000 + 1].tolist()
    texts = [written(level) for level in some if isinstance(level, str | bytes | numbers.Number)]
    texts = [text for text in texts if not _PLACEHOLDER.fullmatch(text)]
    if 2 * sum(map(looks_like_date, texts)) > len(texts):
        what, remedy = "dates", "pd.to_datetime"
    elif 2 * sum(bool(_NUMBER.fullmatch(text)) for text in texts) > len(texts):
        what = "numbers"
        remedy = (
            "pd.to_numeric (or read the file with na_values, thousands and decimal; a Stata file with "
            "convert_categoricals=False)"
        )
    else:
        return
    raise ValueError(
        f"{name} looks like {what} held as text: it has {offending(levels)}. Convert it with {remedy}, or "
        f"write C({name}) if one dummy for each value is what you want."
    )


def refuse_many_dummies(levels: pd.Index, name: str) -> None:
    """For a variable with more than MOST_IMPLICIT_LEVELS that the formula does not wrap in C()."""
    raise ValueError(
        f"{name} is not numeric and has {len(levels):,} distinct values, such as {listing(levels[:2])}. If "
        f"they are numbers or dates, convert them. For one dummy each, write C({name}), or absorb them with "
        "absorb=."
    )
