"""The results of a causality test."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, fields
from functools import cached_property, partial
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np
import pandas as pd
from scipy import special

from unifinf._checks import check_choice, check_flag
from unifinf._hints import hinted
from unifinf._typing import Array, DataLike, Seed, SeveralPerRow, State
from unifinf.data.formulas.recipe import Recipe
from unifinf.inference.band import Band
from unifinf.inference.simulation import DEFAULT_NSIMS, DEFAULT_SEED
from unifinf.models.base import Results
from unifinf.models.causality import figures
from unifinf.models.causality.granger import GrangerTest, granger_test
from unifinf.models.causality.impulse import Periods, impulse_band
from unifinf.models.causality.procedure import CausalityFit
from unifinf.models.causality.propensity import CDFS, fit_score, maximize
from unifinf.models.causality.summaries import ordering_names, row_name, summarize
from unifinf.models.coefficients import Coefficients
from unifinf.report.plots import figure_of
from unifinf.report.summary import Column, Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.discrete.discrete_model import BinaryResults

    from unifinf.models.causality.model import PolicyCausality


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

    def __init__(self, model: "PolicyCausality", fit: CausalityFit) -> None:
        self.model = model
        self._data = model._data
        self._fit = fit
        self.joint_pvalue = fit.evidence.joint_pvalue
        self.method = fit.procedure.method
        self.nobs = self._data.sample.nobs
        self.df_resid = self.nobs - len(fit.params)

    def to_frame(self) -> pd.DataFrame:
        """The tests, indexed by lead; by outcome and lead if there are several outcomes.

        Returns
        -------
        pandas.DataFrame
            ``statistic``, its 5% ``critical_value`` and its simulated ``pvalue``. For the Rosenblatt
            method the statistic is md, the largest over the k! orderings of the variables, and
            ``bound_pvalue`` is the Bonferroni bound over them. ``parametric_coef`` and
            ``parametric_pvalue`` are the outcome's coefficient and Wald test when it is added to the
            score. ``nobs`` counts the periods used, and ``events`` those with the policy.

        Examples
        --------
        >>> import numpy as np, pandas as pd, unifinf as uif
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"z": rng.normal(size=200)})
        >>> data["d"] = rng.logistic(size=200) < data["z"] / 2
        >>> data["y"] = 2.0 * data["d"].shift(1, fill_value=False) + rng.normal(size=200)
        >>> res = uif.causality("d ~ z", data, outcome="y", leads=[1, 2]).fit(nsims=99)
        >>> (res.to_frame()["pvalue"] < 0.05).to_dict()
        {1: True, 2: False}
        """
        evidence, (coef, se) = self._fit.evidence, self._fit.sims.T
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
        columns = pd.Index(ordering_names(self._data, self._fit), name="ordering")
        return pd.DataFrame(self._fit.evidence.by_ordering, self._index(), columns, copy=True)

    @cached_property
    def propensity(self) -> "BinaryResults":
        """The score, as the results of statsmodels' ``Logit`` or ``Probit``."""
        sample = self._data.sample
        policy = pd.Series(sample.y, sample.index, name=sample.outcome, copy=True)
        exog = pd.DataFrame(self._data.exog, sample.index, self._data.exog_names)
        fit = maximize(policy, exog, self.model.link, start_params=self._fit.params.copy())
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
        """The policy innovations: the policy less its fitted probability."""
        return self._data.sample.y - self.fittedvalues

    def predict(self, exog: DataLike | None = None) -> pd.Series:
        """The probability of the policy.

        Parameters
        ----------
        exog : DataFrame, optional
            New data; by default the estimation sample. A row with a missing value gives NaN.

        Returns
        -------
        pandas.Series

        Examples
        --------
        >>> import numpy as np, pandas as pd, unifinf as uif
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"z": rng.normal(size=200)})
        >>> data["d"] = rng.logistic(size=200) < data["z"] / 2
        >>> data["y"] = 2.0 * data["d"].shift(1, fill_value=False) + rng.normal(size=200)
        >>> res = uif.causality("d ~ z", data, outcome="y", leads=[1, 2]).fit(nsims=99)
        >>> res.predict({"z": [-2, 2]}).round().tolist()
        [0.0, 1.0]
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
        lagged: SeveralPerRow = None,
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

        Examples
        --------
        >>> import numpy as np, pandas as pd, unifinf as uif
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"z": rng.normal(size=200)})
        >>> data["d"] = rng.logistic(size=200) < data["z"] / 2
        >>> data["y"] = 2.0 * data["d"].shift(1, fill_value=False) + rng.normal(size=200)
        >>> res = uif.causality("d ~ z", data, outcome="y", leads=[1, 2]).fit(nsims=99)
        >>> res.granger_test(2).robust_pvalue < 0.001
        True
        """
        return granger_test(self._data, self.model._dataset, lags, outcome, outcome_lags, lagged, controls)

    @hinted
    def impulse_response(
        self,
        outcome: str | None = None,
        *,
        periods: Periods = "all",
        cumulative: bool = False,
        alpha: float = 0.05,
        nsims: int = DEFAULT_NSIMS,
        rng: Seed = DEFAULT_SEED,
    ) -> Band:
        """The policy's average effect on the outcome at each lead, with one band over all leads.

        The outcome's regression on the score's covariates is taken out. The effect is then the mean over the
        periods with the policy, weighted by 1 / p, less that over the others, weighted by 1 / (1 - p). The
        band allows for the estimated score p and for the overlap of the leads.

        Parameters
        ----------
        outcome : str, optional
            One of several outcomes. By default the band covers them all at once.
        periods : {"all", "policy"}
            Average the effect over all periods, or over those in which the policy was used. The second needs
            no overlap where the policy is unlikely, and so suits a rare one.
        cumulative : bool
            The effect on the outcome's sum up to each lead: on the level, if the outcome is a change.
        alpha : float
            One less the confidence level.
        nsims, rng
            The number of draws behind the critical value, and their seed.

        Returns
        -------
        Band
            Indexed by lead, and first by outcome if there are several. Its ``plot`` draws the response.

        References
        ----------
        Angrist, J. D., Jorda, O. and Kuersteiner, G. M. (2018). Semiparametric estimates of monetary policy
        effects: string theory revisited.

        Examples
        --------
        >>> import numpy as np, pandas as pd, unifinf as uif
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"z": rng.normal(size=400)})
        >>> data["d"] = rng.logistic(size=400) < data["z"] / 2
        >>> data["y"] = 2.0 * data["d"].shift(1, fill_value=False) + rng.normal(size=400)
        >>> res = uif.causality("d ~ z", data, outcome="y", leads=[1, 2, 3]).fit(nsims=99)
        >>> res.impulse_response().covers([2, 0, 0])
        True
        """
        data, rows = self._data, self._data.chronological
        names = list(data.outcomes) if outcome is None else [check_choice("outcome", outcome, data.outcomes)]
        check_choice("periods", periods, get_args(Periods))
        score = fit_score(data.sample.y[rows], data.exog[rows], data.exog_names, self.model.link)
        return impulse_band(
            data, score, names, periods, check_flag("cumulative", cumulative), alpha, nsims, rng
        )

    def summary(self) -> Summary:
        """The tests by lead, beside the parametric ones, and the score's coefficients.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import numpy as np, pandas as pd, unifinf as uif
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"z": rng.normal(size=200)})
        >>> data["d"] = rng.logistic(size=200) < data["z"] / 2
        >>> data["y"] = 2.0 * data["d"].shift(1, fill_value=False) + rng.normal(size=200)
        >>> res = uif.causality("d ~ z", data, outcome="y", leads=[1, 2]).fit(nsims=99)
        >>> "Intercept" in res.summary().as_text()
        True
        """
        score = self._coefficient_table(self._data.exog_names, 0.05)
        return summarize(self._data, self.model.link, self._fit, self._tests(), score)

    def plot(
        self,
        which: Literal["leads", "score"] | None = None,
        *,
        ax: "Axes | Sequence[Axes] | Array | None" = None,
    ) -> "Figure":
        """Plot the p-values by lead, and the fitted score with the dates of the policy.

        Parameters
        ----------
        which : {"leads", "score"}, optional
            One of the two panels. By default both, or the first if `ax` is a single Axes.
        ax : matplotlib Axes or a pair of them, optional

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import numpy as np, pandas as pd, unifinf as uif
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"z": rng.normal(size=200)})
        >>> data["d"] = rng.logistic(size=200) < data["z"] / 2
        >>> data["y"] = 2.0 * data["d"].shift(1, fill_value=False) + rng.normal(size=200)
        >>> res = uif.causality("d ~ z", data, outcome="y", leads=[1, 2]).fit(nsims=99)
        >>> len(res.plot().axes)
        2
        """
        panels = figures.choose_panels(which, ax)
        if "leads" in panels:
            figures.draw_leads(panels["leads"], self._tests(), self.joint_pvalue, self.model.link)
        if "score" in panels:
            figures.draw_score(panels["score"], self._data, self.fittedvalues.to_numpy())
        return figure_of(next(iter(panels.values())))

    def _index(self) -> pd.Index:
        index = pd.MultiIndex.from_tuples(self._data.tests, names=["outcome", "lead"])
        return index if len(self._data.outcomes) > 1 else index.droplevel("outcome")

    def _tests(self) -> pd.DataFrame:
        """to_frame, always indexed by outcome and lead."""
        return self.to_frame().set_axis(pd.MultiIndex.from_tuples(self._data.tests))

    def _probability(self, controls: Array) -> Array:
        params = self._fit.params
        return CDFS[self.model.link](params[0] + params[1:] @ controls)

    def _coefficients(self) -> pd.Series:
        return pd.Series(self._fit.params, self._data.exog_names)

    def _coefficient_cov(self) -> Array:
        return self.propensity.cov_params().to_numpy()

    def _column(self) -> Column:
        pvalues = self._tests()["pvalue"]
        facts: dict[str, object] = {f"{row_name(*test)} p-value": float(p) for test, p in pvalues.items()}
        facts |= {"Joint p-value": self.joint_pvalue} if len(pvalues) > 1 else {}
        facts |= {"Method": self.method, "Score": self.model.link}
        facts |= {"Events": f"{self._data.nevents:,}", "N": f"{self.nobs:,}"}
        return Column(self._data.sample.outcome, self._coefficient_frame(), facts)

    def _state(self) -> State:
        stored = self._data.storable()
        data = {field.name: getattr(stored, field.name) for field in fields(stored)}
        return {"link": self.model.link, "data": data, **asdict(self._fit)}


def _on_new_data(
    method: Callable[..., object], recipe: Recipe, exog: object = None, *args: object, **options: object
) -> object:
    """Call a method of statsmodels' results, first turning new data into the formula's regressors."""
    if isinstance(exog, pd.DataFrame | Mapping) and "Intercept" not in exog:
        rows = recipe.new_rows(exog, ())
        columns = np.column_stack([np.ones(len(rows.frame)), rows.controls.T])
        exog = pd.DataFrame(columns, rows.frame.index, ["Intercept", *recipe.coding.names])
    return method(exog, *args, **options)
