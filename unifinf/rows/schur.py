"""The normal equations of the smaller fixed effects, once the largest is eliminated: a Schur complement.

With few levels it is inverted. With many, conjugate gradients need few steps if the levels are well
connected. If they are not, as with workers and firms, the steps run to thousands, but the same want of
links keeps a sparse factor small.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu, splu

from unifinf._linalg import indicator
from unifinf._typing import Array, Sparse

_MAX_STEPS, _REFINEMENTS = 20_000, 6
# A system that a trial solves in this many steps is not worth factoring.
_TRIAL_STEPS = 60
# The most entries that the system, or its triangular factor, may have.
_MAX_ENTRIES = 2**24
# Work is cut up so that it stays in the processor's cache.
_COLUMNS_AT_ONCE, _LEVELS_AT_ONCE = 32, 4096
# For a positive definite matrix: no pivoting, so that the factor has the pattern that was counted.
_SYMMETRIC = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}

Solver = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class SchurComplement:
    """The matrix `rest - between' shares`, which is singular."""

    rest: Sparse  # the weighted cross products of the smaller effects' dummies
    between: Sparse  # those of the largest effect's with them
    shares: Sparse  # the same, over the weight of the largest effect's level
    is_laplacian: bool  # of a graph, as with two effects: then it lacks one rank for each connected part

    @cached_property
    def _weights(self) -> Array:
        return self.rest.diagonal()

    @cached_property
    def inverse(self) -> tuple[Array, int]:
        """A dense generalized inverse, and the rank."""
        scale = np.sqrt(self._weights)
        system, step = self.rest.toarray(), max(_LEVELS_AT_ONCE, len(scale) ** 2 // 100)
        for start in range(0, self.between.shape[0], step):
            system -= (self.between[start : start + step].T @ self.shares[start : start + step]).toarray()
        system /= np.outer(scale, scale)
        inverse = np.zeros_like(system)
        if system.diagonal().max(initial=0) <= 1e-10:
            return inverse, 0
        root, pivots, rank, _ = linalg.lapack.dpstrf(system, tol=1e-10, lower=True)
        kept, lower = pivots[:rank] - 1, np.tril(linalg.lapack.dpotri(root[:rank, :rank], lower=True)[0])
        inverse[kept[:, None], kept] = lower + np.tril(lower, -1).T
        return inverse / np.outer(scale, scale), rank

    def solve(self, target: Array, sums: Array) -> Array:
        """The solution of least weighted length, to 1e-12 of the raw `sums` that the target came from."""
        enough, result = self._tolerance(target, sums), np.empty(target.shape)
        for start in range(0, target.shape[1], _COLUMNS_AT_ONCE):
            some = slice(start, start + _COLUMNS_AT_ONCE)
            near, residual = self._refine(target[:, some], enough[some])
            if (rest := self._iterate(residual, enough[some], _MAX_STEPS)) is None:
                raise ValueError(
                    "The absorbed effects could not be separated: their levels are linked too weakly. Absorb "
                    "fewer effects, or keep the largest well-connected part of the sample."
                )
            result[:, some] = near + rest
        return result

    @cached_property
    def _movers(self) -> tuple[Sparse, Sparse, Sparse]:
        """The three parts, without the largest effect's levels that link nothing. Most workers stay put."""
        links = np.diff(self.between.indptr) > 1
        staying = self.between[np.flatnonzero(~links)].sum(axis=0)
        rest, movers = sparse.csr_array(self.rest - sparse.diags(staying)), np.flatnonzero(links)
        return rest, self.between[movers].T, self.shares[movers]

    def _times(self, values: Array) -> Array:
        rest, transposed, shares = self._movers
        return rest @ values - transposed @ (shares @ values)

    def _sizes(self, values: Array) -> Array:
        return np.einsum("ij,ij->j", values, values / self._weights[:, None])

    def _tolerance(self, target: Array, sums: Array) -> Array:
        return 1e-24 * np.maximum(self._sizes(target), self._sizes(sums))

    def _refine(self, target: Array, enough: Array) -> tuple[Array, Array]:
        """What iterative refinement with the factors, if there are any, finds, and its residual."""
        solution, residual = np.zeros(target.shape), target.copy()
        for _ in range(_REFINEMENTS):
            if (self._sizes(residual) <= enough).all() or self.factor is None:
                break
            step = self.factor(residual)
            left = residual - self._times(step)
            gains = self._sizes(left) < self._sizes(residual)
            solution[:, gains] += step[:, gains]
            residual[:, gains] = left[:, gains]
        return solution, residual

    def _iterate(self, target: Array, enough: Array, steps: int) -> Array | None:
        """Preconditioned conjugate gradients, for several columns at once. None if the steps run out."""
        solution, residual, scale = np.zeros(target.shape), target.copy(), self._weights[:, None]
        direction, size = residual / scale, self._sizes(residual)
        for _ in range(steps):
            if not (active := size > enough).any():
                return solution
            image = self._times(direction)
            curvature = np.einsum("ij,ij->j", direction, image)
            step = np.divide(size, curvature, out=np.zeros_like(size), where=active)
            solution += step * direction
            residual -= step * image
            previous, size = size, self._sizes(residual)
            kept = np.divide(size, previous, out=np.zeros_like(size), where=active)
            direction = residual / scale + kept * direction
        return None

    @cached_property
    def factor(self) -> Solver | None:
        """A solver by sparse factors, unless it is not needed or would be too large."""
        trial = np.random.default_rng(0).standard_normal((len(self._weights), 1))
        target = self._times(trial)
        if self._iterate(target, self._tolerance(target, self.rest @ trial), _TRIAL_STEPS) is not None:
            return None
        if np.square(np.diff(self.between.indptr), dtype=float).sum() > 4 * _MAX_ENTRIES:
            return None
        rest, transposed, shares = self._movers
        matrix = sparse.csr_array(rest - transposed @ shares)
        count, parts = csgraph.connected_components(matrix, directed=False)
        # Tying down one level of each connected part leaves a Laplacian's solutions exact. More effects
        # have redundancies that no graph shows. A ridge covers those, and refinement undoes its error.
        ties = np.full(len(parts), 0.0 if self.is_laplacian else 1e-11)
        ties[np.unique(parts, return_index=True)[1]] += self.is_laplacian
        solve = bounded_solver(sparse.csr_array(matrix + sparse.diags(ties * self._weights)), _MAX_ENTRIES)
        if solve is None or not self.is_laplacian:
            return solve
        means = indicator(parts, count, self._weights / np.bincount(parts, self._weights)[parts])

        def centred(values: Array) -> Array:
            found = solve(values)
            return found - (means @ found)[parts]

        return centred


def bounded_solver(matrix: Sparse, most: int) -> Solver | None:
    """SuperLU's solver for a positive definite matrix, unless its factor would have over `most` entries."""
    if matrix.nnz > most:
        return None
    matrix = sparse.csc_matrix((matrix.data, matrix.indices, matrix.indptr), matrix.shape)  # short indices
    # scipy gives a minimum degree order only with a factor, so ask for one that drops every entry.
    pattern = abs(matrix).sign() + len(matrix.indptr) * sparse.identity(matrix.shape[0], format="csc")
    order = np.argsort(spilu(pattern, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", **_SYMMETRIC).perm_c)
    ordered = matrix[order][:, order]
    if not factor_fits(ordered, most):
        return None
    try:
        factors = splu(ordered, "NATURAL", **_SYMMETRIC)
    except (RuntimeError, MemoryError):  # a link of next to no weight can round a pivot to zero
        return None
    places = np.argsort(order)
    return lambda values: factors.solve(values[order])[places]


def factor_fits(matrix: Sparse, most: int) -> bool:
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
