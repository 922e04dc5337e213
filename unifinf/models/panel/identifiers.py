"""Reading a panel's entity and time from the index of its data."""

import re

import pandas as pd

from unifinf._typing import PerRow
from unifinf.data.frames.columns import is_date, same_groups
from unifinf.data.frames.tables import has_column, per_row
from unifinf.data.sample import Sample
from unifinf.data.time.timeline import as_times
from unifinf.exceptions import DataWarning, warn

_TIME_NAME = re.compile(r"t|time|date|period|wave|f?year|yr|quarter|qtr|month|week|day", re.IGNORECASE)
_ENTITY_NAME = re.compile(r"[a-z]?id|code|entity|unit|firm|person|household|country|state", re.IGNORECASE)


def identifiers(frame: pd.DataFrame, entity: PerRow, time: PerRow) -> tuple[PerRow, PerRow]:
    """Entity and time, from the options, else from the levels of the index that those leave."""
    if frame.index.nlevels == 2 and (entity is None or time is None):
        spare = _levels(frame)
        for option, given in (("entity", entity), ("time", time)):
            if given is not None:
                values = per_row(frame, given, option)
                spare = [level for level in spare if not same_groups(level, values)]
        if len(spare) == 2:
            _check_order(*spare)
        if entity is None and spare:
            entity = spare[0]
        if time is None and spare:
            time = spare[-1]
    if entity is None:
        raise ValueError(
            "A panel needs to know each row's entity. Pass entity= and time=, or give the data an "
            "(entity, time) MultiIndex."
        )
    return entity, time


def _levels(frame: pd.DataFrame) -> list[pd.Series]:
    return [pd.Series(frame.index.get_level_values(k), index=frame.index) for k in range(frame.index.nlevels)]


def _check_order(first: pd.Series, second: pd.Series) -> None:
    likeness = _likeness_to_time(first), _likeness_to_time(second)
    names = ", ".join(str(level.name or "unnamed") for level in (first, second))
    reading = f"A panel's index is read as (entity, time), but in ({names}) the first level"
    remedy = "data.swaplevel(), or name the levels in entity= and time=."
    if likeness == (1, 0):  # identifiers may well run from 2001
        if not _is_named(first, _ENTITY_NAME):
            warn(f"{reading} has values that could be years. If it is the time, pass {remedy}", DataWarning)
    elif likeness[0] > likeness[1]:
        raise ValueError(f"{reading} looks like the time. Pass {remedy}")


def _is_named(level: pd.Series, pattern: re.Pattern[str]) -> bool:
    return any(pattern.fullmatch(word) for word in re.split(r"[\W_]", str(level.name)))


def _likeness_to_time(level: pd.Series) -> int:
    """Dates count most, then a name such as "year", then values that could be years."""
    is_named = _is_named(level, _TIME_NAME)
    try:
        times = pd.Series(as_times(pd.Series(level.unique()), "time"))
    except (ValueError, TypeError):
        return 2 if is_named else -1
    if is_date(times):
        return 3
    return 2 if is_named else int(times.dropna().between(1500, 2200).all())


def with_identifiers(frame: pd.DataFrame, sample: Sample) -> pd.DataFrame:
    """New data with columns for the entity and the time, where the fit read those from an unnamed index."""
    assert sample.entity is not None and sample.timeline is not None
    if frame.index.nlevels != sample.index.nlevels or sample.timeline.step.unit == "row":
        return frame
    wanted = {sample.entity.name: sample.entity.codes, sample.timeline.name: sample.timeline.periods}
    found = {}
    for k, level in enumerate(_levels(frame)):
        own = pd.Series(sample.index.get_level_values(k))
        if (
            own.name is None
            and own.dtype.kind == level.dtype.kind
            and not isinstance(frame.index, pd.RangeIndex)
        ):
            for name, codes in wanted.items():
                if not has_column(frame, name) and same_groups(own, pd.Series(codes)):
                    found[name] = level.array
    return frame.assign(**found)
