"""Does a binary policy affect later outcomes? The model, which holds the data and runs the tests."""

from collections.abc import Iterable
from typing import get_args

import numpy as np

from unifinf._checks import check_choice, check_flag, check_integer, listing
from unifinf._hints import hinted, named
from unifinf._typing import Array, DataLike, Freq, Missing, PerRow, Seed, SeveralPerRow, State
from unifinf.data.dataset import Dataset
from unifinf.data.formulas.parsing import parse_formula
from unifinf.data.frames.tables import as_frame
from unifinf.data.time.order import require_one_series
from unifinf.exceptions import InferenceWarning, warn
from unifinf.inference.simulation import DEFAULT_SEED
from unifinf.models.causality.null_distribution import require_room, run_tests
from unifinf.models.causality.policy_data import PolicyData, PolicyReader, read_data
from unifinf.models.causality.procedure import (
    CausalityFit,
    CausalityMethod,
    Procedure,
    Statistic,
    check_feasible,
    choose_method,
)
from unifinf.models.causality.propensity import Link, PropensityScore, fit_score, sims_test
from unifinf.models.causality.results import CausalityResults
from unifinf.storage.files import register


class PolicyCausality:
    """Angrist and Kuersteiner's test that a binary policy has no effect on later outcomes.

    Only the policy is modelled, by a logit or probit: its propensity score. If the policy has no
    effect, its innovations (the policy less its score) are unrelated to later outcomes, given the
    score's covariates: equation 5 of their paper.

    Parameters
    ----------
    formula : str
        The score, as in ``"tightening ~ lag(inflation) + lag(unemployment)"``. The policy is 0 and 1,
        booleans, or any two values, of which the later in sort or category order is the event.
    data : DataFrame
        One row per period.
    outcome : str, Series, array or list of these
        A column, or an expression such as ``"diff(np.log(gdp))"``. Each of a list is tested by itself.
    leads : int or iterable of int
        How many periods after the policy the outcome is read. ``8`` is lead 8 alone, ``range(1, 9)``
        is eight tests, and ``0`` is the policy's own period.
    time : str, Series or array, optional
        By default a date or period index, else the order of the rows.
    link : {"logit", "probit"}
        The score's functional form.
    subset : str, Series or array, optional
        True for the periods whose policy is tested. Leads and lags reach beyond them.
    freq : number or str, optional
        One step of time. It is inferred by default.
    missing : {"drop", "raise"}
        What to do about missing values. A missing outcome drops a period from that lead alone.

    References
    ----------
    Angrist, J. D. and G. M. Kuersteiner (2004). Semiparametric Causality Tests Using the Policy
    Propensity Score. NBER Working Paper 10975.
    """

    _dataset: Dataset | None

    def __init__(
        self,
        formula: str,
        data: DataLike,
        *,
        outcome: SeveralPerRow,
        leads: int | Iterable[int] = 1,
        time: PerRow = None,
        link: Link = "logit",
        subset: PerRow = None,
        freq: Freq = None,
        missing: Missing = "drop",
    ) -> None:
        self.link = check_choice("link", link, get_args(Link))
        _check_formula(formula)
        frame, reader = as_frame(data), PolicyReader()
        require_one_series(frame, time, "The test takes one time series: keep one row per period.")
        self._dataset = Dataset(
            formula, frame, time=time, subset=subset, freq=freq, missing=missing, read_outcome=reader
        )
        self._data = read_data(self._dataset, reader, outcome, leads)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: DataLike,
        *,
        outcome: SeveralPerRow,
        leads: int | Iterable[int] = 1,
        time: PerRow = None,
        link: Link = "logit",
        subset: PerRow = None,
        freq: Freq = None,
        missing: Missing = "drop",
    ) -> "PolicyCausality":
        """Test whether a binary policy affects later outcomes, from a model of the policy alone.

        See :class:`PolicyCausality` for the options.

        References
        ----------
        Angrist, J. D. and G. M. Kuersteiner (2004). *Semiparametric Causality Tests Using the Policy
        Propensity Score*. NBER Working Paper 10975.

        Examples
        --------
        >>> import numpy as np, pandas as pd, unifinf as uif
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"z": rng.normal(size=200)})
        >>> data["d"] = rng.logistic(size=200) < data["z"] / 2
        >>> data["y"] = 2.0 * data["d"].shift(1, fill_value=False) + rng.normal(size=200)
        >>> model = uif.causality("d ~ z", data, outcome="y", leads=range(1, 9))
        >>> model.exog_names
        ['Intercept', 'z']
        """
        return cls(
            formula,
            data,
            outcome=outcome,
            leads=leads,
            time=time,
            link=link,
            subset=subset,
            freq=freq,
            missing=missing,
        )

    @classmethod
    def _load(cls, state: State) -> CausalityResults:
        """The results that CausalityResults._state describes. Their model holds no frame."""
        model = cls.__new__(cls)
        model.link, model._data, model._dataset = state["link"], PolicyData(**state["data"]), None
        return CausalityResults(model, CausalityFit.from_state(state))

    @property
    def formula(self) -> str:
        """The formula of the score."""
        return self._data.sample.formula

    @property
    def endog_names(self) -> str:
        """The name of the policy."""
        return self._data.sample.outcome

    @property
    def exog_names(self) -> list[str]:
        """The names of the score's coefficients."""
        return self._data.exog_names

    @hinted
    def fit(
        self,
        *,
        method: CausalityMethod = "auto",
        statistic: Statistic = "vm",
        moment: int | None = None,
        nsims: int = 1999,
        rng: Seed = DEFAULT_SEED,
        progress: bool = True,
    ) -> CausalityResults:
        """Fit the score, and test every outcome at every lead.

        Parameters
        ----------
        method : {"auto", "khmaladze", "rosenblatt", "bootstrap"}
            How the test allows for the estimated score. ``"auto"`` is ``"khmaladze"`` for continuous
            outcomes with at most two covariates, and ``"bootstrap"`` otherwise and for a moment.
        statistic : {"vm", "ks"}
            Von Mises (the process's mean square) or Kolmogorov-Smirnov (its largest absolute value).
        moment : int, optional
            Test this moment of the outcome alone, 1 for the mean, rather than its whole distribution.
        nsims : int
            Draws from the null. No p-value is below ``1 / (nsims + 1)``.
        rng : int, Generator or None
            The seed of the draws. It is fixed by default; ``None`` draws afresh.
        progress : bool
            Whether a progress bar appears once the simulation has run for three seconds.

        Returns
        -------
        CausalityResults

        Examples
        --------
        >>> import numpy as np, pandas as pd, unifinf as uif
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"z": rng.normal(size=200)})
        >>> data["d"] = rng.logistic(size=200) < data["z"] / 2
        >>> data["y"] = 2.0 * data["d"].shift(1, fill_value=False) + rng.normal(size=200)
        >>> model = uif.causality("d ~ z", data, outcome="y")
        >>> model.fit(moment=1, nsims=199).joint_pvalue
        0.005
        """
        procedure, reason = self._procedure(method, statistic, moment)
        nsims, progress = check_integer("nsims", nsims, least=19), check_flag("progress", progress)
        data = self._data
        require_room(nsims, len(data.tests))
        # Sorting by time gives each period the same draws, however the rows were arranged.
        rows = data.chronological
        exog, future = data.exog[rows], data.future()[rows]
        score = fit_score(data.sample.y[rows], exog, data.exog_names, self.link)
        self._warn_if_certain(score, rows)
        evidence = run_tests(procedure, score, exog[:, 1:], future, nsims, rng, progress)
        sims = self._sims_tests(score.policy, exog, future)
        return CausalityResults(self, CausalityFit(procedure, evidence, reason, nsims, score.params, sims))

    def _procedure(
        self, method: CausalityMethod, statistic: Statistic, moment: int | None
    ) -> tuple[Procedure, str]:
        """The checked options, and the reason for the method if it was "auto"."""
        check_choice("method", method, get_args(CausalityMethod))
        check_choice("statistic", statistic, get_args(Statistic))
        moment = None if moment is None else check_integer("moment", moment, least=1, most=8)
        ncovariates = len(self._data.sample.control_names)
        discrete, reason = self._data.discrete_outcomes() if moment is None else [], ""
        if method == "auto":
            method, reason = choose_method(ncovariates, bool(discrete), moment)
        procedure = Procedure(method, statistic, moment)
        check_feasible(
            procedure, self._data.sample.nobs, ncovariates, discrete + self._data.discrete_covariates()
        )
        if method == "khmaladze" and discrete:
            warn(
                f"The outcome {listing(discrete)} is discrete. If the policy is rare, method='khmaladze' "
                "then gives p-values that are too small. Use method='bootstrap'.",
                InferenceWarning,
            )
        return procedure, reason

    def _warn_if_certain(self, score: PropensityScore, rows: Array) -> None:
        if score.certain.any():
            where = self._data.sample.index[rows[score.certain]]
            warn(
                f"The fitted score is 0 or 1 in {len(where):,} of the {len(rows):,} periods (at the index "
                f"{listing(where, 3)}). The policy cannot surprise there, so the test says nothing about "
                "them. Look for outliers in the covariates, or use fewer terms.",
                InferenceWarning,
            )

    def _sims_tests(self, policy: Array, exog: Array, future: Array) -> Array:
        """The coefficient and the standard error of each future outcome in the score."""
        known = ~np.isnan(future)
        sims = np.array([sims_test(policy[k], exog[k], y[k], self.link) for y, k in zip(future.T, known.T)])
        separated = [test for test, row in zip(self._data.tests, sims) if np.isnan(row[0])]
        if separated:
            name, lead = separated[0]
            warn(
                f"With {name} at lead {lead} added, the score predicts the policy perfectly, so the "
                f"parametric test does not exist: parametric_pvalue is NaN in {len(separated)} of "
                f"{len(sims)} rows. The semiparametric tests stand.",
                InferenceWarning,
            )
        return sims


def _check_formula(formula: str) -> None:
    terms = parse_formula(formula)
    if terms.smooths:
        raise ValueError(
            "The propensity score is parametric, so its formula cannot hold s(). For a flexible score, "
            "write powers such as I(x**2), or a spline such as bs(x, df=4)."
        )
    if not terms.intercept:
        raise ValueError("The propensity score needs its intercept. Remove '- 1' or '0 +' from the formula.")


causality = named("causality", PolicyCausality.from_formula)
register("causality", PolicyCausality._load)
