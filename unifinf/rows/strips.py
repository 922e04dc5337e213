"""Narrow strips along one variable. Sums by strip show how the residuals move with it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from unifinf._typing import Array
from unifinf.basis.terms import Term
from unifinf.rows.blocks import Rows, runs


@dataclass(frozen=True, eq=False)
class Strips:
    """The strips of one variable of a term, numbered through all its groups. Ties share a strip."""

    number: int  # of the term
    axis: int
    edges: Sequence[Array]  # for each group, the largest value in each strip

    @classmethod
    def of(cls, terms: Sequence[Term], number: int, count: int, axis: int = 0) -> "Strips":
        return cls(number, axis, [each[axis].strip_edges(count) for each in terms[number].spreads])

    @cached_property
    def starts(self) -> Array:
        return np.cumsum([0] + [len(each) for each in self.edges])

    def __len__(self) -> int:
        return int(self.starts[-1])

    def by_group(self) -> Iterator[slice]:
        return map(slice, self.starts[:-1], self.starts[1:])

    @property
    def groups(self) -> Array:
        """The group of each strip."""
        return np.repeat(np.arange(len(self.edges)), np.diff(self.starts))

    def place(self, rows: Rows) -> "Placement":
        x, by = rows.x[self.number][self.axis], rows.by[self.number]
        if by is None and (x[1:] >= x[:-1]).all():
            bounds = np.searchsorted(x, self.edges[0][:-1], side="right")
            return _InOrder(np.r_[0, bounds, len(x)])
        codes = np.empty(len(x), dtype=np.intp)
        for group, (start, edges) in enumerate(zip(self.starts, self.edges)):
            members = slice(None) if by is None else np.flatnonzero(by == group)
            codes[members] = start + np.searchsorted(edges[:-1], x[members])
        return Placement(codes, len(self))


class Placement:
    """The strip of each row of a block."""

    def __init__(self, codes: Array, count: int) -> None:
        self.codes, self.count = codes, count

    @cached_property
    def sizes(self) -> Array:
        return 1.0 * np.bincount(self.codes, None, self.count)

    def of_rows(self, values: Array) -> Array:
        """From a value for each strip."""
        return values[self.codes]

    def sums_of(self, variables: Callable[[slice], Sequence[Array]]) -> Array:
        """A row of sums by strip for each of several variables, which are computed a run at a time."""
        return reduce(np.add, (self._sums(run, variables(run)) for run in runs(int(self.sizes.sum()))))

    def _sums(self, run: slice, variables: Sequence[Array]) -> Array:
        return np.array([np.bincount(self.codes[run], values, self.count) for values in variables], float)


class _InOrder(Placement):
    """Strips that follow each other, and so add up several times faster."""

    def __init__(self, bounds: Array) -> None:
        self._bounds, self.count, self.sizes = bounds, len(bounds) - 1, 1.0 * np.diff(bounds)

    @cached_property
    def codes(self) -> Array:  # type: ignore[override]
        return self.of_rows(np.arange(self.count))

    def of_rows(self, values: Array) -> Array:
        return np.repeat(values, np.diff(self._bounds))

    def _sums(self, run: slice, variables: Sequence[Array]) -> Array:
        bounds = self._bounds.clip(run.start, run.stop) - run.start
        sums, used = np.zeros((len(variables), self.count)), np.flatnonzero(np.diff(bounds))
        for total, values in zip(sums, variables):
            total[used] = np.add.reduceat(values, bounds[used], dtype=float)
        return sums
