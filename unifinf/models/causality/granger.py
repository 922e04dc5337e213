"""The Granger regression of an outcome on lags of the policy (Angrist and Kuersteiner 2004, Table 3)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from unifinf._checks import check_choice, check_integer, check_size, listing
from unifinf._typing import Array, SeveralPerRow
from unifinf.data.dataset import Dataset
from unifinf.data.formulas.parsing import parse_formula
from unifinf.exceptions import DataWarning, InferenceWarning, warn
from unifinf.models.causality.policy_data import PolicyData, read_series
from unifinf.models.causality.propensity import first_collinear
from unifinf.report.summary import Summarized, Summary, Table, number, pvalue

_NOTE = "Robust: White's covariance (HC1). With few events it is too small, and its tests reject too often."


@dataclass(frozen=True, eq=False, repr=False)
class GrangerTest(Summarized):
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
        """The policy's lags: ``coef``, ``se``, ``pvalue``, ``robust_se``, ``robust_pvalue``.

        Examples
        --------
        >>> import numpy as np, pandas as pd, unifinf as uif
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"z": rng.normal(size=200)})
        >>> data["d"] = rng.logistic(size=200) < data["z"] / 2
        >>> data["y"] = 2.0 * data["d"].shift(1, fill_value=False) + rng.normal(size=200)
        >>> res = uif.causality("d ~ z", data, outcome="y", leads=[1, 2]).fit(nsims=99)
        >>> round(res.granger_test(2).to_frame()["coef"].iloc[0])
        2
        """
        return self._coefficients.copy()

    def summary(self) -> Summary:
        """The coefficients of the policy's lags, and both F tests.

        Examples
        --------
        >>> import numpy as np, pandas as pd, unifinf as uif
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"z": rng.normal(size=200)})
        >>> data["d"] = rng.logistic(size=200) < data["z"] / 2
        >>> data["y"] = 2.0 * data["d"].shift(1, fill_value=False) + rng.normal(size=200)
        >>> res = uif.causality("d ~ z", data, outcome="y", leads=[1, 2]).fit(nsims=99)
        >>> "robust" in res.granger_test(2).summary().as_text()
        True
        """
        facts = [("Null", self.null), ("Controls", self._controls), ("No. Observations", f"{self.nobs:,}")]
        facts.append(("R-squared", f"{self.rsquared:.3f}"))
        lags = [
            [f"lag {lag}", number(coef, 4), number(se, 4), pvalue(p, 4), number(hc_se, 4), pvalue(hc_p, 4)]
            for lag, coef, se, p, hc_se, hc_p in self._coefficients.itertuples()
        ]
        plain = ["plain", number(self.statistic), pvalue(self.pvalue, 4)]
        robust = ["robust", number(self.robust_statistic), pvalue(self.robust_pvalue, 4)]
        tables = [
            Table(["Policy", "coef", "std err", "p-value", "robust se", "robust p"], lags),
            Table(["All lags", f"F({self.df_num}, {self.df_denom})", "p-value"], [plain, robust]),
        ]
        return Summary("Granger Causality Test", facts, tables, [_NOTE], _columns=1)


def granger_test(
    data: PolicyData,
    dataset: Dataset | None,
    lags: int,
    outcome: str | None,
    outcome_lags: int | None,
    lagged: SeveralPerRow,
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
    y, exog, names = _design(data, dataset, series, lags, own, controls)
    params, plain, robust, rsquared = _least_squares(y, exog, names, lags)
    df_resid = len(y) - len(names)
    statistic, robust_statistic = _wald_f(params, plain), _wald_f(params, robust)
    if np.isnan(robust_statistic):
        warn(
            "The robust covariance of the policy's lags is singular, as they cover too few events, so the "
            "robust F is NaN. Ask for fewer lags.",
            InferenceWarning,
        )
    coefficients = pd.DataFrame({"coef": params}, pd.RangeIndex(1, lags + 1, name="lag"))
    for prefix, cov in (("", plain), ("robust_", robust)):
        coefficients[f"{prefix}se"] = se = np.sqrt(np.diag(cov))
        coefficients[f"{prefix}pvalue"] = 2 * special.stdtr(df_resid, -np.abs(params / se))
    words = [f"{_lag_words(own)} of {', '.join(series)}"] * (own > 0) + [controls or ""]
    return GrangerTest(
        statistic=statistic,
        pvalue=float(special.fdtrc(lags, df_resid, statistic)),
        robust_statistic=robust_statistic,
        robust_pvalue=float(special.fdtrc(lags, df_resid, robust_statistic)),
        critical_value=float(special.fdtri(lags, df_resid, 0.95)),
        df_num=lags,
        df_denom=df_resid,
        nobs=len(y),
        rsquared=rsquared,
        null=f"{policy} at {_lag_words(lags)} does not help to predict {outcome}",
        alternative=f"{policy} helps to predict {outcome}",
        _coefficients=coefficients,
        _controls="; ".join(filter(None, words)) or "none",
    )


def _design(
    data: PolicyData, dataset: Dataset | None, series: dict[str, Array], lags: int, own: int, rhs: str | None
) -> tuple[Array, Array, list[str]]:
    """The outcome, which is the first of `series`, and the regressors and their names, on the complete rows.

    The regressors are a constant, `own` lags of each series, the terms of `rhs`, and the policy's lags.
    """
    outcome, y = next(iter(series.items()))
    check_size("The Granger regression", 4 * len(y) * (lags + own * len(series)), "Ask for fewer lags.")
    _warn_of_unsaved(data, max(lags, own))
    columns = {"Intercept": np.ones(len(y))}
    for name, values in series.items():
        columns |= _lags(data, name, values, own)
    policy_lags = _lags(data, data.sample.outcome, data.policy, lags)
    rows = data.subset & ~np.isnan([y, *policy_lags.values(), *columns.values()]).any(axis=0)
    if dataset is not None and rhs is not None and rows.any():
        columns |= _terms(data, dataset, rhs, rows)
    exog = np.column_stack([*columns.values(), *policy_lags.values()])
    rows &= ~np.isnan(exog).any(axis=1)
    for name, values in (columns | {outcome: y}).items():
        if np.isinf(values[rows]).any():
            raise ValueError(f"{name} has an infinite value. Replace it with NaN.")
    return y[rows], exog[rows], [*columns, *policy_lags]


def _warn_of_unsaved(data: PolicyData, reach: int) -> None:
    periods = data.timeline.periods[data.subset]
    if lost := np.count_nonzero(
        np.isin(periods[:, None] - np.arange(1, reach + 1), data.unsaved).any(axis=1)
    ):
        warn(
            f"The lags of {lost:,} periods reach outside the subset, to rows that a saved fit does not hold, "
            "so those periods are left out. Fit the model again to use them.",
            DataWarning,
        )


def _least_squares(y: Array, exog: Array, names: list[str], lags: int) -> tuple[Array, Array, Array, float]:
    """The last `lags` coefficients, their plain and their HC1 covariance, and R-squared."""
    nobs, nparams = exog.shape
    if nobs <= nparams:
        raise ValueError(
            f"The Granger regression has {nparams} coefficients and only {nobs} periods with all their "
            "lags. Ask for fewer lags."
        )
    if (column := first_collinear(exog)) is not None:
        raise ValueError(
            f"In the Granger regression, {names[column]!r} is constant or a combination of the terms "
            "before it. Ask for fewer lags, or remove it from the controls."
        )
    basis, triangle = np.linalg.qr(exog)
    centered = y - y.mean()
    resid = centered - basis @ (basis.T @ centered)
    ssr, tss = resid @ resid, centered @ centered
    if ssr <= 1e-20 * tss:
        raise ValueError("The Granger regression fits the outcome exactly, so there is nothing to test.")
    weights = np.linalg.solve(triangle[-lags:, -lags:], basis[:, -lags:].T)  # the last rows of inv(X'X) X'
    plain = weights @ weights.T * ssr / (nobs - nparams)
    robust = (weights * resid**2) @ weights.T * nobs / (nobs - nparams)
    return weights @ centered, plain, robust, float(1 - ssr / tss)


def _wald_f(params: Array, cov: Array) -> float:
    """The F statistic for all coefficients being zero.

    It is NaN if the covariance is singular, as White's is when a dummy fits its only period exactly.
    """
    if np.linalg.cond(cov) > 1e12:
        return np.nan
    return float(params @ np.linalg.solve(cov, params) / len(params))


def _chosen_outcome(data: PolicyData, outcome: str | None) -> str:
    if outcome is None and len(data.outcomes) > 1:
        raise ValueError(f"The model has several outcomes. Pass one of {listing(data.outcomes)} as outcome=.")
    return next(iter(data.outcomes)) if outcome is None else check_choice("outcome", outcome, data.outcomes)


def _lags(data: PolicyData, name: str, values: Array, count: int) -> dict[str, Array]:
    """Lags 1 to `count` of a series, by name."""
    columns = data.shifted(values, range(-1, -count - 1, -1)).T
    return {f"lag({name}, {lag})": column for lag, column in enumerate(columns, start=1)}


def _lag_words(count: int) -> str:
    return "lag 1" if count == 1 else f"lags 1 to {count}"


def _terms(data: PolicyData, dataset: Dataset, controls: str, rows: Array) -> dict[str, Array]:
    """The columns of a formula's right-hand side, by name: evaluated on `rows`, and NaN elsewhere."""
    terms = parse_formula(controls, outcome=False)
    if "~" in controls or terms.smooths or not terms.intercept:
        raise ValueError(f"controls takes linear terms, as in 'C(quarter) + lag(x)', not {controls!r}.")
    periods = np.where(data.timeline.periods < 0, np.nan, data.timeline.periods)
    # A Dataset needs a left-hand side. Zeros drop no row.
    formula = f"I([0] * {len(rows)}) ~ {controls}"
    sample = Dataset(formula, dataset.frame, time=periods, freq=1, subset=rows).sample()
    columns = np.full((len(sample.controls), len(rows)), np.nan)
    columns[:, sample.positions] = sample.controls
    return dict(zip(sample.control_names, columns))
