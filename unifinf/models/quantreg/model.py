"""Quantile regression on smooth terms: the model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from unifinf._checks import check_flag
from unifinf._hints import hinted, named
from unifinf._typing import CovKwds, DataLike, Freq, Missing, PerRow, SeveralPerRow, State
from unifinf.covariance.options import CovType
from unifinf.curves.bias import BiasCorrection
from unifinf.data.dataset import Dataset
from unifinf.estimators.check_loss import CheckLoss
from unifinf.exceptions import InferenceWarning, each_warning_once, warned
from unifinf.models.nonlinear import nonlinear_fit
from unifinf.models.quantreg.extremes import (
    check_quantile,
    quantile_warnings,
    require_no_effects,
    require_tail,
)
from unifinf.models.quantreg.fan import QuantileFan
from unifinf.models.quantreg.results import QuantRegResults
from unifinf.models.series.model import SeriesOLS
from unifinf.models.series.results import restored_fit
from unifinf.rows.prepared import PreparedSample
from unifinf.storage.files import register

if TYPE_CHECKING:
    from unifinf.rows.distributed.dask_dataset import DaskDataset


class SeriesQuantReg(SeriesOLS):
    """Conditional quantiles, as smooth terms and linear controls.

    :func:`quantreg` builds one from a formula; this constructor takes plain arrays.

    Parameters
    ----------
    endog, x, controls, **options
        As in :class:`SeriesOLS`.
    """

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: DataLike,
        *,
        weights: PerRow = None,
        freq_weights: PerRow = None,
        absorb: SeveralPerRow = None,
        entity: PerRow = None,
        time: PerRow = None,
        subset: PerRow = None,
        freq: Freq = None,
        missing: Missing = "drop",
    ) -> "SeriesQuantReg":
        """A quantile regression, from a formula such as ``"wage ~ s(exper) + educ"``.

        Parameters
        ----------
        formula, data, weights, freq_weights, entity, time, subset, freq, missing
            As in :func:`series`.
        absorb
            Refused, since fixed effects of few rows each would bias a quantile.

        Returns
        -------
        SeriesQuantReg

        References
        ----------
        Koenker, R. and G. Bassett (1978). Regression quantiles. *Econometrica* 46.

        Portnoy, S. and R. Koenker (1997). The Gaussian hare and the Laplacian tortoise. *Statistical
        Science* 12.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import unifinf as uif
        >>> engel = sm.datasets.engel.load_pandas().data
        >>> fan = uif.quantreg("foodexp ~ s(income)", engel).fit(q=[0.25, 0.5, 0.75])
        >>> list(fan.band(trim=0.05).to_frame().index.names)
        ['q', 'income']
        """
        rows: dict[str, Any] = {"weights": weights, "absorb": absorb, "entity": entity, "time": time}
        rows |= {"subset": subset, "freq_weights": freq_weights}
        return super().from_formula(formula, data, freq=freq, missing=missing, **rows)

    def _read(self, dataset: "Dataset | DaskDataset") -> None:
        require_no_effects(dataset)
        super()._read(dataset)

    @hinted
    def fit(
        self,
        cov_type: CovType = "HC1",
        cov_kwds: CovKwds = None,
        *,
        q: float | Sequence[float] = 0.5,
        use_t: bool = False,
        bias_correction: BiasCorrection = "auto",
        small_sample: bool = True,
    ) -> Any:
        """Choose the bins and fit one quantile or several. The model is left as it was.

        Parameters
        ----------
        cov_type : str
            As in :meth:`SeriesOLS.fit`. The errors' density moves with the regressors, except with
            ``"nonrobust"``.
        q : float or sequence of float
            The quantile, between 0 and 1. Each of several has its own bins and coefficients.
        cov_kwds, use_t, bias_correction, small_sample
            As in :meth:`SeriesOLS.fit`, but ``pool`` is on for any bins.

        Returns
        -------
        QuantRegResults or QuantileFan
            The latter if `q` is a sequence.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> engel = sm.datasets.engel.load_pandas().data
        >>> model = uif.quantreg("foodexp ~ s(income)", engel)
        >>> model.fit().q, model.fit(q=[0.75, 0.25]).q
        (0.5, [0.25, 0.75])
        """
        if not isinstance(cov_type, str):
            raise TypeError(
                f"The first argument of fit is cov_type. For a quantile, write fit(q={cov_type!r})."
            )
        levels = sorted(map(check_quantile, list(q) if np.ndim(q) else [q]))  # type: ignore[arg-type]
        if not levels or (np.diff(levels) < 1e-9).any():
            raise ValueError(f"q must list one or more different quantiles, not {q!r}.")
        (data, dependence), use_t, fits = self._prepared(cov_type, cov_kwds), check_flag("use_t", use_t), []
        estimators = [check_loss_on(data, level, dependence.options.kind) for level in levels]
        with each_warning_once():
            for estimator in estimators:
                fit, notes = nonlinear_fit(estimator, data.problem, dependence, bias_correction, small_sample)
                notes += warned(quantile_warnings(fit, data), InferenceWarning)
                fits.append(QuantRegResults(self, data, fit, use_t, notes))
        return QuantileFan(fits) if np.ndim(q) else fits[0]

    @classmethod
    def _load(cls, state: State) -> Any:
        data, model, fits = cls._saved_sample(state), cls._without_data(state["sample"]), []
        for own in (state | each for each in state.get("quantiles", [{}])):
            fit = restored_fit(
                data, data.problem, own, check_loss_on(data, own["q"], own["covariance"]["kind"])
            )
            fits.append(QuantRegResults(model, data, fit, own["use_t"], own["notes"]))
        return QuantileFan(fits) if "quantiles" in state else fits[0]


def check_loss_on(data: PreparedSample, q: float, cov_type: str) -> CheckLoss:
    require_tail(q, data.problem)
    return CheckLoss(q, is_iid=cov_type == "nonrobust")


quantreg = named("quantreg", SeriesQuantReg.from_formula)


register("quantreg", SeriesQuantReg._load)
