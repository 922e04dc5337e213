"""The clusters of a fit with absorbed effects, whose regressors are dense.

A row for each cluster, or a Gram matrix for each heavy one, can then take gigabytes. So both are made a
few at a time, and used at once.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from unifinf._linalg import indicator, rows_to_csr
from unifinf._typing import Array, Sparse
from unifinf.covariance.freedom import SKIPPED_COLUMNS, Directions, shares_from_grams
from unifinf.covariance.jackknife import Jackknife, LeftOut
from unifinf.estimators.estimate import Estimate, FittedBlock
from unifinf.rows.absorbed import AbsorbedDesign
from unifinf.rows.blocks import InMemory

_BATCH_ELEMENTS = 2**17
# The heavy clusters' Gram matrices are formed up to this many numbers in all.
_GRAM_ELEMENTS = 2**21
# Beyond that, a cluster needs one only if so many terms of the geometric series leave this much to add.
_TERMS, _SETTLED = 7, 1e-9


class HeavyParts(NamedTuple):
    """What a jackknife needs of the clusters that it leaves out exactly."""

    scores: Array
    left_out: LeftOut
    shares: Callable[[Directions], Array]


class _Batch(NamedTuple):
    """Clusters of about one size, padded to it with rows of no weight."""

    numbers: Array
    regressors: Array  # cluster, row, column
    weights: Array  # cluster, row
    scores: Array  # cluster, column

    def grams(self, power: int = 1) -> Array:
        return (self.regressors.swapaxes(1, 2) * self.weights[:, None] ** power) @ self.regressors


def _flattened(grams: Array) -> Sparse:
    entries = grams.reshape(len(grams), grams.shape[1] ** 2)
    columns = np.tile(np.arange(entries.shape[1], dtype=np.int32), len(grams))
    return rows_to_csr(entries, columns, entries.shape[1])


def absorbed_block(estimate: Estimate) -> tuple[FittedBlock, AbsorbedDesign] | None:
    """The one block of a fit with absorbed effects, or None for any other fit."""
    blocks = estimate.blocks
    if isinstance(blocks, InMemory) and isinstance(blocks.block.design, AbsorbedDesign):
        return blocks.block, blocks.block.design
    return None


@dataclass(frozen=True, eq=False)
class HeavyClusters:
    """Some clusters, known by their rows."""

    design: AbsorbedDesign
    members: Sparse  # clusters by rows
    weights: Array
    scores: Array

    def parts(self, estimate: Estimate) -> HeavyParts:
        jackknife, shape = Jackknife.of(estimate.bread, estimate.hessian), (self.members.shape[0], self._size)
        scores = np.empty(shape)
        if shape[0] * self._size**2 <= _GRAM_ELEMENTS:
            grams = np.empty((1 + estimate.is_weighted, *shape, self._size))
            for batch in self._batches():
                scores[batch.numbers] = batch.scores
                grams[:, batch.numbers] = [batch.grams(power + 1) for power in range(len(grams))]
            flat = [_flattened(each) for each in grams]
            shares = partial(shares_from_grams, grams=flat[-1])
            return HeavyParts(scores, jackknife.leave_out(flat[0], scores), shares)
        left_out, unseen = np.empty(shape), []
        for batch in self._batches():
            scores[batch.numbers], (left_out[batch.numbers], found) = (
                batch.scores,
                _left_out(jackknife, batch),
            )
            unseen += found
        return HeavyParts(scores, LeftOut(left_out, unseen), self._shares)

    @property
    def _size(self) -> int:
        return self.design.layout.size

    def _batches(self) -> Iterator[_Batch]:
        sizes, often = np.diff(self.members.indptr), 20 * self.members.nnz > len(self.weights)
        waiting = np.argsort(-sizes, kind="stable")
        while len(waiting):
            longest = sizes[waiting[0]]
            most = max(_BATCH_ELEMENTS // (longest * self._size), 1)
            numbers, waiting = waiting[:most], waiting[most:]
            places = np.arange(longest)
            present = places < sizes[numbers, None]
            rows = self.members.indices[self.members.indptr[numbers, None] + places * present]
            regressors = self.design.take(rows.ravel(), often=often).reshape(*rows.shape, -1)
            scores = ((self.scores[rows] * present)[:, None] @ regressors)[:, 0]
            yield _Batch(numbers, regressors, self.weights[rows] * present, scores)

    def _shares(self, directions: Directions) -> Array:
        """As `shares_from_grams`, from each row's part in each point's estimate."""
        rows, sizes = self.members.indices, np.diff(self.members.indptr)
        summing = indicator(np.repeat(np.arange(len(sizes)), sizes), len(sizes), self.weights[rows] ** 2)
        times, result = self.design.multiplier(rows), np.zeros((2, len(directions.loadings)))
        for points, block in directions:
            columns, pruned = directions.columns(block, SKIPPED_COLUMNS), np.zeros(block.shape[::-1])
            pruned[columns] = block.T[columns]
            runs = np.array_split(
                pruned, min(len(block), 1 + len(rows) * len(block) // _GRAM_ELEMENTS), axis=1
            )
            shares = np.hstack([summing @ np.square(times(run)) for run in runs])
            result[:, points] = shares.sum(axis=0), np.einsum("ij,ij->j", shares, shares)
        return result


def _left_out(jackknife: Jackknife, batch: _Batch) -> LeftOut:
    """Sum the geometric series for the scores, and for a test vector that would show an unseen direction."""
    scale, size = jackknife.scale, len(jackknife.scale)
    test_vector = np.broadcast_to(np.sin(np.arange(1, size + 1) ** 2), batch.scores.shape)
    total = term = np.stack([batch.scores / scale, test_vector], axis=1)
    for _ in range(_TERMS):
        moves = (term.reshape(-1, size) @ jackknife.bread.T / scale).reshape(term.shape)
        fitted = batch.regressors @ moves.swapaxes(1, 2) * batch.weights[:, :, None]
        term = fitted.swapaxes(1, 2) @ batch.regressors / scale
        total = total + term
    result, unseen = total[:, 0] * scale, []
    is_open = (np.abs(term).max(axis=2) > _SETTLED * np.abs(total).max(axis=2)).any(axis=1)
    for number in np.flatnonzero(is_open):
        one = _Batch(*(each[number : number + 1] for each in batch))
        result[number : number + 1], found = jackknife.leave_out(_flattened(one.grams()), one.scores)
        unseen += found
    return LeftOut(result, unseen)
