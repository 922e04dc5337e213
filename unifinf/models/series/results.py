"""Series regression: the results."""

from typing import ClassVar

from unifinf._typing import At, Facts, State, TermName
from unifinf.curves.description import inference_words, term_facts
from unifinf.curves.fit import SeriesFit
from unifinf.inference.curve import Curve
from unifinf.models.base import Results
from unifinf.models.regression import RegressionMethods
from unifinf.report.summary import Column, Summary


class SeriesResults(RegressionMethods, Results):
    """A fitted series regression.

    Attributes
    ----------
    model : SeriesOLS
    nobs, df_resid, df_model : int
        The degrees of freedom count absorbed effects.
    cov_type : str
    maxlags : int or None
        The lags of a HAC covariance, given or chosen.
    use_t : bool
    """

    _kind = "series"
    _title: ClassVar[str] = "Series Regression Results"
    _fit: SeriesFit

    def _state(self) -> State:
        correction = self._fit.correction
        return self._regression_state() | {"bias_correction": correction.name, "curve": correction.spline}

    def _curve(self, term: TermName, at: At) -> Curve:
        return self._curve_of(self._fit, term, at, refits_null=self._fit.small_sample)

    @property
    def _correction_words(self) -> str:
        return self._fit.correction.words if self._fit.is_corrected else "none"

    def _facts(self) -> Facts:
        return [
            *self._data.facts(),
            ("Df Residuals", f"{self.df_resid:,}"),
            ("R-squared", f"{self.rsquared:.3f}"),
            *self._fit.dependence.facts(),
            *term_facts(self._fit.terms),
            ("Bias Correction", self._correction_words),
            ("Curve Inference", inference_words(self._fit)),
        ]

    def summary(self, *, alpha: float = 0.05, basis: bool = False) -> Summary:
        """The sample and the choices made, the linear coefficients, and the tests on each curve.

        Parameters
        ----------
        alpha : float
            The level of the intervals and the critical values.
        basis : bool
            Also show the coefficients of the basis functions.

        Returns
        -------
        Summary
        """
        tables, notes = self._summary_tables(alpha, basis, tests_zero=True), self._notes + self._data.notes()
        if self._fit.problem.control_names or len(self._fit.terms) > 1:
            notes.append("Curves are at the means of the other regressors.")
        return Summary(self._title, self._facts(), tables, notes)

    def _column(self) -> Column:
        return self._table_column(self._correction_words, {"R-squared": self.rsquared})
