"""The sampling distribution of some coefficients, and loadings that turn them into points of a curve."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from unifinf._typing import Array, Matrix, Sparse
from unifinf.covariance.influences import LazyInfluences, mapped_influences

_CHUNK_POINTS = 64


class Chunk(NamedTuple):
    """Adjacent points of a loadings matrix, dense on the few columns that they use."""

    points: slice
    columns: Array
    values: Array


def dense_chunks(matrix: Sparse) -> list[Chunk]:
    """Cut a CSR matrix into chunks, so that BLAS does the work and zeros cost little."""
    chunks, used, place = [], np.zeros(matrix.shape[1], dtype=bool), np.empty(matrix.shape[1], dtype=np.intp)
    for start in range(0, matrix.shape[0], _CHUNK_POINTS):
        bounds = matrix.indptr[start : start + _CHUNK_POINTS + 1]
        entries = slice(bounds[0], bounds[-1])
        indices = matrix.indices[entries]
        used[indices] = True
        columns = np.flatnonzero(used)
        used[columns], place[columns] = False, np.arange(len(columns))
        values = np.zeros((len(bounds) - 1, len(columns)), np.result_type(matrix.dtype, np.float32))
        values[np.repeat(np.arange(len(values)), bounds[1:] - bounds[:-1]), place[indices]] = matrix.data[
            entries
        ]
        chunks.append(Chunk(slice(start, start + len(values)), columns, values))
    return chunks


def submatrix(matrix: Matrix, entries: Array) -> Array:
    """Some rows and the same columns of a dense or a CSR matrix."""
    return matrix[entries][:, entries] if sparse.issparse(matrix) else matrix[entries[:, None], entries]


@dataclass(frozen=True)
class Loadings:
    """The matrix `chunks @ factor`, with one row per point, never formed whole."""

    chunks: list[Chunk]
    factor: Array | None = None

    def __len__(self) -> int:
        return self.chunks[-1].points.stop if self.chunks else 0

    def times(self, matrix: Array) -> "Loadings":
        return Loadings(self.chunks, matrix if self.factor is None else self.factor @ matrix)

    def blocks(self, matrix: Array) -> Iterator[tuple[slice, Array]]:
        """The product with a matrix, a few points at a time."""
        factor = self.times(matrix).factor
        assert factor is not None
        for points, columns, values in self.chunks:
            yield points, values @ factor[columns]

    def quadratic(self, matrix: Array) -> Array:
        """For each point, its row times the matrix times its row."""
        if self.factor is not None:
            matrix = self.factor @ matrix @ self.factor.T
        result = np.empty(len(self))
        for points, columns, values in self.chunks:
            result[points] = np.einsum("ij,ij->i", values @ submatrix(matrix, columns), values)
        return result


class Precision(NamedTuple):
    """What is known of the error at each of some points."""

    variance: Array
    df: Array
    # With T the truth less the estimate, in standard errors, the variance at the truth is 1 + tilt T times
    # the estimated one. Skewed errors cause that: a stretch without its large values seems precise.
    tilt: Array | float = 0.0


def long_side(tilt: Array | float, t: Array | float) -> Array:
    """T / t, where T^2 = t^2 (1 + |tilt| T): how much further an interval reaches on the long side."""
    lean = np.abs(tilt) * t / 2
    return lean + np.hypot(1, lean)


@dataclass(frozen=True, eq=False)
class Pooling:
    """A working model's covariance, and the rule by which it steadies the precision at each point."""

    cov: Array
    rule: Callable[[Loadings, Precision], Precision]

    def mapped(self, matrix: Array) -> "Pooling":
        return Pooling(
            matrix @ self.cov @ matrix.T, lambda loadings, own: self.rule(loadings.times(matrix), own)
        )


@dataclass(frozen=True, eq=False)
class Sampling:
    """The covariance of the Gaussian vector, and how well that covariance is itself known.

    `df` is a number, or a rule that gives the degrees of freedom at each point from its loadings.
    Zero degrees of freedom mean that the data set no bound there. `cov` is dense or CSR. With a `unit`,
    bands and tests measure distances in that, not in standard errors, and a band has constant width.
    """

    cov: Matrix
    df: float | Callable[[Loadings], Array] = np.inf
    unit: float | None = None
    # With t the change from leaving out a cluster or window, and e the part of t that a plain sandwich
    # lacks: the sums of t e' and of e e'.
    excess: Callable[[], Array] | None = None
    unbiased_share: float = 0.5  # of e, which leaves the variance about unbiased
    pooling: Pooling | None = None
    allowance: float = 0.0  # for bias: added to the Gaussian critical value of a band or a test
    influences: LazyInfluences | None = None  # for a wild bootstrap

    def df_at(self, loadings: Loadings) -> Array:
        return self.df(loadings) if callable(self.df) else np.full(len(loadings), float(self.df))

    @cached_property
    def simulated_cov(self) -> Matrix:
        """Whose correlations set critical values. A few large residuals would exaggerate those of `cov`."""
        return self.cov if self.pooling is None else self.cov + self.pooling.cov

    def less_excess(self, share: float) -> "Sampling":
        """With t less this share of e in place of each t."""
        if self.excess is None:
            return self
        (mixed, squared), left = self.excess(), 1 - share
        cov = self.cov - share * (mixed + mixed.T) + share**2 * squared
        excess = np.array([left * (mixed - share * squared), left**2 * squared])
        return replace(self, cov=cov, excess=lambda: excess, unbiased_share=self.unbiased_share / left)

    def residual(self, projection: Array) -> "Sampling":
        """The sampling of the vector less its fit under a null, which is `projection` times the vector.

        A cluster that decides the end of a curve has little leverage on the null's fit, so that gets plain
        sandwich influences. The curve's get half of the jackknife's addition, which leaves the variance about
        unbiased: the other half is a band's allowance for bias, and under the null there is no bias.
        """
        result = self.mapped(projection)
        if self.excess is None:
            return result
        (mixed, squared), taken = self.excess(), self.unbiased_share * np.eye(len(projection)) - projection
        cross = projection @ mixed @ taken.T
        return replace(result, cov=result.cov + cross + cross.T + taken @ squared @ taken.T)

    def mapped(self, matrix: Array) -> "Sampling":
        """The sampling of the matrix times the vector."""
        rule = self.df
        cov = matrix @ self.cov @ matrix.T
        df = (lambda loadings: rule(loadings.times(matrix))) if callable(rule) else rule
        pooling = self.pooling and self.pooling.mapped(matrix)
        influences = self.influences and partial(mapped_influences, matrix, self.influences)
        return Sampling(cov, df, self.unit, pooling=pooling, allowance=self.allowance, influences=influences)
