"""A curve less a parametric one, for specification tests."""

from collections.abc import Callable
from functools import partial

import numpy as np

from unifinf._typing import Array, Orders
from unifinf.inference.curve import Axis, Curve, DerivedCurve, Parametric
from unifinf.inference.grid import make_grid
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


def less_known(curve: Curve, null: Parametric) -> Curve:
    """The curve less the part of the null that is not estimated."""
    known = null.known
    return curve if known is None else LessKnown(curve, lambda points, group: known(points))


class ProjectedOnGrid(DerivedCurve):
    """The curve less its own least-squares projection on the null, weighted by precision.

    The projection is linear in the curve, so its error is carried exactly.
    """

    def __init__(self, source: Curve, null: Parametric) -> None:
        super().__init__(less_known(source, null))
        assert null.columns is not None
        self.columns = null.columns

    def evaluate(self, points: Array, deriv: Orders, group: int = 0) -> Process:
        columns = derivative(self.columns, points, deriv, self.axes(group))
        fit = self._coefficients(group).combined(columns.T)
        return self.source.evaluate(points, deriv, group).minus(fit)

    def _coefficients(self, group: int) -> Process:
        points = make_grid(self.axes(group), None, 0)
        process = self.source.evaluate(points, (0,) * len(points), group)
        usable = (process.se > 0) & (process.df > 0)
        precision = np.divide(1, process.se, out=np.zeros(len(process)), where=usable)
        weighted = self.columns(points) * precision
        scale = np.linalg.norm(weighted, axis=1, keepdims=True)
        scale[scale == 0] = 1
        return process.combined(np.linalg.pinv((weighted / scale).T, 1e-10) * precision / scale)
