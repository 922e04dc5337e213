"""The other terms that read the variables of a curve, and so must move along it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unifinf._checks import listing
from unifinf._typing import Array
from unifinf.basis.terms import Term
from unifinf.data.formulas.interactions import share_variable
from unifinf.data.formulas.moving import MovingProduct, products_reading
from unifinf.data.formulas.recipe import Recipe

# Where in a variable's range a control is tried, before it is trusted to move.
_TRIALS = np.array([0, 0.137, 0.382, 0.618, 0.863, 1])


@dataclass(frozen=True)
class Companions:
    products: list[MovingProduct]
    terms: list[int]  # such as s(x):d, beside s(x)
    stuck: list[str]  # the labels of those that cannot move

    def caveat(self, label: str) -> str:
        return bool(self.stuck) * (
            f"The terms {listing(self.stuck)} share a variable with {label}, but are held fixed along it, so "
            "their part of the variable's effect is left out. To move them, write the variable just as s() "
            "has it, as in s(x) + x:w, and leave it out of at=."
        )


def ranges_of(term: Term) -> Array:
    """The least and the greatest value of each variable, over all groups."""
    ends = np.array([[(each.low, each.high) for each in group] for group in term.marginals])
    return np.column_stack([ends[:, :, 0].min(axis=0), ends[:, :, 1].max(axis=0)])


def companions_of(
    recipe: Recipe, terms: Sequence[Term], number: int, axes: Sequence[int] | None = None
) -> Companions:
    """Those of a term's curve, or of some of its variables in each row.

    The curve of s(x):d is the effect of d, so its companions are the terms that read d.
    """
    term, is_rowwise = terms[number], axes is not None
    axes = list(range(term.ndim) if axes is None else axes)
    variables, ranges = tuple(term.spec.variables[k] for k in axes), ranges_of(term)[axes]
    points = ranges[:, :1] + np.diff(ranges) * _TRIALS
    # Formulas see dates, and not the numbers that stand for them on an axis.
    as_written = {code for code, scale in zip(term.spec.variables, term.scales) if scale.kind != "number"}
    if term.spec.times is not None and not is_rowwise:
        return effect_companions(recipe, terms, number, variables, points)
    products, moving, stuck = [], [], []
    for each in products_reading(recipe, variables):
        is_numeric = not as_written or set(each.own.codes) <= set(variables)
        if is_numeric and each.can_move(points):
            products.append(each)
        else:
            stuck.append(each.label)
    for k, other in enumerate(terms):
        codes = (*other.spec.variables, *filter(None, [other.spec.times]))
        if k == number or not (shared := {code for code in codes if share_variable(code, variables)}):
            continue
        if is_rowwise:
            can_move = shared <= set(variables)
        else:
            can_move = shared == set(other.spec.variables) <= set(variables) and other.by in (None, term.by)
        if can_move and (is_rowwise or other.spec.times):
            moving.append(k)
        else:
            stuck.append(other.spec.label)
    return Companions(products, moving, stuck)


def effect_companions(
    recipe: Recipe, terms: Sequence[Term], number: int, variables: tuple[str, ...], points: Array
) -> Companions:
    """The products that have the d of a term as a factor. Their last variable is d, after `variables`."""
    d = terms[number].spec.times
    assert d is not None
    products, stuck = [], []
    for reading in products_reading(recipe, [d]):
        each = MovingProduct(recipe, reading.number, (*variables, d))
        if reading.own.codes == (d,) and each.can_move(np.vstack([points, np.ones(points.shape[1])])):
            products.append(each)
        else:
            stuck.append(each.label)
    for k, other in enumerate(terms):
        codes = (*other.spec.variables, *filter(None, [other.spec.times, other.spec.by]))
        stuck += [other.spec.label] * (k != number and any(share_variable(code, (d,)) for code in codes))
    return Companions(products, [], stuck)
