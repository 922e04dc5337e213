"""A panel's sample with all that its estimators need to know of it, as plain data."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from unifinf._typing import Array, Facts, State
from unifinf.covariance.kinds import needs_of
from unifinf.covariance.options import CovarianceOptions
from unifinf.curves.bin_choice import for_bands
from unifinf.data.dataset import Dataset
from unifinf.data.sample import Sample, sample_facts
from unifinf.models.panel import panel_sample
from unifinf.models.panel.analytic import Ahead
from unifinf.models.panel.feedback import responds
from unifinf.models.panel.instrumental import Instruments
from unifinf.models.panel.outcome_lags import OutcomeLags
from unifinf.models.panel.panel_fit import PanelFit, PanelMethod
from unifinf.models.panel.panel_problem import PanelProblem
from unifinf.models.panel.roles import Classifier, Roles, as_roles, named_roles, regressors
from unifinf.rows.prepared import InMemorySample

# The estimators that must know which regressors depend on errors.
NEED_ROLES = ("analytic", "iv", "gmm")
_SAVED = ("has_past_outcome", "ahead", "entities_dropped", "unused")


class PanelData:
    """What the sample does not tell is set by `of` or `restore`."""

    dynamic: Roles
    endogenous: Roles
    has_past_outcome: bool  # whether a regressor was recognised as a lag of the outcome
    ahead: list[Array] | None  # each regressor one period later, for the analytic correction
    entities_dropped: int
    unused: list[pd.Index]  # for each kind of effect, the labels in the data that have none

    def __init__(self, sample: Sample, options: CovarianceOptions) -> None:
        if any(smooth.spec.chooses_degree for smooth in sample.smooths):
            raise ValueError("A panel does not take degree='auto'. Give the degree, or leave it out.")
        # Estimators whose bands do not pool also keep their knots at plain quantiles.
        marked = for_bands(PanelProblem.of_panel(sample), options.pool is not False)
        self.sample, self.problem = sample, cast(PanelProblem, marked)
        self.prepared = InMemorySample(sample, needs_of(options), self.problem)

    @classmethod
    def of(
        cls,
        dataset: Dataset,
        sample: Sample,
        options: CovarianceOptions,
        estimator: str | None,
        endogenous: Sequence[str],
        predetermined: Sequence[str],
    ) -> "PanelData":
        data = cls(sample, options)
        data.dynamic = named_roles(sample, predetermined)
        data.endogenous, data.has_past_outcome = named_roles(sample, ()), False
        if estimator == "gmm":
            data._add_dynamic(data.lags.readers.flags)
            data.has_past_outcome = any(data.lags.readers.flags)
        elif estimator in NEED_ROLES:
            data._classify(Classifier(dataset, sample, endogenous), estimator)
        data.ahead = (
            panel_sample.values_ahead(dataset, sample, data.dynamic) if estimator == "analytic" else None
        )
        data.entities_dropped = panel_sample.entities_dropped(dataset, sample)
        data.unused = panel_sample.unused_labels(dataset, sample)
        return data

    def _add_dynamic(self, flags: Iterable[bool]) -> None:
        self.dynamic = as_roles(self.sample, map(any, zip(self.dynamic.flags, flags)))

    def _classify(self, classifier: Classifier, estimator: str | None) -> None:
        classifier.check()
        self._add_dynamic(map(classifier.is_dynamic, classifier.regressors))
        self.endogenous = as_roles(self.sample, map(classifier.is_endogenous, classifier.regressors))
        self.has_past_outcome = any(map(classifier.reads_past_outcome, classifier.regressors))
        if not any(self.dynamic.flags + self.endogenous.flags):
            other = "name it in endogenous=" if estimator == "iv" else "use bias_correction='jackknife'"
            raise ValueError(
                f"{'method' if estimator == 'iv' else 'bias_correction'}={estimator!r} must know which "
                f"regressors depend on past errors, and finds none. Write a lag as lag(y), or {other}."
            )

    @cached_property
    def lags(self) -> OutcomeLags:
        return OutcomeLags.of(self.sample, self.problem)

    def find_feedback(self, fit: PanelFit) -> list[str]:
        """Mark, and name, the regressors that the fit took as strictly exogenous and that are not."""
        flags, every = np.array(self.dynamic.flags), regressors(self.sample)
        tested = np.flatnonzero(~flags)
        if len(tested):
            values = [every[number].values[:, self.problem.rows.order] for number in tested]
            flags[tested] = responds(
                self.problem, fit.center.estimate, fit.entity_influences(self.problem), values
            )
            self.dynamic = as_roles(self.sample, flags.tolist())
        return [every[number].name for number in tested if flags[number]]

    def state(self) -> State:
        roles = {"dynamic": asdict(self.dynamic), "endogenous": asdict(self.endogenous)}
        # A file names no entity outside the subset. None says that there are some.
        entities = self.unused[0]
        entities = None if entities is None or len(entities) > self.entities_dropped else entities
        saved = {name: getattr(self, name) for name in _SAVED}
        return roles | saved | {"unused": [entities, *self.unused[1:]]}

    @classmethod
    def restore(cls, state: State) -> "PanelData":
        data = cls(state["sample"], CovarianceOptions(**state["covariance"]))
        data.dynamic, data.endogenous = Roles(**state["dynamic"]), Roles(**state["endogenous"])
        for name in _SAVED:
            setattr(data, name, state[name])
        return data

    def method(self, name: str | None) -> PanelMethod:
        """With its variables in the order of the problem's rows."""
        order, nobs = self.problem.rows.order, self.sample.nobs
        outside = np.reshape(list(self.sample.extra.values()), (-1, nobs))[:, order]
        instruments = Instruments(self.dynamic, self.endogenous, outside)
        if self.ahead is None:
            return PanelMethod(name, instruments, lags=self.lags if name == "gmm" else None)
        ahead, count = [values[:, order] for values in self.ahead], len(self.sample.smooths)
        return PanelMethod(name, instruments, Ahead(ahead[:count], np.reshape(ahead[count:], (-1, nobs))))

    @property
    def instrumented(self) -> list[str]:
        """The regressors that depend on past or present errors."""
        flags = zip(regressors(self.sample), self.dynamic.flags, self.endogenous.flags)
        return [each.name for each, *roles in flags if any(roles)]

    @property
    def exogenous(self) -> list[str]:
        """The others, with a term's dummies as one."""
        instrumented = self.instrumented
        rest = [each for each in regressors(self.sample) if each.name not in instrumented]
        return list(dict.fromkeys(":".join(each.codes) if "[" in each.name else each.name for each in rest))

    def facts(self) -> Facts:
        lengths = self.problem.lengths
        periods = f"{lengths.min():,}"
        if lengths.max() > lengths.min():
            periods += f" to {lengths.max():,}, mean {lengths.mean():.1f}"
        timeline = self.sample.timeline
        assert timeline is not None
        time = "row order" if timeline.step.unit == "row" else timeline.name
        return [
            *sample_facts(self.sample),
            ("Periods", f"{len(pd.unique(timeline.periods)):,} ({time})"),
            ("Entities Dropped", f"{self.entities_dropped:,}"),
            ("Periods per Entity", periods),
            ("Fixed Effects", ", ".join(self.problem.effect_names)),
        ]
