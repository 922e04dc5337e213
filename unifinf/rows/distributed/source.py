"""The partitions as a source of blocks. Each pass reads them anew, so no worker holds the sample."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed, delayed
from dask.sizeof import sizeof

from unifinf._typing import Array
from unifinf.rows.blocks import Block, Derived, Rows, Source, Total
from unifinf.rows.distributed.tasks import ClientOnly, remote, split, thinned, total, total_and_kept

Stage = Callable[[Any], Any]


@dataclass(frozen=True, eq=False)
class DaskSource(Source[Block], ClientOnly):
    """`blocks` gives a task for each block, with so many periods of history; `steps` then apply."""

    blocks: Callable[[int | None], Sequence[Delayed]]
    steps: tuple[Stage, ...] = ()

    def map(self, function: Callable[[Block], Derived]) -> "DaskSource[Derived]":
        return DaskSource(self.blocks, (*self.steps, function))

    def _tasks(self, history: int | None, *functions: Stage) -> list[Delayed]:
        task = remote(partial(through, (*self.steps, *functions)))
        return [task(block) for block in self.blocks(history)]

    def sum(self, function: Callable[[Block], Total], *, history: int | None = None) -> Total:
        return total(self._tasks(history, function, thinned))

    def sum_and_keep(
        self, function: Callable[[Block], tuple[Total, Derived]], *, history: int | None = None
    ) -> tuple[Total, Source[Derived]]:
        pairs = self._tasks(history, function, lambda pair: (thinned(pair[0]), pair[1]))
        result, kept = total_and_kept(*split(pairs))
        return result, DaskSource(lambda history: kept)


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
