"""Series regression: the results."""

from typing import ClassVar

from unifinf._typing import At, Facts, State, TermName
from unifinf.covariance.dependence import Dependence
from unifinf.covariance.kinds import dependence_of
from unifinf.covariance.options import CovarianceOptions
from unifinf.curves.bias import Correction
from unifinf.curves.bin_choice import BinChoice
from unifinf.curves.description import inference_words, term_facts
from unifinf.curves.fit import SeriesFit
from unifinf.estimators.estimate import Estimator
from unifinf.estimators.least_squares import LeastSquares
from unifinf.inference.curve import Curve
from unifinf.models.base import Results
from unifinf.models.regression import RegressionMethods
from unifinf.report.summary import Column, Summary
from unifinf.rows.prepared import PreparedSample
from unifinf.rows.problem import Problem


def fit_state(fit: SeriesFit) -> State:
    """The choices from which `restored_fit` makes the same fit again."""
    return {
        "lag_weights": fit.dependence.lag_weights,
        "nbins": fit.counts,
        "degrees": list(fit.choice.degrees.items()),
        "allowances": list(fit.choice.allowances.items()),
        "bias_correction": fit.correction.name,
        "curve": fit.correction.spline,
    }


def saved_choices(data: PreparedSample, state: State) -> tuple[Dependence, BinChoice]:
    dependence = dependence_of(CovarianceOptions(**state["covariance"]), data.units, state["lag_weights"])
    allowances, degrees = (dict(state.get(name, ())) for name in ("allowances", "degrees"))
    return dependence, BinChoice(state["nbins"], allowances, degrees=degrees)


def restored_fit(
    data: PreparedSample, problem: Problem, state: State, estimator: Estimator | None = None
) -> SeriesFit:
    dependence, choice = saved_choices(data, state)
    correction = Correction(state["bias_correction"], state["curve"])
    return SeriesFit.of(
        estimator or LeastSquares(), problem, dependence, correction, state["small_sample"], choice
    )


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
        return self._regression_state() | fit_state(self._fit)

    def _curve(self, term: TermName, at: At) -> Curve:
        return self._curve_of(self._fit, term, at, refits_null=self._fit.small_sample)

    @property
    def _correction_words(self) -> str:
        return self._fit.correction.words if self._fit.is_corrected else "none"

    def _curve_facts(self) -> Facts:
        return term_facts(self._fit.terms)

    def _fit_facts(self) -> Facts:
        return [("R-squared", f"{self.rsquared:.3f}")]

    def _facts(self) -> Facts:
        return [
            *self._data.facts(),
            ("Df Residuals", f"{self.df_resid:,}"),
            *self._fit_facts(),
            *self._fit.dependence.facts(),
            *self._curve_facts(),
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

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> res = uif.series("income ~ s(age) + educ", voters).fit()
        >>> latex = res.summary(alpha=0.1).as_latex()
        """
        tables, notes = self._summary_tables(alpha, basis, tests_zero=True), self._notes + self._data.notes()
        if self._fit.problem.control_names or len(self._fit.terms) > 1:
            notes.append("Curves are at the means of the other regressors.")
        return Summary(self._title, self._facts(), tables, notes)

    def _column(self) -> Column:
        return self._table_column(self._correction_words, {"R-squared": self.rsquared})
