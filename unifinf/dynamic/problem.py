"""A panel made ready for least squares: its entities, its periods, and where its level is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from unifinf._typing import Array
from unifinf.design.sample import Sample
from unifinf.estimation.absorb import AbsorbedDesign
from unifinf.estimation.design import Design, Layout, indicator
from unifinf.estimation.effects import Effects, Levels
from unifinf.estimation.problem import Problem
from unifinf.estimation.regression import Solution
from unifinf.estimation.rows import InMemory, Rows, Source, only_block


@dataclass(frozen=True, eq=False)
class PanelProblem(Problem):
    """The entities are the first of the effects, and the periods, if they have effects, the second."""

    # A term whose groups are sets of whole entities. Each of its curves is at its group's average effect.
    nested_term: int | None = None

    @classmethod
    def of_panel(cls, sample: Sample) -> "PanelProblem":
        problem = cls.of(sample)
        assert isinstance(problem, cls) and problem.effects is not None
        entities = problem.effects.order.index(0)
        for number, by in enumerate(problem.rows.by):
            if by is not None and problem.effects.is_nested(entities, by):
                return replace(problem, nested_term=number)
        return problem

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

    @property
    def absorbed_rank(self) -> int:
        assert self.effects is not None
        if self.nested_term is None:
            return self.effects.rank - bool(self.terms)
        return self.effects.rank - len(self.terms[self.nested_term].marginals)

    def designs(self, layout: Layout) -> Source[Design]:
        if self.nested_term is None:
            return super().designs(layout)
        assert self.effects is not None
        return self.source.map(partial(_GroupLevels, self.level_groups, self.effects, layout))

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


class _GroupLevels(AbsorbedDesign):
    """The regressors less their effects, with the means of each group of entities kept."""

    def __init__(self, groups: Array, effects: Effects, layout: Layout, rows: Rows) -> None:
        super().__init__(effects, layout, rows)
        self._groups = groups
        self._averaging = indicator(groups, int(groups.max()) + 1, 1 / np.bincount(groups)[groups])

    def within(self, values: Array) -> Array:
        means = (self._averaging @ values.T)[self._groups].T
        return super().within(values) - values.mean(axis=1, keepdims=True) + means

    @cached_property
    def _levels(self) -> Levels:
        effects, entities = self.effects, self.effects.order.index(0)
        group_of_entity = np.empty(effects.counts[entities], dtype=np.intp)
        group_of_entity[effects.codes[entities]] = self._groups
        means = (self._averaging @ self._sparse).toarray()
        return effects.levels(self._level_sums).less(effects.members(entities, group_of_entity), means)


class PanelSolution(Solution):
    """With no smooth term there is no constant: the effects carry the level."""

    def constant(self, number: int = 0, group: int | None = None) -> Array:
        return super().constant(number, group) if self.terms else np.zeros(self.fit.layout.size)


@dataclass(frozen=True)
class Roles:
    """Some of the smooth terms and of the controls, such as those that past errors move."""

    terms: Sequence[bool]
    controls: Sequence[bool]

    @property
    def flags(self) -> list[bool]:
        return [*self.terms, *self.controls]
