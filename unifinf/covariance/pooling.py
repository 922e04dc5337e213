"""Borrowing strength from neighbours in x, where a few rows, clusters or periods decide the fit.

The leave-out variance there rests on one or two residuals. A working model, fitted to many, steadies it:
errors have the variance of their neighbours, and one correlation within a cluster or a window of time.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from unifinf._linalg import positive_part
from unifinf._typing import Array
from unifinf.basis.terms import Term
from unifinf.covariance.asymmetry import StripInfluence, with_asymmetry
from unifinf.covariance.dependence import Dependence
from unifinf.covariance.local_variance import LocalVariance, ResidualSums
from unifinf.covariance.neighbours import Neighbours, score_variances
from unifinf.covariance.sampling import Loadings, Pooling, Precision, Sampling, dense_chunks
from unifinf.estimators.estimate import Estimate, FittedBlock
from unifinf.rows.design import Layout
from unifinf.rows.strips import Placement

# With clusters or windows the working model is worth this many degrees of freedom.
_PRIOR_DF = 8
# The correlation is fitted at these quantiles of x, where the leave-out variance is steadiest.
_PROBES = np.linspace(0.1, 0.9, 9)
# As in `DegreesOfFreedom`: a point is unbounded if this much of its variance lies where nothing shows it.
_UNSEEN_SHARE = 0.3


def pooled(
    sampling: Sampling,
    dependence: Dependence,
    estimate: Estimate,
    terms: Sequence[Term],
    number: int,
    neighbours: Neighbours | None = None,
) -> Sampling:
    """The leave-out sampling of an estimate, steadied for the curve of one term."""
    neighbours = neighbours or Neighbours.of(estimate, terms, number)
    local, regressors, rows = neighbours.local, neighbours.regressors, estimate.sandwich(neighbours.meat)
    weights = local[0].sums.counts[1]
    influence = _Influence(local[0], estimate.bread @ (regressors.T / np.maximum(weights, 1e-300)))
    by_strip = StripInfluence(local[0].strips, influence.matrix, weights)
    shaped = partial(with_asymmetry, estimate, by_strip, dependence.is_independent)
    if dependence.is_independent:
        return shaped(replace(sampling, pooling=Pooling(rows, partial(_independent, rows, influence))))
    common = positive_part(estimate.sandwich(dependence.meat(_with_common_errors(estimate, local))))
    levels = _levels(estimate.layout, terms[number], number, regressors.sum(axis=0) / weights.sum())
    model = _Correlated.fitted(sampling, rows, common, influence, levels)
    if model is not None and dependence.lag_weights is not None:
        # The windows' jackknife errs upward, which makes up for the lags that a kernel cuts off. The less
        # persistent the errors, the less there is to make up for.
        sampling = sampling.less_excess((1 - model.rho) / 2)
        model = _Correlated.fitted(sampling, rows, common, influence, levels)
    return sampling if model is None else shaped(replace(sampling, pooling=Pooling(model.cov, model)))


def lacks_events(sampling: Sampling, estimate: Estimate, number: int) -> bool:
    """Whether in some bin nearly every outcome is at the sample's least or greatest, as with rare events.

    The rows are read only if some coefficient seems ten times as precise as the others.
    """
    own = estimate.layout.columns(number)
    variance, scale = sampling.cov.diagonal()[own], np.diag(estimate.bread)[own]
    ratios = variance[scale > 0] / scale[scale > 0]
    if len(ratios) == 0 or ratios.min() >= 0.1 * ratios.mean():
        return False
    sums = ResidualSums(
        *estimate.blocks.sum(
            lambda block: ResidualSums.of(block, Placement(*block.design.cells(number)), 0.0)
        )
    )
    return bool(((np.min(sums.events(), axis=0) < 3) & (sums.counts[0] >= 10)).any())


def _with_common_errors(estimate: Estimate, local: list[LocalVariance]) -> Estimate:
    """The estimate with every error one standard deviation above zero, so perfectly correlated."""

    def replaced(block: FittedBlock) -> FittedBlock:
        block = copy.copy(block)
        block.resid = np.sqrt(score_variances(local, block)) / block.weights
        return block

    result = copy.copy(estimate)
    vars(result)["blocks"] = estimate.blocks.map(replaced)
    return result


@dataclass(frozen=True, eq=False)
class _Influence:
    """How the coefficients move with the sum of each strip's scores."""

    local: LocalVariance
    matrix: Array  # coefficient, strip

    def averages(self, loadings: Loadings, *values: Array) -> Array:
        """At each point: the errors' skewness, then some values, over the strips that decide the point.

        The skewness takes the sign of a strip's influence, so it cancels in a slope.
        """
        local, result = self.local, np.zeros((1 + len(values), len(loadings)))
        sd, root_size = np.sqrt(local.of_strips), np.sqrt(np.maximum(local.sums.counts[0], 1))
        for points, block in loadings.blocks(self.matrix * sd):
            block /= np.maximum(np.abs(block).max(axis=1, keepdims=True), 1e-300)
            shares = block * block
            block *= shares
            result[0, points] = block @ (local.skewness / root_size)
            result[0, points] /= np.maximum(np.abs(block) @ (1 / root_size), 1e-300)
            result[1:, points] = np.array(values) @ shares.T / np.maximum(shares.sum(axis=1), 1e-300)
        return result


def _independent(rows: Array, influence: _Influence, loadings: Loadings, own: Precision) -> Precision:
    """The larger variance: a stretch's own shows an outlier, and its neighbours' show that it lacks one."""
    skewness, df = influence.averages(loadings, influence.local.df)
    df = np.maximum(df + own.df, 1)
    return Precision(np.maximum(own.variance, loadings.quadratic(rows)), df, skewness / np.sqrt(df))


def _levels(layout: Layout, term: Term, number: int, means: Array) -> Array:
    """The loadings of each group's curve at the probes, with the other regressors at their means."""
    others, found = means.copy(), []
    others[layout.of_term(number)] = 0
    for group, (first, *rest) in enumerate(term.spreads):
        points = np.array([first.quantiles(_PROBES), *(each.quantiles(0 * _PROBES + 0.5) for each in rest)])
        found.append(layout.term_matrix(number, points, np.full(len(_PROBES), group)).toarray() + others)
    return np.array(found)


def _as_loadings(rows: Array) -> Loadings:
    return Loadings(dense_chunks(sparse.csr_array(rows.reshape(-1, rows.shape[-1]))))


@dataclass(frozen=True, eq=False)
class _Correlated:
    """The working model with clusters or windows (Moulton 1986), and Smyth's (2004) moderated variance."""

    rho: float  # the share of the errors' variance that is common
    cov: Array
    apart: Array  # the part of it that comes from each row's own noise
    most_df: float  # the model is fitted to the same clusters, so it cannot make them more
    influence: _Influence
    unseen: Array  # the strips of groups that lie in one cluster, so that nothing shows the correlation

    @classmethod
    def fitted(
        cls, sampling: Sampling, rows: Array, common: Array, influence: _Influence, levels: Array
    ) -> "_Correlated | None":
        """A mix of no correlation and of full, which matches the leave-out variance of the levels.

        Its scale then matches that of the steps between them too. `levels` is by group and probe.
        """
        probes = _as_loadings(np.concatenate([levels, np.diff(levels, axis=1)], axis=1))
        own, apart, together, df = (
            each.reshape(len(levels), -1)
            for each in (*map(probes.quadratic, (sampling.cov, rows, common)), sampling.df_at(probes))
        )
        usable = (df > 0) & (apart > 1e-12 * apart.max(axis=1, keepdims=True))
        at_levels = usable & (np.arange(len(own.T)) < len(_PROBES))
        if not at_levels.any():
            return None
        effect, most = (np.mean(each[at_levels] / apart[at_levels]) for each in (own, together))
        rho = float(np.clip((effect - 1) / (most - 1), 0, 1)) if most > 1 + 1e-6 else 0.0
        scale = np.mean(own[usable] / ((1 - rho) * apart + rho * together)[usable].clip(1e-300))
        most_df = max(df.max(), sampling.df_at(_as_loadings(levels.mean(axis=1))).max())
        unseen = 1.0 * ~at_levels.any(axis=1)[influence.local.strips.groups]
        cov = scale * ((1 - rho) * rows + rho * common)
        return cls(rho, cov, min(scale, 1) * (1 - rho) * rows, most_df, influence, unseen)

    def __call__(self, loadings: Loadings, own: Precision) -> Precision:
        """A set that decides a point alone gets no weight: leaving it out only measures an extrapolation."""
        skewness, unseen, neighbours = self.influence.averages(loadings, self.unseen, self.influence.local.df)
        model, apart = loadings.quadratic(self.cov), loadings.quadratic(self.apart)
        weight = np.maximum(own.df - 1, 0)
        variance = (weight * own.variance + _PRIOR_DF * model) / (weight + _PRIOR_DF)
        df = np.maximum(np.minimum(own.df + _PRIOR_DF, self.most_df), own.df)
        size = df + neighbours * apart / np.maximum(
            model, 1e-300
        )  # the independent draws behind the variance
        df[(own.df == 0) & (unseen > _UNSEEN_SHARE)] = 0
        # The floor is for a stretch without events, where however many clusters show no variance.
        return Precision(np.maximum(variance, apart / 2), df, skewness / np.sqrt(size))
