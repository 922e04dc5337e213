"""From each term's `nbins` option to its number of bins."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from unifinf._typing import Orders
from unifinf.basis.spread import Winsorized
from unifinf.basis.terms import Term
from unifinf.covariance.dependence import Dependence
from unifinf.curves.adaptive import adaptive_choice
from unifinf.curves.imse import Counts, Selector
from unifinf.curves.undersmoothing import most_bins, undersmoothed
from unifinf.estimators.estimate import Estimator, NonlinearEstimator, informative_share
from unifinf.estimators.least_squares import LeastSquares
from unifinf.rows.blocks import Rows
from unifinf.rows.problem import Problem


@dataclass(frozen=True)
class BinChoice:
    """The bins to try, and what choosing them showed."""

    counts: Counts
    allowances: dict[int, float] = field(default_factory=dict)  # for the adaptive terms, by number
    needed: Counts = field(default_factory=list)  # the fewest bins on which no clear misfit was found
    degrees: dict[int, int] = field(default_factory=dict)  # of the terms with degree="auto", by number


def for_bands(problem: Problem, small_sample: bool) -> Problem:
    """With the terms marked whose bins are chosen for a band. In the others, "auto" means "dpi".

    Those are dots, steps, wavelets and surfaces, and every term of the published procedure.
    """

    def is_for_band(term: Term) -> bool:
        is_spline = term.ndim == 1 and term.degree > 0 and term.spec.basis in ("bspline", "piecewise")
        by_default = term.spec.nbins == "auto" and small_sample and is_spline and not term.is_dots
        return by_default or term.spec.nbins == "adaptive"

    return replace(problem, terms=[replace(term, avoids_heaps=is_for_band(term)) for term in problem.terms])


def bin_choice(
    estimator: Estimator,
    problem: Problem,
    dependence: Dependence,
    center: Callable[[Term], Term],
    small_sample: bool,
    derivs: Sequence[Orders] | None = None,
) -> tuple[BinChoice, Dependence]:
    """For a problem `for_bands`. The plug-in also settles any lags, so the dependence is returned."""
    terms = problem.terms
    counts: Counts = [[1] * len(term.marginals) if term.avoids_heaps else None for term in terms]
    if any(term.spec.is_automatic and not term.avoids_heaps for term in terms):
        # As in binsreg, a quantile or a likelihood gets the bins of least squares, though not its lags.
        is_linear, rows = (
            not isinstance(estimator, NonlinearEstimator),
            _winsorized(problem) if small_sample else problem,
        )
        selector = Selector(estimator if is_linear else LeastSquares(), rows, dependence, derivs)
        counts, dependence = selector.counts(), selector.dependence if is_linear else dependence
        counts = (
            counts
            if is_linear or not small_sample
            else _with_events(terms, counts, informative_share(estimator))
        )
    for_band = [number for number, term in enumerate(terms) if term.avoids_heaps]
    adaptive = [number for number in for_band if terms[number].spec.nbins == "adaptive"]
    needed: Counts = []
    allowances = {}
    if for_band and (len(terms) > 1 or not adaptive):
        counts, needed = undersmoothed(estimator, problem, dependence, center, counts)
    for number in adaptive:
        nbins, allowances[number] = adaptive_choice(
            estimator, problem, dependence, counts, number, small_sample
        )
        counts[number] = [nbins] * len(terms[number].marginals)
    return BinChoice(counts, allowances, needed), dependence


def _with_events(terms: Sequence[Term], counts: Counts, share: float) -> Counts:
    """With no more bins, of those left to us, than leaves each some events or rows beyond the quantile."""
    return [
        [min(j, most_bins(term, group, share)) for group, j in enumerate(count)]
        if count and term.spec.is_left_to_us
        else count
        for term, count in zip(terms, counts)
    ]


def _winsorized(problem: Problem) -> Problem:
    """With the far values of "auto" terms moved in, since one of them can wreck the plug-in's pilot."""
    terms, source = list(problem.terms), problem.source
    for number, term in enumerate(terms):
        if term.spec.nbins == "auto" and any(each.has_far_values for group in term.spreads for each in group):
            marginals = [
                tuple(Winsorized(each.marginal, *each.bulk()) for each in group) for group in term.spreads
            ]
            terms[number] = replace(term, marginals=marginals)
            source = source.map(
                partial(_clipped, number, [[each.bulk() for each in g] for g in term.spreads])
            )
    return replace(problem, terms=terms, source=source)


def _clipped(number: int, ranges: list[list[tuple[float, float]]], rows: Rows) -> Rows:
    """`ranges` has one for each group and variable."""
    by = rows.by[number]
    x = np.clip(rows.x[number], *np.array(ranges)[[0] if by is None else by].T)
    return replace(rows, x=(*rows.x[:number], x, *rows.x[number + 1 :]))
