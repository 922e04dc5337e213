"""Clustered errors: the sandwich, and the delete-one-cluster jackknife, in one or two dimensions."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from unifinf._linalg import dense, indicator, inverse_root, outer_sum, repaired
from unifinf._typing import Array, Facts, Matrix, Sparse
from unifinf.covariance.absorbed_clusters import HeavyClusters, HeavyParts, absorbed_block
from unifinf.covariance.dependence import Dependence, Grouping
from unifinf.covariance.freedom import DegreesOfFreedom, shares_from_grams
from unifinf.covariance.jackknife import Jackknife, membership, set_grams
from unifinf.covariance.leave_out import (
    Calibration,
    excess_sums,
    heavy_sets,
    is_cheap,
    leverage_by_cell,
    scores_net_of_effects,
    unseen_noise,
)
from unifinf.covariance.sampling import Sampling
from unifinf.estimators.estimate import Estimate, FittedBlock, inflation
from unifinf.rows.absorbed import AbsorbedDesign
from unifinf.rows.blocks import Rows
from unifinf.rows.needs import RowNeeds


@dataclass(frozen=True)
class Clustered(Dependence):
    """cov_type "cluster", by one variable or by two (Cameron, Gelbach and Miller 2011)."""

    def __post_init__(self) -> None:
        self._require_two_clusters()

    @staticmethod
    def needs(cov_type: str) -> RowNeeds:
        return RowNeeds(cov_type, groups=(1, 2))

    @property
    def groupings(self) -> list[Grouping]:
        counts, ncells = [count for _, count in self.units.clusters], self.units.ncells
        each = [Grouping((k,), (count,)) for k, count in enumerate(counts)]
        cells = Grouping((2,), (ncells,)) if ncells else Grouping((0, 1), tuple(counts))
        return each + [cells] * (len(each) == 2)

    @property
    def ngroups(self) -> int:
        return min(count for _, count in self.units.clusters)

    def sets(self, rows: Rows) -> tuple[Array, int]:
        """Of two clusterings, the coarser."""
        return min(self.groupings[:2], key=lambda grouping: grouping.sizes[0]).codes(rows)

    def meat(self, estimate: Estimate) -> Array:
        meats = [(each.sign, *_plain_meat(estimate, each)) for each in self.groupings]
        return np.sum([sign * self.factor(estimate, count) * meat for sign, count, meat in meats], axis=0)

    def large_sample(self, cov: Array) -> Sampling:
        return Sampling(repaired(cov) if len(self.units.clusters) == 2 else cov)

    def calibrated(self, estimate: Estimate) -> Sampling:
        parts = [_jackknife(estimate, grouping) for grouping in self.groupings]
        return (parts[0] if len(parts) == 1 else _two_way(*parts)).sampling(estimate)

    @property
    def calibration_words(self) -> str:
        where = " in each dimension" * (len(self.units.clusters) == 2)
        return f"delete-one-cluster jackknife{where}, with degrees of freedom for each x"

    def facts(self) -> Facts:
        return [*super().facts(), ("Clusters", self._cluster_words())]

    def warnings(self) -> list[str]:
        return [
            f"There are only {self.ngroups} clusters. They cannot show the variance of a whole curve, so "
            "bands may be too narrow and tests may reject too often. If you can, cluster more finely."
        ] * (self.ngroups < 8)


@dataclass(frozen=True, eq=False)
class GroupSums:
    """Sums by cluster or by period, and Gram matrices for the heavy sets that are made of them."""

    estimate: Estimate
    grouping: Grouping

    def _scores(self, block: FittedBlock) -> tuple[Array, list[Array]]:
        return scores_net_of_effects(block, self.grouping.codes(block.rows)[0])

    def first_pass(self, block: FittedBlock) -> tuple[Matrix, Sparse, Array, list[Array]]:
        """The adjusted scores, leverage by bin and number of rows of each group, and the unseen level."""
        (codes, count), (scores, level) = self.grouping.codes(block.rows), self._scores(block)
        sums = block.design.sums_by(codes, count, scores * inflation(block.leverage))
        return sums, leverage_by_cell(block, codes, count), np.bincount(codes, None, count), level

    def second_pass(self, groups: Array, block: FittedBlock) -> tuple[Array, Sparse, Sparse]:
        """The scores of some groups, and their Gram matrices with the weights and with their squares."""
        codes, count = self.grouping.codes(block.rows)
        places = np.full(count, -1)
        places[groups] = np.arange(len(groups))
        rows = np.flatnonzero(places[codes] >= 0)
        members = indicator(places[codes[rows]], len(groups))
        regressors, weights = block.design.take(rows), block.weights[rows]
        scores = dense(sparse.csr_array(members.multiply(self._scores(block)[0][rows])) @ regressors)
        grams = set_grams(members, regressors, weights)
        return (
            scores,
            grams,
            set_grams(members, regressors, weights**2) if self.estimate.is_weighted else grams,
        )

    def exact_parts(self, sets: Sparse) -> tuple[Array, Sparse, Sparse]:
        """The same for sets of groups."""
        groups = np.unique(sets.indices)
        if len(groups) == 0:
            nothing = sparse.csr_array((sets.shape[0], self.estimate.layout.size**2))
            return np.zeros((sets.shape[0], self.estimate.layout.size)), nothing, nothing
        scores, grams, squared = self.estimate.blocks.sum(partial(self.second_pass, groups))
        return sets[:, groups] @ scores, sets[:, groups] @ grams, sets[:, groups] @ squared


def _plain_meat(estimate: Estimate, grouping: Grouping) -> tuple[int, Array]:
    """The number of clusters, and the sum of the outer products of their scores."""
    if (found := absorbed_block(estimate)) is None:
        return grouping.count(estimate), outer_sum(grouping.sums(estimate))
    block, design = found
    codes, count = grouping.codes(block.rows)
    return count, design.outer_sum_by(codes, count, block.scores)


class _SplitClusters(NamedTuple):
    """The clusters, as light ones with a first-order correction and heavy ones that are left out exactly."""

    sizes: Array
    level: list[Array]  # the directions that nested effects leave unseen
    heavy: Array
    light_leverage: float
    light_meat: Array
    parts: HeavyParts


def _heavy(estimate: Estimate, by_cell: Sparse, sizes: Array) -> tuple[Array, float]:
    return heavy_sets(by_cell, sizes / estimate.nobs, is_cheap(estimate, len(sizes), estimate.nobs))


def _split(estimate: Estimate, grouping: Grouping) -> _SplitClusters:
    """In two passes over the blocks."""
    groups = GroupSums(estimate, grouping)
    adjusted, by_cell, sizes, level = estimate.blocks.sum(groups.first_pass)
    heavy, light = _heavy(estimate, by_cell, sizes)
    scores, grams, squared = groups.exact_parts(membership(heavy, heavy, len(sizes)))
    left_out = Jackknife.of(estimate.bread, estimate.hessian).leave_out(grams, scores)
    meat = outer_sum(adjusted[np.delete(np.arange(len(sizes)), heavy)])
    parts = HeavyParts(scores, left_out, partial(shares_from_grams, grams=squared))
    return _SplitClusters(sizes, level, heavy, light, meat, parts)


def _split_absorbed(
    estimate: Estimate, grouping: Grouping, block: FittedBlock, design: AbsorbedDesign
) -> _SplitClusters:
    codes, count = grouping.codes(block.rows)
    sizes, (scores, level) = np.bincount(codes, None, count), scores_net_of_effects(block, codes)
    heavy, light = _heavy(estimate, leverage_by_cell(block, codes, count), sizes)
    is_heavy = np.isin(np.arange(count), heavy)[codes]
    meat = design.outer_sum_by(codes, count, np.where(is_heavy, 0, scores * inflation(block.leverage)))
    members = membership(codes[is_heavy], np.flatnonzero(is_heavy), len(codes))
    parts = HeavyClusters(design, members, block.weights, scores).parts(estimate)
    return _SplitClusters(sizes, level, heavy, light, meat, parts)


def _jackknife(estimate: Estimate, grouping: Grouping) -> Calibration:
    found = absorbed_block(estimate)
    sizes, level, heavy, light, meat, (scores, (left_out, unseen), shares) = (
        _split(estimate, grouping) if found is None else _split_absorbed(estimate, grouping, *found)
    )
    count, exact = len(sizes), is_cheap(estimate, len(sizes), estimate.nobs)
    meat = meat + (count - 1) / count * outer_sum(left_out)
    light_share = max(light / estimate.layout.size, np.sum(np.delete(sizes / estimate.nobs, heavy) ** 2))
    freedom = DegreesOfFreedom(estimate, shares, light_share, unseen, exact)
    return Calibration(
        meat + unseen_noise(estimate, unseen + level),
        lambda loadings: np.minimum(freedom(loadings), count - 1),
        (count - 1) / count * excess_sums(left_out, scores),
    )


def _two_way(first: Calibration, second: Calibration, overlap: Calibration) -> Calibration:
    """The sum of the two less their overlap, but in no direction below half the sum."""
    total = first.meat + second.meat
    whitening = inverse_root(total, 1e-12)
    shares, directions = np.linalg.eigh(whitening.T @ overlap.meat @ whitening)
    root = total @ whitening @ directions * np.sqrt(1 - np.minimum(shares, 0.5))
    return Calibration(root @ root.T, lambda loadings: np.minimum(first.df(loadings), second.df(loadings)))
