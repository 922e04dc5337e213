"""The exact quantile regression of rows that live elsewhere, from the few that are gathered.

As in Portnoy and Koenker (1997), a sample gives a rough fit, and only the rows near that are solved for.
The others enter as two sums. For n rows and p coefficients, each step gathers about (n p)^(2/3) rows.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from unifinf._typing import Array
from unifinf.estimators.interior_point import Optimum, crosses, merged_optimum, optimum
from unifinf.rows.binned import BinnedDesign
from unifinf.rows.blocks import Rows, Source
from unifinf.rows.design import Layout

# A sample has at least this many rows. Data with under twice as many are gathered whole.
FEWEST_ROWS = 50_000
MOST_ROWS = 10_000_000
# The rows that are solved for reach this many standard errors from the sample's fit.
REACH = 4.0


class Solved(NamedTuple):
    sample: Rows  # every so many rows, or all
    design: BinnedDesign  # of the rows that were solved for
    optimum: Optimum  # with their scores


def gathered_optimum(
    designs: Source[BinnedDesign], layout: Layout, free: Array, q: float, bread: Array, nobs: int
) -> Solved:
    """`bread` is that of least squares."""
    size = max(0.5 * (len(free) * nobs) ** (2 / 3), 10 * len(free) / min(q, 1 - q), FEWEST_ROWS)
    stride = max(int(nobs // size), 1)
    _require_few(nobs / stride)
    sample, stand_ins = map(Rows.gathered, designs.sum(partial(_sampled, stride, bread)))
    design = BinnedDesign(layout, stand_ins if stride > 1 else sample)
    rough = optimum(design, free, q, design.leverage(bread) / stride)
    if stride == 1:
        return Solved(sample, design, rough)
    share = 2 * REACH * math.sqrt(q * (1 - q) * len(free) / len(sample))
    while True:
        _require_few(min(share, 1) * nobs)
        near = _NearRows.of(BinnedDesign(layout, sample), bread, rough.coefficients, share)
        if solved := _solved(designs, layout, free, q, near):
            return Solved(sample, *solved)
        share *= 2


def _require_few(count: float) -> None:
    if count > MOST_ROWS:
        raise ValueError(
            f"This quantile would bring {count:,.0f} rows of the Dask DataFrame to one machine, above the "
            f"limit of {MOST_ROWS:,}. Give fewer bins with nbins=, or use fewer controls. If many rows share "
            "the outcome's value at the quantile, jitter it."
        )


def _sampled(stride: int, bread: Array, design: BinnedDesign) -> tuple[list[Rows], list[Rows]]:
    """Every so many rows; and the same with the rows of high leverage, weighted to stand for the block."""
    rows = design.rows
    if stride == 1:
        return [rows], [rows.take(slice(0))]
    is_drawn = np.arange(len(rows)) % stride == min(stride, len(rows)) // 2
    is_heavy = design.leverage(bread) * stride > 0.2  # such as the few rows of a rare dummy
    weighted = replace(rows, weights=rows.weighted(np.where(is_heavy, 1.0, stride)))
    return [rows.take(is_drawn)], [weighted.take(is_drawn | is_heavy)]


@dataclass(frozen=True, eq=False)
class _NearRows:
    """Which rows are solved for: those near a rough fit, and those that an earlier solution crossed."""

    rough: Array
    bread: Array
    spreads: Array  # of the residuals, by cell
    limits: tuple[float, float] = (-np.inf, np.inf)
    trials: tuple[Array, ...] = ()

    @classmethod
    def of(cls, sample: BinnedDesign, bread: Array, rough: Array, share: float) -> "_NearRows":
        (cells, count), sizes = sample.cells(0), np.abs(sample.residuals(rough))
        spreads = (np.bincount(cells, sizes, count) + sizes.mean()) / (np.bincount(cells, None, count) + 1)
        near = cls(rough, bread, spreads + 1e-150)
        distances = near.distances(sample)
        levels = np.mean(distances < 0) + np.array([-share, share]) / 2
        ends = np.quantile(distances, np.clip(levels, 0, 1))
        return replace(
            near, limits=(ends[0] if levels[0] > 0 else -np.inf, ends[1] if levels[1] < 1 else np.inf)
        )

    def distances(self, design: BinnedDesign) -> Array:
        variance = design.leverage(self.bread) / _weights(design.rows)
        return design.residuals(self.rough) / (self.spreads[design.cells(0)[0]] * np.sqrt(variance) + 1e-150)

    def split(self, design: BinnedDesign) -> tuple[Array, Array]:
        """Which rows are solved for, and which lie above the rough fit."""
        distances = self.distances(design)
        is_kept = (distances >= self.limits[0]) & (distances <= self.limits[1])
        for trial in self.trials:
            is_kept |= crosses(design, trial, distances >= 0)
        return is_kept, distances >= 0

    def gather(self, design: BinnedDesign) -> tuple[list[Rows], Array]:
        is_kept, is_above = self.split(design)
        return [design.rows.take(is_kept)], _side_sums(design, ~is_kept, is_above)

    def crossed(self, trial: Array, design: BinnedDesign) -> tuple[list[Rows], Array, int]:
        """The merged rows on the wrong side of a solution, their sums, and how many were too many to send."""
        is_kept, is_above = self.split(design)
        is_wrong = crosses(design, trial, is_above) & ~is_kept
        unsent = int(is_wrong.sum()) * int(is_wrong.sum() > 1000 + is_kept.sum())
        is_wrong &= not unsent
        return [design.rows.take(is_wrong)], _side_sums(design, is_wrong, is_above), unsent


def _weights(rows: Rows) -> Array:
    return rows.weighted(np.ones(len(rows)))


def _side_sums(design: BinnedDesign, among: Array, is_above: Array) -> Array:
    """For some rows below, then above: the weighted sums of the regressors, of y and of 1."""
    sides = np.array([among & ~is_above, among & is_above]) * _weights(design.rows)
    return np.column_stack([design.project(sides).T, sides @ design.y, sides.sum(axis=1)])


def _solved(
    designs: Source[BinnedDesign], layout: Layout, free: Array, q: float, near: _NearRows
) -> tuple[BinnedDesign, Optimum] | None:
    """The solution is exact once no merged row changes sides. None if too many do."""
    parts, sums = designs.sum(near.gather)
    while count := sum(map(len, parts)):
        design = BinnedDesign(layout, Rows.gathered(parts))
        found = merged_optimum(design, free, q, sums)
        wrong, taken, unsent = designs.sum(partial(near.crossed, found.coefficients))
        if unsent or sum(map(len, wrong)) > 0.1 * count:
            break
        if not any(map(len, wrong)):
            return design, found
        parts, sums, near = (
            parts + wrong,
            sums - taken,
            replace(near, trials=(*near.trials, found.coefficients)),
        )
    return None


@dataclass(frozen=True, eq=False)
class RowsOnFit:
    """The rows that the fit passes through, whose scores the sign of a residual cannot give.

    A block knows them by their values, since a gathered row does not say where it came from.
    """

    q: float
    tolerance: float  # of their residuals
    keys: Array
    scores: Array  # for a unit of weight

    @classmethod
    def of(cls, q: float, design: BinnedDesign, found: Optimum) -> "RowsOnFit":
        resid, scores = design.residuals(found.coefficients), found.scores / _weights(design.rows)
        rows = np.flatnonzero(np.abs(scores - (q - (resid < 0))) > 1e-9)
        tolerance = 2 * np.abs(resid[rows]).max(initial=0) + 1e-12 * np.median(np.abs(design.y))
        rows = np.flatnonzero(np.abs(resid) <= tolerance)
        keys, codes = np.unique(_keys(design.rows.take(rows)), return_inverse=True)
        weights = _weights(design.rows)[rows]
        return cls(q, tolerance, keys, np.bincount(codes, found.scores[rows]) / np.bincount(codes, weights))

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.keys)

    def scores_of(self, rows: Rows, resid: Array) -> Array:
        """Of every row of a block, for a unit of weight."""
        result, close = self.q - (resid < 0), np.flatnonzero(np.abs(resid) <= 2 * self.tolerance)
        places = self._index.get_indexer(_keys(rows.take(close)))
        result[close[places >= 0]] = self.scores[places[places >= 0]]
        return result


def _keys(rows: Rows) -> Array:
    """The controls count in single precision, since whitening them may round differently in each pass."""
    columns = [rows.y, *np.vstack(rows.x), *rows.controls.astype(np.float32)]
    columns += [by for by in rows.by if by is not None]
    return pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(columns))), index=False).to_numpy()
