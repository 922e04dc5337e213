"""What a fit remembers of its formula, in order to evaluate it on new data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from unifinf._checks import listing, suggestion
from unifinf._typing import Array
from unifinf.design.coding import Coding, Factor
from unifinf.design.columns import Labels
from unifinf.design.expressions import Categorical, Evaluator, names_in
from unifinf.design.frames import as_frame, has_column
from unifinf.design.namespace import Namespace
from unifinf.design.order import RowOrder
from unifinf.design.smooth import Smooth
from unifinf.design.timeline import Calendar, Step


@dataclass(frozen=True)
class NewRows:
    """The regressors on new data. Rows that are not `complete` hold NaN or the code -1."""

    frame: pd.DataFrame
    x: tuple[Array, ...]
    by: tuple[Array | None, ...]
    controls: Array

    @cached_property
    def complete(self) -> Array:
        complete = np.asarray(~np.isnan(self.controls).any(axis=0))
        for x, by in zip(self.x, self.by):
            complete &= ~np.isnan(x).any(axis=0) & (True if by is None else by >= 0)
        return complete


@dataclass(frozen=True)
class Recipe:
    """The coding of the linear terms, the caller's names, and how time was told."""

    coding: Coding
    namespace: Namespace
    columns: tuple[str, ...] = ()  # the columns of the data that the formula reads
    entity: str | None = None
    time: str | None = None
    step: Step | None = None
    # Patsy's stateful transforms cannot be stored, so they learn again from the data they first saw.
    training: pd.DataFrame | None = None
    trained_on: Array | None = None

    def storable(self) -> "Recipe":
        return replace(self, namespace=self.namespace.storable())

    def new_rows(self, data: Any, smooths: tuple[Smooth, ...]) -> NewRows:
        """Evaluate the regressors. A column named like an expression, say "lag(y)", stands for it."""
        frame = as_frame(data.to_frame().T.infer_objects() if isinstance(data, pd.Series) else data)
        xs, groups = [], []
        for smooth in smooths:
            values = [self._value(frame, code) for code in smooth.spec.variables]
            xs.append(
                np.array([s.numbers(v, n) for s, v, n in zip(smooth.scales, values, smooth.spec.names)])
            )
            groups.append(self._group_codes(frame, smooth))
        controls = self.coding.columns(self._factors(frame, self._codes), len(frame))
        if np.isinf(controls).any():
            name = self.coding.names[int(np.argmax(np.isinf(controls).any(axis=1)))]
            raise ValueError(f"{name} has an infinite value in the new data. Drop that row.")
        return NewRows(frame, tuple(xs), tuple(groups), controls)

    def hold(self, at: Mapping[str, Any], means: Array) -> Array:
        """The controls with some variables, or some coded columns, set; the rest stay at `means`."""
        names = self.coding.names
        settable = {name for code in self._codes for name in self._columns_of(code)}
        for key, value in at.items():
            if key not in settable and key not in names:
                known = sorted(settable | set(names))
                raise ValueError(f"at names {key!r}, which is not a control.{suggestion(key, known)} "
                                 f"The controls are {listing(known) or 'none'}.")  # fmt: skip
            if np.ndim(value) > 0 or pd.isna(value):
                raise ValueError(f"at needs a single value for {key!r}, not {value!r}.")
        frame = pd.DataFrame({key: [value] for key, value in at.items()})
        held, start = means.copy(), 0
        for product in self.coding.products:
            stop = start + len(product.names)
            needs = {name for code in product.codes if code not in at for name in self._columns_of(code)}
            if any(name in at for name in product.names) and not all(code in at for code in product.codes):
                held[start:stop] = [
                    at.get(name, mean) for name, mean in zip(product.names, means[start:stop])
                ]
            elif needs <= at.keys():
                factors = self._factors(frame, set(product.codes))
                held[start:stop] = self.coding.product_columns(product, factors)[:, 0]
            elif needs & at.keys() or any(code in at for code in product.codes):
                raise ValueError(
                    f"{':'.join(product.codes)} also depends on {listing(sorted(needs - at.keys()))}. "
                    "Set that in at as well."
                )
            start = stop
        if not np.isfinite(held).all():
            name = names[int(np.argmin(np.isfinite(held)))]
            raise ValueError(f"at gives {name} no finite value. Set it directly: at={{{name!r}: ...}}.")
        return held

    @property
    def _codes(self) -> set[str]:
        return {code for product in self.coding.products for code in product.codes}

    def _columns_of(self, code: str) -> set[str]:
        return names_in(code)[0].intersection(self.columns) or {code}

    def _factors(self, frame: pd.DataFrame, codes: set[str]) -> dict[str, Factor]:
        levels = self.coding.levels
        return {c: Factor.of(self._value(frame, c), c, categorical=c in levels) for c in sorted(codes)}

    def _group_codes(self, frame: pd.DataFrame, smooth: Smooth) -> Array | None:
        if smooth.by is None or smooth.spec.by is None:
            return None
        values = self._value(frame, smooth.spec.by)
        values = values.values if isinstance(values, Categorical) else values
        return Labels.of(values, smooth.by.name).coded_as(smooth.by.levels)

    def _value(self, frame: pd.DataFrame, code: str) -> Any:
        if has_column(frame, code):
            return self._evaluator(frame, None).variable(f"Q({code!r})")
        for name in sorted(names_in(code)[0].intersection(self.columns)):
            if not has_column(frame, name):
                raise ValueError(
                    f"The new data lack the column {name!r}, which the formula needs."
                    f"{suggestion(name, frame.columns)}"
                )
        memory: dict[str, Any] = {}
        if self.training is not None:
            self._evaluator(self.training, memory, self.trained_on).variable(code)
        return self._evaluator(frame, memory).variable(code)

    def _evaluator(self, frame: pd.DataFrame, memory: Any, learn_on: Array | None = None) -> Evaluator:
        return Evaluator(frame, self.namespace, lambda: self._calendar(frame), learn_on, memory)

    def _calendar(self, frame: pd.DataFrame) -> Calendar:
        for name in (self.entity, self.time):
            if name is not None and not has_column(frame, name):
                raise ValueError(
                    f"The formula has lags, so the new data need the column {name!r}, or a column for each "
                    "lagged term, named as in the formula."
                )
        has_time = RowOrder(frame, None, self.time, None).has_time
        freq = self.step if has_time and self.step is not None and self.step.unit != "row" else None
        return RowOrder(frame, self.entity, self.time, freq).calendar
