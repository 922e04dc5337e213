"""The density of the errors at a quantile, for each row. Its inverse is called the sparsity.

It is a scale that moves smoothly with all the regressors, and that every residual helps to estimate, times
a shape from the residuals near the quantile among many neighbours in x.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import special

from unifinf._linalg import inverse_root
from unifinf._typing import Array
from unifinf.basis.terms import Term
from unifinf.rows.binned import BinnedDesign
from unifinf.rows.blocks import Rows, runs
from unifinf.rows.design import Layout, slots

# A stretch of x has so many rows near the quantile, and the whole sample's shape counts as so many more.
_NEAR_ROWS, _PRIOR_ROWS = 40, 15
_ROWS_FOR_SCALE = 50_000


@dataclass(frozen=True, eq=False)
class ErrorLaw:
    """The errors around the fit of a quantile."""

    q: float
    sparsity: Array  # of each row
    standardised: Array  # sorted residuals, in units in which the sparsity is 1
    df: float  # of the sparsity near a point
    is_near: Array  # the rows whose residuals gave it

    @classmethod
    def of(
        cls, q: float, terms: Sequence[Term], rows: Rows, resid: Array, is_seen: Array, *, is_iid: bool
    ) -> "ErrorLaw":
        """`is_seen` leaves out the rows that the fit passes through for its own sake."""
        scale = fitted_scale(terms, rows, resid, is_seen, is_iid)(rows)
        errors = resid[is_seen]
        errors /= scale[is_seen]
        window, stride = Window(q, len(errors)), len(errors) // 200_000 + 1
        ordered = np.sort(errors)[stride // 2 :: stride].copy()
        overall, (low, high) = window.quotient(ordered), np.quantile(ordered, window.levels)
        is_near = (resid >= low * scale) & (resid <= high * scale)
        changes = np.flatnonzero(np.diff(() if rows.by[0] is None else rows.by[0])) + 1
        for start, stop in pairwise([0, *changes, len(resid)]):
            members, seen = slice(start, stop), np.count_nonzero(is_seen[start:stop])
            own, errors = errors[:seen], errors[seen:]
            x = rows.x[0][0][members]
            scale[members] *= overall if is_iid else _shape(window, overall, x, is_seen[members], own)
        return cls(q, scale, ordered / overall, window.df(is_iid), is_near)

    def quantiles(self, levels: Array) -> Array:
        """Of the standardised errors."""
        count = len(self.standardised)
        return np.interp(levels * (count + 1) - 1, np.arange(count), self.standardised)


class Window:
    """The levels around a quantile from which so many residuals give its sparsity."""

    def __init__(self, q: float, count: int) -> None:
        self.count, self.center = count, special.ndtri(q)
        self.reach = min(1.7 * count**-0.2, 0.8)  # at the rate of Bofinger (1975)
        self.levels = special.ndtr(self.center + np.array([-self.reach, self.reach]))
        self.share = self.levels[1] - self.levels[0]
        self.stretch = max(_NEAR_ROWS / self.share, count / 100)  # the rows that give one shape

    def quotient(self, errors: Array) -> float:
        return _quotient(errors, self.center, self.reach)

    def local_shape(self, overall: float, errors: Array) -> float:
        return _local_shape(overall, self.center, self.reach, self.share, errors)

    def df(self, is_iid: bool) -> float:
        near = self.share * self.count
        return max((near if is_iid else min(near, self.stretch * self.share + _PRIOR_ROWS)) / 2, 1)


def _shape(window: Window, overall: float, x: Array, is_seen: Array, errors: Array) -> Array | float:
    """The sparsity of one group's scaled errors at each row, from stretches of the rows that are seen."""
    if not (count := math.ceil(len(errors) / window.stretch - 0.5)):
        return overall
    ranks = _shared_ranks(x)
    cuts = _stretch_starts(seen := ranks[is_seen], count)
    logs = [window.local_shape(overall, each) for each in np.split(errors, cuts)]
    middles = [each.mean() for each in np.split(seen, cuts)]
    for run in runs(len(ranks)):
        ranks[run] = np.exp(np.interp(ranks[run], middles, logs))
    return ranks


def _shared_ranks(x: Array) -> Array:
    """Of sorted values. Ties share their mean rank, so that the order of the rows does not matter."""
    if (is_new := x[1:] != x[:-1]).all():
        return np.arange(len(x), dtype=float)
    bounds = np.flatnonzero(np.r_[True, is_new, True])
    return np.repeat((bounds[:-1] + bounds[1:] - 1) / 2, np.diff(bounds))


def _stretch_starts(ranks: Array, count: int) -> Array:
    """Where each but the first of so many equal stretches starts, moved on past any ties."""
    lasts = np.cumsum([len(each) for each in np.array_split(ranks, count)]) - 1
    return np.unique(np.searchsorted(ranks, ranks[lasts], side="right"))[:-1]


def _quotient(errors: Array, center: float, reach: float) -> float:
    """Siddiqui's (1960) difference quotient of quantiles, taken in normal scores to lessen its bias.

    Where ties make it zero, it reaches further.
    """
    while True:
        low, high = np.quantile(errors, special.ndtr(center + np.array([-reach, reach])), method="weibull")
        if high - low > 1e-6 * np.abs(errors).mean() or reach > 8:
            return max(high - low, 1e-100) / (2 * reach) * math.sqrt(2 * math.pi) * math.exp(center**2 / 2)
        reach *= 1.5


def _local_shape(overall: float, center: float, reach: float, share: float, errors: Array) -> float:
    weight = share * len(errors) / (share * len(errors) + _PRIOR_ROWS)
    own = max(_quotient(errors, center, reach), 0.05 * overall)
    return weight * math.log(own) + (1 - weight) * math.log(overall)


def fitted_scale(
    terms: Sequence[Term], rows: Rows, resid: Array, is_seen: Array, is_iid: bool
) -> Callable[[Rows], Array]:
    """From the regression of the log of the residuals' size on linear splines and the controls."""
    if is_iid:
        return _ones
    layout = Layout(slots([_linear(term) for term in terms]), len(rows.controls))
    # Where x is heaped, the order of the data would decide which rows a subsample has.
    x = rows.x[0][0]
    is_heaped = np.count_nonzero(x[1:] == x[:-1]) > 0.001 * len(x)
    chosen = np.flatnonzero(is_seen)[:: 1 if is_heaped else len(resid) // _ROWS_FOR_SCALE + 1]
    design, sizes = BinnedDesign(layout, replace(rows.take(chosen), weights=None)), np.abs(resid[chosen])
    if not (sizes > 0).any():
        return _ones
    gram = design.gram(None)
    # A ridge draws what few rows decide, such as a rare dummy's effect, toward the typical scale.
    root = inverse_root(gram + np.diag(np.where(np.arange(len(gram)) < layout.starts[-1], 1e-2, 0)))
    level = math.log(np.median(sizes[sizes > 0]))
    fit = np.full(len(sizes), level)
    for _ in range(3):  # the log of a size near zero would be mostly noise, so the last scale steadies it
        logs = np.log(sizes + 0.5 * np.exp(fit)) - math.log(1.5) - level
        coefficients = root @ (root.T @ design.project(logs))
        fit = level + design.apply(coefficients)
    return partial(_scale, layout, coefficients, level, _limits(fit))


def _ones(rows: Rows) -> Array:
    return np.ones(len(rows))


def _scale(
    layout: Layout, coefficients: Array, level: float, limits: tuple[float, float], rows: Rows
) -> Array:
    logs = BinnedDesign(layout, rows).apply(coefficients)
    logs += level
    return np.exp(np.clip(logs, *limits, out=logs), out=logs)


def _limits(fit: Array) -> tuple[float, float]:
    """A scale that is extrapolated downward would make the band too narrow."""
    return float(np.quantile(fit, 0.02)), float(fit.max())


def _linear(term: Term) -> Term:
    counts = [
        max(
            round(
                min(each[0].size ** (1 / 3) / 3, 20, min(m.ndistinct for m in each) / 3) ** (1 / term.ndim)
            ),
            1,
        )
        for each in term.marginals
    ]
    spec = replace(term.spec, basis="bspline", degree=1, smoothness=1, knots="quantile")
    return replace(term, spec=spec, fallback=None, avoids_heaps=True).binned(counts)
