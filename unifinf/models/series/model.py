"""Series regression: the model."""

import copy
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np

from unifinf._checks import check_choice, check_flag, require
from unifinf._typing import PerRow
from unifinf.covariance.options import CovarianceOptions, CovType
from unifinf.curves.fit import BiasCorrection, Method
from unifinf.data.arrays import as_formula
from unifinf.data.dataset import Dataset
from unifinf.data.formulas.namespace import Namespace
from unifinf.data.formulas.smooth import display_name
from unifinf.data.frames.tables import is_dask
from unifinf.models.series.results import SeriesResults
from unifinf.rows.prepared import InMemoryData, RegressionData, prepare
from unifinf.storage.files import register

Model = TypeVar("Model", bound="SeriesOLS")

CORRECTIONS = ("auto", "higher_order", "least_squares", "plugin", None)


class SeriesOLS:
    """Least squares on smooth terms and linear controls.

    :func:`series` builds one from a formula; this constructor takes plain arrays.

    Parameters
    ----------
    endog : array_like
        The outcome.
    x : array_like
        The variable of the curve, or two or three columns for a surface.
    controls : array_like, optional
        The linear terms, without a constant.
    weights, absorb, entity, time, subset, freq, missing
        As in :func:`series`.
    **options
        The options of ``s()``, such as ``basis``, ``degree``, ``nbins`` and ``by``.

    Attributes
    ----------
    formula : str
    endog_names : str
    exog_names : list of str
        The names of the coefficients. The bins are chosen by :meth:`fit`, so this is on ``results.model``.
    """

    _default_degree: ClassVar[int | None] = None
    _dataset: Any = None
    _results: Any = None
    formula: str
    endog_names: str

    def __init__(
        self,
        endog: Any,
        x: Any,
        controls: Any = None,
        *,
        weights: PerRow = None,
        absorb: Any = None,
        entity: PerRow = None,
        time: PerRow = None,
        subset: PerRow = None,
        freq: Any = None,
        missing: Literal["drop", "raise"] = "drop",
        **options: Any,
    ) -> None:
        formula, frame, names = as_formula(endog, x, controls, options)
        rows = {"weights": weights, "absorb": absorb, "entity": entity, "time": time, "subset": subset}
        self._read(Dataset(formula, frame, freq=freq, missing=missing, namespace=Namespace(names), **rows))

    @classmethod
    def from_formula(
        cls: type[Model],
        formula: str,
        data: Any,
        *,
        weights: PerRow = None,
        absorb: Any = None,
        entity: PerRow = None,
        time: PerRow = None,
        subset: PerRow = None,
        freq: Any = None,
        missing: Literal["drop", "raise"] = "drop",
    ) -> Model:
        """A series regression, from a formula such as ``"y ~ s(x) + w"``.

        Parameters
        ----------
        formula : str
            A patsy formula with at least one ``s()`` term; ``lag``, ``lead`` and ``diff`` move in time.
            A formula is code: never take one from untrusted input.
        data : DataFrame or dict
            A pandas, polars, pyarrow or Dask frame, or a dict of arrays.
        weights : str, Series or array, optional
            Weights for least squares. Like all options with a value per row, it is a column name, a
            Series (aligned by index) or an array (by position, before rows are dropped).
        absorb : str, Series, array or a list of them, optional
            Fixed effects, of any number of levels.
        entity, time : str, Series or array, optional
            The unit and the time of each row. Without `time`, a date index gives the order, else the
            rows do.
        subset : str, Series or array of bool, optional
            The rows to use. Lags are taken before it applies.
        freq : float, str or offset, optional
            One step of time: a number, a pandas frequency, or ``"observed"``. Inferred by default.
        missing : {"drop", "raise"}
            What to do with rows that have missing values. The summary counts those dropped.

        Returns
        -------
        SeriesOLS

        Examples
        --------
        >>> res = series("y ~ s(x) + w", data).fit(cov_type="HAC")  # doctest: +SKIP
        >>> res.band().to_frame()  # doctest: +SKIP
        """
        model = cls.__new__(cls)
        rows = {"weights": weights, "absorb": absorb, "entity": entity, "time": time, "subset": subset}
        model._read(read_data(formula, data, freq=freq, missing=missing, **rows))
        return model

    def _read(self, dataset: Any) -> None:
        if not dataset.specs:
            raise ValueError(
                f"The formula {dataset.formula!r} has no smooth term. Put the variable of the curve "
                "in s(), as "
                "in 'y ~ s(x) + w'; for a linear model, use statsmodels' ols."
            )
        if not dataset.terms.intercept:
            raise ValueError(
                "The smooth term carries the intercept, so it cannot be removed. Drop '- 1' or '0 +'."
            )
        labels = [spec.label for spec in dataset.specs]
        if len(set(labels)) < len(labels):
            raise ValueError(f"The formula has {max(labels, key=labels.count)} twice. Keep one.")
        self._dataset, self.formula, self.endog_names = (
            dataset,
            dataset.formula,
            display_name(dataset.terms.outcome),
        )

    def fit(
        self,
        cov_type: CovType = "HC1",
        cov_kwds: Mapping[str, Any] | None = None,
        *,
        use_t: bool = False,
        bias_correction: BiasCorrection = "auto",
        small_sample: bool = True,
    ) -> SeriesResults:
        """Choose the bins and fit. The model is left as it was.

        Parameters
        ----------
        cov_type : str
            ``"nonrobust"``, ``"HC0"`` to ``"HC3"``, ``"HAC"``, ``"cluster"``, ``"hac-panel"`` or
            ``"hac-groupsum"``, as in statsmodels.
        cov_kwds : dict, optional
            ``groups`` (one or two variables) for clusters; ``maxlags`` (chosen if left out) and ``kernel``
            for the HAC types; ``use_correction`` and ``df_correction``.
        use_t : bool
            Student's rather than the normal distribution for the coefficients.
        bias_correction : {"auto", "higher_order", "least_squares", "plugin", None}
            How the centre of bands and tests is corrected. ``"auto"`` is one degree higher on the same
            bins, and no correction for Legendre series.
        small_sample : bool
            Calibrate bands and tests on curves for samples of ordinary size. False gives the published
            large-sample procedure. The coefficients and their standard errors are the same either way.

        Returns
        -------
        SeriesResults
        """
        method = Method(
            check_choice("bias_correction", bias_correction, CORRECTIONS),
            check_flag("small_sample", small_sample),
        )
        return SeriesResults._fit(self, self._data(cov_type, cov_kwds), method, check_flag("use_t", use_t))

    def _own_dataset(self) -> Any:
        if self._dataset is None:
            raise ValueError("This model came from saved results, without its data. Build it again to refit.")
        return self._dataset

    def _data(self, cov_type: str, cov_kwds: Mapping[str, Any] | None) -> RegressionData:
        return prepare(
            self._own_dataset(), CovarianceOptions.of(cov_type, cov_kwds), cov_kwds, self._default_degree
        )

    def _attached(self: Model, results: SeriesResults) -> Model:
        model = copy.copy(self)
        model._results = results
        return model

    @classmethod
    def _detached(cls: type[Model], data: InMemoryData) -> Model:
        model = cls.__new__(cls)
        model.formula, model.endog_names = data.sample.formula, data.sample.outcome
        return model

    def _fitted(self, name: str) -> Any:
        if self._results is None:
            raise AttributeError(
                f"{name} depends on the bins, which fit() chooses. Use results.model.{name}."
            )
        return self._results

    @property
    def exog_names(self) -> list[str]:
        return list(self._fitted("exog_names").params.index)

    @property
    def exog(self) -> np.ndarray[Any, Any]:
        """On ``results.model``: the dense design matrix of ``params``, formed on request."""
        return self._fitted("exog")._exog()

    @property
    def endog(self) -> np.ndarray[Any, Any]:
        """On ``results.model``: the outcome, in the rows that were used."""
        return self._fitted("endog")._data.in_memory("endog").y.copy()

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}; see .fit()>"


def read_data(formula: str, data: Any, **options: Any) -> Any:
    """The formula evaluated on the data; for a Dask DataFrame, only checked against them."""
    if is_dask(data):
        require("dask.dataframe", "dask")
        from unifinf.rows.distributed.dask_dataset import DaskDataset

        return DaskDataset(formula, data, **options)
    return Dataset(formula, data, **options)


series = SeriesOLS.from_formula


register("series", SeriesResults._restore)
