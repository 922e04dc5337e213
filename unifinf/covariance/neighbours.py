"""The sums over rows from which a variance is pooled with that of neighbours in x."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from unifinf._linalg import dense
from unifinf._typing import Array, Matrix, Sparse
from unifinf.basis.terms import Term
from unifinf.covariance.local_variance import KnownVariance, LocalVariance, ResidualSums, local_variance
from unifinf.estimators.estimate import Estimate, FittedBlock
from unifinf.rows.binned import BinnedDesign
from unifinf.rows.strips import Strips

_STRIPS = 200
# With more regressors than this in a row, a Gram matrix for each strip would cost more than a pass.
_MOST_REGRESSORS = 64


@dataclass(frozen=True, eq=False)
class Neighbours:
    """What the rows near each value of a term's variables say of the errors."""

    local: list[LocalVariance]  # along each variable
    regressors: Array  # their weighted sums, by the first variable's strips
    meat: Array  # for independent errors with those variances

    @classmethod
    def of(cls, estimate: Estimate, terms: Sequence[Term], number: int) -> "Neighbours":
        """The meat needs the variances, and so a second pass. On Dask, Gram matrices by strip save that."""
        strips = [Strips.of(terms, number, _STRIPS, axis) for axis in range(terms[number].ndim)]
        blocks, layout = estimate.blocks, estimate.layout
        by_strip = blocks.is_read_anew and len(strips) == 1 and layout.width_within() <= _MOST_REGRESSORS
        by_strips, grams = blocks.together(
            lambda: blocks.sum(partial(_strip_sums, strips)),
            lambda: blocks.sum(partial(_strip_grams, strips[0])) if by_strip else (),
        )
        regressors, *sums = by_strips
        local = [local_variance(each, ResidualSums(*found)) for each, found in zip(strips, sums)]
        if grams:
            half = _combined(local[0], grams).reshape(layout.size, layout.size)
            return cls(local, dense(regressors), half + half.T)
        meat = blocks.sum(lambda block: block.design.gram(score_variances(local, block)))
        return cls(local, dense(regressors), meat)


def _combined(local: LocalVariance, grams: tuple[Sparse, ...]) -> Array:
    if isinstance(local, KnownVariance):
        return np.ones(len(local.strips)) @ grams[0]
    a, b = local.of_weight
    return local.variance @ (a * grams[0] + b * grams[-1])


def _strip_sums(strips: list[Strips], block: FittedBlock) -> tuple[Matrix | ResidualSums, ...]:
    """The weighted regressors by the first variable's strips, then the residuals by each variable's."""
    placed = [each.place(block.rows) for each in strips]
    regressors = block.design.sums_by(placed[0].codes, placed[0].count, block.weights)
    return regressors, *(ResidualSums.of(block, each, block.total_leverage) for each in placed)


def _strip_grams(strips: Strips, block: FittedBlock) -> tuple[Sparse, ...]:
    """By the scores' variances, if those are known. Else by the squared weights, and by the weights."""
    design, codes = block.design, strips.place(block.rows).codes
    assert isinstance(design, BinnedDesign)
    if design.score_variance is not None:
        factors = [design.score_variance]
    else:
        factors = [block.weights] if design.weights is None else [design.weights**2, design.weights]
    return tuple(design.half_grams(codes, len(strips), each) for each in factors)


def score_variances(local: list[LocalVariance], block: FittedBlock) -> Array:
    """On a surface, the largest that the neighbours along any one variable show."""
    each = [variance.of_rows(block) for variance in local]
    return each[0] if len(each) == 1 else np.max(each, axis=0)
