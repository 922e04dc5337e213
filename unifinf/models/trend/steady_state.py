"""The steady state behind a natural rate: a variable's lags share one level, and its changes are zero."""

import ast
from dataclasses import dataclass

import numpy as np

from unifinf._checks import listing, suggestion
from unifinf._typing import Array
from unifinf.data.formulas.coding import Coding, TermCoding
from unifinf.data.formulas.expressions import parse
from unifinf.data.formulas.smooth import display_name
from unifinf.data.time.handmade import LagDetector
from unifinf.exceptions import InferenceWarning, warn
from unifinf.models.trend.steady_expressions import ZERO, Affine, SteadyExpressions, unshifted, variables_of
from unifinf.models.trend.time_series import TimeSeries


@dataclass(frozen=True)
class SteadyState:
    """The regressors in the steady state of one variable, with an entry of each array per regressor.

    A regressor that is `tied` to the variable equals its constant plus its weight times the level.
    """

    tied: Array
    constants: Array
    weights: Array

    @classmethod
    def of(cls, name: str, coding: Coding) -> "SteadyState":
        """The steady state of the variable `name`. Refuses a model that is not linear in it."""
        own, coefficient, code = _find(name, coding)
        variables = _variables(own) if code is None else variables_of(code)
        values: list[Affine | None] = []
        for product in coding.products:
            if product is own and code is None:
                values += [Affine(0, 1) if each == coefficient else None for each in product.names]
            elif _variables(product) & variables:
                values += [_required_value(name, code, product)] * len(product.names)
            else:
                values += [None] * len(product.names)
        constants, weights = np.array([value or ZERO for value in values], dtype=float).T
        return cls(np.array([value is not None for value in values]), constants, weights)

    @property
    def _first(self) -> int:
        return int(np.flatnonzero(self.weights)[0])

    def level_in(self, regressors: Array) -> float:
        """The variable's level, as implied by the first regressor that moves with it."""
        return float((regressors - self.constants)[self._first] / self.weights[self._first])

    def held(self, others: Array, level: float) -> Array:
        """The regressors with the variable at `level`, and those not tied to it as in `others`."""
        return np.where(self.tied, self.constants + self.weights * level, others)

    def warn_of_handmade(self, name: str, series: TimeSeries) -> None:
        """The formula does not show that a column is a lag of the variable, but its values do."""
        detector = LagDetector(np.zeros_like(series.periods), series.periods)
        found = detector.are_filters(series.x, series.x[self._first])
        if names := [each for each, flag in zip(series.names, found & ~self.tied) if flag]:
            warn(
                f"Other periods of {name} make up {listing(names)}, which the natural rate holds fixed like "
                "any other regressor, so it is not the rate of the long run. Write lags and changes in the "
                "formula, with lag() and diff().",
                InferenceWarning,
            )


def _required_value(name: str, code: str | None, product: TermCoding) -> Affine:
    value = None if code is None else _steady_value(code, product)
    if value is None:
        raise ValueError(
            f"{name} has no single natural rate, because {':'.join(product.codes)} moves with it. "
            f"Fit a model that is linear in {name}, with any lags and changes as lag() and diff()."
        )
    return value


def _steady_value(code: str, product: TermCoding) -> Affine | None:
    """A term's value while the variable `code` stays at a level; None unless linear in that level."""
    if _is_plain(product):
        return SteadyExpressions(code).product(product.codes)
    # Dummies are not zero where their expression is, so only a numeric factor makes a product vanish.
    numeric = tuple(each for each, contrast in zip(product.codes, product.contrasts) if contrast is None)
    return ZERO if SteadyExpressions(code).product(numeric) == ZERO else None


def _find(name: str, coding: Coding) -> tuple[TermCoding, str, str | None]:
    """The term and the coefficient called `name`, or else the first that is linear in that variable.

    The third result is the variable's code. It is None unless the term is a single numeric column.
    """
    for product in coding.products:
        for each in product.names:
            if each == name or (each.endswith(")") and display_name(each) == name):
                return product, each, product.codes[0] if _is_plain(product) else None
    for product in filter(_is_plain, coding.products):
        nodes = ast.walk(parse(unshifted(parse(product.codes[0]))))
        for code in (ast.unparse(node) for node in nodes if isinstance(node, ast.expr)):
            if display_name(code) == name and (_steady_value(code, product) or ZERO).weight:
                return product, product.names[0], code
    raise ValueError(
        f"{name!r} is not a regressor of this fit.{suggestion(name, coding.names)} "
        f"The regressors are {listing(coding.names) or 'none'}."
    )


def _is_plain(product: TermCoding) -> bool:
    """Whether the term is a single numeric column."""
    return len(product.codes) == len(product.names) == 1 and product.contrasts[0] is None


def _variables(product: TermCoding) -> set[str]:
    return {name for code in product.codes for name in variables_of(code)}
