"""In which periods an expression reads a variable, counted from the period of its row."""

import ast
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from unifinf._typing import Array
from unifinf.data.dataset import Dataset
from unifinf.data.formulas.expressions import SHIFTS, called_name, names_in, parse, steps_of
from unifinf.data.frames.tables import has_column
from unifinf.data.time.handmade import LagDetector


@dataclass(frozen=True)
class Timing:
    """`value_of` evaluates the k of a shift, which may be a variable of the caller's."""

    value_of: Callable[[str], int]

    def offsets(self, code: str, target: str) -> set[int]:
        """Negative for earlier periods. The target is a column's name, or an expression."""
        return set(self._walk(parse(code), _squeezed(target), 0))

    def _walk(self, node: ast.AST, target: str, offset: int) -> Iterator[int]:
        if isinstance(node, ast.expr) and target in _spellings(node):
            yield offset
        elif isinstance(node, ast.Call) and called_name(node) in SHIFTS and node.args:
            steps = int(self.value_of(ast.unparse(steps_of(node))))
            for move in {"lag": [-steps], "lead": [steps], "diff": [0, -steps]}[str(called_name(node))]:
                yield from self._walk(node.args[0], target, offset + move)
        else:
            for child in ast.iter_child_nodes(node):
                if not (called_name(node) and child is getattr(node, "func", None)):
                    yield from self._walk(child, target, offset)


def _spellings(node: ast.expr) -> list[str]:
    quoted = node.args if isinstance(node, ast.Call) and called_name(node) == "Q" else []
    names = [str(each.value) for each in quoted if isinstance(each, ast.Constant)]
    return [_squeezed(text) for text in (ast.unparse(node), *names)]


def _squeezed(text: str) -> str:
    return text.replace(" ", "").replace('"', "'")


class HandmadeTiming:
    """As `Timing`, but from the values of the columns. A source is a column's name, or an expression."""

    def __init__(self, dataset: Dataset, timing: Timing) -> None:
        assert dataset.order.entity is not None
        self._dataset, self._timing = dataset, timing
        self._detector = LagDetector(dataset.order.entity.codes, dataset.order.timeline.periods)
        self._found: dict[tuple[str, str], int | None] = {}

    def offsets(self, code: str, source: str, spared: Collection[str] = ()) -> set[int]:
        """The periods in which an expression reads the source through its variables, but for the spared."""
        offsets = set()
        for name in names_in(code)[0].difference(spared, ["np", "pd"]):
            if (name, source) not in self._found:
                self._found[name, source] = self._offset(self._numbers(f"Q({name!r})"), source)
            if (own := self._found[name, source]) is not None:
                offsets |= {k + own for k in self._timing.offsets(code, name)}
        return offsets

    def offsets_of_values(self, values: Array, positions: Array, source: str) -> set[int]:
        """The same for a variable that is known only in those rows of the data."""
        everywhere = np.full(len(self._dataset.frame), np.nan)
        everywhere[positions] = values
        return set() if (offset := self._offset(everywhere, source)) is None else {offset}

    def _offset(self, values: Array | None, source: str) -> int | None:
        if values is None or (repeated := self._numbers(as_code(self._dataset, source))) is None:
            return None
        match = self._detector.match(values, repeated)
        return None if match is None else match.offset

    def _numbers(self, code: str) -> Array | None:
        try:
            value = self._dataset.evaluator().variable(code)
        except (ValueError, TypeError):  # a constant, or the name of a coefficient
            return None
        if isinstance(value, pd.Series) and value.dtype.kind in "biuf":
            return value.to_numpy(dtype=float, na_value=np.nan)
        return None


def as_code(dataset: Dataset, name: str) -> str:
    return f"Q({name!r})" if has_column(dataset.frame, name) or "(" not in name else name
