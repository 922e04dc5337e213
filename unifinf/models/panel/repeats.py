"""Which period of one variable another repeats, as a lag or a change that was made by hand does."""

from collections.abc import Iterator

import numpy as np

from unifinf._typing import Array

_MOST_ROWS = 20_000
_OFFSETS = range(-5, 3)
_FEWEST_PAIRS = 20  # with fewer, chance alone could give a line, or the same order
_EXACT, _ROUNDING = 1e-6, 1e-12


class Repeats:
    """Compares variables that have a value for each row of the data, on some whole entities."""

    def __init__(self, entity: Array, time: Array) -> None:
        is_chosen = entity % -(-len(entity) // _MOST_ROWS) == 0
        rows = np.flatnonzero(is_chosen & (entity >= 0) & (time >= 0))
        self._rows = rows[np.lexsort((time[rows], entity[rows]))]
        self._places = {k: _places(entity[self._rows], time[self._rows], k) for k in _OFFSETS}

    def offset(self, values: Array, source: Array) -> int | None:
        """The latest period of the source in the values, negative if earlier; None if they differ."""
        pairs = self._pairs(values[self._rows], source[self._rows])
        # The best match, since a persistent variable is nearly a line in each of its lags.
        share, lag = min((max(_unexplained(first, second), _ROUNDING), -k) for k, first, second in pairs)
        return -lag if share < _EXACT else None

    def _pairs(self, values: Array, source: Array) -> Iterator[tuple[int, Array, Array]]:
        values, source = (np.where(np.isfinite(each), each, np.nan) for each in (values, source))
        change, source_change = (each - self._shifted(each, -1) for each in (values, source))
        where_on = np.where(values == 0, np.nan, values)
        for k in _OFFSETS:
            shifted = self._shifted(source, k)
            yield k, values, shifted
            yield k, values, self._shifted(source_change, k)
            yield k, change, shifted
            if k < 0 and (values == 0).any():  # a lag times a dummy
                yield k, where_on, shifted

    def _shifted(self, values: Array, offset: int) -> Array:
        return np.append(values, np.nan)[self._places[offset]]


def _places(entity: Array, time: Array, offset: int) -> Array:
    """The row so many periods on, or -1. Never across a gap, where a shift by rows is another lag."""
    places = np.clip(np.arange(len(time)) + offset, 0, len(time) - 1)
    is_unbroken = (entity[places] == entity) & (time[places] - time == offset)
    return np.where(is_unbroken & (places - np.arange(len(time)) == offset), places, -1)


def _unexplained(first: Array, second: Array) -> float:
    """The share of variance that a line leaves, in the values or else in their ranks."""
    known = ~np.isnan(first + second)
    first, second = first[known], second[known]
    if len(first) < _FEWEST_PAIRS or np.ptp(first) == 0 or np.ptp(second) == 0:
        return 1.0
    share = _left_by_line(first, second)
    if _ROUNDING < share < 0.75:
        ranks = (np.unique(each, return_inverse=True)[1] for each in (first, second))
        return min(share, _left_by_line(*ranks))
    return share


def _left_by_line(first: Array, second: Array) -> float:
    return float(1 - np.corrcoef(first, second)[0, 1] ** 2)
