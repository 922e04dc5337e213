"""A Dask DataFrame made ready for a fit, in two passes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from unifinf._typing import Array
from unifinf.basis.terms import Term, require_size, with_defaults
from unifinf.covariance.options import CovarianceOptions
from unifinf.covariance.published import Covariance
from unifinf.data.formulas.coding import Coding
from unifinf.data.formulas.recipe import Recipe
from unifinf.data.formulas.smooth import Smooth, SmoothSpec, display_name
from unifinf.data.sample import Sample, dropped_words, sample_facts
from unifinf.data.time.gaps import step_warning
from unifinf.data.time.timeline import Timeline
from unifinf.estimators.estimate import Fitted
from unifinf.exceptions import DataWarning, warn
from unifinf.rows.blocks import Source
from unifinf.rows.distributed.clock import Clock, RowClock, require_time_order
from unifinf.rows.distributed.dask_dataset import NO_TIME_FOR_FREQ, NO_TIME_FOR_GROUPSUM, DaskDataset, Reading
from unifinf.rows.distributed.lazy import lazy_series
from unifinf.rows.distributed.reader import BlockReader, BlockTimes
from unifinf.rows.distributed.sorting import marginals, sort
from unifinf.rows.distributed.source import DaskSource, Stage, by_first_variable, through, with_history
from unifinf.rows.distributed.survey import Survey, survey
from unifinf.rows.distributed.tasks import ClientOnly, remote, split, total, total_and_kept
from unifinf.rows.prepared import RegressionData, missing_note
from unifinf.rows.problem import Problem
from unifinf.rows.scaling import Moments, Scaling

_REASONS = ("outside the subset", "with missing values", "with zero weight")


class DaskData(RegressionData, ClientOnly):
    def __init__(
        self,
        dataset: DaskDataset,
        options: CovarianceOptions,
        cov_kwds: Mapping[str, Any] | None,
        degree: int | None,
    ) -> None:
        self._dataset = dataset
        reading, self._frames, self._divisions = dataset.for_covariance(options, cov_kwds)
        is_panel = options.kind == "hac-groupsum" or (options.has_lags and bool(reading.groups))
        self._survey = found = _surveyed(reading, is_panel, self._frames)
        self._blocks = _agreed(dataset, reading, options, found)
        self.smooths = self._blocks.smooths
        self.recipe = Recipe(self._blocks.coding, dataset.namespace, dataset.columns)
        moments, self._timings, terms = self._describe(degree)
        self.covariance = self._covariance(options)
        ranges = None if is_panel else [timing.periods for timing in self._timings]
        frames = {number: self._frames[number] for number in found.kept}
        scaling = Scaling.of(moments, self.recipe.coding.names)
        self.problem = Problem(
            DaskSource(
                partial(_block_tasks, self._blocks, frames, ranges), (by_first_variable, scaling.apply)
            ),
            scaling,
            found.nobs,
            display_name(str(dataset.terms.outcome)),
            self.recipe.coding.names,
            terms,
            _refuse_medians,
            "weights" in reading.options,
        )

    def _describe(self, degree: int | None) -> tuple[Moments, list[BlockTimes], list[Term]]:
        """The second pass, which also sorts each smooth variable."""
        describe, found = remote(self._blocks.describe), self._survey
        sums, shards = split([describe(self._frames[number], number) for number in found.kept])
        codes = [code for smooth in self.smooths for code in smooth.spec.variables]
        sorts = [
            sort([each[place] for each in shards], [each[code] for each in found.sketches.values()])
            for place, code in enumerate(codes)
        ]
        (moments, timings), kept = total_and_kept(sums, [shard for each in sorts for shard in each])
        remaining = iter(kept)
        by_variable = iter([[next(remaining) for _ in each] for each in sorts])
        terms = []
        for smooth in self.smooths:
            by_group = list(zip(*(marginals(name, next(by_variable)) for name in smooth.spec.names)))
            grouping = () if smooth.by is None else (smooth.by.name, smooth.by.levels)
            terms.append(Term(with_defaults(smooth.spec, degree), smooth.scales, by_group, *grouping))
        return moments, timings, terms

    def _covariance(self, options: CovarianceOptions) -> Covariance:
        blocks, nobs = self._blocks, self._survey.nobs
        clusters = tuple((labels.name, len(labels.levels)) for labels in blocks.groups)
        if not options.has_lags:
            return Covariance(options, clusters, ncells=0 if blocks.cells is None else len(blocks.cells))
        if clusters and sum(timing.entities for timing in self._timings) > clusters[0][1]:
            entity = clusters[0][0]
            raise ValueError(
                f"cov_type={options.kind!r} takes lags within {entity}, so with a Dask DataFrame "
                f"the rows of each must lie in one partition. Pass data.shuffle({entity!r}), with time=."
            )
        span = max(timing.periods[1] for timing in self._timings) + 1
        listed = self._survey.levels.get(("time", None))
        nperiods = len(listed.used) if listed is not None else span if clusters else nobs
        if isinstance(clock := blocks.clock, Clock) and clock.is_inferred:
            self._warn_of_gaps(clock)
        return Covariance(options, clusters, span, nperiods)

    def _warn_of_gaps(self, clock: Clock) -> None:
        overall = step_warning(clock.timeline(0, clock.known), None) if clock.is_complete else ""
        doubts = [timing.doubt for timing in self._timings if timing.doubt]
        if overall or 2 * len(doubts) >= len(self._timings):
            warn(overall or doubts[0], DataWarning)

    def facts(self) -> list[tuple[str, str]]:
        found, clock, nothing = self._survey, self._blocks.clock, np.zeros(0)
        weights = self._blocks.reading.options.get("weights")
        outline = Sample(
            self._dataset.formula,
            pd.RangeIndex(found.nobs),
            nothing,
            self.problem.outcome,
            nothing,
            self.smooths,
            nothing,
            self.recipe,
            _dropped(found),
            _missing(found),
            weights_name=None if weights is None else weights.name,
            entity=found.labels(("entity", None)),
        )
        if isinstance(clock, Clock):
            outline = replace(outline, timeline=Timeline(clock.name, clock.ends, np.arange(2), clock.step))
        elif clock is not None:
            outline = replace(outline, timeline=Timeline.of_rows(0, None))
        step_is_known = all(timing.confirms_step for timing in self._timings)
        return [fact for fact in sample_facts(outline) if step_is_known or fact[0] != "Time Step"]

    def notes(self) -> list[str]:
        return missing_note(_missing(self._survey))

    def per_row(
        self, blocks: Source[Fitted], function: Callable[[Fitted], Array], name: str, dtype: type = float
    ) -> Any:
        assert isinstance(blocks, DaskSource)
        empty = pd.Series([], self._dataset.empty_index, dtype, name)
        task = remote(partial(_per_row, self._blocks, blocks.steps, function, empty))
        parts = [task(frame, number) for number, frame in enumerate(self._frames)]
        return lazy_series(parts, empty, self._divisions)

    def in_memory(self, purpose: str) -> Sample:
        raise ValueError(
            f"{purpose} needs all rows in memory, so it is refused for a fit on a Dask DataFrame. Keep "
            "params, band().to_frame() or summary() instead; or, if the data are small, fit data.compute()."
        )


def _refuse_medians() -> NoReturn:
    raise ValueError(
        "at='median' is not available for a fit on a Dask DataFrame. Give the values, as in at={'w': 0.5}, "
        "or use at='mean'."
    )


def _dropped(found: Survey) -> dict[str, int]:
    return {reason: found.dropped[reason] for reason in (*_REASONS, *found.dropped) if found.dropped[reason]}


def _missing(found: Survey) -> dict[str, int]:
    return {name: count for name, count in found.missing.items() if count}


def _surveyed(reading: Reading, is_panel: bool, frames: Sequence[Delayed]) -> Survey:
    task = remote(partial(survey, reading, is_panel))
    found: Survey = total([task(frame, number) for number, frame in enumerate(frames)])
    if not found.kept and not found.dropped:
        raise ValueError("The data have no rows.")
    if not found.kept:
        by_variable = f" Missing values by variable: {_missing(found)}." if _missing(found) else ""
        raise ValueError(f"No rows are left to fit ({dropped_words(_dropped(found))}).{by_variable}")
    return found


def _agreed(dataset: DaskDataset, reading: Reading, options: CovarianceOptions, found: Survey) -> BlockReader:
    linear = dataset.terms.linear
    factors = {code: found.factor(code) for term in linear for code in term}
    coding = Coding.learn(linear, factors, [spec.by for spec in dataset.specs])
    groups = tuple(filter(None, (found.labels(("cluster", place)) for place in range(len(reading.groups)))))
    cells = None
    if len(groups) == 2:
        pairs = found.levels["cells", None].all
        first, second = (groups[k].levels.get_indexer(pairs.get_level_values(k)) for k in range(2))
        cells = np.sort(first * len(groups[1].levels) + second)
    smooths = tuple(_smooth(spec, found) for spec in dataset.specs)
    clock = _clock(options, dataset.freq, found)
    return BlockReader(reading, options.kind, found.kept, coding, smooths, groups, cells, clock)


def _smooth(spec: SmoothSpec, found: Survey) -> Smooth:
    by = found.labels(("by", spec.by))
    if by is not None:
        require_size(len(by.levels) * ((spec.degree or 0) + 2), f"{spec.label}, by {by.name},")
    scales = tuple(found.types["scale", code] for code in spec.variables)
    return Smooth(spec, np.zeros((len(scales), 0)), scales, by)


def _clock(options: CovarianceOptions, freq: Any, found: Survey) -> Clock | RowClock | None:
    if not found.times:
        if options.kind == "hac-groupsum" or (options.has_lags and freq is not None):
            raise ValueError(NO_TIME_FOR_GROUPSUM if freq is None else NO_TIME_FOR_FREQ)
        starts = np.cumsum([0] + [each.nobs for each in found.kept.values()]).tolist()
        return RowClock(dict(zip(found.kept, starts))) if options.has_lags else None
    listed = found.levels.get(("time", None))
    clock = Clock.of(found.times, None if listed is None else listed.all, freq)
    if options.has_lags and listed is None:
        require_time_order(clock, found.times)
    return clock


def _block_tasks(
    blocks: BlockReader,
    frames: Mapping[int, Delayed],
    ranges: list[tuple[int, int]] | None,
    history: int | None,
) -> list[Delayed]:
    """`ranges` has the periods of the blocks of a time series. Those of a panel hold whole entities."""
    read = remote(blocks.read)
    tasks = [read(frame, number) for number, frame in frames.items()]
    return with_history(tasks, ranges, history) if history and ranges else tasks


def _per_row(
    blocks: BlockReader,
    steps: Sequence[Stage],
    function: Callable[[Fitted], Array],
    empty: pd.Series,
    frame: pd.DataFrame,
    number: int,
) -> pd.Series:
    if number not in blocks.kept:
        return empty
    partition = blocks.partition(frame, number)
    block = through(steps, blocks.rows(partition, number))
    return pd.Series(block.rows.unsorted(function(block)), frame.index[partition.keep], name=empty.name)
