"""The one interface through which every model offers its curve to bands, tests and plots."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from unifinf._typing import Array, Bins, Orders
from unifinf.data.frames.columns import Scale
from unifinf.inference.process import Process


@dataclass(frozen=True)
class Axis:
    """One variable of a curve, over its observed range."""

    name: str
    knots: Array  # the edges of the bins, both ends included
    quantile: Callable[[Array], Array]  # of the variable in the sample
    scale: Scale = field(default_factory=Scale)
    points: Array | None = None  # the default grid, where that is not spread over the bins
    code: str | None = None  # the variable as the formula has it, if not the name
    is_discrete: bool = False  # then the curve exists only at `points`
    bulk: Callable[[], tuple[float, float]] | None = None  # the range without any values far beyond the rest

    @property
    def low(self) -> float:
        return float(self.knots[0])

    @property
    def high(self) -> float:
        return float(self.knots[-1])

    def show(self, value: float) -> str:
        """A value of the variable, for a message."""
        if self.scale.kind == "number":
            return f"{value:.{_digits(self.low, self.high)}g}"
        return str(self.scale.labels(np.array([value])).astype(str)[0])

    def require_inside(self, values: Array, what: str) -> Array:
        """The values, which must lie in the observed range, up to rounding."""
        slack = 1e-9 * (self.high - self.low)
        outside = (values < self.low - slack) | (values > self.high + slack)
        if outside.any():
            raise ValueError(
                f"{what} has {self.name} = {self.show(values[outside][0])}, outside the observed range, "
                f"{self.show(self.low)} to {self.show(self.high)}. The curve is not extrapolated: keep to "
                "that range."
            )
        if self.is_discrete and (between := np.abs(self.nearest(values) - values) > slack).any():
            raise ValueError(
                f"{what} has {self.name} = {self.show(values[between][0])}, which was never observed. With "
                "one bin for each value, the curve exists only at those values."
            )
        return np.clip(values, self.low, self.high)

    def nearest(self, values: Array) -> Array:
        """The nearest of `points` to each value."""
        assert self.points is not None
        return self.points[np.searchsorted(self.points[:-1] + np.diff(self.points) / 2, values)]


def _digits(low: float, high: float) -> int:
    """Enough significant digits to tell values within the range apart."""
    size = max(abs(low), abs(high))
    needed = 4 + max(int(np.log10(size / (high - low))), 0) if high > low else 6
    return max(needed, min(int(np.log10(max(size, 1))) + 1, 9))


@dataclass(frozen=True)
class Parametric:
    """A null hypothesis: the curve is `known` plus some combination of `columns`.

    Both are functions of points (one row per variable). `columns` returns one row per column, and
    includes the constant if the null has one. `fitted` says that `known` is already the best fit.
    """

    words: str
    columns: Callable[[Array], Array] | None = None
    known: Callable[[Array], Array] | None = None
    fitted: bool = False


class Curve(ABC):
    """An estimated function, or one for each group. Points have one row per variable.

    All the processes of one curve must share one Sampling.
    """

    label: str  # what sentences call it, such as "s(x)"
    outcome: str
    quantity: str = ""  # what the curve is of, if not the outcome's mean
    by: str | None = None
    groups: pd.Index | None = None
    held: dict[str, float] = {}  # noqa: RUF012 (never mutated) the values of the other regressors, by name
    nbins: Bins | None = None  # reported with tests
    note: str = ""  # printed under a test's summary
    caveat: str = ""  # a warning that goes with every band and test
    level_caveat: str = ""  # and one for comparisons of the groups' levels
    smoothness: float = np.inf  # the lowest derivative that can jump
    small_sample: bool = True  # if not, tests are the published ones

    @abstractmethod
    def axes(self, group: int = 0) -> tuple[Axis, ...]:
        """The variables, over the range that they have in the group."""

    @abstractmethod
    def evaluate(self, points: Array, deriv: Orders, group: int = 0) -> Process:
        """The curve or a derivative at the points, which are sorted and within the range."""

    @abstractmethod
    def average(self, group: int = 0) -> Process:
        """The mean of the curve over the sample, as a process at one point."""

    def misfit(self, null: Parametric) -> "Curve":
        """The curve less the best fit of a null with columns, with the error of that difference."""
        raise ValueError(f"{self.label} has no specification test.")

    def inverse_link(self, index: Array) -> Array:
        """What the sum of the curve and the controls passes through."""
        return index

    def for_monotonicity(self) -> "Curve":
        """A curve whose first derivatives have the signs of this one's."""
        return self


class DerivedCurve(Curve):
    """A curve computed from another, on the same axes."""

    def __init__(self, source: Curve) -> None:
        self.source = source
        self.label, self.outcome, self.held = source.label, source.outcome, source.held
        self.by, self.groups, self.quantity = source.by, source.groups, source.quantity
        self.nbins, self.note = source.nbins, source.note
        self.caveat, self.level_caveat = source.caveat, source.level_caveat

    def axes(self, group: int = 0) -> tuple[Axis, ...]:
        return self.source.axes(group)

    def average(self, group: int = 0) -> Process:
        """Over evenly spaced quantiles, which stand for the sample when there is one variable."""
        axes = self.axes(group)
        if len(axes) > 1:
            raise ValueError("reference='mean' is not available for this test of a surface. Give a point.")
        points = axes[0].quantile((np.arange(2000) + 0.5) / 2000)
        return self.evaluate(points[None], (0,), group).combined(np.full((1, len(points)), 1 / len(points)))
