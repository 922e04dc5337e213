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
from unifinf.curves.description import bin_changes, remaining_misfit, uncorrected_groups
from unifinf.curves.fit import SeriesFit
from unifinf.data.formulas.smooth import MAX_DEGREE
from unifinf.estimators.least_squares import LeastSquares
from unifinf.exceptions import CorrectionUnidentified, DataWarning, InferenceWarning, Unidentified, warned
from unifinf.models.binscatter.identifiability import absorbed_variable, why_uncorrected
from unifinf.models.binscatter.results import BinscatterResults, as_spline
from unifinf.models.regression import require_data
from unifinf.models.series.model import SeriesOLS
from unifinf.models.series.results import restored_fit
from unifinf.rows.problem import Problem
from unifinf.storage.files import register


class Binscatter(SeriesOLS):
    """Means within bins, adjusted for controls, with a spline and its uniform band.

    :func:`binscatter` builds one from a formula; this constructor takes plain arrays.

    Parameters
    ----------
    endog, x, controls, **options
        As in :class:`SeriesOLS`.
    curve : (int, int), optional
        As in :func:`binscatter`.
    """

    _default_degree = 0
    _curve: tuple[int, int] | None

    def __init__(
        self,
        endog: ArrayLike,
        x: ArrayLike,
        controls: ArrayLike | None = None,
        *,
        curve: tuple[int, int] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(endog, x, controls, **options)
        self._read_curve(curve)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: DataLike,
        *,
        curve: tuple[int, int] | None = None,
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
        data, weights, freq_weights, absorb, entity, time, subset, freq, missing
            As in :func:`series`.

        Returns
        -------
        Binscatter
        """
        rows = {"weights": weights, "absorb": absorb, "entity": entity, "time": time, "subset": subset}
        rows["freq_weights"] = freq_weights
        model = super().from_formula(formula, data, freq=freq, missing=missing, **rows)
        model._read_curve(curve)
        return model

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
        """
        uses_curve = check_choice("bias_correction", bias_correction, CORRECTIONS) in ("auto", "higher_order")
        spec, curve = with_defaults(require_data(self._dataset).specs[0], 0), self._curve or (3, 3)
        if uses_curve and curve[0] < (spec.degree or 0):
            raise ValueError(f"curve={curve} has a lower degree than the dots' {spec.degree}. Raise it.")
        if spec.nbins == "adaptive" and not uses_curve:
            raise ValueError(
                f"nbins='adaptive' is for the line, which bias_correction={bias_correction!r} omits."
            )
        small_sample, use_t = check_flag("small_sample", small_sample), check_flag("use_t", use_t)
        data, dependence = self._prepared(cov_type, cov_kwds)
        regress, notes, line = (
            partial(SeriesFit.of, LeastSquares(), _for_dots(data.problem), dependence),
            [],
            None,
        )
        try:
            fit = regress(Correction(bias_correction, curve if uses_curve else None), small_sample)
            notes += absorbed_variable(fit.problem) if bias_correction is None else []
        except CorrectionUnidentified as error:
            fit = regress(Correction(None), small_sample)
            notes.append(why_uncorrected(error))
        by_default = spec.nbins == "auto" and self._curve is None and small_sample
        if uses_curve and (by_default or spec.nbins == "adaptive"):
            line = _line(data.problem, dependence, fit)
        notes = bin_changes(fit) + (uncorrected_groups(line) if line else notes)
        notes = warned(list(dict.fromkeys(notes)), DataWarning)
        notes += warned(remaining_misfit(line) if line else [], InferenceWarning)
        results = BinscatterResults(self, data, fit, use_t, notes)
        results._line = line
        return results

    @classmethod
    def _load(cls, state: State) -> BinscatterResults:
        data = cls._saved_sample(state)
        fit = restored_fit(data, _for_dots(data.problem), state)
        results = BinscatterResults(
            cls._without_data(state["sample"]), data, fit, state["use_t"], state["notes"]
        )
        if state.get("line"):
            results._line = restored_fit(data, as_spline(data.problem), state | state["line"])
        return results


def _for_dots(problem: Problem) -> Problem:
    """The dots take the plug-in's bins, whatever their degree, where the line's are chosen for a band."""
    (term,) = problem.terms
    if not term.spec.is_left_to_us:
        return problem
    return replace(problem, terms=[replace(term, spec=replace(term.spec, nbins="auto"), is_dots=True)])


def _line(problem: Problem, dependence: Dependence, dots: SeriesFit) -> SeriesFit | None:
    """The fit of `series`, unless x has so few values that each has a dot, with no bias to correct."""
    (term,) = dots.terms
    if term.is_saturated and all(marginal.ndistinct <= FEW_VALUES for (marginal,) in term.marginals):
        return None
    try:
        return SeriesFit.of(
            LeastSquares(), as_spline(problem), dependence, Correction("auto"), dots.small_sample
        )
    except Unidentified:
        return None


binscatter = named("binscatter", Binscatter.from_formula)


register("binscatter", Binscatter._load)
