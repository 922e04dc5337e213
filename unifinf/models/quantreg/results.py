"""Quantile regression on smooth terms: the results for one quantile."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from unifinf._typing import Array, At, DataLike, State, TermName
from unifinf.curves.fit import RegressionFit
from unifinf.curves.series_curve import SeriesCurve
from unifinf.estimators.check_loss import QuantileEstimate
from unifinf.models.nonlinear import NonlinearResults, selecting
from unifinf.models.series.results import SeriesResults
from unifinf.rows.blocks import only_block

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

    def _loss(self, resid: Array) -> float:
        return float(only_block(self._solution.problem.source).weighted(resid * (self.q - (resid < 0))).sum())

    @property
    def loss(self) -> float:
        """The weighted sum of the check function of the residuals, which the fit minimises."""
        return self._loss(self._estimate.resid)

    @property
    def prsquared(self) -> float:
        """The share of a constant's loss that the fit removes (Koenker and Machado 1999)."""
        rows = only_block(self._solution.problem.source)
        order = np.argsort(rows.y)
        below = np.cumsum(rows.weighted(np.ones(len(rows)))[order])
        return 1 - self.loss / self._loss(rows.y - rows.y[order[np.searchsorted(below, self.q * below[-1])]])

    @property
    def scale(self) -> float:
        """One, as in statsmodels: a quantile regression has no residual variance."""
        return 1.0

    @property
    def resid(self) -> pd.Series:
        """The outcome less the fitted quantile."""
        return self._of_rows(self._estimate.resid, "resid")

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted quantiles of the rows used."""
        problem = self._solution.problem
        outcome = only_block(problem.source).y + problem.scaling.y_mean
        return self._of_rows(outcome - self._estimate.resid, "fittedvalues")

    def _of_rows(self, values: Array, name: str) -> pd.Series:
        return self._data.per_row(self._solution.problem.source, lambda rows: rows.unsorted(values), name)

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
        """
        prediction = super().get_prediction(exog)
        prediction.var_resid = np.nan
        return prediction
