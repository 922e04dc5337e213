"""The long-run effects of a linear dynamic panel's regressors."""

import ast

import numpy as np
import pandas as pd
from scipy import special

from unifinf._typing import Array
from unifinf.data.formulas.syntax import called_name, parse, without_calls
from unifinf.data.sample import Sample
from unifinf.models.panel.outcome_lags import OutcomeLags
from unifinf.models.panel.roles import Regressor, regressors


def long_run_effects(
    sample: Sample, lags: OutcomeLags, coefficients: Array, cov: Array, alpha: float
) -> pd.DataFrame | None:
    """From the controls' coefficients and their covariance, by the delta method. None if there are none."""
    weights, sums = _persistence_weights(sample, lags), _lasting_changes(sample, lags)
    if weights is None or not sums:
        return None
    gap, matrix = 1 - lags.is_integrated - weights @ coefficients, np.array(list(sums.values()))
    effects, critical = matrix @ coefficients / gap, -special.ndtri(alpha / 2)
    gradient = (matrix + np.outer(effects, weights)) / gap
    variances = np.einsum("ij,jk,ik->i", gradient, cov, gradient)
    se = np.sqrt(np.where(variances > 0, variances, np.nan))
    reach = critical * se if gap > 0 and gap**2 > critical**2 * (weights @ cov @ weights) else np.inf
    columns = {
        "coef": effects,
        "se": se,
        "z": effects / se,
        "pvalue": 2 * special.ndtr(-np.abs(effects / se)),
    }
    return pd.DataFrame(columns | {"lower": effects - reach, "upper": effects + reach}, index=list(sums))


def _persistence_weights(sample: Sample, lags: OutcomeLags) -> Array | None:
    """Each control's weight in the persistence. None unless the outcome's past enters, and only linearly."""
    nterms, linear = len(sample.smooths), {lag.regressor for lag in lags.lags}
    readers = set(np.flatnonzero(lags.readers.flags))
    if not linear or readers != linear or min(linear) < nterms:
        return None
    weights = np.zeros(len(sample.controls))
    weights[[lag.regressor - nterms for lag in lags.lags]] = lags.loadings
    return weights


def _lasting_changes(sample: Sample, lags: OutcomeLags) -> dict[str, Array]:
    """For each other control, the coefficients that a lasting change in it adds up: its own and its lags'."""
    controls, found = regressors(sample)[len(sample.smooths) :], dict[str, Array]()
    for number, (each, is_lag) in enumerate(zip(controls, lags.readers.controls)):
        if not is_lag:
            found.setdefault(_steady_name(each), np.zeros(len(controls)))[number] = 1
    # A change, diff(x), does not last if the level is there too. Otherwise it is a variable of its own.
    return {name: weights for name, weights in found.items() if _differenced(name) not in found}


def _steady_name(regressor: Regressor) -> str:
    name = regressor.name
    for code in regressor.codes:
        steady = without_calls(parse(code), ("lag", "lead"))
        name = name if steady == ast.unparse(parse(code)) else name.replace(code, steady)
    return name


def _differenced(name: str) -> str | None:
    """The x of diff(x)."""
    try:
        node = ast.parse(name, mode="eval").body
    except SyntaxError:  # the name of a dummy or of a product
        return None
    is_change = isinstance(node, ast.Call) and called_name(node) == "diff" and node.args
    return ast.unparse(node.args[0]) if is_change and isinstance(node, ast.Call) else None
