"""Series regression: the model."""

from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

from numpy.typing import ArrayLike

from unifinf._checks import check_choice, check_flag, require
from unifinf._hints import hinted, named
from unifinf._typing import Array, CovKwds, DataLike, Freq, Missing, PerRow, SeveralPerRow, State
from unifinf.covariance.dependence import Dependence
from unifinf.covariance.kinds import dependence_of, needs_of
from unifinf.covariance.options import CovarianceOptions, CovType
from unifinf.curves.bias import CORRECTIONS, BiasCorrection, Correction
from unifinf.curves.description import bin_changes, remaining_misfit
from unifinf.curves.fit import SeriesFit
from unifinf.data.arrays import as_formula
from unifinf.data.dataset import Dataset
from unifinf.data.exclusions import Exclusions, Expressions, InstrumentedData, read_instruments
from unifinf.data.formulas.namespace import Namespace
from unifinf.data.formulas.smooth import display_name
from unifinf.data.frames.tables import is_dask
from unifinf.estimators.least_squares import LeastSquares
from unifinf.exceptions import DataWarning, InferenceWarning, warned
from unifinf.models.regression import RegressionModel, require_data, require_distinct
from unifinf.models.series.instrumented import InstrumentedResults
from unifinf.models.series.results import SeriesResults, restored_fit, saved_choices
from unifinf.rows.needs import sample_for
from unifinf.rows.prepared import InMemorySample, PreparedSample
from unifinf.rows.problem import Problem
from unifinf.storage.files import register

if TYPE_CHECKING:
    from unifinf.rows.distributed.dask_dataset import DaskDataset

SeriesModel = TypeVar("SeriesModel", bound="SeriesOLS")


class SeriesOLS(RegressionModel):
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
    weights, freq_weights, absorb, entity, time, subset, freq, missing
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
    _dataset: "Dataset | DaskDataset | None" = None
    _instruments: InstrumentedData | None = None

    def __init__(
        self,
        endog: ArrayLike,
        x: ArrayLike,
        controls: ArrayLike | None = None,
        *,
        weights: PerRow = None,
        freq_weights: PerRow = None,
        absorb: SeveralPerRow = None,
        entity: PerRow = None,
        time: PerRow = None,
        subset: PerRow = None,
        freq: Freq = None,
        missing: Missing = "drop",
        **options: Any,
    ) -> None:
        formula, frame, names = as_formula(endog, x, controls, options)
        rows = {"weights": weights, "absorb": absorb, "entity": entity, "time": time, "subset": subset}
        rows["freq_weights"] = freq_weights
        self._read(read_data(formula, frame, freq=freq, missing=missing, namespace=Namespace(names), **rows))

    @classmethod
    def from_formula(
        cls: type[SeriesModel],
        formula: str,
        data: DataLike,
        *,
        endogenous: Expressions = None,
        instruments: Expressions = None,
        weights: PerRow = None,
        freq_weights: PerRow = None,
        absorb: SeveralPerRow = None,
        entity: PerRow = None,
        time: PerRow = None,
        subset: PerRow = None,
        freq: Freq = None,
        missing: Missing = "drop",
    ) -> SeriesModel:
        """A series regression, from a formula such as ``"y ~ s(x) + w"``.

        Parameters
        ----------
        formula : str
            A patsy formula with at least one ``s()`` term; ``lag``, ``lead`` and ``diff`` move in time.
            A formula is code: never take one from untrusted input.
        data : DataFrame or dict
            A pandas, polars, pyarrow or Dask frame, or a dict of arrays.
        endogenous : str or list of str, optional
            Variables that are correlated with the error. Every term that reads one is fitted by two-stage
            least squares, and the results are :class:`InstrumentedResults`.
        instruments : str or list of str, optional
            Variables that the formula excludes, written as its terms: ``"z"``, ``"lag(z)"``, ``"C(judge)"``.
            For an endogenous curve, a number becomes a spline with four times the curve's bins and one degree
            more. ``"s(z, nbins=8, degree=3)"`` sets that spline.
        weights : str, Series or array, optional
            Weights for least squares, whose scale does not matter: Stata's ``pweight`` with a robust
            covariance, and its ``aweight`` with ``"nonrobust"``. Like all options with a value per row, it
            is a column name, a Series (aligned by index) or an array (by position, before rows are dropped).
        freq_weights : str, Series or array, optional
            How many observations each row stands for, as Stata's ``fweight``. The fit is that of the data
            with each row repeated so often.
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

        References
        ----------
        Feng, Y. (2019). On Nonparametric and Semiparametric Partitioning-Based Methods in Applied
        Microeconomics.
        Li, J., Liao, Z. and Gao, M. (2020). Uniform nonparametric inference for time series using Stata.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> res = uif.series("income ~ s(age) + educ", voters).fit()
        >>> bool(res.spec_test("linear").reject)
        True
        >>> figure = res.plot()
        """
        model = cls.__new__(cls)
        rows = {"weights": weights, "absorb": absorb, "entity": entity, "time": time, "subset": subset}
        rows["freq_weights"] = freq_weights
        model._read(read_data(formula, data, freq=freq, missing=missing, **rows))
        if endogenous is not None or instruments is not None:
            if not isinstance(model._dataset, Dataset):
                raise ValueError("Instruments need the data in memory. Call .compute() on the Dask frame.")
            order = {name: rows[name] for name in ("absorb", "entity", "time", "subset")}
            model._instruments = read_instruments(model._dataset, endogenous, instruments, freq=freq, **order)
        return model

    def _read(self, dataset: "Dataset | DaskDataset") -> None:
        if not dataset.specs:
            raise ValueError(
                f"The formula {dataset.formula!r} has no smooth term. Put the variable of the curve "
                "in s(), as in 'y ~ s(x) + w'. For a straight line, write s(x, degree=1, nbins=1)."
            )
        if not dataset.terms.intercept:
            raise ValueError(
                "The smooth term carries the intercept, so it cannot be removed. Drop '- 1' or '0 +'."
            )
        require_distinct(dataset.specs)
        self._dataset, self.formula = dataset, dataset.formula
        self.endog_names = display_name(dataset.terms.outcome)

    @hinted
    def fit(
        self,
        cov_type: CovType = "HC1",
        cov_kwds: CovKwds = None,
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
            for the HAC types; ``use_correction`` and ``df_correction``. ``pool`` says whether bands and
            tests pool the variance with that of neighbours in x: by default, if ``nbins`` is left out.
        use_t : bool
            Student's rather than the normal distribution for the coefficients.
        bias_correction : {"auto", "higher_order", "least_squares", "plugin", None}
            How the centre of bands and tests is corrected. ``"auto"`` is one degree higher on the same
            bins, and no correction for Legendre series and instrumented curves.
        small_sample : bool
            Calibrate bands and tests on curves for samples of ordinary size. False gives the published
            large-sample procedure. The coefficients and their standard errors are the same either way.

        Returns
        -------
        SeriesResults

        References
        ----------
        Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear regression
        with multi-stage samples.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> firms = sm.datasets.grunfeld.load_pandas().data
        >>> model = uif.series("np.log(invest) ~ s(np.log(value))", firms)
        >>> res = model.fit("cluster", cov_kwds={"groups": "firm"})
        >>> res.get_margeff().margeff.round(1)
        array([1.])
        """
        correction = Correction(check_choice("bias_correction", bias_correction, CORRECTIONS))
        small_sample, use_t = check_flag("small_sample", small_sample), check_flag("use_t", use_t)
        data, dependence = self._prepared(cov_type, cov_kwds)
        if self._instruments is not None:
            options = {"bias_correction": correction.name, "small_sample": small_sample, "use_t": use_t}
            exclusions = self._instruments.of(data.in_memory("instruments"))
            return InstrumentedResults._of(self, data, exclusions, dependence, options)
        fit = SeriesFit.of(LeastSquares(), data.problem, dependence, correction, small_sample)
        notes = warned(bin_changes(fit), DataWarning) + warned(remaining_misfit(fit), InferenceWarning)
        return SeriesResults(self, data, fit, use_t, notes)

    def _prepared(self, cov_type: str, cov_kwds: CovKwds) -> tuple[PreparedSample, Dependence]:
        """The rows that a fit with this covariance uses."""
        dataset, options = require_data(self._dataset), CovarianceOptions.of(cov_type, cov_kwds)
        data: PreparedSample
        if isinstance(dataset, Dataset):
            extra = None if self._instruments is None else self._instruments.missing
            sample = sample_for(dataset, needs_of(options), cov_kwds, extra)
            data = InMemorySample(sample, needs_of(options), Problem.of(sample, self._default_degree))
        else:
            from unifinf.rows.distributed.dask_sample import DaskSample

            data = DaskSample(dataset, needs_of(options), cov_kwds, self._default_degree)
        return data, dependence_of(options, data.units)

    @classmethod
    def _saved_sample(cls, state: State) -> InMemorySample:
        sample, options = state["sample"], CovarianceOptions(**state["covariance"])
        return InMemorySample(sample, needs_of(options), Problem.of(sample, cls._default_degree))

    @classmethod
    def _load(cls, state: State) -> SeriesResults:
        data = cls._saved_sample(state)
        fit = restored_fit(data, data.problem, state)
        return SeriesResults(cls._without_data(state["sample"]), data, fit, state["use_t"], state["notes"])

    @classmethod
    def _load_instrumented(cls, state: State) -> InstrumentedResults:
        data, model = cls._saved_sample(state), cls._without_data(state["sample"])
        dependence, choice = saved_choices(data, state)
        return InstrumentedResults._of(
            model, data, Exclusions(**state["exclusions"]), dependence, state, choice
        )

    @property
    def exog(self) -> Array:
        """On ``results.model``: the dense design matrix of ``params``, formed on request."""
        results = self._fitted("exog")
        return results._solution.design_matrix(results._data.in_memory("exog").controls)

    @property
    def endog(self) -> Array:
        """On ``results.model``: the outcome, in the rows that were used."""
        return self._fitted("endog")._data.in_memory("endog").y.copy()


def read_data(formula: str, data: DataLike, **options: Any) -> "Dataset | DaskDataset":
    """The formula evaluated on the data; for a Dask DataFrame, only checked against them."""
    if is_dask(data):
        require("dask.dataframe", "dask")
        from unifinf.rows.distributed.dask_dataset import DaskDataset

        return DaskDataset(formula, data, **options)
    return Dataset(formula, data, can_absorb=True, can_vary=True, **options)


series = named("series", SeriesOLS.from_formula)


register("series", SeriesOLS._load)
register("instrumented series", SeriesOLS._load_instrumented)
