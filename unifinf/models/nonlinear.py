"""What quantile regressions and generalised linear models share."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, NoReturn, TypeVar

from unifinf._checks import check_choice, check_flag
from unifinf._typing import Facts
from unifinf.covariance.dependence import Dependence
from unifinf.curves.bias import CORRECTIONS, Correction
from unifinf.curves.description import bin_changes, remaining_misfit
from unifinf.curves.fit import SeriesFit
from unifinf.estimators.estimate import Estimator
from unifinf.exceptions import DataWarning, InferenceWarning, warned
from unifinf.models.series.results import SeriesResults
from unifinf.report.summary import Column
from unifinf.rows.problem import Problem

T = TypeVar("T")


def pooling(dependence: Dependence) -> Dependence:
    """On any bins, unless told otherwise: few events or rows beyond a quantile cannot show their variance."""
    options = dependence.options
    return replace(dependence, options=replace(options, pool=options.pool is not False))


def nonlinear_fit(
    estimator: Estimator,
    problem: Problem,
    dependence: Dependence,
    bias_correction: object,
    small_sample: bool,
) -> tuple[SeriesFit, list[str]]:
    """The fit, and the notes on its bins, which are also given as warnings."""
    correction = Correction(check_choice("bias_correction", bias_correction, CORRECTIONS))  # type: ignore[arg-type]
    small_sample = check_flag("small_sample", small_sample)
    fit = SeriesFit.of(estimator, problem, pooling(dependence), correction, small_sample)
    return fit, warned(bin_changes(fit), DataWarning) + warned(remaining_misfit(fit), InferenceWarning)


def view_of(results: T, **settings: object) -> T:
    """The same results with some attributes changed. A plain copy would go through saving and refitting."""
    view = object.__new__(type(results))
    vars(view).update(vars(results), **settings)
    return view


def selecting(name: str, owner: type, option: str, text: str) -> Callable[..., Any]:
    """A method of the next base class, with one more keyword that `_selected` turns into a view.

    `owner` has the signature and the docstring, whose parameters gain `text`.
    """
    original = getattr(owner, name)

    @functools.wraps(original)
    def method(self: Any, *args: Any, **options: Any) -> Any:
        view = self._selected(name, options.pop(option, None), args, options)
        return getattr(view._without_selection(), name)(*args, **options)

    signature = inspect.signature(original)
    added = inspect.Parameter(option, inspect.Parameter.KEYWORD_ONLY, default=None)
    parameters = sorted([*signature.parameters.values(), added], key=lambda each: each.kind)
    method.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    method.__doc__ = (inspect.getdoc(original) or "").replace("\n\nReturns\n", f"\n{text}\n\nReturns\n", 1)
    return method


class NonlinearResults(SeriesResults):
    """A series regression without sums of squares."""

    _measures: ClassVar[str]  # the attributes that stand in for them

    def _goodness(self) -> Mapping[str, object]:
        """What is estimated and how well it fits, for a summary and a table."""
        raise NotImplementedError

    def _no_squares(self) -> NoReturn:
        raise AttributeError(f"This model has no sums of squares. See {self._measures}.")

    ssr = rsquared = rsquared_adj = property(_no_squares, doc="Only least squares has this.")  # type: ignore[assignment]

    def _fit_facts(self) -> Facts:
        return [
            (name, f"{value:,.3f}" if isinstance(value, float) else str(value))
            for name, value in self._goodness().items()
        ]

    def _column(self) -> Column:
        return self._table_column(self._correction_words, self._goodness())
