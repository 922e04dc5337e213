"""Controls that share a variable with a curve, and so cannot simply be held at their means."""

import ast
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from unifinf._typing import Array
from unifinf.data.formulas.coding import Coding, TermCoding
from unifinf.data.formulas.expressions import SHIFTS, called_name, parse, quoted_name
from unifinf.data.formulas.recipe import Recipe


def _reads(node: ast.AST) -> set[str]:
    """The variables in an expression. lag(x) counts as a variable of its own, not as x."""
    if called_name(node) in SHIFTS or isinstance(node, ast.Name):
        return {ast.unparse(node)}
    if not isinstance(node, ast.Call):
        return set().union(*map(_reads, ast.iter_child_nodes(node)))
    if (name := quoted_name(node)) is not None:
        return {name}
    if called_name(node) == "C":  # its other arguments name contrasts
        return set().union(*map(_reads, node.args[:1]))
    method_of = [node.func.value] if isinstance(node.func, ast.Attribute) else []
    return set().union(*map(_reads, [*method_of, *node.args, *node.keywords])) - {"np", "numpy", "pd"}


def variables_in(code: str) -> set[str]:
    return _reads(parse(code))


def share_variable(code: str, others: tuple[str, ...]) -> bool:
    return any(variables_in(code) & variables_in(other) for other in others)


def terms_reading(coding: Coding, variables: tuple[str, ...]) -> list[str]:
    """The linear terms that read any of the variables."""
    found = [p.codes for p in coding.products if any(share_variable(code, variables) for code in p.codes)]
    return [":".join(codes) for codes in dict.fromkeys(found)]


@dataclass(frozen=True)
class _GroupProduct:
    """A product such as w:C(g), split into the factor that reads the group, C(g), and the rest, w."""

    rest: TermCoding
    in_group: Array  # the columns of the group's factor, with a row for each group
    shape: tuple[int, int, int]  # the widths of the factors after the group's, its own, and those before

    def rest_of(self, values: Array) -> Array | None:
        """The means of the rest, from the product's; None unless the group's columns span a constant."""
        ones = np.ones(len(self.in_group))
        weights = np.linalg.lstsq(self.in_group, ones, rcond=None)[0]
        if not np.allclose(self.in_group @ weights, ones):
            return None
        return np.einsum("agb,g->ab", values.reshape(self.shape), weights).ravel()

    def columns(self, rest: Array) -> Array:
        """The product's columns for each group, with the rest at the given values."""
        both = np.einsum("ab,kg->kagb", rest.reshape(self.shape[::2]), self.in_group)
        return both.reshape(len(self.in_group), -1)


def _group_product(recipe: Recipe, product: TermCoding, by: str, groups: pd.Index) -> _GroupProduct | None:
    """None unless `by` is a column, just one factor reads it and nothing else, and none is a matrix."""
    k, *more = (k for k, code in enumerate(product.codes) if share_variable(code, (by,)))
    widths = [1 if contrast is None else contrast.shape[1] for contrast in product.contrasts]
    own = _reads(parse(by))
    is_column = len(own) == 1 and (by in own or called_name(parse(by)) in ("Q", "C"))
    is_alone = not more and _reads(parse(product.codes[k])) == own
    if not (is_column and is_alone) or math.prod(widths) != len(product.names):
        return None
    factor = TermCoding(product.codes[k : k + 1], product.contrasts[k : k + 1], ("",) * widths[k])
    alone, (name,) = replace(recipe, coding=replace(recipe.coding, products=(factor,))), own
    in_group = np.array([alone.hold({name: group}, np.zeros(widths[k])) for group in groups])
    rest = TermCoding(
        product.codes[:k] + product.codes[k + 1 :],
        product.contrasts[:k] + product.contrasts[k + 1 :],
        ("",) * (len(product.names) // widths[k]),
    )
    return _GroupProduct(rest, in_group, (math.prod(widths[k + 1 :]), widths[k], math.prod(widths[:k])))


def _same(first: TermCoding, second: TermCoding) -> bool:
    pairs = zip(map(np.asarray, first.contrasts), map(np.asarray, second.contrasts))
    return first.codes == second.codes and all(np.array_equal(a, b) for a, b in pairs)


def hold_by_group(
    recipe: Recipe, at: Mapping[str, object], values: Array, by: str, groups: pd.Index, *, additive: bool
) -> Array | None:
    """The controls for each group's curve: in w:C(g), w is held at one value and g is the group's own.

    `values` are the defaults of the coded columns. They are `additive` if they are means or zeros, so that
    those of w:C(g) sum over the groups to that of w. The result has a row for each group. It is None if w
    and g cannot be set separately.
    """
    products = recipe.coding.products
    defaults = recipe.coding.split(values)
    splits: dict[int, _GroupProduct] = {}
    for number, product in enumerate(products):
        if not any(share_variable(code, (by,)) for code in product.codes):
            continue
        if (split := _group_product(recipe, product, by, groups)) is None:
            return None
        if not split.rest.codes:  # what is left of I(x > 0):C(g), once x moves
            splits[number], defaults[number] = split, np.ones(1)
            continue
        main_effects = [value for other, value in zip(products, defaults) if _same(other, split.rest)]
        rest = main_effects[0] if main_effects else split.rest_of(defaults[number]) if additive else None
        if rest is None:
            return None
        splits[number], defaults[number] = split, rest
    reduced = tuple(splits[k].rest if k in splits else product for k, product in enumerate(products))
    coding = replace(recipe.coding, products=reduced)
    held = coding.split(replace(recipe, coding=coding).hold(at, np.concatenate(defaults)))
    return np.hstack(
        [splits[k].columns(v) if k in splits else np.tile(v, (len(groups), 1)) for k, v in enumerate(held)]
    )
