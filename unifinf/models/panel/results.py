"""Dynamic panels with fixed effects: the results."""

from functools import wraps
from typing import Any

import numpy as np
import pandas as pd

from unifinf._checks import check_share
from unifinf._typing import At, DataLike, Facts, State, TermName
from unifinf.curves.description import inference_words, term_facts
from unifinf.curves.held import term_number
from unifinf.data.formulas.parsing import parse_formula
from unifinf.data.formulas.recipe import NewRows
from unifinf.data.frames.tables import as_frame
from unifinf.inference.curve import Curve
from unifinf.inference.hypotheses import CurveTest
from unifinf.inference.nulls import NullModel
from unifinf.models.base import Results
from unifinf.models.curve_methods import CurveMethods
from unifinf.models.panel.analytic import truncation
from unifinf.models.panel.diagnostics import jackknife_limits
from unifinf.models.panel.identifiers import with_identifiers
from unifinf.models.panel.linearity import LinearityTest, linearity
from unifinf.models.panel.panel_data import NEED_ROLES, PanelData
from unifinf.models.panel.panel_fit import PanelFit
from unifinf.models.panel.panel_sample import JACKKNIVES
from unifinf.models.regression import RegressionMethods, RegressionModel
from unifinf.report.summary import Column, Summary

_CORRECTIONS = {"jackknife": "half-panel jackknife", "pooled": "pooled jackknife"}


class PanelResults(RegressionMethods, Results):
    """A fitted dynamic panel. Its coefficients, residuals, effects and predictions are bias-corrected.

    It also has the bands, tests, predictions and coefficient methods of :class:`SeriesResults`.

    Attributes
    ----------
    model : DynamicPanel
    nobs, df_resid, df_model : int
        The degrees of freedom count the effects.
    cov_type : str
    maxlags : int or None
        The lags of a HAC covariance, given or chosen.
    """

    _kind = "panel"
    _fit: PanelFit

    def __init__(self, model: RegressionModel, panel: PanelData, fit: PanelFit, notes: list[str]) -> None:
        super().__init__(model, panel.prepared, fit, False, notes)
        self._panel = panel

    def _state(self) -> State:
        return (
            self._regression_state()
            | {"bias_correction": self._fit.method, "curve": None}
            | self._panel.state()
        )

    @property
    def effects(self) -> pd.Series:
        """The effect of each entity.

        A curve is at the average effect, so these average zero over the rows. In a linear formula, which
        has no intercept, they hold the level.
        """
        scaling = self._panel.problem.scaling
        level = 0 if self._fit.terms else scaling.y_mean - scaling.means @ self._params.to_numpy()
        return self._effects[0].values + level

    @property
    def time_effects(self) -> pd.Series | None:
        """The effect of each period, with an average of zero over the rows; None if the model has none."""
        return self._effects[1].values.copy() if len(self._effects) > 1 else None

    @property
    def rsquared_within(self) -> float:
        """The share that the regressors explain of the variance which the effects leave."""
        problem = self._panel.problem
        assert problem.effects is not None
        total = np.var(problem.effects.removed(problem.rows.y[None])) * self.nobs
        return 1 - self.ssr / total if total > 0 else np.nan

    @property
    def first_stage_f(self) -> float | None:
        """With ``method="iv"``: the F statistic of the worst predicted combination of the regressors."""
        first_stage = self._fit.details.first_stage
        return None if first_stage is None else first_stage.strength

    def _left_out(self) -> list[pd.Index]:
        return self._panel.unused

    def _new_rows(self, exog: DataLike) -> NewRows:
        is_row = isinstance(exog, pd.Series)
        return super()._new_rows(exog if is_row else with_identifiers(as_frame(exog), self._panel.sample))

    def linearity_test(self, term: TermName = None, *, alpha: float = 0.05) -> LinearityTest:
        """The Wald test that a curve is a straight line (Lee's Remark 3.5).

        It weighs all the coefficients, those of sparse tails too. ``spec_test("linear")`` tests the same
        null by the largest distance from a line, and can be trimmed.

        Parameters
        ----------
        term : str or int, optional
            Which smooth term. Needed only if there are several.
        alpha : float
            The level of the critical value.

        Returns
        -------
        LinearityTest
            With ``statistic``, ``pvalue``, ``critical_value``, ``df`` and ``summary()``.
        """
        number, alpha = term_number(self._fit.terms, term), check_share("alpha", alpha)
        return linearity(self._fit, number, alpha)

    @wraps(CurveMethods.spec_test)
    def spec_test(self, spec: NullModel = "linear", **options: Any) -> CurveTest:
        if isinstance(spec, PanelResults):
            # Only its form is taken: the null is fitted again, by this fit's estimator on this fit's rows.
            if (theirs := spec._panel.sample.outcome) != (ours := self._panel.sample.outcome):
                raise ValueError(
                    f"The fit given as spec explains {theirs}, not {ours}. Use the same outcome."
                )
            terms = parse_formula(spec._panel.sample.formula)
            spec = spec._panel.sample.formula + " + 1" * (not terms.intercept)
        return super().spec_test(spec, **options)

    def _curve(self, term: TermName, at: At) -> Curve:
        # A null is always fitted by the estimator itself: by least squares it would keep the bias.
        return self._curve_of(self._fit, term, at, refits_null=True)

    def _method_facts(self) -> Facts:
        name, first_stage = self._fit.method, self._fit.details.first_stage
        if first_stage is None:
            correction = _CORRECTIONS.get(str(name), "none")
            if name == "analytic":
                correction = f"analytic (J = {truncation(self._panel.problem)})"
            return [("Method", "within"), ("Bias Correction", correction)]
        outside = ", ".join(self._panel.sample.extra)
        return [
            ("Method", "IV in first differences"),
            ("Instrumented", ", ".join(self._panel.instrumented)),
            ("Instruments", f"{first_stage.rank:,}" + f" (outside: {outside})" * bool(outside)),
            ("First-stage F", f"{first_stage.strength:,.1f}"),
        ]

    def _facts(self) -> Facts:
        curves = [
            (name, text.replace("direct plug-in", "automatic").replace("rule of thumb", "automatic"))
            for name, text in term_facts(self._fit.terms)
        ]
        return [
            *self._panel.facts(),
            ("Df Residuals", f"{self.df_resid:,}"),
            ("R-squared (within)", f"{self.rsquared_within:.3f}"),
            *self._method_facts(),
            *self._fit.dependence.facts(),
            *curves,
            *[("Curve Inference", inference_words(self._fit))] * bool(curves),
        ]

    def summary(self, *, alpha: float = 0.05, basis: bool = False) -> Summary:
        """The sample and the choices made, the linear coefficients, and a test on each curve.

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
        # The level of a curve is only that of the effects, so that it is zero is not tested.
        tables, notes = self._summary_tables(alpha, basis, tests_zero=False), self._notes + self._data.notes()
        if self._fit.terms:
            notes.append("Curves are at the average effect, and at the means of any other regressors.")
        if self._fit.method in NEED_ROLES and self._panel.exogenous:
            notes.append(f"Taken as strictly exogenous: {', '.join(self._panel.exogenous)}.")
        if self._fit.method in JACKKNIVES:
            notes += jackknife_limits(self._panel.problem.lengths, self.cov_type)
        return Summary("Dynamic Panel Results", self._facts(), tables, notes)

    def _column(self) -> Column:
        method = dict(self._method_facts())
        last = {"Method": method["Method"], "Entities": len(self._panel.problem.lengths)}
        return self._table_column(
            method.get("Bias Correction", ""), last | {"R-squared (within)": self.rsquared_within}
        )
