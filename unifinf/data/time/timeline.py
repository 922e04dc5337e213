"""Time as whole periods, so that lags and HAC sums know order, distance and gaps."""

import numbers
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from unifinf._checks import listing
from unifinf._typing import Array, Freq, Selection
from unifinf.data.frames.columns import Labels, as_numbers, is_date, plain
from unifinf.data.frames.dates import holds_dates, times_from_text
from unifinf.data.time.aliases import offset_alias

_CALENDAR_ALIAS = re.compile(r"-?(\d*)C?B?([MQYA])[SE]?(-[A-Z]{3})?")
_OFFSET_SIZES = {
    "month": {"years": 12, "months": 1},
    "day": {"weeks": 7, "days": 1},
    "nanosecond": {
        "hours": 3600 * 10**9,
        "minutes": 60 * 10**9,
        "seconds": 10**9,
        "milliseconds": 10**6,
        "microseconds": 1000,
        "nanoseconds": 1,
    },
}
_MONTHS_IN = {"M": 1, "Q": 3, "Y": 12, "A": 12}
_COMMON_NAMES = {
    ("month", 1): "monthly",
    ("month", 3): "quarterly",
    ("month", 12): "annual",
    ("day", 1): "daily",
    ("day", 7): "weekly",
    ("business day", 1): "business daily",
}
_PERIOD_NAMES = {"D": "daily", "W": "weekly", "M": "monthly", "Q": "quarterly", "Y": "annual", "A": "annual"}
# Decimal years such as 1990.083 are rounded, so a step may be off by this share of itself.
_ROUNDING = 0.13


@dataclass(frozen=True)
class Step:
    """One step of time: `size` of a `unit`.

    The units are "number", "period", "month", "day", "business day", "nanosecond" and "offset". With
    "observed" successive distinct times are one step apart, and with "row" successive rows.
    """

    unit: str
    size: float = 1
    alias: str | None = None  # a pandas frequency, for the units "period" and "offset"

    def __str__(self) -> str:
        if self.unit in ("row", "observed"):
            return "row order" if self.unit == "row" else "observed"
        if self.unit == "number":
            return f"{self.size:.6g}"
        if self.unit == "nanosecond":
            return str(pd.Timedelta(int(self.size)))
        if self.alias is not None:
            if self.size == 1 and (name := _PERIOD_NAMES.get(self.alias.split("-")[0])):
                return name
            return self.alias if self.size == 1 else f"{self.size:g} x {self.alias}"
        if self.unit == "month" and self.size > 12 and self.size % 12 == 0:
            return f"{self.size // 12:g} years"
        return _COMMON_NAMES.get((self.unit, int(self.size)), f"{self.size:g} {self.unit}s")


@dataclass(frozen=True)
class Timeline:
    """For each row, its time as the user wrote it and as a count of steps (-1 where missing)."""

    name: str
    times: pd.Index
    periods: Array
    step: Step

    @classmethod
    def of(cls, values: pd.Series, name: str, freq: Freq | Step = None) -> "Timeline":
        """Count the steps of a time variable. `freq` is the user's option, a Step, or None to infer it."""
        times = as_times(values, name)
        codes, distinct = pd.factorize(times, sort=True)
        if len(distinct) == 0:
            raise ValueError(f"The time variable {name} has no values.")
        step = step_of(distinct, name, freq)
        counts = _count_steps(distinct, step, name)
        return cls(name, times, np.append(counts, -1)[codes], step)

    @classmethod
    def of_rows(cls, nrows: int, entity: Labels | None) -> "Timeline":
        """Row order as time, within each entity."""
        if entity is None:
            periods = np.arange(nrows)
        else:
            periods = pd.Series(entity.codes).groupby(entity.codes).cumcount().to_numpy()
        return cls("row", pd.Index(periods), periods, Step("row"))

    def take(self, rows: Selection) -> "Timeline":
        return Timeline(self.name, self.times[rows], self.periods[rows], self.step)

    def label(self, row: int) -> str:
        """A row's time as text. A year that is stored as a float is 1871, not 1871.0."""
        text = str(self.times[[row]].astype(str)[0])
        return text.removesuffix(".0") if self.times.dtype.kind == "f" else text


class Calendar:
    """Finds, for each row, the row of the same entity some periods earlier or later."""

    def __init__(self, timeline: Timeline, entity: Labels | None) -> None:
        self.timeline = timeline
        self.entity = entity
        codes = np.zeros_like(timeline.periods) if entity is None else entity.codes
        self._rows = np.flatnonzero((timeline.periods >= 0) & (codes >= 0))
        self._span = int(timeline.periods.max()) + 1
        if (int(codes.max()) + 1) * self._span >= 2**62:
            raise ValueError(f"{timeline.name} has too many steps of {timeline.step}. Pass a longer freq.")
        self._keys = pd.Index(codes[self._rows].astype(np.int64) * self._span + timeline.periods[self._rows])

    @property
    def is_unique(self) -> bool:
        """Whether no two rows have the same entity and period."""
        return bool(self._keys.is_unique)

    def require_unique(self, remedy: str = "") -> None:
        """Refuse two rows for the same entity and period, and show them."""
        if self.is_unique:
            return
        row = self._rows[np.argmax(self._keys.duplicated())]
        where = f"{self.timeline.name} = {self.timeline.label(int(row))}"
        if self.entity is None:
            remedy = remedy or "For a panel, pass entity=. Otherwise remove the duplicates."
        else:
            where = f"{self.entity.name} = {self.entity.levels[self.entity.codes[row]]}, {where}"
        raise ValueError(f"Duplicate rows: more than one has {where}. {remedy or 'Remove the duplicates.'}")

    def shifted_rows(self, steps: int) -> Array:
        """The row that lies `steps` periods later (earlier if negative), or -1 if there is none."""
        self.require_unique()
        target = self.timeline.periods[self._rows] + steps
        found = self._keys.get_indexer(self._keys + steps)
        exists = (found >= 0) & (target >= 0) & (target < self._span)
        rows = np.full(len(self.timeline.periods), -1)
        rows[self._rows[exists]] = self._rows[found[exists]]
        return rows


def step_of(distinct: pd.Index, name: str, freq: Freq | Step) -> Step:
    """The step of sorted distinct times: as `freq` gives it, else the longest that divides every gap."""
    if freq is not None:
        return freq if isinstance(freq, Step) else _given_step(freq, distinct, name)
    if isinstance(distinct, pd.PeriodIndex):
        return Step("period", _common_step(distinct.asi8), distinct.freqstr)
    if isinstance(distinct, pd.DatetimeIndex):
        unit = _calendar_unit(distinct.tz_localize(None))
        return Step(unit, _common_step(_ordinals(distinct, unit)))
    return Step("number", _numeric_step(distinct.to_numpy(), name))


def as_times(values: pd.Series, name: str) -> pd.Index:
    """A time variable of any dtype as numbers, dates or periods. Durations become seconds."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return _category_times(values, name)
    values = plain(values)
    if values.dtype == object:
        values = values.infer_objects()  # recognises Period objects
        values = values if is_date(values) else times_from_text(values, name)
    if isinstance(values.dtype, pd.Int64Dtype | pd.UInt64Dtype):
        values = pd.Series(as_numbers(values, name))
    if values.dtype.kind == "m":
        values = values.dt.total_seconds()
    if not is_date(values) and np.isinf(values).any():
        raise ValueError(f"The time variable {name} has an infinite value. Drop that row.")
    return pd.Index(values, name=name)


def _category_times(values: pd.Series, name: str) -> pd.Index:
    try:
        return as_times(values.astype(object).infer_objects(), name)
    except ValueError as error:
        categories = values.cat.categories
        if holds_dates(categories):
            raise
        raise ValueError(
            f"The categories of {name} ({listing(categories, 3)}) do not say how far apart they are. If in "
            f"that order each is one step after the last, number them: "
            f"time=data[{name!r}].cat.rename_categories(range({len(categories)}))."
        ) from error


def _ordinals(distinct: pd.Index, unit: str) -> Array:
    """Sorted distinct times as counts of a unit. Days and months are those of the local clock."""
    if unit == "period":
        return distinct.asi8
    if unit == "nanosecond":
        return distinct.as_unit("ns").asi8
    local = distinct.tz_localize(None).to_numpy()
    if unit == "month":
        return local.astype("datetime64[M]").astype(np.int64)
    days = local.astype("datetime64[D]")
    return np.busday_count(days[0], days) if unit == "business day" else days.astype(np.int64)


def _common_step(ordinals: Array) -> int:
    """The greatest common divisor of the gaps."""
    return max(int(np.gcd.reduce(np.diff(ordinals))), 1) if len(ordinals) > 1 else 1


def _calendar_unit(dates: pd.DatetimeIndex) -> str:
    """The coarsest unit that the dates fit.

    It is "month" if no two share a month and their days of the month differ by at most 4, or all lie
    within 4 days of its end. It is "business day" if daily dates span a week and avoid weekends.
    """
    days = _ordinals(dates, "day")
    gaps = np.diff(days)
    if (gaps == 0).any():
        return "nanosecond"
    # First or last business days wander by a few days, so monthly dates need not share their day.
    near_month_edge = (dates.day <= 4).all() or (dates.days_in_month - dates.day <= 4).all()
    same_day = np.ptp(dates.day.to_numpy()) <= 4
    if (near_month_edge or same_day) and (np.diff(_ordinals(dates, "month")) > 0).all():
        return "month"
    spans_weekends = days[-1] - days[0] >= 7
    if _common_step(days) == 1 and spans_weekends and (dates.day_of_week < 5).all():
        return "business day"
    return "day"


def _numeric_step(values: Array, name: str) -> float:
    """The greatest common divisor of the gaps; for fractions, the smallest gap over one of 1, ..., 12."""
    if len(values) == 1:
        return 1
    if (values == np.rint(values)).all():
        return _common_step(values.astype(np.int64))
    gaps = np.diff(values)
    for parts in range(1, 13):
        smallest = gaps[gaps < 1.2 * gaps.min()].mean() / parts
        step = (values[-1] - values[0]) / np.rint(gaps / smallest).sum()
        counts = (values - values[0]) / step
        if np.abs(counts - np.rint(counts)).max() < (_ROUNDING if parts == 1 else 1e-6):
            return float(step)
    raise ValueError(
        f"The values of the time variable {name} share no common step (it begins {listing(values[:4])}). "
        "Pass freq='observed' to treat successive values as one step apart."
    )


def _given_step(freq: Any, distinct: pd.Index, name: str) -> Step:
    """Check the user's freq: "observed", a number for numbers, a frequency for dates, either for periods."""
    if isinstance(freq, str) and freq == "observed":
        return Step("observed")
    is_number = isinstance(freq, numbers.Real) and not isinstance(freq, bool)
    if is_number and not freq > 0:
        raise ValueError(f"freq must be positive, not {freq!r}.")
    if isinstance(distinct, pd.PeriodIndex):
        return Step("period", freq, distinct.freqstr) if is_number else _pandas_step(freq)
    if is_number == isinstance(distinct, pd.DatetimeIndex):
        wanted = "a pandas frequency such as 'QS'" if is_number else "a number"
        raise ValueError(
            f"freq={freq!r} does not suit the time variable {name}. Pass {wanted}, or 'observed'."
        )
    return Step("number", freq) if is_number else _pandas_step(freq)


def _pandas_step(freq: Freq) -> Step:
    # Month, quarter and year aliases differ between pandas versions, so they are read here.
    alias = freq if isinstance(freq, str) else getattr(freq, "freqstr", "")
    if match := _CALENDAR_ALIAS.fullmatch(alias):
        return Step("month", int(match[1] or 1) * _MONTHS_IN[match[2]])
    try:
        offset = pd.tseries.frequencies.to_offset(offset_alias(freq) if isinstance(freq, str) else freq)
    except (ValueError, TypeError) as error:
        raise ValueError(f"freq={freq!r} is not a number, a pandas frequency or 'observed'.") from error
    size = abs(offset.n)  # it is negative if the newest row comes first
    if type(offset) is pd.DateOffset:
        return _date_offset_step(offset)
    if isinstance(offset, pd.offsets.Day | pd.offsets.Week):
        return Step("day", size * (7 if isinstance(offset, pd.offsets.Week) else 1))
    if isinstance(offset, pd.offsets.Tick):
        return Step("nanosecond", abs(offset.nanos))
    if type(offset) is pd.offsets.BusinessDay:
        return Step("business day", size)
    if isinstance(offset, pd.offsets.CustomBusinessDay | pd.offsets.CustomBusinessHour):
        return Step("observed")  # its holidays are the days on which nothing was observed
    if isinstance(offset, pd.offsets.BusinessHour) and offset.base != pd.offsets.BusinessHour():
        return Step("observed")  # its alias does not hold its opening hours
    return Step("offset", 1, offset.freqstr.removeprefix("-"))


def _date_offset_step(offset: pd.DateOffset) -> Step:
    """DateOffset(months=3) and the like. One that mixes months with days has no even step."""
    parts = offset.kwds or {"days": 1}
    sizes = {
        unit: sum(size * parts.get(name, 0) for name, size in names.items())
        for unit, names in _OFFSET_SIZES.items()
    }
    steps = [Step(unit, abs(size * offset.n)) for unit, size in sizes.items() if size]
    return steps[0] if len(steps) == 1 else Step("observed")


def _count_steps(distinct: pd.Index, step: Step, name: str) -> Array:
    """The number of steps from the first of the sorted distinct times to each. It must be whole."""
    if step.unit in ("observed", "row"):
        return np.arange(len(distinct))
    if isinstance(distinct, pd.PeriodIndex) and step.unit != "period":
        distinct = distinct.to_timestamp()
    if step.unit == "offset":
        counts = pd.date_range(distinct[0], distinct[-1], freq=step.alias).get_indexer(distinct)
        off_step = counts < 0
    elif step.unit == "number":
        exact = (distinct.to_numpy() - distinct[0]) / step.size
        counts = np.rint(exact).astype(np.int64)
        off_step = np.abs(exact - counts) > _ROUNDING
    else:
        ordinals = _ordinals(distinct, step.unit)
        # Any day of a quarter or a year may stand for it.
        origin = 0 if step.unit == "month" else ordinals[0]
        counts, remainder = np.divmod(ordinals - origin, int(step.size))
        off_step = (remainder != 0) & (step.unit != "month")
    off_step[1:] |= np.diff(counts) == 0
    if off_step.any():
        raise ValueError(
            f"{name} = {distinct[np.argmax(off_step)]} is not a whole number of steps from the time before "
            f"it, with a step of {step}. Pass another freq, or freq='observed'."
        )
    return counts - counts[0]
