"""A generalised linear model's curve on the scale of the outcome."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from unifinf._typing import Array, Orders
from unifinf.covariance.asymmetry import IndexRule
from unifinf.covariance.sampling import Pooling, Sampling
from unifinf.estimators.families import Family
from unifinf.inference.curve import Curve, DerivedCurve, Parametric
from unifinf.inference.misfit import LessKnown
from unifinf.inference.process import Link, Process


class ResponseCurve(DerivedCurve):
    """The inverse link of an index, with errors by the delta method.

    With the source's `small_sample`, bands and tests on the level are those of the index, carried over.
    """

    def __init__(self, source: Curve, family: Family) -> None:
        super().__init__(source)
        self.family, self.smoothness, self.small_sample = family, source.smoothness, source.small_sample
        self._sampling: Sampling | None = None

    def evaluate(self, points: Array, deriv: Orders, group: int = 0) -> Process:
        if sum(deriv) > 2:
            raise ValueError("The response scale has derivatives up to the second. Use scale='link'.")
        index = self.source.evaluate(points, (0,) * len(deriv), group)
        axes = np.repeat(np.arange(len(deriv)), deriv)
        orders = [tuple(int(axis == k) for k in range(len(deriv))) for axis in axes] + [deriv] * (
            len(axes) > 1
        )
        parts = [index, *(self.source.evaluate(points, each, group) for each in orders)]
        center, gradient = self._chain_rule([each.center for each in parts])
        loadings = sum(sparse.diags(factor) @ each.matrix for factor, each in zip(gradient, parts))
        estimate = self._chain_rule([each.estimate for each in parts])[0]
        link = Link(index, self.family) if self.small_sample and not any(deriv) else None
        return Process(estimate, center, sparse.csr_array(loadings), self._of_mean(index.sampling), link)

    def _chain_rule(self, values: list[Array]) -> tuple[Array, list[Array]]:
        """A derivative of the mean and its gradient, from the index, its slopes and its second derivative."""
        index, *slopes = values
        at = self.family.response(index)
        if not slopes:
            return at.mean, [at.slope]
        second = self.family.curvature(index, at)
        if len(slopes) == 1:
            return at.slope * slopes[0], [second * slopes[0], at.slope]
        (first, other, both), step = (
            slopes,
            1e-3 * (1 if self.family.has_pure_index else np.abs(index) + 1e-99),
        )
        ends = [
            self.family.curvature(each, self.family.response(each)) for each in (index - step, index + step)
        ]
        of_index = (ends[1] - ends[0]) / (2 * step) * first * other + second * both
        return second * first * other + at.slope * both, [of_index, second * other, second * first, at.slope]

    def _of_mean(self, sampling: Sampling) -> Sampling:
        """The index's distribution, with the asymmetry of the mean."""
        if self._sampling is None:
            pooling = sampling.pooling
            if pooling is not None and isinstance(pooling.rule, IndexRule):
                pooling = Pooling(pooling.cov, replace(pooling.rule, of_mean=True))
            self._sampling = replace(sampling, pooling=pooling)
        return self._sampling

    def inverse_link(self, index: Array) -> Array:
        return self.family.response(index).mean

    def for_monotonicity(self) -> Curve:
        is_rising = self.family.response(np.array([-0.5 if self.family.has_pure_index else 1])).slope[0] > 0
        return self.source.for_monotonicity() if is_rising else self

    def misfit(self, null: Parametric) -> Curve:
        """A fitted model's mean is compared on the scale of the index."""
        if not null.fitted:
            raise ValueError(f"A form such as {null.words} is fitted to the index. Use scale='link'.")
        mean, gradient, family = null.known, null.columns, self.family
        assert mean is not None and gradient is not None

        def index(points: Array) -> Array:
            if not np.isfinite(values := family.index(mean(points))).all():
                raise ValueError(f"The null ({null.words}) leaves the range of this model's mean.")
            return values

        columns = lambda points: gradient(points) / family.response(index(points)).slope  # noqa: E731
        return self.source.misfit(replace(null, known=index, columns=columns))

    def without_errors(self) -> "ResponseCurve":
        return ResponseCurve(self.source.without_errors(), self.family)  # type: ignore[attr-defined]

    def less_least_squares(self, null: Parametric) -> Curve:
        """Less the inverse link of the null's fit to the working outcome."""
        misfit = self.source.less_least_squares(null)  # type: ignore[attr-defined]

        def fitted(points: Array, group: int) -> Array:
            first, second = (
                each.evaluate(points, (0,) * len(points), group) for each in (self.source, misfit)
            )
            return self.family.response(first.center - second.center).mean

        return LessKnown(self, fitted)
