"""Generalised linear models with smooth terms: the model."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from unifinf._checks import check_flag
from unifinf._hints import hinted, named
from unifinf._typing import Array, CovKwds, DataLike, Freq, Missing, PerRow, SeveralPerRow, State
from unifinf.covariance.dependence import Dependence
from unifinf.covariance.kinds import dependence_of, needs_of
from unifinf.covariance.options import CovarianceOptions, CovType
from unifinf.curves.bias import BiasCorrection
from unifinf.data.dataset import Dataset
from unifinf.estimators.families import Family
from unifinf.estimators.likelihood import MaximumLikelihood, with_offset
from unifinf.estimators.outcomes import OutcomeSummary
from unifinf.exceptions import InferenceWarning, warned
from unifinf.models.glm.events import event_warnings, levels_with_events, require_absorbable
from unifinf.models.glm.results import GLMResults, offsets_of
from unifinf.models.nonlinear import nonlinear_fit
from unifinf.models.regression import require_data
from unifinf.models.series.model import SeriesOLS
from unifinf.models.series.results import restored_fit
from unifinf.rows.needs import sample_for
from unifinf.rows.prepared import InMemorySample, PreparedSample
from unifinf.rows.problem import Problem
from unifinf.storage.files import register


class SeriesGLM(SeriesOLS):
    """Maximum likelihood, with smooth terms and linear controls in the index.

    :func:`glm` builds one from a formula; this constructor takes plain arrays.

    Parameters
    ----------
    endog, x, controls, **options
        As in :class:`SeriesOLS`.
    family, offset, exposure
        As in :func:`glm`.
    """

    _family: Family
    _offsets: Mapping[str, Array]
    _offset_columns: Mapping[str, str | None]  # None for one that was given as values

    def __init__(
        self,
        endog: ArrayLike,
        x: ArrayLike,
        controls: ArrayLike | None = None,
        *,
        family: Any,
        offset: PerRow = None,
        exposure: PerRow = None,
        **options: Any,
    ) -> None:
        super().__init__(endog, x, controls, **options)
        self._read_family(family, offset, exposure)

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: DataLike,
        *,
        family: Any,
        offset: PerRow = None,
        exposure: PerRow = None,
        weights: PerRow = None,
        freq_weights: PerRow = None,
        absorb: SeveralPerRow = None,
        entity: PerRow = None,
        time: PerRow = None,
        subset: PerRow = None,
        freq: Freq = None,
        missing: Missing = "drop",
    ) -> "SeriesGLM":
        """A logit, probit, Poisson or other generalised linear model, such as ``"owns ~ s(inc) + age"``.

        Parameters
        ----------
        formula : str
            As in :func:`series`. The right-hand side is the linear index.
        family : {"logit", "probit", "poisson"} or statsmodels family
            The outcome of a logit or a probit is 0 or 1, or a share. That of a Poisson model is any number
            that is not negative.
        offset, exposure : str, Series or array, optional
            The offset, and the log of the exposure, are added to the index. Curves are at an offset of zero
            and an exposure of one.
        weights : str, Series or array, optional
            Sampling weights. With ``cov_type="nonrobust"`` they are statsmodels' ``var_weights``.
        absorb : str, Series, array or a list of them, optional
            Fixed effects, for the Poisson model only. Levels whose outcomes are all zero are dropped.
        data, freq_weights, entity, time, subset, freq, missing
            As in :func:`series`.

        Returns
        -------
        SeriesGLM

        References
        ----------
        Firth, D. (1993). Bias reduction of maximum likelihood estimates. *Biometrika* 80.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import unifinf as uif
        >>> visits = sm.datasets.randhie.load_pandas().data
        >>> res = uif.glm("mdvis ~ s(disea, nbins=3) + idp", visits, family="poisson").fit()
        >>> bool((res.band().to_frame()["lower"] > 0).all())
        True
        """
        rows: dict[str, Any] = {"weights": weights, "absorb": absorb, "entity": entity, "time": time}
        rows |= {"subset": subset, "freq_weights": freq_weights}
        model = super().from_formula(formula, data, freq=freq, missing=missing, **rows)
        model._read_family(family, offset, exposure)
        return model

    def _read_family(self, family: object, offset: PerRow, exposure: PerRow) -> None:
        self._family, dataset = Family.of(family), require_data(self._dataset)
        given = {name: v for name, v in {"offset": offset, "exposure": exposure}.items() if v is not None}
        if exposure is not None and self._family.link != "Log":
            raise ValueError(
                f"exposure= needs a log link, not this model's ({self._family.words}). Use offset=."
            )
        self._offsets, self._offset_columns = (
            {},
            {k: v if isinstance(v, str) else None for k, v in given.items()},
        )
        if isinstance(dataset, Dataset):
            require_absorbable(self._family, dataset)
            self._offsets = offsets_of(dataset.frame, given)
        elif given:
            raise ValueError(
                "offset= and exposure= need all rows in memory, so they cannot be used with a Dask "
                "DataFrame. Fit the rate, with the exposure as weights, or pass data.compute()."
            )

    @hinted
    def fit(
        self,
        cov_type: CovType = "HC1",
        cov_kwds: CovKwds = None,
        *,
        use_t: bool = False,
        bias_correction: BiasCorrection = "auto",
        small_sample: bool = True,
    ) -> GLMResults:
        """Choose the bins and fit. The model is left as it was.

        Parameters
        ----------
        cov_type : str
            As in :meth:`SeriesOLS.fit`. All but ``"nonrobust"`` allow for overdispersion. ``"HC1"`` equals
            ``"HC0"``, as it does in statsmodels' GLM.
        bias_correction : {"auto", "higher_order", "least_squares", "plugin", None}
            As in :meth:`SeriesOLS.fit`. With `small_sample`, the first two also apply Firth's adjustment.
        cov_kwds, use_t, small_sample
            As in :meth:`SeriesOLS.fit`, but ``pool`` is on for any bins.

        Returns
        -------
        GLMResults

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> model = uif.glm("vote ~ s(income)", voters, family="probit")
        >>> model.fit("cluster", cov_kwds={"groups": "age"}).nobs
        944
        """
        data, dependence = sample_with_events(self, cov_type, cov_kwds, self._offsets)
        estimator = likelihood_on(data, self._family)
        fit, notes = nonlinear_fit(estimator, data.problem, dependence, bias_correction, small_sample)
        notes += warned(event_warnings(fit), InferenceWarning)
        return GLMResults(self, data, fit, check_flag("use_t", use_t), notes)

    @classmethod
    def _load(cls, state: State) -> GLMResults:
        data, model = cls._saved_sample(state), cls._without_data(state["sample"])
        estimator, model._offset_columns = (
            likelihood_on(data, Family.restored(state["family"])),
            state["offsets"],
        )
        fit = restored_fit(data, data.problem, state, estimator)
        return GLMResults(model, data, fit, state["use_t"], state["notes"])


def sample_with_events(
    model: SeriesOLS, cov_type: str, cov_kwds: CovKwds, offsets: Mapping[str, Array]
) -> tuple[PreparedSample, Dependence]:
    """The rows that a fit uses, with their offsets, and without the absorbed levels that lack events."""
    if not isinstance(dataset := model._dataset, Dataset):
        return model._prepared(cov_type, cov_kwds)
    needs = needs_of(options := CovarianceOptions.of(cov_type, cov_kwds))
    sample = sample_for(dataset, needs, cov_kwds, offsets, levels_with_events(dataset))
    data = InMemorySample(sample, needs, Problem.of(sample, model._default_degree))
    return data, dependence_of(options, data.units)


def likelihood_on(data: PreparedSample, family: Family) -> MaximumLikelihood:
    """The estimator. It gives the sample's problem its offsets, and its outcome as it was given."""
    problem = data.problem
    if isinstance(data, InMemorySample) and (offsets := data.sample.extra):
        total = np.sum(list(offsets.values()), axis=0)
        problem = replace(problem, source=problem.source.map(partial(with_offset, total)))
    outcome, data.problem = OutcomeSummary.of(family, problem)
    return MaximumLikelihood(family, outcome)


glm = named("glm", SeriesGLM.from_formula)


register("glm", SeriesGLM._load)
