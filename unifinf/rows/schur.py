"""The normal equations of the smaller fixed effects, once the largest is eliminated: a Schur complement.

With few levels it is inverted. With many, conjugate gradients need few steps if the levels are well
connected. If they are not, as with workers and firms, the steps run to thousands, but the same want of
links keeps a sparse factor small.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from unifinf._linalg import indicator
from unifinf._typing import Array, Sparse
from unifinf.rows.sparse_factors import Factoring, Solver

_MAX_STEPS, _REFINEMENTS = 20_000, 6
# A trial counts the steps that a solution takes. With few, no factor is considered. If it runs out, the
# count is taken to be twenty times its limit.
_FEW_STEPS, _TRIAL_STEPS = 25, 150
# The most entries that a triangular factor may have.
_MAX_ENTRIES = 2**24
# Work is cut up so that it stays in the processor's cache.
_COLUMNS_AT_ONCE, _LEVELS_AT_ONCE = 32, 4096


@dataclass(frozen=True, eq=False)
class SchurComplement:
    """The matrix `rest - between' shares`, which is singular."""

    rest: Sparse  # the weighted cross products of the smaller effects' dummies
    between: Sparse  # those of the largest effect's with them
    shares: Sparse  # the same, over the weight of the largest effect's level
    counts: Sequence[int]  # the levels of each smaller effect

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
        factor = self.factor(target.shape[1])
        for start in range(0, target.shape[1], _COLUMNS_AT_ONCE):
            some = slice(start, start + _COLUMNS_AT_ONCE)
            near, residual = self._refine(factor, target[:, some], enough[some])
            rest, steps = self._iterate(residual, enough[some], _MAX_STEPS)
            if steps == _MAX_STEPS:
                raise ValueError(
                    "The absorbed effects could not be separated: their levels are linked too weakly. Absorb "
                    "fewer effects, or keep the largest well-connected part of the sample."
                )
            result[:, some] = near + rest
        parts, weights = self._parts, self._weights
        means = indicator(parts, parts.max() + 1, weights / np.bincount(parts, weights)[parts]) @ result
        return result - means[parts]

    @cached_property
    def _parts(self) -> Array:
        """Each effect's levels, by the connected parts that they form with the largest effect's.

        A constant added to one part changes no fitted value.
        """
        linking, found = self._movers[2], [np.array([-1])]
        for stop, count in zip(np.cumsum(self.counts), self.counts):
            own = linking[:, stop - count : stop].tocoo()
            graph = sparse.coo_matrix((own.data, (own.col, count + own.row)), (sum(own.shape),) * 2)
            labels = csgraph.connected_components(graph, directed=False)[1][:count]
            found.append(found[-1].max() + 1 + np.unique(labels, return_inverse=True)[1])
        return np.concatenate(found[1:])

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

    def _refine(self, factor: Solver | None, target: Array, enough: Array) -> tuple[Array, Array]:
        """What iterative refinement with the factors, if there are any, finds, and its residual."""
        solution, residual = np.zeros(target.shape), target.copy()
        for _ in range(_REFINEMENTS):
            if factor is None or (self._sizes(residual) <= enough).all():
                break
            step = factor(residual)
            left = residual - self._times(step)
            gains = self._sizes(left) < self._sizes(residual)
            solution[:, gains] += step[:, gains]
            residual[:, gains] = left[:, gains]
        return solution, residual

    @cached_property
    def _diagonal(self) -> Array:
        """The matrix's own, kept clear of zero. A large firm with few movers has a small one."""
        rest, transposed, shares = self._movers
        return rest.diagonal() - transposed.T.multiply(shares).sum(axis=0) + 1e-4 * self._weights

    def _iterate(self, target: Array, enough: Array, steps: int) -> tuple[Array, int]:
        """Preconditioned conjugate gradients for several columns at once, and the steps that they took."""
        solution, direction, residual = np.zeros(target.shape), np.zeros(target.shape), target.copy()
        size = np.ones(len(enough))
        for taken in range(steps):
            if not (active := self._sizes(residual) > enough).any():
                return solution, taken
            descent = residual / self._diagonal[:, None]
            previous, size = size, np.einsum("ij,ij->j", residual, descent)
            direction *= np.divide(size, previous, out=np.zeros_like(size), where=active)
            direction += descent
            image = self._times(direction)
            curvature = np.einsum("ij,ij->j", direction, image)
            step = np.divide(size, curvature, out=np.zeros_like(size), where=active)
            solution += step * direction
            residual -= step * image
        return solution, steps

    def factor(self, columns: int) -> Solver | None:
        """A solver by sparse factors, if that is quicker for so many columns and is not too large."""
        if "_solver" in vars(self):
            return self._solver
        if self._steps <= _FEW_STEPS or self._factoring is None:
            return None
        # A fit solves for a few columns first, and for dozens later.
        return self._solver if self._factoring.work < max(columns, 32) * self._work_per_column else None

    @cached_property
    def _steps(self) -> int:
        trial = np.random.default_rng(0).standard_normal((len(self._weights), 1))
        target = self._times(trial)
        steps = self._iterate(target, self._tolerance(target, self.rest @ trial), _TRIAL_STEPS)[1]
        return steps if steps < _TRIAL_STEPS else 20 * steps

    @property
    def _work_per_column(self) -> int:
        """The multiplications that conjugate gradients take."""
        return self._steps * (sum(each.nnz for each in self._movers) + 10 * len(self._weights))

    @cached_property
    def _factoring(self) -> Factoring | None:
        """Of the matrix made regular, unless the matrix itself could be too large to form."""
        rest, transposed, shares = self._movers
        partners = transposed.sign() @ np.diff(shares.indptr)
        if np.minimum(partners, len(partners)).sum() > 4 * _MAX_ENTRIES:
            return None
        # Tying down one level of each part leaves the solutions exact. Three effects can have redundancies
        # that the parts do not show. A ridge covers those, and refinement undoes its error.
        ties = np.full(len(partners), 1e-11 * (len(self.counts) > 1))
        ties[np.unique(self._parts, return_index=True)[1]] = 1
        return Factoring(sparse.csr_array(rest + sparse.diags(ties * self._weights) - transposed @ shares))

    @cached_property
    def _solver(self) -> Solver | None:
        assert self._factoring is not None
        return self._factoring.solver(min(_MAX_ENTRIES, self._work_per_column / 2))
