"""What stays still along a curve: the controls that do not move, and the held parts of those that do."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from unifinf._typing import Array
from unifinf.basis.terms import Term
from unifinf.curves.prediction import HeldProduct
from unifinf.data.formulas.coding import TermCoding, medians
from unifinf.data.formulas.moving import MovingProduct
from unifinf.data.formulas.recipe import Recipe
from unifinf.rows.blocks import Rows, only_block
from unifinf.rows.problem import Problem


class StillParts:
    """They are listed as the controls of a `recipe`, so that `at` sets them as it sets any others.

    First come the controls that do not move, then the w of each x:w, then the d of each s(x):d.
    """

    def __init__(
        self, problem: Problem, recipe: Recipe, terms: Sequence[Term], moving: Sequence[MovingProduct]
    ) -> None:
        self._problem, self._moving = problem, moving
        self._times = {number: term.spec.times for number, term in enumerate(terms) if term.spec.times}
        self._is_still = np.ones(len(recipe.coding.names), dtype=bool)
        numbers = {each.number for each in moving}
        products = [product for k, product in enumerate(recipe.coding.products) if k not in numbers]
        for each in moving:
            self._is_still[each.columns] = False
            products.append(each.rest or TermCoding((), (), ("",)))
            products += [_variable(name if name.isidentifier() else f"Q({name!r})") for name in each.inner]
        products += map(_variable, self._times.values())
        self.recipe = replace(recipe, coding=replace(recipe.coding, products=tuple(products)))

    def defaults(self, controls: Array, where: str) -> Array:
        """The values of the recipe's columns at "mean", "median" or "zero", from those of the controls."""
        problem, times = self._problem, list(self._times.values())
        if not self._moving and not times:
            return controls
        if where == "median":
            return np.concatenate([controls[self._is_still], *self._typical(only_block(problem.source))])
        if where == "mean":
            added = problem.source.sum(partial(_sums, self._moving, times)) / problem.scaling.total_weight
            return np.r_[controls[self._is_still], added]
        products = self.recipe.coding.products
        return np.array([float(not product.codes) for product in products for _ in product.names])

    def _typical(self, rows: Rows) -> list[Array]:
        found = []
        for each in self._moving:
            found.append(each.typical_rest(rows.partners, rows.weights))
            found += [medians(rows.partners[f"[{name}]"], rows.weights) for name in each.inner]
        return found + [medians(rows.partners[code], rows.weights) for code in self._times.values()]

    def split(self, values: Array) -> tuple[Array, dict[int, Array], list[HeldProduct]]:
        """From the recipe's columns by group: the controls (zero if they move), each d, and each w."""
        controls = np.zeros((len(values), len(self._is_still)))
        controls[:, self._is_still], values = np.split(values, [self._is_still.sum()], axis=1)
        products = []
        for each in self._moving:
            width = len(each.rest.names) if each.rest else 1
            rest, inner, values = np.split(values, [width, width + len(each.inner)], axis=1)
            products.append(HeldProduct(each, rest, inner))
        return controls, dict(zip(self._times, values.T)), products


def _variable(code: str) -> TermCoding:
    return TermCoding((code,), (None,), ("",))


def _sums(moving: Sequence[MovingProduct], times: list[str], rows: Rows) -> Array:
    parts = [part for each in moving for part in each.in_rows(rows.partners, len(rows))]
    return np.concatenate(
        [rows.weighted(part).sum(axis=1) for part in parts + [rows.partners[d] for d in times]]
    )
