"""Quantile regression on smooth terms: the results for one quantile."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from unifinf._typing import Array, At, DataLike, State, TermName
from unifinf.curves.fit import RegressionFit
from unifinf.curves.series_curve import SeriesCurve
from unifinf.estimators.check_loss import QuantileEstimate
from unifinf.models.nonlinear import NonlinearResults, selecting
from unifinf.models.series.results import SeriesResults
from unifinf.rows.binned import BinnedDesign
from unifinf.rows.blocks import Rows, Source
from unifinf.rows.design import Design

_Q = """q : float, optional
    Not needed: there is one quantile."""


class QuantRegResults(NonlinearResults):
    """A fitted quantile regression. What is not listed here is as in :class:`SeriesResults`."""

    _kind = "quantreg"
    _title = "Quantile Series Regression Results"
    _measures = "loss and prsquared"

    band = selecting("band", SeriesResults, "q", _Q)
    sup_t_test = selecting("sup_t_test", SeriesResults, "q", _Q)
    shape_test = selecting("shape_test", SeriesResults, "q", _Q)
    spec_test = selecting("spec_test", SeriesResults, "q", _Q)
    compare_groups = selecting("compare_groups", SeriesResults, "q", _Q)
    turning_point = selecting("turning_point", SeriesResults, "q", _Q)
    plot = selecting("plot", SeriesResults, "q", _Q)

    def _selected(self, method: str, q: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
        if q is not None and (np.ndim(q) or q != self.q):
            raise ValueError(f"q={q!r} was not fitted, only q={self.q:g}. Fit several with fit(q=[...]).")
        return self

    def _without_selection(self) -> Any:
        return super()

    @property
    def _estimate(self) -> QuantileEstimate:
        estimate = self._solution.estimate
        assert isinstance(estimate, QuantileEstimate)
        return estimate

    @property
    def q(self) -> float:
        """The quantile."""
        return self._estimate.errors.q

    def _state(self) -> State:
        return super()._state() | {"q": self.q}

    def _curve_of(self, fit: RegressionFit, term: TermName, at: At, *, refits_null: bool) -> SeriesCurve:
        curve = super()._curve_of(fit, term, at, refits_null=refits_null)
        curve.quantity = f"{self.q:g} quantile of {curve.outcome}"
        return curve

    def _goodness(self) -> Mapping[str, object]:
        return {"Quantile": f"{self.q:g}", "Pseudo R-squared": self.prsquared}

    @cached_property
    def _losses(self) -> tuple[float, float]:
        """That of the fit, and that of the best constant. On Dask, a sample's values are tried for it."""
        estimate, q = self._estimate, self.q
        constants, source = _near_quantile(estimate.rows, q, estimate.nobs), self._solution.problem.source
        loss, sums = source.together(
            lambda: self._fitted.sum(lambda pair: _check_loss(q, *pair)),
            lambda: source.sum(partial(_sums_between, constants)),
        )
        weights, totals = sums
        below = np.cumsum(totals)[:-1] - constants * np.cumsum(weights)[:-1]
        return loss, float(np.min(q * (totals.sum() - constants * weights.sum()) - below))

    @property
    def _fitted(self) -> Source[tuple[Rows, Array]]:
        """Each block's rows, and the fit of their centred outcome."""
        estimate = self._estimate
        return estimate.designs.map(partial(_with_fit, estimate.coefficients))

    @property
    def loss(self) -> float:
        """The weighted sum of the check function of the residuals, which the fit minimises."""
        return self._losses[0]

    @property
    def prsquared(self) -> float:
        """The share of a constant's loss that the fit removes (Koenker and Machado 1999)."""
        return 1 - self._losses[0] / self._losses[1]

    @property
    def scale(self) -> float:
        """One, as in statsmodels: a quantile regression has no residual variance."""
        return 1.0

    @property
    def resid(self) -> pd.Series:
        """The outcome less the fitted quantile."""
        return self._data.per_row(self._fitted, lambda pair: pair[0].unsorted(pair[0].y - pair[1]), "resid")

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted quantiles of the rows used."""
        mean = self._solution.problem.scaling.y_mean
        return self._data.per_row(self._fitted, lambda pair: pair[0].unsorted(pair[1] + mean), "fittedvalues")

    def get_prediction(self, exog: DataLike | None = None) -> Any:
        """Predicted quantiles with pointwise errors from ``cov_params()``.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            As in :meth:`predict`.

        Returns
        -------
        statsmodels.regression.linear_model.PredictionResults
            Its intervals for an observation are NaN: for those, fit two quantiles.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> engel = sm.datasets.engel.load_pandas().data
        >>> median = uif.quantreg("foodexp ~ s(income)", engel).fit()
        >>> median.get_prediction({"income": [1000]}).conf_int().round(-2)
        array([[600., 700.]])
        """
        prediction = super().get_prediction(exog)
        prediction.var_resid = np.nan
        return prediction


def _with_fit(coefficients: Array, design: Design) -> tuple[Rows, Array]:
    assert isinstance(design, BinnedDesign)
    return design.rows, design.apply(coefficients)


def _check_loss(q: float, rows: Rows, fit: Array) -> float:
    return float(rows.weighted((rows.y - fit) * (q - (rows.y < fit))).sum())


def _near_quantile(rows: Rows, q: float, nobs: int) -> Array:
    """The weighted quantile of the outcome; or from a sample, the values within six standard errors of it."""
    order, weights = np.argsort(rows.y), rows.weighted(np.ones(len(rows)))
    below = np.cumsum(weights[order])
    reach = 6 * np.sqrt(q * (1 - q) * (weights @ weights)) * (len(rows) < nobs)
    first, last = np.searchsorted(below[:-1], q * below[-1] + np.array([-reach, reach]))
    return np.unique(rows.y[order[first : last + 1]])


def _sums_between(cuts: Array, rows: Rows) -> tuple[Array, Array]:
    """The weight and the weighted outcome of the rows up to the first cut, the second, and so on."""
    bins, weights = np.searchsorted(cuts, rows.y), rows.weighted(np.ones(len(rows)))
    return np.bincount(bins, weights, len(cuts) + 1), np.bincount(bins, weights * rows.y, len(cuts) + 1)
