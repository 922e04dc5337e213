"""Recognising lags and changes that were made by hand, from their values and whatever they are called."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from unifinf._typing import Array

_MOST_ROWS = 20_000
LAGS, LAGS_AND_LEADS = range(-5, 0), range(-5, 3)
# With fewer pairs, chance alone could give a line or the same order. A tiny panel may show a line in four.
_FEWEST_PAIRS, _FEWEST_IN_TINY_PANEL = 20, 4
# The share of variance that a match may leave unexplained, and that which is only rounding.
_EXACT, _ROUNDING = 1e-6, 1e-12


class Match(NamedTuple):
    """A variable is `slope` times the source `offset` periods on, or a monotone function of it."""

    offset: int
    slope: float
    # "same"; "change", of the source; "level", if the source is its change; or "product", with a dummy.
    relation: str


class LagDetector:
    """Compares variables with a source in nearby periods. A large panel is judged by some whole entities."""

    def __init__(self, entity: Array, time: Array) -> None:
        is_chosen = entity % -(-len(entity) // _MOST_ROWS) == 0
        rows = np.flatnonzero(is_chosen & (entity >= 0) & (time >= 0))
        self.rows = rows[np.lexsort((time[rows], entity[rows]))][: 2 * _MOST_ROWS]
        self.entity, self._time = entity[self.rows], time[self.rows]
        # A subset may keep only every fifth period, which is then the distance between neighbours.
        self._step = max(int(np.gcd.reduce(np.diff(self._time)[np.diff(self.entity) == 0])), 1)
        self._places: dict[int, Array] = {}

    def _shifted(self, values: Array, offset: int) -> Array:
        """The values so many periods on. Never across a gap, where a shift by rows is another lag."""
        if offset not in self._places:
            own = np.arange(len(self.rows))
            places = np.clip(own + offset, 0, len(own) - 1)
            is_unbroken = (places - own == offset) & (self._time[places] - self._time == offset * self._step)
            self._places[offset] = np.where(is_unbroken & (self.entity[places] == self.entity), places, -1)
        return np.append(values, np.nan)[self._places[offset]]

    def match(self, values: Array, source: Array, offsets: range = LAGS_AND_LEADS) -> Match | None:
        """The best match, since a persistent variable is nearly a line in each of its lags."""
        best, found = _EXACT, None
        for offset, relation, first, second in self._pairs(values, source, offsets):
            fewest = np.clip(
                np.count_nonzero(self._places[offset] >= 0), _FEWEST_IN_TINY_PANEL, _FEWEST_PAIRS
            )
            share, slope = _monotone_fit(first, second, int(fewest))
            if max(share, _ROUNDING) < best:
                best, found = max(share, _ROUNDING), Match(offset, slope, relation)
        return found

    def _pairs(self, values: Array, source: Array, offsets: range) -> Iterator[tuple[int, str, Array, Array]]:
        values, source = (np.where(np.isfinite(each), each, np.nan)[self.rows] for each in (values, source))
        change, source_change = (each - self._shifted(each, -1) for each in (values, source))
        for offset in reversed(offsets):
            shifted = self._shifted(source, offset)
            yield offset, "same", values, shifted
            yield offset, "level", change, shifted
            if offset < -1:
                yield offset, "level", values - self._shifted(values, offset), shifted
            yield offset, "change", values, self._shifted(source_change, offset)
            if offset < 0 and (values == 0).any():
                yield offset, "product", np.where(values == 0, np.nan, values), shifted

    def are_filters(self, variables: Array, source: Array) -> Array:
        """For each variable (a row each), whether it is a linear function of the source in nearby periods."""
        found = np.zeros(len(variables), dtype=bool)
        for reach in (12, 4, 1):  # short or broken series allow only the shorter
            around = np.column_stack([self._shifted(source[self.rows], k) for k in range(-reach, reach + 1)])
            complete = ~np.isnan(around).any(axis=1)
            if np.count_nonzero(complete) >= around.shape[1] + 15:
                around, values = around[complete], variables[:, self.rows[complete]].T
                varies = np.ptp(values, axis=0) > 0
                around, values = around - around.mean(axis=0), values - values.mean(axis=0)
                left = values - around @ np.linalg.lstsq(around, values, rcond=1e-6)[0]
                found |= varies & ((left**2).sum(axis=0) < 1e-8 * (values**2).sum(axis=0))
        return found


def _monotone_fit(values: Array, source: Array, fewest: int) -> tuple[float, float]:
    """The share of variance that a line leaves, in the values or else in their ranks; and the slope."""
    known = ~np.isnan(values + source)
    values, source = values[known], source[known]
    if len(values) < fewest or np.ptp(values) == 0 or np.ptp(source) == 0:
        return 1.0, 0.0
    share, centered = _unexplained(values, source), source - source.mean()
    if _ROUNDING < share < 0.75 and len(values) >= _FEWEST_PAIRS:
        ranks = (np.unique(each, return_inverse=True)[1] for each in (values, source))
        share = min(share, _unexplained(*ranks))
    return share, float(values @ centered / (centered @ centered))


def _unexplained(first: Array, second: Array) -> float:
    first, second = first - first.mean(), second - second.mean()
    return float(1 - (first @ second) ** 2 / max((first @ first) * (second @ second), 1e-300))


def is_line_in(first: Array, second: Array) -> bool:
    """Whether one variable is a straight line in the other."""
    return _unexplained(first, second) < _EXACT
