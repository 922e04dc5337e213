"""The null distribution of a norm of the studentized process, by simulation."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Literal

import numpy as np
from scipy import optimize, sparse, special

from unifinf._checks import check_integer
from unifinf._linalg import covariance_root, dense
from unifinf._typing import Array, Seed, Sparse
from unifinf.covariance.sampling import Chunk, dense_chunks, submatrix
from unifinf.inference.process import Process

Norm = Literal["sup", "l2"]

DEFAULT_NSIMS = 10_000
DEFAULT_SEED = 20_200_101
MAX_NSIMS = 10_000_000
_DRAWS_AT_ONCE = 1024
_NODES = 256
_MANY_POINTS = 1000


@dataclass(frozen=True)
class NullLaw:
    """The law of a statistic that is a chi-distributed length times a simulated function of a direction.

    Integrating the length out exactly makes the tail smooth, lowers the simulation error, and leaves
    none at a single point.
    """

    nodes: Array
    weights: Array
    dimension: int
    # The tail of a supremum lies between that of one point and this many times it. Zero for other norms.
    npoints: int
    sides: int
    spread: float = 1.0  # the standard deviation at the noisiest point, where it is not studentized
    allowance: float = 0.0  # for bias, by which the whole law is moved up

    def tail(self, statistic: float) -> float:
        """The probability of a statistic at least this large."""
        statistic = (statistic - self.allowance) / self.spread
        same_sign = self.nodes * statistic > 0
        longer = special.chdtrc(self.dimension, (statistic / self.nodes[same_sign]) ** 2)
        beyond = float(self.weights[same_sign] @ longer)
        tail = beyond if statistic > 0 else 1 - beyond
        if statistic == 0:
            tail = float(self.weights[self.nodes >= 0].sum())
        if self.npoints:
            pointwise = self.sides * float(special.ndtr(-statistic))
            tail = min(max(tail, pointwise), self.npoints * pointwise)
        return min(max(tail, 0.0), 1.0)

    def critical_value(self, alpha: float) -> float:
        """The statistic whose tail is alpha, so that a p-value and a band never disagree."""
        reach, xtol = 64 * self.spread, 1e-13 * self.spread
        return float(optimize.brentq(lambda value: self.tail(value) - alpha, -reach, reach, xtol=xtol))


def norm_of(z: Array, norm: Norm, sides: int) -> float:
    """The statistic of studentized values. With one side, only positive values are evidence."""
    if norm == "sup":
        return float(np.max(np.abs(z) if sides == 2 else z))
    return float(np.sqrt(np.mean((z if sides == 2 else np.maximum(z, 0)) ** 2)))


def null_law(
    process: Process, segments: Array, norm: Norm = "sup", sides: int = 2, *, nsims: int, rng: Seed
) -> NullLaw:
    """The law of the largest norm among the segments, which label the points 0, 1, ... in order."""
    nsims = check_integer("nsims", nsims, 100, MAX_NSIMS)
    generator = np.random.default_rng(rng)
    random = np.flatnonzero((process.se > 0) & (process.df > 0))
    if len(random) == 0:
        return NullLaw(np.ones(1), np.ones(1), 1, 1, sides)
    spread = float((process.se[random] / process.scale[random]).max())
    loadings, root = _standardized(process, random, spread)
    loadings, root = _in_least_precision(loadings, root)
    chunks = dense_chunks(loadings)
    averaging = (segments[random] == np.arange(segments[-1] + 1)[:, None]) / np.bincount(segments)[:, None]
    directions = []
    for start in range(0, nsims, _DRAWS_AT_ONCE):
        draws = generator.standard_normal((min(_DRAWS_AT_ONCE, nsims - start), len(root)))
        paths = _paths(chunks, root @ draws.astype(root.dtype, copy=False).T)
        both = norms_of_paths(paths, averaging, norm, sides)
        directions.append((both / np.sqrt(np.einsum("ij,ij->i", draws, draws))).ravel())
    nodes, weights = _binned(np.concatenate(directions))
    npoints = len(random) if norm == "sup" else 0
    return NullLaw(nodes, weights, len(root), npoints, sides, spread, process.sampling.allowance)


def _standardized(process: Process, points: Array, spread: float) -> tuple[Sparse, Array]:
    """Loadings of unit variance and the root that they multiply, in the smaller of the two spaces."""
    loadings = process.matrix[points]
    loadings.data = loadings.data / np.repeat(
        spread * process.simulated_scale[points], np.diff(loadings.indptr)
    )
    used = np.unique(loadings.indices[loadings.data != 0])
    loadings, cov = loadings[:, used], submatrix(process.sampling.simulated_cov, used)
    if len(points) < len(used):
        right = cov @ loadings.T
        cov = np.vstack([values @ dense(right[columns]) for _, columns, values in dense_chunks(loadings)])
        return sparse.csr_array(sparse.identity(len(points))), covariance_root(cov)
    return loadings, covariance_root(dense(cov))


def _in_least_precision(loadings: sparse.csr_array, root: Array) -> tuple[Sparse, Array]:
    """Single precision is twice as fast, and where no terms cancel it moves a critical value by 1e-7."""
    lengths = np.sqrt(np.einsum("ij,ij->i", root, root))
    if loadings.shape[0] < _MANY_POINTS or (abs(loadings) @ lengths).max() > 30:
        return loadings, root
    lengths[lengths == 0] = 1
    loadings = loadings.copy()
    loadings.data = (loadings.data * lengths[loadings.indices]).astype(np.float32)
    return loadings, (root / lengths[:, None]).astype(np.float32)


def _paths(chunks: list[Chunk], vectors: Array) -> Iterator[tuple[slice, Array]]:
    buffer = np.empty((len(chunks[0].values), vectors.shape[1]), vectors.dtype)
    for points, columns, values in chunks:
        yield points, np.matmul(values, vectors[columns], out=buffer[: len(values)])


def norms_of_paths(paths: Iterator[tuple[slice, Array]], averaging: Array, norm: Norm, sides: int) -> Array:
    """A row with each draw's statistic. With one side, a second row has that of its mirror image."""
    return _extremes(paths, sides) if norm == "sup" else _root_mean_squares(paths, averaging, sides)


def _extremes(paths: Iterator[tuple[slice, Array]], sides: int) -> Array:
    if sides == 2:
        return reduce(np.maximum, (np.abs(path, out=path).max(axis=0) for _, path in paths))[None].astype(
            float
        )
    highest, lowest = np.array(-np.inf), np.array(np.inf)
    for _, path in paths:
        highest, lowest = np.maximum(highest, path.max(axis=0)), np.minimum(lowest, path.min(axis=0))
    return np.array([highest, -lowest], dtype=float)


def _root_mean_squares(paths: Iterator[tuple[slice, Array]], averaging: Array, sides: int) -> Array:
    total: Array = np.zeros(())
    for points, path in paths:
        parts = [path] if sides == 2 else [np.maximum(path, 0), np.minimum(path, 0)]
        total = total + np.array([averaging[:, points] @ part**2 for part in parts])
    return np.sqrt(total.max(axis=1))


def _binned(values: Array) -> tuple[Array, Array]:
    """Share each value between its two nearest nodes, which keeps the law continuous in the data."""
    low, high = values.min(), values.max()
    place = (values - low) * ((_NODES - 1) / max(high - low, 1e-300))
    left = np.minimum(place.astype(int), _NODES - 2)
    share = place - left
    weights = np.bincount(left, 1 - share, _NODES) + np.bincount(left + 1, share, _NODES)
    return np.linspace(low, high, _NODES), weights / len(values)
