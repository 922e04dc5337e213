"""Dynamic panels with fixed effects: the results."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial, wraps
from typing import Any

import numpy as np
import pandas as pd

from unifinf._checks import check_integer, check_share
from unifinf._typing import At, DataLike, Facts, State, TermName
from unifinf.curves.description import inference_words, term_facts
from unifinf.curves.held import term_number
from unifinf.data.formulas.parsing import parse_formula
from unifinf.data.formulas.recipe import NewRows
from unifinf.data.frames.tables import as_frame
from unifinf.exceptions import InferenceWarning, warned
from unifinf.inference.curve import Curve
from unifinf.inference.hypotheses import CurveTest
from unifinf.inference.nulls import NullModel
from unifinf.models.base import Results
from unifinf.models.curve_methods import CurveMethods
from unifinf.models.panel.analytic import truncation
from unifinf.models.panel.diagnostics import assumptions, verdicts
from unifinf.models.panel.identifiers import with_identifiers
from unifinf.models.panel.linearity import LinearityTest, linearity
from unifinf.models.panel.long_run import long_run_effects
from unifinf.models.panel.panel_data import PanelData
from unifinf.models.panel.panel_fit import PanelFit
from unifinf.models.panel.specification import MomentTest, Untestable, hansen, serial_correlation, tests_table
from unifinf.models.regression import RegressionMethods, RegressionModel
from unifinf.report.summary import Column, Summary, Table, coefficient_table
from unifinf.rows.blocks import only_block

_CORRECTIONS = {"jackknife": "half-panel jackknife", "pooled": "pooled jackknife"}
_UNBOUNDED = "A unit root is not rejected, so the data set no bound on the long-run effects."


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

    @cached_property
    def rsquared_within(self) -> float:
        """The squared correlation of the outcome with the regressors' part of the fit, both less the effects.

        This is the within R-squared of Stata's xtreg. For least squares it is the share explained of the
        variance that the effects leave, and for any estimator it lies between 0 and 1.
        """
        problem = self._panel.problem
        outcome = problem.within(problem.rows.y[:, None].copy())[:, 0]
        fitted = outcome - only_block(self._solution.estimate.blocks).resid
        if not outcome.any():
            return np.nan
        return min(float((outcome @ fitted) ** 2 / (outcome @ outcome) / max(fitted @ fitted, 1e-300)), 1.0)

    @property
    def rsquared(self) -> float:
        """The same as `rsquared_within`, so that every table of results shows one R-squared."""
        return self.rsquared_within

    @property
    def rsquared_adj(self) -> float:
        """The within R-squared, adjusted for the number of coefficients beside the effects."""
        assert self._panel.problem.effects is not None
        return 1 - (1 - self.rsquared) * (self.nobs - self._panel.problem.effects.rank) / self.df_resid

    @property
    def rsquared_inclusive(self) -> float:
        """The share of the outcome's variance that the regressors and the effects explain together."""
        return super().rsquared

    @property
    def method(self) -> str:
        """The estimator, named or chosen: "gmm", "within" or "iv"."""
        return str(self._fit.method) if self._fit.method in ("gmm", "iv") else "within"

    @property
    def first_stage_f(self) -> float | None:
        """With instruments: the F statistic of the worst predicted combination of the regressors.

        For GMM that leaves out the persistence, whose interval allows for weak instruments. It is None if
        nothing else is instrumented.
        """
        first_stage = self._fit.details.first_stage
        return None if first_stage is None or np.isinf(first_stage.strength) else first_stage.strength

    def serial_test(self, order: int = 2) -> MomentTest:
        """Arellano and Bond's test for serial correlation in the differenced errors.

        Every estimator here needs errors without serial correlation. Their differences are then correlated
        at order 1, and at no higher order. The test takes the entities as independent, whatever `cov_type`.

        Parameters
        ----------
        order : int
            The distance between the two differences, in periods.

        Returns
        -------
        MomentTest
            With ``statistic``, which is standard normal under the null, ``pvalue`` and ``summary()``.

        References
        ----------
        Arellano, M. and Bond, S. (1991). Some tests of specification for panel data.

        Examples
        --------
        >>> import numpy as np, unifinf as uif
        >>> rng = np.random.default_rng(0)
        >>> y = rng.normal(size=(8, 500)) + rng.normal(size=500)  # errors and effects
        >>> for t in range(1, 8):
        ...     y[t] += 0.5 * y[t - 1]
        >>> year, firm = np.indices(y.shape).reshape(2, -1)
        >>> data = {"y": y.ravel(), "firm": firm, "year": year}
        >>> model = uif.panel("y ~ lag(y)", data, entity="firm", time="year")
        >>> res = model.fit()
        >>> res.serial_test(1).pvalue < 0.05 < res.serial_test(2).pvalue
        True
        """
        problem, order = self._panel.problem, check_integer("order", order, 1)
        # The design of an instrumented fit has the first stage's fitted values, not the regressors.
        fit = replace(self._fit.details.within, coefficients=self._solution.estimate.coefficients)
        return serial_correlation(problem, fit, self._fit.entity_influences(problem), order)

    def overid_test(self) -> MomentTest:
        """Hansen's test that the instruments are valid, for the methods "gmm" and "iv".

        The statistic is the least value of the two-step GMM objective, with weights clustered by entity.

        Returns
        -------
        MomentTest
            With ``statistic``, which is chi-squared under the null, ``df``, ``pvalue`` and ``summary()``.

        References
        ----------
        Hansen, L. P. (1982). Large sample properties of generalized method of moments estimators.

        Examples
        --------
        >>> import numpy as np, unifinf as uif
        >>> rng = np.random.default_rng(0)
        >>> y = rng.normal(size=(8, 500)) + rng.normal(size=500)  # errors and effects
        >>> for t in range(1, 8):
        ...     y[t] += 0.5 * y[t - 1]
        >>> year, firm = np.indices(y.shape).reshape(2, -1)
        >>> data = {"y": y.ravel(), "firm": firm, "year": year}
        >>> model = uif.panel("y ~ lag(y)", data, entity="firm", time="year")
        >>> test = model.fit().overid_test()
        >>> test.df, test.pvalue > 0.05
        (2, True)
        """
        if self._fit.details.moments is None:
            raise Untestable(
                "The within estimator has no instruments to test. Fit with method='gmm' or 'iv'."
            )
        return hansen(self._panel.problem, self._solution.estimate, self._fit.details.moments())

    def long_run_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """What a lasting unit change in each linear regressor does to the outcome in the end.

        That is the sum of the coefficients of the regressor and its lags, over one less the persistence. If
        the outcome is a change, as in ``diff(y) ~ lag(y) + x``, it is the effect on the level. The standard
        errors are by the delta method. If a unit root is not rejected, the data set no bound on the effects:
        the intervals are then infinite, with a warning.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        pandas.DataFrame
            With a row for each regressor, and the columns coef, se, z, pvalue, lower and upper.

        Examples
        --------
        >>> import numpy as np, statsmodels.api as sm, unifinf as uif
        >>> firms = sm.datasets.grunfeld.load_pandas().data.set_index(["firm", "year"])
        >>> res = uif.panel("invest ~ lag(invest) + value", np.log(firms), time_effects=True).fit()
        >>> res.long_run_effects()[["coef", "se"]].round(2)
               coef    se
        value  0.71  0.67
        """
        frame = self._long_run(check_share("alpha", alpha))
        if frame is None:
            raise ValueError(
                "Long-run effects need another linear regressor, and lags of the outcome that enter only "
                "linearly, as in 'y ~ lag(y) + x'."
            )
        warned([_UNBOUNDED] * bool(np.isinf(frame["upper"]).any()), InferenceWarning)
        return frame

    def _long_run(self, alpha: float) -> pd.DataFrame | None:
        names = self._panel.problem.control_names
        coefficients, cov = self.params[names].to_numpy(), self.cov_params().loc[names, names].to_numpy()
        return long_run_effects(self._panel.sample, self._panel.lags, coefficients, cov, alpha)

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

        References
        ----------
        Lee, Y. (2006). Nonparametric estimation of dynamic panel models. Working paper, University of
        Michigan.

        Examples
        --------
        >>> import numpy as np, statsmodels.api as sm, unifinf as uif
        >>> firms = sm.datasets.grunfeld.load_pandas().data.set_index(["firm", "year"])
        >>> res = uif.panel("invest ~ s(lag(invest), nbins=1)", np.log(firms), time_effects=True).fit()
        >>> test = res.linearity_test()
        >>> test.df, test.reject
        (2, False)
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
        outside, strength = ", ".join(self._panel.sample.extra), self.first_stage_f
        found = self._fit.persistence
        persistence = found and f"{found.center:.3f} (95%: {found.low:.3f} to {found.high:.3f})"
        return [
            ("Method", "GMM" if name == "gmm" else "IV in first differences"),
            ("Instrumented", ", ".join(self._panel.instrumented) or "nothing"),
            ("Instruments", f"{first_stage.rank:,}" + f" (outside: {outside})" * bool(outside)),
            *([] if strength is None else [("First-stage F", f"{strength:,.1f}")]),
            *([("Persistence", persistence)] if persistence else []),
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
        """The sample and the choices made, the coefficients and long-run effects, and the tests.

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
        >>> import numpy as np, statsmodels.api as sm, unifinf as uif
        >>> firms = sm.datasets.grunfeld.load_pandas().data.set_index(["firm", "year"])
        >>> res = uif.panel("invest ~ lag(invest) + value", np.log(firms), time_effects=True).fit()
        >>> "Arellano-Bond AR(2)" in res.summary().as_text()
        True
        """
        # The level of a curve is only that of the effects, so that it is zero is not tested.
        tables, notes = self._summary_tables(alpha, basis, tests_zero=False), self._notes + self._data.notes()
        if self._fit.terms:
            notes.append("Curves are at the average effect, and at the means of any other regressors.")
        notes += assumptions(self._panel, self._fit)
        for more_tables, more_notes in (self._long_run_part(alpha), self._tests_part()):
            tables, notes = tables + more_tables, notes + more_notes
        return Summary("Dynamic Panel Results", self._facts(), tables, notes)

    def _long_run_part(self, alpha: float) -> tuple[list[Table], list[str]]:
        if (frame := self._long_run(alpha)) is None:
            return [], []
        if np.isinf(frame["upper"]).any():
            return [], [_UNBOUNDED]
        table = coefficient_table(list(frame.index), frame.to_numpy(), alpha, use_t=False)
        return [replace(table, header=["Long-run effect", *table.header[1:]])], []

    def _tests_part(self) -> tuple[list[Table], list[str]]:
        tests, notes = [], []
        wanted: list[Callable[[], MomentTest]] = [partial(self.serial_test, order) for order in (1, 2)]
        for test in wanted if self.method == "within" else [*wanted, self.overid_test]:
            try:
                tests.append(test())
            except Untestable as error:
                notes.append(str(error))
        return [tests_table(tests)] * bool(tests), verdicts(tests, self._panel) + notes

    def _column(self) -> Column:
        method = dict(self._method_facts())
        last: dict[str, object] = {name: method.get(name, "") for name in ("Method", "Instrumented")}
        tests = {"AR(2) p-value": self.serial_test, "Hansen p-value": self.overid_test}
        for name, test in tests.items() if self.method != "within" else ():
            with contextlib.suppress(Untestable):
                last[name] = test().pvalue  # type: ignore[operator]
        last["Entities"] = len(self._panel.problem.lengths)
        return self._table_column(
            method.get("Bias Correction", ""), last | {"R-squared (within)": self.rsquared_within}
        )
