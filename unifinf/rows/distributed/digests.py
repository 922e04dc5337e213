"""What the first pass leaves on the workers, so that the moments and the sort need no second reading.

A partition does not yet know the levels of the others. So it keeps its sorted values by its own groups, and
the moments of a dummy for each of its own levels. Both are translated once the levels are agreed.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from unifinf._checks import MAX_COEFFICIENTS, MAX_ELEMENTS
from unifinf._typing import Array, Selection
from unifinf.data.formulas.coding import Coding, Factor, TermCoding
from unifinf.data.formulas.smooth import Smooth
from unifinf.data.frames.columns import Labels
from unifinf.data.frames.rounding import with_twins_joined
from unifinf.rows.blocks import Rows
from unifinf.rows.distributed.dask_dataset import EvaluatedPartition
from unifinf.rows.distributed.sorting import Run, Shard, shard_of
from unifinf.rows.scaling import Moments

# With more columns than this the moments wait for a second pass, and so for the checks on their number.
MOST_COLUMNS = 500


@dataclass(frozen=True)
class CellMoments:
    """Those of y and of the linear terms, each with a column for every combination of its factors' levels."""

    terms: tuple[tuple[str, ...], ...]
    factors: Mapping[str, Factor]  # without their rows
    moments: Moments

    @classmethod
    def of(cls, partition: EvaluatedPartition, keep: Selection) -> "CellMoments | None":
        terms, y = partition.terms.linear, partition.variables.numbers[partition.terms.outcome][keep]
        factors = {code: factor.take(keep) for code, factor in partition.variables.factors.items()}
        widths = [math.prod(_width(factors[code]) for code in term) for term in terms]
        if sum(widths) > min(MOST_COLUMNS, MAX_ELEMENTS / len(y)):
            return None
        levels = {code: factor.labels.levels for code, factor in factors.items() if factor.labels is not None}
        products = tuple(
            TermCoding(term, tuple(np.eye(len(levels[c])) if c in levels else None for c in term), ("",) * n)
            for term, n in zip(terms, widths)
        )
        weights = None if partition.weights is None else partition.weights[keep]
        rows = Rows(y, (), (), Coding(products, levels).columns(factors, len(y)), np.zeros(0), weights)
        outlines = {code: _at(factor, np.zeros(0, dtype=np.intp)) for code, factor in factors.items()}
        return cls(terms, outlines, Moments.of(rows))

    def coded(self, coding: Coding) -> Moments:
        """The moments of the agreed columns, each of which is a combination of those of one term."""
        shapes = [[_width(self.factors[code]) for code in term] for term in self.terms]
        starts = np.cumsum([0, *map(math.prod, shapes)])
        matrix = np.zeros((len(coding.names) + 1, starts[-1] + 1))
        matrix[-1, -1] = 1  # the outcome
        for product, block in zip(coding.products, coding.split(matrix[:-1])):
            number = self._holder(product)
            places = np.unravel_index(np.arange(math.prod(shapes[number])), shapes[number], order="F")
            cells = {code: _at(self.factors[code], each) for code, each in zip(self.terms[number], places)}
            block[:, starts[number] : starts[number + 1]] = coding.product_columns(product, cells)
        own = self.moments
        return Moments(own.weight, matrix @ own.means, matrix @ own.products @ matrix.T)

    def _holder(self, product: TermCoding) -> int:
        """The shortest term that has the product's factors, and beyond those only labels."""
        return min(
            (len(term), number)
            for number, term in enumerate(self.terms)
            if set(term) >= set(product.codes)
            and all(self.factors[code].labels is not None for code in term if code not in product.codes)
        )[1]


def _width(factor: Factor) -> int:
    return len(np.asarray(factor.numbers)) if factor.labels is None else len(factor.labels.levels)


def _at(factor: Factor, places: Array) -> Factor:
    """A row for each place: the factor at that level, or with a one in that column."""
    if factor.labels is None:
        return Factor(np.eye(_width(factor))[:, places])
    return Factor(labels=replace(factor.labels, codes=places))


@dataclass(frozen=True)
class Digest:
    """Of one partition's kept rows."""

    cells: CellMoments | None
    groups: list[pd.Index | None]  # for each smooth term
    shards: list[list[Shard]]  # for each smooth term and variable

    @classmethod
    def of(cls, partition: EvaluatedPartition) -> "Digest":
        keep: Selection = slice(None) if partition.keep.all() else np.flatnonzero(partition.keep)
        variables, groups, shards = partition.variables, [], []
        for call in partition.terms.smooths:
            by = None if call.by is None else variables.groups[call.by].take(keep)
            if by is not None and len(by.levels) > MAX_COEFFICIENTS:  # which the client is about to refuse
                by = None
            codes, count = (None, 1) if by is None else (by.codes, len(by.levels))
            groups.append(None if by is None else by.levels)
            shards.append([shard_of(variables.numbers[code][keep], codes, count) for code in call.variables])
        return cls(CellMoments.of(partition, keep), groups, shards)

    def agreed_shards(self, smooths: Sequence[Smooth], twins: Mapping[str, Array]) -> list[Shard]:
        """For each smooth variable, a run for each group of the whole sample."""
        found = []
        for smooth, own, shards in zip(smooths, self.groups, self.shards):
            places, count = np.zeros(1), 1
            if smooth.by is not None and own is not None:
                places = Labels(smooth.by.name, np.arange(len(own)), own).coded_as(smooth.by.levels)
                count = len(smooth.by.levels)
            for code, shard in zip(smooth.spec.variables, shards):
                runs = {int(place): _joined(run, twins[code]) for place, run in zip(places, shard)}
                found.append([runs.get(group, Run.of(np.zeros(0))) for group in range(count)])
        return found

    def __sizeof__(self) -> int:
        return sum(run.__sizeof__() for shards in self.shards for shard in shards for run in shard)


def _joined(run: Run, twins: Array) -> Run:
    return Run.of(with_twins_joined(run.values, twins), run.counts) if twins.size else run
