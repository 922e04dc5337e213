"""Recognising the outcome's past in a variable by its values, whatever the variable is called."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from unifinf._typing import Array
from unifinf.models.panel.panel_problem import PanelProblem

_MOST_ROWS = 20_000
_LONGEST_LAG = 5
# With fewer pairs, chance alone would give a line, or the same order.
_FEWEST_FOR_LINE, _FEWEST_FOR_ORDER = 4, 20


class Echo(NamedTuple):
    """A variable that later repeats the outcome, or whose change does, times `slope`."""

    slope: float
    is_level: bool  # the outcome is a change, and the variable the level before it


class Echoes:
    """Compares variables with the outcome of earlier rows, on some whole entities of a large panel."""

    def __init__(self, problem: PanelProblem) -> None:
        order = problem.in_time_order
        order = order[problem.entity[order] % -(-problem.nobs // _MOST_ROWS) == 0]
        self.rows = problem.rows.order[order]  # where they stand in the sample
        self.entity, self._time = problem.entity[order], problem.time[order]
        self._outcome = problem.rows.y[order]
        # A subset may keep only every fifth period, which is then the distance between neighbours.
        self._step = max(int(np.gcd.reduce(np.diff(self._time)[np.diff(self.entity) == 0])), 1)
        self._starts = [self._runs(lag) for lag in range(1, _LONGEST_LAG + 1)]

    def _runs(self, lag: int) -> Array:
        """The rows that this many more of their entity follow without a gap."""
        unbroken = self._time[lag:] - self._time[:-lag] == lag * self._step
        return np.flatnonzero(unbroken & (self.entity[lag:] == self.entity[:-lag]))

    def find(self, values: Array) -> Echo | None:
        """What a variable, in the order of the sample, repeats of the outcome."""
        for starts, candidate, is_level in self._candidates(values[self.rows]):
            if (slope := _monotone_slope(candidate, self._outcome[starts])) is not None:
                return Echo(slope, is_level)
        return None

    def _candidates(self, values: Array) -> Iterator[tuple[Array, Array, bool]]:
        for lag, starts in enumerate(self._starts, start=1):
            later = values[starts + lag]
            yield starts, later, False
            for span in {1, lag}:
                yield starts, later - values[starts + lag - span], True


def _monotone_slope(values: Array, outcome: Array) -> float | None:
    """The least-squares slope, if one is a monotone function of the other, as a log change is of a rate."""
    known = np.isfinite(values)
    values, outcome = values[known], outcome[known]
    if len(values) < _FEWEST_FOR_LINE:
        return None
    if not is_line_in(values, outcome):
        if len(values) < _FEWEST_FOR_ORDER or not is_line_in(values, outcome, 0.75):
            return None
        if not is_line_in(_ranks(values), _ranks(outcome)):
            return None
    outcome = outcome - outcome.mean()
    return float(values @ outcome / (outcome @ outcome))


def _ranks(values: Array) -> Array:
    return np.unique(values, return_inverse=True)[1].astype(float)


def is_line_in(first: Array, second: Array, unexplained: float = 1e-6) -> bool:
    """Whether a line in one leaves less than that share of the other's variance."""
    first, second = first - first.mean(), second - second.mean()
    return bool((first @ second) ** 2 > (1 - unexplained) * (first @ first) * (second @ second))


def persistence(echoes: Echoes, variables: list[Array], fitted: Array) -> float | None:
    """The sum of the coefficients on the outcome's lags, in levels; None if no variable is such a lag.

    For a curve or an interaction it is that of the linear model nearest to the fitted values.
    """
    found = [(j, echo) for j, values in enumerate(variables) if (echo := echoes.find(values)) is not None]
    if not found:
        return None
    entity = np.unique(echoes.entity, return_inverse=True)[1]
    columns = np.array([values[echoes.rows] for values in (*variables, fitted)])
    columns -= np.array([(np.bincount(entity, each) / np.bincount(entity))[entity] for each in columns])
    sizes = np.maximum(np.linalg.norm(columns[:-1], axis=1), np.finfo(float).tiny)
    slopes = np.linalg.lstsq(columns[:-1].T / sizes, columns[-1], rcond=1e-10)[0] / sizes
    # Beside a lagged level, lagged changes add nothing to the sum, as in a Dickey-Fuller regression.
    of_levels = any(echo.is_level for _, echo in found)
    return of_levels + float(sum(slopes[j] * echo.slope for j, echo in found if echo.is_level == of_levels))
