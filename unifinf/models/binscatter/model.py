"""Binscatter: the model."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from unifinf._checks import check_choice, check_flag, check_integer
from unifinf._typing import CovKwds, DataLike, Freq, Missing, PerRow, SeveralPerRow
from unifinf.basis.terms import with_defaults
from unifinf.covariance.options import CovType
from unifinf.curves.bias import CORRECTIONS, BiasCorrection, Correction
from unifinf.curves.description import bin_changes
from unifinf.curves.fit import SeriesFit
from unifinf.data.formulas.smooth import MAX_DEGREE
from unifinf.estimators.least_squares import LeastSquares
from unifinf.exceptions import CorrectionUnidentified, DataWarning, warned
from unifinf.models.binscatter.identifiability import absorbed_variable, why_uncorrected
from unifinf.models.binscatter.results import BinscatterResults
from unifinf.models.regression import require_data
from unifinf.models.series.model import SeriesOLS
from unifinf.storage.files import register


class Binscatter(SeriesOLS):
    """Means within bins, adjusted for controls, with a spline and its band on the same bins.

    :func:`binscatter` builds one from a formula; this constructor takes plain arrays.

    Parameters
    ----------
    endog, x, controls, **options
        As in :class:`SeriesOLS`.
    curve : (int, int)
        The degree and the smoothness of the spline behind the line and the band.
    """

    _default_degree = 0
    _curve: tuple[int, int]

    def __init__(
        self,
        endog: ArrayLike,
        x: ArrayLike,
        controls: ArrayLike | None = None,
        *,
        curve: tuple[int, int] = (3, 3),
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
        curve: tuple[int, int] = (3, 3),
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
        curve : (int, int)
            The degree and the smoothness of the spline behind the line and the band.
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

    def _read_curve(self, curve: tuple[int, int]) -> None:
        specs = require_data(self._dataset).specs
        if len(specs) > 1 or len(specs[0].variables) > 1 or specs[0].basis not in ("bspline", "piecewise"):
            raise ValueError(
                "A binscatter has one s() term, in one variable, with basis 'bspline' or 'piecewise'. Use "
                "series for surfaces, additive terms and other bases."
            )
        if np.ndim(curve) != 1 or len(curve) != 2:
            raise ValueError(f"curve must be a pair (degree, smoothness), such as (3, 3), not {curve!r}.")
        degree = check_integer("The degree of curve", curve[0], 0, MAX_DEGREE)
        smoothness = check_integer("The smoothness of curve", curve[1])
        if smoothness > degree:
            raise ValueError(f"curve={tuple(curve)} has a smoothness above its degree. Lower the smoothness.")
        self._curve = (degree, smoothness)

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
            ``"auto"`` and ``"higher_order"`` centre the band on the `curve` spline. None gives the band
            of the dots' own fit; the other two correct that fit as :func:`series` would.
        cov_type, cov_kwds, use_t, small_sample
            As in :meth:`SeriesOLS.fit`.

        Returns
        -------
        BinscatterResults
        """
        uses_curve = check_choice("bias_correction", bias_correction, CORRECTIONS) in ("auto", "higher_order")
        dots = with_defaults(require_data(self._dataset).specs[0], 0).degree or 0
        if uses_curve and self._curve[0] < dots:
            raise ValueError(f"curve={self._curve} has a lower degree than the dots' {dots}. Raise it.")
        small_sample, use_t = check_flag("small_sample", small_sample), check_flag("use_t", use_t)
        data, dependence = self._prepared(cov_type, cov_kwds)
        regress, notes = partial(SeriesFit.of, LeastSquares(), data.problem, dependence), []
        try:
            fit = regress(Correction(bias_correction, self._curve if uses_curve else None), small_sample)
            notes += absorbed_variable(fit.problem) if bias_correction is None else []
        except CorrectionUnidentified as error:
            fit = regress(Correction(None), small_sample)
            notes.append(why_uncorrected(error))
        return BinscatterResults(self, data, fit, use_t, warned(bin_changes(fit) + notes, DataWarning))


binscatter = Binscatter.from_formula


register("binscatter", partial(Binscatter._load, BinscatterResults))
