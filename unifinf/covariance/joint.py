"""One sampling distribution for the fits of several quantiles to the same rows."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace

import numpy as np
from scipy import linalg, sparse

from unifinf._linalg import covariance_root, dense, diagonal_scale, outer_sum, positive_part
from unifinf._typing import Array, Matrix, Sparse
from unifinf.covariance.dependence import Dependence
from unifinf.covariance.influences import joint_influences
from unifinf.covariance.sampling import Chunk, Loadings, Pooling, Precision, Sampling, submatrix
from unifinf.estimators.check_loss import QuantileEstimate
from unifinf.estimators.estimate import FittedBlock
from unifinf.rows.blocks import InMemory, only_block


class _StackedScores:
    """A design with the regressors of several fits side by side, each times its own scores."""

    effects = None

    def __init__(self, blocks: Sequence[FittedBlock]) -> None:
        self.blocks = blocks
        self.layout = SimpleNamespace(size=sum(block.design.layout.size for block in blocks))

    def take(self, rows: Array, *, often: bool = False) -> Sparse:
        parts = [sparse.diags(b.scores[rows]) @ b.design.take(rows, often=often) for b in self.blocks]
        return sparse.csr_array(sparse.hstack(parts, "csr"))

    def sums_by(self, codes: Array, count: int, values: Array) -> Sparse:
        parts = [sparse.csr_array(b.design.sums_by(codes, count, values * b.scores)) for b in self.blocks]
        return sparse.csr_array(sparse.hstack(parts, "csr"))


def sandwich_of(estimates: Sequence[QuantileEstimate], dependence: Dependence) -> Array:
    """The joint covariance of the coefficients, from the scores."""
    blocks = [only_block(each.blocks) for each in estimates]
    design, rows = _StackedScores(blocks), blocks[0].rows
    if dependence.is_independent:
        meat = outer_sum(design.take(np.arange(len(rows))))
    else:
        stacked, block = copy.copy(estimates[0]), SimpleNamespace(design=design, rows=rows)
        block.scores = np.ones(len(rows))
        vars(stacked)["blocks"] = InMemory(lambda: block)
        meat = dependence.meat(stacked)
    return positive_part(_between_breads(estimates, meat))


def model_of(estimates: Sequence[QuantileEstimate]) -> Array:
    """The same for independent rows, whose scores at q < r have the covariance q (1 - r)."""
    designs, levels = [only_block(each.designs) for each in estimates], [each.errors.q for each in estimates]
    rows = designs[0].rows
    regressors = sparse.hstack([each.take(np.arange(len(rows))) for each in designs], "csr")
    products = outer_sum(regressors if rows.weights is None else sparse.diags(rows.weights) @ regressors)
    q = np.repeat(levels, [each.layout.size for each in estimates])
    return _between_breads(estimates, products * (np.minimum.outer(q, q) - np.outer(q, q)))


def _between_breads(estimates: Sequence[QuantileEstimate], meat: Array) -> Array:
    bread = linalg.block_diag(*(each.bread for each in estimates))
    cov = bread @ meat @ bread.T
    return (cov + cov.T) / 2


def with_blocks(cov: Array, blocks: Sequence[Matrix]) -> Array:
    """With each fit's own covariance, which has its own lags and corrections, on the diagonal."""
    starts, maps = np.cumsum([0] + [block.shape[0] for block in blocks]), []
    for block, start, stop in zip(blocks, starts, starts[1:]):
        own = cov[start:stop, start:stop]
        scale = diagonal_scale(own)[:, None]
        inverse = np.linalg.pinv(covariance_root(own) / scale, 1e-5) / scale.T
        maps.append(covariance_root(dense(block)) @ inverse)
    result = linalg.block_diag(*maps) @ cov @ linalg.block_diag(*maps).T
    for block, start, stop in zip(blocks, starts, starts[1:]):
        result[start:stop, start:stop] = dense(block)
    return result


def joint_sampling(samplings: Sequence[Sampling], cov: Array) -> Sampling:
    """Each fit keeps its own precision at every point, and `cov` gives the correlations between the fits."""
    allowance = max(each.allowance for each in samplings)
    influences = partial(joint_influences, [each.influences for each in samplings if each.influences])
    joint = partial(Sampling, allowance=allowance, influences=influences)
    if all(each.pooling is None and not callable(each.df) for each in samplings):
        df = min(float(each.df) for each in samplings)  # type: ignore[arg-type]
        return joint(with_blocks(cov, [each.cov for each in samplings]), df)
    return joint(cov, pooling=Pooling(cov, _SumOfFits(samplings, cov)))


@dataclass(frozen=True, eq=False)
class _SumOfFits:
    """The precision of a point that draws on some of the fits, with Satterthwaite's degrees of freedom."""

    samplings: Sequence[Sampling]
    cov: Array

    def __call__(self, loadings: Loadings, _: Precision) -> Precision:
        assert loadings.factor is None
        starts = np.cumsum([0] + [each.cov.shape[0] for each in self.samplings])
        each = [self._of_fit(*parts, loadings) for parts in zip(self.samplings, starts, starts[1:])]
        variances, dfs, tilts, factors = np.array(each).swapaxes(0, 1)
        variance = np.empty(len(loadings))
        for points, columns, values in loadings.chunks:
            scaled = values * factors[np.searchsorted(starts, columns, side="right") - 1, points].T
            variance[points] = np.einsum("ij,ij->i", scaled @ submatrix(self.cov, columns), scaled)
        shares = variances / np.maximum(variances.sum(axis=0), 1e-300)
        df = 1 / np.maximum((shares**2 / np.maximum(dfs, 1e-100)).sum(axis=0), 1e-100)
        return Precision(
            np.maximum(variance, 0), np.where(df < 1e-50, 0, df), (tilts * shares**1.5).sum(axis=0)
        )

    def _of_fit(self, sampling: Sampling, start: int, stop: int, loadings: Loadings) -> Array:
        """By point: the variance, degrees of freedom and tilt of one fit's part, and its sd over `cov`'s."""
        chunks, places, result = [], list[int](), np.zeros((4, len(loadings)))
        for points, columns, values in loadings.chunks:
            if (own := (columns >= start) & (columns < stop)).any():
                chunks.append(
                    Chunk(slice(len(places), len(places) + len(values)), columns[own] - start, values[:, own])
                )
                places += range(points.start, points.stop)
        if chunks:
            part = Loadings(chunks)
            found = Precision(np.maximum(part.quadratic(sampling.cov), 0), sampling.df_at(part))
            found = found if sampling.pooling is None else sampling.pooling.rule(part, found)
            plain = np.maximum(part.quadratic(self.cov[start:stop, start:stop]), 1e-300)
            result[:, places] = np.broadcast_arrays(*found, np.sqrt(found.variance / plain))
        return result
