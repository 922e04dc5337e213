"""The results of a causality test."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from unifinf._typing import Array
from unifinf.data.formulas.recipe import Recipe
from unifinf.data.sample import sample_facts
from unifinf.models.base import Results
from unifinf.models.causality import summaries as report
from unifinf.models.causality.figures import plot_causality
from unifinf.models.causality.granger import GrangerTest, granger_test
from unifinf.models.causality.null_draws import LeadTests
from unifinf.models.causality.policy_data import PolicyData
from unifinf.models.causality.procedure import Procedure
from unifinf.models.causality.propensity import CDFS, maximize
from unifinf.models.coefficients import Coefficients
from unifinf.report.summary import Column, Summary

if TYPE_CHECKING:
    from unifinf.models.causality.model import PolicyCausality

# The fields that a saved file holds, by these names.
_DATA = ("sample", "event", "leads", "timeline", "policy", "outcomes", "subset")
_PROCEDURE = ("method", "statistic", "moment")
_EVIDENCE = (
    "statistic",
    "pvalue",
    "critical_value",
    "joint_pvalue",
    "orderings",
    "by_ordering",
    "bound_pvalue",
)


@dataclass(frozen=True)
class Findings:
    """All that a fit computed."""

    procedure: Procedure
    reason: str  # why the method was chosen; empty if the user chose it
    nsims: int
    params: Array  # of the score
    evidence: LeadTests
    sims: Array  # for each test, the outcome's coefficient in the score and its standard error


class CausalityResults(Coefficients, Results):
    """Tests of a policy's effect on later outcomes.

    :meth:`to_frame` has the tests. ``params``, ``bse``, ``pvalues`` and the like describe the score.

    Attributes
    ----------
    joint_pvalue : float
        For the null of no effect on any outcome at any lead. It compares the smallest p-value with
        its own simulated null, and so allows for the number of tests and their dependence.
    method : str
        The method that ran.
    nobs : int
        The periods on which the score was fitted. A lead uses those that have its outcome.
    model : PolicyCausality
    """

    _kind = "causality"

    def __init__(self, model: "PolicyCausality", findings: Findings) -> None:
        self.model = model
        self._data = model._data
        self._findings = findings
        self.joint_pvalue = findings.evidence.joint_pvalue
        self.method = findings.procedure.method
        self.nobs = self._data.sample.nobs
        self.df_resid = self.nobs - len(findings.params)

    def to_frame(self) -> pd.DataFrame:
        """The tests, indexed by lead; by outcome and lead if there are several outcomes.

        Returns
        -------
        pandas.DataFrame
            ``statistic``, its 5% ``critical_value`` and its simulated ``pvalue``. For the Rosenblatt
            method the statistic is md, and ``bound_pvalue`` is k! times its p-value as a single d.
            ``parametric_coef`` and ``parametric_pvalue`` are the outcome's coefficient and Wald test when
            it is added to the score. ``nobs`` and ``events`` count the periods used and the policy's.
        """
        evidence, (coef, se) = self._findings.evidence, self._findings.sims.T
        used = ~np.isnan(self._data.future())
        columns = {
            "statistic": evidence.statistic,
            "critical_value": evidence.critical_value,
            "pvalue": evidence.pvalue,
            **({"bound_pvalue": evidence.bound_pvalue} if self.method == "rosenblatt" else {}),
            "parametric_coef": coef,
            "parametric_pvalue": 2 * special.ndtr(-np.abs(coef / se)),
            "nobs": used.sum(axis=0),
            "events": used[self._data.sample.y == 1].sum(axis=0),
        }
        return pd.DataFrame(columns, index=self._index(), copy=True)

    @property
    def orderings(self) -> pd.DataFrame | None:
        """The Rosenblatt method's statistic d, with a column for each ordering; None for other methods."""
        if self.method != "rosenblatt":
            return None
        evidence, outcomes = self._findings.evidence, list(self._data.outcomes)
        names = self._data.sample.control_names
        if self._findings.procedure.moment is None:
            names = [outcomes[0] if len(outcomes) == 1 else "outcome", *names]
        columns = [", ".join(names[variable] for variable in order) for order in evidence.orderings]
        return pd.DataFrame(
            evidence.by_ordering, self._index(), pd.Index(columns, name="ordering"), copy=True
        )

    @cached_property
    def propensity(self) -> Any:
        """The score, as the results of statsmodels' ``Logit`` or ``Probit``."""
        sample = self._data.sample
        policy = pd.Series(sample.y, sample.index, name=sample.outcome, copy=True)
        exog = pd.DataFrame(self._data.exog, sample.index, self._data.exog_names)
        fit = maximize(policy, exog, self.model.link, start_params=self._findings.params.copy())
        # statsmodels never saw the formula, whose lags it could not evaluate.
        for name in ("predict", "get_prediction"):
            setattr(fit, name, partial(_on_new_data, getattr(fit, name), sample.recipe))
        return fit

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted probability of the policy in each period."""
        return pd.Series(self._probability(self._data.sample.controls), self._data.sample.index)

    @property
    def resid(self) -> pd.Series:
        """The policy surprises: the policy less its fitted probability."""
        return self._data.sample.y - self.fittedvalues

    def predict(self, exog: Any = None) -> pd.Series:
        """The probability of the policy.

        Parameters
        ----------
        exog : DataFrame, optional
            New data; by default the estimation sample. A row with a missing value gives NaN.
        """
        if exog is None:
            return self.fittedvalues
        rows = self._data.sample.recipe.new_rows(exog, ())
        return pd.Series(self._probability(rows.controls), rows.frame.index)

    def granger_test(
        self,
        lags: int = 4,
        *,
        outcome: str | None = None,
        outcome_lags: int | None = None,
        lagged: Any = None,
        controls: str | None = None,
    ) -> GrangerTest:
        """Regress the outcome on its own lags and the policy's, and test the policy's jointly.

        The score's covariates are not included unless they are named here. The model's `subset`
        selects the periods of the outcome, and lags reach before them.

        Parameters
        ----------
        lags : int
            The policy enters at lags 1 to this.
        outcome : str, optional
            Which outcome, if the model has several.
        outcome_lags : int, optional
            Lags of the outcome and of each series in `lagged`. By default as many as `lags`.
        lagged : str or list of str, optional
            Further series whose lags are controls, such as ``["inflation", "unemployment"]``.
        controls : str, optional
            Further terms, as on the right of a formula: ``"C(quarter)"``.

        Returns
        -------
        GrangerTest
        """
        return granger_test(self._data, self.model._dataset, lags, outcome, outcome_lags, lagged, controls)

    def summary(self) -> Summary:
        """The tests by lead, beside the parametric ones, and the score's coefficients."""
        data, findings = self._data, self._findings
        facts = [("Policy", f"{data.sample.outcome} = {data.event}"), *sample_facts(data.sample)[1:]]
        facts.insert(2, ("Events", f"{int(data.sample.y.sum()):,}"))
        return report.summarize(
            self._tests(),
            self.orderings,
            self._coefficient_table(data.exog_names, 0.05),
            facts,
            procedure=findings.procedure,
            reason=findings.reason,
            link=self.model.link,
            nsims=findings.nsims,
            joint_pvalue=self.joint_pvalue,
        )

    def plot(self, which: Literal["leads", "score"] | None = None, *, ax: Any = None) -> Any:
        """Plot the p-values by lead, and the fitted score with the dates of the policy.

        Parameters
        ----------
        which : {"leads", "score"}, optional
            One of the two panels. By default both, or the first if `ax` is a single Axes.
        ax : matplotlib Axes or a pair of them, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        sample, rows = self._data.sample, self._data.chronological
        timeline = self._data.timeline.take(sample.positions[rows])
        score = {
            "score": self.fittedvalues.to_numpy()[rows],
            "policy": sample.y[rows],
            "period": timeline.periods,
        }
        history = pd.DataFrame(score, timeline.times.rename(timeline.name))
        policy = f"{sample.outcome} = {self._data.event}"
        return plot_causality(self._tests(), self.joint_pvalue, history, policy, self.model.link, which, ax)

    def _index(self) -> pd.Index:
        index = pd.MultiIndex.from_tuples(self._data.tests, names=["outcome", "lead"])
        return index if len(self._data.outcomes) > 1 else index.droplevel("outcome")

    def _tests(self) -> pd.DataFrame:
        """to_frame, always indexed by outcome and lead."""
        return self.to_frame().set_axis(pd.MultiIndex.from_tuples(self._data.tests))

    def _probability(self, controls: Array) -> Array:
        params = self._findings.params
        return CDFS[self.model.link](params[0] + params[1:] @ controls)

    def _coefficients(self) -> pd.Series:
        return pd.Series(self._findings.params, self._data.exog_names)

    def _coefficient_cov(self) -> Array:
        return self.propensity.cov_params().to_numpy()

    def _column(self) -> Column:
        pvalues = self._tests()["pvalue"]
        facts: dict[str, Any] = {f"{report.row_name(*test)} p-value": float(p) for test, p in pvalues.items()}
        facts |= {"Joint p-value": self.joint_pvalue} if len(pvalues) > 1 else {}
        facts |= {"Method": self.method, "Score": self.model.link}
        facts |= {"Events": f"{int(self._data.sample.y.sum()):,}", "N": f"{self.nobs:,}"}
        return Column(self._data.sample.outcome, self._coefficient_frame(), facts)

    def _state(self) -> dict[str, Any]:
        findings = self._findings
        return {
            "link": self.model.link,
            "data": {name: getattr(self._data, name) for name in _DATA},
            "procedure": {name: getattr(findings.procedure, name) for name in _PROCEDURE},
            "evidence": {name: getattr(findings.evidence, name) for name in _EVIDENCE},
            "reason": findings.reason,
            "nsims": findings.nsims,
            "params": findings.params,
            "sims": findings.sims,
        }

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> "CausalityResults":
        from unifinf.models.causality.model import PolicyCausality

        model = PolicyCausality._from_data(PolicyData(**state["data"]), state["link"])
        procedure, evidence = Procedure(**state["procedure"]), LeadTests(**state["evidence"])
        return cls(
            model,
            Findings(procedure, state["reason"], state["nsims"], state["params"], evidence, state["sims"]),
        )


def _on_new_data(
    method: Callable[..., Any], recipe: Recipe, exog: Any = None, *args: Any, **options: Any
) -> Any:
    """Call a method of statsmodels' results, with a table of the formula's variables coded first."""
    if isinstance(exog, pd.DataFrame | Mapping) and "Intercept" not in exog:
        rows = recipe.new_rows(exog, ())
        exog = pd.DataFrame(rows.controls.T, rows.frame.index, recipe.coding.names)
        exog.insert(0, "Intercept", 1.0)
    return method(exog, *args, **options)
