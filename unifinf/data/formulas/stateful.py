"""Patsy's stateful transforms, such as center() and bs(): fitted once, on the rows of the sample."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from unifinf._typing import Array
from unifinf.exceptions import DataWarning, warn


class Transforms:
    """The fitted transforms, by the text of their calls.

    Each is fitted on its arguments in `fitted_on`, if they are there; else on the rows numbered in `rows`,
    or on all. A trial only finds the missing rows, before the sample is known, so it never fails.
    """

    def __init__(
        self,
        fitted_on: Mapping[str, dict[int, Array]] | None = None,
        rows: Array | None = None,
        *,
        is_trial: bool = False,
    ) -> None:
        self.fitted_on, self._rows, self._is_trial = dict(fitted_on or {}), rows, is_trial
        self._fitted: dict[str, Any] = {}
        self.is_used = False

    def apply(self, make: type, key: str, nrows: int, /, *args: Any, **options: object) -> Array:
        """Apply a transform, fitting it on first use. Rows with a non-finite input give NaN."""
        self.is_used = True
        places = self.fitted_on.get(key) or [k for k, a in enumerate(args) if np.ndim(a) and len(a) == nrows]
        columns = {k: np.asarray(args[k], dtype=float) for k in places}
        known = np.ones(nrows, dtype=bool)
        for values in columns.values():
            known &= np.isfinite(values.reshape(nrows, -1)).all(axis=1)

        def on(given: Mapping[int, Array]) -> list[object]:
            return [given.get(k, arg) for k, arg in enumerate(args)]

        def transformed(rows: Array) -> Array:
            if key not in self._fitted:
                fitted = make()
                fitted.memorize_chunk(*on(self.fitted_on[key]), **options)
                fitted.memorize_finish()
                self._fitted[key] = fitted
            # The transform needs some row, if only to tell its width.
            given = {k: each[rows] for k, each in columns.items()} if rows.any() else self.fitted_on[key]
            values = np.asarray(self._fitted[key].transform(*on(given), **options))
            result = np.full((nrows, *values.shape[1:]), np.nan)
            result[rows] = values[: np.count_nonzero(rows)]
            return result

        if key not in self.fitted_on:
            rows = known if self._rows is None else self._rows[known[self._rows]]
            self.fitted_on[key] = {k: values[rows] for k, values in columns.items()}
        try:
            return transformed(known)
        except (NotImplementedError, ValueError) as error:
            if self._is_trial:
                return np.where(known, 0.0, np.nan)
            if not isinstance(error, NotImplementedError):
                raise ValueError(f"Cannot evaluate {key} in the formula: {error}") from error
        return transformed(self._inside(key, columns, known, options))

    def _inside(
        self, key: str, columns: Mapping[int, Array], known: Array, options: Mapping[str, Any]
    ) -> Array:
        """The rows within the range of a spline, which patsy does not extrapolate."""
        values, sample = columns[0].ravel(), self.fitted_on[key][0]
        low, high = options.get("lower_bound"), options.get("upper_bound")
        low, high = sample.min() if low is None else low, sample.max() if high is None else high
        if sample.min() < low or sample.max() > high:
            raise ValueError(
                f"The bounds of {key} must hold the sample, which runs from {sample.min():g} to "
                f"{sample.max():g}."
            )
        inside = known & (values >= low) & (values <= high)
        if self._rows is None:  # else these rows were left out of the fit anyway
            warn(
                f"{key} is fitted from {low:g} to {high:g} and is not extrapolated, so it is missing in "
                f"{np.count_nonzero(known & ~inside):,} of the rows.",
                DataWarning,
            )
        return np.asarray(inside)
