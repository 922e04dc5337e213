"""Binscatter: the model."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from unifinf._checks import check_choice, check_flag, check_integer
from unifinf._typing import PerRow
from unifinf.basis.terms import with_defaults
from unifinf.covariance.options import CovType
from unifinf.curves.fit import BiasCorrection, Method
from unifinf.data.formulas.smooth import MAX_DEGREE
from unifinf.models.binscatter.results import BinscatterResults
from unifinf.models.series.model import CORRECTIONS, SeriesOLS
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
        self, endog: Any, x: Any, controls: Any = None, *, curve: tuple[int, int] = (3, 3), **options: Any
    ) -> None:
        super().__init__(endog, x, controls, **options)
        self._read_curve(curve)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        curve: tuple[int, int] = (3, 3),
        weights: PerRow = None,
        absorb: Any = None,
        entity: PerRow = None,
        time: PerRow = None,
        subset: PerRow = None,
        freq: Any = None,
        missing: Literal["drop", "raise"] = "drop",
    ) -> "Binscatter":
        """A binscatter, from a formula such as ``"y ~ s(x) + w"``.

        The controls are fitted jointly with the dots: x is never residualized.

        Parameters
        ----------
        formula : str
            One ``s()`` term in one variable, whose options describe the dots, and any controls.
        curve : (int, int)
            The degree and the smoothness of the spline behind the line and the band.
        data, weights, absorb, entity, time, subset, freq, missing
            As in :func:`series`.

        Returns
        -------
        Binscatter
        """
        rows = {"weights": weights, "absorb": absorb, "entity": entity, "time": time, "subset": subset}
        model = super().from_formula(formula, data, freq=freq, missing=missing, **rows)
        model._read_curve(curve)
        return model

    def _read_curve(self, curve: Any) -> None:
        specs = self._dataset.specs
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
        cov_kwds: Mapping[str, Any] | None = None,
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
        dots = with_defaults(self._own_dataset().specs[0], 0).degree or 0
        if uses_curve and self._curve[0] < dots:
            raise ValueError(f"curve={self._curve} has a lower degree than the dots' {dots}. Raise it.")
        method = Method(
            bias_correction, check_flag("small_sample", small_sample), self._curve if uses_curve else None
        )
        return BinscatterResults._fit(
            self, self._data(cov_type, cov_kwds), method, check_flag("use_t", use_t)
        )


binscatter = Binscatter.from_formula


register("binscatter", BinscatterResults._restore)
