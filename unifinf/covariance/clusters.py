"""The delete-one-cluster jackknife, in one or two dimensions."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from unifinf._linalg import dense, indicator, outer_sum
from unifinf._typing import Array
from unifinf.covariance.freedom import Freedom, shares_from_grams
from unifinf.covariance.jackknife import Jackknife, membership, set_grams
from unifinf.covariance.published import Grouping
from unifinf.covariance.sets import (
    Calibration,
    excess_sums,
    heavy_sets,
    is_cheap,
    leverage_by_cell,
    restored_scores,
    unseen_noise,
)
from unifinf.estimators.estimate import Fitted, LinearFit, inflation


@dataclass(frozen=True, eq=False)
class Groups:
    """Sums by cluster or by period, and Gram matrices for the heavy sets that are made of them."""

    fit: LinearFit
    grouping: Grouping

    def _scores(self, block: Fitted) -> tuple[Array, list[Array]]:
        return restored_scores(block, self.grouping.codes(block.rows)[0])

    def first_pass(self, block: Fitted) -> tuple[Any, Any, Array, list[Array]]:
        """The adjusted scores, leverage by bin and number of rows of each group, and the hidden level."""
        (codes, count), (scores, level) = self.grouping.codes(block.rows), self._scores(block)
        sums = block.design.sums_by(codes, count, scores * inflation(block.leverage))
        return sums, leverage_by_cell(block, codes, count), np.bincount(codes, None, count), level

    def second_pass(self, groups: Array, block: Fitted) -> tuple[Array, Any, Any]:
        """The scores of some groups, and their Gram matrices with the weights and with their squares."""
        codes, count = self.grouping.codes(block.rows)
        places = np.full(count, -1)
        places[groups] = np.arange(len(groups))
        rows = np.flatnonzero(places[codes] >= 0)
        members = indicator(places[codes[rows]], len(groups))
        regressors, weights = block.design.take(rows), block.weights[rows]
        scores = dense(sparse.csr_array(members.multiply(self._scores(block)[0][rows])) @ regressors)
        grams = set_grams(members, regressors, weights)
        return scores, grams, set_grams(members, regressors, weights**2) if self.fit.is_weighted else grams

    def exact_parts(self, sets: Any) -> tuple[Array, Any, Any]:
        """The same for sets of groups."""
        groups = np.unique(sets.indices)
        if len(groups) == 0:
            nothing = sparse.csr_array((sets.shape[0], self.fit.layout.size**2))
            return np.zeros((sets.shape[0], self.fit.layout.size)), nothing, nothing
        scores, grams, squared = self.fit.blocks.sum(partial(self.second_pass, groups))
        return sets[:, groups] @ scores, sets[:, groups] @ grams, sets[:, groups] @ squared


def by_clusters(fit: LinearFit, grouping: Grouping) -> Calibration:
    groups = Groups(fit, grouping)
    adjusted, by_cell, sizes, level = fit.blocks.sum(groups.first_pass)
    count, exact = len(sizes), is_cheap(fit, len(sizes), fit.nobs)
    heavy, light = heavy_sets(by_cell, sizes / fit.nobs, exact)
    scores, grams, squared = groups.exact_parts(membership(heavy, heavy, count))
    left_out, blind = Jackknife.of(fit.bread, fit.gram).leave_out(grams, scores)
    meat = outer_sum(adjusted[np.delete(np.arange(count), heavy)]) + (count - 1) / count * outer_sum(left_out)
    light_share = max(light / fit.layout.size, np.sum(np.delete(sizes / fit.nobs, heavy) ** 2))
    freedom = Freedom(fit, partial(shares_from_grams, grams=squared), light_share, blind, exact)
    return Calibration(
        meat + unseen_noise(fit, blind + level),
        lambda loadings: np.minimum(freedom(loadings), count - 1),
        (count - 1) / count * excess_sums(left_out, scores),
    )


def combined(parts: list[Calibration]) -> Calibration:
    """Two-way clusters: the sum of the two less their overlap, but in no direction below half the sum."""
    if len(parts) == 1:
        return parts[0]
    first, second, overlap = parts
    total = first.meat + second.meat
    scale = np.sqrt(np.where(np.diag(total) > 0, np.diag(total), 1))
    values, vectors = np.linalg.eigh(total / np.outer(scale, scale))
    kept = values > 1e-12 * values[-1]
    whitening = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
    shares, directions = np.linalg.eigh(whitening.T @ overlap.meat @ whitening)
    root = total @ whitening @ directions * np.sqrt(1 - np.minimum(shares, 0.5))
    return Calibration(root @ root.T, lambda loadings: np.minimum(first.df(loadings), second.df(loadings)))
