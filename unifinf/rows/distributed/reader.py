"""From a partition to a block of rows, with the codes and the periods that hold in all partitions."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from unifinf._typing import Array, Selection
from unifinf.data.formulas.coding import Coding
from unifinf.data.formulas.smooth import Smooth
from unifinf.data.frames.columns import Labels
from unifinf.data.frames.rounding import with_twins_joined
from unifinf.data.time.gaps import step_warning
from unifinf.rows.blocks import Rows
from unifinf.rows.distributed.clock import Clock, RowClock
from unifinf.rows.distributed.dask_dataset import EvaluatedPartition, Reading
from unifinf.rows.distributed.digests import Digest
from unifinf.rows.distributed.sorting import Shard
from unifinf.rows.distributed.survey import Fingerprint, naming_partition
from unifinf.rows.needs import RowNeeds
from unifinf.rows.scaling import Moments


@dataclass(frozen=True)
class BlockTimes:
    """What a block's times turned out to be."""

    confirms_step: bool = True
    periods: tuple[int, int] = (0, 0)  # the first and the last
    entities: int = 0
    step_warning: str = ""  # if an inferred step looks wrong


@dataclass(frozen=True, eq=False)
class BlockReader:
    """Turns a partition into rows, with the codes that the first pass agreed on. It runs on the workers."""

    reading: Reading
    needs: RowNeeds
    kept: Mapping[int, Fingerprint]
    coding: Coding
    smooths: tuple[Smooth, ...]
    groups: tuple[Labels, ...]
    cells: Array | None  # of two clusterings, in order
    clock: Clock | RowClock | None
    twins: dict[str, Array]  # see Recipe

    def partition(self, frame: pd.DataFrame, number: int) -> EvaluatedPartition:
        with naming_partition(number):
            partition = EvaluatedPartition(self.reading, frame) if len(frame) else None
        if partition is None or not self.kept[number].matches(Fingerprint.of(partition)):
            raise ValueError(
                f"Partition {number} has changed since it was first read, and a fit reads the data several "
                "times. Seed any random step, leave the files as they are, or pass data.persist()."
            )
        return partition

    def read(self, frame: pd.DataFrame, number: int) -> Rows:
        return self.rows(self.partition(frame, number), number)

    def rows(self, partition: EvaluatedPartition, number: int) -> Rows:
        """The kept rows, in the order of the data."""
        variables, nobs = partition.variables, self.kept[number].nobs
        keep: Selection = slice(None) if partition.keep.all() else np.flatnonzero(partition.keep)
        clusters = [
            own.take(keep).coded_as(agreed.levels) for own, agreed in zip(partition.groups, self.groups)
        ]
        if self.cells is not None:
            clusters.append(
                np.searchsorted(self.cells, clusters[0] * len(self.groups[1].levels) + clusters[1])
            )
        x = {c: with_twins_joined(variables.numbers[c][keep], pairs) for c, pairs in self.twins.items()}
        return Rows(
            variables.numbers[partition.terms.outcome][keep],
            tuple(np.array([x[c] for c in s.spec.variables]) for s in self.smooths),
            tuple(
                None if s.by is None else variables.groups[str(s.spec.by)].take(keep).coded_as(s.by.levels)
                for s in self.smooths
            ),
            self.coding.columns({code: f.take(keep) for code, f in variables.factors.items()}, nobs),
            np.arange(nobs),
            weights=None if partition.weights is None else partition.weights[keep],
            clusters=tuple(clusters),
            time=self._periods(partition, number, keep) if self.needs.time else None,
            partners=partition.partners(variables, self.coding, keep),
        )

    def _periods(self, partition: EvaluatedPartition, number: int, keep: Selection) -> Array:
        entity = partition.groups[0].take(keep) if partition.groups else None
        if isinstance(self.clock, RowClock):
            return self.clock.periods(number, self.kept[number].nobs, entity)
        assert self.clock is not None and partition.times is not None
        timeline = self.clock.timeline(number, partition.times).take(keep)
        self.needs.require_distinct_periods(timeline, entity)
        return timeline.periods

    def _step_warning(self, partition: EvaluatedPartition, number: int) -> str:
        """Only where a partition holds a stretch of a series, or whole entities, are its gaps real."""
        clock = self.clock
        if not isinstance(clock, Clock) or not clock.is_inferred or self.needs.sums_periods:
            return ""
        entity = partition.groups[0] if partition.groups else None
        return step_warning(clock.timeline(number, partition.times), entity)

    def moments(self, digest: Digest) -> tuple[Moments, list[BlockTimes]]:
        """What `describe` would give for rows without times."""
        assert digest.cells is not None
        return digest.cells.coded(self.coding), []

    def shards(self, digest: Digest) -> list[Shard]:
        return digest.agreed_shards(self.smooths, self.twins)

    def describe(self, frame: pd.DataFrame, number: int) -> tuple[Moments, list[BlockTimes]]:
        """A second pass, for the periods, or for moments that the first could not take."""
        partition = self.partition(frame, number)
        confirms = not isinstance(self.clock, Clock) or self.clock.confirms(partition.times)
        if not confirms and self.needs.time:
            raise ValueError(
                f"The step of the time variable differs between parts of the data (partition {number}), so "
                "it cannot be inferred from a Dask DataFrame. Pass freq=."
            )
        rows, timing = self.rows(partition, number), BlockTimes(confirms)
        if rows.time is not None:
            entities = len(np.unique(rows.clusters[0])) if rows.clusters else 0
            ends = int(rows.time.min()), int(rows.time.max())
            timing = BlockTimes(confirms, ends, entities, self._step_warning(partition, number))
        return Moments.of(rows), [timing]
