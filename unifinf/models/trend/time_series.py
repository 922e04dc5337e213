"""The sample of a trend model in time order."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from unifinf._checks import check_size
from unifinf._typing import Array
from unifinf.data.frames.columns import Scale
from unifinf.data.sample import Sample
from unifinf.data.time.timeline import Calendar, Timeline
from unifinf.models.trend.local_polynomial import isolation

FEWEST_ROWS = 10
_PERIODS = {"Y": "year", "A": "year", "Q": "quarter", "M": "month", "W": "week", "D": "day"}
# A row is stray if its nearest neighbour is further than this many usual steps, and this share of the span.
_STRAY_STEPS, _STRAY_SHARE = 6, 0.015


def on_own_step(sample: Sample) -> Sample:
    """If no row follows another, as for a quarterly column in a monthly frame, count the rows' own steps."""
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
            return _PERIODS.get(str(self.scale.detail).split("-")[0], "period")
        if self.scale.kind == "date":
            return "day"
        return "row" if self.timeline.step.unit == "row" else f"unit of {self.timeline.name}"

    def stray_notes(self) -> list[str]:
        """Names the most isolated row, if it keeps every fit wide: each must reach it from a neighbour."""
        distances = isolation(self.periods)
        row = int(np.argmax(distances))
        if distances[row] <= max(_STRAY_STEPS * np.median(np.diff(self.periods)), _STRAY_SHARE * self.span):
            return []
        return [
            f"The row at {self.timeline.name} = {self.timeline.times[[row]].astype(str)[0]} is isolated, "
            f"{distances[row]:,.0f} periods from the nearest other. No fit can be narrower than that, so the "
            "trend may be oversmoothed and its band far too wide. Correct that date, or leave the row out."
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
