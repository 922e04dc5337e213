"""The natural rate: the level of one regressor at which the expected outcome is zero."""

from dataclasses import replace

import numpy as np
from scipy import sparse, special

from unifinf._linalg import dense
from unifinf._typing import Array, Orders, Seed
from unifinf.exceptions import InferenceWarning, warn
from unifinf.inference.band import Band, make_band
from unifinf.inference.curve import Curve, DerivedCurve
from unifinf.inference.evaluation import Request, evaluate
from unifinf.inference.process import Process
from unifinf.inference.student import student_quantile


class NaturalRate(DerivedCurve):
    """The rate, level - curve / slope, with its error by the delta method (Kim 2011, equation 24).

    `source` is the expected outcome with the regressor at `level`. `slope` is the regressor's long-run
    slope, whose estimation error is `weights` times the source's Gaussian vector.
    """

    def __init__(self, source: Curve, name: str, level: float, slope: float, weights: Array) -> None:
        super().__init__(source)
        self.label = self.outcome = f"natural rate of {name}"
        self.name, self.level, self.slope = name, level, slope
        self.entries = np.flatnonzero(weights)
        self.weights = weights[self.entries]

    def evaluate(self, points: Array, deriv: Orders, group: int = 0) -> Process:
        outcome = self.source.evaluate(points, deriv, group)
        distance = -outcome.center / self.slope
        count = len(self.entries)
        places = np.repeat(np.arange(len(outcome)), count), np.tile(self.entries, len(outcome))
        values = np.outer(distance, self.weights).ravel()
        of_slope = sparse.csr_array((values, places), shape=outcome.matrix.shape)
        loadings = (outcome.matrix + of_slope) / -self.slope
        estimate = self.level - outcome.estimate / self.slope
        sampling = outcome.sampling
        if sampling.unit is not None:
            sampling = replace(sampling, unit=sampling.unit / abs(self.slope))
        return Process(estimate, self.level + distance, loadings, sampling)


def rate_band(rate: NaturalRate, request: Request, alpha: float, nsims: int, rng: Seed) -> Band:
    """The rate's band: Fieller's, unless the slope is taken as known."""
    if rate.slope == 0:
        raise ValueError(f"The slope of {rate.name} is zero, so no level of it brings the outcome to zero.")
    evaluation = evaluate(rate, request)
    band = make_band(evaluation, alpha, nsims, rng)
    process, (part,) = evaluation.process, evaluation.parts
    if process.sampling.unit is not None:
        return band
    with_slope = dense(process.sampling.cov[:, rate.entries]) @ rate.weights
    relative_variance = with_slope[rate.entries] @ rate.weights / rate.slope**2
    relative_cov = process.matrix @ with_slope / rate.slope
    frame = band.to_frame()
    for prefix, gaussian in (("", band.critical_value), ("pointwise_", -special.ndtri(alpha / 2))):
        quantile = student_quantile(gaussian, process.df)
        limits = process.center + fieller(process.se, relative_variance, relative_cov, quantile)
        frame[f"{prefix}lower"], frame[f"{prefix}upper"] = limits[:, part.given_order]
    if unbounded := np.isinf(frame["upper"]).sum():
        where = "" if unbounded == len(frame) else f" at {unbounded:,} of its {len(frame):,} points"
        slope = "slope" if len(rate.entries) == 1 else "long-run slope"
        needed = student_quantile(band.critical_value, process.df).max()
        warn(
            f"The {slope} of {rate.name} is too weak to bound the natural rate: it is {rate.slope:.3g}, "
            f"which lies {relative_variance**-0.5:.1f} standard errors from zero, and this band needs "
            f"{needed:.1f}. The band is unbounded{where}. A fit with "
            "small_sample=False takes the slope as known, and so hides this.",
            InferenceWarning,
        )
    return replace(band, _frame=frame)


def fieller(se: Array, relative_variance: float, relative_cov: Array, quantile: Array) -> Array:
    """Fieller's limits, as distances from the estimated rate: the d that a t test does not reject.

    At a distance d the fitted outcome over the slope is d, with the variance se^2 - 2 d relative_cov + d^2
    relative_variance. `relative_variance` is the slope's variance over its square, and `relative_cov` its
    covariance with the rate over the slope. Where the slope itself is not significant at `quantile`, both
    limits are infinite.
    """
    curvature = 1 - quantile**2 * relative_variance
    bounded = curvature > 0
    curvature = np.where(bounded, curvature, 1)
    middle = -(quantile**2) * relative_cov / curvature
    reach = np.where(bounded, np.sqrt(middle**2 + (quantile * se) ** 2 / curvature), np.inf)
    return np.array([middle - reach, middle + reach])
