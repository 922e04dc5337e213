"""Least squares on the dummies of fixed effects, without forming them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from unifinf._linalg import indicator, rows_times, rows_to_csr, side_by_side
from unifinf._typing import Array, Selection, Sparse
from unifinf.rows.schur import SchurComplement

# Up to this many levels beside the largest effect, the effects' normal equations are solved directly.
MAX_DIRECT_LEVELS = 4000
_FIRST_ROWS = 10_000
_BLOCK_ELEMENTS = 2**19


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
        # For each level of the largest effect, the share of its weight in each level of the others.
        self.mixes = rows_times(1 / self.level_weights[: self.counts[0]], between)
        self._system = SchurComplement(rest, between, self.mixes, self.counts[1:])

    def cross_products(self, weights: Array) -> tuple[Sparse, Sparse]:
        """The weighted cross products of the smaller effects' dummies with the largest's, and their own."""
        if len(self.codes) == 1:
            return sparse.csr_array((self.counts[0], 0)), sparse.csr_array((0, 0))
        between, *rest = (
            self.sums_by(codes, count, weights, 1) for codes, count in zip(self.codes, self.counts)
        )
        for each in (between, *rest):
            each.sum_duplicates()
        return between, sparse.csr_array(sparse.vstack(rest, "csr"))

    def sums_by(self, codes: Array, count: int, values: Array, first: int = 0) -> Sparse:
        """By code, the sums of a value times the dummies of the effects from `first` on.

        An entry may be held in several parts, which products add up anyway.
        """
        used = slice(None) if values.all() else np.flatnonzero(values)
        codes, values, by_code, each = codes[used], values[used], None, []
        for levels, size in zip(self.codes[first:], self.counts[first:]):
            levels = levels[used]
            if (holders := _holders(levels, size, codes)) is not None:
                each.append(indicator(holders, count, np.bincount(levels, values, size)))
            elif count * size <= len(codes):
                sums = np.bincount(codes * size + levels, values, count * size)
                each.append(sparse.csr_array(sums.reshape(count, size)))
            else:
                by_code = indicator(codes, count, values) if by_code is None else by_code
                columns = levels.astype(by_code.indices.dtype)[by_code.indices]
                each.append(sparse.csr_array((by_code.data, columns, by_code.indptr), (count, size)))
        return side_by_side(each)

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

    def spread(self, groups: Array | None) -> Sparse:
        """The change in all effects per unit of each smaller effect's level, with the largest refitted.

        Last is a column for each of the rows' groups, which takes a unit from an effect nested in them.
        """
        if groups is None:
            return self._spread_of_one_group
        holder = self.within(groups)[0]
        return self._spread(holder, np.asarray(_holders(self.codes[holder], self.counts[holder], groups)))

    @cached_property
    def _spread_of_one_group(self) -> Sparse:
        return self._spread(0, np.zeros(self.counts[0], dtype=np.intp))

    def _spread(self, holder: int, groups: Array) -> Sparse:
        levels = np.arange(len(groups), dtype=np.int32) + np.int32(sum(self.counts[:holder]))
        places, shape = (levels, groups.astype(np.int32)), (sum(self.counts), groups.max() + 1)
        later = sparse.vstack([self.mixes, -sparse.identity(self.mixes.shape[1], format="csr")], "csr")
        spread = side_by_side([later, sparse.csr_array((np.ones(len(groups)), places), shape)])
        spread.data *= -1
        return spread

    def later_levels(self, target: Array, sums: Array, squares: Array | float = 0.0) -> Array:
        """Solve for all effects but the largest, from sums net of that one (`target`) and raw ones.

        `squares` has each variable's weighted sum of squares. Sums that are tiny beside it are rounding
        error, as for a variable whose effects are already removed, and no iteration could match them.
        """
        if self.is_direct:
            return self._system.inverse[0] @ target
        least = 0.01 * self.level_weights[self.counts[0] :, None] * np.sqrt(squares / self.weights.sum())
        return self._system.solve(target, np.maximum(np.abs(sums), least))

    def dummies(self, rows: Selection) -> Sparse:
        """The dummies of all the effects, on some rows."""
        columns = np.empty((len(self.weights[rows]), len(self.codes)), dtype=np.int32)
        for column, start, codes in zip(columns.T, np.cumsum([0, *self.counts]), self.codes):
            np.add(codes[rows], start, out=column, casting="unsafe")
        return rows_to_csr(np.ones(columns.shape), columns, sum(self.counts))

    def of(self, values: Array) -> Array:
        """The effects of variables that have one row each."""
        weighted, first = values * self.weights, self.counts[0]
        sums, squares = self.summing @ weighted.T, np.einsum("ij,ij->i", weighted, values)
        later = self.later_levels(sums[first:] - self.mixes.T @ sums[:first], sums[first:], squares)
        return np.vstack([sums[:first] / self.level_weights[:first, None] - self.mixes @ later, later])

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
        total, each = np.zeros(len(self.weights)), np.split(self.level_weights, np.cumsum(self.counts))
        for k in which:
            total += (1 / each[k] - 1 / each[k].sum())[self.codes[k]]
        total *= self.weights
        return total if len(which) == 1 else np.minimum(total, 0.9)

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
            shares, rows = self.mixes[start:stop], members[start:stop].indices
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
