"""Fixed effects that are projected out of the regressors rather than entered as dummies."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from unifinf._checks import check_size
from unifinf._linalg import dense, indicator
from unifinf._typing import Array, Sparse
from unifinf.rows.binned import BinnedDesign
from unifinf.rows.design import Design
from unifinf.rows.effects import Effects

_BLOCK_ELEMENTS = 2**21
# Leverage is exact everywhere up to this much work, and beyond it wherever it can matter.
_EXACT_WORK = 2**32
_NEGLIGIBLE_LEVERAGE = 2e-3


class _LevelSums:
    """The sums, by the levels of one effect, of the regressors times a factor for each row."""

    def __init__(self, design: "AbsorbedDesign", effect: int, factors: Array) -> None:
        self._design, self._factors = design.raw, factors
        self._codes, self._count = design.effects.codes[effect], design.effects.counts[effect]

    @cached_property
    def matrix(self) -> Sparse:
        return self._design.sums_by(self._codes, self._count, self._factors)

    def against(self, other: Sparse) -> Array:
        """The sums, transposed, times a matrix with a row for each level."""
        if not (sparse.issparse(other) and self._design.has_sparse_sums(self._count)):
            return dense(self.matrix.T @ other)
        # A product of two sparse matrices would take three times as long as this one, bin by bin.
        total = np.zeros((self._design.layout.size, other.shape[1]))
        other = sparse.csr_matrix(other)  # which keeps its indices short, and so is quicker to take rows of
        for piece in self._design.pieces() if other.nnz else ():
            weighted = piece.values * piece.of(self._factors)[:, None]
            for columns, values, codes in zip(piece.columns, weighted, piece.of(self._codes)):
                total[columns] += values @ other[codes]
        return total


def _rows_times(factors: Array, matrix: Sparse) -> Sparse:
    if not sparse.issparse(matrix):
        return factors[:, None] * matrix
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


class _RegressorEffects(NamedTuple):
    """The fixed effects of each regressor: `own` on the largest effect, plus `spread @ shared` on all.

    With hundreds of bins a level meets few of them, so `own` and `spread` are sparse and `shared` is small,
    while their sum would be dense and large.
    """

    own: Sparse
    spread: Sparse
    shared: Array
    gram: Array  # what the weighted Gram matrix loses to them

    def times(self, coefficients: Array) -> Array:
        result = self.spread @ (self.shared @ coefficients)
        result[: self.own.shape[0]] += self.own @ coefficients
        return result

    def after(self, left: Sparse) -> Array:
        """A matrix with a column for each level, times this one."""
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
        self._labels = np.zeros(len(self.rows), dtype=np.intp) if groups is None else groups
        # Each row's share of its group's weight.
        self._shares = effects.weights / np.bincount(self._labels, effects.weights)[self._labels]
        self.y = self.within(raw.y[None])[0]

    @cached_property
    def raw_gram(self) -> Array:
        """X'WX before the effects are absorbed."""
        return self.raw.gram(self.weights)

    def within(self, values: Array) -> Array:
        means = np.array([np.bincount(self._labels, each * self._shares) for each in values])
        return self.effects.removed(values) + means[:, self._labels]

    def _later_sums(self, factors: Array) -> Array:
        """The sums of the regressors times a factor, by the levels of all effects but the largest."""
        effects, size = self.effects, self.layout.size
        check_size("Absorbing these effects", sum(effects.counts[1:]) * size, "Use fewer bins or controls.")
        each = [dense(_LevelSums(self, k, factors).matrix) for k in range(1, len(effects.codes))]
        return np.concatenate([np.zeros((0, size)), *each])

    @cached_property
    def _group_means(self) -> Array:
        if self.groups is None:
            return self.raw.project(self._shares)[None]
        return dense(self.raw.sums_by(self.groups, int(self.groups.max()) + 1, self._shares))

    @cached_property
    def _members(self) -> Sparse:
        """The indicator of each level's group, for an effect that is nested in the groups."""
        effects = self.effects
        holder = 0 if self.groups is None else effects.within(self.groups)[0]
        group_of_level = np.zeros(effects.counts[holder], dtype=np.intp)
        group_of_level[effects.codes[holder]] = self._labels
        return effects.members(holder, group_of_level)

    @cached_property
    def _levels(self) -> _RegressorEffects:
        effects, first, means = self.effects, self.effects.counts[0], self._group_means
        sums, later = _LevelSums(self, 0, effects.weights), self._later_sums(effects.weights)
        own = _rows_times(1 / effects.level_weights[:first], sums.matrix)
        target = sums.against(effects.spread[:first]).T + later
        shared = effects.later_levels(target, later)
        kept = means.T * np.bincount(self._labels, effects.weights) @ means
        spread = sparse.csr_array(sparse.hstack([effects.spread, -self._members], "csr"))
        return _RegressorEffects(
            own, spread, np.vstack([shared, means]), sums.against(own) + target.T @ shared - kept
        )

    def gram(self, weights: Array | None) -> Array:
        if weights is self.weights:
            raw, taken = self.raw_gram, self._levels.gram
        else:
            raw, taken = self.raw.gram(weights), self._taken(np.asarray(weights))
        return raw - (taken + taken.T) / 2

    def _taken(self, weights: Array) -> Array:
        """Up to symmetry, what the levels take from a Gram matrix with other weights than the fit's."""
        effects, first, (own, spread, shared, _) = self.effects, self.effects.counts[0], self._levels
        products, codes = effects.cross_products(weights), effects.codes[0]
        totals, upper, lower = products.diagonal()[:first], spread[:first], spread[first:]
        coupling = sparse.csr_array(_rows_times(totals, upper) + 2 * (products[:first, first:] @ lower))
        # The sums by `shares` are `own` itself, and those by `weights` follow from it and from `twice`.
        shares = effects.weights / effects.level_weights[codes]
        twice = _LevelSums(self, 0, 2 * weights - totals[codes] * shares)
        averages = _LevelSums(self, 0, shares)
        averages.matrix = own
        cross = twice.against(upper) - averages.against(coupling) + 2 * self._later_sums(weights).T @ lower
        if sparse.issparse(own) and effects.is_direct:
            among = dense(upper.T.tocsr() @ coupling) @ shared
        else:
            check_size("Absorbing these effects", first * shared.shape[1], "Use fewer bins.")
            among = upper.T @ (coupling @ shared)
        among += lower.T @ (products[first:, first:] @ (lower @ shared))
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

    def sums_by(self, codes: Array, count: int, values: Array) -> Array:
        check_size("Clustering with absorbed effects", count * self.layout.size, "Use fewer bins.")
        by_level = indicator(codes, count, values) @ self.effects.summing.T
        return dense(self.raw.sums_by(codes, count, values)) - self._levels.after(by_level)

    def leverage(self, bread: Array) -> Array:
        result, exact = self.raw.leverage(bread), np.arange(len(self.rows))
        if len(self.rows) * self.layout.size**2 > _EXACT_WORK:
            # A row can have leverage only if it, or a row that shares its level, has some of its own.
            first = self.effects.codes[0]
            borrowed = np.bincount(first, result) / np.bincount(first) ** 2
            exact = np.flatnonzero(np.maximum(result, borrowed[first]) > _NEGLIGIBLE_LEVERAGE)
        step = max(_BLOCK_ELEMENTS // self.layout.size, 1)
        for rows in np.split(exact, range(step, len(exact), step)):
            values = self.take(rows)
            result[rows] = self.effects.weights[rows] * np.einsum("ij,ij->i", values @ bread, values)
        return result
