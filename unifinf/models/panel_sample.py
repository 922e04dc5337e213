"""The estimation sample of a dynamic panel, and the roles of its regressors."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from unifinf._checks import listing, suggestion
from unifinf._typing import Array
from unifinf.covariance.options import sample_for
from unifinf.design.columns import Labels
from unifinf.design.dataset import Dataset
from unifinf.design.expressions import called_name, names_in, parse
from unifinf.design.sample import Sample
from unifinf.design.timeline import Calendar
from unifinf.dynamic.jackknife import FEWEST_ROWS
from unifinf.dynamic.problem import Roles

TOO_SHORT = "in entities too short to use"
JACKKNIVES = ("jackknife", "pooled")


def panel_sample(
    dataset: Dataset,
    estimator: str | None,
    kind: str,
    cov_kwds: Mapping[str, Any] | None,
    time_effects: bool,
    instruments: Mapping[str, Array],
) -> Sample:
    """The rows that an estimator can use, with their effects. `extra` has the outside instruments."""
    if "time" in (cov_kwds or {}):
        raise ValueError("A panel has its own time. Leave cov_kwds['time'] out, and pass time= to the model.")
    restrictions = {TOO_SHORT: partial(_long_enough, dataset, estimator)}
    sample = sample_for(dataset, kind, cov_kwds, extra=instruments, restrictions=restrictions)
    timeline = dataset.order.timeline.take(sample.positions)
    assert sample.entity is not None
    periods = [Labels.of(timeline.times.to_series(), timeline.name)] if time_effects else []
    return replace(sample, timeline=timeline, absorbed=(sample.entity, *periods))


def _long_enough(dataset: Dataset, estimator: str | None, keep: Array) -> Array:
    assert dataset.order.entity is not None
    entity, counted = dataset.order.entity.codes, keep
    fewest, needs = (FEWEST_ROWS, "The jackknife") if estimator in JACKKNIVES else (2, "The within estimator")
    if estimator == "iv":
        earlier = dataset.order.calendar.shifted_rows(-1)
        counted, fewest = keep & (earlier >= 0) & keep[earlier], 1
    lengths = np.bincount(entity[counted], minlength=int(entity.max()) + 2)
    if keep.any() and lengths.max() < fewest:
        if estimator == "iv":
            raise ValueError(
                "method='iv' needs two consecutive periods after lags are taken, and no entity has them. "
                "With one lag, that is three periods of data."
            )
        remedy = "Use method='iv', which suits short panels." if lengths.max() > 1 else "Check entity=."
        raise ValueError(
            f"{needs} needs {fewest} periods of an entity after lags are taken, but the longest has "
            f"{lengths.max()}. {remedy}"
        )
    return keep & (lengths[entity] >= fewest)


def entities_dropped(dataset: Dataset, sample: Sample) -> int:
    """Those in the subset that are left without a row."""
    assert dataset.order.entity is not None and sample.entity is not None
    codes = (
        dataset.order.entity.codes if dataset.subset is None else dataset.order.entity.codes[dataset.subset]
    )
    return int(np.count_nonzero(np.bincount(codes[codes >= 0]))) - len(sample.entity.levels)


@dataclass(frozen=True)
class Regressor:
    """A smooth term or one column of the controls: its expressions, and its values with a row each."""

    name: str
    codes: tuple[str, ...]
    values: Array

    def answers_to(self, name: str) -> bool:
        squeezed = name.replace(" ", "")
        if squeezed in (text.replace(" ", "") for text in (self.name, ":".join(self.codes), *self.codes)):
            return True
        return any(name in names_in(code)[0] for code in self.codes)


def regressors(sample: Sample) -> list[Regressor]:
    """The smooth terms, then the controls."""
    coded = [(name, product.codes) for product in sample.recipe.coding.products for name in product.names]
    found = [Regressor(smooth.spec.label, smooth.spec.variables, smooth.x) for smooth in sample.smooths]
    return found + [Regressor(*each, values[None]) for each, values in zip(coded, sample.controls)]


def _roles(sample: Sample, flags: list[bool]) -> Roles:
    return Roles(flags[: len(sample.smooths)], flags[len(sample.smooths) :])


def _next_rows(sample: Sample) -> Array:
    assert sample.timeline is not None
    return Calendar(sample.timeline, sample.entity).shifted_rows(1)


def dynamic_roles(sample: Sample) -> Roles:
    """The regressors that past errors may move: those with lag(), and lags of the outcome made by hand."""
    later = _next_rows(sample)
    rows = np.flatnonzero(later >= 0)
    outcome = sample.y[rows]

    def follows_outcome(values: Array) -> bool:
        candidates = (values[later[rows]], values[later[rows]] - values[rows])
        return len(rows) > 2 and any(_is_line_in(each, outcome) for each in candidates)

    flags = [
        any("lag" in names_in(code)[1] for code in each.codes) or any(map(follows_outcome, each.values))
        for each in regressors(sample)
    ]
    return _roles(sample, flags)


def _is_line_in(first: Array, second: Array) -> bool:
    first, second = first - first.mean(), second - second.mean()
    return bool((first @ second) ** 2 > (1 - 1e-6) * (first @ first) * (second @ second))


def endogenous_roles(sample: Sample, names: Sequence[str]) -> Roles:
    """The regressors that the option names, or that are made from the variables which it names."""
    found = regressors(sample)
    for name in names:
        if not any(each.answers_to(name) for each in found):
            known = [each.name for each in found]
            raise ValueError(
                f"endogenous names {name!r}, which is not on the right-hand side of the formula."
                f"{suggestion(name, known)} The regressors are {listing(known)}."
            )
    return _roles(sample, [any(map(each.answers_to, names)) for each in found])


def values_ahead(dataset: Dataset, sample: Sample, dynamic: Roles) -> list[Array]:
    """For each regressor, its values one period later, or NaN.

    The next row has them. After an entity's last row a lag is known all the same, from its expression.
    """
    later, result = _next_rows(sample), []
    for each, is_dynamic in zip(regressors(sample), dynamic.flags):
        ahead = np.where(later >= 0, each.values[:, later], np.nan)
        if is_dynamic and len(each.codes) == len(ahead):
            for values, code in zip(ahead, each.codes):
                _fill(values, _led(dataset, code)[sample.positions])
        result.append(ahead)
    return result


def _fill(values: Array, led: Array) -> None:
    """Only if the two agree where both are known: a transform such as center() learns anew when led."""
    known = ~np.isnan(values)
    if np.allclose(values[known], led[known], rtol=1e-12, atol=0):
        values[~known] = np.where(np.isfinite(led), led, np.nan)[~known]


def _led(dataset: Dataset, code: str) -> Array:
    try:
        value = dataset.evaluator().variable(ast.unparse(_OneLagLess().visit(parse(code))))
    except (ValueError, TypeError):
        value = None
    is_number = isinstance(value, pd.Series) and value.dtype.kind in "iuf"
    return value.to_numpy(dtype=float) if is_number else np.full(len(dataset.frame), np.nan)


class _OneLagLess(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        if called_name(node) != "lag" or not node.args:
            return self.generic_visit(node)
        steps = [*node.args[1:], *(keyword.value for keyword in node.keywords), ast.Constant(1)][0]
        return ast.Call(node.func, [node.args[0], ast.BinOp(steps, ast.Sub(), ast.Constant(1))], [])
