"""The partitions as a source of blocks. Each pass reads them anew, so no worker holds the sample."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import getitem
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed, delayed
from dask.sizeof import sizeof

from unifinf._typing import Array
from unifinf.rows.blocks import Block, Derived, Rows, Source, Total
from unifinf.rows.distributed import lockstep
from unifinf.rows.distributed.tasks import ClientOnly, remote, split, thinned, total_and_kept

Stage = Callable[[Any], Any]
Blocks = Callable[[int | None], Sequence[Delayed]]


@dataclass(frozen=True, eq=False)
class DaskSource(Source[Block], ClientOnly):
    """`blocks` gives a task for each block, with so many periods of history; `steps` then apply."""

    blocks: Blocks
    steps: tuple[Stage, ...] = ()
    is_read_anew: bool = True  # else the workers keep the blocks

    def map(self, function: Callable[[Block], Derived]) -> "DaskSource[Derived]":
        return DaskSource(self.blocks, (*self.steps, function), self.is_read_anew)

    def sum(self, function: Callable[[Block], Total], *, history: int | None = None) -> Total:
        return self._asked(_Query(self.blocks, history, (*self.steps, function, _keeping_nothing), False))[0]

    def sum_and_keep(
        self, function: Callable[[Block], tuple[Total, Derived]], *, history: int | None = None
    ) -> tuple[Total, Source[Derived]]:
        result, kept = self._asked(_Query(self.blocks, history, (*self.steps, function), True))
        return result, DaskSource(lambda history: kept, is_read_anew=False)

    def _asked(self, request: "_Query") -> tuple[Any, list[Delayed]]:
        return (lockstep.ask([request], _answers) if self.is_read_anew else _answers([request]))[0]

    def together(self, first: Callable[[], Total], second: Callable[[], Derived]) -> tuple[Total, Derived]:
        return lockstep.together(first, second, _answers)


class _Query(NamedTuple):
    blocks: Blocks
    history: int | None
    steps: tuple[Stage, ...]  # the last gives a part of the sum, and something to keep
    keeps: bool


def _keeping_nothing(value: Total) -> tuple[Total, None]:
    return value, None


def _answers(requests: Sequence[_Query]) -> list[tuple[Any, list[Delayed]]]:
    """For each, the sum and what is kept of each block. Those that need the same blocks share a pass."""
    found: dict[int, tuple[Any, list[Delayed]]] = {}
    for blocks, history in dict.fromkeys(request[:2] for request in requests):
        own = {k: request for k, request in enumerate(requests) if request[:2] == (blocks, history)}
        task = remote(partial(_sums_and_kept, {k: request.steps for k, request in own.items()}))
        parts, rest = split([task(block) for block in blocks(history)])
        keepers = [k for k, request in own.items() if request.keeps]
        sums, kept = total_and_kept(parts, [delayed(getitem)(each, k) for k in keepers for each in rest])
        by_keeper = {k: kept[place * len(rest) : (place + 1) * len(rest)] for place, k in enumerate(keepers)}
        found |= {k: (result, by_keeper.get(k, [])) for k, result in zip(own, sums)}
    return [found[k] for k in range(len(requests))]


def _sums_and_kept(chains: Mapping[int, Sequence[Stage]], block: Any) -> tuple[Any, dict[int, Any]]:
    pairs = dict(_ends(chains, block))
    return tuple(pairs[k][0] for k in chains), {k: pairs[k][1] for k in chains}


def _ends(chains: Mapping[int, Sequence[Stage]], value: Any) -> Iterator[tuple[int, tuple[Any, Any]]]:
    """A value after each chain of steps. Steps that several begin with run once, as the sort does."""
    branches: dict[int, dict[int, Sequence[Stage]]] = {}
    for k, steps in chains.items():
        if steps:
            branches.setdefault(id(steps[0]), {})[k] = steps
        else:
            yield k, (thinned(value[0]), value[1])
    for branch in branches.values():
        step = next(iter(branch.values()))[0]
        yield from _ends({k: steps[1:] for k, steps in branch.items()}, step(value))


def through(steps: Sequence[Stage], value: Any) -> Any:
    for step in steps:
        value = step(value)
    return value


def by_first_variable(rows: Rows) -> Rows:
    """Rows in the order of the data, sorted as estimation needs them."""
    result = Rows.sorted(
        rows.y, rows.x, rows.by, rows.controls, rows.clusters, rows.weights, None, rows.time, rows.partners
    )
    return replace(result, own_periods=rows.own_periods)


def with_history(blocks: Sequence[Delayed], ranges: Sequence[tuple[int, int]], history: int) -> list[Delayed]:
    """Each block of a time series, with the rows of the periods just before it.

    `ranges` has the first and the last period of each block. They do not overlap.
    """
    order = sorted(range(len(blocks)), key=ranges.__getitem__)
    starts, lasts = np.array([ranges[k] for k in order]).T
    edges = [-np.inf, *starts[1:].tolist(), np.inf]
    joined = []
    for place, number in enumerate(order):
        since = int(starts[place]) - history
        tails = [delayed(_since)(blocks[k], since) for k in order[np.searchsorted(lasts, since) : place]]
        joined.append(delayed(_joined)(edges[place], edges[place + 1], *tails, blocks[number]))
    return joined


def _since(rows: Rows, period: int) -> Rows:
    recent = np.flatnonzero(np.asarray(rows.time) >= period)
    return _combined(lambda arrays: arrays[0][..., recent], [rows])


def _joined(start: float, stop: float, *blocks: Rows) -> Rows:
    return replace(_combined(partial(np.concatenate, axis=-1), blocks), own_periods=(start, stop))


def _combined(function: Callable[[Sequence[Array]], Array], blocks: Sequence[Rows]) -> Rows:
    """A function of the blocks' arrays, field by field."""

    def combine(*values: Any) -> Any:
        if isinstance(values[0], tuple):
            return tuple(map(combine, *values))
        if isinstance(values[0], dict):
            return {key: combine(*(each[key] for each in values)) for key in values[0]}
        return None if values[0] is None else function(values)

    names = [name for name in vars(blocks[0]) if name != "own_periods"]
    return Rows(**{name: combine(*(getattr(block, name) for block in blocks)) for name in names})


@sizeof.register(Rows)
def _size_of_rows(rows: Rows) -> int:
    """Tells the scheduler that a block is dear to move."""
    return sum(map(sizeof, vars(rows).values()))
