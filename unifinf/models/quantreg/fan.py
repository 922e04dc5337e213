"""Quantile regression on smooth terms: the results for several quantiles at once."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import linalg

from unifinf._checks import check_flag, check_share, listing
from unifinf._hints import hinted
from unifinf._typing import Array, At, Bins, DataLike, Facts, Grid, Group, State, TermName
from unifinf.covariance.joint import model_of, sandwich_of, with_blocks
from unifinf.curves.quantile_curves import QuantileCurves, Sums
from unifinf.exceptions import each_warning_once
from unifinf.inference.band import Band
from unifinf.inference.curve import Curve
from unifinf.inference.evaluation import Request, contrast_label, contrasts, evaluate
from unifinf.inference.margins import AverageSlopes
from unifinf.models.base import Results
from unifinf.models.coefficients import Coefficients, RestrictionLike
from unifinf.models.curve_methods import CurveMethods
from unifinf.models.nonlinear import selecting, view_of
from unifinf.models.quantreg.results import QuantRegResults
from unifinf.report.look import Look
from unifinf.report.summary import Column, Summary, Table, pvalue

if TYPE_CHECKING:
    from unifinf.models.contrasts import Restrictions

_Q = """q : float or pair of floats, optional
    One of the quantiles, or the first of a pair less the second. By default, all at once."""
_OWN_STATE = ("q", "lag_weights", "nbins", "degrees", "allowances", "notes")


class QuantileFan(CurveMethods, Coefficients, Results):
    """Quantile regressions at several levels, with their joint distribution.

    Bands, tests and plots hold all the quantiles at once, unless ``q=`` picks one, or the gap between two.
    ``fan[0.9]`` has the :class:`QuantRegResults` of one quantile. ``params`` are indexed by quantile and
    name; in ``t_test`` and ``wald_test``, write ``"educ[0.9] = educ[0.1]"``.

    Attributes
    ----------
    q : list of float
        The quantiles, in ascending order.
    model : SeriesQuantReg
    nobs : int
    cov_type : str
    """

    _kind = "quantreg"
    _gap: tuple[int, int] | None = None
    _group: Group = None

    def __init__(self, fits: Sequence[QuantRegResults]) -> None:
        self._fits, self.q, first = fits, [each.q for each in fits], fits[0]
        self.model, self.nobs, self.cov_type, self.use_t = (
            first._model,
            first.nobs,
            first.cov_type,
            first.use_t,
        )
        self.df_resid = min(each.df_resid for each in fits)
        self._covariances: dict[str, Array] = {}  # shared with the views

    def __getitem__(self, q: float) -> QuantRegResults:
        return self._fits[self._number(q)]

    def __iter__(self) -> Any:
        return iter(self.q)

    def _number(self, q: Any) -> int:
        for number, level in enumerate(self.q):
            if isinstance(q, float | np.floating) and abs(level - float(q)) < 1e-7:
                return number
        raise ValueError(f"q={q!r} was not fitted. The quantiles are {listing(self.q)}.")

    band = selecting("band", CurveMethods, "q", _Q)
    sup_t_test = selecting("sup_t_test", CurveMethods, "q", _Q)
    shape_test = selecting("shape_test", CurveMethods, "q", _Q)
    spec_test = selecting("spec_test", CurveMethods, "q", _Q)
    compare_groups = selecting("compare_groups", CurveMethods, "q", _Q)
    turning_point = selecting("turning_point", CurveMethods, "q", _Q)
    plot = selecting("plot", CurveMethods, "q", _Q)

    def _selected(self, method: str, q: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
        if q is None:
            if self._gap is not None:
                return self
            if method == "compare_groups" and any(term.by for term in self._fits[0]._fit.terms):
                raise ValueError("Say at which quantile to compare the groups, as in compare_groups(q=0.5).")
            # The quantiles take the place of the groups, so a choice among those is made here.
            return view_of(self, _group=options.pop("group")) if "group" in options else self
        numbers = tuple(map(self._number, q if np.ndim(q) else [q]))
        if len(numbers) == 1:
            return self._fits[numbers[0]]
        if len(numbers) != 2 or numbers[0] == numbers[1]:
            raise ValueError(f"q={q!r} must be one quantile, or two different ones for the gap between them.")
        return view_of(self, _gap=numbers)

    def _without_selection(self) -> Any:
        return super()

    def _curve(self, term: TermName, at: At) -> Curve:
        curves = [
            each._curve_of(each._fit, term, at, refits_null=each._fit.small_sample) for each in self._fits
        ]
        return QuantileCurves(curves, self._sums(curves[0]), lambda: self._joint("center"))

    def _sums(self, curve: Curve) -> Sums:
        numbers, own = range(len(self.q)), contrasts(curve, self._group)
        if self._gap is not None:
            high, low = self._gap
            words = f"{self.q[high]:g} less {self.q[low]:g} quantile of {curve.outcome}"
            return Sums([[(1, high, g), (-1, low, g)] for (g,) in own], curve.by, curve.groups, words)
        each = [[(sign, k, g) for sign, g in zip((1, -1), groups)] for k in numbers for groups in own]
        labels, words = [contrast_label(curve, groups) for groups in own], f"quantiles of {curve.outcome}"
        if len(own) == 1:
            return Sums(each, "q", pd.Index(self.q), words + f", {curve.by}: {labels[0]}" * bool(curve.by))
        return Sums(each, f"q, {curve.by}", pd.Index([f"{q:g}, {g}" for q in self.q for g in labels]), words)

    def _joint(self, solution: str) -> Array:
        """The covariance of all the "center" or "reported" coefficients."""
        if solution not in self._covariances:
            fits = [each._fit for each in self._fits]
            estimates = [getattr(each, solution).estimate for each in fits]
            dependence = max((each.dependence for each in fits), key=lambda each: getattr(each, "lags", 0))
            is_calibrated = solution == "center" and fits[0].small_sample
            # As for one curve, a few large scores must not set the correlations of a calibrated band.
            by_model = is_calibrated or self.cov_type == "nonrobust"
            cov = model_of(estimates) if by_model else 0
            if not (by_model and dependence.is_independent):
                cov = sandwich_of(estimates, dependence) + cov / 4
            self._covariances[solution] = np.asarray(cov)
        return self._covariances[solution]

    def _read_grid(self, grid: Grid, at: At, term: TermName) -> tuple[Grid, At]:
        return self._fits[0]._read_grid(grid, at, term)

    def _labels(self) -> list[str]:
        return self._fits[0]._labels()

    def _own_group(self, term: TermName, group: int) -> tuple[int, int]:
        """The numbers of the quantile and of the sample's group behind one of the curves."""
        curve = self._fits[0]._curve(term, "mean")
        return self._sums(curve).each[group][0][1:]

    def _values(self, term: TermName, group: int, most: int) -> Array:
        return self._fits[0]._values(term, self._own_group(term, group)[1], most)

    def _rows(self, term: TermName, at: At, group: int) -> tuple[Array, Array, str]:
        """Each row is drawn once, around the quantile nearest the median."""
        if self._gap is not None or np.ndim(self._group):  # type: ignore[arg-type]
            raise ValueError("A gap between quantiles or groups has no points.")
        (number, own), middle = self._own_group(term, group), np.argmin(np.abs(np.array(self.q) - 0.5))
        x, y, words = self._fits[number]._rows(term, at, own)
        return (x, y, words) if number == middle else (x[:0], y[:0], words)

    def _band_to_plot(
        self, term: TermName, look: Look, options: Mapping[str, Any]
    ) -> tuple[Band, dict[str, Any], list[str]]:
        """Sorting the curves and their limits keeps the coverage (Chernozhukov et al. 2009)."""
        band, options, notes = super()._band_to_plot(term, look, options)
        is_shifted = np.any(options.get("deriv", 0)) or options.get("reference") is not None
        if is_shifted or self._gap is not None or np.ndim(self._group):  # type: ignore[arg-type]
            return band, options, notes
        frame, columns = band._frame.copy(), band._frame.columns.difference(["se", "df"])
        values = frame[columns].to_numpy().reshape(len(self.q), -1, len(columns))
        frame[columns] = np.sort(values, axis=0).reshape(len(frame), -1)
        notes += ["Curves that cross are rearranged."] * (not frame["center"].equals(band._frame["center"]))
        return replace(band, _frame=frame), options, notes

    @hinted
    def get_margeff(self, variable: str | None = None) -> AverageSlopes:
        """The average slope in each curve's variable, with an entry for each quantile.

        Parameters
        ----------
        variable : str, optional
            As in :meth:`SeriesResults.get_margeff`.

        Returns
        -------
        AverageSlopes

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> engel = sm.datasets.engel.load_pandas().data
        >>> fan = uif.quantreg("foodexp ~ s(income)", engel).fit(q=[0.25, 0.75])
        >>> fan.get_margeff().margeff.round(1)
        array([0.5, 0.7])
        """
        with each_warning_once():
            return self._stacked([each.get_margeff(variable) for each in self._fits])

    def _stacked(self, slopes: Sequence[AverageSlopes]) -> AverageSlopes:
        frames = [each._frame.rename(index=partial(_named, q)) for q, each in zip(self.q, slopes)]
        order = np.arange(len(frames) * len(frames[0])).reshape(len(frames), -1).T.ravel()
        return replace(slopes[0], _frame=pd.concat(frames).iloc[order])

    def _reported_slopes(self) -> AverageSlopes | None:
        slopes = [each._reported_slopes() for each in self._fits]
        return self._stacked(list(filter(None, slopes))) if all(slopes) else None

    def _state(self) -> State:
        states = [each._state() for each in self._fits]
        return states[0] | {"quantiles": [{k: each[k] for k in _OWN_STATE if k in each} for each in states]}

    def _coefficients(self) -> pd.Series:
        return pd.concat({each.q: each.params for each in self._fits}, names=["q", None])

    def _coefficient_cov(self) -> Array:
        cov = with_blocks(self._joint("reported"), [each._fit.cov for each in self._fits])
        to_public = linalg.block_diag(*(each._solution.to_public for each in self._fits))
        return to_public @ cov @ to_public.T

    @property
    def _df_inference(self) -> float:
        return min(each._df_inference for each in self._fits)

    @cached_property
    def _names(self) -> list[str]:
        return [_named(q, name) for q, name in self.params.index]

    def _restrictions(self, r_matrix: RestrictionLike) -> "Restrictions":
        return Coefficients._restrictions(
            view_of(self, _coefficients=lambda: self.params.set_axis(self._names)), r_matrix
        )

    def _by_quantile(self, read: Callable[[QuantRegResults], pd.Series]) -> pd.DataFrame:
        return pd.concat({each.q: read(each) for each in self._fits}, axis=1, names=["q"])

    @property
    def nbins(self) -> dict[float, Bins]:
        """The bins of each quantile."""
        return {each.q: each.nbins for each in self._fits}

    @property
    def knots(self) -> dict[float, Any]:
        """The interior knots of each quantile."""
        return {each.q: each.knots for each in self._fits}

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The fitted quantiles of the rows used, a column for each."""
        return self._by_quantile(lambda each: each.fittedvalues)

    @property
    def resid(self) -> pd.DataFrame:
        """The outcome less each fitted quantile."""
        return self._by_quantile(lambda each: each.resid)

    def predict(self, exog: DataLike | None = None, *, rearrange: bool = False) -> pd.DataFrame:
        """The fitted quantiles at new values of the regressors, a column for each.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            As in :meth:`SeriesResults.predict`.
        rearrange : bool
            Sort each row, so that no quantile lies below a lower one.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> engel = sm.datasets.engel.load_pandas().data
        >>> fan = uif.quantreg("foodexp ~ s(income)", engel).fit(q=[0.25, 0.75])
        >>> fan.predict({"income": [1000]}).round(-2).to_numpy()
        array([[600., 700.]])
        """
        found = self._by_quantile(lambda each: each.predict(exog))
        if not check_flag("rearrange", rearrange):
            return found
        return pd.DataFrame(np.sort(found.to_numpy(), axis=1), found.index, found.columns)

    def _crossings(self) -> list[str]:
        """A note for each term whose curves cross."""
        notes = []
        for label in self._labels():
            center = evaluate(self._curve(label, "mean"), Request()).process.center.reshape(len(self.q), -1)
            if share := (np.diff(center, axis=0) < -1e-9 * np.ptp(center)).any(axis=0).mean():
                notes.append(
                    f"The quantiles of {label} cross at {max(share, 0.01):.0%} of the grid. They are "
                    "rearranged into ascending order in plot(), but not in bands, tests and predictions."
                )
        return notes

    def _facts(self) -> Facts:
        """Each fact once, if the quantiles share it."""
        each = [dict(fit._facts()) for fit in self._fits]
        facts = [(name, [own[name] for own in each]) for name in each[0]]
        return [(name, values[0] if len(set(values)) == 1 else _joined(values)) for name, values in facts]

    def _tests_table(self, alpha: float) -> Table:
        tests = {}
        for label, term in zip(self._labels(), self._fits[0]._fit.center.terms):
            if term.family.size > len(term.marginals):
                for q in self.q:
                    flat = self.sup_t_test(term=label, alpha=alpha, reference="mean", q=q)
                    tests[f"{label} is flat at q = {q:g}"] = flat
                if len(self.q) > 1:
                    gap = self.sup_t_test(
                        term=label, alpha=alpha, reference="mean", q=(self.q[-1], self.q[0])
                    )
                    tests[f"the gap from {self.q[0]:g} to {self.q[-1]:g} is flat in {label}"] = gap
        rows = [
            [k, f"{t.statistic:.3f}", f"{t.critical_value:.3f}", pvalue(t.pvalue)] for k, t in tests.items()
        ]
        return Table(["Null hypothesis", "sup-t", f"{100 * alpha:g}% crit.", "p-value"], rows)

    def summary(self, *, alpha: float = 0.05, basis: bool = False) -> Summary:
        """The sample, each quantile's linear coefficients, and tests that the curves and their gap are flat.

        Parameters
        ----------
        alpha : float
            The level of the intervals and the critical values.
        basis : bool
            Also show the coefficients of the basis functions.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> engel = sm.datasets.engel.load_pandas().data
        >>> fan = uif.quantreg("foodexp ~ s(income)", engel).fit(q=[0.25, 0.75])
        >>> "the gap from 0.25 to 0.75 is flat" in str(fan.summary())
        True
        """
        alpha, first, tables = check_share("alpha", alpha), self._fits[0], []
        for each in self._fits:
            names = list(each.params.index) if check_flag("basis", basis) else each._fit.problem.control_names
            tables.append(replace(each._coefficient_table(names, alpha), title=f"q = {each.q:g}"))
        with each_warning_once():
            tables += [slopes._table(alpha)] if (slopes := self._reported_slopes()) else []
            tables.append(self._tests_table(alpha))
        notes = list(dict.fromkeys(note for each in self._fits for note in each._notes))
        notes += self._crossings() + first._data.notes()
        if first._fit.problem.control_names or len(first._fit.terms) > 1:
            notes.append("Curves are at the means of the other regressors.")
        return Summary(first._title, self._facts(), [table for table in tables if table.rows], notes)

    def _column(self) -> Column:
        columns = [each._column() for each in self._fits]
        facts = {name: [each.facts[name] for each in columns] for name in columns[0].facts}
        hidden = tuple(_named(q, name) for q, each in zip(self.q, columns) for name in each.hidden)
        frames = [each.coefficients.rename(index=partial(_named, q)) for q, each in zip(self.q, columns)]
        return Column(
            columns[0].outcome,
            pd.concat(frames),
            {name: values[0] if len(set(values)) == 1 else _joined(values) for name, values in facts.items()},
            hidden,
        )


def _named(q: float, name: object) -> str:
    """A coefficient or a slope of one quantile, as tables and restrictions call it."""
    return f"{name}[{q:g}]"


def _joined(values: Sequence[Any]) -> str:
    """One value for each quantile, with the words said once if only one number differs."""
    words = [f"{value:.3f}" if isinstance(value, float) else str(value) for value in values]
    pieces = [re.split(r"(-?\d(?:[\d,.]*\d)?)", each) for each in words]  # text and numbers alternate
    if len({tuple(each[::2]) for each in pieces}) > 1 or sum(len(set(p)) > 1 for p in zip(*pieces)) > 1:
        return "; ".join(words)
    return "".join(part[0] if len(set(part)) == 1 else "; ".join(part) for part in zip(*pieces))
