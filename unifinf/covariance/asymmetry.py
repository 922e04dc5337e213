"""How far the error of a likelihood's index, or of a quantile, is from normal where few rows decide it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from unifinf._typing import Array
from unifinf.covariance.independent import Heteroskedastic
from unifinf.covariance.options import CovarianceOptions
from unifinf.covariance.sampling import Loadings, Pooling, Precision, Sampling, long_side
from unifinf.estimators.check_loss import QuantileEstimate
from unifinf.estimators.estimate import Estimate, FittedBlock
from unifinf.estimators.families import Family
from unifinf.estimators.likelihood import GLMEstimate, Index, index_of
from unifinf.estimators.sparsity import ErrorLaw
from unifinf.rows.needs import Units
from unifinf.rows.strips import Strips

Rule = Callable[[Loadings, Precision], Precision]

# The share of the variance's change that the band follows. A third gives the likelihood ratio's limit to
# first order, and the whole gives about the exact limit for one event.
_FOLLOWED = 0.5
_LEAST_REAL_SHARE = 0.1
# The reach of a quantile's band is matched at this critical value, for these numbers of rows.
_TYPICAL_CRITICAL = 3.0
_ROWS = np.geomspace(1, 1e4, 40)


@dataclass(frozen=True, eq=False)
class StripInfluence:
    """How the coefficients move with each strip's scores, and the strip's weight in the Hessian."""

    strips: Strips
    matrix: Array
    weights: Array

    def moments(self, loadings: Loadings, a: Array | float = 1.0, b: Array | float = 1.0) -> Array:
        """By point, with u a strip's influence: weighted sums of u^2, |u|^3, a u^3 and b u^2."""
        result, weights = np.empty((4, len(loadings))), self.weights
        for points, block in loadings.blocks(self.matrix):
            cubes = (squares := block * block) * block
            result[:2, points] = squares @ weights, np.abs(cubes) @ weights
            result[2:, points] = cubes @ (weights * a), squares @ (weights * b)
        return result


def with_asymmetry(
    estimate: Estimate, influence: StripInfluence, is_independent: bool, sampling: Sampling
) -> Sampling:
    """A pooled sampling, with what a nonlinear estimator knows of the shape of its error."""
    assert sampling.pooling is not None
    rule: Rule = sampling.pooling.rule
    if isinstance(estimate, GLMEstimate):
        sums = partial(_information_slopes, estimate.family, estimate.index, influence.strips)
        slopes, surplus = estimate.blocks.sum(sums) / np.maximum(influence.weights, 1e-300)
        rule = IndexRule(rule, influence, slopes, surplus, estimate.is_shrunk, is_independent)
    elif isinstance(estimate, QuantileEstimate):
        rows = Heteroskedastic(CovarianceOptions("HC1"), Units()).calibrated(estimate)
        rule = partial(_of_quantile, rule, influence, estimate.errors, _reaches(estimate.errors), rows.df_at)
    return replace(sampling, pooling=Pooling(sampling.pooling.cov, rule))


def _information_slopes(family: Family, index: Index, strips: Strips, block: FittedBlock) -> Array:
    values = index_of(index, block)

    def variables(run: slice) -> list[Array]:
        slopes = block.weights[run] * family.information_slope(values[run], family.response(values[run]))
        return [slopes, slopes * block.resid[run]]

    return strips.place(block.rows).sums_of(variables)


@dataclass(frozen=True, eq=False)
class IndexRule:
    """Toward the edge of the outcome's range events are fewer, so the index is less certain than it seems.

    The mean is more certain there, and less so on the other side.
    """

    rule: Rule
    influence: StripInfluence
    slopes: Array  # by strip: of the log of the information
    surplus: Array  # by strip: the events seen over those fitted, less one
    is_shrunk: bool
    is_independent: bool
    of_mean: bool = False

    def __call__(self, loadings: Loadings, own: Precision) -> Precision:
        found = self.rule(loadings, own)
        if self.is_shrunk:  # Firth's rows raise the Hessian by the leverage, which is about 1 / df
            found = found._replace(variance=found.variance / (1 + 1 / np.maximum(own.df, 1)) ** 2)
        squares, _, cubes, surplus = self.influence.moments(loadings, self.slopes, self.surplus)
        skew = np.sqrt(found.variance) * cubes / np.maximum(squares * squares, 1e-300)
        # Overdispersed outcomes are more skewed than the family says.
        excess = np.sign(found.tilt) * np.maximum(np.abs(found.tilt) - np.abs(skew), 0)
        if self.of_mean:
            return found._replace(tilt=excess + (1 - _FOLLOWED) * skew)
        # Where the only events are Firth's, the data put no limit on how near the edge the mean lies.
        real_share = np.clip(1 + surplus / np.maximum(squares, 1e-300), _LEAST_REAL_SHARE, 1)
        found = found._replace(tilt=excess - _FOLLOWED * skew / real_share)
        return _shortened(found) if self.is_shrunk and self.is_independent else found


def _shortened(found: Precision) -> Precision:
    """With the same reach on the long side and less on the other, as a likelihood ratio's interval has.

    That is safe only where the model gives the variance: clusters or windows show too little without events.
    """
    longer = long_side(found.tilt, _TYPICAL_CRITICAL)
    shorter = np.minimum(longer, 2) ** -0.25
    return Precision(found.variance * shorter**2, found.df, _tilt(found.tilt, longer / shorter))


def _tilt(side: Array | float, ratio: Array) -> Array:
    """The inverse of `long_side` at the typical critical value, with the sign of `side`."""
    return np.sign(side) * (ratio - 1 / ratio) / _TYPICAL_CRITICAL


def _reaches(errors: ErrorLaw) -> Array:
    """How far the truth may lie below and above a quantile of so many rows, over what normality says.

    That quantile is the errors' own at a level with a beta distribution, as for an order statistic.
    """
    q, tail = errors.q, special.ndtr(-_TYPICAL_CRITICAL)
    levels = special.betaincinv(1 + q * (_ROWS - 1), 1 + (1 - q) * (_ROWS - 1), [[1 - tail], [tail]])
    found = np.abs(errors.quantiles(levels) - errors.quantiles(np.array(q)))
    ratios = found / (_TYPICAL_CRITICAL * np.sqrt(q * (1 - q) / _ROWS))
    # Close to the quantile the residuals' own spacing is noise, which the sparsity has averaged already.
    trusted = np.minimum(np.abs(levels - q) * len(errors.standardised) / (4 * errors.df), 1)
    return 1 + trusted * (ratios - 1) + _outward(errors)


def _outward(errors: ErrorLaw) -> Array:
    """A stretch with few rows beyond the quantile has a fit too near the median, and too low a sparsity too.

    So the truth may lie further out, by the score's skewness over the root of the rows behind the sparsity.
    """
    q, rows = errors.q, 2 * errors.df / max(errors.is_near.mean(), 1e-9)
    lean = _FOLLOWED * _TYPICAL_CRITICAL * (q - 0.5) / np.sqrt(q * (1 - q) * rows)
    return np.maximum([[-lean], [lean]], 0)


def _of_quantile(
    rule: Rule,
    influence: StripInfluence,
    errors: ErrorLaw,
    reaches: Array,
    rows_behind: Callable[[Loadings], Array],
    loadings: Loadings,
    own: Precision,
) -> Precision:
    found, (_, sizes, cubes, _) = rule(loadings, own), influence.moments(loadings)
    rows = np.log(np.maximum(rows_behind(loadings), 1))
    below, above = (np.interp(rows, np.log(_ROWS), each) for each in reaches)
    middle, lean = (above + below) / 2, (above - below) / 2 * cubes / np.maximum(sizes, 1e-300)
    shorter = np.maximum(middle - np.abs(lean), 1)
    ratio = np.maximum((middle + np.abs(lean)) / shorter, 1)
    df = np.where(found.df > 0, 1 / (1 / np.maximum(found.df, 1e-300) + 1 / (4 * errors.df)), 0)
    return Precision(found.variance * shorter**2, df, _tilt(lean, ratio))
