"""Signs that the rows are not one series, oldest first, although their order is taken as time."""

import re
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from unifinf._typing import Array
from unifinf.data.frames.columns import Labels
from unifinf.data.frames.dates import holds_dates
from unifinf.data.time.timeline import as_times

_COUNTS_TIME = re.compile(r"(.*[_ .])?(year|yr|date|period|wave)|time", re.IGNORECASE)
_CALENDAR = re.compile(
    r"year|month|quarter|week|date|period|season|decade|hour|wave|time|(?<![a-z])(yr|qtr|day|dow|q|m|t)(?![a-z])",
    re.IGNORECASE,
)
_MOST_ROWS = 5_000
_FEWEST_BLOCKS = 5
_IF_RIGHT = "If the order of the rows is right, pass time=np.arange(len(data))."


def row_order_warning(
    frame: pd.DataFrame,
    entity: Labels | None,
    units: Sequence[Labels],
    dummies: Sequence[Labels],
    *,
    is_grouped: bool = False,
) -> str:
    """The text of a warning for lags that are taken by row, or "" if nothing speaks against that.

    `units` are the absorbed effects and the clusters, and `dummies` the formula's other groups. If the lags
    are `is_grouped` by the user, times may start again.
    """
    steps = {name: _steps(times, entity) for name, times in _clocks(frame.iloc[:_MOST_ROWS])}
    if any(len(each) and (each > 0).all() for each in steps.values()):
        return ""
    falling = [name for name, each in steps.items() if (each < 0).sum() > (each > 0).sum()]
    if falling and not any((each >= 0).all() and each.any() for each in steps.values()):
        return (
            f"Lags are taken in the order of the rows, but {falling[0]} falls from row to row, so they may "
            f"run backwards. Pass time={falling[0]!r}. {_IF_RIGHT}"
        )
    if is_grouped:
        return ""
    if entity is None and (found := [*filter(_could_be_entity, units), *filter(_is_stacked, dummies)]):
        return (
            f"Lags are taken in the order of the rows, so they cross from one {found[0].name} into the next. "
            f"For a panel, name it in entity=, with time=. {_IF_RIGHT}"
        )
    if steps and all((each < 0).any() for each in steps.values()):
        name = next(iter(steps))
        return (
            f"Lags are taken in the order of the rows, but {name} goes back in time between some of them. "
            f"Pass time={name!r} and, for a panel, entity=. {_IF_RIGHT}"
        )
    return ""


def _clocks(frame: pd.DataFrame) -> Iterator[tuple[str, Array]]:
    """The columns that tell the time, as ranks: dates of any make, and whole numbers called year or so."""
    for name, values in frame.items():
        if values.dtype.kind in "iuf":
            if _COUNTS_TIME.fullmatch(str(name)) and (values.dropna() % 1 == 0).all():
                yield str(name), values.to_numpy(dtype=float, na_value=np.nan)
        elif values.dtype.kind in "MO" and holds_dates(pd.Index(values)):
            yield str(name), _dates(values).rank().to_numpy(dtype=float)


def _dates(values: pd.Series) -> pd.Series:
    try:
        return pd.Series(as_times(values, ""))
    except ValueError:
        pass
    with warnings.catch_warnings():  # only their order matters, so take the reading that fits more of them
        warnings.simplefilter("ignore")
        texts = values.astype(str)
        readings = [
            pd.to_datetime(texts, errors="coerce", dayfirst=first, utc=True) for first in (False, True)
        ]
    return max(readings, key=pd.Series.count)


def _steps(times: Array, entity: Labels | None) -> Array:
    values = pd.Series(times)
    return (
        (values if entity is None else values.groupby(entity.codes[: len(times)])).diff().dropna().to_numpy()
    )


def _could_be_entity(labels: Labels) -> bool:
    """False for a part of the calendar, such as the month, which the lags of one series rightly cross."""
    is_date = labels.levels.dtype.kind == "M" or isinstance(labels.levels, pd.PeriodIndex)
    return len(labels.levels) > 1 and not is_date and not _CALENDAR.search(labels.name)


def _is_stacked(labels: Labels) -> bool:
    """True if the rows come in one block for each level, and in more blocks than a series has regimes."""
    blocks = 1 + int(np.count_nonzero(np.diff(labels.codes)))
    return _could_be_entity(labels) and _FEWEST_BLOCKS <= blocks == len(np.unique(labels.codes))
