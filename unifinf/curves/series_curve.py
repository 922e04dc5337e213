"""The curve of one term of a series regression, with the other regressors held."""

import copy
from collections.abc import Callable
from functools import cached_property

import numpy as np

from unifinf._typing import Array, Orders, Sparse
from unifinf.covariance.sampling import Sampling
from unifinf.curves.fit import RegressionFit
from unifinf.curves.null_fit import NullFit
from unifinf.curves.prediction import Held, TermPrediction
from unifinf.curves.solution import term_axes
from unifinf.data.formulas.smooth import display_name
from unifinf.inference.curve import Axis, Curve, Parametric
from unifinf.inference.evaluation import Request
from unifinf.inference.misfit import LessKnown, LessProjection, less_known
from unifinf.inference.process import Process


class SeriesCurve(Curve):
    """With `refits_null`, a specification test fits its null by the same estimator, and allows for that."""

    def __init__(self, fit: RegressionFit, number: int, held: Held, *, refits_null: bool) -> None:
        term, problem = fit.terms[number], fit.problem
        self.label, self.outcome = term.spec.label, problem.outcome
        if term.spec.times is not None:
            self.outcome = f"effect of {display_name(term.spec.times)} on {problem.outcome}"
        self.by, self.groups = term.by, term.groups
        moving = {name for each in held.products for name in each.product.product.names}
        values = zip(problem.control_names, held.controls.mean(axis=0))
        self.held = {name: value for name, value in values if name not in moving and not term.spec.times}
        self.caveat, self.level_caveat = held.caveat, held.level_caveat
        self.smoothness = min(fit.center.terms[k].smoothness for k in (number, *held.terms))
        if any(each.product.own.has_dummies for each in held.products):
            self.smoothness = 0
        # Whether the curve is one term's level, which a null can replace in the regression.
        self._is_one_term = not (held.products or held.terms or term.spec.times)
        self.nbins = None if term.spec.basis == "legendre" else term.nbins
        self.small_sample, self._fit, self._on_rank_scale = refits_null, fit, False
        self._center, self._coefficients = TermPrediction(fit.center, number, held), fit.center.coefficients
        is_corrected = fit.uncorrected is not fit.center
        self._estimate = TermPrediction(fit.uncorrected, number, held) if is_corrected else None

    @cached_property
    def _sampling(self) -> Sampling:
        return self._fit.sampling_of(self._center.number)

    def axes(self, group: int = 0) -> tuple[Axis, ...]:
        return term_axes(self._center.term, group)

    def evaluate(self, points: Array, deriv: Orders, group: int = 0) -> Process:
        if reason := self._center.refusal(deriv, self._on_rank_scale):
            raise ValueError(f"This needs derivative {sum(deriv)} of {self.label}, but {reason}.")
        lacks = self._estimate is not None and self._estimate.refusal(deriv, self._on_rank_scale)
        return self._process(lambda prediction: prediction.at(points, deriv, group), bool(lacks))

    def average(self, group: int = 0) -> Process:
        return self._process(lambda prediction: prediction.average(group), False)

    def _process(self, read: Callable[[TermPrediction], Sparse], center_only: bool) -> Process:
        loadings = read(self._center)
        estimate = center = loadings @ self._coefficients
        if self._estimate is not None and not center_only:
            estimate = read(self._estimate) @ self._estimate.solution.coefficients
        return Process(estimate, center, loadings, self._sampling)

    def without_errors(self) -> "SeriesCurve":
        """The same values, for a caller that does not need their sampling, which is dear to compute."""
        curve = copy.copy(self)
        curve._sampling = Sampling(np.zeros((len(self._coefficients),) * 2))
        return curve

    def for_monotonicity(self) -> Curve:
        curve = copy.copy(self)
        curve._on_rank_scale = True
        return curve

    def less_least_squares(self, null: Parametric) -> Curve:
        """Less the null's own least-squares fit, taken as known."""
        if not self._is_one_term:
            return self._less_projection(null)
        return LessKnown(self, NullFit(self._center, null).least_squares())

    def _less_projection(self, null: Parametric) -> Curve:
        return LessProjection(less_known(self, null), null, Request())

    def misfit(self, null: Parametric) -> Curve:
        if not self._is_one_term:
            return self._less_projection(null)
        if not self.small_sample:
            return less_known(self, null) if null.fitted else self.less_least_squares(null)
        curve, (projection, known) = copy.copy(self), NullFit(self._center, null).projection()
        curve._estimate, curve._sampling = None, self._sampling.residual(projection)
        curve._coefficients = projection @ (self._coefficients - known)
        return curve
