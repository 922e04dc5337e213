"""Which entity and which period each row of a frame belongs to."""

import re
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from unifinf._checks import listing
from unifinf._typing import PerRow
from unifinf.design.columns import Labels
from unifinf.design.dates import holds_dates
from unifinf.design.frames import name_of, per_row
from unifinf.design.timeline import Calendar, Timeline
from unifinf.exceptions import DataWarning, warn

_TIME_NAME = re.compile(r"year|yr|quarter|qtr|month|week|day|date|time|period|wave", re.IGNORECASE)


class RowOrder:
    """Entity and time, from the options, else from the index, else from the order of the rows."""

    def __init__(self, frame: pd.DataFrame, entity: PerRow, time: PerRow, freq: Any) -> None:
        self._index = frame.index
        self.freq = freq
        self._time = None if time is None else per_row(frame, time, "time")
        self.time_is_given = time is not None
        self.entity = None
        if entity is not None:
            labels = per_row(frame, entity, "entity")
            self.entity = Labels.of(labels, name_of(labels, "entity"))
        if freq is not None and not self.has_time:
            raise ValueError("freq needs a time variable. Pass time=, or give the data a date index.")

    @cached_property
    def _time_levels(self) -> list[int]:
        """The levels of the index that hold dates; else the numbers beside the entity, as in a panel."""
        index = self._index
        if not isinstance(index, pd.MultiIndex):
            return [0] * holds_dates(index)
        others = [k for k, name in enumerate(index.names) if self.entity is None or name != self.entity.name]
        dated = [k for k in others if holds_dates(index.levels[k])]
        if dated or index.nlevels != 2 or len(others) != 1:
            return dated
        return [k for k in others if index.names[k] is not None and index.levels[k].dtype.kind in "iuf"]

    @property
    def has_time(self) -> bool:
        """Whether anything but the order of the rows tells the time."""
        return self.time_is_given or bool(self._time_levels)

    @property
    def times(self) -> pd.Series:
        """The time of each row as the user wrote it, if `has_time`."""
        if self._time is not None:
            return self._time
        if len(self._time_levels) > 1:
            names = listing(self._index.names[k] for k in self._time_levels)
            raise ValueError(f"The index has several levels of dates ({names}). Name one in time=.")
        return self._index.get_level_values(self._time_levels[0]).to_series()

    @cached_property
    def timeline(self) -> Timeline:
        if not self.has_time:
            self._warn_if_index_disagrees()
            return Timeline.of_rows(len(self._index), self.entity)
        times = self.times
        if self.time_is_given:
            return Timeline.of(times, name_of(times, "time"), self.freq)
        own_freq = self._index.freq if isinstance(self._index, pd.DatetimeIndex) else None
        return Timeline.of(times, name_of(times, "date"), own_freq if self.freq is None else self.freq)

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar(self.timeline, self.entity)

    def _warn_if_index_disagrees(self) -> None:
        """An index that holds no dates may still say that the rows are not one series in order."""
        index = self._index
        if index.nlevels > 1 and self.entity is None:
            problem = f"the data have a MultiIndex ({listing(index.names)}), as a stack of series would"
            remedy = "Name its levels in time= and, for a panel, entity="
        elif index.nlevels == 1 and _TIME_NAME.fullmatch(str(index.name)) and not self._rises_evenly():
            problem = f"the index {index.name!r} does not rise in even steps"
            remedy = f"Pass time={index.name!r}"
        else:
            return
        warn(
            f"The order of the rows is taken as time, but {problem}. {remedy}; or, if the order of the rows "
            "is right, pass data.reset_index().",
            DataWarning,
        )

    def _rises_evenly(self) -> bool:
        if self._index.dtype.kind not in "iuf":
            return True
        values = pd.Series(self._index.to_numpy(dtype=float, na_value=np.nan))
        steps = (values if self.entity is None else values.groupby(self.entity.codes)).diff().dropna()
        return len(steps) == 0 or 0 < steps.max() < 1.5 * steps.min()
