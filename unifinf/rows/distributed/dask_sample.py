"""A Dask DataFrame made ready for a fit, in one pass, or two if its rows have times."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NoReturn

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from unifinf._typing import Array, CovKwds, DataLike, Facts, Freq
from unifinf.basis.terms import Term, require_size, with_defaults
from unifinf.data.formulas.coding import Coding
from unifinf.data.formulas.memory import Memory
from unifinf.data.formulas.recipe import Recipe
from unifinf.data.formulas.smooth import Smooth, SmoothSpec, display_name
from unifinf.data.frames.rounding import twins
from unifinf.data.frames.tables import is_dask
from unifinf.data.redundancy import may_be_omitted, omit, redundant_columns
from unifinf.data.sample import Sample, dropped_words, sample_facts
from unifinf.data.time.gaps import step_warning
from unifinf.data.time.timeline import Timeline
from unifinf.exceptions import DataWarning, warn
from unifinf.rows.blocks import Block, Source
from unifinf.rows.distributed.clock import Clock, RowClock, require_time_order
from unifinf.rows.distributed.dask_dataset import NO_TIME_FOR_FREQ, DaskDataset, Reading, partitions
from unifinf.rows.distributed.reader import BlockReader, BlockTimes
from unifinf.rows.distributed.sorting import marginals, sort
from unifinf.rows.distributed.source import DaskSource, Stage, by_first_variable, through, with_history
from unifinf.rows.distributed.survey import Survey, survey
from unifinf.rows.distributed.tasks import ClientOnly, remote, split, total_and_kept
from unifinf.rows.needs import RowNeeds, Units
from unifinf.rows.prepared import PreparedSample
from unifinf.rows.problem import Problem
from unifinf.rows.scaling import Moments, Scaling

_REASONS = ("outside the subset", "with missing values", "with zero weight")


class DaskSample(PreparedSample, ClientOnly):
    def __init__(self, dataset: DaskDataset, needs: RowNeeds, cov_kwds: CovKwds, degree: int | None) -> None:
        self._dataset = dataset
        reading, self._frames, self._divisions = dataset.for_covariance(needs, cov_kwds)
        is_panel = needs.sums_periods or (needs.time and bool(reading.groups))
        found, digests = _surveyed(reading, is_panel, self._frames)
        self._survey = found
        self._blocks = _agreed(dataset, reading, needs, found)
        self.smooths = self._blocks.smooths
        moments, self._timings, terms = self._describe(degree, digests)
        moments = self._without_redundant(moments)
        self.recipe = Recipe(
            self._blocks.coding,
            dataset.namespace,
            dataset.columns,
            memory=Memory(),
            twins=self._blocks.twins,
            partners=dataset.partners,
        )
        self.units, self.missing = self._units(needs), _missing(found)
        ranges = None if is_panel else [timing.periods for timing in self._timings]
        frames = {number: self._frames[number] for number in found.kept}
        scaling = Scaling.of(moments, self.recipe.coding.names)
        self.problem = Problem(
            DaskSource(
                partial(_block_tasks, self._blocks, frames, ranges), (by_first_variable, scaling.apply)
            ),
            scaling,
            found.nobs,
            display_name(dataset.terms.outcome),
            self.recipe.coding.names,
            terms,
            _refuse_medians,
            "weights" in reading.options,
        )

    def _describe(
        self, degree: int | None, digests: Sequence[Delayed]
    ) -> tuple[Moments, list[BlockTimes], list[Term]]:
        """The moments, the periods, and the sort of each smooth variable."""
        blocks, found = self._blocks, self._survey
        if blocks.clock is not None or found.lacks_moments:
            describe = remote(blocks.describe)
            sums = [describe(self._frames[number], number) for number in found.kept]
        else:
            sums = list(map(remote(blocks.moments), digests))
        shards = list(map(remote(blocks.shards), digests))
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

    def _without_redundant(self, moments: Moments) -> Moments:
        """Take the redundant dummies out of the coding, and out of the moments."""
        coding, means, cov = (
            self._blocks.coding,
            moments.means[:-1],
            moments.products[:-1, :-1] / moments.weight,
        )
        is_binary = np.abs(np.diag(cov) - means * (1 - means)) <= 1e-12
        redundant = redundant_columns(
            cov, np.diag(cov) + 1e-17 * means**2, may_be_omitted(coding) | is_binary
        )
        self._blocks, kept = (
            replace(self._blocks, coding=omit(coding, redundant)),
            np.append(~redundant, True),
        )
        return Moments(moments.weight, moments.means[kept], moments.products[np.ix_(kept, kept)])

    def _units(self, needs: RowNeeds) -> Units:
        blocks, nobs = self._blocks, self._survey.nobs
        clusters = tuple((labels.name, len(labels.levels)) for labels in blocks.groups)
        if not needs.time:
            return Units(clusters, ncells=0 if blocks.cells is None else len(blocks.cells))
        if clusters and sum(timing.entities for timing in self._timings) > clusters[0][1]:
            entity = clusters[0][0]
            raise ValueError(
                f"cov_type={needs.cov_type!r} takes lags within {entity}, so with a Dask DataFrame "
                f"the rows of each must lie in one partition. Pass data.shuffle({entity!r}), with time=."
            )
        span = max(timing.periods[1] for timing in self._timings) + 1
        listed = self._survey.levels.get(("time", None))
        nperiods = len(listed.used) if listed is not None else span if clusters else nobs
        if isinstance(clock := blocks.clock, Clock) and clock.is_inferred:
            self._warn_of_gaps(clock)
        return Units(clusters, span, nperiods)

    def _warn_of_gaps(self, clock: Clock) -> None:
        overall = step_warning(clock.timeline(0, clock.known), None) if clock.is_complete else ""
        each = [timing.step_warning for timing in self._timings if timing.step_warning]
        if overall or 2 * len(each) >= len(self._timings):
            warn(overall or each[0], DataWarning)

    def facts(self) -> Facts:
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

    def per_row(
        self, blocks: Source[Block], function: Callable[[Block], Array], name: str, dtype: type = float
    ) -> pd.Series:
        assert isinstance(blocks, DaskSource)
        empty = pd.Series([], self._dataset.empty_index, dtype, name)
        task = remote(partial(_per_row, self._blocks, blocks.steps, function, empty))
        parts = [task(frame, number) for number, frame in enumerate(self._frames)]
        return _lazy_series(parts, empty, self._divisions)

    def on_new_data(self, function: Callable[[DataLike], pd.Series], data: DataLike) -> pd.Series:
        """For a Dask DataFrame, lazily: the formula is known to work row by row."""
        if not is_dask(data):
            return function(data)
        if not isinstance(data, dd.DataFrame):
            raise TypeError(f"exog must be a DataFrame, not a Dask {type(data).__name__}.")
        empty = pd.Series([], dd.utils.make_meta(data).index, float)
        task = remote(lambda frame: function(frame) if len(frame) else empty)
        return _lazy_series([task(frame) for frame in partitions(data)], empty, data.divisions)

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


def _surveyed(reading: Reading, is_panel: bool, frames: Sequence[Delayed]) -> tuple[Survey, list[Delayed]]:
    """Also the digests of the partitions that have rows to fit, which stay on the workers."""
    task = remote(partial(survey, reading, is_panel))
    found, digests = total_and_kept(*split([task(frame, number) for number, frame in enumerate(frames)]))
    if not found.kept and not found.dropped:
        raise ValueError("The data have no rows.")
    if not found.kept:
        by_variable = f" Missing values by variable: {_missing(found)}." if _missing(found) else ""
        raise ValueError(f"No rows are left to fit ({dropped_words(_dropped(found))}).{by_variable}")
    return found, [digests[number] for number in found.kept]


def _agreed(dataset: DaskDataset, reading: Reading, needs: RowNeeds, found: Survey) -> BlockReader:
    linear = dataset.terms.linear
    factors = {code: found.factor(code) for term in linear for code in term}
    coding = Coding.learn(linear, factors, dataset.specs)
    groups = tuple(filter(None, (found.labels(("cluster", place)) for place in range(len(reading.groups)))))
    cells = None
    if len(groups) == 2:
        pairs = found.levels["cells", None].all
        first, second = (groups[k].levels.get_indexer(pairs.get_level_values(k)) for k in range(2))
        cells = np.sort(first * len(groups[1].levels) + second)
    smooths = tuple(_smooth(spec, found) for spec in dataset.specs)
    clock = _clock(needs, dataset.freq, found)
    pairs = {code: twins(values) for code, values in found.distinct.items()}
    return BlockReader(reading, needs, found.kept, coding, smooths, groups, cells, clock, pairs)


def _smooth(spec: SmoothSpec, found: Survey) -> Smooth:
    by = found.labels(("by", spec.by))
    if by is not None:
        require_size(len(by.levels) * ((spec.degree or 0) + 2), f"{spec.label}, by {by.name},")
    scales = tuple(found.types["scale", code] for code in spec.variables)
    return Smooth(spec, np.zeros((len(scales), 0)), scales, by)


def _clock(needs: RowNeeds, freq: Freq, found: Survey) -> Clock | RowClock | None:
    if not found.times:
        if needs.time and freq is not None:
            raise ValueError(NO_TIME_FOR_FREQ)
        needs.require_time(False)
        starts = np.cumsum([0] + [each.nobs for each in found.kept.values()]).tolist()
        return RowClock(dict(zip(found.kept, starts))) if needs.time else None
    listed = found.levels.get(("time", None))
    clock = Clock.of(found.times, None if listed is None else listed.all, freq)
    if needs.time and listed is None:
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
    function: Callable[[Block], Array],
    empty: pd.Series,
    frame: pd.DataFrame,
    number: int,
) -> pd.Series:
    if number not in blocks.kept:
        return empty
    partition = blocks.partition(frame, number)
    block = through(steps, blocks.rows(partition, number))
    return pd.Series(function(block), frame.index[partition.keep], name=empty.name)


def _lazy_series(parts: Sequence[Delayed], empty: pd.Series, divisions: tuple[Hashable, ...]) -> dd.Series:
    return dd.from_delayed(parts, empty, None if divisions[0] is None else divisions, verify_meta=False)
