"""An estimate at some points: its centre, and its error as known loadings on a Gaussian vector."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from unifinf._checks import check_size
from unifinf._typing import Array

_CHUNK_POINTS = 64


class Chunk(NamedTuple):
    """Adjacent points of a loadings matrix, dense on the few columns that they use."""

    points: slice
    columns: Array
    values: Array


def dense_chunks(matrix: Any) -> list[Chunk]:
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


def submatrix(matrix: Any, entries: Array) -> Any:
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


@dataclass(frozen=True, eq=False)
class Sampling:
    """The covariance of the Gaussian vector, and how well that covariance is itself known.

    `df` is a number, or a rule that gives the degrees of freedom at each point from its loadings.
    Zero degrees of freedom mean that the data set no bound there. `cov` is dense or CSR. With a `unit`,
    bands and tests measure distances in that, not in standard errors, and a band has constant width.
    """

    cov: Any
    df: float | Callable[[Loadings], Array] = np.inf
    unit: float | None = None
    # A jackknife adds an excess to each set's plain influence. These are the sums of the jackknife's
    # influences times that excess, and of the excess times itself.
    excess: Callable[[], tuple[Array, Array]] | None = None

    def residual(self, projection: Array) -> "Sampling":
        """The sampling of what a projection leaves of the vector, once a smaller model is taken out.

        A set that decides the end of a curve has little leverage on that model, whose influences therefore
        have no excess. The curve's keep half of theirs, which leaves the variance about unbiased: the rest
        is room for a band's bias, and under the smaller model there is none.
        """
        result = self.mapped(projection)
        if self.excess is None:
            return result
        (mixed, squared), taken = self.excess(), np.eye(len(projection)) / 2 - projection
        cross = projection @ mixed @ taken.T
        return replace(result, cov=result.cov + cross + cross.T + taken @ squared @ taken.T)

    def mapped(self, matrix: Array) -> "Sampling":
        """The sampling of the matrix times the vector."""
        rule = self.df
        cov = matrix @ self.cov @ matrix.T
        df = (lambda loadings: rule(loadings.times(matrix))) if callable(rule) else rule
        return Sampling(cov, df, self.unit)


@dataclass(frozen=True, eq=False)
class Process:
    """Values before (`estimate`) and after (`center`) bias correction, and the error of the latter.

    `loadings` has a row per point and a column per entry of the Gaussian vector; it is dense or sparse.
    """

    estimate: Array
    center: Array
    loadings: Any
    sampling: Sampling

    def __len__(self) -> int:
        return len(self.center)

    @cached_property
    def matrix(self) -> Any:
        """The loadings in canonical CSR form."""
        matrix = sparse.csr_array(self.loadings)
        matrix.sum_duplicates()
        return matrix

    @cached_property
    def _chunked(self) -> Loadings:
        return Loadings(dense_chunks(self.matrix))

    @cached_property
    def se(self) -> Array:
        """Standard errors. Where terms cancel they stop at the rounding error, never at a false zero."""
        cov = self.sampling.cov
        ceiling = abs(self.matrix) @ np.sqrt(np.abs(cov.diagonal()))
        return np.sqrt(np.maximum(self._chunked.quadratic(cov), 1e-15 * ceiling**2))

    @property
    def scale(self) -> Array:
        """What a critical value multiplies at each point."""
        return self.se if self.sampling.unit is None else np.full(len(self), self.sampling.unit)

    @cached_property
    def df(self) -> Array:
        rule = self.sampling.df
        return rule(self._chunked) if callable(rule) else np.full(len(self), float(rule))

    def shifted(self, values: Array) -> "Process":
        """Less known values."""
        return replace(self, estimate=self.estimate - values, center=self.center - values)

    def combined(self, weights: Any) -> "Process":
        """Linear combinations of the points, one for each row of `weights`."""
        loadings = sparse.csr_array(weights) @ self.matrix
        return Process(weights @ self.estimate, weights @ self.center, loadings, self.sampling)

    def minus(self, other: "Process") -> "Process":
        """Less another process on the same Gaussian vector, at as many points or at one."""
        if len(other) != len(self):
            check_size("A band from this reference", 2 * len(self) * other.matrix.nnz, "Use a coarser grid.")
            other = other.combined(np.ones((len(self), 1)))
        loadings = self.matrix - other.matrix
        return Process(self.estimate - other.estimate, self.center - other.center, loadings, self.sampling)


def stack(processes: Sequence[Process]) -> Process:
    """The points of several processes on the same Gaussian vector, one after another."""
    if len(processes) == 1:
        return processes[0]
    return Process(
        np.concatenate([process.estimate for process in processes]),
        np.concatenate([process.center for process in processes]),
        sparse.vstack([process.matrix for process in processes], format="csr"),
        processes[0].sampling,
    )
