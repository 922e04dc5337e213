"""SuperLU for a sparse positive definite matrix, with what it will cost known beforehand."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu, splu

from unifinf._typing import Array, Sparse

Solver = Callable[[Array], Array]

# No pivoting, so that the factor has the pattern that was counted.
_SYMMETRIC = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
# Ordering and factoring take about as long as this many multiplications for each entry of the envelope.
_WORK_PER_ENTRY = 100


class Factoring:
    """The steps to a sparse factor. Each is far cheaper than the next, and tells whether to go on."""

    def __init__(self, matrix: Sparse) -> None:
        # SuperLU wants short indices, which this class of matrix has. By symmetry, rows are columns.
        self._matrix = sparse.csc_matrix((matrix.data, matrix.indices, matrix.indptr), matrix.shape)
        # Rows that meet most others, as a year meets firms, would slow the ordering. They go last, as in AMD.
        is_full = np.diff(matrix.indptr) > 10 * np.sqrt(matrix.shape[0])
        self._full, self._others = np.flatnonzero(is_full), np.flatnonzero(~is_full)
        links = abs(self._matrix[self._others][:, self._others]).sign()
        self._pattern = sparse.csc_matrix(links + sparse.identity(len(self._others)) * len(is_full))

    @cached_property
    def work(self) -> float:
        """About the multiplications that `solver` takes. Even ordering is slow where factors fill in."""
        envelope = len(self._full) * self._matrix.shape[0]
        if len(self._others):
            places = np.argsort(csgraph.reverse_cuthill_mckee(self._pattern, symmetric_mode=True))
            first = np.minimum.reduceat(places[self._pattern.indices], self._pattern.indptr[:-1])
            envelope += np.sum(places - first, dtype=float)
        return _WORK_PER_ENTRY * envelope

    def _order(self) -> Array:
        """By minimum degree. scipy gives that only with a factor, so ask for one that drops every entry."""
        if len(self._others) == 0:
            return self._full
        places = spilu(self._pattern, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", **_SYMMETRIC).perm_c
        return np.concatenate([self._others[np.argsort(places)], self._full])

    def solver(self, most: float) -> Solver | None:
        """The function that solves the system, unless the factor would have over `most` entries."""
        order = self._order()
        ordered, places = self._matrix[order][:, order], np.argsort(order)
        if not factor_fits(ordered, most):
            return None
        try:
            factors = splu(ordered, "NATURAL", **_SYMMETRIC)
        except (RuntimeError, MemoryError):  # a link of next to no weight can round a pivot to zero
            return None
        return lambda values: factors.solve(values[order])[places]


def factor_fits(matrix: Sparse, most: float) -> bool:
    """Whether the Cholesky factor of a symmetric matrix has at most so many entries below its diagonal.

    A column has its own entries, and those of the columns whose first entry it is. Each set of entries is
    merged into a larger one and never copied, so counting them is far quicker than computing them.
    """
    upper, total = sparse.triu(matrix, 1, "csr"), 0
    inherited: dict[int, set[int]] = {}
    for column in range(matrix.shape[0]):
        entries = inherited.pop(column, set())
        entries.discard(column)
        entries.update(upper.indices[upper.indptr[column] : upper.indptr[column + 1]].tolist())
        if (total := total + len(entries)) > most:
            return False
        if entries:
            parent = min(entries)
            smaller, larger = sorted([entries, inherited.get(parent, set())], key=len)
            larger |= smaller
            inherited[parent] = larger
    return True
