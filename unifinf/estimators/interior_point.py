"""The linear program of a quantile regression, by the Frisch-Newton method (Portnoy and Koenker 1997).

Its dual maximises y'a subject to X'a = 0 and (q - 1) w <= a <= q w, so `a` holds each row's score.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from unifinf import _progress
from unifinf._typing import Array
from unifinf.rows.binned import BinnedDesign
from unifinf.rows.blocks import runs

_MAX_STEPS = 200
_GAP = 1e-12  # between the primal and the dual, as a share of the loss that typical residuals make
_TO_BOUNDARY = 0.9995
# The band of rows that are solved for reaches this many standard errors from the subsample's fit.
_BAND = 3.5
_ROWS_FOR_SPREAD = 500_000


class Optimum(NamedTuple):
    coefficients: Array
    scores: Array  # q w above the fit, (q - 1) w below it, and in between on it


class _Program:
    """A design's free columns, with some further dense rows."""

    def __init__(self, design: BinnedDesign, free: Array, further: Array | None = None) -> None:
        self.design, self.free, self.count = design, free, len(design.rows)
        self.further = np.zeros((0, len(free))) if further is None else further[:, free]

    def full(self, coefficients: Array) -> Array:
        result = np.zeros(self.design.layout.size)
        result[self.free] = coefficients
        return result

    def apply(self, coefficients: Array) -> Array:
        return np.concatenate([self.design.apply(self.full(coefficients)), self.further @ coefficients])

    def project(self, values: Array) -> Array:
        return self.design.project(values[: self.count])[self.free] + values[self.count :] @ self.further

    def root(self, weights: Array) -> tuple[Array, bool]:
        """Cholesky's, of the Gram matrix. That is singular where the optimum is not unique."""
        gram = self.design.gram(weights[: self.count])[self._block]
        gram += self.further.T * weights[self.count :] @ self.further
        diagonal = np.diag(np.maximum(np.diag(gram), 1e-30 * np.diag(gram).max()))
        for ridge in (1e-15, 1e-12):
            try:
                return np.linalg.cholesky(gram + ridge * diagonal), True
            except np.linalg.LinAlgError:
                continue
        return np.linalg.cholesky(gram + 1e-8 * diagonal), True

    @cached_property
    def _block(self) -> tuple[Array, ...]:
        return np.ix_(self.free, self.free)

    def solve(self, y: Array, weights: Array, q: float, gap: float = _GAP) -> Optimum:
        """Mehrotra's predictor and corrector. `low` and `high` are the distances of `a` from its bounds."""
        coefficients = linalg.cho_solve(self.root(weights), self.project(weights * y), check_finite=False)
        resid, low, high = y - self.apply(coefficients), (1 - q) * weights, q * weights
        start = np.abs(resid) @ weights / weights.sum() + 1e-300
        below, above = np.maximum(-resid, 0) + start / 2, np.maximum(resid, 0) + start / 2
        # Outliers must not loosen the tolerance, nor an exact fit make it unreachable.
        typical = np.median(np.abs(y[: self.count] - np.median(y[: self.count]))) or start
        enough = gap * min(start, typical) * weights[: self.count].sum() * min(q, 1 - q)
        enough = max(enough, 1e-17 * np.abs(y[: self.count]) @ weights[: self.count], 1e-290)
        for _ in range(_MAX_STEPS):
            _progress.step()
            total, scores = low @ below + high @ above, low - (1 - q) * weights
            if total < enough:
                return Optimum(self.full(coefficients), scores)
            per_low, per_high = below / low, above / high
            stiffness = 1 / (per_low + per_high)
            root, resid = self.root(stiffness), above - below
            # The predictor aims at a zero gap; the corrector at the share of it that the predictor leaves.
            to_low = to_high = np.zeros(())
            for is_last in (False, True):
                target = resid + to_low - to_high
                step = linalg.cho_solve(root, self.project(stiffness * target + scores), check_finite=False)
                move = stiffness * (target - self.apply(step))
                d_below, d_above = to_low - below - per_low * move, to_high - above + per_high * move
                primal = _longest(min((move / low).min(), -(move / high).max()))
                dual = _longest(min((d_below / below).min(), (d_above / above).min()))
                new = (
                    low + primal * move,
                    high - primal * move,
                    below + dual * d_below,
                    above + dual * d_above,
                )
                if not is_last:
                    mean = total * ((new[0] @ new[2] + new[1] @ new[3]) / total) ** 3 / (2 * len(y))
                    to_low, to_high = (mean - move * d_below) / low, (mean + move * d_above) / high
            (low, high, below, above), coefficients = new, coefficients + dual * step
        raise ValueError(
            f"The fit of the {q:g} quantile did not converge. Look for extreme values of the outcome, the "
            "controls or the weights, or use fewer bins."
        )


def _longest(relative: float) -> float:
    """The share of a step that keeps values positive, from the least of their relative changes."""
    return min(1.0, -_TO_BOUNDARY / relative) if relative < 0 else 1.0


def optimum(design: BinnedDesign, free: Array, q: float, leverage: Array) -> Optimum:
    """The exact minimum of the weighted check loss. `leverage` is that of least squares."""
    count, weights = len(design.rows), design.each_weight
    size = max(0.5 * (len(free) * count) ** (2 / 3), 10 * len(free) / min(q, 1 - q))
    share = 2 * _BAND * math.sqrt(q * (1 - q) * len(free) / size)
    if size + share * count > count / 2:
        return _Program(design, free).solve(design.y, weights, q)
    stride = round(count / size)
    is_heavy = leverage > 0.2 / stride  # such as the few rows of a rare dummy
    is_chosen = is_heavy.copy()
    is_chosen[::stride] = True
    chosen = np.flatnonzero(is_chosen)
    few = BinnedDesign(design.layout, design.rows.take(chosen))
    rough = _Program(few, free).solve(few.y, weights[chosen] * np.where(is_heavy[chosen], 1, stride), q, 1e-4)
    resid = design.residuals(rough.coefficients)
    return _from_band(design, free, q, _distances(design, resid, leverage), share)


def _distances(design: BinnedDesign, resid: Array, leverage: Array) -> Array:
    """The residuals of a rough fit, overwritten with about their number of its standard errors."""
    some, weights = slice(None, None, len(resid) // _ROWS_FOR_SPREAD + 1), design.each_weight
    (cells, count), sizes = design.cells(0, some), np.abs(resid[some])
    # A cell that the subsample misses takes the average.
    spread = (np.bincount(cells, sizes, count) + 1e-3 * sizes.mean()) / (
        np.bincount(cells, None, count) + 1e-3
    )
    for run in runs(len(resid)):
        resid[run] /= spread[design.cells(0, run)[0]] * np.sqrt(leverage[run] / weights[run]) + 1e-300
    return resid


def _from_band(design: BinnedDesign, free: Array, q: float, distance: Array, share: float) -> Optimum:
    """Merge the rows far above a rough fit into one, and those far below. It is exact if they stay there."""
    weights, is_below = design.each_weight, distance < 0
    probe, is_kept = distance[:: len(distance) // 50_000 + 1], np.zeros(len(distance), dtype=bool)
    while True:
        low, high = np.quantile(probe, np.clip(np.mean(probe < 0) + np.array([-share, share]) / 2, 0, 1))
        is_kept |= (distance >= low) & (distance <= high)
        if is_kept.mean() > 0.6:
            return _Program(design, free).solve(design.y, weights, q)
        sides = design.weighted(np.array([is_below & ~is_kept, ~is_below & ~is_kept]))
        totals, kept = np.maximum(sides.sum(axis=1), 1e-9 * weights[0]), np.flatnonzero(is_kept)
        few = BinnedDesign(design.layout, design.rows.take(kept))
        found = _Program(few, free, design.project(sides).T / totals[:, None]).solve(
            np.r_[few.y, np.einsum("ij,j->i", sides, design.y) / totals], np.r_[weights[kept], totals], q
        )
        is_wrong = crosses(design, found.coefficients, ~is_below) & ~is_kept
        if not is_wrong.any():
            scores = design.weighted(q - is_below)
            scores[kept] = found.scores[:-2]
            return Optimum(found.coefficients, scores)
        if is_wrong.sum() > 0.1 * len(kept):
            share *= 2
        else:
            is_kept |= is_wrong


def crosses(design: BinnedDesign, coefficients: Array, is_above: Array) -> Array:
    """Which rows are on the other side of a fit."""
    resid = design.residuals(coefficients)
    return np.where(is_above, resid < 0, resid > 0)


def merged_optimum(design: BinnedDesign, free: Array, q: float, sums: Array) -> Optimum:
    """Of some rows, and of others known by their sums. Each row of `sums` has those of w x, w y and w."""
    weights = design.each_weight
    sums = sums[sums[:, -1] > 1e-9 * weights.mean()]
    means = sums[:, :-1] / sums[:, -1:]
    program = _Program(design, free, means[:, :-1])
    found = program.solve(np.r_[design.y, means[:, -1]], np.r_[weights, sums[:, -1]], q)
    return Optimum(found.coefficients, found.scores[: len(weights)])
