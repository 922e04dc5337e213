"""Where a curve peaks, and whether it rises and then falls at all.

Both rest on differences between two points of the curve, so neither needs a derivative or a shape.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, get_args

import numpy as np
from scipy import special

from unifinf._checks import check_choice, check_share
from unifinf._linalg import covariance_root, dense, rows_to_csr
from unifinf._typing import Array, Seed
from unifinf.inference.curve import Axis, Curve
from unifinf.inference.evaluation import Request, evaluate
from unifinf.inference.grid import Points
from unifinf.inference.process import Process
from unifinf.inference.simulation import null_law
from unifinf.inference.student import gaussian_scores, reach
from unifinf.report.summary import Summarized, Summary, pvalue

Extremum = Literal["max", "min"]

_PLACES, _PAIRED_PLACES, _CLOSER_PLACES = 100, 36, 41
# A place that is this many standard errors below another needs no simulation to be ruled out.
_SURELY_LOWER = 5.0
_DRAWS_AT_ONCE = 2000


@dataclass(frozen=True, eq=False, repr=False)
class TurningPoint(Summarized):
    """The place of a curve's maximum or minimum.

    Attributes
    ----------
    estimate : float or date
        Where the band's centre peaks. Of several peaks, it is the one whose lower limit is highest. It is an
        end of the range if the curve runs up to that end.
    pvalue : float
        For the null of no interior maximum: that the curve never rises and then falls. For a minimum, that
        it never falls and then rises.
    statistic : float
        The weaker of the rise and the fall, on the Gaussian scale, where that is largest.
    kind : {"max", "min"}
    """

    estimate: Hashable
    pvalue: float
    statistic: float
    kind: str
    _places: Array
    _pvalues: Array  # that the curve is highest at each place
    _peak: int
    _axis: Axis
    _subject: str

    def _limits(self, alpha: float) -> Array:
        """The ends of each stretch that is not ruled out, interpolated on the Gaussian scale."""
        excess = special.ndtri(np.clip(self._pvalues, 1e-12, 1 - 1e-6)) - special.ndtri(alpha)
        excess[self._peak] = max(excess[self._peak], 1e-9)
        changes = np.diff(np.r_[0, excess > 0, 0])
        inner = np.column_stack([np.flatnonzero(changes > 0), np.flatnonzero(changes < 0) - 1])
        if self._axis.points is not None or self._axis.scale.kind == "period":
            return self._places[inner]
        outer = np.clip(inner + np.array([-1, 1]), 0, len(excess) - 1)
        share = excess[inner] / np.maximum(excess[inner] - excess[outer], 1e-12)
        return self._places[inner] + share * (self._places[outer] - self._places[inner])

    def conf_int(self, alpha: float = 0.05) -> tuple[Hashable, Hashable]:
        """The least and the greatest place at which the data allow the curve to be highest (or lowest).

        A place is ruled out if the curve is significantly higher somewhere else. So the interval stays
        valid if the curve is flat or monotone, and then reaches the end of the range.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Examples
        --------
        >>> import numpy as np, unifinf as uif
        >>> x = np.linspace(0, 10, 500)
        >>> y = np.random.default_rng(0).normal(size=500) - (x - 4) ** 2
        >>> low, high = uif.series("y ~ s(x)", {"x": x, "y": y}).fit().turning_point().conf_int()
        >>> 3 < low < 4 < high < 5
        True
        """
        ends = self._limits(check_share("alpha", alpha)).ravel()[[0, -1]]
        low, high = self._axis.scale.labels(ends).tolist()
        return low, high

    def summary(self, alpha: float = 0.05) -> Summary:
        """The place, its interval and the test, as a table.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Examples
        --------
        >>> import numpy as np, unifinf as uif
        >>> x = np.linspace(0, 10, 500)
        >>> y = np.random.default_rng(0).normal(size=500) - (x - 4) ** 2
        >>> peak = uif.series("y ~ s(x)", {"x": x, "y": y}).fit().turning_point()
        >>> "The data show that the curve rises and then falls." in str(peak.summary())
        True
        """
        axis, limits = self._axis, self._limits(check_share("alpha", alpha))
        what, shape = (
            ("maximum", "rises and then falls") if self.kind == "max" else ("minimum", "falls and then rises")
        )
        facts = [
            ("Curve", self._subject),
            (what.title(), f"{axis.name} = {axis.show(self._places[self._peak])}"),
            (f"{100 * (1 - alpha):g}% interval", " to ".join(map(axis.show, limits.ravel()[[0, -1]]))),
            ("Range", " to ".join(map(axis.show, self._places[[0, -1]]))),
            (f"No interior {what} (p-value)", pvalue(self.pvalue)),
        ]
        notes = [f"The data {'show' if self.pvalue < alpha else 'do not show'} that the curve {shape}."]
        if len(limits) > 1:
            gaps = (" to ".join(map(axis.show, gap)) for gap in limits.ravel()[1:-1].reshape(-1, 2))
            notes.append(f"Within the interval, these places are ruled out: {', '.join(gaps)}.")
        if limits[0, 0] == self._places[0] or limits[-1, 1] == self._places[-1]:
            notes.append(
                f"The interval reaches an end of the range, so the {what} may lie there or beyond."
                + " If few rows lie near that end, leave it out with trim=." * (self.pvalue < alpha)
            )
        elif self.pvalue >= alpha:
            notes.append("The test asks more than the interval does: claim a turn only if it rejects.")
        return Summary("Turning Point", facts, [], notes, _columns=1)


def turning_point(curve: Curve, request: Request, kind: Extremum, nsims: int, rng: Seed) -> TurningPoint:
    sign = 1 if check_choice("kind", kind, get_args(Extremum)) == "max" else -1
    curve, generator = curve.for_monotonicity(), np.random.default_rng(rng)  # such as a link's index
    if len(curve.axes()) > 1:
        raise ValueError(f"A turning point is for a curve in one variable, and {curve.label} is a surface.")
    evaluation = evaluate(curve, request)
    if len(evaluation.parts) > 1:
        option = "q" if str(curve.by).split(",")[0] == "q" and "quantiles" in curve.quantity else "group"
        raise ValueError(f"{curve.label} has a curve for each value of {curve.by}. Say which with {option}=.")
    evaluation.warn_where_thin()
    (part,), at = evaluation.parts, partial(_oriented, curve, request, sign)
    (axis,), grid = part.axes, part.points[0]
    if len(grid) < 3:
        raise ValueError(f"{axis.name} has only {len(grid)} values here, and a turning point needs three.")
    peak = _peak(at, axis, grid)
    statistic, tail = _hump_test(at(_thinned(grid, _PAIRED_PLACES)), nsims, generator)
    places = np.union1d(_thinned(grid, _PLACES), peak)
    plausible = np.union1d(
        np.flatnonzero(_shortfalls(at(places))[0] < _SURELY_LOWER), np.searchsorted(places, peak)
    )
    if len(plausible) < _CLOSER_PLACES:
        places = np.union1d(places, _closer(axis, places, plausible[0], plausible[-1]))
    pvalues, where = _place_pvalues(at(places), nsims, generator), int(np.searchsorted(places, peak))
    shown = replace(axis, quantile=np.asarray, bulk=None)  # without the sample, to which those refer
    estimate = axis.scale.labels(np.array([peak])).tolist()[0]
    return TurningPoint(estimate, tail, statistic, kind, places, pvalues, where, shown, evaluation.subject())


def _oriented(curve: Curve, request: Request, sign: int, places: Array) -> Process:
    """The curve at sorted places, upside down for a minimum, and measured in standard errors."""
    process = evaluate(curve, replace(request, grid=Points(places[None]))).process
    sampling = process.sampling if process.sampling.unit is None else replace(process.sampling, unit=None)
    return Process(sign * process.estimate, sign * process.center, sign * process.matrix, sampling)


def _thinned(grid: Array, count: int) -> Array:
    return grid[np.unique(np.linspace(0, len(grid) - 1, count).round().astype(int))]


def _closer(axis: Axis, places: Array, first: int, last: int) -> Array:
    """A finer grid from the place before the first to that after the last."""
    line = np.linspace(places[max(first - 1, 0)], places[min(last + 1, len(places) - 1)], _CLOSER_PLACES)
    if axis.points is not None:
        return np.unique(axis.nearest(line))
    return np.unique(np.rint(line) if axis.scale.kind == "period" else line)


def _peak(at: Callable[[Array], Process], axis: Axis, grid: Array) -> float:
    """The local maximum with the highest lower limit: a spline may flare where a few rows decide it."""
    process = at(grid)
    padded = np.r_[-np.inf, process.center, -np.inf]
    peaks = np.flatnonzero((process.center >= padded[:-2]) & (process.center >= padded[2:]))
    best = int(peaks[np.argmax((process.center - reach(process, 2.0)[0])[peaks])])
    for _ in range(2):
        grid = np.union1d(_closer(axis, grid, best, best), grid[best])
        best = int(np.argmax(at(grid).center))
    return float(grid[best])


def _differences(process: Process, higher: Array, lower: Array) -> Process:
    signs = np.tile([1.0, -1.0], (len(higher), 1))
    return process.combined(rows_to_csr(signs, np.column_stack([higher, lower]), len(process)))


def _hump_test(process: Process, nsims: int, rng: np.random.Generator) -> tuple[float, float]:
    """The statistic and the p-value of a rise to some place together with a fall from it.

    Under the null one of the two is noise. So the weaker is at most the largest rise in a flat curve.
    """
    earlier, later = np.triu_indices(len(process), 1)
    rises = _differences(process, later, earlier)
    scores = np.full((len(process),) * 2, -np.inf)
    scores[later, earlier] = gaussian_scores(rises, np.zeros(len(rises)))
    scores[earlier, later] = gaussian_scores(_differences(process, earlier, later), np.zeros(len(rises)))
    statistic = max(min(row[:k].max(), row[k + 1 :].max()) for k, row in enumerate(scores[1:-1], start=1))
    law = null_law(rises, np.zeros(len(rises), dtype=int), sides=1, nsims=nsims, rng=rng)
    return float(statistic), law.tail(float(statistic))


def _shortfalls(process: Process) -> tuple[Array, Array, Array]:
    """How far each place is below its strongest rival; the covariance; and one over each difference's sd."""
    cov = dense(process.matrix @ (process.matrix @ process.sampling.simulated_cov).T)
    total = np.add.outer(np.diag(cov), np.diag(cov))
    variance = total - 2 * cov
    precision = np.where(variance > 1e-12 * total, variance, np.inf) ** -0.5
    rivals = np.argmax((process.center - process.center[:, None]) * precision, axis=1)
    gaps = _differences(process, rivals, np.arange(len(process)))
    return gaussian_scores(gaps, np.zeros(len(gaps))) - process.sampling.allowance, cov, precision


def _place_pvalues(process: Process, nsims: int, rng: np.random.Generator) -> Array:
    """For each place, the one-sided sup-t test that the curve is nowhere higher than there."""
    scores, cov, precision = _shortfalls(process)
    root, beyond = covariance_root(cov), np.zeros(len(scores))
    doubtful = np.flatnonzero((scores > 0) & (scores < _SURELY_LOWER))
    for start in range(0, nsims, _DRAWS_AT_ONCE):
        paths = root @ rng.standard_normal((len(root), min(_DRAWS_AT_ONCE, nsims - start)))
        for k in doubtful:
            beyond[k] += np.count_nonzero(
                ((paths - paths[k]) * precision[k, :, None]).max(axis=0) > scores[k]
            )
    single = special.ndtr(-scores)
    return np.where(scores > 0, np.clip((beyond + 1) / (nsims + 1), single, len(scores) * single), 1.0)
