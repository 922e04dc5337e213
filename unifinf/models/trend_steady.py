"""The steady state behind a natural rate: a variable's lags share one level, and its changes are zero."""

import ast
from dataclasses import dataclass

import numpy as np

from unifinf._checks import listing, suggestion
from unifinf._typing import Array
from unifinf.design.coding import Coding, Product
from unifinf.design.expressions import called_name, names_in, parse
from unifinf.design.smooth import display_name


@dataclass(frozen=True)
class SteadyState:
    """Marks among the slopes."""

    levels: Array  # the variable, its lags and its leads
    changes: Array

    @classmethod
    def of(cls, name: str, coding: Coding) -> "SteadyState":
        """Refuses a variable in which the outcome is not linear."""
        own, code = _find(name, coding)
        base = _unshifted(own.codes[0]) if _is_plain(own) else None
        variables = _variables(own)
        levels, changes = [], []
        for product in coding.products:
            is_level = _is_plain(product) and _unshifted(product.codes[0]) == base
            is_change = base is not None and not _is_change(base) and _vanishes(product, variables)
            if product is not own and _variables(product) & variables and not (is_level or is_change):
                raise ValueError(
                    f"{name} has no single natural rate, because {':'.join(product.codes)} moves with it. "
                    f"Fit a model that is linear in {name}, with any lags and changes as lag() and diff()."
                )
            levels += [is_level or each == code for each in product.names]
            changes += [is_change] * len(product.names)
        return cls(np.array(levels), np.array(changes))

    def held(self, others: Array, level: float) -> Array:
        """The regressors with the variable steady at a level."""
        return np.where(self.levels, level, np.where(self.changes, 0, others))


def _find(name: str, coding: Coding) -> tuple[Product, str]:
    """The term and the coefficient of that name, or else those of its first lag."""
    for product in coding.products:
        for each in product.names:
            if each == name or (each.endswith(")") and display_name(each) == name):
                return product, each
    for product in filter(_is_plain, coding.products):
        if display_name(_unshifted(product.codes[0])) == name:
            return product, product.names[0]
    raise ValueError(
        f"{name!r} is not a regressor of this fit.{suggestion(name, coding.names)} "
        f"The regressors are {listing(coding.names) or 'none'}."
    )


def _is_plain(product: Product) -> bool:
    """One numeric column."""
    return len(product.codes) == len(product.names) == 1 and product.contrasts[0] is None


def _variables(product: Product) -> set[str]:
    return {name for code in product.codes for name in names_in(code)[0]} - {"np", "pd"}


def _vanishes(product: Product, variables: set[str]) -> bool:
    return any(_is_change(_unshifted(code)) and names_in(code)[0] & variables for code in product.codes)


def _is_change(code: str) -> bool:
    node = parse(code)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub):
        return ast.dump(node.left) == ast.dump(node.right)
    return called_name(node) == "diff"


def _unshifted(code: str) -> str:
    return ast.unparse(_WithoutShifts().visit(parse(code)))


class _WithoutShifts(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        if called_name(node) in ("lag", "lead", "I") and node.args:
            return self.visit(node.args[0])
        return self.generic_visit(node)
