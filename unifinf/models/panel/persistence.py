"""The interval for a panel's persistence: the values that the moment conditions do not reject.

Near a unit root the conditions are nearly flat, and the corrected within equation has a second, explosive
solution. A standard error from their slope is then unreliable, while a test at each value is not.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from unifinf._linalg import inverse_root
from unifinf._typing import Array

NORMAL_QUANTILE = float(special.ndtri(0.975))
# An interval that is cut off at 1 is extended by this share, so that 1 is inside it and not on its edge.
_OVERHANG = 0.09
_MOST_EXPLOSIVE = 2.0


class Persistence(NamedTuple):
    """The 95% interval, and the value in it that fits best, with its test statistic."""

    low: float
    high: float
    best: float
    misfit: float

    @property
    def center(self) -> float:
        return (self.low + self.high) / 2

    @property
    def se(self) -> float:
        return (self.high - self.low) / (2 * NORMAL_QUANTILE)

    def with_se(self, se: float) -> "Persistence":
        return self._replace(low=self.center - NORMAL_QUANTILE * se, high=self.center + NORMAL_QUANTILE * se)


def statistic(moments: Array) -> float:
    """The continuously updated GMM objective of each entity's moments, on the scale of a likelihood ratio."""
    count, total = len(moments), moments.sum(axis=0) @ inverse_root(moments.T @ moments)
    return float(-(count - moments.shape[1]) * np.log1p(-min(total @ total / count, 1 - 1e-12)))


def persistence_interval(
    moments: Callable[[float], Array],
    within_equation: Callable[[float], float],
    lowest: float,
    lengths: Array,
) -> Persistence:
    """Search from `lowest` to 1, and beyond it as far as the corrected within equation keeps falling."""
    objective = cache(lambda value: statistic(moments(value)))
    nodes = (1 - (1 - lowest) * np.linspace(1, 0, 11) ** 2).tolist()
    best = _minimum(objective, nodes)
    reaches_one = objective(1.0) < objective(best) + _critical(best, lengths) ** 2 or within_equation(1.0) > 0
    if reaches_one and (highest := _turning_point(within_equation, lengths.max())) > 1:
        nodes += (1 + (highest - 1) * np.linspace(0, 1, 6)[1:] ** 2).tolist()
        best = _minimum(objective, nodes)
    nodes, critical = sorted({*nodes, best}), _critical(best, lengths)

    def excess(value: float) -> float:
        return max(objective(value) - objective(best), 0) ** 0.5 - critical

    inside = [k for k, value in enumerate(nodes) if excess(value) < 0]
    first, last = inside[0], inside[-1]
    low = optimize.brentq(excess, *nodes[first - 1 : first + 1], xtol=1e-9) if first else lowest
    if last + 1 < len(nodes):
        high = optimize.brentq(excess, *nodes[last : last + 2], xtol=1e-9)
    else:
        high = max(nodes[-1], 1 + _OVERHANG * (1 - low))
    return Persistence(low, high, best, objective(best))


def _critical(persistence: float, lengths: Array) -> float:
    """The normal quantile, with an allowance for a few long and persistent series, set by simulation."""
    allowance = np.clip(persistence, 0, 1) ** 2 * min(lengths.mean(), 40) / (4 * len(lengths))
    return NORMAL_QUANTILE * float(np.sqrt(1 + allowance))


def _minimum(function: Callable[[float], float], nodes: list[float]) -> float:
    """The lowest point between the neighbours of the lowest node."""
    k = int(np.argmin([function(value) for value in nodes]))
    bounds = nodes[max(k - 1, 0)], nodes[min(k + 1, len(nodes) - 1)]
    if k in (0, len(nodes) - 1) and function(nodes[k] + 1e-5 * (sum(bounds) - 2 * nodes[k])) > function(
        nodes[k]
    ):
        return nodes[k]
    found = optimize.minimize_scalar(function, bounds=bounds, method="bounded", options={"xatol": 1e-7}).x
    return float(min(found, nodes[k], key=function))


def _turning_point(equation: Callable[[float], float], periods: int) -> float:
    """The first value from 1 on at which the equation stops falling."""
    equation, nodes = cache(equation), [1.0, 1 + 0.05 / periods]
    # Beyond a growth of 1e6 over the panel, the residuals would drown in rounding.
    highest = min(_MOST_EXPLOSIVE, 1e6 ** (1 / periods))
    while equation(nodes[-1]) < equation(nodes[-2]) and nodes[-1] < highest:
        nodes.append(min(2 * nodes[-1] - 1, highest))
    return _minimum(equation, nodes)
