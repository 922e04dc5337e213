"""Series regression: the results."""

from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from unifinf._checks import check_flag, check_share, check_size, listing
from unifinf._typing import Array
from unifinf.covariance.options import CovarianceOptions
from unifinf.curves import description as words
from unifinf.curves.fit import Method, Regression
from unifinf.curves.held import held_values, new_regressors, term_number
from unifinf.curves.series_curve import SeriesCurve
from unifinf.data.formulas.recipe import NewRows
from unifinf.data.frames.columns import Labels
from unifinf.data.frames.tables import column, has_column, is_dask
from unifinf.estimators.estimate import Fitted
from unifinf.exceptions import DataWarning, InferenceWarning, warn
from unifinf.inference.curve import Curve
from unifinf.inference.hypotheses import CurveTest, bins_words
from unifinf.inference.process import Process, Sampling
from unifinf.models.base import Results
from unifinf.models.coefficients import Coefficients
from unifinf.models.curve_methods import CurveMethods
from unifinf.report.summary import Column, Summary, Table, pvalue
from unifinf.rows.blocks import only_block
from unifinf.rows.design import Design
from unifinf.rows.prepared import InMemoryData, RegressionData

Fit = TypeVar("Fit", bound="SeriesResults")


class SeriesResults(CurveMethods, Coefficients, Results):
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

    def __init__(
        self, model: Any, data: RegressionData, regression: Regression, use_t: bool, notes: list[str]
    ) -> None:
        self._model, self._data, self._regression, self._notes = model, data, regression, notes
        self._solution, covariance = regression.estimate, regression.covariance
        fit = self._solution.fit
        self.nobs, self.df_resid, self.df_model = fit.nobs, fit.df_resid, fit.rank - 1
        self.use_t, self.cov_type = use_t, covariance.kind
        self.maxlags = None if covariance.weights is None else covariance.lags

    @classmethod
    def _fit(cls: type[Fit], model: Any, data: RegressionData, method: Method, use_t: bool) -> Fit:
        regression, notes = cls._regress(data, method)
        notes = words.bin_changes(regression.terms) + notes
        if regression.wanted is not None:
            notes.append("The values are too few for as many bins as the selector chose, so there are fewer.")
        for note in notes:
            warn(note, DataWarning)
        return cls(model, data, regression, use_t, notes)

    @classmethod
    def _regress(cls, data: RegressionData, method: Method) -> tuple[Regression, list[str]]:
        return Regression.fit(data.problem, data.covariance, method), []

    @property
    def model(self) -> Any:
        # Made on request: a cycle of references would keep large arrays alive until the collector runs.
        return self._model._attached(self)

    def _state(self) -> dict[str, Any]:
        regression = self._regression
        options = regression.covariance.options
        return {
            "sample": self._data.in_memory("Saving").storable(),
            "covariance": asdict(
                replace(options, kernel=options.kernel if isinstance(options.kernel, str) else None)
            ),
            "lag_weights": regression.covariance.weights,
            "nbins": regression.counts,
            "bias_correction": regression.method.correction,
            "small_sample": regression.method.small_sample,
            "curve": regression.method.curve,
            "use_t": self.use_t,
            "notes": self._notes,
        }

    @classmethod
    def _model_class(cls) -> Any:
        from unifinf.models.series.model import SeriesOLS

        return SeriesOLS

    @classmethod
    def _restore(cls: type[Fit], state: dict[str, Any]) -> Fit:
        model = cls._model_class()
        data = InMemoryData(state["sample"], CovarianceOptions(**state["covariance"]), model._default_degree)
        method = Method(state["bias_correction"], state["small_sample"], state["curve"])
        covariance = replace(data.covariance, weights=state["lag_weights"])
        regression = Regression.fit(data.problem, covariance, method, state["nbins"])
        return cls(model._detached(data), data, regression, state["use_t"], state["notes"])

    @cached_property
    def _params(self) -> pd.Series:
        return pd.Series(self._solution.to_public @ self._solution.coefficients, index=self._solution.names)

    def _coefficients(self) -> pd.Series:
        return self._params

    def _coefficient_cov(self) -> Array:
        return self._solution.to_public @ self._regression.cov @ self._solution.to_public.T

    @property
    def _df_inference(self) -> float:
        return self._regression.covariance.df_inference(self._solution.fit)

    def _exog(self) -> Array:
        sample, solution = self._data.in_memory("exog"), self._solution
        check_size(
            "The dense design matrix", sample.nobs * len(solution.free), "Use predict or band instead."
        )
        rows, layout = only_block(solution.problem.source), solution.fit.layout
        bases = Design(layout, rows).take(np.argsort(rows.order)).toarray()
        for number, term in enumerate(solution.terms):
            for group, basis in enumerate(term.bases):
                columns = layout.columns(number, group)
                bases[:, columns] = np.linalg.solve(basis.to_public.T, bases[:, columns].T).T
        bases[:, layout.controls] = sample.controls.T
        return bases[:, solution.free]

    @property
    def nbins(self) -> Any:
        """The number of bins: a tuple for a surface, and a dict by group or by term if there are several."""
        return self._regression.per_term([term.nbins for term in self._regression.terms])

    @property
    def knots(self) -> Any:
        """The interior knots, as ``s(x, knots=...)`` takes them, arranged like :attr:`nbins`."""
        found = []
        for term in self._regression.terms:
            edges = [
                [_on_scale(scale, bins.knots[1:-1]) for scale, bins in zip(term.scales, each)]
                for each in term.partitions
            ]
            found.append(term.by_group([each[0] if term.ndim == 1 else tuple(each) for each in edges]))
        return self._regression.per_term(found)

    @property
    def resid(self) -> Any:
        """The residuals of the rows used."""
        return self._data.per_row(self._solution.fit.blocks, lambda block: block.resid, "resid")

    @property
    def fittedvalues(self) -> Any:
        """The fitted values of the rows used, absorbed effects included."""
        values = partial(_fitted_values, self._solution.problem.scaling.y_mean)
        return self._data.per_row(self._solution.fit.blocks, values, "fittedvalues")

    @property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        return self._solution.fit.ssr

    @property
    def scale(self) -> float:
        """The residual variance."""
        return self._solution.fit.sigma2

    @property
    def rsquared(self) -> float:
        """The share of the outcome's variance that is explained, by absorbed effects too."""
        total = self._solution.problem.scaling.y_squares
        return 1 - self.ssr / total if total > 0 else np.nan

    @property
    def rsquared_adj(self) -> float:
        """R-squared, adjusted for the number of coefficients."""
        return 1 - (1 - self.rsquared) * (self.nobs - 1) / self.df_resid

    def predict(self, exog: Any = None) -> Any:
        """The fit at new values of the regressors, without bias correction.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            The variables of the formula, with x inside its observed range. A row with a missing value
            gives NaN. Absorbed effects are added if their columns are there, and are otherwise at their
            average. By default, the rows of the fit.

        Returns
        -------
        pandas.Series
        """
        if exog is None:
            return self.fittedvalues
        if is_dask(exog) and not isinstance(self._data, InMemoryData):
            from unifinf.rows.distributed.lazy import lazy_predictions

            return lazy_predictions(self._data.recipe, self._data.smooths, self._solution, exog)
        new = self._data.recipe.new_rows(exog, self._data.smooths)
        values = np.full(len(new.frame), np.nan)
        values[new.complete] = new_regressors(self._solution, new) @ self._solution.coefficients
        return pd.Series(values + self._effects_in(new.frame), index=new.frame.index)

    def _effects_in(self, frame: pd.DataFrame) -> Any:
        problem = self._solution.problem
        if problem.effects is None:
            return 0
        block = only_block(self._solution.fit.blocks)
        effects = problem.effects.by_effect(
            block.rows.y - Design.apply(block.design, self._solution.fit.coefficients)
        )
        total = np.zeros(len(frame))
        sample = self._data.in_memory("absorb")
        for labels, values in zip(sample.absorbed, effects):
            if has_column(frame, labels.name):
                given = Labels.of(column(frame, labels.name), labels.name)
                total += np.append(values, np.nan)[_known(given, labels.levels, bool(sample.dropped))]
        return total

    def get_prediction(self, exog: Any = None) -> Any:
        """Predictions with their pointwise standard errors, from ``cov_params()``, as in statsmodels.

        These have no bias correction or small-sample calibration: for those, use :meth:`band`. With
        absorbed effects, they are at the average effect, whose error alone is known.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            As in :meth:`predict`.

        Returns
        -------
        statsmodels.regression.linear_model.PredictionResults
        """
        from statsmodels.regression.linear_model import PredictionResults

        weights = None
        if exog is None:
            sample = self._data.in_memory("get_prediction without new data")
            weights = sample.weights
            by = tuple(None if smooth.by is None else smooth.by.codes for smooth in sample.smooths)
            new = NewRows(
                pd.DataFrame(index=sample.index), tuple(s.x for s in sample.smooths), by, sample.controls
            )
        else:
            new = self._data.recipe.new_rows(exog, self._data.smooths)
        effects = self._solution.problem.effect_names
        if effects and (exog is None or any(has_column(new.frame, name) for name in effects)):
            warn(
                f"get_prediction is at the average of the absorbed effects ({listing(effects)}), while "
                "predict adds each row's own. Pass data without those columns to make the two agree.",
                InferenceWarning,
            )
        regressors = new_regressors(self._solution, new)
        mean, variance = np.full((2, len(new.frame)), np.nan)
        mean[new.complete] = values = regressors @ self._solution.coefficients
        variance[new.complete] = Process(values, values, regressors, Sampling(self._regression.cov)).se ** 2
        dist = "t" if self.use_t else "norm"
        noise = self.scale if weights is None else self.scale / weights
        return PredictionResults(mean, variance, noise, self._df_inference, dist, new.frame.index)

    def _labels(self) -> list[str]:
        return [term.spec.label for term in self._regression.terms]

    def _curve(self, term: Any, at: Any) -> Curve:
        return self._curve_of(self._regression, term, at)

    def _curve_of(self, regression: Regression, term: Any, at: Any) -> SeriesCurve:
        number = term_number(regression.terms, term)
        held = held_values(at, regression.problem, self._data.recipe, regression.terms, number)
        small_sample = regression.method.small_sample
        return SeriesCurve(
            regression.estimate, regression.center, number, held, lambda: regression.sampling, small_sample
        )

    def _facts(self) -> list[tuple[str, str]]:
        regression = self._regression
        return [
            *self._data.facts(),
            ("Df Residuals", f"{self.df_resid:,}"),
            ("R-squared", f"{self.rsquared:.3f}"),
            *words.covariance_facts(regression.covariance),
            *words.term_facts(regression.terms),
            ("Bias Correction", words.correction_words(regression)),
            ("Curve Inference", words.inference_words(regression.covariance, regression.method.small_sample)),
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
        alpha, controls = check_share("alpha", alpha), self._solution.problem.control_names
        names = list(self.params.index) if check_flag("basis", basis) else controls
        tables = [self._coefficient_table(names, alpha)] if names else []
        tests = [
            test
            for number in range(len(self._regression.terms))
            for test in self._headline_tests(number, alpha)
        ]
        notes = self._notes + self._data.notes()
        if controls or len(self._regression.terms) > 1:
            notes.append("Curves are at the means of the other regressors.")
        return Summary(self._title, self._facts(), [*tables, tests_table(tests, alpha)], notes)

    def _headline_tests(self, number: int, alpha: float) -> list[CurveTest]:
        """Is the curve zero, as a moment restriction says; and does it vary at all?"""
        tests = [self.sup_t_test(term=number, alpha=alpha)]
        if self._regression.center.terms[number].family.size > len(self._regression.terms[number].marginals):
            flat = self.sup_t_test(term=number, alpha=alpha, reference="mean")
            tests.append(
                replace(flat, null=flat.null.replace("less its mean equals 0 everywhere", "is flat"))
            )
        return tests

    def _column(self) -> Column:
        regression, problem = self._regression, self._solution.problem
        terms, facts = regression.terms, dict[str, Any]()
        facts["Curve"] = " + ".join(term.spec.label + f" by {term.by}" * bool(term.by) for term in terms)
        facts["Basis"] = "; ".join(dict.fromkeys(words.BASES[term.spec.basis] for term in terms))
        facts["Degree"] = "; ".join(str(term.degree) for term in terms)
        facts["Bins"] = "; ".join(bins_words(term.nbins) for term in terms if term.spec.basis != "legendre")
        facts["Fixed effects"] = ", ".join(problem.effect_names)
        facts["Bias correction"] = words.correction_words(regression)
        facts["Weights"] = "yes" if problem.is_weighted else ""
        facts["Covariance"] = self.cov_type
        facts["Clusters"] = dict(words.covariance_facts(regression.covariance)).get("Clusters", "")
        facts |= {"N": self.nobs, "R-squared": self.rsquared}
        hidden = tuple(name for name in self.params.index if name not in problem.control_names)
        return Column(problem.outcome, self._coefficient_frame(), facts, hidden)


def tests_table(tests: list[CurveTest], alpha: float) -> Table:
    header = ["Null hypothesis", "sup-t", f"{100 * alpha:g}% crit.", "p-value"]
    rows = [[t.null, f"{t.statistic:.3f}", f"{t.critical_value:.3f}", pvalue(t.pvalue)] for t in tests]
    return Table(header, rows)


def _known(given: Labels, levels: pd.Index, rows_were_dropped: bool) -> Array:
    """Codes into a fit's levels. Where it dropped rows, such as singletons, levels may have gone too."""
    unseen = np.append(~given.levels.astype(object).isin(levels.astype(object)), False)[given.codes]
    if rows_were_dropped and unseen.any():
        warn(
            f"The fit has no effect for {given.name} = {listing(given.levels[given.codes[unseen][:1]])}, so "
            f"{unseen.sum():,} predictions are NaN. Without that column they are at the average effect.",
            DataWarning,
        )
        given = replace(given, codes=np.where(unseen, -1, given.codes))
    return given.coded_as(levels)


def _fitted_values(mean: float, block: Fitted) -> Array:
    return block.rows.y + mean - block.resid


def _on_scale(scale: Any, numbers: Array) -> Any:
    return numbers.copy() if scale.kind == "number" else scale.labels(numbers)
