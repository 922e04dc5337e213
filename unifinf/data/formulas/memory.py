"""What a formula learned from the fit's data, such as w.mean() or ranks, to treat new data alike."""

import ast
import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from unifinf._typing import Array
from unifinf.data.formulas.syntax import SCOPES, names_in, parse, quoted_name
from unifinf.data.frames.columns import plain
from unifinf.exceptions import DataWarning, warn


@dataclass(frozen=True)
class Tabulated:
    """A call whose value in a row depends on other rows, as w.rank() does, with its values in the sample.

    `keys` has the distinct values of those `inputs` that determine it, by their position. It is empty if
    none do, as for a cumulative sum. `digest` recognises the inputs of all the `nrows` of the fit's data.
    """

    inputs: tuple[str, ...]
    keys: dict[int, pd.Index]
    values: pd.Index | Array
    nrows: int
    digest: str

    def on(self, code: str, inputs: Sequence[Any], index: pd.Index, compute: Callable[[], Any]) -> Any:
        """The values for new inputs. `compute` evaluates the call afresh, which is right on the same data."""
        if not self.keys:
            if digest_of([each[: self.nrows] for each in inputs]) != self.digest:
                warn(
                    f"{code} depends on the rows before it, and the new data do not begin with those of "
                    "the fit, so it starts afresh. Compute it as a column, before the fit.",
                    DataWarning,
                )
            return compute()
        given = [as_column(inputs[place]) for place in self.keys]
        places = self._places(given)
        unseen = (places < 0) & ~np.any([each.isna() for each in given], axis=0)
        if unseen.any() and digest_of(inputs) == self.digest:
            return compute()
        if isinstance(self.values, pd.Index):
            result = pd.Series(self.values.take(places)).where(places >= 0)
        else:
            result = pd.DataFrame(np.where(places[:, None] < 0, np.nan, self.values[places]))
        if unseen.any():
            result = self._filled(code, result, given[0], unseen)
        return result.set_axis(index) if result.ndim == 1 else result.to_numpy()

    def _places(self, given: list[pd.Series]) -> Array:
        known = [as_column(each) for each in self.keys.values()]
        codes = cell_codes([pd.Series([*a.tolist(), *b.tolist()]) for a, b in zip(known, given)])
        return np.asarray(pd.Index(codes[: len(self.values)]).get_indexer(codes[len(self.values) :]))

    def _filled(self, code: str, result: pd.Series, given: pd.Series, unseen: Array) -> pd.Series:
        """With values between the sample's, if the call is monotone in one number."""
        curve, is_exact = self._monotone_curve(), np.zeros(1, dtype=bool)
        if curve is not None and given.dtype.kind in "iuf":
            x, y = curve
            values, is_exact = _interpolated(x, y, given.to_numpy(dtype=float)[unseen], self._is_stepped)
            if isinstance(self.values, pd.CategoricalIndex):
                result[unseen] = self.values.categories[values.astype(int)]
            else:
                result = result.astype(float)
                result[unseen] = values
                result = (
                    result.astype(self.values.dtype)
                    if self._is_stepped and result.count() == len(result)
                    else result
                )
        if not is_exact.all():
            outcome = "missing" if curve is None else "taken from the nearest values in the sample"
            warn(
                f"{code} depends on the whole sample, and {unseen.sum():,} of the new rows hold values that "
                f"the fit never saw, so there it is {outcome}. Write the statistic out, as in "
                "w - w.mean(), or compute the term as a column.",
                DataWarning,
            )
        return result

    @property
    def _is_stepped(self) -> bool:
        """Whether the values are a few classes, such as quartiles, with nothing between them."""
        is_class = self.values.dtype.kind in "iub" and 2 * len(pd.unique(self.values)) <= len(self.values)
        return is_class or isinstance(self.values, pd.CategoricalIndex)

    def _monotone_curve(self) -> tuple[Array, Array] | None:
        key, *others = self.keys.values()
        values = self.values.codes if isinstance(self.values, pd.CategoricalIndex) else self.values
        if others or len(self.inputs) > 1 or values.ndim > 1:
            return None
        if key.dtype.kind not in "iuf" or values.dtype.kind not in "iufb":
            return None
        x, y = np.asarray(key, dtype=float), np.asarray(values, dtype=float)
        order = np.argsort(x)
        order = order[np.isfinite(x + y)[order]]
        steps = np.diff(y[order])
        return (x[order], y[order]) if len(steps) and ((steps >= 0).all() or (steps <= 0).all()) else None


def _interpolated(x: Array, y: Array, points: Array, is_stepped: bool) -> tuple[Array, Array]:
    """Values at new points, and whether each is exact: on a stretch that is flat, or straight."""
    slopes = np.diff(y) / np.diff(x)
    part = np.clip(np.searchsorted(x, points) - 1, 0, len(slopes) - 1)
    if is_stepped:
        nearest = part + (points - x[part] > x[part + 1] - points)
        return y[nearest], slopes[part] == 0
    continues = np.r_[False, np.isclose(slopes[1:], slopes[:-1], rtol=1e-5, atol=0), False]
    is_straight = (slopes[part] == 0) | continues[part] | continues[part + 1]
    if np.allclose(y, y[0] + (overall := (y[-1] - y[0]) / (x[-1] - x[0])) * (x - x[0]), 0, 1e-10 * np.ptp(y)):
        return y[0] + overall * (points - x[0]), np.full(len(points), len(x) > 2)
    on_line = y[part] + slopes[part] * (points - x[part])
    return np.where(is_straight, on_line, np.interp(points, x, y)), is_straight


@dataclass(frozen=True)
class Memory:
    """By the text of a part of an expression: its value, its table, or what its transform was fitted on."""

    constants: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, Tabulated] = field(default_factory=dict)
    # Patsy's stateful transforms cannot be stored, so they are fitted again on these arguments.
    fitted_on: dict[str, dict[int, Array]] = field(default_factory=dict)

    def names_needed(self, code: str) -> set[str]:
        """The variables and functions of an expression, but for those that only its constants read."""
        return self._names(parse(code)) if self.constants else set().union(*names_in(code))

    def _names(self, node: ast.AST) -> set[str]:
        if isinstance(node, ast.expr) and ast.unparse(node) in self.constants:
            return set()
        if isinstance(node, (ast.Name, *SCOPES)) or quoted_name(node) is not None:
            return set().union(*names_in(ast.unparse(node)))
        return set().union(*map(self._names, ast.iter_child_nodes(node)))


def as_column(values: Any) -> pd.Series:
    """One value per row, in a plain dtype and with no index of its own."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    return plain(pd.Series(values).reset_index(drop=True))


def cell_codes(columns: Sequence[pd.Series]) -> Array:
    """A number for each distinct combination of values, missing ones included."""
    cells = np.zeros(len(columns[0]), dtype=np.int64)
    for values in columns:
        codes, levels = pd.factorize(values)
        cells = pd.factorize(cells * (len(levels) + 1) + codes + 1)[0]
    return cells


def digest_of(inputs: Sequence[Any]) -> str:
    """A checksum, which tells the same data again without holding them."""
    digest = hashlib.sha256()
    for values in map(as_column, inputs):
        is_number = values.dtype.kind in "biuf"
        numbers = values.to_numpy(dtype=float, na_value=np.nan) if is_number else pd.factorize(values)[0]
        digest.update(np.nan_to_num(numbers, nan=np.pi).astype("<f8").tobytes())
    return digest.hexdigest()
