"""What the models with s() terms share: series, binscatter and panel."""

import contextlib
import copy
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import pandas as pd

from unifinf._checks import check_flag, check_share, listing
from unifinf._hints import hinted
from unifinf._typing import Array, At, Bins, DataLike, Grid, State, TermName
from unifinf.covariance.sampling import Sampling
from unifinf.curves.average_slopes import SlopeVariable, average_slopes, slope_variables
from unifinf.curves.description import BASIS_NAMES
from unifinf.curves.fit import RegressionFit
from unifinf.curves.fixed_effects import FixedEffect, fixed_effects
from unifinf.curves.grid_columns import read_grid
from unifinf.curves.held import held_values, term_number
from unifinf.curves.partial_residuals import partial_residuals
from unifinf.curves.series_curve import SeriesCurve
from unifinf.curves.solution import Solution
from unifinf.data.formulas.recipe import NewRows
from unifinf.data.formulas.smooth import SmoothSpec
from unifinf.data.frames.columns import Scale
from unifinf.data.frames.tables import has_column
from unifinf.data.sample import Sample
from unifinf.estimators.estimate import FittedBlock
from unifinf.exceptions import InferenceWarning, each_warning_once, warn, warned
from unifinf.inference.hypotheses import CurveTest, bins_words
from unifinf.inference.margins import AverageSlopes
from unifinf.inference.process import Process
from unifinf.models.coefficients import Coefficients
from unifinf.models.curve_methods import CurveMethods
from unifinf.report.summary import Column, Table, pvalue
from unifinf.rows.prepared import PreparedSample

if TYPE_CHECKING:
    from statsmodels.regression.linear_model import PredictionResults

Model = TypeVar("Model", bound="RegressionModel")
T = TypeVar("T")


class RegressionModel:
    """A formula on data. The copy on ``results.model`` also knows the bins that the fit chose."""

    formula: str
    endog_names: str
    _results: "RegressionMethods | None" = None

    @classmethod
    def _without_data(cls: type[Model], sample: Sample) -> Model:
        """The model of saved results."""
        model = cls.__new__(cls)
        model.formula, model.endog_names = sample.formula, sample.outcome
        return model

    def _fitted(self, name: str) -> "RegressionMethods":
        if self._results is None:
            raise AttributeError(
                f"{name} depends on the bins, which fit() chooses. Use results.model.{name}."
            )
        return self._results

    @property
    def exog_names(self) -> list[str]:
        return list(self._fitted("exog_names").params.index)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}; see .fit()>"


def require_data(dataset: T | None) -> T:
    if dataset is None:
        raise ValueError("This model came from saved results, without its data. Build it again to refit.")
    return dataset


def require_distinct(specs: Sequence[SmoothSpec]) -> None:
    labels = [spec.label for spec in specs]
    if len(set(labels)) < len(labels):
        raise ValueError(f"The formula has {max(labels, key=labels.count)} twice. Keep one.")
    times = [spec.times for spec in specs if spec.times]
    if times and len(times) == len(specs):
        plain = replace(specs[0], times=None).label
        raise ValueError(
            f"{labels[0]} needs a curve beside it, to carry the level: write {plain} + {labels[0]}."
        )
    if len(set(times)) < len(times):
        d = max(times, key=times.count)
        raise ValueError(
            f"Two curves multiply {d}, and both hold its average effect. Write one: s(x, z):{d}."
        )


class RegressionMethods(CurveMethods, Coefficients, Generic[Model]):
    """The part of results that comes from a regression on smooth terms: its bins, fit and predictions."""

    _line: RegressionFit | None = None  # a binscatter's, if it has bins of its own

    def __init__(
        self, model: Model, data: PreparedSample, fit: RegressionFit, use_t: bool, notes: list[str]
    ) -> None:
        self._model, self._data, self._fit, self._notes = model, data, fit, notes
        self._solution, estimate, weights = fit.reported, fit.reported.estimate, fit.dependence.lag_weights
        self.nobs, self.df_resid, self.df_model = estimate.nobs, estimate.df_resid, estimate.rank - 1
        self.use_t, self.cov_type = use_t, fit.dependence.options.kind
        self.maxlags = None if weights is None else len(weights) - 1

    @property
    def model(self) -> Model:
        # Made on request: a cycle of references would keep large arrays alive until the collector runs.
        model = copy.copy(self._model)
        model._results = self
        return model

    def _regression_state(self) -> State:
        options = self._fit.dependence.options
        return {
            "sample": self._data.in_memory("Saving").storable(),
            "covariance": asdict(
                options if isinstance(options.kernel, str) else replace(options, kernel=None)
            ),
            "lag_weights": self._fit.dependence.lag_weights,
            "nbins": self._fit.counts,
            "small_sample": self._fit.small_sample,
            "use_t": self.use_t,
            "notes": self._notes,
        }

    def _per_term(self, values: Sequence[T]) -> T | dict[Hashable, T]:
        return values[0] if len(values) == 1 else dict(zip(self._labels(), values))

    @cached_property
    def _params(self) -> pd.Series:
        return pd.Series(self._solution.to_public @ self._solution.coefficients, index=self._solution.names)

    def _coefficients(self) -> pd.Series:
        return self._params

    def _coefficient_cov(self) -> Array:
        return self._solution.to_public @ self._fit.cov @ self._solution.to_public.T

    @property
    def _df_inference(self) -> float:
        return self._fit.dependence.df_inference(self._solution.estimate)

    @property
    def nbins(self) -> Bins:
        """The number of bins: a tuple for a surface, and a dict by group or by term if there are several."""
        return self._per_term([term.nbins for term in self._fit.terms])

    @property
    def knots(self) -> Any:
        """The interior knots, as ``s(x, knots=...)`` takes them, arranged like :attr:`nbins`."""
        found = []
        for term in self._fit.terms:
            edges = [
                [_on_scale(scale, bins.knots[1:-1]) for scale, bins in zip(term.scales, each)]
                for each in term.partitions
            ]
            found.append(term.by_group([each[0] if term.ndim == 1 else tuple(each) for each in edges]))
        return self._per_term(found)

    @property
    def resid(self) -> pd.Series:
        """The residuals of the rows used."""
        return self._data.per_row(self._solution.estimate.blocks, _resid, "resid")

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted values of the rows used, absorbed effects included."""
        values = partial(_fitted_values, self._solution.problem.scaling.y_mean)
        return self._data.per_row(self._solution.estimate.blocks, values, "fittedvalues")

    @property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        return self._solution.estimate.ssr

    @property
    def scale(self) -> float:
        """The residual variance."""
        return self._solution.estimate.sigma2

    @property
    def rsquared(self) -> float:
        """The share of the outcome's variance that is explained, by absorbed effects too."""
        total = self._solution.problem.scaling.y_squares
        return 1 - self.ssr / total if total > 0 else np.nan

    @property
    def rsquared_adj(self) -> float:
        """R-squared, adjusted for the number of coefficients."""
        return 1 - (1 - self.rsquared) * (self.nobs - 1) / self.df_resid

    def predict(self, exog: DataLike | None = None) -> pd.Series:
        """The fit of ``params`` at new values of the regressors.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            The variables of the formula, with those of curves inside their observed range. A column named
            ``"lag(y)"`` stands for that term. Fixed effects are added if their columns are there, and are
            otherwise at their average. By default, the rows of the fit.

        Returns
        -------
        pandas.Series
            NaN where a value is missing, and for the levels of an effect that the fit left out.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> res = uif.series("income ~ s(age) + educ", voters).fit()
        >>> res.predict({"age": [25, 45], "educ": [6, 6]}).round(1).tolist()
        [16.1, 19.8]
        """
        if exog is None:
            return self.fittedvalues
        if self._effects:
            new = self._new_rows(exog)
            return _predicted(self._solution, new, sum(each.at(new) for each in self._effects))
        solution, recipe, smooths = self._solution, self._data.recipe, self._data.smooths
        return self._data.on_new_data(lambda data: _predicted(solution, recipe.new_rows(data, smooths)), exog)

    def _new_rows(self, exog: DataLike) -> NewRows:
        return self._data.recipe.new_rows(exog, self._data.smooths)

    @cached_property
    def _effects(self) -> list[FixedEffect]:
        if self._solution.problem.effects is None:
            return []
        return fixed_effects(self._solution, self._data.in_memory("absorb"), self._left_out())

    def _left_out(self) -> Sequence[pd.Index] | None:
        """For each fixed effect, the labels in the data that have no row in the sample, if they are known."""
        return None

    def get_prediction(self, exog: DataLike | None = None) -> "PredictionResults":
        """Predictions with their pointwise standard errors, from ``cov_params()``, as in statsmodels.

        These have no correction for smoothing bias, and no small-sample calibration: for those, use
        :meth:`band`. With fixed effects, they are at the average effect, whose error alone is known.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            As in :meth:`predict`.

        Returns
        -------
        statsmodels.regression.linear_model.PredictionResults

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> res = uif.series("income ~ s(age) + educ", voters).fit()
        >>> res.get_prediction({"age": [45], "educ": [6]}).conf_int().round(1)
        array([[19. , 20.5]])
        """
        from statsmodels.regression.linear_model import PredictionResults

        weights = None
        if exog is None:
            sample = self._data.in_memory("get_prediction without new data")
            rows = sample.distinct_rows
            weights = None if sample.weights is None else sample.weights[rows]
            x = tuple(smooth.x[:, rows] for smooth in sample.smooths)
            by = tuple(None if smooth.by is None else smooth.by.codes[rows] for smooth in sample.smooths)
            times = filter(None, (smooth.spec.times for smooth in sample.smooths))
            partners = {code: sample.partners[code][:, rows] for code in times}
            frame = pd.DataFrame(index=sample.index[rows])
            new = NewRows(frame, x, by, sample.controls[:, rows], partners=partners)
        else:
            new = self._new_rows(exog)
        effects = self._solution.problem.effect_names
        if effects and (exog is None or any(has_column(new.frame, name) for name in effects)):
            warn(
                f"get_prediction is at the average of the absorbed effects ({listing(effects)}), while "
                "predict adds each row's own. Pass data without those columns to make the two agree.",
                InferenceWarning,
            )
        regressors = self._solution.regressors(new)
        mean, variance = np.full((2, len(new.frame)), np.nan)
        mean[new.complete] = values = regressors @ self._solution.coefficients + self._solution.level
        variance[new.complete] = Process(values, values, regressors, Sampling(self._fit.cov)).se ** 2
        dist = "t" if self.use_t else "norm"
        noise = self.scale if weights is None else self.scale / weights
        return PredictionResults(mean, variance, noise, self._df_inference, dist, new.frame.index)

    @property
    def _curve_fit(self) -> RegressionFit:
        """The fit behind bands and tests."""
        return self._line or self._fit

    @cached_property
    def _slope_variables(self) -> list[SlopeVariable]:
        return slope_variables(self._data.recipe, self._curve_fit.terms)

    def _average_slopes(self, variable: SlopeVariable) -> pd.DataFrame:
        """A model with a link passes that on, and one with several fits has rows for each."""
        return average_slopes(self._curve_fit, variable, self.use_t)

    @cached_property
    def _slope_frames(self) -> dict[str, pd.DataFrame]:
        return {}

    def _slopes_of(self, variables: Sequence[SlopeVariable]) -> AverageSlopes:
        for each in variables:
            if each.code not in self._slope_frames:
                self._slope_frames[each.code] = self._average_slopes(each)
        frame = pd.concat([self._slope_frames[each.code] for each in variables])
        return AverageSlopes(frame, self._fit.problem.outcome)

    def _slope_refusal(self, variable: SlopeVariable) -> str | None:
        return variable.refusal(variable.solution(self._curve_fit))

    @property
    def _reported_variables(self) -> list[SlopeVariable]:
        """For summaries and tables: those whose slope exists, and is their whole effect."""
        return [v for v in self._slope_variables if not v.companions.stuck and not self._slope_refusal(v)]

    def _reported_slopes(self) -> AverageSlopes | None:
        return self._slopes_of(self._reported_variables) if self._reported_variables else None

    @hinted
    def get_margeff(self, variable: str | None = None) -> AverageSlopes:
        """The slope of the prediction in the variable of each curve, averaged over the rows.

        This is the number to set beside a linear model's coefficient, which it equals for a straight line.
        Every term that reads the variable counts, as ``x:w`` and ``s(x):d`` do. With ``s(x, by=g)`` each
        group has its own average. The standard error includes the sampling of the regressors, and follows
        the fit's `cov_type` and `small_sample`.

        Parameters
        ----------
        variable : str, optional
            One variable alone, as ``s()`` has it; or the ``d`` of ``s(x):d``, for its average effect.

        Returns
        -------
        AverageSlopes

        References
        ----------
        Newey, W. K. and Stoker, T. M. (1993). Efficiency of weighted average derivative estimators and index
        models.

        Examples
        --------
        >>> import numpy as np, unifinf as uif
        >>> rng = np.random.default_rng(0)
        >>> x = rng.random(2000)
        >>> res = uif.series("y ~ s(x)", {"x": x, "y": x**2 + rng.normal(0, 0.1, 2000)}).fit()
        >>> res.get_margeff().margeff.round(1)
        array([1.])
        """
        chosen = [each for each in self._slope_variables if each.axis is not None]
        if variable is not None or not chosen:
            chosen = [each for each in self._slope_variables if variable in (each.code, each.name)]
            if not chosen:
                number = term_number(self._fit.terms, variable)
                chosen = [each for each in self._slope_variables if each.number == number]
        for each in chosen:
            if reason := self._slope_refusal(each):
                raise ValueError(reason + " Or name another curve's variable." * (len(chosen) > 1))
        with each_warning_once():
            caveats = [each.companions.caveat(each.term.spec.label) for each in chosen]
            warned([*filter(None, caveats), *self._curve_fit.dependence.warnings()], InferenceWarning)
            return self._slopes_of(chosen)

    def _labels(self) -> list[str]:
        return [term.spec.label for term in self._fit.terms]

    def _read_grid(self, grid: Grid, at: At, term: TermName) -> tuple[Grid, At]:
        return read_grid(grid, at, self._data.recipe, self._fit.terms, term_number(self._fit.terms, term))

    def _curve_of(self, fit: RegressionFit, term: TermName, at: At, *, refits_null: bool) -> SeriesCurve:
        number = term_number(fit.terms, term)
        held = held_values(at, fit.problem, self._data.recipe, fit.terms, number)
        return SeriesCurve(fit, number, held, refits_null=refits_null)

    def _values(self, term: TermName, group: int, most: int) -> Array:
        marginal = self._fit.terms[term_number(self._fit.terms, term)].marginals[group][0]
        if marginal.ndistinct <= most:
            return marginal.distinct()
        return marginal.order_statistics(np.linspace(0, marginal.size - 1, most).round().astype(int))

    def _rows(self, term: TermName, at: At, group: int) -> tuple[Array, Array, str]:
        fit, sample = self._fit, self._data.in_memory("points=True")
        number = term_number(fit.terms, term)
        held = held_values(at, fit.problem, self._data.recipe, fit.terms, number)
        return partial_residuals(self._solution, sample, self.resid.to_numpy(), number, held, group)

    def _summary_tables(self, alpha: float, basis: bool, *, tests_zero: bool) -> list[Table]:
        """The average slopes, whether each curve is flat or a line, and the linear coefficients."""
        alpha, controls = check_share("alpha", alpha), self._solution.problem.control_names
        names = list(self.params.index) if check_flag("basis", basis) else controls
        with each_warning_once():
            slopes, numbers = self._reported_slopes(), range(len(self._fit.terms))
            tests = [test for number in numbers for test in self._opening_tests(number, alpha, tests_zero)]
        header = ["Null hypothesis", "statistic", f"{100 * alpha:g}% critical", "p-value"]
        rows = [
            [words, f"{t.statistic:.3f}", f"{t.critical_value:.3f}", pvalue(t.pvalue)] for words, t in tests
        ]
        tables = [Table(header, rows), self._coefficient_table(names, alpha)]
        return ([slopes._table(alpha)] if slopes else []) + [table for table in tables if table.rows]

    def _opening_tests(self, number: int, alpha: float, tests_zero: bool) -> Iterator[tuple[str, CurveTest]]:
        """Zero is a null of interest only for a varying effect, and in the Legendre test of tssreg."""
        term = self._curve_fit.center.terms[number]
        label, size = term.spec.label, term.family.size / len(term.marginals)
        each = " in each group" * (term.by is not None)
        if term.spec.times or (tests_zero and term.spec.basis == "legendre"):
            yield f"{label} is zero{each}", self.sup_t_test(term=number, alpha=alpha)
        if size > 1:
            yield f"{label} is flat{each}", self.sup_t_test(term=number, alpha=alpha, reference="mean")
        if size > 2 and term.ndim == 1 and term.spec.basis == "bspline" and term.degree > 0:
            with contextlib.suppress(ValueError):  # a fit that has no such test still has a summary
                yield f"{label} is a straight line{each}", self.spec_test("linear", term=number, alpha=alpha)

    def _table_column(self, correction: str, last: Mapping[str, object]) -> Column:
        """A column of unifinf.table, which ends with these facts."""
        problem, terms = self._fit.problem, self._fit.terms
        frame, slopes = self._coefficient_frame(), self._reported_slopes()
        if slopes is not None:  # under the variable's own name, which lines it up with a linear model's
            own = slopes._coefficient_frame()
            taken = {name: f"{name} (average slope)" for name in own.index if name in frame.index}
            frame = pd.concat([own.rename(index=taken), frame])
        averaged = [each.name for each in self._reported_variables]
        facts = {
            "Curve": " + ".join(term.spec.label + f" by {term.by}" * bool(term.by) for term in terms),
            "Average slope of": ", ".join(averaged),
            "Basis": "; ".join(dict.fromkeys(BASIS_NAMES[term.spec.basis] for term in terms)),
            "Degree": "; ".join(str(term.degree) for term in terms),
            "Bins": "; ".join(bins_words(term.nbins) for term in terms if term.spec.basis != "legendre"),
            "Fixed effects": ", ".join(problem.effect_names),
            "Bias correction": correction,
            "Weights": "yes" if problem.is_weighted else "",
            "Covariance": self.cov_type,
            "Clusters": dict(self._fit.dependence.facts()).get("Clusters", ""),
            "N": self.nobs,
        }
        hidden = tuple(name for name in self.params.index if name not in problem.control_names)
        return Column(problem.outcome, frame, facts | dict(last), hidden)


def _predicted(solution: Solution, new: NewRows, effects: Array | float = 0) -> pd.Series:
    values = np.where(new.complete, solution.level, np.nan) + effects
    # Rows that the fit left out may lie beyond its curves, and must not be refused for that.
    new = replace(new, x=tuple(np.where(np.isnan(values), np.nan, x) for x in new.x))
    values[new.complete] += solution.regressors(new) @ solution.coefficients
    return pd.Series(values, index=new.frame.index)


def _resid(block: FittedBlock) -> Array:
    return block.rows.unsorted(block.resid)


def _fitted_values(mean: float, block: FittedBlock) -> Array:
    return block.rows.unsorted(block.rows.y + mean - block.resid)


def _on_scale(scale: Scale, numbers: Array) -> Array | pd.Index:
    return numbers.copy() if scale.kind == "number" else scale.labels(numbers)
