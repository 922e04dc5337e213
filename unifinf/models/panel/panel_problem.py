"""A panel made ready for least squares: its entities, its periods, and where its level is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from unifinf._linalg import indicator
from unifinf._typing import Array, Matrix
from unifinf.basis.terms import Term
from unifinf.data.sample import Sample
from unifinf.rows.blocks import InMemory, Rows, only_block
from unifinf.rows.effects import Effects
from unifinf.rows.problem import Problem

_COLUMNS_AT_ONCE = 4


@dataclass(frozen=True, eq=False)
class PanelProblem(Problem):
    """The entities are the first of the effects, and the periods, if they have effects, the second."""

    @classmethod
    def of_panel(cls, sample: Sample) -> "PanelProblem":
        """Only groups of whole entities keep levels of their own: the corrections split the periods."""
        problem = cls.of(sample)
        assert isinstance(problem, cls) and problem.effects is not None
        by_entity = problem.effects.order.index(0) in problem.effects.within(problem.level_groups)
        return problem if by_entity else replace(problem, nested_term=None)

    @property
    def rows(self) -> Rows:
        return only_block(self.source)

    @property
    def entity(self) -> Array:
        assert self.rows.entity is not None
        return self.rows.entity

    @property
    def time(self) -> Array:
        assert self.rows.time is not None
        return self.rows.time

    @cached_property
    def lengths(self) -> Array:
        """The number of rows of each entity."""
        return np.bincount(self.entity)

    @cached_property
    def level_groups(self) -> Array:
        """For each row, the group whose average effect its curve carries."""
        by = None if self.nested_term is None else self.rows.by[self.nested_term]
        return np.zeros(self.nobs, dtype=np.intp) if by is None else by

    @cached_property
    def in_time_order(self) -> Array:
        return np.lexsort((self.time, self.entity))

    @cached_property
    def places(self) -> Array:
        """For each row, the number of earlier rows that its entity has."""
        order, places = self.in_time_order, np.empty(self.nobs, dtype=np.intp)
        places[order] = np.arange(self.nobs) - np.repeat(np.cumsum(self.lengths) - self.lengths, self.lengths)
        return places

    @cached_property
    def _keys(self) -> Array:
        """Times in order, with the entities laid end to end, further apart than any lag reaches."""
        return (self.entity * (2 * int(self.time.max()) + 16) + self.time)[self.in_time_order]

    def earlier(self, steps: int) -> Array:
        """For each row, that of the same entity so many periods before, or -1."""
        order, keys = self.in_time_order, self._keys
        found, result = np.searchsorted(keys, keys - steps), np.empty(self.nobs, dtype=np.intp)
        result[order] = np.where(keys[found] == keys - steps, order[found], -1)
        return result

    @cached_property
    def previous(self) -> Array:
        """The same for one period before."""
        order, result = self.in_time_order, np.full(self.nobs, -1)
        follows = np.diff(self._keys) == 1
        result[order[1:][follows]] = order[:-1][follows]
        return result

    @cached_property
    def histories(self) -> list[Array]:
        """The rows of each entity in time order: for each length, a matrix with a row for each entity."""
        return self._by_length(self.places == 0)

    @cached_property
    def spells(self) -> list[Array]:
        """The same for the runs of consecutive periods."""
        return self._by_length(self.previous < 0)

    def _by_length(self, is_first: Array) -> list[Array]:
        starts = np.flatnonzero(is_first[self.in_time_order])
        lengths = np.diff(starts, append=self.nobs)
        return [self.in_time_order[starts[lengths == n, None] + np.arange(n)] for n in np.unique(lengths)]

    def by_entity(self, weights: Array, values: Array) -> Array:
        """For each entity, the sum over its rows of a matrix's rows times a value."""
        return indicator(self.entity, len(self.lengths), values) @ weights

    def within(self, columns: Array) -> Array:
        """Take the effects out of each column of a matrix, in place."""
        assert self.effects is not None
        for start in range(0, columns.shape[1], _COLUMNS_AT_ONCE):
            some = columns[:, start : start + _COLUMNS_AT_ONCE]
            some -= self.effects.summing.T @ self.effects.of(some.T)
        return columns

    def part(self, kept: Array, entity: Array) -> "PanelProblem":
        """Some rows, with effects of their own for these entities, on the whole sample's bases and scale."""
        rows, controls = self.rows, self.rows.controls[:, kept]
        subset = Rows(
            rows.y[kept] - rows.y[kept].mean(),
            tuple(x[:, kept] for x in rows.x),
            tuple(None if by is None else by[kept] for by in rows.by),
            controls - controls.mean(axis=1, keepdims=True),  # a linear formula has no constant for this
            rows.order[kept],
        )
        effects = [entity[kept], self.time[kept]][: len(self.effect_names)]
        codes = [(np.cumsum(np.bincount(labels) > 0) - 1)[labels] for labels in effects]
        return replace(self, source=InMemory(lambda: subset), nobs=len(kept), effects=Effects(codes, None))

    def raw_controls(self) -> Array:
        """The controls less their means, each by itself: whitening mixes lags with exogenous variables."""
        return np.linalg.solve(self.scaling.whitening, self.rows.controls)

    def raw_regressors(self, terms: Sequence[Term]) -> list[Matrix]:
        """The basis of each term, then the raw controls, with a column for each coefficient."""
        rows = self.rows
        bases = [t.family.matrix(x, by, (0,) * len(x)) for t, x, by in zip(terms, rows.x, rows.by)]
        return [*bases, self.raw_controls().T]

    def to_raw(self, size: int) -> Array:
        """The map from so many coefficients of a fit to those of the raw regressors."""
        whitening = self.scaling.whitening
        return linalg.block_diag(np.eye(size - len(whitening)), whitening.T)
