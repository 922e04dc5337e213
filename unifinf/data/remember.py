"""From a model's data to the recipe that evaluates its formula on other data."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from unifinf._typing import Array
from unifinf.data.formulas.coding import Coding
from unifinf.data.formulas.expressions import names_in
from unifinf.data.formulas.recipe import Recipe
from unifinf.data.formulas.user_code import probe_rows
from unifinf.data.frames.tables import has_column

if TYPE_CHECKING:
    from unifinf.data.dataset import Dataset


def recipe_of(dataset: "Dataset", coding: Coding, keep: Array) -> Recipe:
    """The caller's arrays count as columns: their values belong to these rows, and not to new ones."""
    namespace, arrays = dataset.namespace, set()
    if namespace.values:
        arrays = namespace.per_row(dataset.terms.names()[0].difference(dataset.columns), len(dataset.frame))
    vectors = {name for name in arrays if np.ndim(namespace.values[name]) == 1}
    readable = sorted({*dataset.columns, *vectors})
    stateful = dataset.variables.is_stateful
    # A stateful transform learns again, so it keeps the tables that its training rows cannot hold.
    recipe = Recipe(
        coding, namespace.without(vectors if stateful else arrays), tuple(sorted({*dataset.columns, *arrays}))
    )
    if dataset.terms.has_shifts:
        recipe = _with_time(recipe, dataset)
    if own := recipe.namespace.own_code:
        codes = [code for code in dataset.terms.regressors if own & set().union(*names_in(code))]
        if codes and readable:
            probe = probe_rows(_table(dataset, readable), keep)
            recipe = replace(recipe, probe=probe, checks=dict.fromkeys(codes))
    return replace(recipe, training=_training(dataset, readable), trained_on=keep) if stateful else recipe


def _with_time(recipe: Recipe, dataset: "Dataset") -> Recipe:
    order, timeline = dataset.order, dataset.order.timeline
    is_named = order.time_is_given or (order.has_time and has_column(dataset.frame, timeline.name))
    entity = None if order.entity is None else order.entity.name
    return replace(recipe, entity=entity, time=timeline.name if is_named else None, step=timeline.step)


def _table(dataset: "Dataset", names: list[str]) -> pd.DataFrame:
    evaluator = dataset.evaluator()
    return pd.DataFrame({name: evaluator.variable(f"Q({name!r})").array for name in names})


def _training(dataset: "Dataset", names: list[str]) -> pd.DataFrame:
    training, order = _table(dataset, names), dataset.order
    if dataset.terms.has_shifts:
        if order.entity is not None and order.entity.name not in training:
            training[order.entity.name] = np.where(order.entity.codes < 0, np.nan, order.entity.codes)
        if order.has_time:
            training.index = order.timeline.times
    return training
