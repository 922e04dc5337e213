"""Lags, changes and copies that were made before the data reached the formula."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from unifinf._typing import Array
from unifinf.data.dataset import Dataset
from unifinf.data.formulas.expressions import names_in
from unifinf.data.frames.tables import has_column
from unifinf.models.panel.repeats import Repeats
from unifinf.models.panel.timing import Timing


class Handmade:
    """As `Timing`, but from the values of the columns. A source is a column's name, or an expression."""

    def __init__(self, dataset: Dataset, timing: Timing) -> None:
        assert dataset.order.entity is not None
        self._dataset, self._timing = dataset, timing
        self._repeats = Repeats(dataset.order.entity.codes, dataset.order.timeline.periods)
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
        return self._repeats.offset(values, repeated)

    def _numbers(self, code: str) -> Array | None:
        try:
            value = self._dataset.evaluator().variable(code)
        except (ValueError, TypeError):  # a constant, or the name of a coefficient
            return None
        is_number = isinstance(value, pd.Series) and value.dtype.kind in "biuf"
        return value.to_numpy(dtype=float, na_value=np.nan) if is_number else None


def as_code(dataset: Dataset, name: str) -> str:
    return f"Q({name!r})" if has_column(dataset.frame, name) or "(" not in name else name
