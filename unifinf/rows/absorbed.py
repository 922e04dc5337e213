"""Fixed effects that are projected out of the regressors rather than entered as dummies."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from unifinf._checks import check_size
from unifinf._linalg import dense, outer_sum, rows_times, scaled_eigh
from unifinf._typing import Array, Sparse
from unifinf.rows.binned import BinnedDesign
from unifinf.rows.design import Design
from unifinf.rows.effects import Effects

_BLOCK_ELEMENTS = 2**16
# Sums by level are dense up to this many numbers, even if most are zeros: BLAS more than makes up for them.
_DENSE_ELEMENTS = 2**22
# Leverage is exact everywhere up to this much work, and beyond it wherever it can matter.
_EXACT_WORK = 2**32
_NEGLIGIBLE_LEVERAGE = 2e-3


class _LevelSums:
    """The sums, by the levels of one effect, of the regressors times a factor for each row."""

    def __init__(self, design: "AbsorbedDesign", effect: int, factors: Array) -> None:
        self._design, self._factors = design.raw, factors
        self._codes, self._count = design.effects.codes[effect], design.effects.counts[effect]
        is_large = self._count * design.layout.size > _DENSE_ELEMENTS
        self._is_sparse = is_large and design.raw.has_sparse_sums(self._count)

    @cached_property
    def matrix(self) -> Sparse:
        sums = self._design.sums_by(self._codes, self._count, self._factors)
        return sums if self._is_sparse else np.ascontiguousarray(dense(sums))

    def against(self, other: Sparse) -> Array:
        """The sums, transposed, times a matrix with a row for each level."""
        if not (sparse.issparse(other) and self._is_sparse):
            return dense(self.matrix.T @ other)
        # A product of two sparse matrices would take three times as long as this one, bin by bin.
        total = np.zeros((self._design.layout.size, other.shape[1]))
        other = sparse.csr_matrix(other)  # which keeps its indices short, and so is quicker to take rows of
        for piece in self._design.pieces() if other.nnz else ():
            weighted = piece.values * piece.of(self._factors)[:, None]
            for columns, values, codes in zip(piece.columns, weighted, piece.of(self._codes)):
                total[columns] += values @ other[codes]
        return total


@dataclass(frozen=True, eq=False)
class _RegressorEffects:
    """The fixed effects of each regressor: `own` on the largest effect, plus `spread @ shared` on all.

    With hundreds of bins a level meets few of them, so `own` and `spread` are sparse and `shared` is small,
    while their sum would be dense and large.
    """

    own: Sparse
    spread: Sparse
    shared: Array
    gram: Array  # what the weighted Gram matrix loses to them

    @cached_property
    def whole(self) -> Array | None:
        """Their sum, unless it is too large to be worth having."""
        if sparse.issparse(self.own):
            return None
        result = self.spread @ self.shared
        result[: self.own.shape[0]] += self.own
        return result

    def times(self, coefficients: Array) -> Array:
        result = self.spread @ (self.shared @ coefficients)
        result[: self.own.shape[0]] += self.own @ coefficients
        return result

    def after(self, left: Sparse) -> Array:
        """A matrix with a column for each level, times this one."""
        if sparse.issparse(left) and self.whole is not None:
            return left @ self.whole
        return dense(left[:, : self.own.shape[0]] @ self.own) + (left @ self.spread) @ self.shared


class AbsorbedDesign(Design):
    """The regressors less their effects, with their means kept so that the basis still spans a constant.

    They are dense, so each sum is taken over the sparse regressors and corrected level by level. With
    `groups`, which are sets of whole levels of some effect, each group keeps its own means.
    """

    effects: Effects

    def __init__(self, effects: Effects, raw: BinnedDesign, groups: Array | None = None) -> None:
        super().__init__(raw.layout, raw.rows)
        self.effects, self.raw, self.groups = effects, raw, groups
        self._group_weights = self._by_group(effects.weights)
        self.y = self.within(raw.y[None])[0]

    @cached_property
    def raw_gram(self) -> Array:
        """X'WX before the effects are absorbed."""
        return self.raw.gram(self.weights)

    def _by_group(self, values: Array) -> Array:
        return values.sum(keepdims=True) if self.groups is None else np.bincount(self.groups, values)

    def within(self, values: Array) -> Array:
        means = (
            np.array([self._by_group(each * self.effects.weights) for each in values]) / self._group_weights
        )
        result = self.effects.removed(values)
        result += means if self.groups is None else means[:, self.groups]
        return result

    def _later_sums(self, factors: Array) -> Array:
        """The sums of the regressors times a factor, by the levels of all effects but the largest."""
        effects, size = self.effects, self.layout.size
        check_size("Absorbing these effects", sum(effects.counts[1:]) * size, "Use fewer bins or controls.")
        each = [dense(_LevelSums(self, k, factors).matrix) for k in range(1, len(effects.codes))]
        return np.concatenate([np.zeros((0, size)), *each])

    @cached_property
    def _group_means(self) -> Array:
        """Of the regressors, which absorbing leaves as they were."""
        weights, totals = self.effects.weights, self._group_weights[:, None]
        if self.groups is None:
            return self.raw.project(weights) / totals
        return dense(self.raw.sums_by(self.groups, len(totals), weights)) / totals

    @cached_property
    def _levels(self) -> _RegressorEffects:
        effects, first, means = self.effects, self.effects.counts[0], self._group_means
        sums, later = _LevelSums(self, 0, effects.weights), self._later_sums(effects.weights)
        own = rows_times(1 / effects.level_weights[:first], sums.matrix)
        target = later - sums.against(effects.mixes).T
        shared = effects.later_levels(target, later, self.raw_gram.diagonal())
        kept = means.T * self._group_weights @ means
        taken = sums.against(own) + target.T @ shared - kept
        return _RegressorEffects(own, effects.spread(self.groups), np.vstack([shared, means]), taken)

    def gram(self, weights: Array | None) -> Array:
        if weights is self.weights:
            raw, taken = self.raw_gram, self._levels.gram
        else:
            raw, taken = self.raw.gram(weights), self._taken(np.asarray(weights))
        return raw - (taken + taken.T) / 2

    def _taken(self, weights: Array) -> Array:
        """Up to symmetry, what the levels take from a Gram matrix with other weights than the fit's."""
        effects, levels = self.effects, self._levels
        first, codes = effects.counts[0], effects.codes[0]
        totals, (between, rest) = np.bincount(codes, weights), effects.cross_products(weights)
        if levels.whole is not None:
            upper, lower = levels.whole[:first], levels.whole[first:]
            taken = (2 * self._later_sums(weights) - rest @ lower).T @ lower
            sums = dense(self.raw.sums_by(codes, first, weights))
            for some in self._runs(first):
                cross = 2 * (sums[some] - between[some] @ lower) - totals[some, None] * upper[some]
                taken += cross.T @ upper[some]
            return taken
        own, shared, upper, lower = levels.own, levels.shared, levels.spread[:first], levels.spread[first:]
        coupling = sparse.csr_array(rows_times(totals, upper) + 2 * (between @ lower))
        # The sums by `shares` are `own` itself, and those by `weights` follow from it and from `twice`.
        shares = effects.weights / effects.level_weights[codes]
        twice = _LevelSums(self, 0, 2 * weights - totals[codes] * shares)
        averages = _LevelSums(self, 0, shares)
        averages.matrix = own
        cross = twice.against(upper) - averages.against(coupling) + 2 * self._later_sums(weights).T @ lower
        if effects.is_direct:
            among = dense(upper.T.tocsr() @ coupling) @ shared
        else:
            runs = np.array_split(shared, -(-shared.shape[1] // 32), axis=1)
            among = np.hstack([upper.T @ (coupling @ run) for run in runs])
        among += lower.T @ (rest @ (lower @ shared))
        return twice.against(own) + (cross - among.T) @ shared

    def project(self, values: Array) -> Array:
        plain = self.raw.project(values)
        by_level = (self.effects.summing @ np.atleast_2d(values).T).T
        return plain - self._levels.after(by_level).T.reshape(plain.shape)

    def residuals(self, coefficients: Array) -> Array:
        effects = self.effects.summing.T @ self._levels.times(coefficients)
        return self.y - (self.raw.apply(coefficients) - effects)

    def take(self, rows: Array, *, often: bool = False) -> Array:
        return self.raw.take(rows, often=often).toarray() - self._levels.after(self.effects.dummies(rows))

    def multiplier(self, rows: Array) -> Callable[[Array], Array]:
        """The function that multiplies coefficients by some rows of X, which it never forms."""
        raw, dummies, levels = self.raw.take(rows), self.effects.dummies(rows), self._levels
        used = np.flatnonzero(np.bincount(dummies.indices))
        dummies, own = dummies[:, used], levels.own[used[used < self.effects.counts[0]]]
        levels = replace(levels, own=own, spread=levels.spread[used])
        return lambda coefficients: raw @ coefficients - dummies @ levels.times(coefficients)

    def sums_by(self, codes: Array, count: int, values: Array) -> Array:
        check_size("Clustering with absorbed effects", count * self.layout.size, "Use fewer bins.")
        by_level = self.effects.sums_by(codes, count, values)
        return dense(self.raw.sums_by(codes, count, values)) - self._levels.after(by_level)

    def outer_sum_by(self, codes: Array, count: int, values: Array) -> Array:
        """The sum of the outer products of the rows of `sums_by`, which can be too many to hold."""
        size, sizes = self.layout.size, np.bincount(codes, None, count)
        total, alone = np.zeros((size, size)), sizes[codes] == 1
        # The cells of two clusterings are mostly single rows, which a Gram matrix takes level by level.
        if np.count_nonzero(alone) > 3 * sum(self.effects.counts):
            total += self.gram(np.where(alone, values**2, 0))
            numbers = np.where(sizes > 1, np.cumsum(sizes > 1), 0)
            codes, count = numbers[codes], int(numbers.max()) + 1
            values = np.where(alone, 0, values)
        raw, by_level = self.raw.sums_by(codes, count, values), self.effects.sums_by(codes, count, values)
        for some in self._runs(count) if values.any() else ():
            total += outer_sum(dense(raw[some]) - self._levels.after(by_level[some]))
        return total

    def _runs(self, count: int) -> Iterator[slice]:
        """So many rows as wide as the regressors, a block at a time."""
        step = max(_BLOCK_ELEMENTS // self.layout.size, 1024)
        return (slice(start, min(start + step, count)) for start in range(0, count, step))

    def leverage(self, bread: Array) -> Array:
        is_affordable = len(self.rows) * self.layout.size**2 <= _EXACT_WORK
        if is_affordable and self._levels.whole is not None:
            return self._leverage_by_piece(bread, self._levels.whole)
        result, exact = self.raw.leverage(bread), np.arange(len(self.rows))
        if not is_affordable:
            # A row can have leverage only if it, or a row that shares its level, has some of its own.
            first = self.effects.codes[0]
            borrowed = np.bincount(first, result) / np.bincount(first) ** 2
            exact = np.flatnonzero(np.maximum(result, borrowed[first]) > _NEGLIGIBLE_LEVERAGE)
        for some in self._runs(len(exact)):
            rows, values = exact[some], self.take(exact[some])
            result[rows] = self.effects.weights[rows] * np.einsum("ij,ij->i", values @ bread, values)
        return result

    def _leverage_by_piece(self, bread: Array, levels: Array) -> Array:
        """Of every row, without a sparse copy of the regressors."""
        # On the bread's eigenvectors a row's leverage is a weighted sum of squares.
        scale, eigenvalues, vectors = scaled_eigh((bread + bread.T) / 2)
        turn, codes = scale[:, None] * vectors, self.effects.codes
        tables = np.split(levels @ turn, np.cumsum(self.effects.counts)[:-1])
        result, positions = np.empty(len(self.rows)), np.arange(len(self.rows))
        for piece in self.raw.pieces():
            for columns, raw, rows in zip(piece.columns, piece.values, piece.of(positions)):
                for some in self._runs(len(rows)):
                    values = raw[:, some].T @ turn[columns]
                    for table, each in zip(tables, codes):
                        values -= table.take(each[rows[some]], axis=0)
                    result[rows[some]] = np.square(values, out=values) @ eigenvalues
        return self.effects.weights * result
