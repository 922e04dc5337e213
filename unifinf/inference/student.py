"""The one map between Student and Gaussian scales that bands, intervals and tests all use."""

import numpy as np
from scipy import special

from unifinf._typing import Array
from unifinf.covariance.sampling import long_side
from unifinf.inference.process import Process

# The expansion of a Student quantile in powers of 1 / df (Abramowitz and Stegun 1964, 26.7.5, and one more
# term): for each power, a divisor and a polynomial in the square of the Gaussian quantile.
_EXPANSION = (
    (1, (1,)),
    (4, (1, 1)),
    (96, (5, 16, 3)),
    (384, (3, 19, 17, -15)),
    (92160, (79, 776, 1482, -1920, -945)),
    (368640, (27, 339, 930, -1782, -765, 17955)),
)


def student_quantile(gaussian: float, df: Array) -> Array:
    """The Student quantiles with the tail probability of a Gaussian one. Infinite at zero df."""
    result = np.full(len(df), np.inf)
    # From here on the expansion is good to ten digits, and far faster than inverting the distribution.
    many = df >= 10 * (gaussian**2 + 5)
    few = (df > 0) & ~many
    terms = np.array([np.polyval(powers, gaussian**2) / divisor for divisor, powers in _EXPANSION])
    result[many] = gaussian * np.polyval(terms[::-1], 1 / df[many])
    result[few] = -special.stdtrit(df[few], special.ndtr(-gaussian))
    return result


def half_width(process: Process, gaussian: float, uniform: bool = False) -> Array:
    """How far an interval reaches from the centre, for a Gaussian critical value."""
    bounded = process.df > 0
    return student_quantile(gaussian, process.df) * np.where(
        bounded, process.scale if uniform else process.se, 1.0
    )


def reach(process: Process, gaussian: float, uniform: bool = False) -> tuple[Array, Array]:
    """How far an interval reaches below and above the centre.

    On the side of the errors' long tail it solves T^2 = t^2 (1 + |tilt| T), as Wilson's (1927) does. A
    band's allowance for bias is so many standard errors, whatever the degrees of freedom.
    """
    allowance, tilt = process.sampling.allowance * uniform, process.precision.tilt
    below = above = half_width(process, gaussian - allowance, uniform)
    if np.any(tilt):
        t = np.where(process.df > 0, student_quantile(gaussian - allowance, process.df), 0)
        longer = below * long_side(tilt, t)
        below, above = np.where(tilt < 0, longer, below), np.where(tilt > 0, longer, above)
    return below + allowance * process.scale, above + allowance * process.scale


def limits(process: Process, gaussian: float, uniform: bool = False) -> tuple[Array, Array]:
    """The lower and the upper ends of the intervals."""
    if process.link is None:
        below, above = reach(process, gaussian, uniform)
        return process.center - below, process.center + above
    first, second = map(process.link.family.limit, limits(process.link.source, gaussian, uniform))
    return np.minimum(first, second), np.maximum(first, second)


def rounding_error(center: Array) -> float:
    """Differences this small mean nothing, as at a reference point, where the error is exactly zero."""
    return 1e-11 * float(np.abs(center[np.isfinite(center)]).max(initial=0))


def gaussian_scores(process: Process, null: Array) -> Array:
    """Studentized distances from the null, as the Gaussian values with the same tail probabilities."""
    if process.link is not None:
        index, family = process.link
        return gaussian_scores(index, family.index(null)) * np.sign(family.response(index.center).slope)
    gap, se, df = process.center - null, process.scale, process.df
    certain = np.where(np.abs(gap) <= rounding_error(process.center), 0, np.copysign(np.inf, gap))
    scores = np.where(df > 0, np.divide(gap, se, out=certain, where=se > 0), 0)
    student = np.isfinite(df) & (df > 0) & np.isfinite(scores)
    allowed = np.clip(scores, -process.sampling.allowance, process.sampling.allowance)
    scores -= allowed
    scores /= np.sqrt(1 + np.maximum(-process.precision.tilt * np.where(student, scores, 0), 0))
    t, df = np.abs(scores[student]), df[student]
    tail = special.stdtr(df, -t)
    far_out = np.sqrt(df * np.log1p(t**2 / df)) * (8 * df + 1) / (8 * df + 3)  # Wallace (1959)
    scores[student] = np.copysign(np.where(tail > 1e-300, -special.ndtri(tail), far_out), scores[student])
    return scores + allowed
