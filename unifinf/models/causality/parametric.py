"""The parametric tests that stand beside the semiparametric ones: Sims's and Granger's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unifinf._typing import Array
from unifinf.models.causality.propensity import Link, first_redundant, fit_binary, orthogonalize


def sims_test(policy: Array, exog: Array, outcome: Array, link: Link) -> tuple[float, float]:
    """The future outcome's coefficient in the score and its standard error; NaN under separation."""
    independent = exog
    while (column := first_redundant(independent)) is not None:  # a dummy may be empty on a lead's rows
        independent = np.delete(independent, column, axis=1)
    basis, to_basis = orthogonalize(np.column_stack([independent, outcome]))
    fit = fit_binary(policy, basis, link)
    if fit is None:
        return np.nan, np.nan
    # The map is triangular, so the last coefficient only changes its scale.
    return float(fit.params[-1] / to_basis[-1, -1]), float(fit.bse[-1] / abs(to_basis[-1, -1]))


@dataclass(frozen=True)
class GrangerRegression:
    """Least squares of the outcome on lags of the policy and controls. The arrays cover those lags."""

    params: Array
    bse: Array
    robust_bse: Array
    statistic: float
    robust_statistic: float
    df_resid: int
    rsquared: float


def granger_regression(
    outcome: Array, controls: Array, policy_lags: Array, names: Sequence[str]
) -> GrangerRegression:
    """Fit the regression, and test the policy's lags by the plain F and by White's.

    `controls` include the intercept. `names` label their columns, then those of the lags.
    """
    exog = np.column_stack([controls, policy_lags])
    nobs, nparams = exog.shape
    if nobs <= nparams:
        raise ValueError(
            f"The Granger regression has {nparams} coefficients and only {nobs} periods with all their "
            "lags. Ask for fewer lags."
        )
    if (column := first_redundant(exog)) is not None:
        raise ValueError(
            f"In the Granger regression, {names[column]!r} is constant or a combination of the terms "
            "before it. Ask for fewer lags, or remove it from the controls."
        )
    basis, triangle = np.linalg.qr(exog)
    centered = outcome - outcome.mean()
    coordinates = basis.T @ centered
    resid = centered - basis @ coordinates
    if resid @ resid <= 1e-20 * (centered @ centered):
        raise ValueError("The Granger regression fits the outcome exactly, so there is nothing to test.")
    lags = slice(controls.shape[1], None)
    loadings = np.linalg.solve(triangle[lags, lags], basis[:, lags].T)
    params = loadings @ centered
    plain = loadings @ loadings.T * (resid @ resid) / (nobs - nparams)
    robust = (loadings * resid**2) @ loadings.T * nobs / (nobs - nparams)
    return GrangerRegression(
        params=params,
        bse=np.sqrt(np.diag(plain)),
        robust_bse=np.sqrt(np.diag(robust)),
        statistic=_wald_f(params, plain),
        robust_statistic=_wald_f(params, robust),
        df_resid=nobs - nparams,
        rsquared=float(1 - resid @ resid / (centered @ centered)),
    )


def _wald_f(params: Array, covariance: Array) -> float:
    """NaN where the covariance is singular, as White's is when a dummy fits its only period exactly."""
    if np.linalg.cond(covariance) > 1e12:
        return np.nan
    return float(params @ np.linalg.solve(covariance, params) / len(params))
