"""Dynamic panels with fixed effects: the model."""

import ast
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, get_args

import pandas as pd

from unifinf._checks import check_choice, check_flag
from unifinf._hints import hinted, named
from unifinf._typing import Array, CovKwds, DataLike, Freq, Missing, PerRow, SeveralPerRow, State
from unifinf.covariance.kinds import dependence_of, needs_of
from unifinf.covariance.options import CovarianceOptions, CovType
from unifinf.curves.description import bin_changes
from unifinf.data.dataset import Dataset
from unifinf.data.formulas.expressions import parse
from unifinf.data.formulas.smooth import display_name
from unifinf.data.frames.columns import as_numbers
from unifinf.data.frames.tables import as_frame, has_column, name_of, per_row
from unifinf.exceptions import DataWarning, InferenceWarning, warn, warned
from unifinf.models.panel import panel_sample
from unifinf.models.panel.bins import choose_bins
from unifinf.models.panel.choice import EstimatorChoice, choose
from unifinf.models.panel.diagnostics import cautions
from unifinf.models.panel.identifiers import identifiers
from unifinf.models.panel.panel_data import PanelData
from unifinf.models.panel.panel_fit import PanelFit
from unifinf.models.panel.results import PanelResults
from unifinf.models.regression import RegressionModel, require_data, require_distinct
from unifinf.storage.files import register

Method = Literal["auto", "gmm", "within", "iv"]
PanelCorrection = Literal["auto", "jackknife", "pooled", "analytic"] | None
_CORRECTIONS = ("auto", "jackknife", "pooled", "analytic", None)


class DynamicPanel(RegressionModel):
    """A panel regression on the outcome's own past, with a fixed effect for each entity (Lee 2006).

    It takes the arguments of :func:`panel`.

    Attributes
    ----------
    formula : str
    endog_names : str
    exog_names : list of str
        The names of the coefficients. The bins are chosen by :meth:`fit`, so this is on ``results.model``.
    """

    _dataset: Dataset | None = None

    _predetermined: Sequence[str] = ()  # which pickles of version 0.1.0 lack

    def __init__(
        self,
        formula: str,
        data: DataLike,
        *,
        entity: PerRow = None,
        time: PerRow = None,
        time_effects: bool = False,
        endogenous: str | Sequence[str] | None = None,
        instruments: SeveralPerRow = None,
        predetermined: str | Sequence[str] | None = None,
        subset: PerRow = None,
        freq: Freq = None,
        missing: Missing = "drop",
    ) -> None:
        frame = as_frame(data)
        entity, time = identifiers(frame, entity, time)
        dataset = Dataset(formula, frame, entity=entity, time=time, subset=subset, freq=freq, missing=missing)
        _check_terms(dataset)
        self._time_effects = check_flag("time_effects", time_effects)
        if time_effects and not dataset.order.has_time:
            raise ValueError("time_effects=True needs to know each row's period. Pass time=.")
        if not dataset.order.has_time:
            warn(
                "The panel has no time variable, so each entity's rows are taken as consecutive periods, in "
                "the order in which they stand. Pass time= to be safe from gaps and unsorted rows.",
                DataWarning,
            )
        dataset.order.calendar.require_unique()
        self._endogenous, self._instruments = (
            _names("endogenous", endogenous),
            _instruments(dataset, instruments),
        )
        self._predetermined = _names("predetermined", predetermined)
        self._dataset, self.formula = dataset, formula
        self.endog_names = display_name(str(dataset.terms.outcome))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: DataLike,
        *,
        entity: PerRow = None,
        time: PerRow = None,
        time_effects: bool = False,
        endogenous: str | Sequence[str] | None = None,
        instruments: SeveralPerRow = None,
        predetermined: str | Sequence[str] | None = None,
        subset: PerRow = None,
        freq: Freq = None,
        missing: Missing = "drop",
    ) -> "DynamicPanel":
        """A dynamic panel with fixed effects, from a formula such as ``"y ~ s(lag(y)) + x"``.

        Parameters
        ----------
        formula : str
            A patsy formula, with or without ``s()`` terms. ``lag``, ``lead`` and ``diff`` move in time
            within each entity. A formula is code: never take one from untrusted input.
        data : DataFrame or dict
            One row for each entity and period, in any order.
        entity, time : str, Series or array, optional
            The unit and the time of each row. By default, the two levels of a MultiIndex. With `entity`
            alone, a date index gives the order, else the rows do, with a warning.
        time_effects : bool
            Also give each period an effect.
        endogenous : str or list of str, optional
            The terms, or the variables, that are correlated with the error of their own period. The fit is
            then by ``method="iv"``. Lags of the outcome need not be named.
        instruments : str, Series, DataFrame or list, optional
            For ``method="iv"``: outside instruments, as columns or expressions such as ``"np.log(z)"``.
            ``"z1 + z2"`` is two instruments.
            Without any, endogenous regressors are instrumented by their values two and more periods back.
        predetermined : str or list of str, optional
            The terms, or the variables, that respond to past errors but not to that of their own period.
            Lags of the outcome need not be named. GMM tests the other regressors for such feedback, but in a
            short panel weak feedback can escape the test.
        subset : str, Series or array of bool, optional
            The rows to use. Lags are taken before it applies.
        freq : float, str or offset, optional
            One step of time: a number, a pandas frequency, or ``"observed"``. Inferred by default.
        missing : {"drop", "raise"}
            What to do with rows that have missing values. The summary counts those dropped.

        Returns
        -------
        DynamicPanel

        References
        ----------
        Lee, Y. (2006). Nonparametric estimation of dynamic panel models. Working paper, University of
        Michigan.

        Examples
        --------
        >>> import numpy as np, statsmodels.api as sm, unifinf as uif
        >>> firms = sm.datasets.grunfeld.load_pandas().data.set_index(["firm", "year"])
        >>> res = uif.panel("invest ~ s(lag(invest)) + value", np.log(firms), time_effects=True).fit()
        >>> res.nobs, len(res.effects)
        (209, 11)
        """
        return cls(
            formula,
            data,
            entity=entity,
            time=time,
            time_effects=time_effects,
            endogenous=endogenous,
            instruments=instruments,
            predetermined=predetermined,
            subset=subset,
            freq=freq,
            missing=missing,
        )

    @hinted
    def fit(
        self,
        cov_type: CovType = "cluster",
        cov_kwds: CovKwds = None,
        *,
        method: Method = "auto",
        bias_correction: PanelCorrection = "auto",
        small_sample: bool = True,
    ) -> PanelResults:
        """Choose the bins and fit. The model is left as it was.

        Parameters
        ----------
        cov_type : str
            ``"cluster"``, by entity unless `cov_kwds` has ``groups``; ``"nonrobust"``, the paper's; or
            ``"hac-groupsum"``, Driscoll and Kraay's. The other types of :meth:`SeriesOLS.fit` work too.
        cov_kwds : dict, optional
            ``groups`` for clusters; ``maxlags`` (chosen if left out) and ``kernel`` for the HAC types;
            ``use_correction``, ``df_correction`` and ``pool``.
        method : {"auto", "gmm", "within", "iv"}
            ``"gmm"`` has no bias from the effects, for any number of periods, and needs some 20 entities.
            ``"within"`` is least squares with the effects, and a `bias_correction`. ``"iv"`` is instrumental
            variables in first differences, for endogenous regressors. ``"auto"`` is ``"gmm"`` unless the
            panel suits another better, and the summary says which and why. With a `bias_correction` other
            than ``"auto"``, or with ``small_sample=False``, it is ``"within"``.
        bias_correction : {"auto", "jackknife", "pooled", "analytic", None}
            How the within estimator's bias, of order 1/T, is removed from the curve and the coefficients.
            ``"jackknife"`` fits each half of the panel by itself. ``"pooled"`` is that jackknife with the
            halves fitted together, each with its own effects. ``"analytic"`` is Lee's correction.
            ``"auto"`` is ``"pooled"`` for the within estimator. The other methods need no correction.
        small_sample : bool
            Calibrate bands and tests on curves for samples of ordinary size. False gives the published
            large-sample procedure. For a given `method`, the coefficients and their standard errors are the
            same either way.

        Returns
        -------
        PanelResults

        References
        ----------
        Arellano, M. and Bond, S. (1991). Some tests of specification for panel data.

        Breitung, J., Kripfganz, S. and Hayakawa, K. (2022). Bias-corrected method of moments estimators for
        dynamic panel data models.

        Dhaene, G. and Jochmans, K. (2015). Split-panel jackknife estimation of fixed-effect models.

        Lee, Y. (2006). Nonparametric estimation of dynamic panel models. Working paper, University of
        Michigan.

        Examples
        --------
        The true coefficient is 0.5. The default finds it, and least squares with dummies does not.

        >>> import numpy as np, unifinf as uif
        >>> rng = np.random.default_rng(0)
        >>> y = rng.normal(size=(8, 500)) + rng.normal(size=500)  # errors and effects
        >>> for t in range(1, 8):
        ...     y[t] += 0.5 * y[t - 1]
        >>> year, firm = np.indices(y.shape).reshape(2, -1)
        >>> data = {"y": y.ravel(), "firm": firm, "year": year}
        >>> model = uif.panel("y ~ lag(y)", data, entity="firm", time="year")
        >>> res = model.fit()
        >>> res.method, res.params.round(1).tolist()
        ('gmm', [0.5])
        >>> model.fit(bias_correction=None).params.round(1).tolist()
        [0.3]
        """
        dataset, small_sample = require_data(self._dataset), check_flag("small_sample", small_sample)
        estimator = self._estimator(method, bias_correction, small_sample)
        options = CovarianceOptions.of(cov_type, cov_kwds)
        is_named = method in ("within", "iv") or (method == "auto" and bias_correction != "auto")
        if is_named and options.pool is None:  # these estimators' bands pool variances only on request
            options = replace(options, pool=False)
        prepare = partial(self._prepare, dataset, options, cov_kwds)
        fit = partial(_fit, options, small_sample)
        chosen = choose(prepare, fit) if estimator == "auto" else fit(prepare(estimator), estimator)
        if method == "auto" and estimator == "iv":
            chosen = chosen.because(
                "IV in first differences, because the model has endogenous= or instruments="
            )
        data, regression, notes = chosen
        notes += warned(bin_changes(regression), DataWarning) + warned(
            cautions(data, regression), InferenceWarning
        )
        return PanelResults(self, data, regression, notes)

    def _prepare(
        self, dataset: Dataset, options: CovarianceOptions, cov_kwds: CovKwds, estimator: str | None
    ) -> PanelData:
        sample = panel_sample.panel_sample(
            dataset, estimator, needs_of(options), cov_kwds, self._time_effects, self._instruments
        )
        return PanelData.of(dataset, sample, options, estimator, self._endogenous, self._predetermined)

    def _estimator(self, method: str, correction: str | None, small_sample: bool) -> str | None:
        """The name that `PanelMethod` takes, or "auto" if the data are to decide."""
        check_choice("bias_correction", correction, _CORRECTIONS)
        is_instrumented = bool(self._endogenous or self._instruments)
        if check_choice("method", method, get_args(Method)) == "auto" and correction == "auto":
            return "iv" if is_instrumented else "auto" if small_sample else "pooled"
        if method in ("iv", "gmm") and correction not in ("auto", None):
            raise ValueError(
                f"bias_correction={correction!r} is for method='within'. With method={method!r} the effects "
                "cause no bias: leave it out."
            )
        if is_instrumented and method != "iv":
            name = "method='gmm'" if method == "gmm" else "The within estimator"
            raise ValueError(f"{name} cannot use endogenous= or instruments=. Fit with method='iv'.")
        return method if method in ("iv", "gmm") else "pooled" if correction == "auto" else correction

    @classmethod
    def _load(cls, state: State) -> PanelResults:
        data, options = PanelData.restore(state), CovarianceOptions(**state["covariance"])
        dependence = dependence_of(options, data.prepared.units, state["lag_weights"])
        method = data.method(state["bias_correction"])
        fit = PanelFit.of(data.problem, dependence, method, state["small_sample"], state["nbins"])
        return PanelResults(cls._without_data(data.sample), data, fit, state["notes"])


def _fit(
    options: CovarianceOptions,
    small_sample: bool,
    data: PanelData,
    estimator: str | None,
) -> EstimatorChoice:
    """GMM is fitted again if some of the regressors turn out to respond to past errors."""
    dependence = dependence_of(options, data.prepared.units)
    counts = choose_bins(data.problem, dependence)
    fit = PanelFit.of(data.problem, dependence, data.method(estimator), small_sample, counts)
    if estimator != "gmm" or not (responding := data.find_feedback(fit)):
        return EstimatorChoice(data, fit, [])
    fit = PanelFit.of(data.problem, dependence, data.method(estimator), small_sample, counts)
    note = f"Taken as predetermined, as a test finds feedback from past errors: {', '.join(responding)}."
    return EstimatorChoice(data, fit, [note])


def _check_terms(dataset: Dataset) -> None:
    if not dataset.terms.regressors:
        raise ValueError(f"The formula {dataset.formula!r} has no regressor. Write, say, 'y ~ s(lag(y))'.")
    require_distinct(dataset.specs)


def _names(option: str, given: str | Sequence[str] | None) -> list[str]:
    names = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"{option} must be the name of a regressor, or a list of such names.")
    return list(map(str, names))


def _instruments(dataset: Dataset, given: SeveralPerRow) -> dict[str, Array]:
    """The outside instruments on all rows, by name."""
    if isinstance(given, pd.DataFrame):
        given = [values for _, values in given.items()]
    parts = [] if given is None else given if isinstance(given, list | tuple) else [given]
    found: dict[str, Array] = {}
    for number, part in enumerate(parts, start=1):
        if isinstance(part, str) and not has_column(dataset.frame, part):
            found |= {code: dataset.values(code) for code in _summands(parse(part))}
            continue
        values = per_row(dataset.frame, part, "instruments")
        name = name_of(values, f"instrument {number}")
        found[f"{name} {number}" if name in found else name] = as_numbers(values, name)
    return found


def _summands(node: ast.expr) -> list[str]:
    """As in a formula, + separates variables."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        return _summands(node.left) + _summands(node.right)
    return [ast.unparse(node)]


panel = named("panel", DynamicPanel.from_formula)


register("panel", DynamicPanel._load)
