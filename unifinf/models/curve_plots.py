"""The plot method of every model that has a curve."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from unifinf._checks import check_flag
from unifinf._typing import Array, At, TermName
from unifinf.inference.band import Band
from unifinf.inference.curve import Curve
from unifinf.inference.evaluation import Request, contrasts, evaluate
from unifinf.inference.tails import tails_to_trim
from unifinf.report import band_plots, plots
from unifinf.report.data_marks import DataMarks
from unifinf.report.look import Look

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_TICKS = 300
_VALUES_PER_BIN = 3


class CurvePlots(ABC):
    """The part of results that draws a band, with the data behind it."""

    nobs: int
    _is_time_series: ClassVar[bool] = False  # then the rows are drawn by default, as a line

    @abstractmethod
    def _curve(self, term: TermName, at: At) -> Curve:
        """The curve of a term, with the other regressors held as `at` says."""

    @abstractmethod
    def _labels(self) -> list[str]:
        """The names of the curves, one for each smooth term."""

    @abstractmethod
    def band(self, term: TermName = None) -> Band:
        """The band that is drawn."""

    @abstractmethod
    def _values(self, term: TermName, group: int, most: int) -> Array:
        """The distinct values of one curve's x in order; or if there are more, `most` evenly spaced ranks."""

    @abstractmethod
    def _rows(self, term: TermName, at: At, group: int) -> tuple[Array, Array, str]:
        """The x of one curve's rows, their outcomes with the other regressors held, and words for those."""

    def plot(
        self,
        term: TermName = None,
        *,
        band: bool = True,
        pointwise: bool | None = None,
        rug: bool | None = None,
        points: bool | None = None,
        ax: "Axes | Sequence[Axes] | None" = None,
        **options: Any,
    ) -> "Figure":
        """Draw the curve with its uniform band, in matplotlib's present style.

        If a few far values of x, or the wide band at them, would squeeze the rest into a corner, they are
        trimmed, and a note says so. Any ``trim``, ``grid`` or ``xlim`` of your own takes the place of that.

        Parameters
        ----------
        term : str or int, optional
            Which smooth term. By default each has a panel.
        band : bool
            With False only the lines or contours are drawn, which suits many groups or quantiles.
        pointwise : bool, optional
            Also draw the pointwise intervals. By default, if there is only one curve.
        rug : bool, optional
            Mark the values of x along the axis; of a large sample, 300 evenly spaced quantiles. By default,
            unless the rows are drawn.
        points : bool, optional
            Draw the rows, with the other regressors' part taken out (partial residuals); of a large sample,
            5,000 of them. By default only a trend does, which shows its series.
        ax : matplotlib.axes.Axes or a list of them, optional
            Where to draw, with one for each term. By default, on a new figure.
        xlabel, ylabel, title : str, optional
            Shown as written. For mathematics, wrap the text in :class:`Raw`.
        xlim, ylim : pair, optional
            The limits of the axes. They crop the figure, and leave the band as it is.
        color : colour, list or dict, optional
            One for all curves, or one for each group. By default, the next in the axes' cycle.
        label : str, list or dict, optional
            What the legend calls the curve, or each group's.
        legend : bool
            Whether to add one.
        style : {"color", "print"}
            ``"print"`` draws in grey, and hatches bands that overlap.
        **options
            The options of :meth:`band`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> res = uif.series("foodexp ~ s(income)", sm.datasets.engel.load_pandas().data).fit()
        >>> figure = res.plot(points=True, xlabel="Income (francs)", color="darkred")
        >>> figure.axes[0].get_xlabel()
        'Income (francs)'
        """
        look, options = Look.split(options)
        draw = partial(self._plot_term, check_flag("band", band), pointwise, rug, points, options)
        terms = list(range(len(self._labels()))) if term is None and len(self._labels()) > 1 else [term]
        if len(terms) == 1:
            return draw(term, ax, look)
        title, look = look.title, replace(look, title=None)
        for number, panel in enumerate(_panels(ax, len(terms))):
            own = replace(look, legend=look.legend and (number == 0 or bool(self._curve(number, "mean").by)))
            figure = draw(number, panel, own)
        if title is not None:
            figure.suptitle(plots.label(title))
        return figure

    def _plot_term(
        self,
        shaded: bool,
        pointwise: bool | None,
        rug: bool | None,
        points: bool | None,
        options: Mapping[str, Any],
        term: TermName,
        ax: Any,
        look: Look,
    ) -> "Figure":
        band, options, notes = self._band_to_plot(term, look, options)
        marks = replace(self._marks(term, band, options, rug, points), notes=notes)
        return band_plots.plot_band(band._shown(), pointwise, ax, look, marks, shaded=shaded)

    def _marks(
        self, term: TermName, band: Band, options: Mapping[str, Any], rug: bool | None, points: bool | None
    ) -> DataMarks:
        curve = self._curve(term, options.get("at", "mean"))
        groups = contrasts(curve, options.get("group"))
        is_line = len(curve.axes()) == 1 and len(groups[0]) == 1
        is_level = is_line and not np.any(options.get("deriv", 0))
        points = is_level and self._is_time_series if points is None else check_flag("points", points)
        rug = is_line and not (points or self._is_time_series) if rug is None else check_flag("rug", rug)
        if (points and not is_level) or (rug and not is_line):
            raise ValueError(
                "A surface or a difference of groups has no rug or points, and a derivative has no points."
            )
        marks = DataMarks(is_series=self._is_time_series)
        shown = list(plots.by_group(band._frame, band._grouped).values())
        if rug:
            scale = curve.axes()[0].scale
            rugs = [scale.labels(self._values(term, group, _MOST_TICKS)) for (group,) in groups]
            marks = replace(marks, rugs=[x[_is_on(x, rows)] for x, rows in zip(rugs, shown * len(rugs))])
        if points:
            found, words = zip(*(self._points(term, curve, group, options) for (group,) in groups))
            marks = replace(marks, points=[y[_is_on(y.index, rows)] for y, rows in zip(found, shown)])
            marks = replace(marks, words=words[0])
        return marks

    def _band_to_plot(
        self, term: TermName, look: Look, options: Mapping[str, Any]
    ) -> tuple[Band, dict[str, Any], list[str]]:
        """The band without any long tails of x, the options that give it, and a note on what is left out."""
        if options.get("grid") is not None:
            return self.band(term, **options), dict(options), []
        curve, options = self._curve(term, options.get("at", "mean")), dict(options)
        notes: list[str] = []
        if look.xlim is None and options.get("trim") is None:
            groups = [group for contrast in contrasts(curve, options.get("group")) for group in contrast]
            deriv = options.get("deriv", 0)
            options["trim"], notes = tails_to_trim(
                curve, groups, deriv, self.nobs, flaring=not self._is_time_series
            )
        band, (axis, *others) = self.band(term, **options), curve.axes()
        is_plain = axis.points is None and axis.scale.kind == "number" and not others
        if is_plain and options.get("group") is None and band._grouped == (curve.by is not None):
            band = self._at_observed(band, term, curve)
        return band, options, notes

    def _at_observed(self, band: Band, term: TermName, curve: Curve) -> Band:
        """The band at only the observed values of x, in curves that have nearly a bin for each.

        Between those values such a spline swings freely, and there is no mean there to estimate.
        """
        frames = plots.by_group(band._frame, band._grouped)
        for group, (label, frame) in enumerate(frames.items()):
            (axis,) = curve.axes(group)
            values = self._values(term, group, _MOST_TICKS)
            is_dense = len(values) < min(_VALUES_PER_BIN * len(axis.knots), _MOST_TICKS)
            if is_dense and curve.smoothness > 1 and np.isfinite(frame[["lower", "upper"]]).all(axis=None):
                x = pd.Index(values[_is_on(pd.Index(values), frame)], name=axis.name)
                frames[label] = pd.DataFrame({k: np.interp(x, frame.index, v) for k, v in frame.items()}, x)
        frame = pd.concat(frames, names=[curve.by]) if band._grouped else frames[None]
        return replace(band, _frame=frame, _pieces=0)

    def _points(
        self, term: TermName, curve: Curve, group: int, options: Mapping[str, Any]
    ) -> tuple[pd.Series, str]:
        x, y, words = self._rows(term, options.get("at", "mean"), group)
        if options.get("reference") is not None:
            level, shifted = (
                evaluate(curve, Request(grid=1, reference=reference), [(group,)]).process.center
                for reference in (None, options["reference"])
            )
            y = y - level + shifted
        return pd.Series(y, curve.axes(group)[0].scale.labels(x)), words


def _is_on(x: pd.Index, band: pd.DataFrame) -> Array:
    return np.asarray((x >= band.index.min()) & (x <= band.index.max()))


def _panels(ax: Any, count: int) -> list["Axes"]:
    """The user's axes, or a new figure with up to three panels in a row."""
    if ax is None:
        columns = 2 if count == 4 else min(count, 3)
        axes = plots.new_axes(math.ceil(count / columns), columns)
        for spare in axes[count:]:
            spare.remove()
        return axes[:count]
    if np.size(ax) != count:
        raise ValueError(f"The fit has {count} curves. Give ax as many axes, or pick one with term=.")
    return list(np.ravel(ax))
