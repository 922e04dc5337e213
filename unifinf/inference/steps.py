"""The shape of a curve that exists only at a few values of x."""

import math

import numpy as np

from unifinf._typing import Array, Orders
from unifinf.inference.curve import DerivedCurve
from unifinf.inference.process import Process


class Differenced(DerivedCurve):
    """Derivatives are divided differences over the next values, or at the upper end over the last ones."""

    def evaluate(self, points: Array, deriv: Orders, group: int = 0) -> Process:
        (order,), (axis,) = deriv, self.axes(group)
        values = axis.points
        assert values is not None
        if order >= len(values):
            raise ValueError(
                f"{axis.name} has {len(values)} values, too few for {self.label} to show this shape."
            )
        weights = np.eye(len(values))
        for step in range(1, order + 1):
            weights = np.diff(weights, axis=0) / (values[step:] - values[:-step])[:, None]
        # A difference that would reach beyond the points asked for gives way to the last that does not.
        places = np.searchsorted(values, axis.nearest(points[0]))
        places = np.minimum(places, max(places.max() - order, 0))
        return self.source.evaluate(values[None], (0,), group).combined(
            math.factorial(order) * weights[places]
        )
