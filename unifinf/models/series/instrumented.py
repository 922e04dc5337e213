"""Series regression by instrumental variables: the fit and its results."""

from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np

from unifinf._checks import listing
from unifinf._typing import Array, At, Facts, State, TermName
from unifinf.covariance.dependence import Dependence
from unifinf.covariance.strength import first_stage_f
from unifinf.curves.bin_choice import BinChoice
from unifinf.curves.description import bin_changes, remaining_misfit
from unifinf.curves.fit import SeriesFit
from unifinf.curves.instrumented_bins import ExogenousCorrection, instrumented_choice
from unifinf.data.exclusions import Exclusions
from unifinf.data.formulas.interactions import variables_in
from unifinf.data.formulas.smooth import display_name
from unifinf.data.sample import Sample
from unifinf.estimators.instrumented_series import InstrumentedEstimate, InstrumentedSeries
from unifinf.exceptions import DataWarning, InferenceWarning, warned
from unifinf.inference.curve import Curve
from unifinf.models.series.results import SeriesResults
from unifinf.report.summary import Column
from unifinf.rows.blocks import only_block
from unifinf.rows.prepared import PreparedSample

# Below this, two-stage least squares keeps over a tenth of least squares' bias (Staiger and Stock 1997).
_WEAK_F = 10


class InstrumentedResults(SeriesResults):
    """A series regression fitted by instrumental variables. The rest is as in :class:`SeriesResults`."""

    _kind = "instrumented series"
    _title = "Instrumental-Variables Series Regression Results"
    _exclusions: Exclusions

    @classmethod
    def _of(
        cls,
        model: Any,
        data: PreparedSample,
        exclusions: Exclusions,
        dependence: Dependence,
        options: State,
        saved: BinChoice | None = None,
    ) -> "InstrumentedResults":
        """`options` are those of `fit`, under their own names. Without `saved` bins, it also warns."""
        sample, problem, small_sample = data.in_memory("instruments"), data.problem, options["small_sample"]
        _require_enough(sample, exclusions)
        in_order = exclusions.take(only_block(problem.source).order)
        estimator = InstrumentedSeries(in_order, _controls_reading(sample, exclusions))
        labels = frozenset(term.spec.label for term in problem.terms if exclusions.moves(term.spec))
        correction = ExogenousCorrection(options["bias_correction"], endogenous=labels)
        choice = saved or instrumented_choice(estimator, problem, dependence, correction, small_sample)
        fit = SeriesFit.of(estimator, problem, dependence, correction, small_sample, choice)
        results = cls(model, data, fit, options["use_t"], list(options.get("notes", ())))
        results._exclusions = exclusions
        if saved is None:
            results._notes += warned(bin_changes(fit), DataWarning)
            results._notes += warned(remaining_misfit(fit) + results._weakness(), InferenceWarning)
        return results

    @property
    def _estimate(self) -> InstrumentedEstimate:
        estimate = self._solution.estimate
        assert isinstance(estimate, InstrumentedEstimate)
        return estimate

    @cached_property
    def first_stage_f(self) -> float:
        """The F statistic of the excluded instruments, in the regression of the endogenous variable on all.

        It is the effective F of Montiel Olea and Pflueger (2013), which follows `cov_type`, and is the usual
        one for ``"nonrobust"``. Of several endogenous variables it is the lowest, each given the others.

        Examples
        --------
        >>> import numpy as np, unifinf as uif
        >>> z, u, e = np.random.default_rng(0).normal(size=(3, 2000))
        >>> data = {"z": z, "x": z + u, "y": np.sin(z + u) + u + e}
        >>> uif.series("y ~ s(x)", data, endogenous="x", instruments="z").fit().first_stage_f > 50
        True
        """
        variables = _endogenous_values(self._data.in_memory("instruments"), self._exclusions)
        values = np.array(list(variables.values()))[:, only_block(self._fit.problem.source).order]
        return first_stage_f(self._fit.dependence, self._estimate, values)

    def _weakness(self) -> list[str]:
        count = self._estimate.space.excluded.shape[1]
        fewer = f", or spread them over fewer than {count} columns, with fewer bins or a lower degree" * (
            count > 1
        )
        return [
            f"The instruments are weak: the first-stage F is {self.first_stage_f:.1f}, below {_WEAK_F}. The "
            "fit is then biased toward least squares, and its band may miss the curve. Find stronger "
            f"instruments{fewer}."
        ] * (self.first_stage_f < _WEAK_F)

    def _curve(self, term: TermName, at: At) -> Curve:
        """A null is always fitted with the instruments, since least squares would be biased."""
        return self._curve_of(self._fit, term, at, refits_null=True)

    def _state(self) -> State:
        exclusions = {each.name: getattr(self._exclusions, each.name) for each in fields(Exclusions)}
        return super()._state() | {"exclusions": exclusions}

    def _instrument_facts(self) -> dict[str, str]:
        return {
            "Endogenous": ", ".join(map(display_name, self._exclusions.endogenous)),
            "Instruments": ", ".join(self._exclusions.names),
            "First-stage F": f"{self.first_stage_f:,.1f}",
        }

    def _fit_facts(self) -> Facts:
        facts, count = self._instrument_facts(), self._estimate.space.excluded.shape[1]
        facts["Instruments"] += f" ({count:,} columns)" * (count > 1)
        return list(facts.items())

    def _column(self) -> Column:
        return self._table_column(self._correction_words, self._instrument_facts())


def _controls_reading(sample: Sample, exclusions: Exclusions) -> Array:
    products = sample.recipe.coding.products
    return np.array([exclusions.is_endogenous(*p.codes) for p in products for _ in p.names], dtype=bool)


def _endogenous_values(sample: Sample, exclusions: Exclusions) -> dict[str, Array]:
    """What needs an instrument of its own, unlike a control that reads only a curve's variable."""
    found = dict[str, Array]()
    for smooth in sample.smooths:
        found |= dict(zip(smooth.spec.variables, smooth.x))
        found |= {code: sample.partners[code][0] for code in filter(None, [smooth.spec.times])}
    found = {code: values for code, values in found.items() if exclusions.is_endogenous(code)}
    in_curves = set().union(*map(variables_in, found))
    products = [product for product in sample.recipe.coding.products for _ in product.names]
    for name, product, values in zip(sample.control_names, products, sample.controls):
        if (
            exclusions.is_endogenous(*product.codes)
            and set().union(*map(variables_in, product.codes)) - in_curves
        ):
            found[name] = values
    return found


def _require_enough(sample: Sample, exclusions: Exclusions) -> None:
    variables, instruments = _endogenous_values(sample, exclusions), exclusions.linear
    count = np.count_nonzero(np.ptp(instruments, axis=1))
    if count < len(instruments) - len(exclusions.columns) or count == 0:
        raise ValueError(f"An instrument is constant in the rows used, among {listing(exclusions.names)}.")
    if count < len(variables):
        raise ValueError(
            f"Too few instruments: each of {listing(variables)} needs one of its own, and "
            f"{listing(exclusions.names)} give{'s' * (len(exclusions.names) == 1)} only {count}."
            + " For a product such as x:w, add the instrument 'z:w'."
            * any(":" in name for name in variables)
        )
