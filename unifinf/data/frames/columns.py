"""A column of any dtype as plain numbers, as the labels of groups, or as dates on an axis."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api import types

from unifinf._checks import listing
from unifinf._typing import Array, Selection
from unifinf.data.frames import text
from unifinf.data.frames.dates import require_clear_date, zone_name
from unifinf.data.frames.rounding import few_values, twins
from unifinf.exceptions import DataWarning, warn

# Above this, not every whole number is a float.
_EXACT_FLOATS = 2**53
_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
_NANOSECONDS_PER_DAY = 86_400e9


def plain(values: pd.Series) -> pd.Series:
    """The same values in a dtype that numpy functions handle: 64-bit numbers, dates or objects.

    Integers that floats would round stay integers, as they may be identifiers.
    """
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype | pd.PeriodDtype | pd.DatetimeTZDtype):
        return values
    if isinstance(dtype, np.dtype) and dtype.kind in "bMm":
        return values
    if dtype.kind in "iuf":
        return _widened(values)
    if dtype.kind == "M":
        return pd.Series(pd.to_datetime(values.astype(object)), index=values.index, name=values.name)
    if dtype.kind == "m":
        return pd.to_timedelta(values.astype(object))
    objects = values.astype(object)
    content = types.infer_dtype(objects, skipna=True)
    if content.startswith("mixed"):
        # Stata's missing values are recognised by class name, as importing pandas' reader is slow.
        objects = objects.mask(np.array([type(item).__name__ == "StataMissingValue" for item in objects]))
        content = types.infer_dtype(objects, skipna=True)
    if content in _NUMERIC_OBJECTS:
        floats = objects.where(objects.notna(), np.nan).astype(float)
        return _whole_numbers(objects, floats) if content != "floating" and is_rounded(floats) else floats
    if content in ("date", "datetime"):
        return pd.to_datetime(objects)
    if content == "boolean" and objects.notna().all():
        return objects.astype(bool)
    return objects.where(objects.notna(), None)


def is_rounded(floats: pd.Series) -> bool:
    """True if some value is 2**53 or more in size, where floats skip whole numbers."""
    return bool(floats.abs().max() >= _EXACT_FLOATS)


def _whole_numbers(objects: pd.Series, floats: pd.Series) -> pd.Series:
    """The objects as exact integers if all are whole numbers, else the floats."""
    if (floats.dropna() % 1 != 0).any():
        return floats
    exact = [None if gap else int(item) for item, gap in zip(objects, floats.isna())]
    dtype = "Int64" if floats.abs().max() < 2**63 else object
    return pd.Series(exact, objects.index, dtype, objects.name)


def _widened(values: pd.Series) -> pd.Series:
    """Numbers in 64 bits, as Stata's byte and int columns would overflow in x**2."""
    if values.dtype == np.float64 or values.dtype == np.int64:
        return values
    if values.dtype.kind != "f" and not values.hasnans and (values.dtype.kind == "i" or values.max() < 2**63):
        return values.astype(np.int64)
    floats = pd.Series(values.to_numpy(dtype=float, na_value=np.nan), index=values.index, name=values.name)
    if values.dtype.kind != "f" and is_rounded(floats):
        return values.astype("Int64" if values.dtype.kind == "i" else "UInt64")
    return floats


def is_date(values: pd.Series) -> bool:
    """Whether plain values are dates or periods."""
    return values.dtype.kind == "M" or isinstance(values.dtype, pd.PeriodDtype)


def as_numbers(values: pd.Series, name: str) -> Array:
    """Floats, with NaN where a value is missing. Text is refused, never guessed at."""
    is_labelled = isinstance(values.dtype, pd.CategoricalDtype)
    values = plain(values.astype(object) if is_labelled else values)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return values.to_numpy(dtype=float, copy=True)
    if types.infer_dtype(values, skipna=True) in ("boolean", "integer"):
        return values.astype(object).where(values.notna(), np.nan).to_numpy(dtype=float)
    if not (known := values.dropna().tolist()):
        return np.full(len(values), np.nan)
    hint = _label_hint(known, name, is_labelled) or _conversion_hint(known[0])
    raise ValueError(f"{name} must be numeric, but it holds {text.offending(known)}. {hint}")


def _label_hint(known: list[object], name: str, is_labelled: bool) -> str:
    """For words, such as Stata's value labels, of which pd.to_numeric can make nothing."""
    levels = list(dict.fromkeys(map(text.normalized, known[:100_000])))
    words = [level for level in levels if text.is_word(level)]
    hints = []
    if len(words) == len(levels) <= 2 and isinstance(known[0], str):
        code = name if name.isidentifier() else f"Q({name!r})"
        hints.append(f"For the share with one label, write I({code} == {max(known[:100_000], key=str)!r}).")
    if words and is_labelled:
        hints.append("For the numbers behind Stata's labels, read the file with convert_categoricals=False.")
    elif len(words) == len(levels) and isinstance(known[0], str):
        hints.append("Give the labels numbers with .map({label: number}).")
    return " ".join(hints)


def _conversion_hint(value: object) -> str:
    if isinstance(value, pd.Timedelta):
        return "Choose its unit by dividing it, as by pd.Timedelta(days=1)."
    if isinstance(value, str) and text.looks_like_date(value.strip()):
        return "If these are dates, convert them with pd.to_datetime."
    return "Convert it with pd.to_numeric, or read the file with the right na_values, thousands and decimal."


@dataclass(frozen=True)
class Labels:
    """A grouping variable: a code for each row (-1 where missing) into its sorted levels."""

    name: str
    codes: Array
    levels: pd.Index

    @classmethod
    def of(cls, values: pd.Series, name: str) -> "Labels":
        """The groups in a column, with blank text as missing."""
        return cls.as_written(values, name).cleaned()

    @classmethod
    def as_written(cls, values: pd.Series, name: str) -> "Labels":
        """The groups in a column, with a level for every distinct value, blank text included."""
        if isinstance(values.dtype, pd.CategoricalDtype):
            return cls(name, values.cat.codes.to_numpy(dtype=np.intp), values.cat.categories)
        codes, levels = _factorized(values if values.dtype.kind in "iu" else plain(values), name)
        if levels.dtype.kind in "iu":
            is_huge = len(levels) > 0 and int(levels[-1]) >= 2**63
            levels = pd.Index(levels.to_numpy(dtype=np.uint64 if is_huge else np.int64))
        return cls(name, codes, levels)

    @property
    def used(self) -> Array:
        """For each level, whether a row has it."""
        return np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:] > 0

    def cleaned(self, declared: ArrayLike = ()) -> "Labels":
        """The labels with blank text as missing, unless it is among the `declared` levels of C()."""
        if self.levels.dtype.kind == "f":
            self._warn_if_rounded()
        if not text.may_hold_text(self.levels):
            return self
        blank, used = np.zeros(len(self.levels), dtype=bool), self.used
        blank[used] = text.blank_levels(self.levels if used.all() else self.levels[used], self.name, declared)
        return self._with_levels(~blank | self.levels.isin(declared)) if blank.any() else self

    def _with_levels(self, kept: Array) -> "Labels":
        """The labels with only the levels in a mask. Rows that had another become missing."""
        recoded = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
        return Labels(self.name, recoded[self.codes], self.levels[kept])

    def _warn_if_rounded(self) -> None:
        values = self.levels.to_numpy(dtype=float)
        if (pairs := twins(few_values(values[np.isfinite(values)]))).size:
            warn(
                f"{self.name} has both {pairs[0, 0].item()!r} and {pairs[1, 0].item()!r}, which differ only "
                "by rounding, as two groups. If they are the same, round the column.",
                DataWarning,
            )
        sizes = np.abs(values)
        if (rounded := np.isfinite(sizes) & (sizes >= _EXACT_FLOATS)).any():
            warn(
                f"{self.name} holds floats as large as {sizes[rounded].max():.0f}, which lack their last "
                "digits, so different labels may have merged. Read the column as text or as 'Int64'.",
                DataWarning,
            )

    def take(self, rows: Selection) -> "Labels":
        """The labels of those rows, without the levels that are left unused."""
        taken = Labels(self.name, self.codes[rows], self.levels)
        return taken if (used := taken.used).all() else taken._with_levels(used)

    def coded_as(self, levels: pd.Index) -> Array:
        """Each row's position in other `levels`, such as a fit's. A label not among them is refused."""
        lookup = np.append(levels.astype(object).get_indexer(self.levels.astype(object)), -1)
        codes = lookup[self.codes]
        unseen = (codes < 0) & (self.codes >= 0)
        if unseen.any():
            raise ValueError(
                f"{self.name} has the value {listing(self.levels[self.codes[unseen][:1]])}, which is not "
                f"among its levels: {listing(levels)}."
            )
        return codes


def is_among(labels: pd.Index, others: pd.Index) -> Array:
    """As Index.isin, which in pandas 2 misses the intervals that have a negative whole edge."""
    if isinstance(labels, pd.IntervalIndex):
        labels, others = labels.astype(object), others.astype(object)
    return np.asarray(labels.isin(others))


def cells_of(columns: list[pd.Series]) -> pd.Series:
    """One label for each combination of several, such as industry and year; a single column as it is."""
    if len(columns) == 1:
        return columns[0]
    parts = [Labels.of(values, str(values.name)) for values in columns]
    known = np.all([part.codes >= 0 for part in parts], axis=0)
    codes, found = np.full(len(known), -1), pd.MultiIndex.from_arrays([part.codes[known] for part in parts])
    codes[known], cells = found.factorize(sort=True)
    levels = zip(*(part.levels[cells.get_level_values(k)].tolist() for k, part in enumerate(parts)))
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(list(levels), tupleize_cols=False)))


def same_groups(first: ArrayLike | pd.Series, second: ArrayLike | pd.Series) -> bool:
    """Whether two variables split the rows alike, whatever their labels."""
    return np.array_equal(pd.factorize(first)[0], pd.factorize(second)[0])


def _factorized(values: pd.Series, name: str) -> tuple[Array, pd.Index]:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "i" and len(values):
        numbers = values.to_numpy(dtype=np.int64)
        if int(numbers.max()) - (least := int(numbers.min())) < len(numbers):  # counting is then quicker
            used = np.bincount(numbers := numbers - least) > 0
            return (np.cumsum(used) - 1)[numbers], pd.Index(least + np.flatnonzero(used))
    try:
        return pd.factorize(values, sort=True)
    except TypeError:  # labels of several types have no order
        for value in values:
            if not types.is_hashable(value):
                raise ValueError(f"{name} holds {value!r}, which cannot be a label. Use text.") from None
        return pd.factorize(values)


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
            return cls("date", None if values.dt.tz is None else zone_name(values.dt.tz))
        return cls()

    def numbers(self, values: ArrayLike | pd.Series, name: str) -> Array:
        """The values as floats: numbers as they are, days since 1970, or the ordinals of periods."""
        series: pd.Series = values if isinstance(values, pd.Series) else pd.Series(values)
        if self.kind == "number":
            return as_numbers(series, name)
        if series.dtype.kind in "biuf":
            raise ValueError(
                f"{name} is a date in this fit, so give dates rather than {listing(series[:1])}."
            )
        if not is_date(series):
            series = _with_clear_dates(series, name)
        if self.kind == "period":
            periods = pd.PeriodIndex(series, freq=self.detail)
            return np.where(periods.isna(), np.nan, periods.asi8)
        dates = pd.DatetimeIndex(series)
        if dates.tz is None and self.detail is not None:
            dates = dates.tz_localize(self.detail)
        return np.where(dates.isna(), np.nan, dates.as_unit("us").asi8 * 1e3 / _NANOSECONDS_PER_DAY)

    def labels(self, numbers: Array) -> pd.Index:
        """The inverse of `numbers`. Periods are rounded to whole ones, and dates to milliseconds."""
        if self.kind == "number":
            return pd.Index(numbers)
        if self.kind == "period":
            dtype = pd.PeriodDtype(self.detail)
            return pd.PeriodIndex(pd.arrays.PeriodArray(np.rint(numbers).astype(np.int64), dtype=dtype))
        dates = pd.DatetimeIndex(np.rint(numbers * 86_400e3).astype("datetime64[ms]")).as_unit("us")
        return dates if self.detail is None else dates.tz_localize("UTC").tz_convert(self.detail)


def _with_clear_dates(values: pd.Series, name: str) -> pd.Series:
    """The values with blank text as missing. Text whose day and month could be swapped is refused."""
    values = values.astype(object)
    texts = [value for value in values.unique() if isinstance(value, str)]
    for value in texts:
        require_clear_date(value, name)
    return values.where(values.notna() & ~values.isin(list(filter(text.is_blank, texts))), None)
