"""The result of the Wald test of linearity."""

import math
from dataclasses import dataclass

from scipy import special

from unifinf.models.panel.linearity import Wald
from unifinf.report.summary import Summary, Table, pvalue


@dataclass(frozen=True, repr=False)
class LinearityTest:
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

    @classmethod
    def _of(cls, wald: Wald, subject: str, alpha: float) -> "LinearityTest":
        statistic, df, df_denom = wald
        if math.isinf(df_denom):
            pvalue, critical = special.chdtrc(df, statistic), special.chdtri(df, alpha)
        else:
            spare = df_denom - df + 1
            scale = df * df_denom / spare
            pvalue = special.fdtrc(df, spare, statistic / scale)
            critical = scale * special.fdtri(df, spare, 1 - alpha)
        words = f"{subject} is linear", f"{subject} is not linear"
        return cls(statistic, float(pvalue), float(critical), df, df_denom, *words, alpha)

    @property
    def reject(self) -> bool:
        """Whether the null is rejected at the level `alpha`."""
        return self.statistic > self.critical_value

    def summary(self) -> Summary:
        """The hypotheses, the evidence and the verdict, as a table."""
        law = f"chi-squared({self.df})"
        if math.isfinite(self.df_denom):
            law = f"Hotelling({self.df}, {self.df_denom:,.0f})"
        facts = [("Null", self.null), ("Alternative", self.alternative), ("Distribution", law)]
        header = ["", "statistic", f"{100 * self.alpha:g}% critical value", "p-value"]
        row = ["Wald", f"{self.statistic:.3f}", f"{self.critical_value:.3f}", pvalue(self.pvalue)]
        verdict = f"The null is {'' if self.reject else 'not '}rejected at the {100 * self.alpha:g}% level."
        return Summary("Linearity Test", facts, [Table(header, [row])], [verdict], _columns=1)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
