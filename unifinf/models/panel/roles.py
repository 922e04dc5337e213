"""Which regressors of a panel depend on past errors, and which on the error of their own period."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from unifinf._checks import listing, suggestion
from unifinf._typing import Array
from unifinf.basis.terms import Term
from unifinf.data.dataset import Dataset
from unifinf.data.formulas.expressions import names_in
from unifinf.data.frames.columns import plain
from unifinf.data.frames.tables import column
from unifinf.data.sample import Sample
from unifinf.data.time.handmade import LAGS, LagDetector, is_line_in
from unifinf.models.panel.timing import HandmadeTiming, Timing, as_code


@dataclass(frozen=True)
class Roles:
    """Some of the smooth terms and of the controls, such as those that past errors move."""

    terms: Sequence[bool]
    controls: Sequence[bool]

    @property
    def flags(self) -> list[bool]:
        return [*self.terms, *self.controls]

    def columns(self, terms: Sequence[Term]) -> Array:
        """A flag for each coefficient of these binned terms and of the controls."""
        widths = [term.family.size for term in terms] + [1] * len(self.controls)
        return np.repeat(np.array(self.flags, dtype=bool), widths)


@dataclass(frozen=True)
class Regressor:
    """A smooth term or one column of the controls: its expressions, and its values with a row each."""

    name: str
    codes: tuple[str, ...]
    values: Array

    @property
    def variables(self) -> set[str]:
        return {name for code in self.codes for name in names_in(code)[0]} - {"np", "pd"}

    def is_called(self, name: str) -> bool:
        return name.replace(" ", "") in (text.replace(" ", "") for text in (self.name, ":".join(self.codes)))


def regressors(sample: Sample) -> list[Regressor]:
    """The smooth terms, then the controls."""
    coded = [(name, product.codes) for product in sample.recipe.coding.products for name in product.names]
    found = [Regressor(smooth.spec.label, smooth.spec.variables, smooth.x) for smooth in sample.smooths]
    return found + [Regressor(*each, values[None]) for each, values in zip(coded, sample.controls)]


def lag_detector(sample: Sample) -> LagDetector:
    assert sample.entity is not None and sample.timeline is not None
    return LagDetector(sample.entity.codes, sample.timeline.periods)


def as_roles(sample: Sample, flags: Iterable[bool]) -> Roles:
    flags = list(flags)
    return Roles(flags[: len(sample.smooths)], flags[len(sample.smooths) :])


def named_roles(sample: Sample, predetermined: Sequence[str]) -> Roles:
    """The regressors that have one of these names, or that read a variable which has."""
    every = regressors(sample)
    found = {
        name: [each.is_called(name) or name in each.variables for each in every] for name in predetermined
    }
    for name, matches in found.items():
        if not any(matches):
            raise ValueError(_not_a_regressor("predetermined", name, every))
    return as_roles(sample, (any(matches[k] for matches in found.values()) for k in range(len(every))))


def _not_a_regressor(option: str, name: str, every: Sequence[Regressor]) -> str:
    known = [each.name for each in every]
    return (
        f"{option} names {name!r}, which is not on the right-hand side of the formula."
        f"{suggestion(name, known)} The regressors are {listing(known)}."
    )


class Classifier:
    """Tells a regressor's role from the formula, from its values, and from what `endogenous` names."""

    def __init__(self, dataset: Dataset, sample: Sample, named: Sequence[str]) -> None:
        self.dataset, self.sample, self.named, self.detector = dataset, sample, named, lag_detector(sample)
        self.regressors, self.timing = regressors(sample), Timing(dataset.evaluator().option)
        self.handmade = HandmadeTiming(dataset, self.timing)
        self.outcome = outcome = dataset.terms.outcome
        read = {name: self.timing.offsets(outcome, name) for name in names_in(outcome)[0] - {"np", "pd"}}
        # For each variable of the outcome, the latest period in which the outcome reads it.
        self.dates = {name: max(offsets) for name, offsets in read.items() if offsets}

    def _latest(self, regressor: Regressor, name: str) -> float:
        """The latest period in which a regressor reads a variable or an expression."""
        if regressor.is_called(name):
            return 0
        return max(
            (k for code in regressor.codes for k in self.timing.offsets(code, name)), default=-math.inf
        )

    def _latest_endogenous(self, regressor: Regressor, name: str) -> float:
        """As `_latest`, also through columns made of it. What `endogenous` names has its role from that."""
        spared = set(self.named).union(*(each.variables for each in self.regressors if each.is_called(name)))
        by_hand = (k for code in regressor.codes for k in self.handmade.offsets(code, name, spared))
        return max([self._latest(regressor, name), *by_hand])

    @cached_property
    def _handmade_lags(self) -> set[str]:
        """The columns that hold the outcome's past, by themselves or as some regressor transforms them."""
        found = set()
        for name in {name for each in self.regressors for name in each.variables} & set(self.dataset.columns):
            values = plain(column(self.dataset.frame, name))
            if values.dtype.kind in "biuf" and self._is_past_outcome(
                values.to_numpy(float)[self.sample.positions]
            ):
                found.add(name)
        for each in self.regressors:
            if len(each.variables) == 1 and any(map(self._is_past_outcome, each.values)):
                found |= each.variables
        return found

    def _is_past_outcome(self, values: Array) -> bool:
        return self.detector.match(values, self.sample.y, LAGS) is not None

    def reads_past_outcome(self, regressor: Regressor) -> bool:
        offsets = (
            k - date
            for name, date in self.dates.items()
            for code in regressor.codes
            for k in self.timing.offsets(code, name)
        )
        repeated = (
            k for code in regressor.codes for k in self.handmade.offsets(code, self.outcome, self.dates)
        )
        by_hand = bool(regressor.variables & self._handmade_lags)
        return (
            by_hand
            or any(k < 0 for k in chain(offsets, repeated))
            or any(map(self._is_past_outcome, regressor.values))
        )

    def is_endogenous(self, regressor: Regressor) -> bool:
        """The lag of an endogenous variable is not: it depends on past errors only."""
        return any(self._latest_endogenous(regressor, name) >= 0 for name in self.named)

    def is_dynamic(self, regressor: Regressor) -> bool:
        """In an endogenous regressor only another variable's lag counts, so x - lag(x) is as diff(x)."""
        if not self.is_endogenous(regressor):
            is_lag = any(self._latest_endogenous(regressor, name) > -math.inf for name in self.named)
            return is_lag or has_lag(regressor) or self.reads_past_outcome(regressor)
        others = regressor.variables.difference(self.named) if len(regressor.variables) > 1 else set()
        return any(name in self._handmade_lags or self._latest(regressor, name) < 0 for name in others)

    def check(self) -> None:
        """Refuse names that the formula lacks, and instruments that cannot be valid."""
        for name in self.named:
            latest = max(self._latest_endogenous(each, name) for each in self.regressors)
            if latest == -math.inf:
                raise ValueError(_not_a_regressor("endogenous", name, self.regressors))
            if latest > max(self.dates.values(), default=0) and not self.sample.extra:
                raise ValueError(
                    f"The formula has a lead of the endogenous {name}, whose own lags are not valid "
                    "instruments for it. Pass instruments=."
                )
        for name, values in self.sample.extra.items():
            if (source := self._invalidating(name, values)) is not None:
                raise ValueError(
                    f"The instrument {name} is {source}, or is made from its last two periods, so it is "
                    "correlated with the differenced error. Use a variable from outside the model, or leave "
                    "instruments out to use lags."
                )

    def _invalidating(self, name: str, values: Array) -> str | None:
        """The endogenous variable that an instrument repeats, if any."""
        dates = dict.fromkeys(self.named, 0) | (self.dates if len(self.dates) == 1 else {})
        for source, date in [*dates.items(), (self.outcome, 0)]:
            offsets = self.handmade.offsets_of_values(values, self.sample.positions, source)
            with suppress(ValueError):  # the name of a Series need not be an expression
                code = as_code(self.dataset, name)
                offsets |= self.timing.offsets(code, source) | self.handmade.offsets(code, source)
            if any(k > date - 2 for k in offsets):
                return f"the endogenous {source}"
        for each in filter(self.is_endogenous, self.regressors):
            if any(is_line_in(row, values) for row in each.values):
                return f"the endogenous {each.name}"
        return None


def has_lag(regressor: Regressor) -> bool:
    return any("lag" in names_in(code)[1] for code in regressor.codes)
