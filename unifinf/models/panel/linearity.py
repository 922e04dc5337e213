"""The Wald test that a curve is a straight line (Lee, Remark 3.5), for any basis."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from unifinf._typing import Array
from unifinf.inference.process import Process
from unifinf.models.panel.panel_fit import PanelRegression
from unifinf.rows.blocks import only_block


class Wald(NamedTuple):
    statistic: float
    df: int
    df_denom: float  # infinite for the chi-squared distribution


def restrictions(regression: PanelRegression, number: int) -> Array:
    """Rows that take the coefficients to zero exactly when one term is linear in each of its groups.

    The line is as the estimator sees it, which matters only for a basis that cannot hold one.
    """
    solution = regression.center
    fit, free = solution.fit, solution.free
    design = only_block(fit.designs)
    x, by = design.rows.x[number], design.rows.by[number]
    lines = np.vstack([np.ones(fit.nobs), (x - x.mean(axis=1, keepdims=True)) / x.std(axis=1, keepdims=True)])
    if by is not None:
        lines = np.vstack([lines * (by == group) for group in range(len(solution.terms[number].marginals))])
    own = np.intersect1d(free, fit.layout.of_term(number))
    # Other terms may take any coefficients, and so may the constants that they hold for this one.
    seen = (fit.bread @ design.project(design.within(lines)))[own]
    curved = linalg.null_space(seen.T, 1e-8).T
    matrix = np.zeros((len(curved), fit.layout.size))
    matrix[:, own] = curved
    return matrix


def linearity(regression: PanelRegression, number: int) -> Wald:
    label, matrix = regression.terms[number].spec.label, restrictions(regression, number)
    if len(matrix) == 0:
        raise ValueError(f"{label} can only be a line, so nothing is left to test. Fit a higher degree.")
    distance, cov = matrix @ regression.center.coefficients, matrix @ regression.sampling.cov @ matrix.T
    df = regression.covariance.df_inference(regression.center.fit)
    values, vectors = np.linalg.eigh(cov)
    if values[0] <= 1e-13 * values[-1] or df < len(matrix):
        raise ValueError(
            f"The covariance cannot support {len(matrix)} restrictions on {label}: it has too few clusters "
            "or periods. Fit fewer bins, or use spec_test('linear')."
        )
    statistic = float((distance @ vectors) ** 2 @ (1 / values))
    if not regression.method.small_sample:
        return Wald(statistic, len(matrix), np.inf)
    return Wald(statistic, len(matrix), _effective_df(regression, matrix, df))


def _effective_df(regression: PanelRegression, matrix: Array, most: int) -> float:
    """The degrees of freedom of the Wishart matrix that is as noisy as the restrictions' covariance.

    For uncorrelated restrictions, each variance has the calibration's degrees of freedom, which are few
    in a sparse tail, and each covariance has those of the whole sample.
    """
    _, vectors = np.linalg.eigh(matrix @ regression.center.fit.bread @ matrix.T)
    count, nothing = len(matrix), np.zeros(len(matrix))
    df = Process(nothing, nothing, vectors.T @ matrix, regression.sampling).df
    noise = np.sum(2 / np.maximum(df, 1)) + count * (count - 1) / most
    return float(np.clip(count * (count + 1) / noise, count, most))
