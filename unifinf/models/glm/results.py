"""Generalised linear models with smooth terms: the results."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from unifinf._checks import check_choice
from unifinf._hints import hinted
from unifinf._typing import Array, At, DataLike, PerRow, State, TermName
from unifinf.curves.average_slopes import SlopeVariable, average_slopes
from unifinf.curves.fit import RegressionFit
from unifinf.curves.fixed_effects import FixedEffect, fixed_effects
from unifinf.curves.held import term_number
from unifinf.data.frames.columns import as_numbers
from unifinf.data.frames.tables import as_frame, has_column, is_dask, per_row
from unifinf.estimators.estimate import FittedBlock
from unifinf.estimators.families import Family
from unifinf.estimators.likelihood import GLMEstimate, Index, index_of
from unifinf.inference.margins import AverageSlopes
from unifinf.inference.response import ResponseCurve
from unifinf.models.nonlinear import NonlinearResults, selecting, view_of
from unifinf.models.series.results import SeriesResults
from unifinf.report.summary import Column, Table
from unifinf.rows.blocks import InMemory, Rows, only_block

_SCALE = """scale : {"response", "link"}, optional
    The mean of the outcome, or the linear index. The default is the mean; but a form such as ``"linear"`` in
    :meth:`spec_test` is that of the index."""


def offsets_of(frame: pd.DataFrame, given: Mapping[str, PerRow]) -> dict[str, Array]:
    """What the options `offset` and `exposure` add to the index of each row."""
    found = {name: as_numbers(per_row(frame, value, name), name) for name, value in given.items()}
    if "exposure" in found:
        if (wrong := found["exposure"] <= 0).any():
            raise ValueError(
                f"The exposure must be positive, but it is {found['exposure'][wrong][0]:g} in "
                f"{wrong.sum():,} of the rows. Drop them."
            )
        found["exposure"] = np.log(found["exposure"])
    return found


class GLMResults(NonlinearResults):
    """A fitted generalised linear model.

    ``params`` are on the scale of the index. Bands, tests and plots take ``scale="response"``, the default,
    or ``"link"``. The rest is as in :class:`SeriesResults`.
    """

    _kind = "glm"
    _title = "Generalised Linear Series Regression Results"
    _measures = "llf and deviance"
    _on_link: bool | None = None  # as the call asked
    _slopes_on_link = False

    band = selecting("band", SeriesResults, "scale", _SCALE)
    sup_t_test = selecting("sup_t_test", SeriesResults, "scale", _SCALE)
    shape_test = selecting("shape_test", SeriesResults, "scale", _SCALE)
    spec_test = selecting("spec_test", SeriesResults, "scale", _SCALE)
    compare_groups = selecting("compare_groups", SeriesResults, "scale", _SCALE)
    plot = selecting("plot", SeriesResults, "scale", _SCALE)

    def _selected(
        self, method: str, scale: str | None, args: tuple[Any, ...], options: dict[str, Any]
    ) -> Any:
        on_link = None if scale is None else check_choice("scale", scale, ("response", "link")) == "link"
        if method == "spec_test":
            spec = args[0] if args else options.get("spec", "linear")
            if hasattr(spec, "params"):  # a fitted model gives a mean, which the test takes to the index
                on_link = None
            elif on_link is None and not callable(spec):
                on_link = True
        return self if on_link is None else view_of(self, _on_link=on_link)

    def _without_selection(self) -> Any:
        return super()

    @property
    def _estimate(self) -> GLMEstimate:
        estimate = self._solution.estimate
        assert isinstance(estimate, GLMEstimate)
        return estimate

    @property
    def _family(self) -> Family:
        return self._estimate.family

    @property
    def family(self) -> Any:
        """The statsmodels family, with its link."""
        return self._family.statsmodels

    @property
    def _offset_columns(self) -> Mapping[str, str | None]:
        return getattr(self._model, "_offset_columns", {})

    def _state(self) -> State:
        return super()._state() | {"family": asdict(self._family), "offsets": dict(self._offset_columns)}

    def _curve_of(self, fit: RegressionFit, term: TermName, at: At, *, refits_null: bool) -> Any:
        curve = super()._curve_of(fit, term, at, refits_null=refits_null)
        per_unit = " per unit of exposure" * ("exposure" in self._offset_columns)
        if self._on_link is False and fit.terms[term_number(fit.terms, term)].spec.times:
            raise ValueError(
                f"{curve.label} is a coefficient of the index, and has no response scale. Leave scale out, "
                "or see get_margeff for the average effect on the mean."
            )
        if self._on_link or fit.terms[term_number(fit.terms, term)].spec.times:
            curve.quantity = f"{curve.outcome}{per_unit}, {self._family.link.lower()} index"
            return curve
        curve.quantity = curve.outcome + per_unit
        return ResponseCurve(curve, self._family)

    def _rows(self, term: TermName, at: At, group: int) -> tuple[Array, Array, str]:
        """The curve's mean at each row's x, plus the outcome less its fitted mean."""
        if not isinstance(curve := self._curve(term, at), ResponseCurve):
            raise ValueError("The rows can be drawn on the response scale only. Leave out points=True.")
        x, shifted, words = super()._rows(term, at, group)
        own = self._curve_of(self._fit, term, at, refits_null=False).source.without_errors()
        index = own.evaluate(x[None], (0,), group).estimate
        return x, shifted - index + curve.family.response(index).mean, words

    @hinted
    def get_margeff(
        self, variable: str | None = None, *, scale: Literal["response", "link"] = "response"
    ) -> AverageSlopes:
        """The slope of the outcome's mean in the variable of each curve, averaged over the rows.

        Parameters
        ----------
        variable : str, optional
            As in :meth:`SeriesResults.get_margeff`.
        scale : {"response", "link"}
            With ``"link"``, the slope of the index: for a Poisson model, the average semi-elasticity.

        Returns
        -------
        AverageSlopes
            If the index is linear in the variable, equal to statsmodels' average marginal effect and its
            standard error, which takes the regressors as fixed.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> res = uif.glm("vote ~ s(income)", voters, family="logit").fit()
        >>> bool(0 < res.get_margeff().margeff[0] < res.get_margeff(scale="link").margeff[0])
        True
        """
        if check_choice("scale", scale, ("response", "link")) == "response":
            return super().get_margeff(variable)
        view = view_of(self, _slopes_on_link=True, _slope_frames={})
        slopes = super(GLMResults, view).get_margeff(variable)
        return replace(slopes, _outcome=f"{slopes._outcome}, {self._family.link.lower()} index")

    def _average_slopes(self, variable: SlopeVariable) -> pd.DataFrame:
        link = None if self._slopes_on_link else partial(_link_slopes, self._family)
        return average_slopes(self._curve_fit, variable, self.use_t, link)

    def _slope_refusal(self, variable: SlopeVariable) -> str | None:
        if self._solution.problem.effects is None or self._slopes_on_link:
            return super()._slope_refusal(variable)
        return "The slope of the mean depends on each absorbed effect. Use get_margeff(scale='link')."

    @property
    def _correction_words(self) -> str:
        words, fit = super()._correction_words, self._fit
        if not (fit.is_corrected and fit.small_sample and self._family.allows_zero):
            return words
        if fit.center.terms is fit.terms:
            return words if fit.correction.name in ("least_squares", "plugin") else "Firth"
        return f"{words}, Firth"

    def _column(self) -> Column:
        """A table sets the two kinds of number in one column, so it must say which is which."""
        column = super()._column()
        facts = dict(column.facts)
        if self._family.link != "Identity" and facts["Average slope of"]:
            facts["Average slope of"] = f"{facts['Average slope of']} (on the mean)"
            if self._fit.problem.control_names:
                facts["Other coefficients"] = f"on the {self._family.link.lower()} index"
        order = sorted(
            facts, key=lambda name: name not in ("Curve", "Average slope of", "Other coefficients")
        )
        return replace(column, facts={name: facts[name] for name in order})

    def _goodness(self) -> Mapping[str, object]:
        offsets = {name.title(): column or "given" for name, column in self._offset_columns.items()}
        return {
            "Family": self._family.words,
            **offsets,
            "Log-Likelihood": self.llf,
            "Deviance": self.deviance,
        }

    def _summary_tables(self, alpha: float, basis: bool, *, tests_zero: bool) -> list[Table]:
        return super(GLMResults, view_of(self, _on_link=True))._summary_tables(alpha, basis, tests_zero=False)

    def _flatness_pvalues(self) -> dict[str, float]:
        return super(GLMResults, view_of(self, _on_link=True))._flatness_pvalues()

    @cached_property
    def _likelihood(self) -> Array:
        estimate, is_normal = (
            self._estimate,
            (self._family.name, self._family.link) == ("Gaussian", "Identity"),
        )
        scale = estimate.ssr / estimate.nobs if is_normal else estimate.scale
        return estimate.blocks.sum(partial(_likelihood_sums, self._family, estimate.index, scale))

    @property
    def llf(self) -> float:
        """The log likelihood."""
        return float(self._likelihood[0])

    @property
    def deviance(self) -> float:
        """Twice the log likelihood that is lost beside a perfect fit, at a dispersion of one."""
        return float(self._likelihood[1])

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * (self.df_model + 1 - self.llf)

    @property
    def pearson_chi2(self) -> float:
        """The sum of the squared Pearson residuals. Well above ``df_resid``, it shows overdispersion."""
        return self._estimate.ssr

    @property
    def scale(self) -> float:
        """The dispersion: one for binomial and count families, and otherwise Pearson's estimate."""
        return self._estimate.scale

    def _of_rows(self, which: str, name: str) -> pd.Series:
        values = partial(_row_values, self._family, self._estimate.index, which)
        return self._data.per_row(self._estimate.blocks, values, name)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted means of the rows used, with their offsets and absorbed effects."""
        return self._of_rows("response", "fittedvalues")

    @property
    def resid(self) -> pd.Series:
        """The outcome less its fitted mean."""
        return self._of_rows("resid", "resid")

    resid_response = resid

    @cached_property
    def _effects(self) -> list[FixedEffect]:
        solution, estimate = self._solution, self._estimate
        if solution.problem.effects is None:
            return []
        index = index_of(estimate.index, block := only_block(estimate.blocks))
        rows = replace(block.rows, y=index if block.rows.offset is None else index - block.rows.offset)
        on_index = replace(solution, problem=replace(solution.problem, source=InMemory(lambda: rows)))
        return fixed_effects(on_index, self._data.in_memory("absorb"), None)

    def predict(
        self,
        exog: DataLike | None = None,
        *,
        scale: Literal["response", "link"] = "response",
        offset: PerRow = None,
        exposure: PerRow = None,
    ) -> pd.Series:
        """The fit of ``params`` at new values of the regressors.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            As in :meth:`SeriesResults.predict`.
        scale : {"response", "link"}
            The mean of the outcome, or the linear index.
        offset, exposure : str, Series or array, optional
            By default, the model's own columns if `exog` has them; otherwise zero and one.

        Returns
        -------
        pandas.Series

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> res = uif.glm("vote ~ s(income)", voters, family="logit").fit()
        >>> res.predict({"income": [5, 23]}).round(1).tolist()
        [0.3, 0.5]
        """
        check_choice("scale", scale, ("response", "link"))
        added = self._new_offset(exog, offset, exposure)
        if exog is None:
            return self._of_rows(scale, "fittedvalues")
        index = super().predict(exog) + added
        if scale == "link":
            return index
        mean = partial(_mean, self._family)
        return index.map_partitions(mean) if is_dask(index) else mean(index)

    def _new_offset(self, exog: DataLike | None, offset: PerRow, exposure: PerRow) -> Array | float:
        given = {name: v for name, v in {"offset": offset, "exposure": exposure}.items() if v is not None}
        if exposure is not None and self._family.link != "Log":
            raise ValueError(f"exposure= needs a log link, not this model's ({self._family.words}).")
        if exog is None or is_dask(exog):
            if given or (exog is not None and self._offset_columns):
                raise ValueError(
                    "An offset or an exposure needs new data in memory. Pass exog as a DataFrame."
                )
            return 0.0
        frame = as_frame(exog)
        own = {name: each for name, each in self._offset_columns.items() if each and has_column(frame, each)}
        return sum(offsets_of(frame, own | given).values(), 0.0)

    def get_prediction(
        self, exog: DataLike | None = None, *, offset: PerRow = None, exposure: PerRow = None
    ) -> Any:
        """Predicted means with pointwise errors from ``cov_params()``, as in statsmodels' GLM.

        Parameters
        ----------
        exog, offset, exposure
            As in :meth:`predict`.

        Returns
        -------
        statsmodels' PredictionResultsMean
            Its intervals are those of the index, carried through the inverse link.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> res = uif.glm("vote ~ s(income)", voters, family="logit").fit()
        >>> res.get_prediction({"income": [20]}).conf_int().round(1)
        array([[0.4, 0.5]])
        """
        from statsmodels.base._prediction_inference import PredictionResultsMean

        index, added = super().get_prediction(exog), self._new_offset(exog, offset, exposure)
        if exog is None:
            sample = self._data.in_memory("get_prediction without new data")
            added = sum((each[sample.distinct_rows] for each in sample.extra.values()), 0.0)
        index.predicted = index.predicted + added
        at, dist = self._family.response(index.predicted), "t" if self.use_t else "norm"
        variance, labels = index.var_pred * at.slope**2, index.row_labels
        return PredictionResultsMean(
            at.mean, variance, self.scale, self._df_inference, dist, labels, index, self.family.link
        )


def _link_slopes(family: Family, rows: Rows, index: Array) -> tuple[Array, Array]:
    index = index if rows.offset is None else index + rows.offset
    at = family.response(index)
    return at.slope, family.curvature(index, at)


def _mean(family: Family, index: pd.Series) -> pd.Series:
    return pd.Series(family.response(index.to_numpy(float)).mean, index.index)


def _row_values(family: Family, index: Index, which: str, block: FittedBlock) -> Array:
    values = index_of(index, block)
    values = values if which == "link" else family.response(values).mean
    return block.rows.unsorted(block.rows.y - values if which == "resid" else values)


def _likelihood_sums(family: Family, index: Index, scale: float, block: FittedBlock) -> Array:
    y, mean, own = block.rows.y, family.response(index_of(index, block)).mean, family.statsmodels
    weights = block.rows.weighted(np.ones(len(y)))
    return np.array([own.loglike(y, mean, weights, scale=scale), own.deviance(y, mean, weights)])
