"""Frequency weights: how many observations each row stands for."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from unifinf._checks import check_size
from unifinf._typing import Array
from unifinf.data.frames.columns import as_numbers
from unifinf.data.frames.tables import name_of

# Beside its variables, a fit holds about this many numbers for a row: its label, its place, residuals.
_WORKING_COLUMNS = 6


@dataclass(frozen=True)
class Frequencies:
    """The counts on all rows, with NaN where one is missing."""

    name: str
    values: Array

    @classmethod
    def of(cls, column: pd.Series) -> "Frequencies":
        name = name_of(column, "freq_weights")
        return cls(name, as_numbers(column, name))

    def positive(self, keep: Array) -> Array:
        """Those of the rows in a mask that stand for some observation."""
        kept = self.values[keep]
        if (invalid := (kept < 0) | np.isinf(kept) | (kept != np.floor(kept))).any():
            raise ValueError(
                f"freq_weights ({self.name}) count observations, so they must be whole numbers from 0 up, "
                f"but one is {kept[invalid][0]:g}. For sampling or analytic weights, use weights=."
            )
        return keep & (self.values > 0)

    def repeated(self, keep: Array, nvariables: int) -> Array:
        """The numbers of the rows in a mask, each as often as its count."""
        total = self.values[keep].sum()
        check_size(
            f"The {total:,.0f} observations that freq_weights stand for",
            total * (nvariables + _WORKING_COLUMNS),
            "If the rows are means of cells, or a sample of that population, pass weights= instead.",
        )
        return np.repeat(np.flatnonzero(keep), self.values[keep].astype(np.intp))
