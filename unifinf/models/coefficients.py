"""Inference on coefficients."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from unifinf._checks import check_share
from unifinf._typing import Array
from unifinf.report.maketables_hook import offer_to_maketables
from unifinf.report.summary import Table, coefficient_table

if TYPE_CHECKING:
    from unifinf.models.contrasts import Contrasts, Restrictions

RestrictionLike = str | ArrayLike | tuple[ArrayLike, ArrayLike]


class Coefficients(ABC):
    """The part of results that has coefficients, with statsmodels' names."""

    use_t: bool = False
    df_resid: float

    @abstractmethod
    def _coefficients(self) -> pd.Series:
        """The coefficients, by name."""

    @abstractmethod
    def _coefficient_cov(self) -> Array:
        """Their covariance."""

    @property
    def _df_inference(self) -> float:
        """The degrees of freedom of t and F statistics."""
        return self.df_resid

    @cached_property
    def _cov(self) -> Array:
        return self._coefficient_cov()

    @property
    def params(self) -> pd.Series:
        """The coefficients."""
        offer_to_maketables()  # it asks for params first, whether it was imported before the fit or after
        return self._coefficients().copy()

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> res = uif.series("income ~ s(age) + educ", voters).fit()
        >>> print(f"{res.cov_params().loc['educ', 'educ']:.4f}")
        0.0111
        """
        names = self.params.index
        return pd.DataFrame(self._cov.copy(), index=names, columns=names)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the coefficients; NaN where an indefinite covariance gives none."""
        variance = np.diag(self._cov)
        return pd.Series(np.sqrt(np.where(variance >= 0, variance, np.nan)), index=self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values: Student's with ``use_t``, else normal."""
        distance = -self.tvalues.abs()
        return 2 * (special.stdtr(self._df_inference, distance) if self.use_t else special.ndtr(distance))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for the coefficients, in the columns 0 and 1.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> res = uif.series("income ~ s(age) + educ", voters).fit()
        >>> res.conf_int(0.1).loc["educ"].round(2).tolist()
        [1.04, 1.39]
        """
        tail = check_share("alpha", alpha) / 2
        reach = -self.bse * (special.stdtrit(self._df_inference, tail) if self.use_t else special.ndtri(tail))
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})

    def t_test(self, r_matrix: RestrictionLike, *, use_t: bool | None = None) -> "Contrasts":
        """Test each of some linear restrictions on the coefficients.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Such as ``"w1 = w2"``; a matrix R, for R b = 0; or a pair (R, q), for R b = q.
        use_t : bool, optional
            Student's distribution rather than the normal. By default, as in the fit.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            Its ``summary()`` has ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> res = uif.series("income ~ s(age) + educ", voters).fit()
        >>> res.t_test("educ = 1").effect.round(2)
        array([1.21])
        """
        from unifinf.models.contrasts import t_test

        use_t = self.use_t if use_t is None else use_t
        return t_test(self._restrictions(r_matrix), self._df_inference, use_t)

    def wald_test(
        self, r_matrix: RestrictionLike, *, use_f: bool | None = None, scalar: bool = True
    ) -> "Contrasts":
        """Test some linear restrictions on the coefficients jointly.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in :meth:`t_test`, such as ``"w1 = 0, w2 = 0"``.
        use_f : bool, optional
            The F distribution rather than the chi-squared. By default, if the fit has ``use_t``.
        scalar : bool
            Return the statistic as a number, not as a 1 x 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            Its ``summary()`` has ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> res = uif.series("income ~ s(age) + educ + TVnews", voters).fit()
        >>> bool(res.wald_test("educ = 0, TVnews = 0").pvalue < 0.01)
        True
        """
        from unifinf.models.contrasts import wald_test

        use_f = self.use_t if use_f is None else use_f
        return wald_test(self._restrictions(r_matrix), self._df_inference, use_f, scalar)

    def f_test(self, r_matrix: RestrictionLike) -> "Contrasts":
        """:meth:`wald_test` with the F distribution.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> res = uif.series("income ~ s(age) + educ + TVnews", voters).fit()
        >>> bool(res.f_test("educ = TVnews").pvalue < 0.01)
        True
        """
        return self.wald_test(r_matrix, use_f=True)

    def _restrictions(self, r_matrix: RestrictionLike) -> "Restrictions":
        from unifinf.models.contrasts import Restrictions  # statsmodels is slow to import

        return Restrictions.of(r_matrix, self.params, self._cov)

    def _coefficient_frame(self) -> pd.DataFrame:
        return pd.DataFrame({"coef": self.params, "se": self.bse, "pvalue": self.pvalues})

    def _coefficient_table(self, names: list[str], alpha: float) -> Table:
        """The familiar table, for the named coefficients."""
        columns = pd.concat([self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)], axis=1)
        return coefficient_table(names, columns.loc[names].to_numpy(), alpha, use_t=self.use_t)
