"""Least squares on the dummies of fixed effects, without forming them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from unifinf._linalg import indicator, rows_to_csr
from unifinf._typing import Array, Sparse

# Up to this many levels beside the largest effect, the effects' normal equations are solved directly.
MAX_DIRECT_LEVELS = 4000
_MAX_ITERATIONS = 20_000
_BLOCK_ELEMENTS = 2**21


class Effects:
    """Least squares on the dummies of one or more effects, whose levels are numbered in one sequence.

    The largest effect comes first and is eliminated exactly, which leaves a small system for the rest.
    """

    def __init__(self, codes: Sequence[Array], weights: Array | None) -> None:
        self.order = sorted(range(len(codes)), key=lambda k: -int(codes[k].max()))
        self.codes = [codes[k] for k in self.order]
        self.counts = [int(effect.max()) + 1 for effect in self.codes]
        self.weights = np.ones(len(codes[0])) if weights is None else weights
        blocks = [indicator(effect, count) for effect, count in zip(self.codes, self.counts)]
        self.summing = sparse.csr_array(sparse.vstack(blocks, "csr"))  # levels by rows
        products, first = self.cross_products(self.weights), self.counts[0]
        self.level_weights = products.diagonal()
        self._between = products[:first, first:]
        self._shares = sparse.csr_array(self._between.multiply(1 / self.level_weights[:first, None]))
        self._rest = products[first:, first:]

    def cross_products(self, weights: Array) -> Sparse:
        """The weighted cross products of all the dummies."""
        blocks: list[list[Sparse | None]] = [[None] * len(self.codes) for _ in self.codes]
        for j, (codes, count) in enumerate(zip(self.codes, self.counts)):
            blocks[j][j] = sparse.diags(np.bincount(codes, weights, count), format="csr")
            for k in range(j):
                pairs = sparse.csr_array((weights, (self.codes[k], codes)), (self.counts[k], count))
                blocks[k][j], blocks[j][k] = pairs, pairs.T.tocsr()
        return sparse.csr_array(sparse.bmat(blocks, "csr"))

    @property
    def is_direct(self) -> bool:
        return self._rest.shape[0] <= MAX_DIRECT_LEVELS

    @cached_property
    def _inverse(self) -> tuple[Array, int]:
        """A generalized inverse of the small system, and its rank."""
        scale = np.sqrt(self.level_weights[self.counts[0] :])
        system = (self._rest - self._between.T @ self._shares).toarray() / np.outer(scale, scale)
        inverse = np.zeros_like(system)
        if system.diagonal().max(initial=0) <= 1e-10:
            return inverse, 0
        root, pivots, rank, _ = linalg.lapack.dpstrf(system, tol=1e-10, lower=True)
        kept = pivots[:rank] - 1
        inverse[kept[:, None], kept] = linalg.cho_solve((root[:rank, :rank], True), np.eye(rank))
        return inverse / np.outer(scale, scale), rank

    @cached_property
    def rank(self) -> int:
        """The number of free effects. With three or more large ones it can be overstated, which is safe."""
        if self.is_direct:
            return self.counts[0] + self._inverse[1]
        redundant = [max(self._components(j, k) for j in range(k)) for k in range(1, len(self.codes))]
        return sum(self.counts) - sum(redundant)

    def _components(self, j: int, k: int) -> int:
        size = self.counts[j] + self.counts[k]
        links = sparse.coo_matrix(
            (self.weights, (self.codes[j], self.counts[j] + self.codes[k])), (size, size)
        )
        return int(csgraph.connected_components(links, directed=False)[0])

    @cached_property
    def spread(self) -> Sparse:
        """The change in all effects per unit of each smaller effect's level, with the largest refitted."""
        return sparse.csr_array(sparse.vstack([-self._shares, sparse.identity(self._rest.shape[0])], "csr"))

    def later_levels(self, target: Array, sums: Array) -> Array:
        """Solve for all effects but the largest, from sums net of that one (`target`) and raw ones."""
        return self._inverse[0] @ target if self.is_direct else self._iterate(target, sums)

    def members(self, effect: int, groups: Array) -> Sparse:
        """The matrix of all levels by groups, from the group of each level of one effect."""
        levels = sum(self.counts[:effect]) + np.arange(len(groups))
        return sparse.csr_array(
            (np.ones(len(groups)), (levels, groups)), (sum(self.counts), groups.max() + 1)
        )

    def dummies(self, rows: Array) -> Sparse:
        """The dummies of all the effects, on some rows."""
        levels = [start + codes[rows] for start, codes in zip(np.cumsum([0, *self.counts]), self.codes)]
        columns = np.column_stack(levels)
        return rows_to_csr(np.ones(columns.shape), columns, sum(self.counts))

    def _iterate(self, target: Array, sums: Array) -> Array:
        """Preconditioned conjugate gradients, for all the columns at once."""
        scale, transposed = self.level_weights[self.counts[0] :, None], self._between.T.tocsr()
        solution, residual = np.zeros_like(target), target.copy()
        direction = residual / scale
        size = np.einsum("ij,ij->j", residual, direction)
        enough = 1e-24 * np.maximum(size, np.einsum("ij,ij->j", sums, sums / scale))
        for _ in range(_MAX_ITERATIONS):
            if not (active := size > enough).any():
                return solution
            image = self._rest @ direction - transposed @ (self._shares @ direction)
            curvature = np.einsum("ij,ij->j", direction, image)
            step = np.divide(size, curvature, out=np.zeros_like(size), where=active)
            solution += step * direction
            residual -= step * image
            previous, size = size, np.einsum("ij,ij->j", residual, residual / scale)
            kept = np.divide(size, previous, out=np.zeros_like(size), where=active)
            direction = residual / scale + kept * direction
        raise ValueError(
            "The absorbed effects could not be separated: their levels are linked too weakly. Absorb fewer "
            "effects, or keep the largest well-connected part of the sample."
        )

    def of(self, values: Array) -> Array:
        """The effects of variables that have one row each."""
        sums, first = self.summing @ (values * self.weights).T, self.counts[0]
        result = self.spread @ self.later_levels(self.spread.T @ sums, sums[first:])
        result[:first] += sums[:first] / self.level_weights[:first, None]
        return result

    def by_effect(self, values: Array) -> list[Array]:
        """The effects of one variable, in the order given. All but the largest have mean zero."""
        parts = np.split(self.of(values[None])[:, 0], np.cumsum(self.counts)[:-1])
        weights = np.split(self.level_weights, np.cumsum(self.counts)[:-1])
        means = [np.average(part, weights=weight) for part, weight in zip(parts, weights)]
        parts = [parts[0] + sum(means[1:]), *(part - mean for part, mean in zip(parts[1:], means[1:]))]
        return [parts[self.order.index(k)] for k in range(len(parts))]

    def removed(self, values: Array) -> Array:
        """Variables (one row each) less their effects."""
        return values - (self.summing.T @ self.of(values)).T

    def shares(self, which: Sequence[int]) -> Array:
        """The leverage that some effects add to the mean's, as if they were balanced against each other."""
        total, starts = np.zeros(len(self.weights)), np.cumsum([0, *self.counts])
        for k in which:
            of_level = self.level_weights[starts[k] + self.codes[k]]
            total += self.weights / of_level - self.weights / self.weights.sum()
        return np.minimum(total, np.maximum(0.9, total if len(which) == 1 else 0))

    @cached_property
    def leverage(self) -> Array:
        """The leverage that the effects add to the mean's: exact, unless the small system is not small."""
        if not self.is_direct or len(self.codes) == 1:
            return self.shares(range(len(self.codes)))
        inverse, first = self._inverse[0], self.codes[0]
        others = [start + codes for start, codes in zip(np.cumsum([0, *self.counts[1:]]), self.codes[1:])]
        result = sum(inverse[a, b] for a in others for b in others) + np.zeros(len(first))
        step = max(_BLOCK_ELEMENTS // len(inverse), 1)
        for start in range(0, self.counts[0], step):
            stop = min(start + step, self.counts[0])
            shares, rows = self._shares[start:stop], self.summing[start:stop].indices
            through, local = shares @ inverse, first[rows] - start
            result[rows] += shares.multiply(through).sum(axis=1)[local]
            result[rows] -= 2 * sum(through[local, codes[rows]] for codes in others)
        return self.shares([0]) + self.weights * result

    def within(self, labels: Array) -> list[int]:
        """The effects that are nested in the labels."""
        return [effect for effect in range(len(self.codes)) if self.is_nested(effect, labels)]

    def is_nested(self, effect: int, labels: Array) -> bool:
        """Whether each level of the effect lies within one label."""
        label_of_level = np.zeros(self.counts[effect], dtype=labels.dtype)
        label_of_level[self.codes[effect]] = labels
        return bool((label_of_level[self.codes[effect]] == labels).all())
