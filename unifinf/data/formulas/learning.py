"""Finding the parts of a formula that depend on the whole sample.

A part with no value per row, such as w.mean() or settings["cut"], is a constant. Any other call is tried on
a few rows alone. If it then gives other values, as w.rank() does, its values in the sample are tabulated.
"""

import ast
import warnings
from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from unifinf._typing import Array
from unifinf.data.formulas.expressions import Evaluator
from unifinf.data.formulas.memory import Memory, Tabulated, as_column, cell_codes, digest_of
from unifinf.data.formulas.namespace import ABSENT, is_per_row, is_plain
from unifinf.data.formulas.sequences import CUMULATIVE, sequence_method
from unifinf.data.formulas.syntax import (
    SCOPES,
    SHIFTS,
    called_name,
    lookup_tables,
    names_in,
    parse,
    quoted_name,
)
from unifinf.data.frames.tables import has_column

_TRIAL_ROWS = 200
_OPERATORS = (ast.BinOp, ast.UnaryOp, ast.Compare)
_ARRAYS = (pd.Series, pd.DataFrame, pd.Index, pd.Categorical, np.ndarray, list)


class Learner:
    """Fills a Memory from expressions that `evaluator` has evaluated, for the rows in the mask `keep`."""

    def __init__(self, evaluator: Evaluator, codes: Iterable[str], keep: Array) -> None:
        self._evaluator, self._keep, self._tables = evaluator, keep, set[str]()
        self._constants: dict[str, Any] = {}
        self._tabulated: dict[str, Tabulated] = {}
        self.in_row_order: list[str] = []  # calls that read neighbouring rows, in a way that is not known
        self.memory = Memory()
        for code in codes:
            if not code.isidentifier():
                self._tables = lookup_tables(code)
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # the formula's own were given when it was evaluated
                    self._visit(parse(code))
                self._remember(parse(code))

    def _remember(self, node: ast.AST) -> None:
        """Keep what new data need: nothing that stands inside a constant."""
        code = ast.unparse(node) if isinstance(node, ast.expr) else ""
        if code in self._constants:
            self.memory.constants[code] = self._constants[code]
            return
        if code in self._tabulated:
            self.memory.tables[code] = self._tabulated[code]
        if code in (fitted_on := self._evaluator.transforms.fitted_on):
            self.memory.fitted_on[code] = fitted_on[code]
        for child in ast.iter_child_nodes(node):
            self._remember(child)

    def _visit(self, node: ast.AST) -> list[str]:
        """The outermost parts of a node that have a value per row: itself, if it has."""
        code = ast.unparse(node)
        if isinstance(node, ast.Name) or quoted_name(node) is not None:
            return [code] * self._is_per_row(quoted_name(node) or code)
        if isinstance(node, SCOPES):
            return self._columns(node)
        as_argument = isinstance(node, ast.Call) and not self._is_elementwise(node)
        found = [
            self._columns(part) if as_argument and _is_size(part) else self._visit(part)
            for part in _parts(node)
        ]
        inputs = list(dict.fromkeys(each for part in found for each in part))
        if inputs and self._is_elementwise(node):
            return [code]
        if not isinstance(node, ast.Call | ast.Attribute | ast.Subscript) or not self._reads_data(code):
            return inputs
        value = self._attempt(self._evaluator, code)
        if isinstance(value, _ARRAYS) and np.ndim(value) > 0 and len(value) == len(self._keep):
            self._examine(node, code, value, inputs)
            return [code]
        if value is not ABSENT and not is_per_row(value, len(self._keep)) and is_plain(value):
            self._constants[code] = value
            return []
        return inputs

    def _columns(self, node: ast.AST) -> list[str]:
        return [name for name in sorted(names_in(ast.unparse(node))[0]) if self._is_per_row(name)]

    def _is_per_row(self, name: str) -> bool:
        frame, namespace = self._evaluator.frame, self._evaluator.namespace
        return has_column(frame, name) or bool(namespace.per_row([name], len(frame), self._tables))

    def _reads_data(self, code: str) -> bool:
        frame, namespace = self._evaluator.frame, self._evaluator.namespace
        values = (None if has_column(frame, name) else namespace.find(name) for name in names_in(code)[0])
        return any(not isinstance(value, ModuleType) and not callable(value) for value in values)

    def _is_elementwise(self, node: ast.AST) -> bool:
        """True if nothing need be tried: the node works row by row, or keeps its own state."""
        if not isinstance(node, ast.Call):
            return isinstance(node, _OPERATORS) and not isinstance(getattr(node, "op", None), ast.MatMult)
        if (
            called_name(node) in ("I", "C", *SHIFTS)
            or ast.unparse(node) in self._evaluator.transforms.fitted_on
        ):
            return True
        library, _, name = ast.unparse(node.func).partition(".")
        is_numpy = self._evaluator.namespace.find(library) is np
        return is_numpy and isinstance(ufunc := getattr(np, name, None), np.ufunc) and not ufunc.signature

    @staticmethod
    def _attempt(evaluator: Evaluator, code: str) -> Any:
        try:
            return evaluator.raw(code)
        except Exception:  # the user's code may fail in any way on rows that it was not written for
            return ABSENT

    def _examine(self, node: ast.AST, code: str, value: Any, codes: list[str]) -> None:
        """Tabulate a call, unless each row's value depends on that row alone."""
        method = sequence_method(node)
        if not codes or (method is not None and method.attr not in CUMULATIVE):
            return
        inputs = {each: self._attempt(self._evaluator, each) for each in codes}
        if not all(isinstance(each, _ARRAYS) and np.ndim(each) == 1 for each in inputs.values()):
            return
        columns, keys = list(map(as_column, inputs.values())), dict[int, pd.Index]()
        values: Any = pd.Index([])
        if method is None:
            trial = _Trial(self._evaluator, code, inputs, self._constants, _as_table(value))
            is_coded = isinstance(node, ast.Attribute) and node.attr == "codes"  # by the data's categories
            if not is_coded and all(map(trial.agrees, _few_rows(columns, self._keep))):
                return
            if (found := _keys(columns, trial, self._keep)) is not None:
                keys, values = found
            else:
                self.in_row_order.append(code)
                if trial.agrees(_stretch(self._keep), where_known=True):
                    return  # as a lag, which is missing where new data do not reach back
        self._tabulated[code] = Tabulated(tuple(codes), keys, values, len(self._keep), digest_of(columns))


class _Trial:
    """One call, evaluated on some rows alone. `whole` has its values when it is given all."""

    def __init__(
        self,
        data: Evaluator,
        code: str,
        inputs: dict[str, Any],
        constants: dict[str, Any],
        whole: pd.DataFrame,
    ) -> None:
        self._data, self._code, self._inputs, self._constants, self.whole = (
            data,
            code,
            inputs,
            constants,
            whole,
        )

    def on(self, rows: Array) -> pd.DataFrame | None:
        given = {code: _take(values, rows) for code, values in self._inputs.items()}
        data, memory = self._data, Memory(self._constants | given)
        value = Learner._attempt(
            Evaluator(data.frame.iloc[rows], data.namespace, data.calendar, memory=memory), self._code
        )
        return _as_table(value) if isinstance(value, _ARRAYS) and np.shape(value)[:1] == rows.shape else None

    def agrees(self, rows: Array, *, where_known: bool = False) -> bool:
        """Code that works row by row may still fail on a single one."""
        if (part := self.on(rows)) is None:
            return len(rows) == 1
        known = part.notna().all(axis=1).to_numpy() | (not where_known)
        return _same(part[known], self.whole.iloc[rows[known]])

    def ignores_order(self, rows: Array) -> bool:
        forward, backward = self.on(rows), self.on(np.roll(rows[::-1], 1))
        if forward is None or backward is None:
            return True
        return _same(forward.iloc[np.roll(np.arange(len(rows))[::-1], 1)], backward)


def _parts(node: ast.AST) -> Iterator[ast.expr]:
    """The expressions directly inside a node. Of a method, that is the object that has it."""
    for child in ast.iter_child_nodes(node):
        if isinstance(node, ast.Call) and child is node.func:
            yield from (
                [child.value] if isinstance(child, ast.Attribute) else [child] * (not called_name(node))
            )
        elif isinstance(child, ast.keyword):
            yield child.value
        elif isinstance(child, ast.expr):
            yield child


def _is_size(node: ast.AST) -> bool:
    """len(w) or w.shape, which as an argument, as in np.zeros(len(w)), must follow the new data."""
    node = node.value if isinstance(node, ast.Subscript) else node
    return called_name(node) == "len" or (isinstance(node, ast.Attribute) and node.attr in ("shape", "size"))


def _take(values: Any, rows: Array) -> Any:
    if isinstance(values, list):
        return [values[row] for row in rows]
    return values.iloc[rows] if isinstance(values, pd.Series) else values[rows]


def _as_table(value: Any) -> pd.DataFrame:
    return as_column(value).to_frame() if np.ndim(value) == 1 else pd.DataFrame(np.asarray(value))


def _same(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    if first.shape != second.shape:
        return False
    if all(dtype.kind in "biuf" for table in (first, second) for dtype in table.dtypes):
        one, other = (table.to_numpy(dtype=float, na_value=np.nan) for table in (first, second))
        size = np.abs(other[np.isfinite(other)]).max(initial=0)
        return bool(np.allclose(one, other, rtol=1e-9, atol=1e-12 * size, equal_nan=True))
    one, other = (table.astype(object).where(table.notna(), None).to_numpy() for table in (first, second))
    return bool((one == other).all())


def _stretch(keep: Array) -> Array:
    """Successive rows from the middle of the data."""
    start = len(keep) // 3
    return np.arange(start, start + min(_TRIAL_ROWS, len(keep) // 2 + 1))


def _few_rows(columns: list[pd.Series], keep: Array) -> Iterator[Array]:
    """Sets of rows on which a statistic would show: a stretch, and alone each extreme and missing value."""
    yield _stretch(keep)
    yield np.array([len(keep) - 1])
    for values in columns:
        if values.hasnans:
            yield np.array([values.isna().argmax()])
        if values.dtype.kind in "iufM" and values.count():
            yield from np.array([[values.argmin()], [values.argmax()]])


def _keys(
    columns: list[pd.Series], trial: _Trial, keep: Array
) -> tuple[dict[int, pd.Index], pd.Index | Array] | None:
    """The inputs that determine a call in the sample, and its values: one if it repeats, else all."""
    rows, places = np.flatnonzero(keep), range(len(columns))
    for chosen in [*([place] for place in places), list(places)]:
        cells = cell_codes([columns[place].iloc[rows] for place in chosen])
        first = rows[np.unique(cells, return_index=True)[1]]
        repeats = 2 * len(first) <= len(rows)
        if not (repeats or len(chosen) == len(columns)):
            continue
        is_determined = _same(trial.whole.iloc[first[cells]], trial.whole.iloc[rows])
        if is_determined and (repeats or trial.ignores_order(_stretch(keep))):
            table = trial.whole.iloc[first]
            values = pd.Index(table.iloc[:, 0]) if table.shape[1] == 1 else table.to_numpy(dtype=float)
            return {place: pd.Index(columns[place].iloc[first].tolist()) for place in chosen}, values
    return None
