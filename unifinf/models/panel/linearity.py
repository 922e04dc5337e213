"""The Wald test that a curve is a straight line (Lee, Remark 3.5), for any basis."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from unifinf._typing import Array
from unifinf.inference.process import Process
from unifinf.models.panel.panel_fit import PanelFit
from unifinf.report.summary import Summarized, Summary, Table, pvalue
from unifinf.rows.blocks import only_block


@dataclass(frozen=True, repr=False)
class LinearityTest(Summarized):
    """The Wald test that a curve is a straight line.

    Attributes
    ----------
    statistic : float
        The Wald statistic, on the chi-squared scale.
    pvalue : float
    critical_value : float
        The test rejects at the level `alpha` when the statistic exceeds this.
    df : int
        The number of restrictions.
    df_denom : float
        The degrees of freedom of the covariance, in Hotelling's distribution. They are infinite with
        ``small_sample=False``, which gives the chi-squared distribution.
    null, alternative : str
        The hypotheses in words.
    alpha : float
    """

    statistic: float
    pvalue: float
    critical_value: float
    df: int
    df_denom: float
    null: str
    alternative: str
    alpha: float

    @property
    def reject(self) -> bool:
        """Whether the null is rejected at the level `alpha`."""
        return self.statistic > self.critical_value

    def summary(self) -> Summary:
        """The hypotheses, the evidence and the verdict, as a table.

        Examples
        --------
        >>> import numpy as np, statsmodels.api as sm, unifinf as uif
        >>> firms = sm.datasets.grunfeld.load_pandas().data.set_index(["firm", "year"])
        >>> res = uif.panel("invest ~ s(lag(invest), nbins=1)", np.log(firms), time_effects=True).fit()
        >>> "not rejected at the 5% level" in res.linearity_test().summary().as_text()
        True
        """
        law = f"chi-squared({self.df})"
        if math.isfinite(self.df_denom):
            law = f"Hotelling({self.df}, {self.df_denom:,.0f})"
        facts = [("Null", self.null), ("Alternative", self.alternative), ("Distribution", law)]
        header = ["", "statistic", f"{100 * self.alpha:g}% critical value", "p-value"]
        row = ["Wald", f"{self.statistic:.3f}", f"{self.critical_value:.3f}", pvalue(self.pvalue)]
        verdict = f"The null is {'' if self.reject else 'not '}rejected at the {100 * self.alpha:g}% level."
        return Summary("Linearity Test", facts, [Table(header, [row])], [verdict], _columns=1)


def restrictions(fit: PanelFit, number: int) -> Array:
    """Rows that take the coefficients to zero exactly when one term is linear in each of its groups.

    The line is as the estimator sees it, which matters only for a basis that cannot hold one.
    """
    solution = fit.center
    estimate, free = solution.estimate, solution.free
    design = only_block(estimate.designs)
    x, by = design.rows.x[number], design.rows.by[number]
    lines = np.vstack(
        [np.ones(estimate.nobs), (x - x.mean(axis=1, keepdims=True)) / x.std(axis=1, keepdims=True)]
    )
    if by is not None:
        lines = np.vstack([lines * (by == group) for group in range(len(solution.terms[number].marginals))])
    own = np.intersect1d(free, estimate.layout.of_term(number))
    # Other terms may take any coefficients, and so may the constants that they hold for this one.
    seen = (estimate.bread @ design.project(design.within(lines)))[own]
    curved = linalg.null_space(seen.T, 1e-8).T
    matrix = np.zeros((len(curved), estimate.layout.size))
    matrix[:, own] = curved
    return matrix


def linearity(fit: PanelFit, number: int, alpha: float) -> LinearityTest:
    label, matrix = fit.terms[number].spec.label, restrictions(fit, number)
    if len(matrix) == 0:
        raise ValueError(f"{label} can only be a line, so nothing is left to test. Fit a higher degree.")
    distance, cov = matrix @ fit.center.coefficients, matrix @ fit.sampling.cov @ matrix.T
    df = fit.dependence.df_inference(fit.center.estimate)
    values, vectors = np.linalg.eigh(cov)
    if values[0] <= 1e-13 * values[-1] or df < len(matrix):
        raise ValueError(
            f"The covariance cannot support {len(matrix)} restrictions on {label}: it has too few clusters "
            "or periods. Fit fewer bins, or use spec_test('linear')."
        )
    statistic = float((distance @ vectors) ** 2 @ (1 / values))
    df_denom = _effective_df(fit, matrix, df) if fit.small_sample else np.inf
    tail, critical = _hotelling(statistic, len(matrix), df_denom, alpha)
    words = f"{label} is linear", f"{label} is not linear"
    return LinearityTest(statistic, float(tail), float(critical), len(matrix), df_denom, *words, alpha)


def _hotelling(statistic: float, df: int, df_denom: float, alpha: float) -> tuple[float, float]:
    """The p-value and the critical value of Hotelling's T-squared, or of its chi-squared limit."""
    if math.isinf(df_denom):
        return special.chdtrc(df, statistic), special.chdtri(df, alpha)
    spare = df_denom - df + 1
    scale = df * df_denom / spare
    return special.fdtrc(df, spare, statistic / scale), scale * special.fdtri(df, spare, 1 - alpha)


def _effective_df(fit: PanelFit, matrix: Array, most: int) -> float:
    """The degrees of freedom of the Wishart matrix that is as noisy as the restrictions' covariance.

    For uncorrelated restrictions, each variance has the calibration's degrees of freedom, which are few
    in a sparse tail, and each covariance has those of the whole sample.
    """
    _, vectors = np.linalg.eigh(matrix @ fit.center.estimate.bread @ matrix.T)
    count, nothing = len(matrix), np.zeros(len(matrix))
    df = Process(nothing, nothing, vectors.T @ matrix, fit.sampling).df
    noise = np.sum(2 / np.maximum(df, 1)) + count * (count - 1) / most
    return float(np.clip(count * (count + 1) / noise, count, most))
