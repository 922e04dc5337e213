"""Exact quantiles and counts of distinct values, from one sort of x that stays on the workers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise

import numpy as np
from dask.delayed import Delayed, delayed

from unifinf._typing import Array
from unifinf.basis.marginal import Marginal
from unifinf.rows.blocks import Total, add
from unifinf.rows.distributed.tasks import ClientOnly, remote, total

ROWS_PER_SHARD = 2**22
# No task of the sort has more inputs or outputs than this, so the graph grows as n log n.
FAN = 32
_SKETCH_POINTS = 16
_BLOCK = 2**16


@dataclass(frozen=True)
class Run:
    """Distinct values in order, and how often each occurs."""

    values: Array
    counts: Array

    @classmethod
    def of(cls, values: Array, counts: Array | None = None) -> "Run":
        if counts is None:
            values, counts = np.sort(values), np.ones(len(values), dtype=np.uint8)
        else:
            order = np.argsort(values, kind="stable")  # which is quick on sorted pieces
            values, counts = values[order], counts[order]
        starts = np.flatnonzero(np.diff(values, prepend=-np.inf))
        if len(starts) == len(values):
            return cls(values, counts)
        counts = np.add.reduceat(counts, starts, dtype=np.int64)
        return cls(values[starts], counts.astype(np.min_scalar_type(counts.max())))

    def between(self, low: float, high: float) -> "Run":
        part = slice(*np.searchsorted(self.values, [low, high], side="right"))
        return Run(self.values[part].copy(), self.counts[part].copy())

    def cumulative(self) -> Array:
        return np.cumsum(self.counts, dtype=np.int64)

    def blocks(self) -> Iterator[Array]:
        """The values, each as often as it occurs, a few at a time."""
        ends, has_ties = self.cumulative(), self.counts.max() > 1
        for first in range(0, ends[-1], _BLOCK):
            ranks = np.arange(first, min(first + _BLOCK, ends[-1]))
            yield self.values[np.searchsorted(ends, ranks, side="right") if has_ties else ranks]

    def __sizeof__(self) -> int:
        return self.values.nbytes + self.counts.nbytes


# A piece of one variable: a run for each group of its term.
Shard = list[Run]


def shard_of(values: Array, by: Array | None, ngroups: int) -> Shard:
    return [Run.of(values)] if by is None else [Run.of(values[by == group]) for group in range(ngroups)]


def sketch(values: Array) -> tuple[Array, Array]:
    """A few quantiles of a partition, and the rows that each stands for. They only balance the sort."""
    count = min(_SKETCH_POINTS, 1 + len(values) // 100)
    thinned = values[:: 1 + len(values) // 997]
    return np.quantile(thinned, (np.arange(count) + 0.5) / count), np.full(count, len(values) / count)


def sort(shards: Sequence[Delayed], sketches: Sequence[tuple[Array, Array]]) -> list[Delayed]:
    """The partitions' shards, regrouped into successive ranges of the values."""
    points, sizes = map(np.concatenate, zip(*sketches))
    order = np.argsort(points)
    places = np.flatnonzero(np.diff(np.cumsum(sizes[order]) // ROWS_PER_SHARD))
    return _regrouped(list(shards), [-np.inf, *np.unique(points[order][places]).tolist(), np.inf])


def _regrouped(shards: list[Delayed], edges: list[float]) -> list[Delayed]:
    if len(edges) == 2:
        while len(shards) > 1:
            shards = _merged_in_batches(shards)
        return shards
    cuts = np.unique(np.linspace(0, len(edges) - 1, FAN + 1).round().astype(int))
    result = []
    for first, last in pairwise(cuts):
        pieces = [delayed(_between)(shard, edges[first], edges[last]) for shard in shards]
        result += _regrouped(_merged_in_batches(pieces), edges[first : last + 1])
    return result


def _merged_in_batches(shards: list[Delayed]) -> list[Delayed]:
    return [delayed(_merge)(*shards[start : start + FAN]) for start in range(0, len(shards), FAN)]


def _between(shard: Shard, low: float, high: float) -> Shard:
    return [run.between(low, high) for run in shard]


def _merge(*shards: Shard) -> Shard:
    return [
        Run.of(np.concatenate([run.values for run in runs]), np.concatenate([run.counts for run in runs]))
        for runs in zip(*shards)
    ]


def _outline(shard: Shard) -> list[Array]:
    """For each group: the rows, the distinct values, the least and the greatest."""
    each = [
        (run.counts.sum(), len(run.values), run.values.min(initial=np.inf), run.values.max(initial=-np.inf))
        for run in shard
    ]
    return [np.array(each)]


@dataclass(frozen=True, eq=False)
class _Shards(ClientOnly):
    tasks: Sequence[Delayed]


def marginals(name: str, shards: Sequence[Delayed]) -> list[Marginal]:
    """One for each group, from the sorted shards."""
    outlines = np.array(total([delayed(_outline)(shard) for shard in shards]))
    return [SortedShards(name, shards, group, outlines[:, group]) for group in range(outlines.shape[1])]


class SortedShards(Marginal):
    """A variable, in one group, whose sorted values are spread over the workers."""

    def __init__(self, name: str, shards: Sequence[Delayed], group: int, outline: Array) -> None:
        used = np.flatnonzero(outline[:, 0])
        sizes, ndistinct, lows, highs = outline[used].T
        self.name, self.size, self.low, self.high = name, int(sizes.sum()), float(lows[0]), float(highs[-1])
        self._shards, self._group = _Shards([shards[k] for k in used.tolist()]), group
        self._starts, self._ndistinct = np.r_[0, np.cumsum(sizes)].astype(np.int64), int(ndistinct.sum())

    def _sum(self, function: Callable[[Run, int], Total]) -> Total:
        """The sum of a function of each run and of the rank at which it starts."""
        group = self._group
        task = remote(lambda shard, start: function(shard[group], start))
        return total([task(*each) for each in zip(self._shards.tasks, self._starts.tolist())])

    @property
    def ndistinct(self) -> int:
        return self._ndistinct

    def distinct(self) -> Array:
        return np.concatenate(self._sum(lambda run, start: [run.values]))

    def order_statistics(self, ranks: Array) -> Array:
        return self._sum(partial(_at_ranks, ranks))

    def count_up_to(self, points: Array) -> Array:
        return self._sum(
            lambda run, start: np.r_[0, run.cumulative()][np.searchsorted(run.values, points, side="right")]
        )

    def total(self, function: Callable[[Array], Array]) -> Array:
        return self._sum(partial(_over_values, function))

    def distribution_function(self) -> tuple[Array, Array]:
        raise ValueError(rank_refusal(self.name))


def rank_refusal(name: str) -> str:
    return (
        f"transform='rank', the default of basis='legendre', would bring every value of {name} to one "
        "machine, so it is refused for a Dask DataFrame. Use transform='affine', 'normal' or 'lognormal'."
    )


def _at_ranks(ranks: Array, run: Run, start: int) -> Array:
    """The values at the ranks that this run holds, and zero at the others."""
    places = np.searchsorted(run.cumulative(), ranks - start, side="right")
    is_own = (ranks >= start) & (places < len(run.values))
    return np.where(is_own, run.values[np.where(is_own, places, 0)], 0)


def _over_values(function: Callable[[Array], Array], run: Run, start: int) -> Array:
    return reduce(add, map(function, run.blocks()))
