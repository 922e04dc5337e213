"""Controls that share a variable with a curve, and so cannot simply be held at their means."""

import ast
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from unifinf._typing import Array
from unifinf.data.formulas.coding import Coding, TermCoding
from unifinf.data.formulas.expressions import SHIFTS, called_name, parse
from unifinf.data.formulas.recipe import Recipe


def _reads(node: ast.AST) -> set[str]:
    """The variables in an expression. A lag of one is another variable."""
    if called_name(node) in SHIFTS or isinstance(node, ast.Name):
        return {ast.unparse(node)}
    if not isinstance(node, ast.Call):
        return set().union(*map(_reads, ast.iter_child_nodes(node)))
    if called_name(node) == "Q" and node.args and isinstance(node.args[0], ast.Constant):
        return {str(node.args[0].value)}
    if called_name(node) == "C":  # its other arguments name contrasts
        return set().union(*map(_reads, node.args[:1]))
    method_of = [node.func.value] if isinstance(node.func, ast.Attribute) else []
    return set().union(*map(_reads, [*method_of, *node.args, *node.keywords])) - {"np", "numpy", "pd"}


def _shares(code: str, others: tuple[str, ...]) -> bool:
    return any(_reads(parse(code)) & _reads(parse(other)) for other in others)


def terms_reading(coding: Coding, variables: tuple[str, ...]) -> list[str]:
    """The linear terms that read any of the variables."""
    found = [p.codes for p in coding.products if any(_shares(code, variables) for code in p.codes)]
    return [":".join(codes) for codes in dict.fromkeys(found)]


@dataclass(frozen=True)
class _Split:
    """A product as its factor for the groups times the rest. Columns run over (after, group, before)."""

    rest: TermCoding
    in_group: Array  # a row for each group
    shape: tuple[int, int, int]

    def rest_of(self, values: Array) -> Array | None:
        """The rest's means, from the product's, if the group's columns add up to a constant."""
        ones = np.ones(len(self.in_group))
        weights = np.linalg.lstsq(self.in_group, ones, rcond=None)[0]
        if not np.allclose(self.in_group @ weights, ones):
            return None
        return np.einsum("agb,g->ab", values.reshape(self.shape), weights).ravel()

    def columns(self, rest: Array) -> Array:
        both = np.einsum("ab,kg->kagb", rest.reshape(self.shape[::2]), self.in_group)
        return both.reshape(len(self.in_group), -1)


def _split(recipe: Recipe, product: TermCoding, by: str, groups: pd.Index) -> _Split | None:
    places = [k for k, code in enumerate(product.codes) if _shares(code, (by,))]
    widths = [1 if contrast is None else contrast.shape[1] for contrast in product.contrasts]
    (k, *more), own = places, _reads(parse(by))
    is_plain = len(own) == 1 and (by in own or called_name(parse(by)) in ("Q", "C"))
    if (
        more
        or not is_plain
        or _reads(parse(product.codes[k])) != own
        or math.prod(widths) != len(product.names)
    ):
        return None
    factor = TermCoding(product.codes[k : k + 1], product.contrasts[k : k + 1], ("",) * widths[k])
    alone, (name,) = replace(recipe, coding=replace(recipe.coding, products=(factor,))), own
    in_group = np.array([alone.hold({name: group}, np.zeros(widths[k])) for group in groups])
    rest = TermCoding(
        product.codes[:k] + product.codes[k + 1 :],
        product.contrasts[:k] + product.contrasts[k + 1 :],
        ("",) * (len(product.names) // widths[k]),
    )
    return _Split(rest, in_group, (math.prod(widths[k + 1 :]), widths[k], math.prod(widths[:k])))


def _same(first: TermCoding, second: TermCoding) -> bool:
    pairs = zip(first.contrasts, second.contrasts)
    return first.codes == second.codes and all(np.array_equal(a, b) for a, b in pairs)  # type: ignore[arg-type]


def hold_by_group(
    recipe: Recipe, at: Mapping[str, Any], values: Array, by: str, groups: pd.Index, *, additive: bool
) -> Array | None:
    """The controls for each group's curve: in w:C(g), w is held at one value and g is the group's own.

    `values` are the defaults of the coded columns, which are `additive` if they are means or zeros. The
    result has a row for each group, or is None if the formula does not let the two be told apart.
    """
    products = recipe.coding.products
    defaults = np.split(values, np.cumsum([len(product.names) for product in products])[:-1])
    splits: dict[int, _Split] = {}
    for number, product in enumerate(products):
        if not any(_shares(code, (by,)) for code in product.codes):
            continue
        if (split := _split(recipe, product, by, groups)) is None or not split.rest.codes:
            return None
        margins = [value for other, value in zip(products, defaults) if _same(other, split.rest)]
        rest = margins[0] if margins else split.rest_of(defaults[number]) if additive else None
        if rest is None:
            return None
        splits[number], defaults[number] = split, rest
    reduced = tuple(splits[k].rest if k in splits else product for k, product in enumerate(products))
    held = replace(recipe, coding=replace(recipe.coding, products=reduced)).hold(at, np.concatenate(defaults))
    parts = np.split(held, np.cumsum([len(product.names) for product in reduced])[:-1])
    return np.hstack(
        [
            splits[k].columns(part) if k in splits else np.tile(part, (len(groups), 1))
            for k, part in enumerate(parts)
        ]
    )
