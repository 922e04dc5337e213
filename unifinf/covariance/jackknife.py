"""Leaving out one set of rows at a time, in closed form.

With the set's Gram matrix Q and score s, leaving it out moves the coefficients by the bread times
t = (I - Q bread)^-1 s. The outer products of these t make the jackknife's meat.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from unifinf._checks import check_size
from unifinf._linalg import dense
from unifinf._typing import Array, Matrix, Sparse
from unifinf.estimators.estimate import FULL_LEVERAGE

_BLOCK_ELEMENTS = 2**18
# Large systems of sets with less leverage than this are solved by a few terms of the geometric series.
_SERIES_LEVERAGE, _SERIES_TERMS, _SERIES_SIZE = 0.3, 7, 40


def set_grams(members: Sparse, regressors: Matrix, weights: Array) -> Sparse:
    """The Gram matrix of each set, flattened into one row of a sparse matrix.

    `members` has a row for each set and a column for each row of `regressors`.
    """
    count, size = members.shape[0], regressors.shape[1]
    width = size if isinstance(regressors, np.ndarray) else regressors.nnz / max(regressors.shape[0], 1)
    check_size(
        "The small-sample calibration",
        min(count * size**2, members.nnz * width**2),
        "Absorb dummies with absorb=, use fewer bins, or fit with small_sample=False.",
    )
    if members.nnz * width**2 > count * (size**2 + 2000) + members.nnz * size**2 / 100:
        grams = np.empty((count, size, size))
        for number, rows in enumerate(np.split(members.indices, members.indptr[1:-1]) if count else ()):
            values = dense(regressors[rows])
            grams[number] = (values.T * weights[rows]) @ values
        return sparse.csr_array(grams.reshape(count, size**2))
    repeated = sparse.csr_array(regressors)[members.indices]
    entries = np.diff(repeated.indptr)
    sets = np.repeat(np.repeat(np.arange(count), np.diff(members.indptr)), entries)
    spread = sparse.csr_array(
        (
            repeated.data * np.repeat(weights[members.indices], entries),
            sets * size + repeated.indices,
            repeated.indptr,
        ),
        shape=(members.nnz, count * size),
    )
    return sparse.csr_array((spread.T.tocsr() @ repeated).reshape((count, size**2)))


def quadratic_forms(grams: Sparse, directions: Array, columns: Array) -> Array:
    """For each set and direction, the direction times the set's Gram matrix times it, on some columns."""
    size = directions.shape[1]
    first, second = np.triu_indices(len(columns))
    first, second = columns[first], columns[second]
    entries = grams[:, first * size + second]
    used = np.flatnonzero(np.diff(entries.indptr))
    products = (
        directions[:, first[used]] * directions[:, second[used]] * np.where(first == second, 1, 2)[used]
    )
    return entries[:, used].toarray() @ products.T


class LeftOut(NamedTuple):
    scores: Array  # one row for each set
    # For each set that alone determines some directions: how unit noise in them enters the scores.
    unseen: list[Array]


@dataclass(frozen=True)
class Jackknife:
    """The parts of a fit that leaving out needs, on a scale on which every column has unit length."""

    bread: Array
    scale: Array

    @classmethod
    def of(cls, bread: Array, gram: Array) -> "Jackknife":
        scale = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
        return cls(bread * np.outer(scale, scale), scale)

    def leave_out(self, grams: Sparse, scores: Array) -> LeftOut:
        """Some sets at a time, which bounds the memory."""
        step = max(_BLOCK_ELEMENTS * len(scores) // max(grams.nnz, 1), 1)
        runs = (slice(start, start + step) for start in range(0, max(len(scores), 1), step))
        parts = [self._leave_out(grams[run], scores[run]) for run in runs]
        return LeftOut(np.vstack([part.scores for part in parts]), [u for part in parts for u in part.unseen])

    def _leave_out(self, grams: Sparse, scores: Array) -> LeftOut:
        size, scores = len(self.scale), scores / self.scale
        grams = sparse.csr_array(grams, copy=True)
        grams.data /= np.outer(self.scale, self.scale).ravel()[grams.indices]
        mild = (grams @ self.bread.T.ravel() < _SERIES_LEVERAGE) & (size > _SERIES_SIZE)
        result, unseen = np.empty_like(scores), []
        result[mild] = self._series(grams[np.flatnonzero(mild)], scores[mild])
        others, step = np.flatnonzero(~mild), max(_BLOCK_ELEMENTS // size**2, 1)
        for sets in (others[start : start + step] for start in range(0, len(others), step)):
            result[sets], found = self._solve(grams[sets].toarray().reshape(-1, size, size), scores[sets])
            unseen += [directions * self.scale for directions in found]
        return LeftOut(result * self.scale, unseen)

    def _series(self, grams: Sparse, scores: Array) -> Array:
        size = len(self.scale)
        sets = np.repeat(np.arange(len(scores)), np.diff(grams.indptr))
        rows, columns = np.divmod(grams.indices, size)
        stacked = sparse.coo_array(
            (grams.data, (sets * size + rows, sets * size + columns)), (scores.size,) * 2
        )
        result = scores
        for _ in range(_SERIES_TERMS if len(scores) else 0):
            result = scores + (stacked @ (result @ self.bread.T).ravel()).reshape(scores.shape)
        return result

    def _solve(self, grams: Array, scores: Array) -> tuple[Array, list[Array]]:
        """Solve directly. A system is nearly singular if its solution for a fixed test vector is over 1e4."""
        size = len(self.scale)
        test_vector = np.broadcast_to(np.sin(np.arange(1, size + 1) ** 2), scores.shape)
        systems = (1 + 1e-13) * np.eye(size) - (grams.reshape(-1, size) @ self.bread).reshape(grams.shape)
        solved = np.linalg.solve(systems, np.stack([scores, test_vector], axis=2))
        result, unseen = solved[:, :, 0], []
        for number in np.flatnonzero(np.abs(solved[:, :, 1]).max(axis=1) > 1e4):
            result[number], directions = self._solve_singular(grams[number], scores[number])
            unseen += [directions] * bool(len(directions))
        return result, unseen

    def _solve_singular(self, gram: Array, score: Array) -> tuple[Array, Array]:
        """Work in the span of the set's own rows, where its hat matrix has a scale of its own."""
        values, vectors = np.linalg.eigh(gram)
        kept = values > 1e-14 * values[-1]
        root = vectors[:, kept] * np.sqrt(values[kept])
        left, singular, right = np.linalg.svd(np.eye(root.shape[1]) - root.T @ self.bread @ root)
        seen = singular > 1 - FULL_LEVERAGE
        resid = score @ root / values[kept]
        return root @ (right[seen].T @ (resid @ left[:, seen] / singular[seen])), right[~seen] @ root.T


def membership(sets: Array, rows: Array, nrows: int) -> Sparse:
    """The sparse matrix of sets by rows, from pairs. Sets are renumbered without gaps."""
    labels, codes = np.unique(sets, return_inverse=True)
    return sparse.csr_array((np.ones(len(rows)), (codes, rows)), shape=(len(labels), nrows))
