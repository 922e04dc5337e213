"""A panel's sample with all that its estimators need to know of it, as plain data."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from unifinf._typing import Array
from unifinf.covariance.options import CovarianceOptions
from unifinf.covariance.published import Covariance
from unifinf.design.dataset import Dataset
from unifinf.design.sample import Sample
from unifinf.dynamic.analytic import Ahead
from unifinf.dynamic.instrumental import Instruments
from unifinf.dynamic.problem import PanelProblem, Roles
from unifinf.dynamic.regression import Estimator
from unifinf.models import panel_sample
from unifinf.models.base import sample_facts
from unifinf.models.regression_data import InMemoryData


class PanelData(InMemoryData):
    """`ahead` has each regressor one period later, for the analytic correction."""

    problem: PanelProblem

    def __init__(
        self,
        sample: Sample,
        options: CovarianceOptions,
        dynamic: Roles,
        endogenous: Roles,
        ahead: list[Array] | None,
        entities_dropped: int,
    ) -> None:
        self.sample, self.recipe, self.smooths = sample, sample.recipe, sample.smooths
        self.covariance, self.problem = Covariance.of(options, sample), PanelProblem.of_panel(sample)
        self.dynamic, self.endogenous, self.ahead = dynamic, endogenous, ahead
        self.entities_dropped = entities_dropped

    @classmethod
    def of(
        cls,
        dataset: Dataset,
        sample: Sample,
        options: CovarianceOptions,
        estimator: str | None,
        endogenous: Sequence[str],
    ) -> "PanelData":
        dynamic = panel_sample.dynamic_roles(sample)
        named = panel_sample.endogenous_roles(sample, endogenous)
        if estimator in ("analytic", "iv") and not any(dynamic.flags + named.flags):
            other = "name it in endogenous=" if estimator == "iv" else "use bias_correction='jackknife'"
            raise ValueError(
                f"{'method' if estimator == 'iv' else 'bias_correction'}={estimator!r} must know which "
                f"regressors depend on past errors, and finds none. Write a lag as lag(y), or {other}."
            )
        ahead = panel_sample.values_ahead(dataset, sample, dynamic) if estimator == "analytic" else None
        return cls(sample, options, dynamic, named, ahead, panel_sample.entities_dropped(dataset, sample))

    def state(self) -> dict[str, Any]:
        return {
            "dynamic": asdict(self.dynamic),
            "endogenous": asdict(self.endogenous),
            "ahead": self.ahead,
            "entities_dropped": self.entities_dropped,
        }

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "PanelData":
        options = CovarianceOptions(**state["covariance"])
        roles = Roles(**state["dynamic"]), Roles(**state["endogenous"])
        return cls(state["sample"], options, *roles, state["ahead"], state["entities_dropped"])

    def estimator(self, name: str | None) -> Estimator:
        """With its variables in the order of the problem's rows."""
        order, nobs = self.problem.rows.order, self.sample.nobs
        outside = np.reshape(list(self.sample.extra.values()), (-1, nobs))[:, order]
        instruments = Instruments(self.dynamic, self.endogenous, outside)
        if self.ahead is None:
            return Estimator(name, instruments)
        ahead, count = [values[:, order] for values in self.ahead], len(self.smooths)
        return Estimator(name, instruments, Ahead(ahead[:count], np.reshape(ahead[count:], (-1, nobs))))

    def names(self, *roles: Roles) -> list[str]:
        """Of the regressors that have any of these roles."""
        flags = zip(*(each.flags for each in roles))
        return [each.name for each, has in zip(panel_sample.regressors(self.sample), flags) if any(has)]

    def facts(self) -> list[tuple[str, str]]:
        lengths = self.problem.lengths
        periods = f"{lengths.min():,}"
        if lengths.max() > lengths.min():
            periods += f" to {lengths.max():,}, mean {lengths.mean():.1f}"
        return [
            *sample_facts(self.sample),
            ("Entities Dropped", f"{self.entities_dropped:,}"),
            ("Periods per Entity", periods),
            ("Fixed Effects", ", ".join(self.problem.effect_names)),
        ]
