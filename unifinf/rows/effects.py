"""Least squares on the dummies of fixed effects, without forming them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from unifinf._linalg import indicator, rows_to_csr
from unifinf._typing import Array, Selection, Sparse
from unifinf.rows.schur import SchurComplement

# Up to this many levels beside the largest effect, the effects' normal equations are solved directly.
MAX_DIRECT_LEVELS = 4000
_FIRST_ROWS = 10_000
_BLOCK_ELEMENTS = 2**21


class Effects:
    """Least squares on the dummies of one or more effects, whose levels are numbered in one sequence.

    The largest effect comes first and is eliminated exactly, which leaves a small system for the rest.
    """

    def __init__(self, codes: Sequence[Array], weights: Array | None) -> None:
        self.order = sorted(range(len(codes)), key=lambda k: -int(codes[k].max()))
        self.codes = [codes[k] for k in self.order]
        self.counts = [int(effect.max()) + 1 for effect in self.codes]
        self.weights = np.ones(len(codes[0])) if weights is None else weights
        self.summing = self.dummies(slice(None)).T  # levels by rows
        self.level_weights = self.summing @ self.weights
        between, rest = self.cross_products(self.weights)
        self._shares = rows_times(1 / self.level_weights[: self.counts[0]], between)
        self._system = SchurComplement(rest, between, self._shares, self.counts[1:])

    def cross_products(self, weights: Array) -> tuple[Sparse, Sparse]:
        """The weighted cross products of the smaller effects' dummies with the largest's, and their own."""
        if len(self.codes) == 1:
            return sparse.csr_array((self.counts[0], 0)), sparse.csr_array((0, 0))
        between, *rest = (
            self.sums_by(codes, count, weights, 1) for codes, count in zip(self.codes, self.counts)
        )
        return between, sparse.csr_array(sparse.vstack(rest, "csr"))

    def sums_by(self, codes: Array, count: int, values: Array, first: int = 0) -> Sparse:
        """By code, the sums of a value times the dummies of the effects from `first` on."""
        entries, start, used = [], 0, slice(None) if values.all() else np.flatnonzero(values)
        codes, values = codes[used], values[used]
        for levels, size in zip(self.codes[first:], self.counts[first:]):
            levels = levels[used]
            if (holders := _holders(levels, size, codes)) is None:
                entries.append((values, codes, start + levels))
            else:
                entries.append((np.bincount(levels, values, size), holders, start + np.arange(size)))
            start += size
        data, *places = zip(*entries)
        rows, columns = (np.concatenate(each, dtype=np.int32) for each in places)
        return sparse.csr_array((np.concatenate(data), (rows, columns)), (count, start))

    @property
    def is_direct(self) -> bool:
        return sum(self.counts[1:]) <= MAX_DIRECT_LEVELS

    @cached_property
    def rank(self) -> int:
        """The number of free effects. With three or more large ones it can be overstated, which is safe."""
        if self.is_direct:
            return self.counts[0] + self._system.inverse[1]
        redundant = [max(self._components(j, k) for j in range(k)) for k in range(1, len(self.codes))]
        return sum(self.counts) - sum(redundant)

    def _components(self, j: int, k: int) -> int:
        size = self.counts[j] + self.counts[k]
        links = sparse.coo_matrix(
            (self.weights, (self.codes[j], self.counts[j] + self.codes[k])), (size, size)
        )
        return int(csgraph.connected_components(links, directed=False)[0])

    @cached_property
    def spread(self) -> Sparse:
        """The change in all effects per unit of each smaller effect's level, with the largest refitted."""
        identity = sparse.identity(self._shares.shape[1], format="csr")
        return sparse.csr_array(sparse.vstack([-self._shares, identity], "csr"))

    def later_levels(self, target: Array, sums: Array, squares: Array | float = 0.0) -> Array:
        """Solve for all effects but the largest, from sums net of that one (`target`) and raw ones.

        `squares` has each variable's weighted sum of squares. Sums that are tiny beside it are rounding
        error, as for a variable whose effects are already removed, and no iteration could match them.
        """
        if self.is_direct:
            return self._system.inverse[0] @ target
        least = 0.01 * self.level_weights[self.counts[0] :, None] * np.sqrt(squares / self.weights.sum())
        return self._system.solve(target, np.maximum(np.abs(sums), least))

    def members(self, effect: int, groups: Array) -> Sparse:
        """The matrix of all levels by groups, from the group of each level of one effect."""
        levels = sum(self.counts[:effect]) + np.arange(len(groups))
        return sparse.csr_array(
            (np.ones(len(groups)), (levels, groups)), (sum(self.counts), groups.max() + 1)
        )

    def dummies(self, rows: Selection) -> Sparse:
        """The dummies of all the effects, on some rows."""
        levels = [start + codes[rows] for start, codes in zip(np.cumsum([0, *self.counts]), self.codes)]
        columns = np.column_stack(levels)
        return rows_to_csr(np.ones(columns.shape), columns, sum(self.counts))

    def of(self, values: Array) -> Array:
        """The effects of variables that have one row each."""
        weighted, first = values * self.weights, self.counts[0]
        sums, squares = self.summing @ weighted.T, np.einsum("ij,ij->i", weighted, values)
        result = self.spread @ self.later_levels(self.spread.T @ sums, sums[first:], squares)
        result[:first] += sums[:first] / self.level_weights[:first, None]
        return result

    def by_effect(self, values: Array) -> list[Array]:
        """The effects of one variable, in the order given. All but the largest have mean zero."""
        parts = np.split(self.of(values[None])[:, 0], np.cumsum(self.counts)[:-1])
        weights = np.split(self.level_weights, np.cumsum(self.counts)[:-1])
        means = [np.average(part, weights=weight) for part, weight in zip(parts, weights)]
        parts = [parts[0] + sum(means[1:]), *(part - mean for part, mean in zip(parts[1:], means[1:]))]
        return [parts[self.order.index(k)] for k in range(len(parts))]

    def removed(self, values: Array) -> Array:
        """Variables (one row each) less their effects."""
        return values - (self.summing.T @ self.of(values)).T

    def shares(self, which: Sequence[int]) -> Array:
        """The leverage that some effects add to the mean's, as if they were balanced against each other."""
        total, starts = np.zeros(len(self.weights)), np.cumsum([0, *self.counts])
        for k in which:
            of_level = self.level_weights[starts[k] + self.codes[k]]
            total += self.weights / of_level - self.weights / self.weights.sum()
        return np.minimum(total, np.maximum(0.9, total if len(which) == 1 else 0))

    @cached_property
    def leverage(self) -> Array:
        """The leverage that the effects add to the mean's: exact, unless the small system is not small."""
        if not self.is_direct or len(self.codes) == 1:
            return self.shares(range(len(self.codes)))
        inverse, first = self._system.inverse[0], self.codes[0]
        others = [start + codes for start, codes in zip(np.cumsum([0, *self.counts[1:]]), self.codes[1:])]
        result = sum(inverse[a, b] for a in others for b in others) + np.zeros(len(first))
        step, members = max(_BLOCK_ELEMENTS // len(inverse), 1), indicator(first, self.counts[0])
        for start in range(0, self.counts[0], step):
            stop = min(start + step, self.counts[0])
            shares, rows = self._shares[start:stop], members[start:stop].indices
            through, local = shares @ inverse, first[rows] - start
            result[rows] += shares.multiply(through).sum(axis=1)[local]
            result[rows] -= 2 * sum(through[local, codes[rows]] for codes in others)
        return self.shares([0]) + self.weights * result

    def within(self, labels: Array) -> list[int]:
        """The effects that are nested in the labels."""
        return [effect for effect in range(len(self.codes)) if self.is_nested(effect, labels)]

    def is_nested(self, effect: int, labels: Array) -> bool:
        """Whether each level of the effect lies within one label."""
        return _holders(self.codes[effect], self.counts[effect], labels) is not None


def _holders(levels: Array, count: int, labels: Array) -> Array | None:
    """The label of each level, if each has only one."""
    holders = np.zeros(count, dtype=labels.dtype)
    for rows in (slice(_FIRST_ROWS), slice(None)):  # the first rows mostly settle that they have not
        holders[levels[rows]] = labels[rows]
        if (holders[levels[rows]] != labels[rows]).any():
            return None
    return holders


def rows_times(factors: Array, matrix: Sparse) -> Sparse:
    """A dense or a CSR matrix, with each row multiplied by its factor."""
    if not sparse.issparse(matrix):
        return factors[:, None] * matrix
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
