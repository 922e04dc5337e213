"""The small-sample calibration: a leave-out variance, and degrees of freedom for each point."""

from typing import Any

import numpy as np

from unifinf._linalg import positive_part, repaired
from unifinf._typing import Array
from unifinf.covariance.clusters import by_clusters, combined
from unifinf.covariance.freedom import Directions, Freedom, shares_from_rows
from unifinf.covariance.kernels import is_bartlett
from unifinf.covariance.published import Covariance, row_meat
from unifinf.covariance.sets import (
    Calibration,
    blind_rows,
    unseen_noise,
    weighted_rows,
)
from unifinf.covariance.windows import by_period_windows, by_row_windows
from unifinf.estimators.estimate import Fitted, LinearFit
from unifinf.inference.process import Sampling

# Up to this many rows times columns every row counts in the degrees of freedom; beyond, only heavy ones.
_EXACT_ROWS = 5e5
_HEAVY_ROW = 0.006


def calibrated(covariance: Covariance, fit: LinearFit) -> Sampling:
    """The sampling law of the fit's coefficients, for inference on curves."""
    if covariance.kind == "nonrobust":
        return Sampling(covariance.published(fit), fit.df_resid)
    if covariance.kind == "cluster":
        meat, df, excess = combined([by_clusters(fit, grouping) for grouping in covariance.groupings])
    elif covariance.kind == "hac-groupsum":
        meat, df, excess = by_period_windows(fit, covariance)
    elif covariance.options.has_lags:
        meat, df, excess = by_row_windows(fit, covariance)
    else:
        meat, df, excess = _by_rows(fit, 2 if covariance.kind == "HC3" else 1)
    cov = fit.sandwich(meat)
    if covariance.weights is not None:
        cov = positive_part(cov) if is_bartlett(covariance.weights) else repaired(cov)
    if np.ndim(excess) == 0:
        return Sampling(cov, df)
    return Sampling(cov, df, excess=lambda: tuple(fit.bread @ excess @ fit.bread.T))


def calibration_words(covariance: Covariance) -> str:
    if covariance.kind == "nonrobust":
        return "Student's t with the residual degrees of freedom"
    if covariance.kind == "cluster":
        variance = "delete-one-cluster jackknife" + " in each dimension" * (len(covariance.clusters) == 2)
    elif covariance.weights is None:
        variance = "HC3" if covariance.kind == "HC3" else "HC2"
    elif is_bartlett(covariance.weights):
        variance = f"delete-one-window jackknife ({covariance.lags + 1} periods)"
    else:
        variance = "the kernel on leverage-adjusted scores"
    return f"{variance}, with degrees of freedom for each x"


def _by_rows(fit: LinearFit, power: int) -> Calibration:
    exact = fit.nobs * fit.layout.size <= _EXACT_ROWS
    least = -np.inf if exact else _HEAVY_ROW

    def sums(block: Fitted) -> tuple[tuple[Array, float, list[Array]], Any]:
        light = block.leverage[block.leverage <= least]
        regressors = weighted_rows(block, np.flatnonzero(block.leverage > least))
        return (row_meat(power, block), float(light @ light), blind_rows(block)), regressors

    def shares(directions: Directions) -> Array:
        return heavy.sum(lambda regressors: shares_from_rows(directions, regressors, None))

    (meat, light, blind), heavy = fit.blocks.sum_and_keep(sums)
    return Calibration(
        meat + unseen_noise(fit, blind), Freedom(fit, shares, light / fit.layout.size, blind, exact)
    )
