"""A curve at some points: its values, and their errors as linear combinations of the coefficients' errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from unifinf._checks import check_size
from unifinf._typing import Array, Matrix, Sparse
from unifinf.covariance.sampling import Loadings, Precision, Sampling, dense_chunks
from unifinf.estimators.families import Family


class Link(NamedTuple):
    """The process of which another is the inverse link."""

    source: "Process"
    family: Family


@dataclass(frozen=True, eq=False)
class Process:
    """Values before (`estimate`) and after (`center`) bias correction, and the error of the latter.

    That error is `loadings`, which has a row per point, times the Gaussian vector that `sampling` describes.
    """

    estimate: Array
    center: Array
    loadings: Matrix
    sampling: Sampling
    link: Link | None = None  # then limits and tests are found on its scale

    def __len__(self) -> int:
        return len(self.center)

    @cached_property
    def matrix(self) -> Sparse:
        """The loadings in canonical CSR form."""
        matrix = sparse.csr_array(self.loadings)
        matrix.sum_duplicates()
        return matrix

    @cached_property
    def _chunked(self) -> Loadings:
        return Loadings(dense_chunks(self.matrix))

    def _variance(self, cov: Matrix) -> Array:
        """Where terms cancel it stops at the rounding error, never at a false zero."""
        ceiling = abs(self.matrix) @ np.sqrt(np.abs(cov.diagonal()))
        return np.maximum(self._chunked.quadratic(cov), 1e-15 * ceiling**2)

    @cached_property
    def precision(self) -> Precision:
        if self.link is not None:
            index, slope = (
                self.link.source.precision,
                self.link.family.response(self.link.source.center).slope,
            )
            return Precision(index.variance * slope**2, index.df, -index.tilt)
        sampling = self.sampling
        own = Precision(self._variance(sampling.cov), sampling.df_at(self._chunked))
        return own if sampling.pooling is None else sampling.pooling.rule(self._chunked, own)

    @cached_property
    def se(self) -> Array:
        is_pooled = self.sampling.pooling is not None
        return np.sqrt(self.precision.variance if is_pooled else self._variance(self.sampling.cov))

    @property
    def df(self) -> Array:
        return self.precision.df

    @property
    def scale(self) -> Array:
        """What a critical value multiplies at each point."""
        return self.se if self.sampling.unit is None else np.full(len(self), self.sampling.unit)

    @property
    def simulated_scale(self) -> Array:
        """The same for draws from the sampling's `simulated_cov`."""
        is_pooled = self.sampling.pooling is not None
        return np.sqrt(self._variance(self.sampling.simulated_cov)) if is_pooled else self.scale

    def shifted(self, values: Array) -> "Process":
        """Less known values."""
        return replace(self, estimate=self.estimate - values, center=self.center - values, link=None)

    def combined(self, weights: Matrix) -> "Process":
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
    assert all(each.sampling is processes[0].sampling for each in processes), "a joint Sampling is needed"
    links = [each.link for each in processes if each.link]
    return Process(
        np.concatenate([process.estimate for process in processes]),
        np.concatenate([process.center for process in processes]),
        sparse.vstack([process.matrix for process in processes], format="csr"),
        processes[0].sampling,
        Link(stack([each.source for each in links]), links[0].family)
        if len(links) == len(processes)
        else None,
    )
