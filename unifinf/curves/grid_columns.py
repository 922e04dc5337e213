"""A grid whose columns have names: the curve's variables as the data hold them, and controls."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from unifinf._checks import listing
from unifinf._typing import At, Grid
from unifinf.basis.terms import Term
from unifinf.curves.held import Setting
from unifinf.curves.solution import term_axes
from unifinf.data.formulas.expressions import without_c
from unifinf.data.formulas.quoting import matching_name
from unifinf.data.formulas.recipe import Recipe
from unifinf.data.formulas.syntax import names_in
from unifinf.exceptions import DataWarning, warn
from unifinf.inference.curve import Curve


def read_grid(grid: Grid, at: At, recipe: Recipe, terms: Sequence[Term], number: int) -> tuple[Grid, At]:
    """The grid in the curve's own variables, and `at` with the controls that the grid sets."""
    term = terms[number]
    if isinstance(grid, pd.Series | pd.Index) and not isinstance(grid, pd.MultiIndex):
        return _named_values(grid, recipe, term), at
    if (table := _as_frame(grid)) is None:
        return grid, at
    table = table.rename(columns=lambda name: matching_name(name, term.spec.names))
    own = {*term.spec.names, *recipe.reads(term.spec.variables)}
    others = recipe.settable.union(
        *({*each.spec.names, *recipe.reads(each.spec.variables)} for each in terms if each is not term)
    )
    others |= recipe.reads(each.spec.times for each in terms if each.spec.times)
    if term.spec.by is not None:
        others -= recipe.reads([term.spec.by])
    if not (own | others) & set(table.columns):
        return grid, at
    variables = zip(term.spec.names, term.spec.variables)
    points = pd.DataFrame({name: _variable(table, recipe, name, code).array for name, code in variables})
    return points, _with_controls(at, table[[name for name in table.columns if name in others - own]])


def warn_of_unread(grid: pd.DataFrame | Mapping[str, object], curve: Curve) -> None:
    """For a curve, such as a trend, whose grid gives its points alone."""
    words = {word for name in curve.held for word in (name, *re.findall(r"\w+", name))}
    if unread := [
        name for name in grid if name in words and name not in (axis.name for axis in curve.axes())
    ]:
        warn(f"The columns {listing(unread)} of grid are not read. Hold regressors with at=.", DataWarning)


def _as_frame(grid: object) -> pd.DataFrame | None:
    """None unless the grid is some kind of table with named columns."""
    if isinstance(grid, pd.MultiIndex):
        return grid.to_frame(index=False)
    if hasattr(grid, "to_pandas") and hasattr(grid, "columns"):
        return grid.to_pandas()
    is_records = isinstance(grid, list) and bool(grid) and isinstance(grid[0], Mapping)
    if isinstance(grid, Mapping) and not any(map(np.ndim, grid.values())):
        return pd.DataFrame([grid])
    return pd.DataFrame(grid) if is_records or isinstance(grid, pd.DataFrame | Mapping) else None


def _variable(table: pd.DataFrame, recipe: Recipe, name: str, code: str) -> pd.Series:
    if name in table.columns:
        return table[name]
    needs = sorted(recipe.reads([code]))
    if "diff" in names_in(code)[1] or not set(needs) <= set(table.columns):
        sources = f", or {listing(needs)}," * (needs != [name] and "diff" not in names_in(code)[1])
        raise ValueError(f"grid needs a column called {name!r}{sources} but has {listing(table.columns)}.")
    return without_c(recipe.steady(table, code))


def _named_values(grid: pd.Series | pd.Index, recipe: Recipe, term: Term) -> Grid:
    """data["inc"] for s(np.log(inc)). np.log(data["inc"]) has that name too, so the range decides."""
    (code, *more), (name, *_) = term.spec.variables, term.spec.names
    if more or grid.name == name or recipe.reads([code]) != {grid.name} or "diff" in names_in(code)[1]:
        return grid
    if grid.dtype.kind not in "iuf" or term.scales[0].kind != "number":
        return _variable(pd.DataFrame({grid.name: grid.array}), recipe, name, code)
    given = grid.to_numpy(dtype=float)
    raw = _variable(pd.DataFrame({grid.name: given}), recipe, name, code).to_numpy(dtype=float)
    axes = [term_axes(term, group)[0] for group in range(len(term.marginals))]
    low, high = min(axis.low for axis in axes), max(axis.high for axis in axes)
    slack = 1e-9 * (high - low)
    as_given, as_raw = (((low - slack <= x) & (x <= high + slack)).all() for x in (given, raw))
    if as_given and as_raw and not np.allclose(given, raw):
        warn(
            f"grid is called {grid.name!r}, but is taken to hold values of {name}. Say which it holds with a "
            f"frame whose column is {grid.name!r} or {name!r}.",
            DataWarning,
        )
    return raw if as_raw and not as_given else grid


def _with_controls(at: At, controls: pd.DataFrame) -> At:
    """A control that is the same at all points is held there. A curve cannot follow one that varies."""
    given = dict(at) if isinstance(at, Mapping) else {}
    fixed = {name: values.iloc[0] for name, values in controls.items() if values.nunique(dropna=False) == 1}
    for name in fixed.keys() & given.keys():
        if fixed[name] != given[name]:
            raise ValueError(f"grid has {name} = {fixed[name]}, but at has {given[name]}. Give it once.")
    if varying := [name for name in controls.columns if name not in fixed and name not in given]:
        warn(
            f"The columns {listing(varying)} vary over grid, but a curve holds the other regressors fixed, "
            "as at= says. For a value in each row, use predict or get_prediction.",
            DataWarning,
        )
    if not fixed or not isinstance(at, str | Mapping):
        return at
    return Setting(given | fixed, at if isinstance(at, str) else "mean")
