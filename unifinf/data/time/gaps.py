"""Gaps in time which suggest that the inferred step is not the one that the user means."""

import numpy as np
import pandas as pd

from unifinf._typing import Array
from unifinf.data.frames.columns import Labels
from unifinf.data.time.timeline import Timeline

# Shares of the rows that follow a gap. Holidays in trading days come to 4%, and weekends to 20%.
_NOTABLE_SHARE = 1 / 8
_LARGE_SHARE = 0.3
_NEARLY_ALL = 0.75
_FEWEST_GAPS = 3
_OBSERVED = "If successive values are one step apart, pass freq='observed'."


def doubt_about_step(timeline: Timeline, entity: Labels | None, *, costs_rows: bool = False) -> str:
    """What is odd about the gaps, with the remedy; or nothing. Less will do where each gap costs a row."""
    if timeline.step.unit in ("row", "observed"):
        return ""
    found = None if _is_full(timeline.periods) else _in_calendar(timeline, costs_rows)
    if found is None and entity is not None:
        found = _within_entities(timeline, entity, _LARGE_SHARE if costs_rows else _NEARLY_ALL)
    if found is None:
        return ""
    return (
        f"One step of {timeline.name} is taken to be {timeline.step}, {found[0]}, and lags do not reach "
        f"across empty periods. {found[1]} If the gaps are real, give the step as freq=."
    )


def _is_full(periods: Array) -> bool:
    """Whether every period has a row, found without sorting."""
    last = int(periods.max())
    if last >= len(periods):
        return False
    seen = np.zeros(last + 2, dtype=bool)  # a missing time marks the spare place at the end
    seen[periods] = True
    return bool(seen[:-1].all())


def _in_calendar(timeline: Timeline, costs_rows: bool) -> tuple[str, str] | None:
    """Periods in which there is no row at all."""
    steps = np.diff(np.sort(timeline.periods[timeline.periods >= 0]))
    steps = steps[steps > 0]
    gaps = np.flatnonzero(steps > 1)
    if len(gaps) == 0:
        return None
    if timeline.step.unit == "number" and (layout := _date_code(timeline.times)):
        return f"but its values look like dates coded as {layout}", f"Convert them to dates. {_OBSERVED}"
    share, empty = len(gaps) / len(steps), 1 - (len(steps) + 1) / (steps.sum() + 1)
    finding = f"which leaves {empty:.0%} of the periods empty"
    is_notable = share > _NOTABLE_SHARE or (costs_rows and np.median(steps[gaps]) > 2)
    is_costly = costs_rows and len(gaps) >= _FEWEST_GAPS and share > _LARGE_SHARE
    if is_notable and len(gaps) > _FEWEST_GAPS and _recur(gaps):
        finding += f", with a gap after every {np.median(np.diff(gaps)):.0f} values"
    elif not is_costly and (len(gaps) < 2 or empty <= _NEARLY_ALL):
        return None
    return finding, _zone_remedy(timeline.times) + _OBSERVED


def _recur(gaps: Array) -> bool:
    """Whether most gaps come at even intervals, give or take the length of a month."""
    runs = np.diff(gaps)
    usual = np.median(runs)
    return bool(usual > 1 and np.mean(np.abs(runs - usual) <= 0.1 * usual) >= 0.75)


def _zone_remedy(times: pd.Index) -> str:
    if getattr(times, "tz", None) is None or (times.dropna().hour == 0).all():
        return ""
    return "If these are another time zone's days, convert them with tz_convert. "


def _date_code(times: pd.Index) -> str | None:
    """The layout of numbers such as 19504 or 1950.12, whose last digits count within a year."""
    if times.min() < 1500:
        return None
    values = times.dropna().unique().to_numpy(dtype=float)
    for layout, scale, width, most in (
        ("yyyyq", 1, 10, 4),
        ("yyyy.q", 10, 10, 4),
        ("yyyymm", 1, 100, 12),
        ("yyyy.mm", 100, 100, 12),
        ("yyyymmdd", 1, 10_000, 1231),
    ):
        codes = np.rint(values * scale)
        year, part = np.divmod(codes, width)
        fits = (year >= 1500) & (year <= 2200) & (part >= 1) & (part <= most)
        if width == 10_000:
            fits &= (part > 100) & (part % 100 >= 1) & (part % 100 <= 31)
        if len(values) > 4 and fits.all() and np.abs(values * scale - codes).max() < 0.05:
            return layout
    return None


def _within_entities(timeline: Timeline, entity: Labels, tolerated: float) -> tuple[str, str] | None:
    """Entities that keep different calendars fill each other's gaps, and so shorten the step."""
    span = int(timeline.periods.max()) + 1
    if len(entity.codes) * (1 + tolerated) >= span * len(entity.levels) or span * len(entity.levels) >= 2**61:
        return None  # too full for many gaps, or too long to count
    known = (timeline.periods >= 0) & (entity.codes >= 0)
    # With twice the span between entities, no step from one to the next passes for a gap.
    steps = np.diff(np.sort(entity.codes[known].astype(np.int64) * 2 * span + timeline.periods[known]))
    steps = steps[(steps > 0) & (steps < span)]
    gaps = steps[steps > 1]
    if len(gaps) < _FEWEST_GAPS or len(gaps) <= tolerated * len(steps):
        return None
    return (
        f"but {len(gaps) / len(steps):.0%} of the successive rows of one {entity.name} lie further apart "
        f"(typically {np.median(gaps):.0f} steps)",
        "If entities keep different calendars, pass a time= that counts their own periods, such as the "
        "fiscal year or the number of the wave.",
    )
