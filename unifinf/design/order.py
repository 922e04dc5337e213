"""Which entity and which period each row of a frame belongs to."""

from functools import cached_property
from typing import Any

import pandas as pd

from unifinf._typing import PerRow
from unifinf.design.columns import Labels
from unifinf.design.frames import name_of, per_row
from unifinf.design.timeline import Calendar, Timeline


class RowOrder:
    """Entity and time, from the options, else from a date index, else from the order of the rows."""

    def __init__(self, frame: pd.DataFrame, entity: PerRow, time: PerRow, freq: Any) -> None:
        self._frame = frame
        self.freq = freq
        self._time = None if time is None else per_row(frame, time, "time")
        self.time_is_given = time is not None
        self.entity = None
        if entity is not None:
            labels = per_row(frame, entity, "entity")
            self.entity = Labels.of(labels, name_of(labels, "entity"))
        if freq is not None and not self.has_time:
            raise ValueError("freq needs a time variable. Pass time=, or give the data a date index.")

    @property
    def has_time(self) -> bool:
        """Whether anything but the order of the rows tells the time."""
        return self.time_is_given or isinstance(self._frame.index, pd.DatetimeIndex | pd.PeriodIndex)

    @cached_property
    def timeline(self) -> Timeline:
        if self._time is not None:
            return Timeline.of(self._time, name_of(self._time, "time"), self.freq)
        index = self._frame.index
        if not self.has_time:
            return Timeline.of_rows(len(index), self.entity)
        own_freq = index.freq if isinstance(index, pd.DatetimeIndex) else None
        times = index.to_series()
        return Timeline.of(times, name_of(times, "date"), own_freq if self.freq is None else self.freq)

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar(self.timeline, self.entity)
