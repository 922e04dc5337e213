"""What text in a column stands for: a missing value, a number, a date, or a label."""

import numbers
import re
import unicodedata
from collections.abc import Sequence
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
# Dates such as 01/02/2000, in which the day or the month may come first.
UNCLEAR_DATE = re.compile(r"\d{1,2}([/.-])\d{1,2}\1(\d{4}|\d{2})( .*)?")
NAMED_MONTH_DATE = re.compile(
    rf"(\d{{1,2}}[-/ ]?{_MONTH}[-/, ]*\d{{2,4}}|{_MONTH}[-/ ]?(\d{{1,2}},? )?\d{{4}})( .*)?", re.IGNORECASE
)
# How Stata and the World Bank write a missing value. No one means these as labels.
_BLANKS = frozenset(["", ".", "..", *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz")])
# These stay labels, with a warning. "NA" and "None" get none: one is Namibia, the other a treatment.
_LIKELY_MISSING = frozenset(
    [
        *("nan", "<na>", "n/a", "n.a.", "n.a", "null", "missing", "(missing)", "<missing>", "(blank)", "\\n"),
        *("-", "--", "---", "?", "??", "???", "...", "#n/a", "#na", "#div/0!", "#value!", "#ref!", "#name?"),
        *("#num!", "#null!", "#spill!", "#calc!", "#error!", "#field!", "#getting_data"),
    ]
)
# Invisible characters, and the typographer's forms of the apostrophe and the hyphen.
_PLAIN_SIGNS = str.maketrans(
    dict.fromkeys("\u00ad\u200b\u200c\u200d\u200e\u200f\u2060\ufeff", "")
    | dict.fromkeys("\u2018\u2019\u02bc", "'")
    | dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-")
)
# Not +, -, * or #, which tell grades and ratings apart.
_TRAILING = ".,;:!?\u3002\u3001 "
# Left out of the count when judging whether a column of text holds numbers or dates.
_PLACEHOLDER = re.compile(r"|\.[a-z]?|\.\.|-+|#?n/?a|n\.a\.|nan|null|none", re.IGNORECASE)
# A categorical dtype with no more levels than this was meant as one, whatever its labels look like.
_MOST_DECLARED_LEVELS = 20


def normalized(value: object) -> str:
    """A value as text, with single spaces and one encoding of accents: 1, 1.0 and "1 " all give "1"."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    elif isinstance(value, bytes):
        value = value.decode(errors="replace")
    text = value if isinstance(value, str) else str(value)
    return " ".join((text if text.isascii() else unicodedata.normalize("NFC", text)).split())


def _all_normalized(levels: pd.Index) -> list[str]:
    values = levels.to_numpy(dtype=object).tolist()
    if pd.api.types.infer_dtype(values, skipna=False) == "string":
        # Clusters may be many, and one pass over their joined text shows that most need no change.
        joined = "|".join(["", *values, ""])
        is_tidy = joined.isascii() and joined.isprintable()
        if is_tidy and not any(spaces in joined for spaces in ("  ", " |", "| ")):
            return list(values)
    return [normalized(value) for value in values]


def is_blank(value: object) -> bool:
    """True for empty text and for the codes of a missing value: ".", ".." and ".a" to ".z"."""
    return isinstance(value, str | bytes) and normalized(value) in _BLANKS


def looks_like_date(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in (ISO_DATE, UNCLEAR_DATE, NAMED_MONTH_DATE))


def may_hold_text(levels: pd.Index) -> bool:
    is_text_dtype = levels.dtype == object or pd.api.types.is_string_dtype(levels.dtype)
    return is_text_dtype and not isinstance(levels, pd.MultiIndex)


def offending(values: Sequence[Any] | pd.Index) -> str:
    """For a message, the first value that float() refuses; failing that, the first that is text."""
    for value in values[:100_000]:
        try:
            float(value)
        except (TypeError, ValueError):
            break
    else:
        value = next((each for each in values if isinstance(each, str)), values[0])
    return f"the {'text' if isinstance(value, str) else 'value'} {listing([value])}"


def is_word(text: str) -> bool:
    """False for text that stands for a number, a date or a missing value."""
    return not (_NUMBER.fullmatch(text) or _PLACEHOLDER.fullmatch(text) or looks_like_date(text))


def blank_levels(levels: pd.Index, name: str, declared: Any = ()) -> Array:
    """For each level, whether it is blank text. Two levels that read alike are refused.

    Levels that are `declared` in C() are known to be meant, and draw no warning.
    """
    texts = _all_normalized(levels)
    distinct = set(texts)
    if len(distinct) < len(texts):
        refuse_twins(levels, name)
    if not len(declared):
        _warn_of_doubtful(levels, texts, name)
    if distinct.isdisjoint(_BLANKS):
        return np.zeros(len(texts), dtype=bool)
    return np.array([text in _BLANKS for text in texts])


def _warn_of_doubtful(levels: pd.Index, texts: list[str], name: str) -> None:
    """Name the labels that look like a missing value, and those that look like each other."""
    folded = [text.lower() if text.isascii() else _folded(text) for text in texts]
    if likely := _LIKELY_MISSING.intersection(folded) - ({"-", "--"} if "+" in texts else set()) | {
        "NaT"
    } & set(texts):
        found = [level for level, own, text in zip(levels, folded, texts) if likely & {own, text}]
        warn(
            f"{name} has the text {listing(found)}, which is taken as a label like any other. If it means "
            f"a missing value, say so: .replace({found[0]!r}, None).",
            DataWarning,
        )
    keys = [text.rstrip(_TRAILING) or text for text in folded]
    if len(set(keys)) == len(keys):
        return
    alike: dict[str, list[object]] = {}
    for level, key, text in zip(levels, keys, texts):
        if text not in _BLANKS:
            alike.setdefault(key, []).append(level)
    if sets := [" and ".join(map(_spelled, each)) for each in alike.values() if len(each) > 1]:
        more = f", and {len(sets) - 5:,} more such" if len(sets) > 5 else ""
        warn(
            f"{name} has labels that differ only in case, punctuation or Unicode form: {'; '.join(sets[:5])}"
            f"{more}. Each is a group of its own. If they are the same, write them alike.",
            DataWarning,
        )


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).translate(_PLAIN_SIGNS).casefold()


def _spelled(level: object) -> str:
    """A label in quotes, and again with escapes if they show what the eye would miss."""
    is_plain = not isinstance(level, str) or _folded(level) == level.casefold()
    return repr(level) if is_plain or repr(level) == ascii(level) else f"{level!r} ({level!a})"


def refuse_twins(levels: pd.Index, name: str) -> None:
    """Refuse two levels that differ only in spaces, in the encoding of an accent, or in type."""
    if not may_hold_text(levels):
        return
    first: dict[str, int] = {}
    for place, text in enumerate(_all_normalized(levels)):
        if text not in _BLANKS and first.setdefault(text, place) != place:
            one, other = levels[[first[text], place]].tolist()
            raise ValueError(
                f"{name} has both {one!a} and {other!a}, which would count as two groups. Write them alike, "
                "as with .astype('string').str.strip(), or give them different names."
            )


def refuse_disguised_numbers(levels: pd.Index, name: str, dtype: object) -> None:
    """Refuse to make dummies of text if over half of its levels (of up to 2,000) are numbers or dates."""
    is_meant = isinstance(dtype, pd.CategoricalDtype) and len(levels) <= _MOST_DECLARED_LEVELS
    if is_meant or not may_hold_text(levels):
        return
    some = levels[:: len(levels) // 2000 + 1].tolist()
    texts = [normalized(level) for level in some if isinstance(level, str | bytes | numbers.Number)]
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
