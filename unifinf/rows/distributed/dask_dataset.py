"""A formula and its options on a Dask DataFrame: checked on the client, evaluated in each partition."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from unifinf._checks import check_choice
from unifinf._typing import Array, CovKwds, DataLike, Freq, PerRow, SeveralPerRow
from unifinf.data.dataset import Dataset, read_formula
from unifinf.data.formulas.expressions import Evaluator, names_in
from unifinf.data.formulas.moving import partner_keys
from unifinf.data.formulas.namespace import ABSENT, Namespace
from unifinf.data.formulas.parsing import ParsedFormula, SmoothCall
from unifinf.data.formulas.quoting import require_quoting
from unifinf.data.formulas.smooth import SmoothSpec, smooth_spec
from unifinf.data.frames.columns import Labels
from unifinf.data.frames.tables import column, has_column, is_dask, name_of
from unifinf.data.time.order import RowOrder
from unifinf.data.time.timeline import Step, Timeline, as_times
from unifinf.rows.distributed.rowwise import require_rowwise
from unifinf.rows.distributed.sorting import rank_refusal
from unifinf.rows.needs import RowNeeds

NO_TIME_FOR_FREQ = "freq needs a time variable. Pass time=, or give the data a date index."


@dataclass(frozen=True)
class OptionColumn:
    """An option with a value per row: its column in the partitions, and its name for a reader."""

    key: str
    name: str

    def read(self, frame: pd.DataFrame) -> pd.Series:
        return column(frame, self.key).rename(self.name)


@dataclass(frozen=True)
class Reading:
    """All that a worker needs in order to evaluate a partition."""

    formula: str
    terms: ParsedFormula
    namespace: Namespace
    missing: str
    options: Mapping[str, OptionColumn] = field(default_factory=dict)  # weights, entity and subset
    time: OptionColumn | None = None
    index_is_time: bool = False  # if it turns out to hold dates
    groups: tuple[OptionColumn, ...] = ()


class EvaluatedPartition(Dataset):
    """The formula evaluated on one partition that has rows, and the rows that a fit keeps."""

    def __init__(self, reading: Reading, frame: pd.DataFrame) -> None:
        options = {name: each.read(frame) for name, each in reading.options.items()}
        super().__init__(
            reading.formula,
            frame,
            missing=reading.missing,
            namespace=reading.namespace,
            terms=reading.terms,
            can_vary=True,
            **options,
        )
        self.groups = tuple(Labels.of(each.read(frame), each.name) for each in reading.groups)
        self.times: pd.Index | None = None
        if reading.time is not None:
            self.times = as_times(reading.time.read(frame), reading.time.name)
        elif reading.index_is_time and self.order.has_time:
            self.times = as_times(self.order.times, name_of(self.order.times, "date"))
        self.keep, self.dropped, self.missing = self.mask(self.groups, self._known_times(), {}, {})
        self._refuse_infinite(self.variables.numeric(), self.keep)

    def _missing_masks(self, groups: tuple[Labels, ...], timeline: Timeline | None) -> dict[str, Array]:
        gaps = super()._missing_masks(groups, timeline)
        self.checked = list(gaps)  # the order in which a summary names the variables
        return gaps

    def _known_times(self) -> Timeline | None:
        """A timeline that tells only which rows lack a time: periods need the other partitions."""
        if self.times is None:
            return None
        return Timeline(self.times.name, self.times, np.where(self.times.isna(), -1, 0), Step("row"))


class DaskDataset:
    """The data of a model. Nothing is read until it is fitted."""

    def __init__(
        self,
        formula: str,
        data: DataLike,
        *,
        absorb: SeveralPerRow,
        freq_weights: PerRow,
        time: PerRow,
        freq: Freq,
        missing: str,
        **options: PerRow,
    ) -> None:
        if not isinstance(data, dd.DataFrame):
            raise TypeError(f"data must be a Dask DataFrame, not a Dask {type(data).__name__}.")
        if not hasattr(type(data), "simplify"):
            raise TypeError(
                "This is one of Dask's legacy DataFrames, which unifinf does not read. Dask falls back to "
                "them if dask-expr is missing or dataframe.query-planning is off. Install dask[dataframe] "
                "and leave that setting on, or pass data.compute()."
            )
        if freq_weights is not None:
            raise ValueError(
                "freq_weights= needs all rows in memory, so it cannot be used with a Dask DataFrame. Pass "
                "data.compute()."
            )
        require_quoting(formula, data.columns)
        self._data, self._meta, self.namespace = data.copy(), dd.utils.make_meta(data), Namespace({})
        self.formula, self.terms, self.freq = formula, read_formula(formula, self._evaluator()), freq
        if absorb is not None or self.terms.effects:
            raise ValueError(
                "absorb= needs all rows in memory, as do effects after | in a formula, so neither can be "
                "used with a Dask DataFrame. Write effects with few levels as C(...), or pass data.compute()."
            )
        variables, others = self.terms.names()
        self.columns = tuple(sorted(name for name in variables if has_column(self._meta, name)))
        self.namespace = Namespace.capture(others | variables.difference(self.columns))
        for code in self.terms.variables:
            require_rowwise(code, self._evaluator())
        self.specs = tuple(map(self._spec, self.terms.smooths))
        self.partners = partner_keys(self.terms, self._meta)
        # Only the partitions can tell whether text or objects are dates.
        self._may_have_date_index = self._meta.index.dtype.kind not in "biuf"
        if freq is not None and time is None and not self._may_have_date_index:
            raise ValueError(NO_TIME_FOR_FREQ)
        self._series: dict[str, dd.Series] = {}
        self._reading = Reading(
            formula,
            self.terms,
            self.namespace,
            check_choice("missing", missing, ("drop", "raise")),
            {name: self._column(v, name, self._series) for name, v in options.items() if v is not None},
            None if time is None else self._column(time, "time", self._series),
        )

    def _evaluator(self) -> Evaluator:
        """On no rows: for options, and for messages about names."""
        return Evaluator(self._meta, self.namespace, lambda: RowOrder(self._meta).calendar)

    def _option(self, option: str, code: str) -> object:
        for name in names_in(code)[0]:
            value = self.namespace.find(name)
            if is_dask(value) or (value is ABSENT and has_column(self._meta, name)):
                raise ValueError(
                    f"{option}={code} in s() reads {name}, which would differ between Dask partitions. "
                    "Compute the option first, and give its value."
                )
        return self._evaluator().option(code)

    def _spec(self, call: SmoothCall) -> SmoothSpec:
        options = {name: self._option(name, code) for name, code in call.options.items()}
        spec = replace(smooth_spec(call.variables, call.by, options), times=call.times)
        if spec.basis == "legendre" and spec.transform == "rank":
            raise ValueError(rank_refusal(spec.names[0]))
        return spec

    def _column(self, value: PerRow, option: str, series: dict[str, dd.Series]) -> OptionColumn:
        """Read an option that has a value per row. A Dask Series joins `series`, to become a column."""
        if isinstance(value, str):
            column(self._meta, value, option)
            return OptionColumn(value, value)
        if not isinstance(value, dd.Series) or value.npartitions != self._data.npartitions:
            raise TypeError(
                f"With a Dask DataFrame, {option} must be a column name, or a Dask Series with the same "
                f"partitions, not this {type(value).__name__}. Add it to the data as a column."
            )
        series[key := f"unifinf option {len(series)}"] = value
        return OptionColumn(key, option if value.name is None else str(value.name))

    def for_covariance(
        self, needs: RowNeeds, cov_kwds: CovKwds
    ) -> tuple[Reading, Sequence[Delayed], tuple[Hashable, ...]]:
        """How a fit with this covariance reads a partition; the partitions; and their divisions."""
        given, series = cov_kwds or {}, dict(self._series)
        groups = tuple(
            self._column(each, "cov_kwds['groups']", series) for each in _several(given.get("groups"))
        )
        if not groups and 1 in needs.groups and "entity" in self._reading.options:
            groups = (self._reading.options["entity"],)
        reading = replace(
            self._reading, groups=groups, index_is_time=needs.time and self._may_have_date_index
        )
        if given.get("time") is not None:
            reading = replace(reading, time=self._column(given["time"], "cov_kwds['time']", series))
        needs.require_groups(len(groups))
        needs.require_time(reading.time is not None or reading.index_is_time)
        named = {
            *self.columns,
            *(each.key for each in (*reading.options.values(), reading.time, *groups) if each),
        }
        data = self._data.assign(**series) if series else self._data
        return reading, partitions(data[[name for name in data.columns if name in named]]), data.divisions

    @property
    def empty_index(self) -> pd.Index:
        return self._meta.index


def _several(groups: SeveralPerRow) -> list[PerRow]:
    if isinstance(groups, dd.DataFrame):
        return [groups[name] for name in groups.columns]
    return list(groups) if isinstance(groups, list | tuple) else [groups] * (groups is not None)


def partitions(data: dd.DataFrame) -> list[Delayed]:
    """Simplifying drops unused columns at the source. A full optimization would also merge partitions."""
    return data.simplify().to_delayed(optimize_graph=False)
