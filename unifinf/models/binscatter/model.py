"""Binscatter: the model."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from unifinf._checks import check_choice, check_flag, check_integer
from unifinf._hints import hinted, named
from unifinf._typing import CovKwds, DataLike, Freq, Missing, PerRow, SeveralPerRow, State
from unifinf.basis.terms import FEW_VALUES, with_defaults
from unifinf.covariance.dependence import Dependence
from unifinf.covariance.options import CovType
from unifinf.curves.bias import CORRECTIONS, BiasCorrection, Correction
from unifinf.curves.bin_choice import BinChoice
from unifinf.curves.degree_choice import chosen_degrees
from unifinf.curves.description import bin_changes, remaining_misfit, uncorrected_groups
from unifinf.curves.fit import SeriesFit
from unifinf.data.dataset import Dataset
from unifinf.data.formulas.smooth import MAX_DEGREE
from unifinf.estimators.estimate import Estimator
from unifinf.estimators.families import Family
from unifinf.estimators.least_squares import LeastSquares
from unifinf.exceptions import CorrectionUnidentified, DataWarning, InferenceWarning, Unidentified, warned
from unifinf.models.binscatter.identifiability import absorbed_variable, why_uncorrected
from unifinf.models.binscatter.nonlinear_dots import GLMBinscatterResults, QuantileBinscatterResults
from unifinf.models.binscatter.results import BinscatterResults, as_spline
from unifinf.models.glm.events import event_warnings, require_absorbable
from unifinf.models.glm.model import likelihood_on, sample_with_events
from unifinf.models.nonlinear import pooling
from unifinf.models.quantreg.extremes import check_quantile, quantile_warnings, require_no_effects
from unifinf.models.quantreg.model import check_loss_on
from unifinf.models.regression import require_data
from unifinf.models.series.model import SeriesOLS
from unifinf.models.series.results import restored_fit
from unifinf.rows.prepared import PreparedSample
from unifinf.rows.problem import Problem
from unifinf.storage.files import register


class Binscatter(SeriesOLS):
    """Means within bins, adjusted for controls, with a spline and its uniform band.

    :func:`binscatter` builds one from a formula; this constructor takes plain arrays.

    Parameters
    ----------
    endog, x, controls, **options
        As in :class:`SeriesOLS`.
    curve, q, family
        As in :func:`binscatter`.
    """

    _default_degree = 0
    _curve: tuple[int, int] | None
    _q: float | None = None
    _family: Family | None = None

    def __init__(
        self,
        endog: ArrayLike,
        x: ArrayLike,
        controls: ArrayLike | None = None,
        *,
        curve: tuple[int, int] | None = None,
        q: float | None = None,
        family: Any = None,
        **options: Any,
    ) -> None:
        super().__init__(endog, x, controls, **options)
        self._read_curve(curve)
        self._read_loss(q, family)

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: DataLike,
        *,
        curve: tuple[int, int] | None = None,
        q: float | None = None,
        family: Any = None,
        weights: PerRow = None,
        freq_weights: PerRow = None,
        absorb: SeveralPerRow = None,
        entity: PerRow = None,
        time: PerRow = None,
        subset: PerRow = None,
        freq: Freq = None,
        missing: Missing = "drop",
    ) -> "Binscatter":
        """A binscatter, from a formula such as ``"y ~ s(x) + w"``.

        The controls are fitted jointly with the dots: x is never residualized.

        Parameters
        ----------
        formula : str
            One ``s()`` term in one variable, whose options describe the dots, and any controls.
        curve : (int, int), optional
            The degree and the smoothness of a spline on the dots' bins, for the line and the band. By
            default those are :func:`series`' own; but if ``s()`` gives the bins or names a selector for
            them, or with ``small_sample=False``, the default is (3, 3).
        q : float, optional
            Show this quantile in place of the mean, as :func:`quantreg` fits it.
        family : {"logit", "probit", "poisson"} or statsmodels family, optional
            Fit the dots, the controls and the line by maximum likelihood, as :func:`glm` does.
        data, weights, freq_weights, absorb, entity, time, subset, freq, missing
            As in :func:`series`.

        Returns
        -------
        Binscatter

        References
        ----------
        Feng, Y. (2019). On Nonparametric and Semiparametric Partitioning-Based Methods in Applied
        Microeconomics.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> res = uif.binscatter("income ~ s(age) + educ", voters).fit()
        >>> figure = res.plot()
        >>> int(res.dots["nobs"].sum())
        944
        """
        rows: dict[str, Any] = {"weights": weights, "absorb": absorb, "entity": entity, "time": time}
        rows |= {"subset": subset, "freq_weights": freq_weights}
        model = super().from_formula(formula, data, freq=freq, missing=missing, **rows)
        model._read_curve(curve)
        model._read_loss(q, family)
        return model

    def _read_loss(self, q: float | None, family: object) -> None:
        dataset = require_data(self._dataset)
        if q is not None and family is not None:
            raise ValueError("q= asks for a quantile, and family= for a model of the mean. Give one.")
        if q is not None and np.ndim(q):
            raise ValueError("A binscatter shows one quantile. For several, use quantreg(...).fit(q=[...]).")
        if q is not None:
            require_no_effects(dataset)
            self._q = check_quantile(q)
        if family is not None:
            self._family = Family.of(family)
            if isinstance(dataset, Dataset):
                require_absorbable(self._family, dataset)

    def _estimator(self, data: PreparedSample, cov_type: str) -> tuple[Estimator, type[BinscatterResults]]:
        if self._q is not None:
            return check_loss_on(data, self._q, cov_type), QuantileBinscatterResults
        if self._family is not None:
            return likelihood_on(data, self._family), GLMBinscatterResults
        return LeastSquares(), BinscatterResults

    def _warnings(self, data: PreparedSample, fit: SeriesFit) -> list[str]:
        if self._q is not None:
            return quantile_warnings(fit, data)
        return [] if self._family is None else event_warnings(fit)

    def _read_curve(self, curve: tuple[int, int] | None) -> None:
        specs = require_data(self._dataset).specs
        if len(specs) > 1 or len(specs[0].variables) > 1 or specs[0].basis not in ("bspline", "piecewise"):
            raise ValueError(
                "A binscatter has one s() term, in one variable, with basis 'bspline' or 'piecewise'. Use "
                "series for surfaces, additive terms and other bases."
            )
        self._curve = None
        if curve is None:
            return
        if specs[0].nbins == "adaptive":
            raise ValueError(
                "nbins='adaptive' gives the line bins of its own, so curve= cannot apply. Drop one."
            )
        if np.ndim(curve) != 1 or len(curve) != 2:
            raise ValueError(f"curve must be a pair (degree, smoothness), such as (3, 3), not {curve!r}.")
        degree = check_integer("The degree of curve", curve[0], 0, MAX_DEGREE)
        smoothness = check_integer("The smoothness of curve", curve[1])
        if smoothness > degree:
            raise ValueError(f"curve={tuple(curve)} has a smoothness above its degree. Lower the smoothness.")
        self._curve = (degree, smoothness)

    @hinted
    def fit(
        self,
        cov_type: CovType = "HC1",
        cov_kwds: CovKwds = None,
        *,
        use_t: bool = False,
        bias_correction: BiasCorrection = "auto",
        small_sample: bool = True,
    ) -> BinscatterResults:
        """Choose the bins, and fit the dots and the curve. The model is left as it was.

        Parameters
        ----------
        bias_correction : {"auto", "higher_order", "least_squares", "plugin", None}
            ``"auto"`` and ``"higher_order"`` centre the band on a spline, as `curve` says. None gives
            the band of the dots' own fit; the other two correct that fit as :func:`series` would.
        cov_type, cov_kwds, use_t, small_sample
            As in :meth:`SeriesOLS.fit`.

        Returns
        -------
        BinscatterResults

        References
        ----------
        Feng, Y. (2019). On Nonparametric and Semiparametric Partitioning-Based Methods in Applied
        Microeconomics.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> res = uif.binscatter("income ~ s(age, nbins=10)", voters).fit("HC3")
        >>> len(res.dots)
        10
        """
        uses_curve = check_choice("bias_correction", bias_correction, CORRECTIONS) in ("auto", "higher_order")
        spec = with_defaults(require_data(self._dataset).specs[0], 0)
        if spec.nbins == "adaptive" and not uses_curve:
            raise ValueError(
                f"nbins='adaptive' is for the line, which bias_correction={bias_correction!r} omits."
            )
        small_sample, use_t = check_flag("small_sample", small_sample), check_flag("use_t", use_t)
        if self._family is None:
            data, dependence = self._prepared(cov_type, cov_kwds)
        else:
            data, dependence = sample_with_events(self, cov_type, cov_kwds, {})
        estimator, results_class = self._estimator(data, dependence.options.kind)
        dependence = dependence if isinstance(estimator, LeastSquares) else pooling(dependence)
        degrees = chosen_degrees(estimator, data.problem, dependence)
        degree = degrees.get(0, spec.degree or 0)
        curve = self._curve or ((degree + 1, degree + 1) if degrees and degree > 2 else (3, 3))
        if uses_curve and curve[0] < degree:
            raise ValueError(f"curve={curve} has a lower degree than the dots' {degree}. Raise it.")
        by_default = spec.nbins == "auto" and self._curve is None and small_sample
        has_line = uses_curve and (by_default or spec.nbins == "adaptive")
        correction = Correction(bias_correction, curve if uses_curve else None)
        dots, line = data.problem.source.together(
            lambda: _dots(estimator, data.problem, dependence, correction, small_sample, degrees),
            lambda: _line(estimator, data.problem, dependence, small_sample) if has_line else None,
        )
        fit, notes = dots
        if fit.terms[0].is_saturated and all(m.ndistinct <= FEW_VALUES for (m,) in fit.terms[0].marginals):
            line = None  # each value has a dot, with no bias to correct
        notes = bin_changes(fit) + (uncorrected_groups(line) if line else notes)
        notes = warned(list(dict.fromkeys(notes)), DataWarning)
        notes += warned(remaining_misfit(line) if line else [], InferenceWarning)
        notes += warned(self._warnings(data, fit), InferenceWarning)
        results = results_class(self, data, fit, use_t, notes)
        results._line = line
        return results

    @classmethod
    def _load(cls, state: State) -> BinscatterResults:
        data, model = cls._saved_sample(state), cls._without_data(state["sample"])
        model._q, model._family = (
            state.get("q"),
            Family.restored(state["family"]) if "family" in state else None,
        )
        estimator, results_class = model._estimator(data, state["covariance"]["kind"])
        fit = restored_fit(data, _for_dots(data.problem), state, estimator)
        results = results_class(model, data, fit, state["use_t"], state["notes"])
        if state.get("line"):
            results._line = restored_fit(data, as_spline(data.problem), state | state["line"], estimator)
        return results


def _for_dots(problem: Problem) -> Problem:
    """The dots take the plug-in's bins, whatever their degree, where the line's are chosen for a band."""
    (term,) = problem.terms
    if not term.spec.is_left_to_us:
        return problem
    return replace(problem, terms=[replace(term, spec=replace(term.spec, nbins="auto"), is_dots=True)])


def _dots(
    estimator: Estimator,
    problem: Problem,
    dependence: Dependence,
    correction: Correction,
    small_sample: bool,
    degrees: dict[int, int],
) -> tuple[SeriesFit, list[str]]:
    """Their fit, and why it has no correction, if it has none."""
    saved = BinChoice([None], degrees=degrees) if degrees else None
    regress = partial(SeriesFit.of, estimator, _for_dots(problem), dependence, saved=saved)
    try:
        fit = regress(correction, small_sample)
        return fit, absorbed_variable(fit.problem) if correction.name is None else []
    except CorrectionUnidentified as error:
        return regress(Correction(None), small_sample), [why_uncorrected(error)]


def _line(
    estimator: Estimator, problem: Problem, dependence: Dependence, small_sample: bool
) -> SeriesFit | None:
    """The fit of `series`, if the rows identify it and the dots may leave it something to do."""
    (term,) = _for_dots(problem).terms
    has_few = all(marginal.ndistinct <= FEW_VALUES for (marginal,) in term.marginals)
    if has_few and term.binned([1] * len(term.marginals)).is_saturated:
        return None
    try:
        line = SeriesFit.of(estimator, as_spline(problem), dependence, Correction("auto"), small_sample)
    except Unidentified:
        return None
    if problem.source.is_read_anew and small_sample and dependence.is_independent:
        line.sampling_of(0)  # the dots need one pass more than the line, and its band can share that
    return line


binscatter = named("binscatter", Binscatter.from_formula)


register("binscatter", Binscatter._load)
