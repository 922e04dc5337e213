"""Narrow strips along one variable. Sums by strip show how the residuals move with it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unifinf._typing import Array
from unifinf.basis.terms import Term
from unifinf.rows.blocks import Rows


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
            return Placement(
                np.repeat(np.arange(len(self)), np.diff(bounds, prepend=0, append=len(x))), len(self)
            )
        codes = np.empty(len(x), dtype=np.intp)
        for group, (start, edges) in enumerate(zip(self.starts, self.edges)):
            members = slice(None) if by is None else np.flatnonzero(by == group)
            codes[members] = start + np.searchsorted(edges[:-1], x[members])
        return Placement(codes, len(self))


@dataclass(frozen=True, eq=False)
class Placement:
    """The strip of each row of a block."""

    codes: Array
    count: int

    @cached_property
    def _bounds(self) -> Array | None:
        """Where each strip starts and the last ends, if the rows are in their order."""
        is_sorted = (self.codes[1:] >= self.codes[:-1]).all()
        return np.searchsorted(self.codes, np.arange(self.count + 1)) if is_sorted else None

    @cached_property
    def sizes(self) -> Array:
        return 1.0 * (
            np.bincount(self.codes, None, self.count) if self._bounds is None else np.diff(self._bounds)
        )

    def sums(self, values: Array) -> Array:
        if self._bounds is None:
            return np.bincount(self.codes, values, self.count)
        sums, used = np.zeros(self.count), np.flatnonzero(self.sizes)
        sums[used] = np.add.reduceat(values, self._bounds[used], dtype=float)  # several times faster
        return sums
