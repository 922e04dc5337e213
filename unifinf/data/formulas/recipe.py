"""What a fit remembers of its formula, in order to evaluate it on new data."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from unifinf._checks import listing, suggestion
from unifinf._typing import Array
from unifinf.data.formulas.coding import Coding, Factor
from unifinf.data.formulas.expressions import Categorical, Evaluator, names_in
from unifinf.data.formulas.namespace import Namespace
from unifinf.data.formulas.quoting import respelt
from unifinf.data.formulas.smooth import Smooth
from unifinf.data.formulas.user_code import agree, check_value
from unifinf.data.frames.columns import Labels
from unifinf.data.frames.tables import as_frame, has_column
from unifinf.data.time.order import RowOrder
from unifinf.data.time.timeline import Calendar, Step, Timeline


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


class _Steady(Calendar):
    """One row that is its own past and future: a variable held at a value has it in every period."""

    def __init__(self) -> None:
        super().__init__(Timeline.of_rows(1, None), None)

    def shifted_rows(self, steps: int) -> Array:
        return np.zeros(1, dtype=np.intp)


@dataclass(frozen=True)
class Recipe:
    """The coding of the linear terms, the caller's names, and how time was told."""

    coding: Coding
    namespace: Namespace
    columns: tuple[str, ...] = ()  # what the formula reads row by row: columns, and the caller's arrays
    entity: str | None = None
    time: str | None = None
    step: Step | None = None
    # Patsy's stateful transforms cannot be stored, so they learn again from the data they first saw.
    training: pd.DataFrame | None = None
    trained_on: Array | None = None
    # A few rows, and the values on them of the expressions that use the caller's own code, once stored.
    probe: pd.DataFrame | None = None
    checks: dict[str, Array | None] = field(default_factory=dict)

    def storable(self) -> "Recipe":
        checks = {code: self._check(code) if value is None else value for code, value in self.checks.items()}
        return replace(self, namespace=self.namespace.storable(), checks=checks)

    def _check(self, code: str) -> Array | None:
        """None for code that is no longer at hand, or that does not give the same values twice."""
        if self.probe is None or self.namespace.references:
            return None
        first, second = (check_value(code, self.probe, self.namespace) for _ in range(2))
        return first if agree(first, second) else None

    def _require_same_code(self, code: str) -> None:
        if self.probe is None or (expected := self.checks.get(code)) is None:
            return
        names = sorted(set().union(*names_in(code)) & self.namespace.own_code)
        for name in names:
            self.namespace.find(name)  # says so if it is not defined at all
        if not agree(expected, check_value(code, self.probe, self.namespace)):
            raise ValueError(
                f"{code} no longer gives the values that it gave when the fit was saved: {listing(names)} "
                "means something else here. Define it as it was before predicting."
            )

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
        at = {respelt(key, [*names, *self._codes]): value for key, value in at.items()}
        for key, value in at.items():
            if key not in settable and key not in names and key not in self._codes:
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
                factors = self._factors(frame, set(product.codes), _Steady())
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

    def _factors(
        self, frame: pd.DataFrame, codes: set[str], calendar: Calendar | None = None
    ) -> dict[str, Factor]:
        values = {code: self._value(frame, code, calendar) for code in sorted(codes)}
        return {c: Factor.of(value, c, categorical=c in self.coding.levels) for c, value in values.items()}

    def _group_codes(self, frame: pd.DataFrame, smooth: Smooth) -> Array | None:
        if smooth.by is None or smooth.spec.by is None:
            return None
        values = self._value(frame, smooth.spec.by)
        values = values.values if isinstance(values, Categorical) else values
        return Labels.of(values, smooth.by.name).coded_as(smooth.by.levels)

    def _value(self, frame: pd.DataFrame, code: str, calendar: Calendar | None = None) -> Any:
        if has_column(frame, given := respelt(code, frame.columns)):
            return self._evaluator(frame, None).variable(f"Q({given!r})")
        for name in sorted(self._columns_of(code)):
            if not has_column(frame, name):
                instead = "" if name == code else f" Add it, or a column called {code!r}."
                raise ValueError(
                    f"The new data lack the column {name!r}, which the formula needs for each row."
                    f"{suggestion(name, frame.columns) or instead}"
                )
        self._require_same_code(code)
        memory: dict[str, Any] = {}
        if self.training is not None:
            self._evaluator(self.training, memory, self.trained_on).variable(code)
        return self._evaluator(frame, memory, calendar=calendar).variable(code)

    def _evaluator(
        self,
        frame: pd.DataFrame,
        memory: Any,
        learn_on: Array | None = None,
        calendar: Calendar | None = None,
    ) -> Evaluator:
        return Evaluator(frame, self.namespace, lambda: calendar or self._calendar(frame), learn_on, memory)

    def _calendar(self, frame: pd.DataFrame) -> Calendar:
        time = self.time
        if not has_column(frame, time) and self.step is not None and self.step.unit != "number":
            time = None if RowOrder(frame, None, None, None).has_time else time  # a date index will do
        for name in (self.entity, time):
            if name is not None and not has_column(frame, name):
                raise ValueError(
                    f"The formula has lags, so the new data need the column {name!r}, or a column for each "
                    "lagged term, named as in the formula."
                )
        order = RowOrder(frame, self.entity, time, None)
        if order.has_time and self.step is not None and self.step.unit != "row":
            order.freq = self.step
        return order.calendar
