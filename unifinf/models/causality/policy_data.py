"""The data of a causality test: the policy, its covariates, and the outcomes at each lead."""

import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from unifinf._checks import check_integer, check_size, listing
from unifinf._typing import Array, SeveralPerRow
from unifinf.data.dataset import Dataset
from unifinf.data.frames.columns import Labels, as_numbers, plain
from unifinf.data.frames.tables import has_column, name_of, per_row
from unifinf.data.sample import Sample
from unifinf.data.time.timeline import Calendar, Timeline
from unifinf.exceptions import DataWarning, warn
from unifinf.models.causality.procedure import is_discrete
from unifinf.models.causality.propensity import check_events


@dataclass(frozen=True)
class PolicyData:
    """The data of a causality test. Saved files hold these fields by name.

    `sample` has the rows on which the score is fitted. The timeline and the arrays cover all rows of the
    data, since leads and lags reach beyond the sample.
    """

    sample: Sample
    event: str  # the value of the policy that is coded as 1
    leads: tuple[int, ...]
    timeline: Timeline
    policy: Array  # 0, 1 or NaN
    outcomes: dict[str, Array]
    subset: Array  # True for the rows that the user selected
    unsaved: Array = field(default_factory=lambda: np.zeros(0, dtype=int))  # periods that a file left out

    def storable(self) -> "PolicyData":
        """Without the rows outside the subset, but for the outcomes that a lead reaches."""
        reached = self.shifted(np.arange(len(self.policy)), self.leads)[self.sample.positions]
        kept = self.subset.copy()
        kept[reached[~np.isnan(reached)].astype(int)] = True
        positions = (np.cumsum(kept) - 1)[self.sample.positions]
        return replace(
            self,
            sample=replace(self.sample.storable(), positions=positions),
            timeline=self.timeline.take(kept),
            policy=self.policy[kept],
            outcomes={name: values[kept] for name, values in self.outcomes.items()},
            subset=self.subset[kept],
            unsaved=np.union1d(self.unsaved, self.timeline.periods[~kept & (self.timeline.periods >= 0)]),
        )

    @property
    def tests(self) -> list[tuple[str, int]]:
        """The outcome and the lead of each test, in the order of the results."""
        return [(name, lead) for name in self.outcomes for lead in self.leads]

    @property
    def event_words(self) -> str:
        return f"{self.sample.outcome} = {self.event}"

    @property
    def nevents(self) -> int:
        return int(self.sample.y.sum())

    @property
    def exog_names(self) -> list[str]:
        return ["Intercept", *self.sample.control_names]

    @property
    def exog(self) -> Array:
        return np.column_stack([np.ones(self.sample.nobs), self.sample.controls.T])

    @property
    def chronological(self) -> Array:
        """The sample's rows in the order of time."""
        return np.argsort(self.timeline.periods[self.sample.positions])

    def shifted(self, values: Array, steps: Iterable[int]) -> Array:
        """A series on all rows, with one column for each number of periods ahead (back, if negative)."""
        calendar, padded = Calendar(self.timeline, None), np.append(values, np.nan)
        columns = [padded[calendar.shifted_rows(step)] for step in steps]
        return np.array(columns).reshape(-1, len(values)).T

    def future(self) -> Array:
        """The outcomes on the sample's rows, with one column per test."""
        columns = [self.shifted(values, self.leads) for values in self.outcomes.values()]
        return np.hstack(columns)[self.sample.positions]

    def discrete_covariates(self) -> list[str]:
        return [name for name, z in zip(self.sample.control_names, self.sample.controls) if is_discrete(z)]

    def discrete_outcomes(self) -> list[str]:
        """The names of the outcomes that are discrete at any of the leads."""
        found = [name for (name, _), y in zip(self.tests, self.future().T) if is_discrete(y[~np.isnan(y)])]
        return list(dict.fromkeys(found))


class PolicyReader:
    """Codes the policy as 0 and 1, and remembers which value is the event."""

    event = "1"
    _levels: Sequence[
        object
    ] = ()  # the policy's two values, if only their sort order says which is the event

    def __call__(self, values: pd.Series, name: str) -> Array:
        labels = Labels.of(plain(values), name)
        known = labels.codes >= 0
        labels = labels.take(known)
        levels = labels.levels.tolist()
        if len(levels) > 2:
            comparison = f"== {levels[-1]!r}" if isinstance(levels[-1], str) else "> 0"
            raise ValueError(
                f"The policy {name} must be binary (0 and 1, booleans, or two labels), but it takes "
                f"{len(levels):,} values: {listing(levels, 5)}. Say which count as the policy with a "
                f"comparison on the left of ~, such as I({name} {comparison})."
            )
        event = 1 if all(level in (0, 1) for level in levels) else levels[-1]
        self.event = next((str(level) for level in levels if level == event), "1").removesuffix(".0")
        is_ordered = isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.ordered
        self._levels = () if is_ordered or all(level in (0, 1) for level in levels) else levels
        coded = np.full(len(values), np.nan)
        coded[known] = np.array([level == event for level in levels], dtype=float)[labels.codes]
        return coded

    def warn_if_doubtful(self, sample: Sample) -> None:
        """Warn if sort order chose as the event a value that is 0, or that holds in most periods."""
        if len(self._levels) == 2 and (sample.y.mean() > 0.5 or self._levels[1] == 0):
            (other, event), name = self._levels, sample.outcome
            warn(
                f"The event is taken to be {name} = {self.event}, the later value in sort order, which "
                f"holds in {sample.y.mean():.0%} of the periods. That sets the signs of the coefficients. "
                f"Say which you mean with I({name} == {other!r}) or I({name} == {event!r}) on the left of ~.",
                DataWarning,
            )


def read_data(
    dataset: Dataset, reader: PolicyReader, outcome: SeveralPerRow, leads: int | Iterable[int]
) -> PolicyData:
    """Evaluate and check all that a test needs. `reader` is the one that coded the dataset's policy."""
    sample = dataset.sample(needs_time=True)
    check_events(sample.y, sample.outcome)
    reader.warn_if_doubtful(sample)
    data = PolicyData(
        sample=sample,
        event=reader.event,
        leads=_checked_leads(leads, int(dataset.order.timeline.periods.max())),
        timeline=dataset.order.timeline,
        policy=dataset.variables.numbers[str(dataset.terms.outcome)],
        outcomes=read_series(dataset, outcome, "outcome"),
        subset=np.ones(len(dataset.frame), dtype=bool) if dataset.subset is None else dataset.subset,
    )
    if not data.outcomes:
        raise ValueError("outcome is empty. Name at least one column, as in outcome='growth'.")
    check_size(f"{len(data.tests):,} tests", len(data.tests) * len(data.policy), "Ask for fewer leads.")
    for (name, lead), values in zip(data.tests, data.future().T):
        _check_test(data, name, lead, values)
    if dataset.on_missing == "raise":
        _refuse_missing_outcomes(data)
    return data


def read_series(dataset: Dataset, given: SeveralPerRow, option: str) -> dict[str, Array]:
    """Numeric series on all rows, from a column, an expression, a Series, an array or a list of these."""
    if isinstance(given, pd.DataFrame):
        given = [given.iloc[:, column] for column in range(given.shape[1])]
    if not isinstance(given, list | tuple | pd.Index) or any(isinstance(v, numbers.Real) for v in given):
        given = [given]
    found: dict[str, Array] = {}
    for part in given:
        if isinstance(part, str) and not part.isidentifier() and not has_column(dataset.frame, part):
            name, values = part, dataset.values(part)
        else:
            series = per_row(dataset.frame, part, option)
            name = name_of(series, option)
            values = as_numbers(series, name)
        if name in found:
            raise ValueError(f"{option} has two series called {name!r}. Give each once, under its own name.")
        found[name] = values
    return found


def _checked_leads(leads: int | Iterable[int], span: int) -> tuple[int, ...]:
    checked = []
    for lead in leads if isinstance(leads, Iterable) and not isinstance(leads, str) else [leads]:
        checked.append(check_integer("A lead", lead))
        if checked[-1] > span:
            raise ValueError(
                f"Lead {lead} lies beyond the data, which span {span + 1} periods. Use shorter leads."
            )
    if not checked or len(set(checked)) < len(checked):
        raise ValueError(f"leads must be a number, or distinct numbers such as range(1, 9), not {leads!r}.")
    return tuple(checked)


def _check_test(data: PolicyData, name: str, lead: int, values: Array) -> None:
    """Refuse an outcome and lead with too few events, or no variation beyond the covariates'."""
    if np.isinf(values).any():
        raise ValueError(f"The outcome {name} has an infinite value. Replace it with NaN.")
    rows = ~np.isnan(values)
    if not rows.any():
        raise ValueError(
            f"No period of the sample has {name} at lead {lead}. A lead counts time steps, and the step of "
            f"{data.timeline.name} is {data.timeline.step}. Choose leads that reach observed periods, or "
            "pass another freq, such as 'observed'."
        )
    where = f" that have {name} at lead {lead} (time step: {data.timeline.step})"
    check_events(data.sample.y[rows], data.sample.outcome, where)
    outcome, covariates = values[rows] - values[rows].mean(), data.sample.controls.T[rows]
    covariates = covariates - covariates.mean(axis=0)
    covariates /= np.maximum(np.linalg.norm(covariates, axis=0), np.finfo(float).tiny)
    resid = outcome - covariates @ np.linalg.lstsq(covariates, outcome, rcond=None)[0]
    if np.ptp(values[rows]) == 0 or np.linalg.norm(resid) <= 1e-7 * np.linalg.norm(outcome):
        raise ValueError(
            f"The outcome {name} at lead {lead} is constant or a combination of the score's covariates, so "
            "the policy cannot affect it. Test a later lead, or lag the covariates in the formula."
        )


def _refuse_missing_outcomes(data: PolicyData) -> None:
    """Refuse a lead that reaches a NaN. One that runs off the data or into a gap in time is allowed."""
    for name, values in data.outcomes.items():
        reaches_missing = data.shifted(np.isnan(values), data.leads)[data.sample.positions] == 1
        if reaches_missing.any():
            row, column = np.argwhere(reaches_missing)[0]
            raise ValueError(
                f"{name} is missing at lead {data.leads[column]} from the index "
                f"{listing(data.sample.index[row : row + 1])}. Fill it, or pass missing='drop'."
            )
