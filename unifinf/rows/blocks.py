"""Blocks of rows, and the one thing that estimation asks of them: sums."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Generic, TypeVar

import numpy as np

from unifinf._progress import step
from unifinf._typing import Array, Selection

Block = TypeVar("Block")
Derived = TypeVar("Derived")
Total = TypeVar("Total")  # anything that `add` adds

_RUN = 2**15


def runs(count: int) -> list[slice]:
    """So many rows, in runs whose arithmetic stays in the processor's cache. There is at least one."""
    return [slice(start, min(start + _RUN, count)) for start in range(0, max(count, 1), _RUN)]


def by_runs(function: Callable[[slice], Array], count: int) -> Array:
    """A value for each row, computed a run at a time, so that only the result is as long as the sample."""
    result = np.empty(count)
    for run in runs(count):
        result[run] = function(run)
    return result


def taken(values: Array, rows: Selection) -> Array:
    """Some rows (the last axis), by a slice or their positions. `take` is quicker than indexing."""
    return values[..., rows] if isinstance(rows, slice) or values.ndim == 1 else values.take(rows, axis=-1)


def sorting_order(values: Array) -> Array:
    """np.argsort, several times faster on long arrays.

    numpy sorts whole numbers far faster than it finds their order. So each holds a value's leading bits and
    then its position. The few values that share their leading bits are put in order afterwards.
    """
    span = float(np.ptp(values)) if len(values) > 10_000 else 0.0
    if not 1e-280 < span < np.inf:
        return np.argsort(values)
    bits, low, keys = len(values).bit_length(), values.min(), np.arange(len(values), dtype=np.int64)
    for run in runs(len(values)):
        keys[run] |= ((values[run] - low) * (2.0 ** (62 - bits) / span)).astype(np.int64) << bits
    keys.sort()
    is_tied = np.concatenate([(keys[1:][run] ^ keys[run]) >> bits == 0 for run in runs(len(keys) - 1)])
    tied = np.flatnonzero(np.r_[is_tied, False] | np.r_[False, is_tied])
    keys &= (1 << bits) - 1
    keys[tied] = (rows := keys[tied])[np.argsort(values[rows], kind="stable")]
    return keys


def _order_of(x: tuple[Array, ...], by: tuple[Array | None, ...], count: int) -> Array:
    """By the first term's group, and then by its first variable."""
    order = sorting_order(x[0][0]) if x else np.arange(count)
    return order[np.argsort(by[0][order], kind="stable")] if x and by[0] is not None else order


@dataclass(frozen=True, eq=False)
class Rows:
    """A block of the sample, sorted by its first smooth variable so that bins are slices.

    Matrices have one row per variable.
    """

    y: Array
    x: tuple[Array, ...]  # for each smooth term
    by: tuple[Array | None, ...]
    controls: Array
    order: Array  # where each row stood before sorting
    weights: Array | None = None  # the sampling weights
    clusters: tuple[Array, ...] = ()
    entity: Array | None = None
    time: Array | None = None  # in periods
    # A block may carry earlier rows for their lags only. It answers for the periods in this range.
    own_periods: tuple[float, float] = (-np.inf, np.inf)
    partners: Mapping[str, Array] = field(default_factory=dict)  # see Sample
    offset: Array | None = None  # of a generalised linear model's index

    @classmethod
    def sorted(
        cls,
        y: Array,
        x: tuple[Array, ...],
        by: tuple[Array | None, ...],
        controls: Array,
        clusters: tuple[Array, ...] = (),
        weights: Array | None = None,
        entity: Array | None = None,
        time: Array | None = None,
        partners: Mapping[str, Array] | None = None,
    ) -> "Rows":
        order = _order_of(x, by, len(y))

        def take(values: Array) -> Array:
            return np.take(values, order, axis=-1)

        weights, entity, time, *bys = (None if v is None else take(v) for v in (weights, entity, time, *by))
        xs, codes = tuple(map(take, x)), tuple(map(take, clusters))
        moved = {code: take(values) for code, values in (partners or {}).items()}
        return cls(
            take(y), xs, tuple(bys), take(controls), order, weights, codes, entity, time, partners=moved
        )

    @classmethod
    def combined(cls, function: Callable[[Sequence[Array]], Array], blocks: Sequence["Rows"]) -> "Rows":
        """A function of the blocks' arrays, field by field."""

        def combine(*values: Any) -> Any:
            if isinstance(values[0], tuple):
                return tuple(map(combine, *values))
            if isinstance(values[0], dict):
                return {key: combine(*(each[key] for each in values)) for key in values[0]}
            return None if values[0] is None else function(values)

        names = [name for name in vars(blocks[0]) if name != "own_periods"]
        return cls(**{name: combine(*(getattr(block, name) for block in blocks)) for name in names})

    @classmethod
    def gathered(cls, blocks: Sequence["Rows"]) -> "Rows":
        """Some blocks as one, sorted as a block is."""
        rows = cls.combined(partial(np.concatenate, axis=-1), blocks)
        order = _order_of(rows.x, rows.by, len(rows))
        return replace(rows.take(order), order=order)

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: Selection) -> "Rows":
        """Some of the rows, in their order."""

        def part(value: Any) -> Any:
            if isinstance(value, tuple):
                return tuple(map(part, value))
            if isinstance(value, dict):
                return {key: part(each) for key, each in value.items()}
            return np.ascontiguousarray(value[..., rows]) if isinstance(value, np.ndarray) else value

        return Rows(**{name: part(value) for name, value in vars(self).items()})

    def weighted(self, values: Array) -> Array:
        return values if self.weights is None else values * self.weights

    def unsorted(self, values: Array) -> Array:
        """Values for each row, back in the order of the data."""
        result = np.empty_like(values)
        result[self.order] = values
        return result


class Source(ABC, Generic[Block]):
    """The sample as blocks: one in memory, or many that live elsewhere."""

    is_read_anew = False  # whether each sum costs a pass over the data

    @abstractmethod
    def map(self, function: Callable[[Block], Derived]) -> "Source[Derived]":
        """The blocks after a function, which runs when they are next summed over."""

    @abstractmethod
    def sum(self, function: Callable[[Block], Total], *, history: int | None = None) -> Total:
        """The sum over blocks of a function's values, which `add` combines.

        With `history`, each block also holds the rows of that many periods before its own.
        """

    @abstractmethod
    def zipped(self, others: Sequence["Source[Block]"]) -> "Source[list[Block]]":
        """Each block with its fellows from other sources, which were mapped from the same rows."""

    def sum_and_keep(
        self, function: Callable[[Block], tuple[Total, Derived]], *, history: int | None = None
    ) -> tuple[Total, "Source[Derived]"]:
        """Sum the first of a function's two values, and keep the second, which is small, for later sums."""
        pairs = self.map(function)
        return pairs.sum(lambda pair: pair[0], history=history), pairs.map(lambda pair: pair[1])

    def together(self, first: Callable[[], Total], second: Callable[[], Derived]) -> tuple[Total, Derived]:
        """The results of two jobs, neither of which needs the other's. On Dask their sums share passes."""
        return first(), second()


def add(first: Any, second: Any) -> Any:
    """The sum of numbers, arrays or sparse matrices, or of tuples of them. Lists are joined."""
    return tuple(map(add, first, second)) if isinstance(first, tuple) else first + second


class InMemory(Source[Block]):
    """One block, which is computed once and kept."""

    def __init__(self, compute: Callable[[], Block]) -> None:
        self._compute = compute

    @cached_property
    def block(self) -> Block:
        block = self._compute()
        del self._compute  # which lets go of the block that this one came from
        return block

    def map(self, function: Callable[[Block], Derived]) -> "InMemory[Derived]":
        return InMemory(lambda: function(self.block))

    def sum(self, function: Callable[[Block], Total], *, history: int | None = None) -> Total:
        step()
        return function(self.block)

    def zipped(self, others: Sequence[Source[Block]]) -> "InMemory[list[Block]]":
        return InMemory(lambda: [self.block, *map(only_block, others)])


def only_block(source: Source[Block]) -> Block:
    """For what has one value per row, and so needs the sample in memory."""
    assert isinstance(source, InMemory)
    return source.block
