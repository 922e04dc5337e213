"""The variance and the skewness of the errors near each value of x, pooled over neighbouring rows."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from unifinf._typing import Array
from unifinf.estimators.estimate import FittedBlock
from unifinf.rows.blocks import runs
from unifinf.rows.strips import Placement, Strips

# A neighbourhood has 2 sqrt(n) rows, within these limits.
_FEWEST_ROWS, _MOST_ROWS = 41, 200
# It widens until so many of its outcomes are above the sample's least, and as many below its greatest.
# Otherwise a stretch without events would seem to have no variance.
_FEWEST_EVENTS = 5
# A third moment needs more rows than a second: this many times as many.
_FOR_SKEWNESS = 8


class ResidualSums(NamedTuple):
    """Sums by strip, with w a row's weight, e its residual and h its leverage."""

    counts: Array  # of 1, w and w^2: a row for each
    seen: Array  # the same times 1 - h, the share of a row's noise that its residual keeps
    squares: Array  # of w e^2 and of w^2 e^2
    cubes: Array  # of (sqrt(w) e)^3
    least: list[tuple[float, Array]]  # for each block: its least outcome, and how many rows have it
    greatest: list[tuple[float, Array]]  # the same of minus the outcome
    known: Array  # of the scores' variances; empty unless the model gives them

    @classmethod
    def of(cls, block: FittedBlock, strips: Placement, leverage: Array | float) -> "ResidualSums":
        weights, resid, y = block.design.weights, block.resid, block.rows.y

        def by_power(values: Array, powers: int) -> Array:
            """The sums of some values times 1, w, w^2, ..."""

            def variables(run: slice) -> list[Array]:
                factors = [] if weights is None else [weights[run]] * (powers - 1)
                return list(accumulate([values[run], *factors], np.multiply))

            return np.resize(strips.sums_of(variables), (powers, strips.count))  # all alike without weights

        def moments(run: slice) -> list[Array]:
            scaled = resid[run] if weights is None else np.sqrt(weights[run]) * resid[run]
            squares = scaled * scaled
            return [squares, squares if weights is None else squares * weights[run], squares * scaled]

        counts, sums = by_power(np.broadcast_to(1.0, len(y)), 3), strips.sums_of(moments)
        lost = by_power(leverage, 3) if isinstance(leverage, np.ndarray) else leverage * counts
        low, high, known = y.min(initial=np.inf), y.max(initial=-np.inf), block.design.score_variance
        at_low, at_high = strips.sums_of(lambda run: [y[run] == low, y[run] == high])
        variances = np.zeros(0) if known is None else by_power(known, 1)[0]
        return cls(
            counts,
            np.maximum(counts - lost, 0),
            sums[:2],
            sums[2],
            [(low, at_low)],
            [(-high, at_high)],
            variances,
        )

    def events(self) -> list[Array]:
        """By strip: the outcomes above the sample's least, and those below its greatest."""
        found = []
        for blocks in (self.least, self.greatest):
            bound = min(value for value, _ in blocks)
            found.append(self.counts[0] - sum(counts for value, counts in blocks if value == bound))
        return found


class Neighbourhoods(NamedTuple):
    """For each strip, a run of rows around it. A run may take a part of a strip."""

    positions: Array  # the rows before each strip, and last all the rows
    starts: Array
    stops: Array

    def sums(self, values: Array) -> Array:
        """From sums by strip. Each is added up afresh: a running total would drown small ones in large."""
        sizes = np.maximum(np.diff(self.positions), 1)
        first = np.minimum(np.searchsorted(self.positions, self.starts, side="right"), len(values)) - 1
        last = np.maximum(np.searchsorted(self.positions, self.stops) - 1, first)
        whole = np.add.reduceat(np.r_[values, 0], np.c_[first, last + 1].ravel())[::2]
        before = (self.starts - self.positions[first]) / sizes[first]
        after = (self.positions[last + 1] - self.stops) / sizes[last]
        return whole - before * values[first] - after * values[last]


@dataclass(frozen=True, eq=False)
class LocalVariance:
    """A row's error has the variance `variance[strip] * (a + b / w)`, for its weight w (Dickens 1990).

    With sampling weights b is zero, and with inverse variances a is. The two are estimated.
    """

    strips: Strips
    sums: ResidualSums

    @cached_property
    def of_weight(self) -> tuple[float, float]:
        """(a, b), with w e^2 proportional to a w + b on average, from two moments of the whole sample."""
        (count, weight, squared), (first, second) = self.sums.seen.sum(axis=1), self.sums.squares.sum(axis=1)
        if count * squared <= (1 + 1e-9) * weight**2 or first == 0:
            return 0.0, 1.0
        slope = (second / first - weight / count) / (squared / weight - weight / count)
        share = float(np.clip(slope, 0, 1))
        return share * count / weight, 1 - share

    def _expected(self, sums: Array, power: int) -> Array:
        """From sums of 1, w and w^2, those of w^power (a w + b)."""
        a, b = self.of_weight
        return a * sums[power + 1] + b * sums[power]

    @cached_property
    def _informative(self) -> list[Array]:
        """By strip, three counts of which a variance needs some: the two kinds of event, and residuals."""
        return [*self.sums.events(), self.sums.seen[0]]

    def _neighbourhoods(self, factor: int = 1) -> Neighbourhoods:
        """Centred on each strip as far as its group's ends allow."""
        rows = self.sums.counts[0]
        positions = np.r_[0, np.cumsum(rows)]
        groups, starts = self.strips.groups, self.strips.starts
        low, high = positions[starts[groups]], positions[starts[groups + 1]]
        size = factor * np.clip(2 * np.sqrt(high - low), _FEWEST_ROWS, _MOST_ROWS)
        size = np.maximum(size, rows)
        while True:
            start = np.maximum(np.minimum(positions[1:] - (rows + size) / 2, high - size), low)
            found = Neighbourhoods(positions, start, np.minimum(start + size, high))
            events = np.min([found.sums(each) for each in self._informative], axis=0)
            narrow = (events < _FEWEST_EVENTS - 1e-6) & (size < high - low)
            if not narrow.any():
                return found
            size[narrow] *= 1.25

    @cached_property
    def _near(self) -> Neighbourhoods:
        return self._neighbourhoods()

    @cached_property
    def variance(self) -> Array:
        """A group without events, or without residuals, takes the variance of the whole sample."""
        squares, expected = self.sums.squares[0], self._expected(self.sums.seen, 0)
        overall = squares.sum() / max(expected.sum(), 1e-300)
        known = np.min([self._near.sums(each) for each in self._informative], axis=0) > 0.5
        near = self._near.sums(squares) / np.where(known, self._near.sums(expected), 1)
        return np.where(known, np.maximum(near, 1e-12 * overall), overall)

    @cached_property
    def df(self) -> Array:
        """The degrees of freedom of `variance`: the rows behind it, fewer if their weights differ."""
        (a, b), (count, weight, squared) = self.of_weight, map(self._near.sums, self.sums.seen)
        concentration = a * a * squared + 2 * a * b * weight + b * b * count
        return np.maximum((a * weight + b * count) ** 2 / np.maximum(concentration, 1e-300), 1)

    @cached_property
    def skewness(self) -> Array:
        """Of the residuals, each divided by the standard deviation near it."""
        wide, variance = self._neighbourhoods(_FOR_SKEWNESS), np.where(self.variance > 0, self.variance, 1)
        count = wide.sums(self.sums.counts[0])
        second = wide.sums(self.sums.squares[0] / variance) / count
        return wide.sums(self.sums.cubes / variance**1.5) / count / np.maximum(second, 1e-6) ** 1.5

    @property
    def of_strips(self) -> Array:
        """The variance of the sum of each strip's scores, w e, if its rows are independent."""
        return self.variance * self._expected(self.sums.counts, 1)

    def of_rows(self, block: FittedBlock) -> Array:
        """The variance of each row's score."""
        variance, weights = self.strips.place(block.rows).of_rows(self.variance), block.design.weights
        a, b = self.of_weight
        for run in () if weights is None else runs(len(variance)):
            variance[run] *= block.weights[run] * (a * block.weights[run] + b)
        return variance


class KnownVariance(LocalVariance):
    """The model gives each score's variance: p (1 - p) for an event, and q (1 - q) for a quantile."""

    @cached_property
    def variance(self) -> Array:
        return self.sums.known / np.maximum(self.sums.counts[1], 1e-300)

    @cached_property
    def df(self) -> Array:
        return np.full(len(self.strips), self.sums.counts[0].sum())

    @cached_property
    def skewness(self) -> Array:
        return np.zeros(len(self.strips))

    @property
    def of_strips(self) -> Array:
        return self.sums.known

    def of_rows(self, block: FittedBlock) -> Array:
        assert block.design.score_variance is not None
        return block.design.score_variance


def local_variance(strips: Strips, sums: ResidualSums) -> LocalVariance:
    return (KnownVariance if len(sums.known) else LocalVariance)(strips, sums)
