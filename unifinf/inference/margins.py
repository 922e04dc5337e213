"""Average slopes, under the names that statsmodels gives marginal effects."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from unifinf._checks import check_share
from unifinf._typing import Array
from unifinf.inference.student import student_quantile
from unifinf.report.summary import Summarized, Summary, Table, coefficient_table

_COLUMNS = ["dy/dx", "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Conf. Int. Hi."]


@dataclass(frozen=True, eq=False, repr=False)
class AverageSlopes(Summarized):
    """The slope of the prediction in each variable of a curve, averaged over the rows.

    The arrays have an entry for each variable, in the formula's order, and within it for each group.
    """

    _frame: pd.DataFrame  # with the columns coef, se and df
    _outcome: str

    @property
    def names(self) -> list[str]:
        """The label of each entry."""
        return list(self._frame.index)

    @property
    def margeff(self) -> Array:
        """The average slopes."""
        return self._frame["coef"].to_numpy(copy=True)

    @property
    def margeff_se(self) -> Array:
        """Their standard errors, which include the sampling of x."""
        return self._frame["se"].to_numpy(copy=True)

    @property
    def df(self) -> Array:
        """The degrees of freedom behind each p-value and interval; infinite for the normal distribution."""
        return self._frame["df"].to_numpy(copy=True)

    @property
    def tvalues(self) -> Array:
        """The slopes over their standard errors."""
        return (self._frame["coef"] / self._frame["se"]).to_numpy()

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values for an average slope of zero."""
        distance, df = -np.abs(self.tvalues), self.df
        student = special.stdtr(np.clip(df, 1e-3, 1e12), distance)
        return 2 * np.where(np.isinf(df), special.ndtr(distance), student)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Confidence intervals, with a row for each entry.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> res = uif.series("income ~ s(age) + educ", voters).fit()
        >>> res.get_margeff().conf_int().round(2)
        array([[0.03, 0.12]])
        """
        reach = self.margeff_se * student_quantile(-special.ndtri(check_share("alpha", alpha) / 2), self.df)
        return np.column_stack([self.margeff - reach, self.margeff + reach])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The slopes with their standard errors, tests and intervals.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> res = uif.series("income ~ s(age) + educ", voters).fit()
        >>> res.get_margeff().summary_frame().iloc[0, :2].round(2).tolist()
        [0.07, 0.02]
        """
        values = [self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)]
        return pd.DataFrame(np.column_stack(values), self._frame.index, _COLUMNS)

    def _table(self, alpha: float) -> Table:
        values = self.summary_frame(alpha).to_numpy()
        table = coefficient_table(self.names, values, alpha, use_t=bool(np.isfinite(self.df).any()))
        return Table(["Average slope", "dy/dx", *table.header[2:]], table.rows)

    def _coefficient_frame(self) -> pd.DataFrame:
        return self._frame[["coef", "se"]].assign(pvalue=self.pvalues)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The same as a table to print.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> res = uif.series("income ~ s(age) + educ", voters).fit()
        >>> latex = res.get_margeff().summary().as_latex()
        """
        note = "Slopes are averaged over the rows. Standard errors include the sampling of the regressors."
        return Summary("Average Slopes", [("Dep. Variable", self._outcome)], [self._table(alpha)], [note])
