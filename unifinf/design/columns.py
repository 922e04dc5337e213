"""From the dtypes of real data to plain numbers, labels and dates."""

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from unifinf._checks import listing
from unifinf._typing import Array

_NUMBER_TEXT = re.compile(r"[-+\u2212(]?[$€£]?\s?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s?[%$€£)-]?")
_MISSING_TEXT = re.compile(r"|\.[a-z]?|\.\.|-+|#?n/?a|n\.a\.|nan|null|none", re.IGNORECASE)
_DATE_TEXT = re.compile(r"\d{4}-\d{1,2}-\d{1,2}.*|\d{4}-\d{2}|\d{4}/\d{1,2}/\d{1,2}")
_PERIOD_TEXT = re.compile(r"(\d{4})[-: ]?([qm])(\d{1,2})", re.IGNORECASE)
_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
_NANOSECONDS_PER_DAY = 86_400e9


def plain(values: pd.Series) -> pd.Series:
    """The same values in a dtype that numpy functions handle: wide numbers, dates or objects."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype | pd.PeriodDtype | pd.DatetimeTZDtype):
        return values
    if isinstance(dtype, np.dtype) and dtype.kind in "bMm":
        return values
    if dtype.kind in "iuf":
        return _widened(values)
    if dtype.kind == "M":
        return pd.Series(pd.to_datetime(values.astype(object)), index=values.index, name=values.name)
    objects = values.astype(object)
    content = types.infer_dtype(objects, skipna=True)
    if content in _NUMERIC_OBJECTS:
        return objects.where(objects.notna(), np.nan).astype(float)
    if content in ("date", "datetime"):
        return pd.to_datetime(objects)
    if content == "boolean" and objects.notna().all():
        return objects.astype(bool)
    return objects.where(objects.notna(), None)


def _widened(values: pd.Series) -> pd.Series:
    # Stata's byte and int columns would overflow in x**2.
    if values.dtype.kind != "f" and not values.hasnans:
        return values if values.dtype == np.int64 else values.astype(np.int64)
    if values.dtype == np.float64:
        return values
    return pd.Series(values.to_numpy(dtype=float, na_value=np.nan), index=values.index, name=values.name)


def is_date(values: pd.Series) -> bool:
    """Whether plain values are dates or periods."""
    return values.dtype.kind == "M" or isinstance(values.dtype, pd.PeriodDtype)


def as_numbers(values: pd.Series, name: str) -> Array:
    """Floats, with NaN where a value is missing. Text is refused, never guessed at."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    values = plain(values)
    if values.dtype.kind in "biuf":
        return values.to_numpy(dtype=float, copy=True)
    if types.infer_dtype(values, skipna=True) == "boolean":
        return values.where(values.notna(), np.nan).to_numpy(dtype=float)
    distinct = values.dropna().unique()
    raise ValueError(
        f"{name} must be numeric, but it holds {_offending(distinct)}. Convert it with pd.to_numeric, or "
        "read the file with the right na_values, thousands and decimal."
    )


def _offending(distinct: Any) -> str:
    """The value that most likely kept a column from being read as numbers."""
    for value in distinct[:100_000]:
        try:
            float(value)
        except (TypeError, ValueError):
            return f"the text {value!r}" if isinstance(value, str) else f"the value {value!r}"
    text = next((value for value in distinct if isinstance(value, str)), distinct[0])
    return f"the text {text!r}"


def refuse_disguised_numbers(levels: pd.Index, name: str) -> None:
    """Stop numbers or dates that were read as text from turning into a dummy each."""
    texts = [str(level).strip() for level in levels[:2000]]
    texts = [text for text in texts if not _MISSING_TEXT.fullmatch(text)]
    for pattern, what, remedy in (
        (_DATE_TEXT, "dates", "pd.to_datetime"),
        (_NUMBER_TEXT, "numbers", "pd.to_numeric (or read the file with na_values, thousands and decimal)"),
    ):
        if 2 * sum(bool(pattern.fullmatch(text)) for text in texts) > len(texts):
            raise ValueError(
                f"{name} looks like {what} held as text: it has {_offending(levels)}. Convert it with "
                f"{remedy}, or write C({name}) if one dummy for each value is what you want."
            )


@dataclass(frozen=True)
class Labels:
    """A grouping variable: a code for each row (-1 where missing) into its sorted levels."""

    name: str
    codes: Array
    levels: pd.Index

    @classmethod
    def of(cls, values: pd.Series, name: str) -> "Labels":
        if isinstance(values.dtype, pd.CategoricalDtype):
            return cls(name, values.cat.codes.to_numpy(dtype=np.intp), values.cat.categories)
        values = plain(values)
        try:
            codes, levels = pd.factorize(values, sort=True)
        except TypeError:
            codes, levels = pd.factorize(values)
        return cls(name, codes, pd.Index(levels))

    def take(self, rows: Any) -> "Labels":
        """The labels of those rows, none of which is missing, without the levels left unused."""
        codes = self.codes[rows]
        used = np.bincount(codes, minlength=len(self.levels)) > 0
        if used.all():
            return Labels(self.name, codes, self.levels)
        return Labels(self.name, (np.cumsum(used) - 1)[codes], self.levels[used])

    def coded_as(self, levels: pd.Index) -> Array:
        """Codes into the levels of a fit, for new data."""
        lookup = np.append(levels.astype(object).get_indexer(self.levels.astype(object)), -1)
        codes = lookup[self.codes]
        unseen = (codes < 0) & (self.codes >= 0)
        if unseen.any():
            raise ValueError(
                f"{self.name} has the value {listing(self.levels[self.codes[unseen][:1]])}, which is not "
                f"among its levels: {listing(levels)}."
            )
        return codes


def as_dates(values: pd.Series, name: str) -> pd.Series:
    """Dates or periods from text, where the text can be read in one way only."""
    distinct = [str(value).strip() for value in values.dropna().unique()]
    text = values.map(lambda value: None if pd.isna(value) else str(value).strip())
    periods = [match for value in distinct if (match := _PERIOD_TEXT.fullmatch(value))]
    if len(periods) == len(distinct) and len({match[2].lower() for match in periods}) == 1:
        template, freq = ("{}Q{}", "Q") if periods[0][2].lower() == "q" else ("{}-{:02d}", "M")
        parsed = {match[0]: pd.Period(template.format(match[1], int(match[3])), freq) for match in periods}
        return text.map(parsed).astype(pd.PeriodDtype(freq))
    unclear = [value for value in distinct if not _DATE_TEXT.fullmatch(value)]
    if not unclear:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", FutureWarning)
                return pd.to_datetime(text, format="ISO8601")
        except (ValueError, FutureWarning) as error:
            raise ValueError(
                f"{name} holds text such as {distinct[0]!r} that could not all be read as dates ({error}). "
                "Convert it with pd.to_datetime."
            ) from error
    raise ValueError(
        f"{name} holds {_offending(unclear)}, which is neither a number nor a date in year-month-day order. "
        "Convert it with pd.to_numeric or with pd.to_datetime(..., format=...)."
    )


@dataclass(frozen=True)
class Scale:
    """How the variable on a curve's axis maps to numbers: dates count days, and periods count periods."""

    kind: str = "number"
    detail: str | None = None  # the time zone of dates, the frequency of periods

    @classmethod
    def of(cls, values: pd.Series) -> "Scale":
        if isinstance(values.dtype, pd.PeriodDtype):
            return cls("period", pd.PeriodIndex(values).freqstr)
        if values.dtype.kind == "M":
            return cls("date", None if values.dt.tz is None else str(values.dt.tz))
        return cls()

    def numbers(self, values: Any, name: str) -> Array:
        """Values on this scale as floats."""
        values = values if isinstance(values, pd.Series) else pd.Series(values)
        if self.kind == "number":
            return as_numbers(values, name)
        if values.dtype.kind in "biuf":
            raise ValueError(
                f"{name} is a date in this fit, so give dates rather than {listing(values[:1])}."
            )
        if self.kind == "period":
            periods = pd.PeriodIndex(values, freq=self.detail)
            return np.where(periods.isna(), np.nan, periods.asi8)
        dates = pd.DatetimeIndex(values)
        if dates.tz is None and self.detail is not None:
            dates = dates.tz_localize(self.detail)
        return np.where(dates.isna(), np.nan, dates.as_unit("us").asi8 * 1e3 / _NANOSECONDS_PER_DAY)

    def labels(self, numbers: Array) -> pd.Index:
        """The inverse of numbers. Periods are rounded to whole ones."""
        if self.kind == "number":
            return pd.Index(numbers)
        if self.kind == "period":
            dtype = pd.PeriodDtype(self.detail)
            return pd.PeriodIndex(pd.arrays.PeriodArray(np.rint(numbers).astype(np.int64), dtype=dtype))
        dates = pd.DatetimeIndex(np.rint(numbers * 86_400e3).astype("datetime64[ms]")).as_unit("us")
        return dates if self.detail is None else dates.tz_localize("UTC").tz_convert(self.detail)
