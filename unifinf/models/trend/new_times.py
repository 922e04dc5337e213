"""New data for a fitted trend: the time and the regressors of each row."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from unifinf._typing import Array
from unifinf.data.frames.tables import column, has_column
from unifinf.data.sample import Sample
from unifinf.data.time.timeline import Timeline
from unifinf.exceptions import DataWarning, warn
from unifinf.models.trend.time_series import TimeSeries
from unifinf.models.trend.trend_curve import Smoothing


class TrendRows(NamedTuple):
    """The labels of all rows, and the times and regressors of the `usable` ones."""

    labels: pd.Index
    usable: Array
    times: Array
    x: Array


def new_rows(new: Any, sample: Sample, series: TimeSeries, smoothing: Smoothing) -> TrendRows:
    """Rows are usable if complete and within the sample's time. None stands for the sample itself."""
    if new is None:
        times = series.in_sample_order(series.numbers)
        return TrendRows(sample.index, np.ones(sample.nobs, dtype=bool), times, sample.controls)
    rows, name = sample.recipe.new_rows(new, ()), series.timeline.name
    values = _new_times(rows.frame, sample, series.timeline)
    if values.notna().any():
        values = pd.Series(Timeline.of(values, name, "observed").times)
    times = series.scale.numbers(values, name)
    usable = _inside(times, rows.complete & ~np.isnan(times), smoothing)
    return TrendRows(rows.frame.index, usable, times[usable], rows.controls[:, usable])


def _new_times(frame: pd.DataFrame, sample: Sample, timeline: Timeline) -> pd.Series:
    if has_column(frame, timeline.name):
        return column(frame, timeline.name)
    dated = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
    numbered = timeline.step.unit == "row" and sample.index.equals(pd.Index(sample.positions))
    if dated or numbered:
        return frame.index.to_series()
    if timeline.step.unit == "row" and sample.index.is_unique and frame.index.isin(sample.index).all():
        return pd.Series(sample.positions[sample.index.get_indexer(frame.index)])
    raise ValueError(f"The new data need the time of each row. Give them a column {timeline.name!r}.")


def _inside(times: Array, complete: Array, smoothing: Smoothing) -> Array:
    axis = smoothing.axis
    outside = complete & ((times < axis.low) | (times > axis.high))
    usable: Array = complete & ~outside
    if not usable.any():
        axis.require_inside(times[outside], "The new data")
    elif outside.any():
        warn(
            f"{outside.sum():,} of the new rows lie outside the sample, {axis.show(axis.low)} to "
            f"{axis.show(axis.high)}. The trend is not extrapolated, so their predictions are NaN.",
            DataWarning,
        )
    return usable
