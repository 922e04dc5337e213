"""The curves of several quantiles, and the gaps between them, on one Gaussian vector."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import cast

import numpy as np
import pandas as pd
from scipy import sparse

from unifinf._typing import Array, Orders
from unifinf.covariance.joint import joint_sampling
from unifinf.covariance.sampling import Sampling
from unifinf.curves.series_curve import SeriesCurve
from unifinf.inference.curve import Axis, Curve, Parametric
from unifinf.inference.evaluation import Request, shared_axis
from unifinf.inference.misfit import LessProjection, less_known
from unifinf.inference.process import Process

# A sum of curves: for each, its sign, the number of its quantile and that of its group.
Sum = Sequence[tuple[int, int, int]]


@dataclass(frozen=True)
class Sums:
    """What is shown as the curve of each group."""

    each: Sequence[Sum]
    by: str | None
    labels: pd.Index | None
    quantity: str


class QuantileCurves(Curve):
    """`cov` is the joint covariance of the coefficients of all the curves."""

    def __init__(self, curves: Sequence[SeriesCurve], sums: Sums, cov: Callable[[], Array]) -> None:
        self.curves, self.sums, self.cov = curves, sums, cov
        first = curves[0]
        self.label, self.outcome, self.held = first.label, first.outcome, first.held
        self.caveat, self.level_caveat, self.small_sample = (
            first.caveat,
            first.level_caveat,
            first.small_sample,
        )
        self.by, self.groups, self.quantity = sums.by, sums.labels, sums.quantity
        self.smoothness = min(each.smoothness for each in curves)

    @cached_property
    def _sampling(self) -> Sampling:
        return joint_sampling([each._sampling for each in self.curves], self.cov())

    def axes(self, group: int = 0) -> tuple[Axis, ...]:
        """Those of the quantile with the most bins, so that all share a grid."""
        groups = dict.fromkeys(own for _, _, own in self.sums.each[group])
        finest = [
            max((each.axes(own) for each in self.curves), key=lambda axes: len(axes[0].knots))
            for own in groups
        ]
        return tuple(shared_axis(self.label, *each) for each in zip(*finest))

    def evaluate(self, points: Array, deriv: Orders, group: int = 0) -> Process:
        return self._sum(group, lambda curve, own: curve.evaluate(points, deriv, own))

    def average(self, group: int = 0) -> Process:
        if len({own for _, _, own in self.sums.each[group]}) == 1:
            return self._sum(group, lambda curve, own: curve.average(own))
        # Two groups' own means are over different values of x, and would leave parallel curves apart.
        points = np.array([axis.quantile((np.arange(200) + 0.5) / 200) for axis in self.axes(group)])
        return self.evaluate(points, (0,) * len(points), group).combined(np.full((1, 200), 1 / 200))

    def _sum(self, group: int, read: Callable[[SeriesCurve, int], Process]) -> Process:
        starts = np.cumsum([0] + [len(each._coefficients) for each in self.curves])

        def placed(sign: int, number: int, own: int) -> Process:
            process = read(self.curves[number], own)
            matrix = process.matrix
            entries = -sign * matrix.data, matrix.indices + starts[number], matrix.indptr
            loadings = sparse.csr_array(entries, shape=(len(process), starts[-1]))
            return Process(-sign * process.estimate, -sign * process.center, loadings, self._sampling)

        (sign, *first), *others = self.sums.each[group]
        return reduce(Process.minus, (placed(*each) for each in others), placed(-sign, *first))

    def for_monotonicity(self) -> Curve:
        curves = [cast(SeriesCurve, each.for_monotonicity()) for each in self.curves]
        return QuantileCurves(curves, self.sums, self.cov)

    def misfit(self, null: Parametric) -> Curve:
        """Each curve less its own projection on the null."""
        if null.fitted:
            return less_known(self, null)
        return LessProjection(self, null, Request())
