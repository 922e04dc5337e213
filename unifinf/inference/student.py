"""The one map between Student and Gaussian scales that bands, intervals and tests all use."""

import numpy as np
from scipy import special

from unifinf._typing import Array
from unifinf.inference.process import Process

# From here on the series below is exact to rounding, and far faster than inverting the distribution.
_MANY_DF = 2000


def student_quantile(gaussian: float, df: Array) -> Array:
    """The Student quantiles with the tail probability of a Gaussian one. Infinite at zero df."""
    result = np.full(len(df), np.inf)
    many, few = df >= _MANY_DF, (df > 0) & (df < _MANY_DF)
    square, inverse = gaussian**2, 1 / df[many]
    first, second = (square + 1) / 4, (5 * square**2 + 16 * square + 3) / 96
    third = (3 * square**3 + 19 * square**2 + 17 * square - 15) / 384
    result[many] = gaussian * (1 + inverse * (first + inverse * (second + inverse * third)))
    result[few] = -special.stdtrit(df[few], special.ndtr(-gaussian))
    return result


def half_width(process: Process, gaussian: float, uniform: bool = False) -> Array:
    """How far an interval reaches from the centre, for a Gaussian critical value."""
    bounded = process.df > 0
    return student_quantile(gaussian, process.df) * np.where(
        bounded, process.scale if uniform else process.se, 1.0
    )


def rounding_error(center: Array) -> float:
    """Differences this small mean nothing, as at a reference point, where the error is exactly zero."""
    return 1e-11 * float(np.abs(center[np.isfinite(center)]).max(initial=0))


def gaussian_scores(process: Process, null: Array) -> Array:
    """Studentized distances from the null, as the Gaussian values with the same tail probabilities."""
    gap, se, df = process.center - null, process.scale, process.df
    certain = np.where(np.abs(gap) <= rounding_error(process.center), 0, np.copysign(np.inf, gap))
    scores = np.where(df > 0, np.divide(gap, se, out=certain, where=se > 0), 0)
    student = np.isfinite(df) & (df > 0) & np.isfinite(scores)
    t, df = np.abs(scores[student]), df[student]
    tail = special.stdtr(df, -t)
    far_out = np.sqrt(df * np.log1p(t**2 / df)) * (8 * df + 1) / (8 * df + 3)  # Wallace (1959)
    scores[student] = np.copysign(np.where(tail > 1e-300, -special.ndtri(tail), far_out), scores[student])
    return scores
