"""Time as whole periods, counted alike in all partitions, without gathering the times of a long series."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd

from unifinf._typing import Array, Freq
from unifinf.data.frames.columns import Labels
from unifinf.data.time.timeline import Step, Timeline, step_of

_EXAMPLES = 8


@dataclass(frozen=True)
class Times:
    """A few of a partition's times: enough to guess the step, which a later pass confirms."""

    examples: pd.Index  # in order, with the first and the last
    kept_ends: pd.Index
    ndistinct: int
    freq: Freq  # of a date index

    @classmethod
    def of(cls, times: pd.Index, keep: Array, freq: Freq) -> "Times":
        distinct = _distinct(times)
        gaps = np.diff(distinct.asi8 if hasattr(distinct, "asi8") else distinct.to_numpy())
        closest = np.argsort(gaps, kind="stable")[:_EXAMPLES]
        spread = np.linspace(0, len(distinct) - 1, _EXAMPLES).round().astype(int)
        places = np.unique(np.r_[np.arange(len(distinct))[:_EXAMPLES], closest, closest + 1, spread])
        kept = times[keep]
        ends = kept[[kept.argmin(), kept.argmax()]] if len(kept) else kept
        return cls(
            distinct[places], ends, len(distinct), freq if isinstance(times, pd.DatetimeIndex) else None
        )


def _distinct(first: pd.Index, *others: pd.Index) -> pd.Index:
    return first.append(list(others)).dropna().unique().sort_values()


@dataclass(frozen=True)
class RowClock:
    """The kept rows in their order: through the partitions, or within each entity."""

    offsets: Mapping[int, int]

    def periods(self, number: int, nobs: int, entity: Labels | None) -> Array:
        return Timeline.of_rows(nobs, entity).periods + (self.offsets[number] if entity is None else 0)


@dataclass(frozen=True)
class Clock:
    """A time variable. `known` has all its distinct values if `is_complete`, and else a few."""

    name: str
    known: pd.Index
    step: Step
    is_complete: bool
    is_inferred: bool
    ends: pd.Index  # of the kept rows
    offsets: Mapping[int, int] = field(default_factory=dict)  # the distinct times before each partition

    @classmethod
    def of(cls, times: Mapping[int, Times], listed: pd.Index | None, freq: Freq) -> "Clock":
        each = list(times.values())
        name = each[0].examples.name
        if freq is None and all(part.freq == each[0].freq for part in each):
            freq = each[0].freq
        known = _distinct(*(part.examples for part in each)) if listed is None else listed
        ends = _distinct(*(part.kept_ends for part in each))[[0, -1]]
        step = step_of(known, name, freq)
        return cls(name, known, step, listed is not None, freq is None, ends, _offsets(times))

    def confirms(self, times: pd.Index) -> bool:
        """Whether a partition's times leave the step as it was guessed."""
        if self.is_complete or not self.is_inferred:
            return True
        step = step_of(_distinct(self.known, times), self.name, None)
        return step.unit == self.step.unit and math.isclose(step.size, self.step.size, rel_tol=1e-3)

    def timeline(self, number: int, times: pd.Index) -> Timeline:
        """Of all the rows of a partition."""
        if self.step.unit == "observed" and not self.is_complete:
            periods = Timeline.of(times.to_series(), self.name, self.step).periods + self.offsets[number]
        else:
            both = self.known.append(times).to_series()
            periods = Timeline.of(both, self.name, self.step).periods[len(self.known) :]
        return Timeline(self.name, times, periods, self.step)


def _offsets(times: Mapping[int, Times]) -> dict[int, int]:
    """For each partition, the distinct times in earlier ones; nothing if the partitions overlap."""
    offsets, count, last = {}, 0, None
    for number, part in sorted(times.items(), key=lambda item: tuple(item[1].examples[[0, -1]])):
        if last is not None and part.examples[0] < last:
            return {}
        offsets[number] = count - int(last is not None and part.examples[0] == last)
        count, last = offsets[number] + part.ndistinct, part.examples[-1]
    return offsets


def require_time_order(clock: Clock, times: Mapping[int, Times]) -> None:
    """A time series must be cut into stretches, so that a partition's lags lie in its neighbours."""
    ranges = sorted((*part.kept_ends, number) for number, part in times.items() if len(part.kept_ends))
    remedy = (
        f"Sort the data first, with data.sort_values({clock.name!r}). For a panel, pass entity=, or use "
        "cov_type='hac-groupsum'."
    )
    for (_, last, earlier), (first, _, later) in pairwise(ranges):
        if first <= last:
            raise ValueError(
                f"cov_type='HAC' needs time-ordered partitions, but partitions {earlier} and {later} overlap "
                f"at {clock.name} = {first}. {remedy}"
            )
    if clock.step.unit == "observed" and not clock.offsets:
        raise ValueError(f"freq='observed' needs time-ordered partitions, dropped rows included. {remedy}")
