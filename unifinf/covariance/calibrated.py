"""The small-sample calibration: a leave-out variance, and degrees of freedom for each point.

Small problems are treated exactly. In large ones only the heavy sets are: those that hold more than
1% of the leverage in some bin. The others move a band by under 1%, and get a first-order correction.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from unifinf._typing import Array
from unifinf.covariance.freedom import Directions, Freedom, shares_from_grams, shares_from_rows
from unifinf.covariance.jackknife import Jackknife, membership, set_grams
from unifinf.covariance.kernels import is_bartlett
from unifinf.covariance.published import Covariance, Grouping, outer_sum, row_meat
from unifinf.estimation.design import dense, indicator
from unifinf.estimation.linear import FULL_LEVERAGE, Fitted, LinearFit, inflation
from unifinf.inference.matrices import positive_part, repaired
from unifinf.inference.process import Sampling

_HEAVY_SET = 0.01
_HEAVY_ROW = 0.004
# In a large problem each row lies in this many of the windows that are left out, evenly spaced.
_WINDOWS_PER_ROW = 16
# The most work that exact treatment may take, in multiplications, and for single rows in rows times columns.
_EXACT_WORK = 2e7
_EXACT_ROWS = 5e5


class Calibration(NamedTuple):
    meat: Array
    df: Any


def calibrated(covariance: Covariance, fit: LinearFit) -> Sampling:
    """The sampling law of the fit's coefficients, for inference on curves."""
    if covariance.kind == "nonrobust":
        return Sampling(covariance.published(fit), fit.df_resid)
    if covariance.kind == "cluster":
        meat, df = _combined([_clusters(fit, grouping) for grouping in covariance.groupings])
    elif covariance.kind == "hac-groupsum":
        meat, df = _period_windows(fit, covariance)
    elif covariance.options.has_lags:
        meat, df = _row_windows(fit, covariance)
    else:
        meat, df = _rows(fit, 2 if covariance.kind == "HC3" else 1)
    cov = fit.sandwich(meat)
    if covariance.weights is not None:
        cov = positive_part(cov) if is_bartlett(covariance.weights) else repaired(cov)
    return Sampling(cov, df)


def calibration_words(covariance: Covariance) -> str:
    if covariance.kind == "nonrobust":
        return "Student's t with the residual degrees of freedom"
    if covariance.kind == "cluster":
        variance = "delete-one-cluster jackknife" + " in each dimension" * (len(covariance.clusters) == 2)
    elif covariance.weights is None:
        variance = "HC3" if covariance.kind == "HC3" else "HC2"
    elif is_bartlett(covariance.weights):
        variance = f"delete-one-window jackknife ({covariance.lags + 1} periods)"
    else:
        variance = "the kernel on leverage-adjusted scores"
    return f"{variance}, with degrees of freedom for each x"


def _unseen(fit: LinearFit, blind: list[Array], overlap: int = 1) -> Array | float:
    """Noise in directions that leave no residual is taken to have the average variance."""
    return fit.sigma2 * outer_sum(np.concatenate(blind)) / overlap if blind else 0.0


def _blind_rows(block: Fitted, among: Any = True) -> list[Array]:
    rows = np.flatnonzero((block.total_leverage >= FULL_LEVERAGE) & among)
    if len(rows) == 0:
        return []
    return list((dense(block.design.take(rows)) * np.sqrt(block.weights[rows, None]))[:, None])


def _weighted_rows(block: Fitted, rows: Array) -> Any:
    values = block.design.take(rows)
    if block.rows.weights is None:
        return values
    weights = block.weights[rows, None]
    return sparse.csr_array(values.multiply(weights)) if sparse.issparse(values) else values * weights


def _rows(fit: LinearFit, power: int) -> Calibration:
    exact = fit.nobs * fit.layout.size <= _EXACT_ROWS
    least = -np.inf if exact else _HEAVY_ROW

    def sums(block: Fitted) -> tuple[tuple[Array, float, list[Array]], Any]:
        light = block.leverage[block.leverage <= least]
        regressors = _weighted_rows(block, np.flatnonzero(block.leverage > least))
        return (row_meat(power, block), float(light @ light), _blind_rows(block)), regressors

    def shares(directions: Directions) -> Array:
        return heavy.sum(lambda regressors: shares_from_rows(directions, regressors, None))

    (meat, light, blind), heavy = fit.blocks.sum_and_keep(sums)
    return Calibration(
        meat + _unseen(fit, blind), Freedom(fit, shares, light / fit.layout.size, blind, exact)
    )


def _restored_scores(block: Fitted, labels: Array | None) -> tuple[Array, list[Array]]:
    """Scores that make up for absorbed effects, and the level's direction if the effects hide its noise.

    Effects that lie within the sets go when a set is left out. Others shrink the residuals.
    """
    effects = block.effects
    if effects is None:
        return block.scores, []
    crossing = [k for k in range(len(effects.codes)) if labels is None or not effects.is_nested(k, labels)]
    level = block.design.project(block.weights)[None] / np.sqrt(block.weights.sum())
    scores = block.scores * np.sqrt(inflation(effects.shares(crossing)))
    return scores, [level] * (len(crossing) < len(effects.codes))


def _leverage_by_cell(block: Fitted, labels: Array, count: int, rows: Any = slice(None)) -> Any:
    """The leverage that the rows of each label have in each bin of each term."""
    leverage, each = np.abs(block.leverage[rows]), []
    terms = [block.design.cells(term, rows) for term in range(len(block.rows.x))]
    for cells, ncells in terms or [(np.zeros_like(labels), 1)]:
        if count * ncells <= len(labels):
            sums = np.bincount(labels * ncells + cells, leverage, count * ncells)
            each.append(sparse.csr_array(sums.reshape(count, ncells)))
        else:
            each.append(sparse.csr_array((leverage, (labels, cells)), (count, ncells)))
    return sparse.csr_array(sparse.hstack(each, "csr"))


def _heavy_sets(by_cell: Any, sample_shares: Any, exact: bool) -> tuple[Array, float]:
    """Which sets are heavy, and the sum of the squared leverages of the others in their bins."""
    heavy = (sample_shares > _HEAVY_SET) | np.full(by_cell.shape[0], exact)
    sets = np.repeat(np.arange(by_cell.shape[0]), np.diff(by_cell.indptr))
    heavy[sets[by_cell.data > _HEAVY_SET]] = True
    light = by_cell.data[~heavy[sets]]
    return np.flatnonzero(heavy), float(light @ light)


def _is_cheap(fit: LinearFit, sets: int, members: int) -> bool:
    return sets * fit.layout.size**3 / 20 + members * min(fit.layout.size, 8) ** 2 <= _EXACT_WORK


@dataclass(frozen=True, eq=False)
class _Groups:
    """Sums by cluster or by period, and Gram matrices for the heavy sets that are made of them."""

    fit: LinearFit
    grouping: Grouping

    def _scores(self, block: Fitted) -> tuple[Array, list[Array]]:
        return _restored_scores(block, self.grouping.codes(block.rows)[0])

    def first_pass(self, block: Fitted) -> tuple[Any, Any, Array, list[Array]]:
        """The adjusted scores, leverage by bin and number of rows of each group, and the hidden level."""
        (codes, count), (scores, level) = self.grouping.codes(block.rows), self._scores(block)
        sums = block.design.sums_by(codes, count, scores * inflation(block.leverage))
        return sums, _leverage_by_cell(block, codes, count), np.bincount(codes, None, count), level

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


def _clusters(fit: LinearFit, grouping: Grouping) -> Calibration:
    groups = _Groups(fit, grouping)
    adjusted, by_cell, sizes, level = fit.blocks.sum(groups.first_pass)
    count, exact = len(sizes), _is_cheap(fit, len(sizes), fit.nobs)
    heavy, light = _heavy_sets(by_cell, sizes / fit.nobs, exact)
    scores, grams, squared = groups.exact_parts(membership(heavy, heavy, count))
    left_out, blind = Jackknife.of(fit.bread, fit.gram).leave_out(grams, scores)
    meat = outer_sum(adjusted[np.delete(np.arange(count), heavy)]) + (count - 1) / count * outer_sum(left_out)
    light_share = max(light / fit.layout.size, np.sum(np.delete(sizes / fit.nobs, heavy) ** 2))
    freedom = Freedom(fit, partial(shares_from_grams, grams=squared), light_share, blind, exact)
    return Calibration(meat + _unseen(fit, blind + level), freedom)


def _combined(parts: list[Calibration]) -> Calibration:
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


@dataclass(frozen=True)
class _Windows:
    """Windows of `length` periods, spaced so that each period lies in `overlap` of them."""

    length: int
    overlap: int
    exact: bool
    share: float  # of the sample, in one window
    gain: float
    leaves_out: bool  # only the Bartlett kernel has a jackknife

    @classmethod
    def of(cls, fit: LinearFit, covariance: Covariance, nperiods: int, nwindows: int) -> "_Windows":
        weights, length = np.asarray(covariance.weights), covariance.lags + 1
        exact = _is_cheap(fit, nwindows, nperiods * length + fit.nobs)
        overlap = length if exact else min(length, _WINDOWS_PER_ROW)
        gain = length / (2 * weights @ weights - weights[0] ** 2)
        return cls(length, overlap, exact, length / nperiods, gain, is_bartlett(weights))

    def first(self, times: Array) -> Array:
        """The first window that holds each time. Window j ends at floor(j length / overlap)."""
        return -(-times * self.overlap // self.length)

    def containing(self, times: Array) -> Array:
        return self.first(times)[:, None] + np.arange(self.overlap)

    def members(self, times: Array, wanted: Array) -> Any:
        """The wanted windows, which are sorted, by the times."""
        windows = self.containing(times)
        places = np.minimum(np.searchsorted(wanted, windows), len(wanted) - 1)
        rows, slots = np.nonzero(wanted[places] == windows) if len(wanted) else (np.zeros(0, dtype=int),) * 2
        return sparse.csr_array(
            (np.ones(len(rows)), (places[rows, slots], rows)), shape=(len(wanted), len(times))
        )

    @property
    def replaces_kernel(self) -> bool:
        return self.exact and self.leaves_out

    def correction(
        self, jackknife: Jackknife, grams: Any, scores: Array, adjusted: Array
    ) -> tuple[Array, list[Array]]:
        """What leaving out the heavy windows adds to the kernel's sum of the adjusted scores."""
        left_out, blind = jackknife.leave_out(grams, scores)
        meat = max(1 - self.share, 0.5) * outer_sum(left_out) - (0 if self.exact else outer_sum(adjusted))
        return meat / self.overlap, blind

    def freedom(self, fit: LinearFit, shares: Any, light: float, blind: list[Array]) -> Freedom:
        light_share = max(light / (fit.layout.size * self.overlap), min(self.share, _HEAVY_SET))
        return Freedom(fit, shares, light_share, blind, self.exact, self.overlap, self.gain)


def _period_windows(fit: LinearFit, covariance: Covariance) -> Calibration:
    groups = _Groups(fit, covariance.periods)
    adjusted, by_cell, sizes, level = fit.blocks.sum(groups.first_pass)
    windows = _Windows.of(fit, covariance, covariance.nperiods, covariance.span + covariance.lags)
    sets = windows.members(np.arange(covariance.span), np.unique(windows.containing(np.flatnonzero(sizes))))
    heavy, light = _heavy_sets(sets @ by_cell, sets @ sizes / fit.nobs, windows.exact)
    scores, grams, squared = groups.exact_parts(sets[heavy])
    meat: Any = 0 if windows.replaces_kernel else covariance.period_meat(adjusted)
    if windows.leaves_out:
        jackknife = Jackknife.of(fit.bread, fit.gram)
        correction, blind = windows.correction(jackknife, grams, scores, dense(sets[heavy] @ adjusted))
        meat = meat + correction + _unseen(fit, blind, windows.overlap)
    else:
        blind = fit.blocks.sum(_blind_rows)
        meat = meat + _unseen(fit, blind)
    freedom = windows.freedom(fit, partial(shares_from_grams, grams=squared), light, blind)
    return Calibration(meat + _unseen(fit, level), freedom)


class _WindowBlock:
    """The heavy windows that end in one block of a time series, or of a panel's entities."""

    def __init__(self, covariance: Covariance, windows: _Windows, block: Fitted) -> None:
        self.covariance, self.windows, self.block = covariance, windows, block

    @cached_property
    def _heavy(self) -> tuple[Array, Any, float]:
        """The rows in heavy windows, those windows by those rows, and the light windows' leverage."""
        windows, block = self.windows, self.block
        order, times, _ = self.covariance.in_time_order(block.rows, windows.length)
        everything = windows.exact or windows.share > _HEAVY_SET
        # Rows below this leverage cannot make a window heavy, even together.
        notable = np.flatnonzero(everything | (block.leverage[order] > _HEAVY_SET / (4 * windows.length)))
        candidates = np.unique(windows.containing(times[notable]))
        ends, (start, stop) = candidates * windows.length // windows.overlap, block.rows.own_periods
        candidates = candidates[(ends >= start) & (ends < stop)]
        by_row = _leverage_by_cell(block, np.arange(len(notable)), len(notable), order[notable])
        by_cell = windows.members(times[notable], candidates) @ by_row
        heavy, light = _heavy_sets(by_cell, 0, everything)
        wanted = candidates[heavy]
        first = windows.first(times)
        inside = np.searchsorted(wanted, first + windows.overlap) > np.searchsorted(wanted, first)
        return order[inside], windows.members(times[inside], wanted), light

    def sums(self, jackknife: Jackknife) -> tuple[Any, list[Array], float]:
        block, windows = self.block, self.windows
        rows, members, light = self._heavy
        scores = _restored_scores(block, None)[0]
        adjusted = scores * inflation(block.leverage)
        meat = 0 if windows.replaces_kernel else self.covariance.lag_meat(block, adjusted)
        if not windows.leaves_out:
            return meat, _blind_rows(block, np.asarray(block.rows.time) >= block.rows.own_periods[0]), light
        regressors = block.design.take(rows)
        sums = [
            dense(sparse.csr_array(members.multiply(each[rows])) @ regressors) for each in (scores, adjusted)
        ]
        correction, blind = windows.correction(
            jackknife, set_grams(members, regressors, block.weights[rows]), *sums
        )
        return meat + correction, blind, light

    def heavy_rows(self) -> tuple[Any, Any]:
        """The weighted regressors of the rows in heavy windows, and those windows by those rows."""
        rows, members, _ = self._heavy
        return _weighted_rows(self.block, rows), members


def _row_windows(fit: LinearFit, covariance: Covariance) -> Calibration:
    entities = covariance.clusters[0][1] if covariance.clusters else 1
    windows = _Windows.of(fit, covariance, fit.nobs, fit.nobs + entities * covariance.lags)
    blocks = fit.blocks.map(partial(_WindowBlock, covariance, windows))
    jackknife, history = Jackknife.of(fit.bread, fit.gram), covariance.lags
    (meat, blind, light), heavy = blocks.sum_and_keep(
        lambda block: (block.sums(jackknife), block.heavy_rows()), history=history
    )

    def shares(directions: Directions) -> Array:
        return heavy.sum(lambda parts: shares_from_rows(directions, *parts))

    unseen = _unseen(fit, blind, windows.overlap if windows.leaves_out else 1)
    return Calibration(meat + unseen, windows.freedom(fit, shares, light, blind))
