"""A smooth trend in time beside linear regressors, after Kim (2011)."""

import numbers
from functools import cached_property

import numpy as np

from unifinf._checks import check_choice, check_flag, check_keys, listing
from unifinf._hints import hinted, named
from unifinf._typing import Array, CovKwds, DataLike, Freq, Missing, PerRow, State
from unifinf.covariance.options import CovarianceOptions
from unifinf.data.dataset import Dataset
from unifinf.data.formulas.expressions import names_in
from unifinf.data.formulas.parsing import parse_formula
from unifinf.data.frames.tables import as_frame
from unifinf.data.sample import Sample
from unifinf.data.time.order import require_one_series
from unifinf.exceptions import DataWarning, InferenceWarning, warn
from unifinf.models.trend.bandwidth import cp_bandwidth, gcv_bandwidth
from unifinf.models.trend.error_model import ErrorModel
from unifinf.models.trend.local_polynomial import KERNELS, nearest_distances
from unifinf.models.trend.pilot import PilotFit
from unifinf.models.trend.results import TrendResults, TrendSettings
from unifinf.models.trend.slopes import Slopes
from unifinf.models.trend.time_series import TimeSeries, with_own_step
from unifinf.storage.files import register

_HAC_OPTIONS = ("maxlags", "kernel", "weights_func", "use_correction")


class LocalTrend:
    """An outcome that is linear in some regressors, plus a smooth trend in time and an autocorrelated error.

    The model is equation 1 of Kim (2011). The slopes are least squares on first differences (equation 10).
    The trend is a local linear fit to the outcome less the regressors' part (equation 15), and it carries
    the intercept.

    It takes the arguments of :func:`trend`.

    References
    ----------
    Kim, K. H. (2011). Inference of the Trend in a Partially Linear Model. Working paper.
    """

    def __init__(
        self,
        formula: str,
        data: DataLike,
        *,
        time: PerRow = None,
        bandwidth: str | float = "auto",
        kernel: str = "epanechnikov",
        subset: PerRow = None,
        freq: Freq = None,
        missing: Missing = "drop",
    ) -> None:
        if parse_formula(formula).has_shifts:
            remedy = "A trend is fitted to one series, and lags are taken before subset= applies."
            require_one_series(as_frame(data), time, f"{remedy} Pass only that series' rows as the data.")
        dataset = Dataset(formula, data, time=time, subset=subset, freq=freq, missing=missing)
        if dataset.terms.smooths:
            raise ValueError(
                "The formula of a trend takes no s(): the trend in time is implied. Write 'y ~ 1' or "
                "'y ~ x' with time=, or use series() for a curve in another variable."
            )
        self._set_up(with_own_step(dataset.sample(needs_time=True)), bandwidth, kernel)
        _warn_of_lagged_outcomes(dataset)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: DataLike,
        *,
        time: PerRow = None,
        bandwidth: str | float = "auto",
        kernel: str = "epanechnikov",
        subset: PerRow = None,
        freq: Freq = None,
        missing: Missing = "drop",
    ) -> "LocalTrend":
        """A smooth trend in time beside linear regressors, with a band that covers it at all dates at once.

        Parameters
        ----------
        formula : str
            Such as ``"diff(inflation) ~ unemployment"``, or ``"y ~ 1"`` for a pure trend.
        data : DataFrame
            One row per period, in any order.
        time : str, Series or array, optional
            By default a date or period index, else the order of the rows. Absent periods and dropped rows
            keep their place in time.
        bandwidth : {"auto", "gcv"} or float
            Half the width of the kernel's window, as a share of the time from the first row to the last.
            ``"auto"`` is 0.85 times the minimiser of Mallows' Cp, and allows for autocorrelated errors.
            ``"gcv"`` is Kim's choice, generalised cross-validation, here between 0.02 and 0.5.
            Positively autocorrelated errors drive it to the lower limit.
        kernel : {"epanechnikov", "biweight", "triweight", "tricube", "triangular", "uniform"}
        subset : str, Series or array, optional
            True for the rows to use. Lags in the formula reach beyond them.
        freq : number or str, optional
            One step of time. It is inferred by default.
        missing : {"drop", "raise"}
            What to do about rows with missing values.

        Returns
        -------
        LocalTrend

        References
        ----------
        Kim, K. H. (2011). Inference of the trend in a partially linear model. Working paper.

        Examples
        --------
        Has the flow of the Nile changed?

        >>> import statsmodels.api as sm, unifinf as uif
        >>> nile = sm.datasets.nile.load_pandas().data
        >>> res = uif.trend("volume ~ 1", nile, time="year").fit()
        >>> bool(res.spec_test("constant").pvalue < 0.05)
        True
        """
        return cls(
            formula,
            data,
            time=time,
            bandwidth=bandwidth,
            kernel=kernel,
            subset=subset,
            freq=freq,
            missing=missing,
        )

    @classmethod
    def _load(cls, state: State) -> TrendResults:
        """The results that TrendResults._state describes."""
        model = cls.__new__(cls)
        model._set_up(state["sample"], state["rule"], state["kernel"])
        if state["errors"] is not None:
            model._errors = ErrorModel.from_state(state["errors"])
        return TrendResults(model, TrendSettings(**state["choices"]))

    def _set_up(self, sample: Sample, bandwidth: str | float, kernel: str) -> None:
        self.bandwidth = _check_bandwidth(bandwidth)
        self.kernel = check_choice("kernel", kernel, KERNELS)
        self.formula = sample.formula
        self.endog_names = sample.outcome
        self.exog_names = sample.control_names
        self._sample = sample
        self._series = TimeSeries.of(sample)

    @hinted
    def fit(
        self, *, cov_kwds: CovKwds = None, bias_correction: str | None = "auto", small_sample: bool = True
    ) -> TrendResults:
        """Estimate the slopes, choose the bandwidth and fit the trend.

        Parameters
        ----------
        cov_kwds : dict, optional
            Options of the slopes' HAC covariance, as in statsmodels: ``maxlags``, ``kernel`` and
            ``use_correction``.
        bias_correction : {"auto", "jackknife", None}
            Centre bands and tests on twice the fit less the fit at the bandwidth times the root of 2;
            for a derivative, on a local polynomial of one degree more. ``"auto"`` is ``"jackknife"``.
        small_sample : bool
            True gives a studentised band that follows the errors' variance as it moves with time, and
            includes the slopes' sampling error. False gives Kim's band of constant width, from the
            subseries long-run variance, with the slopes taken as known.

        Returns
        -------
        TrendResults

        References
        ----------
        Kim, K. H. (2011). Inference of the trend in a partially linear model. Working paper.

        Examples
        --------
        The default, and the published procedure:

        >>> import statsmodels.api as sm, unifinf as uif
        >>> nile = sm.datasets.nile.load_pandas().data
        >>> round(uif.trend("volume ~ 1", nile, time="year").fit().bandwidth, 2)
        0.3
        >>> model = uif.trend("volume ~ 1", nile, time="year", bandwidth="gcv")
        >>> round(model.fit(bias_correction=None, small_sample=False).bandwidth, 2)
        0.04
        """
        check_choice("bias_correction", bias_correction, ("auto", "jackknife", None))
        small_sample = check_flag("small_sample", small_sample)
        hac = CovarianceOptions.of("HAC", cov_kwds)
        check_keys("cov_kwds of a trend", cov_kwds or {}, _HAC_OPTIONS)
        settings = TrendSettings(
            self._choose_bandwidth(small_sample),
            None if bias_correction is None else "jackknife",
            small_sample,
            self._slopes.lag_weights(hac),
            hac.kernel.title() if isinstance(hac.kernel, str) else "own kernel",
            hac.correction is not None,
        )
        self._warn_of_rare_changes()
        for note in self._series.isolation_notes():
            warn(note, DataWarning)
        return TrendResults(self, settings)

    def _warn_of_rare_changes(self) -> None:
        names = [name for name, rare in zip(self.exog_names, self._slopes.has_few_changes) if rare]
        if names:
            warn(
                f"The slope of {listing(names)} rests on a few changes from one period to the next, which it "
                "fits almost exactly. Its HAC standard error is far too small, so do not report it. Bands "
                "with small_sample=True take its error from the errors' autoregression instead.",
                InferenceWarning,
            )

    @cached_property
    def _slopes(self) -> Slopes:
        return Slopes.of(self._series)

    @cached_property
    def _partial_resid(self) -> Array:
        """The outcome less the regressors' part, in time order."""
        return self._series.y - self._slopes.coefficients @ self._series.x

    @cached_property
    def _pilot(self) -> PilotFit:
        return PilotFit.of(self._partial_resid, self._series.periods, self.kernel)

    @cached_property
    def _errors(self) -> ErrorModel:
        return ErrorModel.fit(self._pilot, self._partial_resid)

    def _choose_bandwidth(self, small_sample: bool) -> float:
        """The bandwidth as a share of the sample. It must reach from every row to at least one other."""
        values, series = self._partial_resid, self._series
        if self.bandwidth == "auto":
            # Kim's band takes the errors to be stationary, so its bandwidth does too.
            errors = self._errors if small_sample else ErrorModel(self._pilot.process)
            share = cp_bandwidth(values, series.periods, self.kernel, errors)
        elif self.bandwidth == "gcv":
            share = gcv_bandwidth(values, series.periods, self.kernel)
        else:
            share = float(self.bandwidth)
        distances = nearest_distances(series.periods)
        if not share * series.span > distances.max() * (1 + 1e-9):
            row = int(np.argmax(distances))
            raise ValueError(
                f"bandwidth={self.bandwidth!r} cannot fit a line at {series.date(row)}: the nearest other "
                f"observation is {distances[row]:.0f} of the {series.span:,} periods away. Pass a bandwidth "
                f"above {distances[row] / series.span:.3g}, or leave isolated rows out."
            )
        return share


def _warn_of_lagged_outcomes(dataset: Dataset) -> None:
    outcome = names_in(str(dataset.terms.outcome))[0].intersection(dataset.columns)
    for code in dataset.terms.regressors:
        variables, functions = names_in(code)
        if "lag" in functions and variables & outcome:
            warn(
                f"{code} is a lag of the outcome, so its changes are correlated with those of the error, and "
                "least squares on differences is inconsistent for every slope. Leave it out: the band "
                "already allows for autocorrelated errors.",
                InferenceWarning,
            )


def _check_bandwidth(bandwidth: object) -> str | float:
    if isinstance(bandwidth, str):
        return check_choice("bandwidth", bandwidth, ("auto", "gcv"))
    if isinstance(bandwidth, bool) or not isinstance(bandwidth, numbers.Real):
        raise TypeError(f"bandwidth must be 'auto', 'gcv' or a share of the sample, not {bandwidth!r}.")
    if not 0 < float(bandwidth) <= 1:
        raise ValueError(
            f"bandwidth is a share of the sample, above 0 and at most 1, not {bandwidth!r}. For a number of "
            "periods on each side, divide it by the length of the sample."
        )
    return float(bandwidth)


trend = named("trend", LocalTrend.from_formula)
register("trend", LocalTrend._load)
