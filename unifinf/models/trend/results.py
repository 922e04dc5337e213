"""A fitted trend: its slopes, its curve and the natural rate."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property, wraps
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from unifinf._checks import check_choice, check_share
from unifinf._typing import Array, At, DataLike, Grid, Seed, State, TermName, Trim
from unifinf.covariance.sampling import Sampling
from unifinf.data.sample import sample_facts
from unifinf.exceptions import InferenceWarning, warn
from unifinf.inference.band import Band
from unifinf.inference.evaluation import Request
from unifinf.inference.simulation import DEFAULT_NSIMS, DEFAULT_SEED
from unifinf.models.base import Results
from unifinf.models.coefficients import Coefficients
from unifinf.models.curve_methods import CurveMethods
from unifinf.models.trend.change_table import average_slopes
from unifinf.models.trend.local_polynomial import LocalPolynomial
from unifinf.models.trend.long_run_variance import subseries_length, subseries_variance
from unifinf.models.trend.natural_rate import NaturalRate, rate_band
from unifinf.models.trend.slopes import larger_cov
from unifinf.models.trend.smoother import AxisSmoother, Smoother
from unifinf.models.trend.steady_state import SteadyState
from unifinf.models.trend.time_series import PredictionRows, prediction_rows
from unifinf.models.trend.trend_curve import TrendCurve, calibrated_sampling, published_sampling
from unifinf.report.summary import Column, Summary, Table, number, pvalue

if TYPE_CHECKING:
    from statsmodels.regression.linear_model import PredictionResults

    from unifinf.models.trend.model import LocalTrend

# Bands warn of persistent errors if the correction for the pilot fit is over this share of their variance.
_MOST_ADDED_VARIANCE = 0.4
# The published band is simulated on at least this many blocks: period by period, in a series under 1,000.
_PUBLISHED_BLOCKS = 500


@dataclass(frozen=True)
class TrendSettings:
    """The options of a fit, once the data have settled the automatic ones. Saved files hold them by name."""

    bandwidth: float  # as a share of the sample
    bias_correction: str | None
    small_sample: bool
    lag_weights: Array  # this and the next two are of the slopes' HAC covariance
    lag_kernel: str
    use_correction: bool


class TrendResults(CurveMethods, Coefficients, Results):
    """The results of :meth:`LocalTrend.fit`.

    The coefficients are the slopes, with HAC standard errors. The curve of ``band``, ``plot`` and the
    tests is the trend plus the regressors' part, with the regressors held as ``at`` says.

    Attributes
    ----------
    bandwidth : float
        As a share of the time from the first row to the last.
    bias_correction : {"jackknife", None}
    small_sample : bool
    cov_type : str
        Always ``"HAC"``.
    maxlags : int
        Its lags, given or chosen.
    nobs : int
    """

    _kind = "trend"
    cov_type = "HAC"
    model: "LocalTrend"
    _is_time_series = True

    def __init__(self, model: "LocalTrend", settings: TrendSettings) -> None:
        self.model, self._settings = model, settings
        self.bandwidth = settings.bandwidth
        self.bias_correction = settings.bias_correction
        self.small_sample = settings.small_sample
        self.maxlags = len(settings.lag_weights) - 1
        self._sample, self._series = model._sample, model._series
        self.nobs = self._sample.nobs
        smoother = Smoother(self._series.periods, model.kernel, self.bandwidth * self._series.span)
        self._smoother = smoother if self.small_sample else replace(smoother, fewest_blocks=_PUBLISHED_BLOCKS)
        self._smoothing = AxisSmoother(self._series, self._smoother, self.bias_correction is not None)

    @cached_property
    def _fit(self) -> tuple[Array, float]:
        """The trend in time order, and its effective number of parameters: the hat matrix's trace."""
        local = LocalPolynomial(self._series.periods, self.model.kernel, self._smoother.bandwidth)
        fit, leverage = local.fit_with_leverage(self.model._partial_resid)
        return fit, float(leverage.sum())

    @property
    def trend(self) -> pd.Series:
        """The trend with the regressors at zero and no bias correction, indexed by time and in its order."""
        times = self._series.timeline.times.rename(self._series.timeline.name)
        return pd.Series(self._fit[0].copy(), index=times, name="trend")

    @property
    def resid(self) -> pd.Series:
        """The outcome less the fitted values, under the labels of the data's rows."""
        resid = self._series.in_sample_order(self.model._partial_resid - self._fit[0])
        return pd.Series(resid, index=self._sample.index)

    @property
    def fittedvalues(self) -> pd.Series:
        """The trend plus the regressors' part, under the labels of the data's rows."""
        return self._sample.y - self.resid

    @property
    def df_resid(self) -> float:  # type: ignore[override]
        """The rows less the slopes and the trend's effective number of parameters."""
        return self.nobs - len(self._series.names) - self._fit[1]

    @property
    def rsquared(self) -> float:
        """The share of the outcome's variance that the trend and the regressors account for."""
        total = float(np.var(self._sample.y))
        return 1 - float(np.mean(self.resid**2)) / total if total else math.nan

    @property
    def rsquared_adj(self) -> float:
        """R-squared, adjusted for the slopes and the trend's effective number of parameters."""
        return 1 - (1 - self.rsquared) * (self.nobs - 1) / self.df_resid

    @cached_property
    def long_run_std(self) -> float:
        """The root of the errors' long-run variance, on average over the sample.

        With ``small_sample=False`` it is that of equation 21 of Kim (2011).
        """
        if self.small_sample:
            return math.sqrt(self.model._errors.long_run_variance)
        length = subseries_length(self.nobs)
        variance = subseries_variance(self.model._partial_resid, self._series.periods, length)
        if math.isnan(variance):
            raise ValueError(
                f"No two adjacent subseries of {length} periods have data, so the subseries variance does "
                "not exist. Pass a longer freq, or fit with small_sample=True."
            )
        return math.sqrt(variance)

    def natural_rate(
        self,
        name: str,
        at: At = "mean",
        *,
        alpha: float = 0.05,
        grid: Grid = None,
        trim: Trim = 0,
        nsims: int = DEFAULT_NSIMS,
        rng: Seed = DEFAULT_SEED,
    ) -> Band:
        """The level of a regressor at which the expected outcome is zero, with its uniform band.

        The band is of Fieller's type: it carries the slope's sampling error, is not symmetric, and is
        unbounded (with a warning) if the slope is not significant at the band's own level. Its frame then
        has ``excluded_lower`` and ``excluded_upper``: the interval, if any, that is still ruled out at
        each date. Its ``se`` is the delta method's.
        A fit with ``small_sample=False`` takes the slope as known.

        The rate is that of the long run: the regressor's lags are at the same level, so that their slopes
        add up, and its differences are zero.

        Parameters
        ----------
        name : str
            The regressor, as in ``params``.
        at : {"mean", "median", "zero"} or dict
            Where the other regressors are held.
        alpha, grid, trim, nsims, rng
            As in :meth:`band`.

        Returns
        -------
        Band

        References
        ----------
        Fieller, E. C. (1954). Some problems in interval estimation.

        Kim, K. H. (2011). Inference of the trend in a partially linear model. Working paper.

        Examples
        --------
        >>> import numpy as np, statsmodels.api as sm, unifinf as uif
        >>> us = sm.datasets.macrodata.load_pandas().data.query("year < 2009").groupby("year").mean()
        >>> us["inflation"] = 100 * np.log(us["cpi"]).diff()
        >>> res = uif.trend("diff(inflation) ~ unemp", us.reset_index(), time="year").fit()
        >>> res.natural_rate("unemp", grid=[1980, 2000]).to_frame()["center"].round(1).tolist()
        [7.4, 5.1]
        """
        steady = SteadyState.of(name, self._sample.recipe.coding)
        held, means = self._held(at), self._held("mean")
        if isinstance(at, Mapping) and (held != means)[steady.tied].any():
            raise ValueError(f"at sets {name}, whose level is what is sought. Set only the other regressors.")
        steady.warn_of_handmade(name, self._series)
        level, slope = steady.level_in(held), float(self.model._slopes.coefficients @ steady.weights)
        weights = np.append(np.zeros(len(self._smoother.blocks.counts)), steady.weights)
        rate = NaturalRate(self._curve_at(steady.held(held, level)), name, level, slope, weights)
        at_limits = self.small_sample and self.model._errors.slow is not None
        request = Request(grid=grid, trim=trim)
        return self._labelled(rate_band(rate, request, alpha, nsims, rng, at_limits=at_limits))

    @wraps(CurveMethods.band)
    def band(self, term: TermName = None, **options: Any) -> Band:
        return self._labelled(super().band(term, **options), int(np.sum(options.get("deriv", 0))))

    def _labelled(self, band: Band, deriv: int = 0) -> Band:
        """The band, with integer times if the data have them, and a derivative's unit in its label."""
        frame, times = band._frame, self._series.timeline.times
        if times.dtype.kind in "iu" and (frame.index % 1 == 0).all():
            frame = frame.set_axis(frame.index.astype(times.dtype))
        unit = f", per {self._series.unit}{' squared' * (deriv == 2)}" if deriv else ""
        return replace(band, _frame=frame, _quantity=band._quantity + unit)

    def predict(self, exog: DataLike | None = None) -> pd.Series:
        """The trend plus the regressors' part, at times within the sample.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            The regressors, and the time as a column or as the index. By default, the fit's own rows.

        Returns
        -------
        pandas.Series
            NaN where a value is missing and, with a warning, before or after the sample.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> nile = sm.datasets.nile.load_pandas().data
        >>> res = uif.trend("volume ~ 1", nile, time="year").fit()
        >>> res.predict({"year": [1880, 1960]}).round().tolist()
        [1094.0, 873.0]
        """
        if exog is None:
            return self.fittedvalues
        rows = prediction_rows(exog, self._sample, self._series, self._smoothing.axis)
        return pd.Series(self._predicted(rows), index=rows.labels)

    def get_prediction(self, exog: DataLike | None = None) -> "PredictionResults":
        """Predictions with their pointwise standard errors, as in statsmodels.

        These have no bias correction and use normal quantiles: for inference on the trend, use
        :meth:`band`.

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
        >>> nile = sm.datasets.nile.load_pandas().data
        >>> res = uif.trend("volume ~ 1", nile, time="year").fit()
        >>> res.get_prediction({"year": [1880, 1960]}).se_mean.round(-1).tolist()
        [40.0, 40.0]
        """
        from statsmodels.regression.linear_model import PredictionResults

        rows = prediction_rows(exog, self._sample, self._series, self._smoothing.axis)
        variance = np.full(len(rows.labels), np.nan)
        plain = replace(self._curve(None, "zero"), smoothing=replace(self._smoothing, corrected=False))
        variance[rows.usable] = plain.variance_at(rows.times, rows.x)
        scale = float(np.sum(self.resid**2)) / self.df_resid
        return PredictionResults(self._predicted(rows), variance, scale, self.df_resid, "norm", rows.labels)

    def _predicted(self, rows: PredictionRows) -> Array:
        values = np.full(len(rows.usable), np.nan)
        trend = self._smoothing.fit(self.model._partial_resid, rows.times)
        values[rows.usable] = trend + self.params.to_numpy() @ rows.x
        return values

    def summary(self, *, alpha: float = 0.05) -> Summary:
        """The sample and the choices, the test that the trend is constant, and the slopes.

        The test is ``spec_test("constant")``. The trend's average slopes are per year for dates, and
        otherwise per unit of the time variable.

        Parameters
        ----------
        alpha : float
            One less the confidence level of the slopes' intervals.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> nile = sm.datasets.nile.load_pandas().data
        >>> res = uif.trend("volume ~ 1", nile, time="year").fit()
        >>> "1871 to 1970" in res.summary().as_text()
        True
        """
        series, alpha = self._series, check_share("alpha", alpha)
        constancy, cautions = self._constancy
        facts = [*sample_facts(self._sample), *self._facts()]
        tables = [average_slopes(self._quiet_curve(self._held("mean")), alpha)]
        tables.append(Table(["Null hypothesis", "p-value"], [["the trend is constant", pvalue(constancy)]]))
        tables += [self._coefficient_table(series.names, alpha)] if series.names else []
        return Summary("Local Linear Trend", facts, tables, [*cautions, *self._notes()])

    @cached_property
    def _constancy(self) -> tuple[float, list[str]]:
        """The p-value of a constant trend, and the test's warnings, which a summary shows as notes."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                found = self.spec_test("constant").pvalue
            except ValueError as error:  # as for a grid that is too large: the rest of the summary stands
                return math.nan, [f"The test of a constant trend could not be run. {error}"]
        return found, list(dict.fromkeys(str(w.message) for w in caught if w.category is InferenceWarning))

    def _facts(self) -> list[tuple[str, str]]:
        series, model = self._series, self.model
        facts = [("Missing Periods", f"{series.span - self.nobs:,}")] if series.span > self.nobs else []
        facts += [
            ("R-squared", f"{self.rsquared:.3f}"),
            ("Kernel", model.kernel),
            ("Bandwidth", self._bandwidth_words()),
            ("Periods Each Side", f"{self._smoother.bandwidth:,.1f}"),
            ("Bias Correction", self.bias_correction or "none"),
            ("Long-Run Std.", number(self.long_run_std)),
        ]
        if self.small_sample:
            errors = model._errors
            variance = "constant" if errors.volatility is None else "moves with time"
            facts += [
                ("Errors", f"AR({errors.short.order}), {errors.df:,.0f} df"),
                ("Error Variance", variance),
            ]
        else:
            facts += [("Errors", f"subseries of {subseries_length(self.nobs)}")]
        facts += [("Band", "studentised" if self.small_sample else "constant width")]
        if series.names:
            facts += [("Covariance Type", "HAC"), ("Lags", f"{self.maxlags} ({self._settings.lag_kernel})")]
        return facts

    def _notes(self) -> list[str]:
        series, step = self._series, self._sample.recipe.step
        notes = [note for note in series.isolation_notes() if note not in "".join(self._constancy[1])]
        if self.small_sample and self.model._errors.volatility is not None:
            local = self.long_run_std * np.sqrt(self.model._errors.relative_variances(self.nobs))
            low, high = (
                f"{number(local[j])} near {series.label(int(j))}" for j in (local.argmin(), local.argmax())
            )
            notes.append(f"The long-run std. runs from {low} to {high}, and the band follows it.")
        if step not in (None, series.timeline.step):
            notes.append(f"Lags and differences in the formula move by the step of all the data: {step}.")
        if series.names:
            count = len(self.model._slopes.periods)
            notes.append(
                f"The coefficients are least squares on {count:,} first differences. Bands and tests "
                f"{'include their sampling error' if self.small_sample else 'take them as known'}."
            )
        if (length := series.slope_unit[1]) != 1:
            notes.append(
                f"band(deriv=1) counts time in days. Multiply it by {length:.5g} to match the table."
            )
        return notes

    def _bandwidth_words(self) -> str:
        rule = self.model.bandwidth
        return f"{self.bandwidth:.3g}" + (f" ({rule})" if isinstance(rule, str) else "")

    def _column(self) -> Column:
        facts: dict[str, object] = {"Bandwidth": self._bandwidth_words(), "Kernel": self.model.kernel}
        facts |= {"Covariance": self.cov_type} if self._series.names else {}
        facts |= {"Long-run std.": self.long_run_std, "N": self.nobs, "R-squared": self.rsquared}
        return Column(self._sample.outcome, self._coefficient_frame(), facts)

    def _flatness_pvalues(self) -> dict[str, float]:
        return {"Curve is flat (p-value)": self.spec_test("constant").pvalue}

    def _coefficients(self) -> pd.Series:
        return pd.Series(self.model._slopes.coefficients, index=pd.Index(self._series.names, dtype=object))

    def _coefficient_cov(self) -> Array:
        return self.model._slopes.hac(self._settings.lag_weights, self._settings.use_correction)

    @property
    def _df_inference(self) -> float:
        return self.model._slopes.df_resid

    @cached_property
    def _variance_floor(self) -> float:
        """(1e-13 max|y|)^2, which keeps the tests on a series without noise from testing rounding errors."""
        return float(1e-13 * np.abs(self._series.y).max()) ** 2

    @cached_property
    def _sampling(self) -> Sampling:
        """The distribution of the errors' block means and of the slopes' estimation errors."""
        if not self.small_sample:
            variance = max(self.long_run_std**2, self._variance_floor)
            return published_sampling(self._smoother, variance, len(self._series.names))
        errors = self.model._errors
        cov = errors.block_covariance(self._series.periods, self._smoother.blocks)
        cov = sparse.csr_array(cov + self._variance_floor * sparse.identity(cov.shape[0]))
        if not self._series.names:
            return Sampling(cov, errors.df)
        # HAC is robust to changing variance, but is too small for a regressor that seldom changes. So the
        # slopes get the larger of it and the error model's covariance, with the degrees of freedom of
        # a Bartlett kernel, 1.5 n / (maxlags + 1).
        slopes = self.model._slopes
        larger = larger_cov(self._cov, slopes.implied_cov(errors, self._series.periods))
        return calibrated_sampling(cov, errors.df, larger, slopes.df_resid / max((self.maxlags + 1) / 1.5, 1))

    def _curve(self, term: TermName, at: At) -> TrendCurve:
        if term not in (None, 0, "trend", self._series.timeline.name):
            raise ValueError(f"This fit has one curve, the trend, and no term {term!r}. Leave term out.")
        return self._curve_at(self._held(at))

    def _values(self, term: TermName, group: int, most: int) -> Array:
        times = self._rows(term, "mean", group)[0]
        return times[np.linspace(0, len(times) - 1, min(len(times), most)).round().astype(int)]

    def _rows(self, term: TermName, at: At, group: int) -> tuple[Array, Array, str]:
        curve, timeline = self._quiet_curve(self._held(at)), self._series.timeline
        words = self._sample.outcome + ", with the regressors held" * bool(self._series.names)
        return curve.axes()[0].scale.numbers(pd.Series(timeline.times), timeline.name), curve.values, words

    def _curve_at(self, held: Array) -> TrendCurve:
        """The trend plus the regressors' part, with the regressors at the values `held`."""
        if self.small_sample:
            self._warn_if_persistent()
        return self._quiet_curve(held)

    def _quiet_curve(self, held: Array) -> TrendCurve:
        return TrendCurve(
            self._smoothing,
            self.model._partial_resid + held @ self.model._slopes.coefficients,
            self._smoothing.block_means(self._series.x) - held,
            self._sampling,
            f"trend in {self._sample.outcome}",
            dict(zip(self._series.names, held.tolist())),
        )

    def _held(self, at: At) -> Array:
        """The value at which `at` holds each regressor."""
        x = self._series.x
        means = np.array([row.mean() for row in x])
        if isinstance(at, Mapping):
            return self._sample.recipe.hold(at, means)
        if check_choice("at", at, ("mean", "median", "zero")) == "median":
            return np.median(x, axis=1)
        return means if at == "mean" else np.zeros(len(x))

    def _warn_if_persistent(self) -> None:
        errors = self.model._errors.short
        if errors.unseen <= _MOST_ADDED_VARIANCE or errors.variance <= self._variance_floor:
            return
        if isolated := self._series.isolation_notes():
            warn(f"The errors cannot be told from the trend. {isolated[0]}", InferenceWarning)
        else:
            warn(
                f"The errors are too persistent to be told from a trend in {self.nobs:,} observations. The "
                "band may be too narrow, and is not valid if they have a unit root. Consider the trend in "
                f"diff({self._sample.outcome}).",
                InferenceWarning,
            )

    def _state(self) -> State:
        errors = self.model._errors if self.small_sample else None
        return {
            "sample": self._sample.storable(),
            "rule": self.model.bandwidth,
            "kernel": self.model.kernel,
            "choices": asdict(self._settings),
            "errors": errors and errors.state(),
        }
