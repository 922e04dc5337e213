"""A curve less a parametric one, for specification tests."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from unifinf._checks import check_size
from unifinf._typing import Array, Orders
from unifinf.inference.curve import Axis, Curve, DerivedCurve, Parametric
from unifinf.inference.evaluation import Contrast, Request, contrasts, evaluate
from unifinf.inference.grid import trimmed_shares
from unifinf.inference.process import Process


def derivative(
    function: Callable[[Array], Array], points: Array, deriv: Orders, axes: tuple[Axis, ...]
) -> Array:
    """A derivative by finite differences that never leave the observed range."""
    if not any(deriv):
        return function(points)
    which = int(np.flatnonzero(deriv)[0])
    order, axis = deriv[which], axes[which]
    others = partial(derivative, function, deriv=(*deriv[:which], 0, *deriv[which + 1 :]), axes=axes)
    step, count = (axis.high - axis.low) * 1e-13 ** (1 / (order + 2)), order + 3
    first = np.clip(points[which] - step * (count - 1) / 2, axis.low, axis.high - step * (count - 1))
    offsets = ((first - points[which]) / step)[:, None] + np.arange(count)
    weights = np.linalg.inv(offsets[:, :, None] ** np.arange(count))[:, order] * np.prod(range(1, order + 1))
    total = np.zeros(())
    for k in range(count):
        moved = points.copy()
        moved[which] = first + k * step
        total = total + weights[:, k] * others(moved)
    return total / step**order


class LessKnown(DerivedCurve):
    """The curve less functions, one for each group, that are taken to have no sampling error."""

    def __init__(self, source: Curve, function: Callable[[Array, int], Array]) -> None:
        super().__init__(source)
        self.function = function

    def evaluate(self, points: Array, deriv: Orders, group: int = 0) -> Process:
        known = derivative(lambda x: self.function(x, group), points, deriv, self.axes(group))
        return self.source.evaluate(points, deriv, group).shifted(known)


def less_known(curve: Curve, null: Parametric, only: int | None = None) -> Curve:
    """The curve less the part of the null that is not estimated: in every group, or in one only."""
    known = null.known
    if known is None:
        return curve
    return LessKnown(curve, lambda points, group: known(points) * (only in (None, group)))


def misfit_for(curve: Curve, null: Parametric, request: Request) -> Curve:
    """The curve less the null, which is fitted to what is tested: a difference, or a stretch of x."""
    first = contrasts(curve, request.group)[0]
    if len(first) == 2:
        if null.columns is None:
            return less_known(curve, null, only=first[0])
        # Each curve's own misfit comes first, so that what the basis cannot follow of the null cancels.
        return LessProjection(curve.misfit(replace(null, known=None, fitted=False)), null, request, first)
    if null.columns is None:
        return less_known(curve, null)
    is_stretch = any(trimmed_shares(request.trim)) or request.has_points
    if is_stretch and curve.small_sample and not null.fitted:
        return LessProjection(curve.misfit(null), null, request)
    return curve.misfit(null)


class LessProjection(DerivedCurve):
    """The curve less its least-squares projection on the null over the grid, weighted by precision.

    The projection is linear in the curve, so its error is carried exactly. That of a pair's difference is
    taken from the pair's first group.
    """

    def __init__(
        self, source: Curve, null: Parametric, request: Request, pair: Contrast | None = None
    ) -> None:
        super().__init__(source)
        assert null.columns is not None
        self.columns, self.words, self.pair = null.columns, null.words, pair
        self.request = Request(grid=request.grid, trim=request.trim)

    def evaluate(self, points: Array, deriv: Orders, group: int = 0) -> Process:
        process = self.source.evaluate(points, deriv, group)
        if self.pair is not None and group != self.pair[0]:
            return process
        columns = derivative(self.columns, points, deriv, self.axes(group))
        return process.minus(_fit(self._coefficients(group), columns))

    def _coefficients(self, group: int) -> Process:
        (part,) = evaluate(self.source, self.request, [self.pair or (group,)]).parts
        process, columns = part.process, self.columns(part.points)
        usable = (process.se > 0) & (process.df > 0)
        precision = np.divide(1, process.se, out=np.zeros(len(process)), where=usable)
        # Where the source is a misfit already, it has no error at the points where it crosses zero.
        precision = np.minimum(precision, 3 * np.median(precision[usable]) if usable.any() else 0)
        scale = np.linalg.norm(columns * precision, axis=1, keepdims=True)
        scale[scale == 0] = 1
        coefficients = process.combined(
            np.linalg.pinv((columns * precision / scale).T, 1e-10) * precision / scale
        )
        if (
            usable.any()
            and (process.minus(_fit(coefficients, columns)).se <= 1e-6 * process.se)[usable].all()
        ):
            raise ValueError(
                f"The null ({self.words}) can match {self.label} at every point tested, so nothing is left "
                "to test. Use more points, a wider range or more bins."
            )
        return coefficients


def _fit(coefficients: Process, columns: Array) -> Process:
    size = 2 * columns.shape[1] * coefficients.matrix.shape[1]
    check_size("Fitting the null to this grid", size, "Use a coarser grid, or fewer bins.")
    return coefficients.combined(columns.T)
