"""The natural rate: the level of one regressor at which the expected outcome is zero."""

from dataclasses import dataclass, replace
from functools import wraps
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse, special

from unifinf._linalg import dense
from unifinf._typing import Array, KnownCurve, Orders, Seed, Sparse
from unifinf.exceptions import InferenceWarning, warn
from unifinf.inference.band import Band, make_band
from unifinf.inference.curve import DerivedCurve
from unifinf.inference.evaluation import Request, evaluate
from unifinf.inference.grid import values_at
from unifinf.inference.process import Process
from unifinf.inference.simulation import null_law
from unifinf.inference.student import student_quantile
from unifinf.models.trend.trend_curve import TrendCurve
from unifinf.report import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class NaturalRate(DerivedCurve):
    """The rate, level - curve / slope, with its error by the delta method (Kim 2011, equation 24).

    `source` is the expected outcome with the regressor at `level`. `slope` is the regressor's long-run
    slope, whose estimation error is `weights` times the source's Gaussian vector.
    """

    def __init__(self, source: TrendCurve, name: str, level: float, slope: float, weights: Array) -> None:
        super().__init__(source)
        self.label = self.outcome = f"natural rate of {name}"
        self.name, self.level, self.slope = name, level, slope
        self.nblocks = len(source.regressors)
        self.entries = np.flatnonzero(weights)
        self.weights = weights[self.entries]

    def evaluate(self, points: Array, deriv: Orders, group: int = 0) -> Process:
        outcome = self.source.evaluate(points, deriv, group)
        distance = -outcome.center / self.slope
        loadings = (outcome.matrix + self.slope_loadings(distance, outcome.matrix.shape)) / -self.slope
        estimate = self.level - outcome.estimate / self.slope
        sampling = outcome.sampling
        if sampling.unit is not None:
            sampling = replace(sampling, unit=sampling.unit / abs(self.slope))
        return Process(estimate, self.level + distance, loadings, sampling)

    def without_slopes(self, loadings: Sparse) -> Sparse:
        """The loadings, with the errors of all slopes taken out."""
        return loadings @ sparse.diags(1.0 * (np.arange(loadings.shape[1]) < self.nblocks))

    def slope_loadings(self, distances: Array, shape: tuple[int, int]) -> Sparse:
        """The loadings of the slope's error times each distance."""
        places = np.repeat(np.arange(shape[0]), len(self.entries)), np.tile(self.entries, shape[0])
        return sparse.csr_array((np.outer(distances, self.weights).ravel(), places), shape=shape)


@dataclass(frozen=True, eq=False, repr=False)
class UnboundedBand(Band):
    """A rate's band that lacks limits at some or all dates. It may still rule out an interval at each."""

    _cause: str = ""

    def covers(self, f: KnownCurve) -> bool:
        frame = self._frame
        values = values_at(f, frame.index, "f")
        excluded = (frame["excluded_lower"] < values) & (values < frame["excluded_upper"])
        return super().covers(f) and not excluded.any()

    @wraps(Band.plot)
    def plot(self, **options: Any) -> "Figure":
        figure = super().plot(**options)
        found = self._frame["excluded_lower"].notna().any()
        rest = "The hatched values are" if found else "Without limits, no value is"
        plots.footnote(options.get("ax") or figure.axes[0], f"{self._cause} {rest} ruled out.")
        return figure


def rate_band(
    rate: NaturalRate, request: Request, alpha: float, nsims: int, rng: Seed, *, at_limits: bool
) -> Band:
    """The rate's band: Fieller's, unless the slope is taken as known.

    With `at_limits` the degrees of freedom are those of the tests at the band's limits. Without, they are
    those at the estimate, as in the fits that version 0.1 saved.
    """
    if rate.slope == 0:
        raise ValueError(f"The slope of {rate.name} is zero, so no level of it brings the outcome to zero.")
    evaluation = evaluate(rate, request)
    band = make_band(evaluation, alpha, nsims, rng)
    process, (part,) = evaluation.process, evaluation.parts
    if process.sampling.unit is not None:
        return band
    with_slope = dense(process.sampling.cov[:, rate.entries]) @ rate.weights
    relative_variance = with_slope[rate.entries] @ rate.weights / rate.slope**2
    moments = process.se, relative_variance, process.matrix @ with_slope / rate.slope
    critical_value, df = band.critical_value, process.df
    if at_limits:
        # A weak slope puts the estimate far out, where the slope's error makes all dates move together.
        # The true rate may lie among the data, where they do not, and the supremum is larger.
        known_slopes = replace(process, loadings=rate.without_slopes(process.matrix))
        law = null_law(known_slopes, evaluation.segments, nsims=nsims, rng=rng)
        critical_value = max(critical_value, law.critical_value(alpha))
        df = _df_at_limits(rate, process, moments, critical_value)
    quantile = student_quantile(critical_value, df)
    pointwise = student_quantile(-special.ndtri(alpha / 2), df)
    limits = {"": fieller(*moments, quantile), "pointwise_": fieller(*moments, pointwise)}
    if unbounded := np.isinf(limits[""][1]).sum():
        limits["excluded_"] = excluded(*moments, quantile)
    frame = band.to_frame().assign(df=df[part.given_order])
    for prefix, distances in limits.items():
        frame[f"{prefix}lower"], frame[f"{prefix}upper"] = (process.center + distances)[:, part.given_order]
    band = replace(band, _frame=frame, critical_value=critical_value)
    if not unbounded:
        return band
    slope = f"{'slope' if len(rate.entries) == 1 else 'long-run slope'} of {rate.name}"
    t, needed = relative_variance**-0.5, quantile.max()
    where = "" if unbounded == len(frame) else f" at {unbounded:,} of its {len(frame):,} points"
    warn(
        f"The {slope} is too weak to bound the natural rate: it is {rate.slope:.3g}, which lies {t:.1f} "
        f"standard errors from zero, and this band needs {needed:.1f}. The band is unbounded{where}. A fit "
        "with small_sample=False takes the slope as known, and so hides this.",
        InferenceWarning,
    )
    cause = f"The {slope} is too weak to bound the rate: |t| = {t:.1f}, and the band needs {needed:.1f}."
    return UnboundedBand(**vars(band), _cause=cause)


def _df_at_limits(
    rate: NaturalRate, process: Process, moments: tuple[Array, float, Array], critical_value: float
) -> Array:
    """The lesser degrees of freedom of the tests at the two limits.

    The farther a level is from the data, the more of its test's variance is the slope's. So the limits are
    first found with the slope's degrees of freedom, which alone decide at infinity.
    """
    of_slope = rate.slope_loadings(np.ones(len(process)), process.matrix.shape)
    far_out = replace(process, loadings=of_slope).df
    first = fieller(*moments, student_quantile(critical_value, far_out))
    if np.isinf(first).any():
        return far_out
    moved = (process.matrix - rate.slope_loadings(d, of_slope.shape) / rate.slope for d in first)
    return np.min([replace(process, loadings=loadings).df for loadings in moved], axis=0)


def fieller(se: Array, relative_variance: float, relative_cov: Array, quantile: Array) -> Array:
    """Fieller's limits, as distances from the estimated rate: the d that a t test does not reject.

    At a distance d the fitted outcome over the slope is d, with the variance se^2 - 2 d relative_cov + d^2
    relative_variance. `relative_variance` is the slope's variance over its square, and `relative_cov` its
    covariance with the rate over the slope. Where the slope itself is not significant at `quantile`, both
    limits are infinite.
    """
    roots = _roots(se, relative_variance, relative_cov, quantile)
    return np.where(quantile**2 * relative_variance < 1, roots, [[-np.inf], [np.inf]])


def excluded(se: Array, relative_variance: float, relative_cov: Array, quantile: Array) -> Array:
    """Where Fieller's limits are infinite, the interval of distances that the test rejects. NaN if none."""
    roots = _roots(se, relative_variance, relative_cov, quantile)
    return np.where(quantile**2 * relative_variance > 1, roots, np.nan)


def _roots(se: Array, relative_variance: float, relative_cov: Array, quantile: Array) -> Array:
    """The two distances at which the t statistic equals the quantile. NaN if it never does."""
    with np.errstate(divide="ignore", invalid="ignore"):
        curvature = 1 - quantile**2 * relative_variance
        middle = -(quantile**2) * relative_cov / curvature
        reach = np.sqrt(middle**2 + (quantile * se) ** 2 / curvature)
        return np.array([middle - reach, middle + reach])
