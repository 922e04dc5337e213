"""Uniform confidence bands."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from unifinf._checks import check_share
from unifinf._typing import Array, FilePath, KnownCurve, Seed
from unifinf.inference.evaluation import Evaluation, Part, derivative_words, reference_words
from unifinf.inference.grid import values_at
from unifinf.inference.process import Process
from unifinf.inference.student import limits, rounding_error
from unifinf.inference.wild import BandMethod, law_by
from unifinf.report import band_latex, band_plots, band_text, export
from unifinf.report.band_text import ShownBand
from unifinf.report.look import Look
from unifinf.report.names import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A step between observed times is a gap if it is over this many times the usual one.
_GAP = 5


@dataclass(frozen=True, eq=False, repr=False)
class Band:
    """A band that holds the whole curve, at all its points at once, with probability ``1 - alpha``.

    Bands come from the ``band`` method of results, and are not built directly.

    Attributes
    ----------
    critical_value : float
        The sup-t quantile, on the Gaussian scale. The half-width at a point is ``se`` times the Student
        quantile that has the point's ``df`` and the tail probability of this value; it is more on the side of
        the errors' long tail, if they are skewed. With adaptive bins it includes an allowance for bias.
    alpha : float
        One less the confidence level.
    """

    _frame: pd.DataFrame = field(repr=False)
    critical_value: float
    alpha: float
    _quantity: str  # the label of the vertical axis
    _grouped: bool = False  # whether the first level of the index names a group
    _pieces: Array | int = 0  # for each row, the stretch of the curve that it lies on
    _default_grid: bool = False

    def to_frame(self) -> pd.DataFrame:
        """The band at each point of its grid.

        Returns
        -------
        pandas.DataFrame
            Indexed by the grid, and first by group if there are several. The columns are ``estimate``
            (before bias correction), ``center`` (after it), ``se`` and ``df`` (of the centre), ``lower``
            and ``upper`` (uniform), and ``pointwise_lower`` and ``pointwise_upper``.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> band = uif.series("income ~ s(age)", voters).fit().band(grid=[25, 45, 75])
        >>> band.to_frame()["center"].round(1).tolist()
        [14.6, 18.3, 13.1]
        """
        return self._frame.copy()

    def covers(self, f: KnownCurve) -> bool:
        """Whether the band holds a curve at every point of the grid.

        Parameters
        ----------
        f : float, array_like or callable
            A constant, one value per point, or a function with one argument per variable.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> band = uif.series("income ~ s(age)", voters).fit().band(grid=[25, 45, 75])
        >>> band.covers(voters["income"].mean())
        False
        """
        frame = self._frame
        values = values_at(f, frame.index.droplevel(0) if self._grouped else frame.index, "f")
        slack = np.where(frame["se"] == 0, rounding_error(frame["center"].to_numpy()), 0)
        return bool(((frame["lower"] - slack <= values) & (values <= frame["upper"] + slack)).all())

    def plot(self, *, pointwise: bool | None = None, ax: "Axes | None" = None, **look: Any) -> "Figure":
        """Draw the curve and the band; for two variables, the contours of the surface.

        A grid that holds all variables but one fixed gives that slice of a surface, as a curve.

        Parameters
        ----------
        pointwise : bool, optional
            Also draw the pointwise intervals of curves. By default, if there is only one curve.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.
        **look
            ``xlabel``, ``ylabel``, ``title``, ``xlim``, ``ylim``, ``color``, ``label``, ``legend`` and
            ``style``, as in :meth:`SeriesResults.plot`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> slope = uif.series("income ~ s(age)", voters).fit().band(deriv=1, trim=0.05)
        >>> slope.plot(xlabel="Age").savefig("slope.png")
        """
        return band_plots.plot_band(self._shown(), pointwise, ax, Look.of(look))

    def _shown(self) -> ShownBand:
        return ShownBand(self._in_pieces(), self.alpha, self._quantity, self._grouped)

    def _in_pieces(self) -> pd.DataFrame:
        return self._frame.assign(piece=self._pieces)

    def to_csv(self, path: FilePath | None = None) -> str | None:
        """Write :meth:`to_frame` as CSV, or return the text if there is no path.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> band = uif.series("income ~ s(age)", voters).fit().band(grid=[25, 45, 75])
        >>> band.to_csv("band.csv")
        """
        return export.to_csv(self._frame, path)

    def to_excel(self, path: FilePath, *, sheet_name: str = "band") -> None:
        """Write :meth:`to_frame` as an Excel workbook. This needs the ``excel`` extra.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> band = uif.series("income ~ s(age)", voters).fit().band(grid=[25, 45, 75])
        >>> band.to_excel("band.xlsx")
        """
        export.to_excel(self._frame, path, sheet_name)

    def to_latex(self, path: FilePath | None = None) -> str | None:
        """Write the estimate and the uniform band as a booktabs table, or return it if there is no path.

        Of the default grid it shows a page's worth of points, and says so. Of a grid that was given it
        shows all, in one ``tabular`` for each page. :meth:`to_csv` has every row and column.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> band = uif.series("income ~ s(age)", voters).fit().band(grid=[25, 45, 75])
        >>> band.to_latex("band.tex")
        """
        text = band_latex.to_latex(self._frame, self.alpha, self._grouped, self._default_grid)
        return export.delivered(text, path)

    def __repr__(self) -> str:
        return band_text.as_text(self._shown(), self.critical_value)

    def _repr_html_(self) -> str:
        return band_text.as_html(self._shown(), self.critical_value)


def interval_columns(process: Process, alpha: float, critical_value: float | None = None) -> pd.DataFrame:
    """The columns of a band; without a critical value, all but the uniform limits."""
    center = process.center
    se = np.where(process.df > 0, process.se, np.inf)
    columns = {"estimate": process.estimate, "center": center, "se": se, "df": process.df}
    for prefix, gaussian in (("", critical_value), ("pointwise_", -special.ndtri(alpha / 2))):
        if gaussian is not None:
            columns[f"{prefix}lower"], columns[f"{prefix}upper"] = limits(process, gaussian, not prefix)
    return pd.DataFrame(columns)


def make_band(
    evaluation: Evaluation, alpha: float, nsims: int, rng: Seed, method: BandMethod = "gaussian"
) -> Band:
    """The band that covers all parts of the evaluation at once."""
    alpha = check_share("alpha", alpha)
    law = law_by(method, evaluation.process, evaluation.segments, "sup", 2, nsims, rng)
    critical_value = law.critical_value(alpha)
    evaluation.warn_where_thin()
    columns = interval_columns(evaluation.process, alpha, critical_value)
    frames = {
        part.label: columns.iloc[rows].set_axis(part.index).iloc[part.given_order]
        for part, rows in zip(evaluation.parts, evaluation.split(np.arange(len(columns))))
    }
    grouped = evaluation.curve.groups is not None and evaluation.request.group is None
    frame = pd.concat(frames, names=[evaluation.curve.by]) if grouped else next(iter(frames.values()))
    pieces = np.concatenate([_pieces(part)[part.given_order] for part in evaluation.parts])
    default_grid = evaluation.request.grid is None
    return Band(frame, critical_value, alpha, plain(_quantity(evaluation)), grouped, pieces, default_grid)


def _pieces(part: Part) -> Array:
    """Number the stretches that a line may join: not the values of a discrete x, nor across a gap in time."""
    axis, x = part.axes[0], part.points[0]
    if len(part.axes) > 1 or axis.points is None:
        return np.zeros(len(x), dtype=int)
    if axis.is_discrete or len(axis.points) < 2:
        return np.arange(len(x))
    steps = np.diff(axis.points)
    wide = np.flatnonzero(steps > _GAP * np.median(steps))
    # A gap breaks the line where it takes up most of the way from one point of the grid to the next.
    before = np.searchsorted(x, axis.points[wide], side="right") - 1
    inside = (before >= 0) & (before < len(x) - 1)
    wide, before = wide[inside], before[inside]
    spans = (x[before + 1] >= axis.points[wide + 1]) & (2 * steps[wide] > np.diff(x)[before])
    return np.searchsorted(before[spans], np.arange(len(x)))


def _quantity(evaluation: Evaluation) -> str:
    part, request = evaluation.parts[0], evaluation.request
    words = evaluation.curve.quantity or evaluation.curve.outcome
    if any(part.deriv):
        words = f"{derivative_words(part.deriv, part.axes).removeprefix('the ')} of {words}"
    elif request.reference is not None:
        words += f" less {reference_words(request.reference)}"
    return words if request.group is None else f"{words}, {evaluation.curve.by}: {part.label}"
