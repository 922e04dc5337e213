"""Controls that move with a curve, as x:w does with s(x): a function of x, times a rest that is held."""

import ast
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from unifinf._typing import Array
from unifinf.data.formulas.coding import Factor, TermCoding, typical_values
from unifinf.data.formulas.expressions import called_name, parse
from unifinf.data.formulas.interactions import share_variable, variables_in
from unifinf.data.formulas.parsing import ParsedFormula
from unifinf.data.formulas.recipe import Recipe
from unifinf.data.formulas.smooth import display_name
from unifinf.data.frames.columns import Labels
from unifinf.data.frames.tables import column, has_column

Partners = Mapping[str, Array]


def partner_keys(terms: ParsedFormula, frame: pd.DataFrame) -> tuple[str, ...]:
    """What the rows must carry: the d of s(x):d, the factor w of x:w, and as "[w]" the column in I(x * w)."""
    keys = [call.times for call in terms.smooths if call.times]
    for variable in [*keys, *(code for call in terms.smooths for code in call.variables)]:
        for term in terms.linear:
            own = [code for code in term if share_variable(code, (variable,))]
            keys += [code for code in term if own and code not in own]
            names = sorted(set().union(*map(variables_in, own)) - variables_in(variable))
            keys += [f"[{n}]" for n in names if has_column(frame, n) and column(frame, n).dtype.kind in "iuf"]
    return tuple(dict.fromkeys(keys))


@dataclass(frozen=True, eq=False)
class MovingProduct:
    """A product of factors, split into those that read some `variables` of a curve and the rest."""

    recipe: Recipe
    number: int  # among the coding's products
    variables: tuple[str, ...]

    @property
    def product(self) -> TermCoding:
        return self.recipe.coding.products[self.number]

    @property
    def label(self) -> str:
        return ":".join(self.product.codes)

    @cached_property
    def columns(self) -> Array:
        """Its positions among the controls."""
        coding = self.recipe.coding
        return coding.split(np.arange(len(coding.names)))[self.number]

    @cached_property
    def _is_own(self) -> Array:
        return np.array([share_variable(code, self.variables) for code in self.product.codes])

    def _part(self, chosen: Array) -> TermCoding:
        codes, contrasts = zip(*((self.product.codes[k], self.product.contrasts[k]) for k in chosen))
        return TermCoding(codes, contrasts, ("",) * math.prod(self._widths[k] for k in chosen))

    @cached_property
    def _widths(self) -> list[int]:
        widths, pairs = self.recipe.coding.widths, zip(self.product.codes, self.product.contrasts)
        return [widths[code] if contrast is None else contrast.shape[1] for code, contrast in pairs]

    @cached_property
    def own(self) -> TermCoding:
        return self._part(np.flatnonzero(self._is_own))

    @cached_property
    def rest(self) -> TermCoding | None:
        return None if self._is_own.all() else self._part(np.flatnonzero(~self._is_own))

    @cached_property
    def inner(self) -> list[str]:
        """The other columns that the moving factors read, as w in I(x * w)."""
        names = set().union(*(variables_in(code) for code in self.own.codes if code not in self.variables))
        return sorted(names.intersection(self.recipe.columns).difference(map(display_name, self.variables)))

    @cached_property
    def _places(self) -> tuple[Array, Array]:
        """For each of the product's columns, that of `own` and that of `rest`."""
        kept, widths = self.product.kept, np.array(self._widths)
        digits = np.array(np.unravel_index(np.arange(widths.prod()) if kept is None else kept, widths, "F"))
        own, rest = (
            np.cumprod([1, *widths[part]])[:-1] @ digits[part] for part in (self._is_own, ~self._is_own)
        )
        return own, rest

    def can_move(self, x: Array) -> bool:
        """Whether the moving factors are functions of one row that have values at these points."""
        needed = {*(self.rest.codes if self.rest else ()), *(f"[{name}]" for name in self.inner)}
        if not self.recipe.coding.widths or not needed <= set(self.recipe.partners):
            return False
        if not all(code in self.variables or self._is_function(code) for code in self.own.codes):
            return False
        try:
            return bool(np.isfinite(self._own_values(x, np.ones((len(self.inner), 1)))).all())
        except ValueError:  # a level that the data lack, or a function that a loaded fit no longer has
            return False

    def _is_function(self, code: str) -> bool:
        """Not of lags, ranks or groups, and not of the inc in s(np.log(inc))."""
        node, memory = parse(code), self.recipe.memory
        read = [parse(variable) for variable in self.variables if share_variable(code, (variable,))]
        if memory is None or not all(isinstance(v, ast.Name) or called_name(v) == "Q" for v in read):
            return False
        calls = [each for each in ast.walk(node) if isinstance(each, ast.Call)]
        methods = [call for call in calls if isinstance(call.func, ast.Attribute)]
        return (
            not any(ast.unparse(call) in memory.tables for call in calls)
            and not any(called_name(call) in ("lag", "lead", "diff") for call in calls)
            and all(
                ast.unparse(call) in memory.constants
                or ast.unparse(call).startswith(("np.", "numpy.", "pd."))
                for call in methods
            )
        )

    def _own_values(self, x: Array, inner: Array) -> Array:
        names = [*map(display_name, self.variables), *self.inner]
        frame = pd.DataFrame(dict(zip(names, [*x, *np.broadcast_to(inner, (len(inner), x.shape[1]))])))
        factors = {
            code: Factor(x[self.variables.index(code), None])
            if code in self.variables
            else Factor.of(
                self.recipe.steady(frame, code), code, categorical=code in self.recipe.coding.levels
            )
            for code in self.own.codes
        }
        return self.recipe.coding.product_columns(self.own, factors)

    def values(self, x: Array, rest: Array, inner: Array) -> Array:
        """The product's columns at points. `rest` and `inner` have a column for each point, or one in all."""
        own_places, rest_places = self._places
        return self._own_values(x, inner)[own_places] * rest[rest_places]

    def _rest_factors(self, partners: Partners) -> dict[str, Factor]:
        levels = self.recipe.coding.levels
        return {
            code: Factor(labels=Labels(code, partners[code][0].astype(np.intp), levels[code]))
            if code in levels
            else Factor(partners[code])
            for code in (self.rest.codes if self.rest else ())
        }

    def in_rows(self, partners: Partners, count: int) -> tuple[Array, Array]:
        """`rest` and `inner` as some rows have them."""
        inner = np.array([partners[f"[{name}]"][0] for name in self.inner]).reshape(-1, count)
        if self.rest is None:
            return np.ones((1, count)), inner
        return self.recipe.coding.product_columns(self.rest, self._rest_factors(partners)), inner

    def typical_rest(self, partners: Partners, weights: Array | None) -> Array:
        """With numbers at their median, and factors at their most common level."""
        return typical_values(self.rest, self._rest_factors(partners), weights) if self.rest else np.ones(1)


def products_reading(recipe: Recipe, variables: Sequence[str]) -> list[MovingProduct]:
    return [
        MovingProduct(recipe, number, tuple(variables))
        for number, product in enumerate(recipe.coding.products)
        if any(share_variable(code, tuple(variables)) for code in product.codes)
    ]


def one_sided_derivative(
    function: Callable[[Array], Array], x: Array, deriv: Sequence[int], ranges: Array
) -> Array:
    """A derivative from the side on which the function is smoother, so that a step or a spike has none.

    `x` and `ranges` have a row for each variable. The function is not evaluated outside the ranges.
    """
    if not any(deriv):
        return function(x)
    axis = int(np.flatnonzero(deriv)[0])
    order, (low, high), later = deriv[axis], ranges[axis], [0] * (axis + 1) + list(deriv[axis + 1 :])
    offsets = np.arange(1.0, order + 4)
    step = 1e-12 ** (1 / (order + 2)) * np.clip(np.abs(x[axis]), 1e-3 * (high - low), high - low)
    weights = np.linalg.inv(offsets[:, None] ** np.arange(len(offsets)))
    slopes, roughness = [], []
    for sign in (1, -1):
        places = x[axis] + sign * step * offsets[:, None]
        moved = [np.vstack([x[:axis], np.clip(each, low, high), x[axis + 1 :]]) for each in places]
        values = np.array([one_sided_derivative(function, each, later, ranges) for each in moved])
        slope, highest = np.tensordot(weights[[order, -1]], values - values[0], 1)
        slopes.append(slope * math.factorial(order) / (sign * step) ** order)
        roughness.append(np.where((low <= places[-1]) & (places[-1] <= high), np.abs(highest), np.inf))
    return np.where(roughness[0] <= roughness[1], *slopes)
