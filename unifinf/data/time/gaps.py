"""The warning for gaps in time which suggest that the inferred step is not the one the user means."""

import numpy as np
import pandas as pd

from unifinf._typing import Array
from unifinf.data.frames.columns import Labels
from unifinf.data.time.timeline import Timeline

# Limits on the share of times that follow a gap. In daily data, holidays come to 4% and weekends to 20%.
_NOTABLE_SHARE = 1 / 8
_LARGE_SHARE = 0.3
_NEARLY_ALL = 0.75
_FEWEST_GAPS = 3
_OBSERVED_HINT = "If successive values are one step apart, pass freq='observed'."


def step_warning(timeline: Timeline, entity: Labels | None, *, has_lags: bool = False) -> str:
    """The text of a warning that the step of time looks wrong, or "" if it looks right.

    Fewer gaps are tolerated if the formula `has_lags`, since each gap then drops a row.
    """
    if timeline.step.unit in ("row", "observed"):
        return ""
    found = None if _has_every_period(timeline.periods) else _empty_periods(timeline, has_lags)
    if found is None and entity is not None:
        found = _gaps_within_entities(timeline, entity, _LARGE_SHARE if has_lags else _NEARLY_ALL)
    if found is None:
        return ""
    return (
        f"One step of {timeline.name} is taken to be {timeline.step}, {found[0]}, and lags do not reach "
        f"across empty periods. {found[1]} If the gaps are real, give the step as freq=."
    )


def _has_every_period(periods: Array) -> bool:
    """True if every period from the first to the last has a row. It needs no sort."""
    last = int(periods.max())
    if last >= len(periods):
        return False
    seen = np.zeros(last + 2, dtype=bool)  # a missing time marks the spare place at the end
    seen[periods] = True
    return bool(seen[:-1].all())


def _empty_periods(timeline: Timeline, has_lags: bool) -> tuple[str, str] | None:
    """A finding and its remedy, if the periods that have no row are suspicious; else None.

    They are if the times look like coded dates (199012); if over 75% of the periods are empty; or if
    evenly spaced gaps follow over 1/8 of the times. With lags, so are any gaps after over 30% of the
    times, and evenly spaced gaps that typically skip two periods or more.
    """
    steps = np.diff(np.sort(timeline.periods[timeline.periods >= 0]))
    steps = steps[steps > 0]
    gaps = np.flatnonzero(steps > 1)
    if len(gaps) == 0:
        return None
    if timeline.step.unit == "number" and (layout := _date_layout(timeline.times)):
        return f"but its values look like dates coded as {layout}", f"Convert them to dates. {_OBSERVED_HINT}"
    share, empty = len(gaps) / len(steps), 1 - (len(steps) + 1) / (steps.sum() + 1)
    finding = f"which leaves {empty:.0%} of the periods empty"
    is_notable = share > _NOTABLE_SHARE or (has_lags and np.median(steps[gaps]) > 2)
    drops_many_rows = has_lags and len(gaps) >= _FEWEST_GAPS and share > _LARGE_SHARE
    if is_notable and len(gaps) > _FEWEST_GAPS and _evenly_spaced(gaps):
        finding += f", with a gap after every {np.median(np.diff(gaps)):.0f} values"
    elif not drops_many_rows and (len(gaps) < 2 or empty <= _NEARLY_ALL):
        return None
    return finding, _zone_hint(timeline.times) + _OBSERVED_HINT


def _evenly_spaced(gaps: Array) -> bool:
    """True if 75% of the distances between gaps are within 10% of their median, which is above 1."""
    runs = np.diff(gaps)
    usual = np.median(runs)
    return bool(usual > 1 and np.mean(np.abs(runs - usual) <= 0.1 * usual) >= 0.75)


def _zone_hint(times: pd.Index) -> str:
    if getattr(times, "tz", None) is None or (times.dropna().hour == 0).all():
        return ""
    return "If these are another time zone's days, convert them with tz_convert. "


def _date_layout(times: pd.Index) -> str | None:
    """The layout, such as "yyyyq" for 19504, if the numbers are coded dates of the years 1500 to 2200."""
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


def _gaps_within_entities(timeline: Timeline, entity: Labels, tolerated: float) -> tuple[str, str] | None:
    """A finding and its remedy, if over the `tolerated` share of an entity's successive rows skip a period.

    Entities observed in alternate years, say, fill each other's gaps and so shorten the inferred step.
    """
    span = int(timeline.periods.max()) + 1
    if len(entity.codes) * (1 + tolerated) >= span * len(entity.levels) or span * len(entity.levels) >= 2**61:
        return None  # too few empty cells for so many gaps, or the keys below would overflow
    known = (timeline.periods >= 0) & (entity.codes >= 0)
    # Entities are set two spans apart, so that a step from one to the next exceeds the span.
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
