"""The estimation sample of a dynamic panel, and its regressors one period later."""

import ast
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from unifinf._typing import Array, CovKwds
from unifinf.data.dataset import Dataset
from unifinf.data.formulas.expressions import called_name, parse, steps_of
from unifinf.data.frames.columns import Labels
from unifinf.data.sample import Sample
from unifinf.data.time.timeline import Calendar
from unifinf.models.panel.half_panel import FEWEST_ROWS
from unifinf.models.panel.roles import Roles, regressors
from unifinf.rows.needs import RowNeeds, sample_for, without_absorbed_dummies

TOO_SHORT = "in entities too short to use"
JACKKNIVES = ("jackknife", "pooled")


def panel_sample(
    dataset: Dataset,
    estimator: str | None,
    needs: RowNeeds,
    cov_kwds: CovKwds,
    time_effects: bool,
    instruments: Mapping[str, Array],
) -> Sample:
    """The rows that an estimator can use, with their effects. `extra` has the outside instruments."""
    if "time" in (cov_kwds or {}):
        raise ValueError("A panel has its own time. Leave cov_kwds['time'] out, and pass time= to the model.")
    restrictions = {TOO_SHORT: partial(_long_enough, dataset, estimator)}
    sample = sample_for(dataset, needs, cov_kwds, extra=instruments, restrictions=restrictions)
    timeline = dataset.order.timeline.take(sample.positions)
    assert sample.entity is not None
    periods = [Labels.of(timeline.times.to_series(), timeline.name)] if time_effects else []
    return without_absorbed_dummies(replace(sample, timeline=timeline, absorbed=(sample.entity, *periods)))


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
                + (_gaps_advice(dataset) or "With one lag, that is three periods of data.")
            )
        remedy = (
            "Use method='gmm' or method='iv', which suit short panels."
            if lengths.max() > 1
            else "Check entity=."
        )
        raise ValueError(
            f"{needs} needs {fewest} periods of an entity after lags are taken, but the longest has "
            f"{lengths.max()}. {_gaps_advice(dataset) or remedy}"
        )
    return keep & (lengths[entity] >= fewest)


def _gaps_advice(dataset: Dataset) -> str:
    """Names the time step, if most of the rows that have a predecessor are further from it than that."""
    entity, timeline = dataset.order.entity, dataset.order.timeline
    assert entity is not None
    kept = (
        (entity.codes >= 0) & (timeline.periods >= 0) & (True if dataset.subset is None else dataset.subset)
    )
    earlier = dataset.order.calendar.shifted_rows(-1)
    pairs = np.count_nonzero(kept & (earlier >= 0) & kept[earlier])
    if 2 * pairs >= np.count_nonzero(kept) - len(np.unique(entity.codes[kept])):
        return ""
    return (
        f"The time step of {timeline.name} is {timeline.step}, and {pairs:,} of the {kept.sum():,} rows are "
        "one step after another. Keep only evenly spaced periods in the data."
    )


def unused_labels(dataset: Dataset, sample: Sample) -> list[pd.Index]:
    """For each kind of effect, the entities or periods of the data that have no row in the sample."""
    assert dataset.order.entity is not None
    everything = [dataset.order.entity.levels, dataset.order.timeline.times.dropna().unique()]
    return [each[~each.isin(used.levels)] for each, used in zip(everything, sample.absorbed)]


def entities_dropped(dataset: Dataset, sample: Sample) -> int:
    """Those in the subset that are left without a row."""
    assert dataset.order.entity is not None and sample.entity is not None
    codes = dataset.order.entity.codes[slice(None) if dataset.subset is None else dataset.subset]
    return int(np.count_nonzero(np.bincount(codes[codes >= 0]))) - len(sample.entity.levels)


def _next_rows(sample: Sample) -> Array:
    assert sample.timeline is not None
    return Calendar(sample.timeline, sample.entity).shifted_rows(1)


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
    with suppress(ValueError, TypeError):
        value = dataset.evaluator().variable(ast.unparse(_OneLagLess().visit(parse(code))))
        if isinstance(value, pd.Series) and value.dtype.kind in "iuf":
            return value.to_numpy(dtype=float)
    return np.full(len(dataset.frame), np.nan)


class _OneLagLess(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        if called_name(node) != "lag" or not node.args:
            return self.generic_visit(node)
        fewer = ast.BinOp(steps_of(node), ast.Sub(), ast.Constant(1))
        return ast.Call(node.func, [node.args[0], fewer], [])
