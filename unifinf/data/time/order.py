"""Which entity and which period each row of a frame belongs to."""

import copy
import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from unifinf._checks import listing
from unifinf._typing import Freq, PerRow
from unifinf.data.frames.columns import Labels, same_groups
from unifinf.data.frames.dates import holds_dates
from unifinf.data.frames.tables import name_of, per_row
from unifinf.data.time.timeline import Calendar, Step, Timeline
from unifinf.exceptions import DataWarning, warn

_TIME_NAME = re.compile(r"year|yr|quarter|qtr|month|week|day|date|time|period|wave", re.IGNORECASE)


class RowOrder:
    """Entity and time, from the options, else from the index, else from the order of the rows."""

    def __init__(
        self, frame: pd.DataFrame, entity: PerRow = None, time: PerRow = None, freq: Freq | Step = None
    ) -> None:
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
    def _other_levels(self) -> list[int]:
        """The levels of a MultiIndex other than the entity's, which is known by its name or its groups."""
        index, entity, levels = self._index, self.entity, range(self._index.nlevels)
        if entity is None:
            return list(levels)
        known = entity.codes >= 0
        own = [k for k in levels if index.names[k] == entity.name]
        own = own or [k for k in levels if same_groups(index.codes[k][known], entity.codes[known])]
        return [k for k in levels if k not in own[:1]]

    @cached_property
    def _time_levels(self) -> list[int]:
        """The levels of the index that hold dates; else the numeric level of an (entity, time) index."""
        index = self._index
        if not isinstance(index, pd.MultiIndex):
            return [0] * holds_dates(index)
        others = self._other_levels
        dated = [k for k in others if holds_dates(index.levels[k])]
        if dated or index.nlevels != 2 or len(others) != 1:
            return dated
        return [k for k in others if index.names[k] is not None and index.levels[k].dtype.kind in "iuf"]

    @property
    def has_time(self) -> bool:
        """True if time= or the index gives the time. Otherwise the order of the rows does."""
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

    def with_implied_entity(self, effects: Sequence[Labels]) -> "RowOrder":
        """If times repeat, the one absorbed effect within which they do not is the entity."""
        if self.entity is not None or not self.has_time or self.calendar.is_unique:
            return self
        found = [labels for labels in effects if Calendar(self.timeline, labels).is_unique]
        if len(found) != 1:
            return self
        order = copy.copy(self)
        order.entity, order.calendar = found[0], Calendar(self.timeline, found[0])
        return order

    def may_be_out_of_order(self, *, is_grouped: bool) -> bool:
        """Whether a row's neighbour may not be its own past. A call that `is_grouped` minds the entities."""
        if self.entity is not None and not is_grouped:
            return True
        if not self.has_time:
            return False
        periods = pd.Series(self.timeline.periods).where(self.timeline.periods >= 0)
        steps = (periods if self.entity is None else periods.groupby(self.entity.codes)).diff()
        # Among groups that are not known, time goes back once for each.
        return bool((steps < 0).sum() > (steps > 0).sum() / 2 * (is_grouped and self.entity is None))

    def _warn_if_index_disagrees(self) -> None:
        """Warn if row order is taken as time while the index suggests several series, or another order."""
        index = self._index
        if index.nlevels > 1 and self.entity is None:
            problem = f"the data have a MultiIndex ({listing(index.names)}), as a stack of series would"
            remedy = "Name its levels in time= and, for a panel, entity="
        elif index.nlevels == 1 and _TIME_NAME.fullmatch(str(index.name)) and not self._rises_evenly(index):
            problem = f"the index {index.name!r} does not rise in even steps"
            remedy = f"Pass time={index.name!r}"
        elif index.nlevels > 1 and not self._rises_evenly(self._possible_time()):
            problem = f"the index ({listing(index.names)}) does not rise in even steps within each entity"
            remedy = "Pass time="
        else:
            return
        warn(
            f"The order of the rows is taken as time, but {problem}. {remedy}; or, if the order of the rows "
            "is right, pass data.reset_index().",
            DataWarning,
        )

    def _possible_time(self) -> pd.Index:
        """The index levels that could be time, such as year and quarter, as one count; empty if none."""
        levels = [self._index.get_level_values(k) for k in self._other_levels]
        levels = [level for level in levels if level.dtype.kind in "iuf" and self._could_be_time(level)]
        if len(levels) < 2:
            return levels[0] if levels else pd.Index([], dtype=object)
        return pd.Index(pd.MultiIndex.from_arrays(levels).factorize(sort=True)[0])

    def _could_be_time(self, level: pd.Index) -> bool:
        """True if the level varies within an entity, and has repeated values or a name like "year"."""
        assert self.entity is not None
        is_shared = not level.is_unique or bool(_TIME_NAME.fullmatch(str(level.name)))
        return is_shared and pd.Series(level).groupby(self.entity.codes).nunique().max() > 1

    def _rises_evenly(self, times: pd.Index) -> bool:
        """False if, within entities, numeric times fall or one step is 1.5 times another or more."""
        if times.dtype.kind not in "iuf":
            return True
        values = pd.Series(times.to_numpy(dtype=float, na_value=np.nan))
        steps = (values if self.entity is None else values.groupby(self.entity.codes)).diff().dropna()
        return len(steps) == 0 or 0 < steps.max() < 1.5 * steps.min()


def require_one_series(frame: pd.DataFrame, time: PerRow, remedy: str) -> None:
    """Refuse repeated times before a lag in the formula does, since its message would suggest entity=."""
    if len(frame) and RowOrder(frame, time=time).has_time:
        RowOrder(frame, time=time, freq="observed").calendar.require_unique(remedy)
