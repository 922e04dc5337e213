"""Binscatter: the results."""

from dataclasses import fields, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from unifinf._checks import check_flag, check_integer
from unifinf._typing import Array, At, Facts, Orders, State, TermName
from unifinf.basis.family import GroupedBasis
from unifinf.basis.terms import Term
from unifinf.curves.bias import Correction
from unifinf.curves.description import basis_words, chosen_bins_words
from unifinf.curves.fit import SeriesFit
from unifinf.estimators.estimate import FittedBlock
from unifinf.inference.band import interval_columns
from unifinf.inference.curve import Curve
from unifinf.inference.evaluation import Request, evaluate
from unifinf.inference.grid import Points
from unifinf.inference.hypotheses import bins_words
from unifinf.inference.nulls import polynomial
from unifinf.models.binscatter.dots import Layers, draw_binscatter, draw_polynomials
from unifinf.models.series.results import SeriesResults, fit_state
from unifinf.report.band_plots import Chart
from unifinf.report.look import Look
from unifinf.report.view import band_heights
from unifinf.rows.blocks import Rows
from unifinf.rows.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _bin_sums(family: GroupedBasis, rows: Rows) -> Array:
    cells, x = family.cells(rows.x[0], rows.by[0]), rows.x[0][0]
    each = (None, rows.weights, rows.weighted(x))
    return np.array([np.bincount(cells, values, family.ncells) for values in each], dtype=float)


def _sums_between(knots: Array, values: Array) -> Array:
    return np.bincount(np.searchsorted(knots[1:-1], values), values, len(knots) - 1)


def _unweighted_bin_sums(term: Term) -> Array:
    """The same from the sorted values of x, which on Dask saves a pass."""
    found = []
    for (marginal,), (bins,) in zip(term.marginals, term.partitions):
        counts = np.diff(marginal.count_up_to(bins.knots[1:]), prepend=0)
        found.append([counts, counts, marginal.total(partial(_sums_between, bins.knots))])
    return np.concatenate(found, axis=1)


def as_spline(problem: Problem, degree: int = 3) -> Problem:
    """With a smooth spline in place of the dots."""
    term = problem.terms[0].with_degree(degree, degree, "bspline")
    return replace(problem, terms=[replace(term, is_dots=False)])


class BinscatterResults(SeriesResults):
    """A fitted binscatter.

    ``params``, ``predict``, ``nbins`` and ``knots`` are those of the dots. With default options the line,
    the band and the tests are those of :func:`series` on the same data. Otherwise the band's ``estimate``
    is the dots' fit and its ``center`` the `curve` spline on the dots' bins; and if a selector chose
    those, :meth:`shape_test` and :meth:`spec_test` choose their own, and report them. The rest is as in
    :class:`SeriesResults`.
    """

    _kind = "binscatter"
    _title = "Binscatter Results"
    _line: SeriesFit | None = None  # if it has bins of its own

    def _state(self) -> State:
        return super()._state() | {"line": self._line and fit_state(self._line)}

    def _curve(self, term: TermName, at: At) -> Curve:
        return self._curve_of(self._line or self._fit, term, at, refits_null=self._fit.small_sample)

    @property
    def _correction_words(self) -> str:
        fit = self._line or self._fit
        return fit.correction.words if fit.is_corrected else "none"

    def _curve_facts(self) -> Facts:
        facts = super()._curve_facts()
        if self._line is None:
            return facts
        (term,), own = self._line.terms, self._fit.dependence.facts()
        facts += [("Line", basis_words(term)), ("Bins of the Line", chosen_bins_words(term))]
        return facts + [
            (f"{fact[0]} of the Line", fact[1]) for fact in self._line.dependence.facts() if fact not in own
        ]

    @cached_property
    def _bins(self) -> pd.DataFrame:
        """Each bin's group, mean of x, number of rows and edges."""
        term, problem = self._fit.terms[0], self._solution.problem
        if problem.source.is_read_anew and not problem.is_weighted:
            nobs, weight, total = _unweighted_bin_sums(term)
        else:
            nobs, weight, total = problem.source.sum(partial(_bin_sums, term.family))
        knots = [bins.knots for (bins,) in term.partitions]
        left, right = np.concatenate([k[:-1] for k in knots]), np.concatenate([k[1:] for k in knots])
        x = np.clip(np.divide(total, weight, out=(left + right) / 2, where=nobs > 0), left, right)
        if term.is_saturated:
            x = np.concatenate([np.asarray(bins.values) for (bins,) in term.partitions])
        groups = np.repeat(np.arange(len(knots)), [len(k) - 1 for k in knots])
        return pd.DataFrame({"group": groups, "x": x, "nobs": nobs.astype(int), "left": left, "right": right})

    @property
    def dots(self) -> pd.DataFrame:
        """One row per bin, with the controls at their means.

        The columns are ``x`` (the mean in the bin), ``estimate``, ``nobs``, the edges ``left`` and
        ``right``, and a 95% pointwise interval, ``lower`` to ``upper``, around the bias-corrected
        ``center`` with its ``se`` and ``df``. With groups, the index is by group and bin.
        """
        return self._dots(Request(), "mean", 0.05)

    def _dots(self, request: Request, at: At, alpha: float, *, intervals: bool = True) -> pd.DataFrame:
        curve = self._curve_of(self._fit, None, at, refits_null=self._fit.small_sample)
        curve, scale, frames = (
            curve if intervals else curve.without_errors(),
            self._fit.terms[0].scales[0],
            {},
        )
        for group, bins in self._bins.groupby("group"):
            label = None if curve.groups is None else curve.groups.tolist()[group]
            process = evaluate(
                curve, replace(request, grid=Points(bins["x"].to_numpy()[None]), trim=0), [(group,)]
            ).process
            columns = {
                name.removeprefix("pointwise_"): values.to_numpy()
                for name, values in interval_columns(process, alpha).items()
            }
            x, left, right = (scale.labels(bins[name].to_numpy()) for name in ("x", "left", "right"))
            first = {"x": x, "estimate": columns["estimate"], "nobs": bins["nobs"].to_numpy()}
            frames[label] = pd.DataFrame(first | {"left": left, "right": right} | columns).rename_axis("bin")
        return frames[None] if curve.groups is None else pd.concat(frames, names=[curve.by])

    @property
    def bin_index(self) -> pd.Series:
        """The bin of each row used, from 0 within its group."""
        return self._data.per_row(self._solution.estimate.blocks, _bin_index, "bin", int)

    @cached_property
    def _fits_to_test(self) -> dict[int, SeriesFit]:
        return {}

    def _curve_to_test(self, term: TermName, at: At, deriv: Orders) -> Curve:
        """Hundreds of bins would leave a test no power, so it gets the bins of a smooth spline."""
        fit, (order,) = self._fit, deriv
        if self._line or not fit.terms[0].spec.is_automatic or fit.terms[0].is_saturated:
            return self._curve(term, at)
        degree = max(3, order + 1)
        if order not in self._fits_to_test:
            problem = as_spline(fit.problem, degree)
            correction = Correction(fit.correction.name and "higher_order")
            self._fits_to_test[order] = SeriesFit.of(
                fit.estimator, problem, fit.dependence, correction, fit.small_sample, derivs=[deriv]
            )
        curve = self._curve_of(self._fits_to_test[order], term, at, refits_null=fit.small_sample)
        curve.note = (
            f"The test chose its own bins ({bins_words(curve.nbins)}), for a spline of degree {degree}."
        )
        return curve

    def plot(  # type: ignore[override]
        self,
        term: TermName = None,
        *,
        band: bool = True,
        intervals: bool = False,
        polynomial: int | None = None,
        pointwise: bool = False,
        rug: bool = False,
        points: bool = False,
        ax: "Axes | None" = None,
        **options: Any,
    ) -> "Figure":
        """Draw the dots, with the line and its uniform band.

        With a bin for each value of x there is no line, and the band is a bar at each dot. The
        difference of two groups has no dots.

        Parameters
        ----------
        term : str or int, optional
            Not needed: a binscatter has one term.
        band : bool
            Draw the line and the band.
        intervals : bool
            Draw a pointwise interval at each dot.
        polynomial : int, optional
            Overlay the least-squares polynomial of this degree, fitted with the controls.
        pointwise : bool
            Draw the pointwise limits along the line.
        rug, points, ax, **options
            As in :meth:`SeriesResults.plot`: labels, limits, colours, and the options of :meth:`band`.

        Returns
        -------
        matplotlib.figure.Figure

        References
        ----------
        Feng, Y. (2019). On Nonparametric and Semiparametric Partitioning-Based Methods in Applied
        Microeconomics.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> res = uif.binscatter("income ~ s(age) + educ", voters).fit()
        >>> res.plot(polynomial=2, xlabel="Age").savefig("income.png")
        """
        flags = {"band": band, "intervals": intervals, "pointwise": pointwise}
        layers = Layers(**{name: check_flag(name, value) for name, value in flags.items()})
        if pointwise and not band:
            raise ValueError(
                "pointwise=True draws along the line, which band=False omits. Use intervals=True."
            )
        look, options = Look.split(options)
        drawn, options, notes = self._band_to_plot(term, look, options)
        request = Request(**{key.name: options[key.name] for key in fields(Request) if key.name in options})
        at = options.get("at", "mean")
        overlay = None if polynomial is None else self._overlay(polynomial, request, at)
        dots = self._dots_to_draw(request, at, drawn.alpha, layers)
        marks = self._marks(term, drawn, options, rug, points)
        chart = Chart(drawn._shown(), ax, look, notes)
        if dots is None:
            chart.set_view(map(band_heights, chart.visible))
            chart.draw_bands(layers.pointwise)
        else:
            draw_binscatter(chart, dots, self._dots_words(request.deriv), layers, marks.heights())
        if overlay is not None:
            draw_polynomials(chart, overlay, polynomial)
        chart.entries += marks.draw(chart.ax, chart.pens)
        return chart.finish(marks.beyond(chart.ax))

    def _dots_to_draw(self, request: Request, at: At, alpha: float, layers: Layers) -> pd.DataFrame | None:
        """Those of the groups asked for; none for a difference of two."""
        groups = request.group if isinstance(request.group, tuple | list) else [request.group]
        if len(groups) == 2:
            if layers.intervals or not layers.band:
                raise ValueError(
                    "The difference of two groups has no dots, so band=False and intervals=True do not "
                    "apply. For its pointwise intervals, use pointwise=True."
                )
            return None
        dots = self._dots(request, at, alpha, intervals=layers.intervals)
        return dots if request.group is None else dots.loc[groups[0]]

    def _dots_words(self, deriv: int | Orders) -> str:
        if np.any(deriv):
            return f"{'slope' if np.sum(deriv) == 1 else 'derivative'} in each bin"
        return "fit in each bin" if self._fit.terms[0].degree else "bin means"

    def _overlay(self, degree: int, request: Request, at: At) -> list[pd.Series]:
        """Each group's polynomial, on the band's grid."""
        curve = self._curve_of(self._line or self._fit, None, at, refits_null=False)
        null = polynomial(check_integer("polynomial", degree, 0, 20), curve.axes())
        fitted, misfit = evaluate(curve, request), evaluate(curve.less_least_squares(null), request)
        return [
            pd.Series(a.process.center - b.process.center, a.index)
            for a, b in zip(fitted.parts, misfit.parts)
        ]


def _bin_index(block: FittedBlock) -> Array:
    cells, by = block.design.cells(0)[0], block.rows.by[0]
    firsts = block.design.layout.slots[0].family.first_cells
    return block.rows.unsorted(cells if by is None else cells - firsts[by])
