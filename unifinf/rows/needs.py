"""What a covariance needs to know of the rows: their clusters, and their periods."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from unifinf._typing import Array, CovKwds, Selection
from unifinf.data.dataset import Dataset, Restriction
from unifinf.data.frames.columns import Labels
from unifinf.data.frames.tables import name_of, per_row
from unifinf.data.redundancy import without_redundant
from unifinf.data.sample import Sample
from unifinf.data.time.timeline import Calendar, Timeline
from unifinf.rows.effects import Effects


@dataclass(frozen=True)
class RowNeeds:
    """Which grouping variables and what order of time a `cov_type` reads."""

    cov_type: str
    groups: tuple[int, ...] = (0,)  # the numbers of variables that cov_kwds['groups'] may have
    time: bool = False  # then any group is an entity, within which lags are taken
    sums_periods: bool = False  # then many rows share a period

    def require_groups(self, count: int) -> None:
        if count in self.groups:
            return
        if self.time:
            raise ValueError(
                f"cov_type={self.cov_type!r} needs entity= in the model, or one variable in "
                "cov_kwds['groups']."
            )
        raise ValueError("cov_type='cluster' needs cov_kwds={'groups': ...}, with one or two variables.")

    def require_time(self, is_given: bool) -> None:
        if self.sums_periods and not is_given:
            raise ValueError(
                f"cov_type={self.cov_type!r} needs time= in the model, or cov_kwds={{'time': ...}}."
            )

    def require_distinct_periods(self, timeline: Timeline, entity: Labels | None) -> None:
        if not self.sums_periods:
            remedy = "" if entity else "For a panel, pass entity=, or use cov_type='hac-groupsum'."
            Calendar(timeline, entity).require_unique(remedy)


@dataclass(frozen=True)
class Units:
    """The clusters and the periods of the whole sample."""

    clusters: tuple[tuple[str, int], ...] = ()  # the name and the number of levels of each grouping
    span: int = 0  # periods are numbered below this
    nperiods: int = 0  # those that have rows
    ncells: int = 0  # of two clusterings, where blocks carry the cells' codes as a third

    @classmethod
    def of(cls, sample: Sample, needs: RowNeeds) -> "Units":
        clusters = tuple((labels.name, len(labels.levels)) for labels in sample.groups)
        if not needs.time:
            return cls(clusters)
        assert sample.timeline is not None
        periods = sample.timeline.periods
        nperiods = len(np.unique(periods)) if clusters or needs.sums_periods else sample.nobs
        return cls(clusters, int(periods.max()) + 1, nperiods)


def sample_for(
    dataset: Dataset,
    needs: RowNeeds,
    cov_kwds: CovKwds,
    extra: Mapping[str, Array] | None = None,
    restrictions: Mapping[str, Restriction] | None = None,
) -> Sample:
    """The estimation sample, with the clusters or the time order that a covariance needs."""
    given, timeline = cov_kwds or {}, None
    groups = dataset.labels(given.get("groups"), "cov_kwds['groups']")
    if not groups and 1 in needs.groups and dataset.order.entity is not None:
        groups = (dataset.order.entity,)
    if given.get("time") is not None:
        times = per_row(dataset.frame, given["time"], "cov_kwds['time']")
        timeline = Timeline.of(times, name_of(times, "time"), dataset.order.freq)
        if not groups and 0 not in needs.groups:
            groups = (_stacked_entities(timeline.periods),)
    needs.require_groups(len(groups))
    needs.require_time(not needs.sums_periods or timeline is not None or dataset.order.has_time)
    sample = dataset.sample(
        needs_time=needs.time, groups=groups, timeline=timeline, extra=extra, restrictions=restrictions
    )
    sample = without_absorbed_dummies(sample)
    if not needs.time:
        return sample
    assert sample.timeline is not None
    entity = sample.groups[0] if groups else None
    if sample.timeline.step.unit == "row":  # with no time to tell of gaps, dropped rows close up
        return replace(sample, timeline=Timeline.of_rows(sample.nobs, entity))
    needs.require_distinct_periods(sample.timeline, entity)
    return sample


def without_absorbed_dummies(sample: Sample) -> Sample:
    """Omit the dummies that the fixed effects, or the levels of curves by group, make redundant."""
    effects = [*sample.absorbed, *(smooth.by for smooth in sample.smooths if smooth.by is not None)]

    def within(controls: Array, rows: Selection) -> Array:
        codes = [labels.take(rows).codes for labels in effects]
        return Effects(codes, None).removed(controls)

    return without_redundant(sample, within) if effects else sample


def _stacked_entities(periods: Array) -> Labels:
    """statsmodels' reading of a stacked panel: a new entity starts wherever time goes back."""
    known = pd.Series(np.where(periods >= 0, periods, np.nan)).ffill()
    return Labels.of((known.diff() < 0).cumsum(), "runs of time")
