"""Dummies that earlier columns determine, as in an empty cell. They are omitted, as Stata omits them."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from unifinf._linalg import first_dependent
from unifinf._typing import Array, Selection
from unifinf.data.formulas.coding import Coding
from unifinf.data.sample import Sample
from unifinf.exceptions import DataWarning, warn

# The share of a column's variance that may be left by the others, and be only rounding.
_ROUNDING = 1e-11
_TRIAL_ROWS = 20_000
_BLOCK = 2**22

# From some rows of the controls, and which rows they are, to what fixed effects leave of them.
Within = Callable[[Array, Selection], Array]


def without_redundant(sample: Sample, within: Within | None = None) -> Sample:
    """The sample without its redundant dummies. Any other collinear control is left to be refused."""
    coding, controls = sample.recipe.coding, sample.controls
    candidates = may_be_omitted(coding) | np.array([_is_binary(values) for values in controls], dtype=bool)
    if not candidates.any():
        return sample
    for rows in _some_then_all(sample):
        part = controls[:, rows]
        variances = np.array([values.var() + 1e-17 * values.mean() ** 2 for values in part])
        left = part if within is None else within(part - part.mean(axis=1, keepdims=True), rows)
        if not (redundant := redundant_columns(_covariance(left), variances, candidates)).any():
            return sample
    recipe = replace(sample.recipe, coding=omit(coding, redundant))
    return replace(sample, controls=controls[~redundant], recipe=recipe)


def _is_binary(values: Array) -> bool:
    return all(((part == 0) | (part == 1)).all() for part in (values[:100], values))


def _some_then_all(sample: Sample) -> Iterator[Selection]:
    """Columns that are independent in some rows are so in all, which spares a large sample the full test."""
    if sample.nobs > 3 * _TRIAL_ROWS:
        largest = max(sample.absorbed, key=lambda labels: len(labels.levels), default=None)
        units = np.arange(sample.nobs) if largest is None else largest.codes
        yield np.flatnonzero(units % (sample.nobs // _TRIAL_ROWS) == 0)
    yield slice(None)


def _covariance(columns: Array) -> Array:
    means, step = columns.mean(axis=1, keepdims=True), _BLOCK // len(columns)
    blocks = (columns[:, start : start + step] - means for start in range(0, columns.shape[1], step))
    return np.asarray(sum(block @ block.T for block in blocks) / columns.shape[1])


def may_be_omitted(coding: Coding) -> Array:
    """For each column, whether it is one of a set: a factor's dummies, their products, or a spline basis."""
    flags = [p.has_dummies or len(p.names) > 1 for p in coding.products for _ in p.names]
    return np.array(flags, dtype=bool)


def redundant_columns(cov: Array, variances: Array, candidates: Array) -> Array:
    """Those `candidates` that earlier columns determine. `variances` are from before effects are absorbed."""
    scale, redundant = np.sqrt(np.where(variances > 0, variances, 1)), np.zeros(len(cov), dtype=bool)
    scaled = cov / np.outer(scale, scale)
    if not candidates.any() or first_dependent(scaled, _ROUNDING)[1] is None:
        return redundant
    root = np.zeros_like(scaled)  # Cholesky's, with a column of zeros for each that adds nothing
    for k in range(len(cov)):
        left = scaled[k:, k] - root[k:, :k] @ root[k, :k]
        redundant[k] = left[0] < _ROUNDING
        root[k:, k] = 0 if redundant[k] else left / np.sqrt(left[0])
    return redundant & candidates


def omit(coding: Coding, redundant: Array) -> Coding:
    """The coding without those columns, and a warning that names them."""
    if not redundant.any():
        return coding
    reduced = coding.without(redundant)
    warn(_words(reduced.omitted[len(coding.omitted) :]), DataWarning)
    return reduced


def omitted_notes(coding: Coding) -> list[str]:
    """For a summary."""
    return [_words(coding.omitted)] if coding.omitted else []


def _words(names: tuple[str, ...]) -> str:
    more = f", and {len(names) - 20:,} more" if len(names) > 20 else ""
    return f"Omitted, as collinear with other terms or with absorbed effects: {', '.join(names[:20])}{more}."
