"""The rows of a trend model and their times: the sample in time order, and new rows to predict."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from unifinf._checks import check_size
from unifinf._typing import Array, DataLike
from unifinf.data.frames.columns import Scale
from unifinf.data.frames.tables import column, has_column
from unifinf.data.sample import Sample
from unifinf.data.time.timeline import Calendar, Timeline
from unifinf.exceptions import DataWarning, warn
from unifinf.inference.curve import Axis
from unifinf.models.trend.local_polynomial import nearest_distances

FEWEST_ROWS = 10
_DAYS_IN_YEAR = 365.25
_PERIOD_NAMES = {"Y": "year", "A": "year", "Q": "quarter", "M": "month", "W": "week", "D": "day"}
# A row is isolated if the nearest other is over this many median steps away, and this share of the span.
_ISOLATED_STEPS, _ISOLATED_SHARE = 6, 0.015


def with_own_step(sample: Sample) -> Sample:
    """The sample, with its time step inferred again if no two of its rows are one step apart.

    A quarterly column in a monthly frame, for one, gets a step of a quarter.
    """
    timeline = sample.timeline
    assert timeline is not None
    gaps = np.diff(np.unique(timeline.periods))
    if len(gaps) == 0 or gaps.min() == 1:
        return sample
    if timeline.step.unit == "row":
        own = replace(timeline, periods=timeline.periods // np.gcd.reduce(gaps))
    else:
        freq = "observed" if timeline.step.unit == "observed" else None
        own = Timeline.of(timeline.times.to_series(), timeline.name, freq)
    return replace(sample, timeline=own)


@dataclass(frozen=True)
class TimeSeries:
    """The rows of a sample in time order. Periods count from 0, and skip what is missing."""

    rows: Array  # where each stands in the sample
    timeline: Timeline
    periods: Array
    y: Array
    x: Array  # one row per regressor
    names: list[str]

    @classmethod
    def of(cls, sample: Sample) -> "TimeSeries":
        assert sample.timeline is not None
        if sample.nobs < FEWEST_ROWS:
            raise ValueError(f"A trend needs at least {FEWEST_ROWS} rows, and the sample has {sample.nobs}.")
        rows = np.argsort(sample.timeline.periods, kind="stable")
        timeline = sample.timeline.take(rows)
        if (np.diff(timeline.periods) == 0).any():
            Calendar(timeline, None).require_unique(
                "A trend is fitted to one series: pick one with subset=, or average each period's rows."
            )
        periods = timeline.periods - timeline.periods[0]
        check_size(
            f"A trend over {periods[-1] + 1:,} time steps of {timeline.step}",
            8 * (float(periods[-1]) + 1),
            "Pass a longer freq, or freq='observed'.",
        )
        return cls(rows, timeline, periods, sample.y[rows], sample.controls[:, rows], sample.control_names)

    @property
    def span(self) -> int:
        """The number of periods from the first to the last, missing ones included."""
        return int(self.periods[-1]) + 1

    @cached_property
    def scale(self) -> Scale:
        return Scale.of(pd.Series(self.timeline.times[:1]))

    @property
    def unit(self) -> str:
        """One unit of `numbers`, in words."""
        if self.scale.kind == "period":
            return _PERIOD_NAMES.get(str(self.scale.detail).split("-")[0], "period")
        if self.scale.kind == "date":
            return "day"
        return "row" if self.timeline.step.unit == "row" else f"unit of {self.timeline.name}"

    @property
    def slope_unit(self) -> tuple[str, float]:
        """The stretch of time in which a summary gives slopes: in words, and in units of `numbers`.

        It is the unit of periods or numbers. Dates get the year, or their step if they span under two years.
        """
        if self.scale.kind != "date":
            is_years = self.scale.kind != "period" and str(self.timeline.name).lower() in ("year", "years")
            return "year" if is_years else self.unit, 1
        days = float(self.numbers[-1] - self.numbers[0])
        return ("year", _DAYS_IN_YEAR) if days >= 2 * _DAYS_IN_YEAR else ("time step", days / (self.span - 1))

    def label(self, row: int) -> str:
        """A row's time as text."""
        return self.timeline.label(row)

    def date(self, row: int) -> str:
        """A row's time for a message, as in "year = 1990"."""
        return f"{self.timeline.name} = {self.label(row)}"

    def isolation_notes(self) -> list[str]:
        """A note on the row farthest from any other, if it is isolated: the bandwidth must span its gap."""
        distances = nearest_distances(self.periods)
        row = int(np.argmax(distances))
        if distances[row] <= max(
            _ISOLATED_STEPS * np.median(np.diff(self.periods)), _ISOLATED_SHARE * self.span
        ):
            return []
        return [
            f"The row at {self.date(row)} is isolated, {distances[row]:,.0f} periods from the nearest other. "
            "No fit can be narrower than that, so the trend may be oversmoothed and its band far too wide. "
            "Correct that date, or leave the row out."
        ]

    @cached_property
    def numbers(self) -> Array:
        """The times as numbers on the axis of a curve."""
        return self.scale.numbers(pd.Series(self.timeline.times), self.timeline.name)

    def periods_at(self, numbers: Array) -> Array:
        """Points on the axis as periods: whole at the observed times, and in proportion between them."""
        return np.interp(numbers, self.numbers, self.periods)

    def in_sample_order(self, values: Array) -> Array:
        result = np.empty_like(values)
        result[self.rows] = values
        return result


class PredictionRows(NamedTuple):
    """Rows to predict: the labels of all, and the times and regressors of the `usable` ones."""

    labels: pd.Index
    usable: Array  # True for the rows that are complete and lie within the sample's time
    times: Array
    x: Array


def prediction_rows(new: DataLike | None, sample: Sample, series: TimeSeries, axis: Axis) -> PredictionRows:
    """The rows of new data, or of the sample if `new` is None. Warns of times outside the sample."""
    if new is None:
        times = series.in_sample_order(series.numbers)
        return PredictionRows(sample.index, np.ones(sample.nobs, dtype=bool), times, sample.controls)
    rows, name = sample.recipe.new_rows(new, ()), series.timeline.name
    values = _new_times(rows.frame, sample, series.timeline)
    if values.notna().any():
        values = pd.Series(Timeline.of(values, name, "observed").times)
    times = series.scale.numbers(values, name)
    usable = rows.complete & (times >= axis.low) & (times <= axis.high)
    outside = rows.complete & ((times < axis.low) | (times > axis.high))
    if not usable.any():
        axis.require_inside(times[outside], "The new data")
    elif outside.any():
        warn(
            f"{outside.sum():,} of the new rows lie outside the sample, {axis.show(axis.low)} to "
            f"{axis.show(axis.high)}. The trend is not extrapolated, so their predictions are NaN.",
            DataWarning,
        )
    return PredictionRows(rows.frame.index, usable, times[usable], rows.controls[:, usable])


def _new_times(frame: pd.DataFrame, sample: Sample, timeline: Timeline) -> pd.Series:
    """The time of each new row: its time column, else its index, else its label's place in the sample."""
    if has_column(frame, timeline.name):
        return column(frame, timeline.name)
    dated = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
    numbered = timeline.step.unit == "row" and sample.index.equals(pd.Index(sample.positions))
    if dated or numbered:
        return frame.index.to_series()
    if timeline.step.unit == "row" and sample.index.is_unique and frame.index.isin(sample.index).all():
        return pd.Series(sample.positions[sample.index.get_indexer(frame.index)])
    raise ValueError(f"The new data need the time of each row. Give them a column {timeline.name!r}.")
