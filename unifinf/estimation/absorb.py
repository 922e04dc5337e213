"""Fixed effects that are projected out of the regressors rather than entered as dummies."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from unifinf._checks import check_size
from unifinf._typing import Array
from unifinf.estimation.design import Design, Layout, dense, indicator
from unifinf.estimation.effects import Effects, Levels
from unifinf.estimation.rows import Rows

_BLOCK_ELEMENTS = 2**21
# Leverage is exact everywhere up to this much work, and beyond it wherever it can matter.
_EXACT_WORK = 2**32
_NEGLIGIBLE_LEVERAGE = 2e-3


class AbsorbedDesign(Design):
    """The regressors less their effects, with their means kept so that the basis still spans a constant.

    They are dense, so each sum is taken over the sparse regressors and corrected level by level. With
    `groups`, which are sets of whole levels of some effect, each group keeps its own means.
    """

    def __init__(self, effects: Effects, layout: Layout, rows: Rows, groups: Array | None = None) -> None:
        super().__init__(layout, rows)
        self.effects, self.groups = effects, groups

    @cached_property
    def _labels(self) -> Array:
        return np.zeros(len(self.rows), dtype=np.intp) if self.groups is None else self.groups

    @cached_property
    def _shares(self) -> Array:
        """Each row's share of its group's weight."""
        return self.effects.weights / np.bincount(self._labels, self.effects.weights)[self._labels]

    @cached_property
    def y(self) -> Array:
        return self.within(self.rows.y[None])[0]

    def within(self, values: Array) -> Array:
        means = np.array([np.bincount(self._labels, each * self._shares) for each in values])
        return self.effects.removed(values) + means[:, self._labels]

    def hidden_levels(self, gone: list[int]) -> Array:
        """The scores of unit noise in the levels that leave no residual, once some effects are left out."""
        is_by_group = self.groups is not None and any(self.effects.is_nested(k, self.groups) for k in gone)
        labels, weights = self._labels * is_by_group, self.effects.weights
        totals = np.bincount(labels, weights)
        return self.sums_by(labels, len(totals), weights) / np.sqrt(totals)[:, None]

    def _sums_by_level(self, weights: Array) -> Any:
        effects = self.effects
        each = [
            Design.sums_by(self, codes, count, weights) for codes, count in zip(effects.codes, effects.counts)
        ]
        if sparse.issparse(each[0]):
            return sparse.csr_array(sparse.vstack([sparse.csr_array(sums) for sums in each], "csr"))
        return np.ascontiguousarray(np.concatenate(each))

    @cached_property
    def _level_sums(self) -> Any:
        return self._sums_by_level(self.effects.weights)

    @cached_property
    def _levels(self) -> Levels:
        """What each level takes from each regressor."""
        effects, count = self.effects, int(self._labels.max()) + 1
        holder = 0 if self.groups is None else effects.within(self.groups)[0]
        group_of_level = np.zeros(effects.counts[holder], dtype=np.intp)
        group_of_level[effects.codes[holder]] = self._labels
        if self.groups is None:
            means = super().project(self._shares)[None]
        else:
            means = dense(super().sums_by(self.groups, count, self._shares))
        return effects.levels(self._level_sums).less(effects.members(holder, group_of_level), means)

    def gram(self, weights: Array | None) -> Array:
        if weights is self.rows.weights:  # the levels solve these very normal equations
            taken = self._levels.against(self._level_sums)
        else:
            assert weights is not None
            taken = self._levels.taken(self._sums_by_level(weights), self.effects.cross_products(weights))
        return super().gram(weights) - (taken + taken.T) / 2

    def project(self, values: Array) -> Array:
        return super().project(values) - self._levels.after((self.effects.summing @ values.T).T).T

    def apply(self, coefficients: Array) -> Array:
        return super().apply(coefficients) - self.effects.summing.T @ self._levels.times(coefficients)

    def take(self, rows: Array) -> Array:
        return super().take(rows).toarray() - self._levels.after(self.effects.dummies(rows))

    def sums_by(self, codes: Array, count: int, values: Array) -> Array:
        check_size("Clustering with absorbed effects", count * self.layout.size, "Use fewer bins.")
        by_level = indicator(codes, count, values) @ self.effects.summing.T
        return dense(super().sums_by(codes, count, values)) - self._levels.after(by_level)

    def leverage(self, bread: Array) -> Array:
        result, exact = super().leverage(bread), np.arange(len(self.rows))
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
