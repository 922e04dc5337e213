"""Reading dates from text and from an index, and naming time zones."""

import datetime
import re
import warnings
from contextlib import suppress

import pandas as pd

from unifinf.data.frames import text

_YEAR_FIRST = re.compile(r"\d{4}(\D.*)?|(1[6-9]|2[01])\d{6}(T.*)?")
_PLAIN_NUMBER = re.compile(r"-?\d+(\.\d+)?")


def holds_dates(index: pd.Index) -> bool:
    """True if an index has a date dtype, or if most of some 50 of its values look like dates."""
    if isinstance(index, pd.CategoricalIndex):
        return holds_dates(index.categories)
    if index.dtype.kind in "Mm" or isinstance(index, pd.PeriodIndex):
        return True
    if index.dtype.kind in "biufc":
        return False
    some = [value for value in index[:: len(index) // 50 + 1].dropna() if not text.is_blank(value)]
    return 2 * sum(map(_is_date, some)) > len(some)


def _is_date(value: object) -> bool:
    if isinstance(value, str):
        return text.looks_like_date(value.strip()) or bool(text.PERIOD.fullmatch(value.strip()))
    return isinstance(value, datetime.date | pd.Period)


def times_from_text(values: pd.Series, name: str) -> pd.Series:
    """Text as numbers, as periods ("1990Q1", "1990m7") or as year-month-day dates. All else is refused."""
    cleaned = {
        value: text.normalized(value) for value in values.dropna().unique() if not text.is_blank(value)
    }
    distinct, texts = list(cleaned.values()), values.map(cleaned)
    if all(map(_PLAIN_NUMBER.fullmatch, distinct)):
        return pd.to_numeric(texts)
    periods = [match for value in distinct if (match := text.PERIOD.fullmatch(value))]
    if len(periods) == len(distinct) and len({match[2].lower() for match in periods}) == 1:
        template, freq = ("{}Q{}", "Q") if periods[0][2].lower() == "q" else ("{}-{:02d}", "M")
        parsed = {match[0]: pd.Period(template.format(match[1], int(match[3])), freq) for match in periods}
        return texts.map(parsed).astype(pd.PeriodDtype(freq))
    if unclear := [value for value in distinct if not text.ISO_DATE.fullmatch(value)]:
        raise ValueError(
            f"{name} holds {text.offending(unclear)}, which is neither a number nor a date in year-month-day "
            "order. Convert it with pd.to_numeric or with pd.to_datetime(..., format=...)."
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", FutureWarning)
            return pd.to_datetime(texts, format="ISO8601")
    except (ValueError, FutureWarning) as error:
        raise ValueError(
            f"{name} holds text such as {distinct[0]!r} that could not all be read as dates ({error}). "
            "Convert it with pd.to_datetime."
        ) from error


def require_clear_date(value: str, name: str) -> None:
    """Refuse text that pandas would read as a date only by guessing that the month comes first."""
    value = value.strip()
    if not (_YEAR_FIRST.fullmatch(value) or text.NAMED_MONTH_DATE.fullmatch(value) or text.is_blank(value)):
        raise ValueError(
            f"{name} is given the text {value!r}, which is not a date in year-month-day order. Write it like "
            "'2000-01-31', or convert it with pd.to_datetime(..., format=...)."
        )


def zone_name(zone: datetime.tzinfo) -> str:
    """The name of a time zone, else its fixed offset, else UTC, which still keeps every instant."""
    path = str(getattr(zone, "_filename", "")).rpartition("zoneinfo/")[2]  # dateutil's zones have no name
    for name in (getattr(zone, "key", None), getattr(zone, "zone", None), path):
        if name and not name.startswith("/"):
            with suppress(KeyError, ValueError, OSError):
                pd.Timestamp(0, tz=name)  # fails unless pandas knows the name
                return str(name)
    offset = zone.utcoffset(None)
    if not offset or offset.total_seconds() % 60:
        return "UTC"
    return str(datetime.timezone(offset))
