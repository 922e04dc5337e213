"""The first pass: the rows that are kept, and the levels, on which all partitions must then agree."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from unifinf._typing import Array
from unifinf.data.formulas.coding import Factor
from unifinf.data.frames.columns import Labels
from unifinf.data.frames.rounding import few_values
from unifinf.data.frames.text import blank_levels, may_hold_text, refuse_twins
from unifinf.rows.distributed.clock import Times
from unifinf.rows.distributed.dask_dataset import EvaluatedPartition, Reading
from unifinf.rows.distributed.digests import Digest
from unifinf.rows.distributed.levels import Levels
from unifinf.rows.distributed.sorting import sketch

# A role, such as "factor" or "cluster", and the expression or the position that has it.
Key = tuple[str, str | int | None]


@dataclass(frozen=True)
class Fingerprint:
    """Enough of a partition's kept rows to notice that a later pass reads others."""

    nobs: int
    sums: Array
    sizes: Array

    @classmethod
    def of(cls, partition: EvaluatedPartition) -> "Fingerprint":
        kept = [values[partition.keep] for values in partition.variables.numbers.values()]
        sums, sizes = np.array([(values.sum(), np.abs(values).sum()) for values in kept]).T
        return cls(len(kept[0]), sums, sizes)

    def matches(self, other: "Fingerprint") -> bool:
        return self.nobs == other.nobs and bool((np.abs(self.sums - other.sums) <= 1e-12 * self.sizes).all())


@dataclass(frozen=True)
class Survey:
    """What is known of some partitions. Those of two add."""

    dropped: Counter[str] = field(default_factory=Counter)
    missing: dict[str, int] = field(default_factory=dict)  # zeros included, which keeps their order
    levels: dict[Key, Levels] = field(default_factory=dict)
    types: dict[Key, Any] = field(default_factory=dict)  # a scale; a factor's width, or None for labels
    contrasts: dict[str, object] = field(default_factory=dict)
    distinct: dict[str, Array | None] = field(
        default_factory=dict
    )  # of each variable of s(), if they are few
    # By the number of the partition:
    kept: dict[int, Fingerprint] = field(default_factory=dict)
    sketches: dict[int, dict[str, tuple[Array, Array]]] = field(default_factory=dict)
    times: dict[int, Times] = field(default_factory=dict)
    lacks_moments: bool = False  # whether some partition has too many columns for its digest

    def __add__(self, other: "Survey") -> "Survey":
        for key in self.types.keys() & other.types.keys():
            if self.types[key] != other.types[key]:
                raise ValueError(
                    f"{key[1]} has different types in different partitions. Give it one type, with astype."
                )
        both = {key: self.levels[key] + other.levels[key] for key in self.levels.keys() & other.levels.keys()}
        return Survey(
            self.dropped + other.dropped,
            {
                name: self.missing.get(name, 0) + other.missing.get(name, 0)
                for name in self.missing | other.missing
            },
            self.levels | other.levels | both,
            self.types | other.types,
            self.contrasts | other.contrasts,
            self.distinct
            | {code: _union(self.distinct.get(code, each), each) for code, each in other.distinct.items()},
            self.kept | other.kept,
            self.sketches | other.sketches,
            self.times | other.times,
            self.lacks_moments or other.lacks_moments,
        )

    @property
    def nobs(self) -> int:
        return sum(each.nobs for each in self.kept.values())

    def labels(self, key: Key) -> Labels | None:
        """A grouping variable's levels in the kept rows, without the rows."""
        if (found := self.levels.get(key)) is None:
            return None
        refuse_twins(found.all, found.name)  # those that no one partition has both of
        if may_hold_text(found.used):
            blank_levels(found.used, found.name)  # for its warnings, which a worker's do not reach the user
        return Labels(found.name, np.zeros(0, dtype=np.intp), found.used)

    def factor(self, code: str) -> Factor:
        """A factor without its rows, from which its coding can be learned."""
        if (width := self.types["factor", code]) is not None:
            return Factor(np.zeros((width, 0)))
        return Factor(labels=self.labels(("factor", code)), contrast=self.contrasts[code])


def _union(first: Array | None, second: Array | None) -> Array | None:
    return None if first is None or second is None else few_values(np.r_[first, second])


@contextmanager
def naming_partition(number: int) -> Iterator[None]:
    """Counts and labels in a message are those of one partition, so say which."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"In partition {number}: {error}") from error


def survey(
    reading: Reading, lists_times: bool, frame: pd.DataFrame, number: int
) -> tuple[Survey, Digest | None]:
    """Of one partition. `lists_times` asks for all the distinct times, as a panel has few."""
    if len(frame) == 0:
        return Survey(), None
    with naming_partition(number):
        partition = EvaluatedPartition(reading, frame)
    variables, keep = partition.variables, partition.keep
    missing = dict.fromkeys(partition.checked, 0) | partition.missing
    found = Survey(Counter(partition.dropped), missing, _levels(partition, lists_times))
    if partition.times is not None and partition.times.notna().any():
        freq = getattr(frame.index, "freq", None) if reading.time is None else None
        found.times[number] = Times.of(partition.times, keep, freq)
    if keep.any():
        found.kept[number] = Fingerprint.of(partition)
        found.sketches[number] = {code: sketch(variables.numbers[code][keep]) for code in variables.scales}
        found.distinct.update({code: few_values(variables.numbers[code][keep]) for code in variables.scales})
        found.types.update({("scale", code): scale for code, scale in variables.scales.items()})
        for code, factor in variables.factors.items():
            found.types["factor", code] = None if factor.numbers is None else len(factor.numbers)
            found.contrasts[code] = factor.contrast
    digest = Digest.of(partition) if keep.any() else None
    return replace(found, lacks_moments=digest is not None and digest.cells is None), digest


def _levels(partition: EvaluatedPartition, lists_times: bool) -> dict[Key, Levels]:
    variables = partition.variables
    labels: dict[Key, Labels | None] = {("factor", code): f.labels for code, f in variables.factors.items()}
    labels |= {("by", code): each for code, each in variables.groups.items()}
    labels |= {("cluster", place): each for place, each in enumerate(partition.groups)}
    labels["entity", None] = partition.order.entity
    if lists_times and partition.times is not None:
        labels["time", None] = Labels.of(partition.times.to_series(), partition.times.name)
    found = {key: Levels.of(each, partition.keep) for key, each in labels.items() if each is not None}
    if len(partition.groups) == 2 and partition.keep.any():
        found["cells", None] = Levels.of_cells(partition.groups[0], partition.groups[1], partition.keep)
    return found
