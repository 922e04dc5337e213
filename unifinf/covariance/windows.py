"""The delete-one-window jackknife, over the rows of a time series or the periods of a panel."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from unifinf._linalg import dense, outer_sum
from unifinf._typing import Array
from unifinf.covariance.clusters import Groups
from unifinf.covariance.freedom import Directions, Freedom, shares_from_grams, shares_from_rows
from unifinf.covariance.jackknife import Jackknife, set_grams
from unifinf.covariance.kernels import is_bartlett
from unifinf.covariance.published import Covariance
from unifinf.covariance.sets import (
    HEAVY_SET,
    Calibration,
    blind_rows,
    excess_sums,
    heavy_sets,
    is_cheap,
    leverage_by_cell,
    restored_scores,
    unseen_noise,
    weighted_rows,
)
from unifinf.estimators.estimate import Fitted, LinearFit, inflation

# In a large problem each row lies in this many of the windows that are left out, evenly spaced.
_WINDOWS_PER_ROW = 16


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
        exact = is_cheap(fit, nwindows, nperiods * length + fit.nobs)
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
    ) -> tuple[Array, list[Array], Any]:
        """What leaving out the heavy windows adds to the kernel's sum of the adjusted scores."""
        left_out, blind = jackknife.leave_out(grams, scores)
        factor = max(1 - self.share, 0.5)
        meat = factor * outer_sum(left_out) - (0 if self.exact else outer_sum(adjusted))
        return meat / self.overlap, blind, factor / self.overlap * excess_sums(left_out, scores)

    def freedom(self, fit: LinearFit, shares: Any, light: float, blind: list[Array]) -> Freedom:
        light_share = max(light / (fit.layout.size * self.overlap), min(self.share, HEAVY_SET))
        return Freedom(fit, shares, light_share, blind, self.exact, self.overlap, self.gain)


def by_period_windows(fit: LinearFit, covariance: Covariance) -> Calibration:
    groups = Groups(fit, covariance.periods)
    adjusted, by_cell, sizes, level = fit.blocks.sum(groups.first_pass)
    windows = _Windows.of(fit, covariance, covariance.nperiods, covariance.span + covariance.lags)
    sets = windows.members(np.arange(covariance.span), np.unique(windows.containing(np.flatnonzero(sizes))))
    heavy, light = heavy_sets(sets @ by_cell, sets @ sizes / fit.nobs, windows.exact)
    scores, grams, squared = groups.exact_parts(sets[heavy])
    meat: Any = 0 if windows.replaces_kernel else covariance.period_meat(adjusted)
    if windows.leaves_out:
        jackknife = Jackknife.of(fit.bread, fit.gram)
        correction, blind, excess = windows.correction(
            jackknife, grams, scores, dense(sets[heavy] @ adjusted)
        )
        meat = meat + correction + unseen_noise(fit, blind, windows.overlap)
    else:
        blind, excess = fit.blocks.sum(blind_rows), 0
        meat = meat + unseen_noise(fit, blind)
    freedom = windows.freedom(fit, partial(shares_from_grams, grams=squared), light, blind)
    return Calibration(meat + unseen_noise(fit, level), freedom, excess)


class _WindowBlock:
    """The heavy windows that end in one block of a time series, or of a panel's entities."""

    def __init__(self, covariance: Covariance, windows: _Windows, block: Fitted) -> None:
        self.covariance, self.windows, self.block = covariance, windows, block

    @cached_property
    def _heavy(self) -> tuple[Array, Any, float]:
        """The rows in heavy windows, those windows by those rows, and the light windows' leverage."""
        windows, block = self.windows, self.block
        order, times, _ = self.covariance.in_time_order(block.rows, windows.length)
        everything = windows.exact or windows.share > HEAVY_SET
        # Rows below this leverage cannot make a window heavy, even together.
        notable = np.flatnonzero(everything | (block.leverage[order] > HEAVY_SET / (4 * windows.length)))
        candidates = np.unique(windows.containing(times[notable]))
        ends, (start, stop) = candidates * windows.length // windows.overlap, block.rows.own_periods
        candidates = candidates[(ends >= start) & (ends < stop)]
        by_row = leverage_by_cell(block, np.arange(len(notable)), len(notable), order[notable])
        by_cell = windows.members(times[notable], candidates) @ by_row
        heavy, light = heavy_sets(by_cell, 0, everything)
        wanted = candidates[heavy]
        first = windows.first(times)
        inside = np.searchsorted(wanted, first + windows.overlap) > np.searchsorted(wanted, first)
        return order[inside], windows.members(times[inside], wanted), light

    def sums(self, jackknife: Jackknife) -> tuple[Any, list[Array], float, Any]:
        block, windows = self.block, self.windows
        rows, members, light = self._heavy
        scores = restored_scores(block, None)[0]
        adjusted = scores * inflation(block.leverage)
        meat = 0 if windows.replaces_kernel else self.covariance.lag_meat(block, adjusted)
        if not windows.leaves_out:
            return meat, blind_rows(block, np.asarray(block.rows.time) >= block.rows.own_periods[0]), light, 0
        regressors = block.design.take(rows)
        sums = [
            dense(sparse.csr_array(members.multiply(each[rows])) @ regressors) for each in (scores, adjusted)
        ]
        correction, blind, excess = windows.correction(
            jackknife, set_grams(members, regressors, block.weights[rows]), *sums
        )
        return meat + correction, blind, light, excess

    def heavy_rows(self) -> tuple[Any, Any]:
        """The weighted regressors of the rows in heavy windows, and those windows by those rows."""
        rows, members, _ = self._heavy
        return weighted_rows(self.block, rows), members


def by_row_windows(fit: LinearFit, covariance: Covariance) -> Calibration:
    entities = covariance.clusters[0][1] if covariance.clusters else 1
    windows = _Windows.of(fit, covariance, fit.nobs, fit.nobs + entities * covariance.lags)
    blocks = fit.blocks.map(partial(_WindowBlock, covariance, windows))
    jackknife, history = Jackknife.of(fit.bread, fit.gram), covariance.lags
    (meat, blind, light, excess), heavy = blocks.sum_and_keep(
        lambda block: (block.sums(jackknife), block.heavy_rows()), history=history
    )

    def shares(directions: Directions) -> Array:
        return heavy.sum(lambda parts: shares_from_rows(directions, *parts))

    unseen = unseen_noise(fit, blind, windows.overlap if windows.leaves_out else 1)
    return Calibration(meat + unseen, windows.freedom(fit, shares, light, blind), excess)
