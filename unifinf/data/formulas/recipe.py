"""What a fit keeps of its formula, in order to evaluate it on new data."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from unifinf._checks import listing, suggestion
from unifinf._typing import Array, DataLike
from unifinf.data.formulas.coding import Coding, Factor
from unifinf.data.formulas.expressions import Evaluator, Value, without_c
from unifinf.data.formulas.learning import Learner
from unifinf.data.formulas.memory import Memory
from unifinf.data.formulas.namespace import Namespace
from unifinf.data.formulas.parsing import ParsedFormula, effect_name
from unifinf.data.formulas.quoting import matching_name
from unifinf.data.formulas.smooth import Smooth
from unifinf.data.formulas.stateful import Transforms
from unifinf.data.formulas.syntax import lookup_tables, names_in
from unifinf.data.frames.columns import Labels, Scale, as_numbers, cells_of
from unifinf.data.frames.rounding import with_twins_joined
from unifinf.data.frames.tables import as_frame, has_column
from unifinf.data.time.order import RowOrder
from unifinf.data.time.timeline import Calendar, Step, Timeline
from unifinf.exceptions import DataWarning, warn

_CHECK_ROWS = 50


@dataclass(frozen=True)
class NewRows:
    """The regressors on new data. Rows that are not `complete` hold NaN or the code -1."""

    frame: pd.DataFrame
    x: tuple[Array, ...]  # for each s() term, with one row per variable
    by: tuple[Array | None, ...]  # for each s() term, the codes of the groups
    controls: Array
    effects: Mapping[str, pd.Series] = field(default_factory=dict)  # those after |, if the data have them
    partners: Mapping[str, Array] = field(default_factory=dict)  # the d of each s(x):d

    @cached_property
    def complete(self) -> Array:
        complete = np.asarray(~np.isnan(self.controls).any(axis=0))
        for values in self.partners.values():
            complete &= ~np.isnan(values).any(axis=0)
        for x, by in zip(self.x, self.by):
            complete &= ~np.isnan(x).any(axis=0) & (True if by is None else by >= 0)
        return complete


class _ConstantInTime(Calendar):
    """The calendar of rows that are their own lags: at= holds a variable at its value in every period."""

    def __init__(self, nrows: int) -> None:
        entity = Labels("row", np.arange(nrows), pd.RangeIndex(nrows))
        super().__init__(Timeline.of_rows(nrows, entity), entity)

    def shifted_rows(self, steps: int) -> Array:
        return np.arange(len(self.timeline.periods))


@dataclass(frozen=True)
class Recipe:
    """The coding of the linear terms, the caller's variables, and the entity and time that lags need."""

    coding: Coding
    namespace: Namespace
    columns: tuple[str, ...] = ()  # what the formula reads row by row: columns, and the caller's arrays
    entity: str | None = None
    time: str | None = None
    step: Step | None = None
    # Files of format 1 have no memory. They have the original rows, on which transforms are fitted again.
    training: pd.DataFrame | None = None
    trained_on: Array | None = None
    # A file holds the user's functions by name only. The expressions that call them are evaluated on a few
    # rows on saving, and must give the same values before they are used on new data.
    check_rows: pd.DataFrame | None = None
    check_values: dict[str, Array | None] = field(default_factory=dict)
    memory: Memory | None = None
    effects: tuple[tuple[str, ...], ...] = ()  # the expressions of the fixed effects after |
    twins: dict[str, Array] = field(default_factory=dict)  # by variable of s(), the floats that are one value
    partners: tuple[str, ...] = ()  # the keys of the sample's

    @classmethod
    def of(
        cls,
        terms: ParsedFormula,
        coding: Coding,
        data: Evaluator,
        order: RowOrder,
        keep: Array,
        memory: Memory,
    ) -> "Recipe":
        """The recipe of a fit on the rows in `keep`. It holds nothing that new data do not need.

        The caller's arrays count as columns, since their values belong to these rows and not to new ones.
        """
        codes = [*terms.regressors, *(code for effect in terms.effects for code in effect)]
        needs = {code: memory.names_needed(code) for code in codes}
        variables = {name for code in codes for name in names_in(code)[0] & needs[code]}
        columns = {name for name in variables if has_column(data.frame, name)}
        by_row = {name for code in codes for name in needs[code] - lookup_tables(code)}
        arrays = data.namespace.per_row(variables - columns, len(data.frame), variables - by_row)
        namespace = data.namespace.only(set().union(*needs.values()) - arrays)
        recipe = cls(coding, namespace, tuple(sorted(columns | arrays)), memory=memory, effects=terms.effects)
        if terms.moves_in_time or (terms.sequences and order.has_time):
            entity = None if order.entity is None else order.entity.name
            time = order.timeline.name
            is_named = order.time_is_given or (order.has_time and has_column(data.frame, time))
            recipe = replace(recipe, entity=entity, time=time if is_named else None, step=order.timeline.step)
        user_code = namespace.user_code
        checked = [code for code in terms.regressors if user_code & needs[code]]
        vectors = columns | {name for name in arrays if np.ndim(data.namespace.find(name)) == 1}
        if names := sorted({name for code in checked for name in needs[code]} & vectors):
            table = pd.DataFrame({name: without_c(data.variable(f"Q({name!r})")).array for name in names})
            recipe = replace(recipe, check_rows=_check_rows(table, keep), check_values=dict.fromkeys(checked))
        return recipe

    def storable(self) -> "Recipe":
        """A copy that holds plain data only, with the check values filled in."""
        checks = {code: self._check(code) if v is None else v for code, v in self.check_values.items()}
        return replace(self, namespace=self.namespace.storable(), check_values=checks)

    def _check(self, code: str) -> Array | None:
        """The values to store: None if the fit was itself loaded, or if two evaluations differ."""
        if self.namespace.references:
            return None
        first, second = self._on_check_rows(code), self._on_check_rows(code)
        return first if _agree(first, second) else None

    def _on_check_rows(self, code: str) -> Array | None:
        """The expression on the check rows, as numbers or text; None if it fails there."""
        rows: pd.DataFrame = self.check_rows
        calendar = Calendar(Timeline.of_rows(len(rows), None), None)
        memory = None if self.memory is None else replace(self.memory, tables={})
        evaluator = Evaluator(rows, self.namespace, lambda: calendar, memory=memory)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                value = without_c(evaluator.variable(code))
        except Exception:  # the user's code may need more rows than these, and fail in any way
            return None
        if isinstance(value, pd.DataFrame) or value.dtype.kind in "biuf":
            return value.to_numpy(dtype=float, na_value=np.nan)
        return np.array(["" if pd.isna(item) else str(item) for item in value], dtype=object)

    def _require_same_code(self, code: str) -> None:
        """Refuse an expression that gives other values on the check rows than when the fit was saved."""
        if (expected := self.check_values.get(code)) is None:
            return
        names = sorted(set().union(*names_in(code)) & self.namespace.user_code)
        for name in names:
            self.namespace.find(name)  # raises if the name is not defined at all
        if not _agree(expected, self._on_check_rows(code)):
            raise ValueError(
                f"{code} no longer gives the values that it gave when the fit was saved: {listing(names)} "
                "means something else here. Define it as it was before predicting."
            )

    def new_rows(self, data: DataLike | pd.Series, smooths: tuple[Smooth, ...]) -> NewRows:
        """Evaluate the regressors on new data. A column named "lag(y)", say, replaces that expression."""
        frame = as_frame(data.to_frame().T.infer_objects() if isinstance(data, pd.Series) else data)
        xs, groups = [], []
        for smooth in smooths:
            values = [self._value(frame, code) for code in smooth.spec.variables]
            numbers = map(Scale.numbers, smooth.scales, values, smooth.spec.names)
            xs.append(
                np.array(list(map(with_twins_joined, numbers, map(self.twins.get, smooth.spec.variables))))
            )
            groups.append(self._group_codes(frame, smooth))
        factors = self._factors(frame, self._codes)
        self.coding.warn_of_empty_cells(factors)
        controls = self.coding.columns(factors, len(frame))
        if np.isinf(controls).any():
            name = self.coding.names[int(np.argmax(np.isinf(controls).any(axis=1)))]
            raise ValueError(f"{name} has an infinite value in the new data. Drop that row.")
        effects = {
            effect_name(codes): cells_of([without_c(self._value(frame, code)) for code in codes])
            for codes in self.effects
            if all(has_column(frame, name) for name in self.reads(codes))
        }
        times = filter(None, (smooth.spec.times for smooth in smooths))
        partners = {code: as_numbers(without_c(self._value(frame, code)), code)[None] for code in times}
        return NewRows(frame, tuple(xs), tuple(groups), controls, effects, partners)

    def reads(self, codes: Iterable[str]) -> set[str]:
        """The columns that new data need for these expressions."""
        return {name for code in codes for name in self._columns_of(code)}

    @property
    def settable(self) -> set[str]:
        """The variables, expressions and dummies among the controls, which `hold` takes."""
        return self.reads(self._codes) | self._codes | set(self.coding.names)

    def steady(self, frame: pd.DataFrame, code: str) -> Value:
        """An expression on rows that each hold their variables at one value in every period."""
        return self._value(frame, code, _ConstantInTime(len(frame)))

    def hold(self, at: Mapping[str, Any], means: Array) -> Array:
        """The controls at `means`, except for the variables, expressions or dummies that `at` sets."""
        names = self.coding.names
        settable = self.reads(self._codes)
        at = {matching_name(key, [*names, *self._codes]): value for key, value in at.items()}
        for key, value in at.items():
            if key not in settable and key not in names and key not in self._codes:
                known = sorted(settable | set(names))
                hint = f"{suggestion(key, known)} The controls are {listing(known) or 'none'}."
                raise ValueError(f"at names {key!r}, which is not a control.{hint}")
            if np.ndim(value) > 0 or pd.isna(value):
                raise ValueError(f"at needs a single value for {key!r}, not {value!r}.")
        frame = pd.DataFrame({key: [value] for key, value in at.items()})
        held = means.copy()
        for product, block in zip(self.coding.products, self.coding.split(held)):
            needs = {name for code in product.codes if code not in at for name in self._columns_of(code)}
            if not product.codes:
                continue
            if any(name in at for name in product.names) and not all(code in at for code in product.codes):
                block[:] = [at.get(name, mean) for name, mean in zip(product.names, block)]
            elif needs <= at.keys():
                factors = self._factors(frame, set(product.codes), _ConstantInTime(1))
                self.coding.warn_of_empty_cells(factors)
                block[:] = self.coding.product_columns(product, factors)[:, 0]
            elif needs & at.keys() or any(code in at for code in product.codes):
                raise ValueError(
                    f"{':'.join(product.codes)} also depends on {listing(sorted(needs - at.keys()))}. "
                    "Set that in at as well."
                )
        if not np.isfinite(held).all():
            name = names[int(np.argmin(np.isfinite(held)))]
            raise ValueError(f"at gives {name} no finite value. Set it directly: at={{{name!r}: ...}}.")
        return held

    @property
    def _codes(self) -> set[str]:
        return {code for product in self.coding.products for code in product.codes}

    def _columns_of(self, code: str) -> set[str]:
        """The columns that an expression reads. If it reads none, it is itself the column needed."""
        needed = (self.memory or Memory()).names_needed(code)
        return names_in(code)[0].intersection(self.columns, needed) or {code}

    def _factors(
        self, frame: pd.DataFrame, codes: set[str], calendar: Calendar | None = None
    ) -> dict[str, Factor]:
        values = {code: self._value(frame, code, calendar) for code in sorted(codes)}
        return {c: Factor.of(value, c, categorical=c in self.coding.levels) for c, value in values.items()}

    def _group_codes(self, frame: pd.DataFrame, smooth: Smooth) -> Array | None:
        if smooth.by is None or smooth.spec.by is None:
            return None
        values = without_c(self._value(frame, smooth.spec.by))
        return Labels.of(values, smooth.by.name).coded_as(smooth.by.levels)

    def _value(self, frame: pd.DataFrame, code: str, calendar: Calendar | None = None) -> Value:
        """One expression on new data."""
        has_time = self.step is not None and self.step.unit != "row"
        evaluator = Evaluator(
            frame,
            self.namespace,
            lambda: calendar or self._calendar(frame),
            has_time=has_time,
            memory=self.memory,
        )
        if has_column(frame, given := matching_name(code, frame.columns)):
            return evaluator.variable(f"Q({given!r})")
        for name in sorted(self._columns_of(code)):
            if not has_column(frame, name):
                instead = "" if name == code else f" Add it, or a column called {code!r}."
                raise ValueError(
                    f"The new data lack the column {name!r}, which the formula needs for each row."
                    f"{suggestion(name, frame.columns) or instead}"
                )
        self._require_same_code(code)
        return evaluator.variable(code) if self.memory is not None else self._without_memory(evaluator, code)

    def _without_memory(self, evaluator: Evaluator, code: str) -> Value:
        """For a file of format 1, which kept the rows of its stateful transforms but no other statistic."""
        if (rows := self.training) is not None and self.trained_on is not None:
            transforms, when = Transforms(rows=np.flatnonzero(self.trained_on)), partial(self._calendar, rows)
            Evaluator(rows, self.namespace, when, transforms=transforms).variable(code)
            evaluator.transforms = Transforms(transforms.fitted_on)
        value = evaluator.variable(code)
        learned = Learner(evaluator, [code], np.ones(len(evaluator.frame), dtype=bool)).memory
        for part in filter(
            lambda part: names_in(part)[0] & set(self.columns), [*learned.constants, *learned.tables]
        ):
            warn(
                f"{part} is taken from the new data, as the file of this fit is too old to hold its value. "
                "Fit the model again.",
                DataWarning,
            )
        return value

    def _calendar(self, frame: pd.DataFrame) -> Calendar:
        """The calendar of new data, with the fit's entity, time variable and step."""
        time = self.time
        if not has_column(frame, time) and self.step is not None and self.step.unit != "number":
            time = None if RowOrder(frame).has_time else time  # a date index will do
        for name in (self.entity, time):
            if name is not None and not has_column(frame, name):
                raise ValueError(
                    f"The formula has lags, so the new data need the column {name!r}, or a column for each "
                    "lagged term, named as in the formula."
                )
        order = RowOrder(frame, self.entity, time)
        if order.has_time and self.step is not None and self.step.unit != "row":
            order.freq = self.step
        return order.calendar


def _check_rows(table: pd.DataFrame, keep: Array) -> pd.DataFrame:
    """Up to 50 evenly spaced rows of the sample, and each variable's extremes, where clipping would show."""
    kept = np.flatnonzero(keep)
    places = list(range(0, len(kept), len(kept) // _CHECK_ROWS + 1))
    for _, values in table.select_dtypes("number", exclude="timedelta").items():
        numbers = np.nan_to_num(values.to_numpy(dtype=float, na_value=np.nan)[kept])
        places += [int(numbers.argmin()), int(numbers.argmax())]
    rows = table.iloc[kept[np.unique(places)]].reset_index(drop=True)
    return rows.assign(
        **{k: v.cat.remove_unused_categories() for k, v in rows.select_dtypes("category").items()}
    )


def _agree(first: Array | None, second: Array | None) -> bool:
    """True if both are there and equal: text exactly, numbers to a relative 1e-9."""
    if first is None or second is None or (first.shape, first.dtype) != (second.shape, second.dtype):
        return False
    if first.dtype == object:
        return bool((first == second).all())
    size = np.abs(first[np.isfinite(first)]).max(initial=0)
    return bool(np.allclose(first, second, rtol=1e-9, atol=1e-12 * size, equal_nan=True))
