"""The Granger regression that stands beside a causality test."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from unifinf._checks import check_choice, check_integer, check_size, listing
from unifinf._typing import Array
from unifinf.data.dataset import Dataset
from unifinf.data.formulas.parsing import parse_formula
from unifinf.exceptions import InferenceWarning, warn
from unifinf.models.causality import summaries as report
from unifinf.models.causality.parametric import granger_regression
from unifinf.models.causality.policy_data import PolicyData, read_series
from unifinf.report.summary import Summary


@dataclass(frozen=True, eq=False, repr=False)
class GrangerTest:
    """The F tests that the lags of a policy do not help to predict an outcome.

    Attributes
    ----------
    statistic, pvalue : float
        The plain F test.
    robust_statistic, robust_pvalue : float
        The F test with White's covariance (HC1).
    critical_value : float
        Of either statistic, at 5%.
    df_num, df_denom, nobs : int
    rsquared : float
    null, alternative : str
        The hypotheses in words.
    """

    statistic: float
    pvalue: float
    robust_statistic: float
    robust_pvalue: float
    critical_value: float
    df_num: int
    df_denom: int
    nobs: int
    rsquared: float
    null: str
    alternative: str
    _coefficients: pd.DataFrame
    _controls: str

    def to_frame(self) -> pd.DataFrame:
        """The policy's lags: ``coef``, ``se``, ``pvalue``, ``robust_se``, ``robust_pvalue``."""
        return self._coefficients.copy()

    def summary(self) -> Summary:
        """The coefficients of the policy's lags, and both F tests."""
        facts = [("Null", self.null), ("Controls", self._controls), ("No. Observations", f"{self.nobs:,}")]
        facts.append(("R-squared", f"{self.rsquared:.3f}"))
        tests = {
            "plain": (self.statistic, self.pvalue),
            "robust": (self.robust_statistic, self.robust_pvalue),
        }
        return report.summarize_granger(facts, self._coefficients, tests, (self.df_num, self.df_denom))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def granger_test(
    data: PolicyData,
    dataset: Dataset | None,
    lags: int,
    outcome: str | None,
    outcome_lags: int | None,
    lagged: Any,
    controls: str | None,
) -> GrangerTest:
    """See CausalityResults.granger_test. `dataset` is None in results that were loaded."""
    span = int(data.timeline.periods.max())
    lags = check_integer("lags", lags, least=1, most=span)
    own = lags if outcome_lags is None else check_integer("outcome_lags", outcome_lags, most=span)
    outcome, policy = _chosen_outcome(data, outcome), data.sample.outcome
    if dataset is None and (lagged is not None or controls is not None):
        raise ValueError(
            "lagged and controls read other columns of the data, which saved results do not hold. "
            "Fit the model again to use them."
        )
    series = {outcome: data.outcomes[outcome]}
    series |= {} if dataset is None or lagged is None else read_series(dataset, lagged, "lagged")
    check_size(
        "The Granger regression", 4 * len(data.policy) * (lags + own * len(series)), "Ask for fewer lags."
    )
    columns = {"Intercept": np.ones(len(data.policy))}
    for name, values in series.items():
        columns |= _lags(data, name, values, own)
    policy_lags = data.shifted(data.policy, range(-1, -lags - 1, -1))
    y = data.outcomes[outcome]
    rows = data.subset & ~np.isnan(np.column_stack([y, policy_lags, *columns.values()])).any(axis=1)
    if dataset is not None and controls is not None and rows.any():
        columns |= _terms(data, dataset, controls, rows)
    exog = np.column_stack(list(columns.values()))
    rows &= ~np.isnan(exog).any(axis=1)
    for name, values in (columns | {outcome: y}).items():
        if np.isinf(values[rows]).any():
            raise ValueError(f"{name} has an infinite value. Replace it with NaN.")
    names = [*columns, *(f"lag({policy}, {lag})" for lag in range(1, lags + 1))]
    fit = granger_regression(y[rows], exog[rows], policy_lags[rows], names)
    if np.isnan(fit.robust_statistic):
        warn(
            "The robust covariance of the policy's lags is singular, as they cover too few events, so the "
            "robust F is NaN. Ask for fewer lags.",
            InferenceWarning,
        )
    coefficients = {"coef": fit.params}
    for prefix, se in (("", fit.bse), ("robust_", fit.robust_bse)):
        pvalue = 2 * special.stdtr(fit.df_resid, -np.abs(fit.params / se))
        coefficients |= {f"{prefix}se": se, f"{prefix}pvalue": pvalue}
    words = [f"{_lag_words(own)} of {', '.join(series)}"] * (own > 0) + [controls or ""]
    return GrangerTest(
        statistic=fit.statistic,
        pvalue=float(special.fdtrc(lags, fit.df_resid, fit.statistic)),
        robust_statistic=fit.robust_statistic,
        robust_pvalue=float(special.fdtrc(lags, fit.df_resid, fit.robust_statistic)),
        critical_value=float(special.fdtri(lags, fit.df_resid, 0.95)),
        df_num=lags,
        df_denom=fit.df_resid,
        nobs=int(rows.sum()),
        rsquared=fit.rsquared,
        null=f"{policy} at {_lag_words(lags)} does not help to predict {outcome}",
        alternative=f"{policy} helps to predict {outcome}",
        _coefficients=pd.DataFrame(coefficients, pd.RangeIndex(1, lags + 1, name="lag")),
        _controls="; ".join(filter(None, words)) or "none",
    )


def _chosen_outcome(data: PolicyData, outcome: str | None) -> str:
    if outcome is None and len(data.outcomes) > 1:
        raise ValueError(f"The model has several outcomes. Pass one of {listing(data.outcomes)} as outcome=.")
    return next(iter(data.outcomes)) if outcome is None else check_choice("outcome", outcome, data.outcomes)


def _lags(data: PolicyData, name: str, values: Array, count: int) -> dict[str, Array]:
    columns = data.shifted(values, range(-1, -count - 1, -1)).T
    return {f"lag({name}, {lag})": column for lag, column in enumerate(columns, start=1)}


def _lag_words(count: int) -> str:
    return "lag 1" if count == 1 else f"lags 1 to {count}"


def _terms(data: PolicyData, dataset: Dataset, controls: str, rows: Array) -> dict[str, Array]:
    """The columns of a right-hand side, coded on those rows, and missing elsewhere."""
    terms = parse_formula(controls, outcome=False)
    if "~" in controls or terms.smooths or not terms.intercept:
        raise ValueError(f"controls takes linear terms, as in 'C(quarter) + lag(x)', not {controls!r}.")
    periods = np.where(data.timeline.periods < 0, np.nan, data.timeline.periods)
    # A Dataset needs a left-hand side. Zeros drop no row.
    sample = Dataset(
        f"I([0] * {len(rows)}) ~ {controls}", dataset.frame, time=periods, freq=1, subset=rows
    ).sample()
    columns = np.full((len(sample.controls), len(rows)), np.nan)
    columns[:, sample.positions] = sample.controls
    return dict(zip(sample.control_names, columns))
