"""Tests on a curve: against a given function, of its shape, of a parametric form, and between groups."""

import numbers
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Literal, get_args

import numpy as np
import pandas as pd

from unifinf._checks import check_choice, check_share, listing
from unifinf._typing import Array, Bins, KnownCurve, Orders, Seed
from unifinf.inference.curve import Curve, Parametric
from unifinf.inference.evaluation import Evaluation, Part, Request, evaluate, orders, overlapping_pairs
from unifinf.inference.grid import trimmed_shares
from unifinf.inference.misfit import misfit_for
from unifinf.inference.simulation import Norm, NullLaw, norm_of
from unifinf.inference.steps import Differenced
from unifinf.inference.student import gaussian_scores
from unifinf.inference.wild import BandMethod, BootstrapLaw, law_by
from unifinf.report.summary import Summarized, Summary, Table, number, pvalue

Alternative = Literal["two-sided", "larger", "smaller"]
Shape = Literal["increasing", "decreasing", "convex", "concave", "positive", "negative"]

# The derivative that a shape restricts, and the sign of a violation.
SHAPES = {
    "positive": (0, -1),
    "negative": (0, 1),
    "increasing": (1, -1),
    "decreasing": (1, 1),
    "convex": (2, -1),
    "concave": (2, 1),
}
_WILD_NOTE = "The critical value and the p-value are from a wild bootstrap."


@dataclass(frozen=True, eq=False, repr=False)
class CurveTest(Summarized):
    """The result of a test on a whole curve.

    Attributes
    ----------
    statistic : float
        On the Gaussian scale of `critical_value`. Larger is more evidence against the null.
    pvalue : float
    critical_value : float
        The test rejects at the level `alpha` when the statistic exceeds this.
    null, alternative : str
        The hypotheses in words.
    location : float, date or tuple
        Where the largest violation of the null lies.
    alpha : float
    norm : {"sup", "l2"}
    nbins : int, tuple, dict or None
        The bins of the fit that was tested.
    pairs : pandas.DataFrame or None
        From ``compare_groups``: the statistic, p-value and location of each pair of groups. The p-values
        are adjusted for the number of pairs.
    """

    statistic: float
    pvalue: float
    critical_value: float
    null: str
    alternative: str
    location: Hashable
    alpha: float
    norm: str
    nbins: Bins | None = None
    pairs: pd.DataFrame | None = None
    _title: str = "Test"
    _where: str = ""
    _notes: tuple[str, ...] = field(default=())

    @property
    def reject(self) -> bool:
        """Whether the null is rejected at the level `alpha`."""
        return self.statistic > self.critical_value

    def summary(self) -> Summary:
        """The hypotheses, the evidence and the verdict, as a table.

        Examples
        --------
        >>> import statsmodels.api as sm, unifinf as uif
        >>> voters = sm.datasets.anes96.load_pandas().data
        >>> res = uif.series("income ~ s(age) + educ", voters).fit()
        >>> res.spec_test("linear").summary().as_text().splitlines()[-1]
        'The null is rejected at the 5% level.'
        """
        facts = [("Null", self.null), ("Alternative", self.alternative), ("Largest violation", self._where)]
        facts += [] if self.nbins is None else [("Bins", bins_words(self.nbins))]
        tables = [self._table()]
        if self.pairs is not None and len(self.pairs) > 1:
            rows = [
                [f"{a} - {b}", number(row.statistic), pvalue(row.pvalue)]
                for (a, b), row in self.pairs.iterrows()
            ]
            tables.append(Table(["pair", "statistic", "adjusted p-value"], rows))
        verdict = f"The null is {'' if self.reject else 'not '}rejected at the {100 * self.alpha:g}% level."
        return Summary(self._title, facts, tables, [verdict, *self._notes], _columns=1)

    def _table(self, title: str = "") -> Table:
        header = ["", "statistic", f"{100 * self.alpha:g}% critical value", "p-value"]
        name = "sup-t" if self.norm == "sup" else "L2"
        row = [name, f"{self.statistic:.3f}", f"{self.critical_value:.3f}", pvalue(self.pvalue)]
        return Table(header, [row], title)


def bins_words(nbins: Bins | None) -> str:
    """A number of bins, one for each variable, or one for each group or term."""
    if isinstance(nbins, dict):
        return ", ".join(f"{name}: {bins_words(count)}" for name, count in nbins.items())
    return " x ".join(map(str, nbins)) if isinstance(nbins, tuple) else str(nbins)


@dataclass(frozen=True)
class Simulation:
    """The options that turn studentized values into a verdict."""

    norm: Norm
    alpha: float
    nsims: int
    rng: Seed
    method: BandMethod = "gaussian"

    def __post_init__(self) -> None:
        check_choice("norm", self.norm, get_args(Norm))
        check_share("alpha", self.alpha)

    def run(self, evaluation: Evaluation, null: KnownCurve = 0, sign: int = 0) -> "Evidence":
        """`sign` is that of the distances from the null that count against it, or 0 for both."""
        sides = 1 if sign else 2
        scores = gaussian_scores(evaluation.process, evaluation.values(null, "null")) * (sign or 1)
        law = law_by(
            self.method, evaluation.process, evaluation.segments, self.norm, sides, self.nsims, self.rng
        )
        evaluation.warn_where_thin()
        if sign:  # a point that is known to lie on the null is no evidence for or against it
            silent = (evaluation.process.se == 0) | (evaluation.process.df == 0)
            scores = np.where(silent & (scores == 0), -np.inf, scores)
        return Evidence(self, evaluation, evaluation.split(scores if sign else np.abs(scores)), law)


@dataclass(frozen=True)
class Evidence:
    """The violations of a null in each part of an evaluation, and their law under it."""

    simulation: Simulation
    evaluation: Evaluation
    violations: list[Array]
    law: NullLaw | BootstrapLaw

    @property
    def statistics(self) -> list[float]:
        return [norm_of(scores, self.simulation.norm, self.law.sides) for scores in self.violations]

    def worst_point(self, part: int) -> tuple[Part, int]:
        return self.evaluation.parts[part], int(np.argmax(self.violations[part]))

    def result(self, title: str, null: str, alternative: str) -> CurveTest:
        worst = int(np.argmax(self.statistics))
        statistic, (part, point) = self.statistics[worst], self.worst_point(worst)
        curve, alpha = self.evaluation.curve, self.simulation.alpha
        return CurveTest(
            statistic,
            self.law.tail(statistic),
            self.law.critical_value(alpha),
            null,
            alternative,
            part.index[point : point + 1].tolist()[0],
            alpha,
            self.simulation.norm,
            curve.nbins,
            _title=title,
            _where=part.where(point) if self.violations[worst][point] > 0 else "none",
            _notes=tuple(filter(None, (curve.note, _WILD_NOTE * (self.simulation.method == "wild")))),
        )


def _where(evaluation: Evaluation, quantifier: str) -> str:
    """Such as "everywhere", with the range if it is limited and the groups if there are several."""
    return f"{quantifier}where{_range(evaluation)}{_in_groups(evaluation, quantifier)}"


def _range(evaluation: Evaluation) -> str:
    request = evaluation.request
    below, above = trimmed_shares(request.trim)
    trimmed = f" over the central {100 * (1 - 2 * below):g}%" if below else ""
    if below != above:
        trimmed = f" from percentile {100 * below:g} to {100 * (1 - above):g}"
    return f" on the grid{trimmed}" if request.has_points else trimmed


def _in_groups(evaluation: Evaluation, quantifier: str) -> str:
    several = evaluation.curve.groups is not None and evaluation.request.group is None
    return f", in {quantifier} group of {evaluation.curve.by}" if several else ""


def sup_t_test(
    curve: Curve, request: Request, simulation: Simulation, null: KnownCurve, alternative: str
) -> CurveTest:
    check_choice("alternative", alternative, get_args(Alternative))
    sign, holds, fails = {
        "two-sided": (0, "equals", "differs from"),
        "larger": (1, "is at most", "is above"),
        "smaller": (-1, "is at least", "is below"),
    }[alternative]
    evaluation = evaluate(curve, request)
    subject = evaluation.subject()
    target = f"{null:g}" if isinstance(null, numbers.Real) else "the given function"
    return simulation.run(evaluation, null, sign).result(
        "Uniform Test",
        f"{subject} {holds} {target} {_where(evaluation, 'every')}",
        f"{subject} {fails} {target} {_where(evaluation, 'some')}",
    )


def shape_derivatives(shape: str, deriv: int | Orders, ndim: int) -> list[Orders]:
    """The derivatives whose sign a shape restricts."""
    order, _ = SHAPES[check_choice("shape", shape, get_args(Shape))]
    given = orders(deriv, ndim)
    if order == 0 or (sum(given) == order and max(given) == order):
        return [given]
    if any(given):
        raise ValueError(
            f"{shape!r} is about derivative {order}, so deriv={deriv!r} contradicts it. To test the sign of "
            "another derivative, use 'positive' or 'negative' with deriv=."
        )
    return [tuple(order * (j == k) for j in range(ndim)) for k in range(ndim)]


def shape_test(curve: Curve, request: Request, simulation: Simulation, shape: str) -> CurveTest:
    axes = curve.axes()
    derivs = shape_derivatives(shape, request.deriv, len(axes))
    order, sign = SHAPES[shape]
    tested = curve.for_monotonicity() if order == 1 else curve
    on_values = order > 0 and len(axes) == 1 and axes[0].is_discrete
    evaluation = evaluate(Differenced(curve) if on_values else tested, request, derivs=derivs)
    subject, along = evaluation.subject(with_deriv=order == 0), ""
    if order and len(axes) > 1:
        along = " in " + " and in ".join(axes[int(np.argmax(deriv))].name for deriv in derivs)
    misses_jumps = curve.smoothness < order and not on_values
    along += " within its bins," * misses_jumps
    test = simulation.run(evaluation, 0, sign).result(
        "Shape Test",
        f"{subject} is {shape}{along} {_where(evaluation, 'every')}",
        f"{subject} fails to be {shape}{along} {_where(evaluation, 'some')}",
    )
    note = (
        f"Jumps{' and kinks' * (order == 2)} at the knots are not tested. For those, fit a smoother spline."
    )
    return replace(test, _notes=test._notes + (note,) * misses_jumps)


def spec_test(curve: Curve, request: Request, simulation: Simulation, null: Parametric) -> CurveTest:
    trimmed_shares(request.trim)
    evaluation = evaluate(misfit_for(curve, null, request), request)
    subject = evaluation.subject(with_deriv=False)
    return simulation.run(evaluation).result(
        "Specification Test",
        f"{subject} is {null.words}{_range(evaluation)}{_in_groups(evaluation, 'every')}",
        f"{subject} is not {null.words}{_range(evaluation)}{_in_groups(evaluation, 'some')}",
    )


def compare_groups(curve: Curve, request: Request, simulation: Simulation) -> CurveTest:
    pairs, apart = overlapping_pairs(curve)
    evaluation = evaluate(curve, request, pairs)
    evidence = simulation.run(evaluation)
    assert curve.groups is not None
    places = [evidence.worst_point(number) for number in range(len(pairs))]
    table = pd.DataFrame(
        {
            "statistic": evidence.statistics,
            "pvalue": [evidence.law.tail(statistic) for statistic in evidence.statistics],
            "location": [part.index[point] for part, point in places],
        },
        index=pd.MultiIndex.from_arrays(
            [curve.groups[list(c)] for c in zip(*pairs)], names=["group", "minus"]
        ),
    )
    subject = evaluation.subject()
    joint = evidence.result(
        "Comparison of Groups",
        f"{subject} is the same in every group of {curve.by}, wherever their ranges overlap",
        f"{subject} differs between some two groups",
    )
    notes = (f"Left out, as they share no range: {listing(apart)}.",) if apart else ()
    return replace(joint, pairs=table, _notes=joint._notes + notes)
