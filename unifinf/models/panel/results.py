"""Dynamic panels with fixed effects: the results."""

from dataclasses import replace
from functools import cached_property, wraps
from typing import Any

import numpy as np
import pandas as pd

from unifinf._checks import check_share
from unifinf.curves import description as words
from unifinf.curves.held import held_values, new_regressors, term_number
from unifinf.curves.imse import Counts
from unifinf.curves.series_curve import SeriesCurve
from unifinf.data.formulas.parsing import parse_formula
from unifinf.data.frames.tables import as_frame
from unifinf.exceptions import DataWarning, InferenceWarning, warn
from unifinf.inference.curve import Curve
from unifinf.inference.hypotheses import CurveTest
from unifinf.models.panel.analytic import truncation
from unifinf.models.panel.diagnostics import doubts, jackknife_limits
from unifinf.models.panel.identifiers import with_identifiers
from unifinf.models.panel.linearity import linearity
from unifinf.models.panel.panel_data import NEED_ROLES, PanelData
from unifinf.models.panel.panel_effects import effects_at
from unifinf.models.panel.panel_fit import PanelRegression
from unifinf.models.panel.panel_linearity import LinearityTest
from unifinf.models.panel.panel_sample import JACKKNIVES
from unifinf.models.series.results import SeriesResults
from unifinf.report.summary import Column, Summary
from unifinf.rows.design import Design

_CORRECTIONS = {"jackknife": "half-panel jackknife", "pooled": "pooled jackknife"}


class PanelResults(SeriesResults):
    """A fitted dynamic panel. Its coefficients, residuals, effects and predictions are bias-corrected.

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
    _title = "Dynamic Panel Results"
    _data: PanelData
    _regression: PanelRegression

    @classmethod
    def _estimate(
        cls, model: Any, data: PanelData, name: str | None, small_sample: bool, counts: Counts
    ) -> "PanelResults":
        regression = PanelRegression.of(
            data.problem, data.covariance, data.estimator(name), small_sample, counts
        )
        changes, concerns = words.bin_changes(regression.terms), doubts(data, regression)
        if regression.wanted is not None:
            changes.append("The rows could not identify as many bins as were chosen, so there are fewer.")
        for notes, category in ((changes, DataWarning), (concerns, InferenceWarning)):
            for note in notes:
                warn(note, category)
        return cls(model, data, regression, False, changes + concerns)

    def _state(self) -> dict[str, Any]:
        return super()._state() | self._data.state()

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> "PanelResults":
        from unifinf.models.panel.model import DynamicPanel

        data = PanelData.restore(state)
        regression = PanelRegression.of(
            data.problem,
            replace(data.covariance, weights=state["lag_weights"]),
            data.estimator(state["bias_correction"]),
            state["small_sample"],
            state["nbins"],
        )
        return cls(DynamicPanel._detached(data), data, regression, False, state["notes"])

    @cached_property
    def _centered_effects(self) -> list[pd.Series]:
        problem, fit = self._data.problem, self._solution.fit
        assert problem.effects is not None
        fitted = Design(fit.layout, problem.rows).apply(fit.coefficients)
        return [
            pd.Series(each, index=labels.levels.rename(labels.name), name="effect")
            for each, labels in zip(
                problem.effects.by_effect(problem.rows.y - fitted), self._data.sample.absorbed
            )
        ]

    @property
    def effects(self) -> pd.Series:
        """The effect of each entity.

        A curve is at the average effect, so these average zero over the rows. In a linear formula, which
        has no intercept, they hold the level.
        """
        scaling = self._data.problem.scaling
        level = 0 if self._regression.terms else scaling.y_mean - scaling.means @ self._params.to_numpy()
        return self._centered_effects[0] + level

    @property
    def time_effects(self) -> pd.Series | None:
        """The effect of each period, with an average of zero over the rows; None if the model has none."""
        return self._centered_effects[1].copy() if len(self._centered_effects) > 1 else None

    @property
    def rsquared_within(self) -> float:
        """The share that the regressors explain of the variance which the effects leave."""
        problem = self._data.problem
        assert problem.effects is not None
        total = np.var(problem.effects.removed(problem.rows.y[None])) * self.nobs
        return 1 - self.ssr / total if total > 0 else np.nan

    @property
    def first_stage_f(self) -> float | None:
        """With ``method="iv"``: the F statistic of the worst predicted combination of the regressors."""
        first_stage = self._regression.details.first_stage
        return None if first_stage is None else first_stage.strength

    @property
    def _missing_level(self) -> float:
        """With no smooth term, nothing among the coefficients holds the mean of the outcome."""
        return 0.0 if self._regression.terms else self._data.problem.scaling.y_mean

    def predict(self, exog: Any = None) -> Any:
        """The bias-corrected fit at new values of the regressors.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            The variables of the formula, with those of curves inside their observed range. A column named
            ``"lag(y)"`` stands for that term. Effects are added if the columns of entity and time are
            there, and are otherwise at their average. By default, the rows of the fit.

        Returns
        -------
        pandas.Series
            NaN where a value is missing, and for the entities and periods that the fit left out.
        """
        if exog is None:
            return self.fittedvalues
        new = self._data.recipe.new_rows(self._identified(exog), self._data.smooths)
        values = np.where(new.complete, self._missing_level, np.nan)
        for number, (effects, unused) in enumerate(zip(self._centered_effects, self._data.unused)):
            values += effects_at(new.frame, effects, unused, new.complete, is_time=number == 1)
        # Rows that the fit left out may lie beyond its curves, and must not be refused for that.
        new = replace(new, x=tuple(np.where(np.isnan(values), np.nan, x) for x in new.x))
        values[new.complete] += new_regressors(self._solution, new) @ self._solution.coefficients
        return pd.Series(values, index=new.frame.index)

    def _identified(self, exog: Any) -> Any:
        if exog is None or isinstance(exog, pd.Series):
            return exog
        return with_identifiers(as_frame(exog), self._data.sample)

    def get_prediction(self, exog: Any = None) -> Any:
        """Bias-corrected predictions at the average effect, with pointwise errors from ``cov_params()``.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            As in :meth:`predict`.

        Returns
        -------
        statsmodels.regression.linear_model.PredictionResults
        """
        prediction = super().get_prediction(self._identified(exog))
        prediction.predicted_mean[:] += self._missing_level
        return prediction

    def linearity_test(self, term: str | int | None = None, *, alpha: float = 0.05) -> LinearityTest:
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
        number, alpha = term_number(self._regression.terms, term), check_share("alpha", alpha)
        return LinearityTest._of(linearity(self._regression, number), self._labels()[number], alpha)

    @wraps(SeriesResults.spec_test)
    def spec_test(self, spec: Any = "linear", **options: Any) -> CurveTest:
        if isinstance(spec, PanelResults):
            # Only its form is taken: the null is fitted again, by this fit's estimator on this fit's rows.
            if (theirs := spec._data.sample.outcome) != (ours := self._data.sample.outcome):
                raise ValueError(
                    f"The fit given as spec explains {theirs}, not {ours}. Use the same outcome."
                )
            terms = parse_formula(spec._data.sample.formula)
            spec = spec._data.sample.formula + " + 1" * (not terms.intercept)
        return super().spec_test(spec, **options)

    def _curve(self, term: Any, at: Any) -> Curve:
        regression = self._regression
        number = term_number(regression.terms, term)
        held = held_values(at, regression.problem, self._data.recipe, regression.terms, number)
        # A null is always fitted by the estimator itself: by least squares it would keep the bias.
        return SeriesCurve(
            regression.uncorrected, regression.center, number, held, lambda: regression.sampling, True
        )

    def _headline_tests(self, number: int, alpha: float) -> list[CurveTest]:
        """The level of a curve is only that of the effects, so that it is zero is not tested."""
        return super()._headline_tests(number, alpha)[1:]

    def _method_facts(self) -> list[tuple[str, str]]:
        name, first_stage = self._regression.method.correction, self._regression.details.first_stage
        if first_stage is None:
            correction = _CORRECTIONS.get(str(name), "none")
            if name == "analytic":
                correction = f"analytic (J = {truncation(self._data.problem)})"
            return [("Method", "within"), ("Bias Correction", correction)]
        outside = ", ".join(self._data.sample.extra)
        return [
            ("Method", "IV in first differences"),
            ("Instrumented", ", ".join(self._data.instrumented)),
            ("Instruments", f"{first_stage.rank:,}" + f" (outside: {outside})" * bool(outside)),
            ("First-stage F", f"{first_stage.strength:,.1f}"),
        ]

    def _facts(self) -> list[tuple[str, str]]:
        regression = self._regression
        inference = words.inference_words(regression.covariance, regression.method.small_sample)
        curves = [
            (name, text.replace("direct plug-in", "automatic").replace("rule of thumb", "automatic"))
            for name, text in words.term_facts(regression.terms)
        ]
        return [
            *self._data.facts(),
            ("Df Residuals", f"{self.df_resid:,}"),
            ("R-squared (within)", f"{self.rsquared_within:.3f}"),
            *self._method_facts(),
            *words.covariance_facts(regression.covariance),
            *curves,
            *[("Curve Inference", inference)] * bool(curves),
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
        summary, notes = super().summary(alpha=alpha, basis=basis), self._notes + self._data.notes()
        if self._regression.terms:
            notes.append("Curves are at the average effect, and at the means of any other regressors.")
        if self._regression.method.correction in NEED_ROLES and self._data.exogenous:
            notes.append(f"Taken as strictly exogenous: {', '.join(self._data.exogenous)}.")
        if self._regression.method.correction in JACKKNIVES:
            notes += jackknife_limits(self._data.problem.lengths, self.cov_type)
        return replace(summary, _tables=[table for table in summary._tables if table.rows], _notes=notes)

    def _flatness_pvalues(self) -> dict[str, float]:
        return super()._flatness_pvalues() if self._regression.terms else {}

    def _column(self) -> Column:
        column, method = super()._column(), dict(self._method_facts())
        facts = {name: value for name, value in column.facts.items() if value != "" and name != "R-squared"}
        facts |= {"Method": method["Method"], "Bias correction": method.get("Bias Correction", "")}
        facts |= {"Entities": len(self._data.problem.lengths), "R-squared (within)": self.rsquared_within}
        return replace(column, facts=facts)
