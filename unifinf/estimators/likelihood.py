"""Generalised linear models by Newton's method, each step of which is one pass of sums over the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from unifinf._typing import Array
from unifinf.basis.terms import Term
from unifinf.estimators.estimate import Estimate, FittedBlock, NonlinearEstimator
from unifinf.estimators.families import Family
from unifinf.estimators.identification import Identification, free_columns, inverse_on
from unifinf.estimators.least_squares import normal_equations
from unifinf.estimators.outcomes import OutcomeSummary
from unifinf.exceptions import Unidentified
from unifinf.rows.absorbed import AbsorbedDesign
from unifinf.rows.binned import BinnedDesign
from unifinf.rows.blocks import InMemory, Rows, Source, only_block
from unifinf.rows.design import Design, Slot
from unifinf.rows.effects import Effects
from unifinf.rows.pieces import Piece
from unifinf.rows.problem import Problem
from unifinf.rows.working import WorkingDesign

_MAX_STEPS = 200
# Newton's method stops after a step this small, or when the steps so far put the next below _NEGLIGIBLE.
_TOLERANCE, _NEGLIGIBLE = 1e-6, 1e-10
# Firth's pseudo-outcomes are recomputed this often, unless there are _MANY_EVENTS for each coefficient.
_ROUNDS, _MANY_EVENTS = 2, 300
# A large sample starts from the fit to a sixteenth of its rows, within these limits, which saves steps.
_START_ROWS, _MOST_START_ROWS = 20_000, 1_000_000


class Index(NamedTuple):
    """The linear index, or a step in it."""

    coefficients: Array
    effects: Array | float = 0.0  # absorbed, for each row

    def moved(self, step: "Index", share: float = 1.0) -> "Index":
        return Index(self.coefficients + share * step.coefficients, self.effects + share * step.effects)

    def of(self, design: BinnedDesign) -> Array:
        values = design.apply(self.coefficients)
        if np.ndim(self.effects):
            values += self.effects
        return values if design.rows.offset is None else values + design.rows.offset

    def within(self, piece: Piece, rows: Rows) -> tuple[Array, Array]:
        """By cell and row: the regressors' part of the index, and the whole."""
        values = own = piece.times(self.coefficients)
        for added in (self.effects, rows.offset):
            if isinstance(added, np.ndarray):
                values = values + piece.of(added)
        return own, values


class Separated(Exception):
    """The likelihood rises for ever along a step."""

    def __init__(self, step: Index) -> None:
        self.step = step


@dataclass(frozen=True, eq=False, kw_only=True)
class GLMEstimate(Estimate):
    """The design has the expected information as its weights, and the working outcome."""

    family: Family
    index: Index
    runaway: Index | None = None  # if the likelihood has no maximum: the direction in which it rises
    is_shrunk: bool = False  # by Firth's adjustment, towards even odds

    @property
    def scale(self) -> float:
        return self.sigma2 if self.family.has_dispersion else 1.0

    @property
    def hc1_factor(self) -> float:
        """statsmodels' GLM has none."""
        return 1.0

    @cached_property
    def robust_bread(self) -> Array:
        """From the observed information, as in statsmodels."""
        if self.family.is_canonical:
            return self.bread
        observed = self.designs.sum(partial(_observed_information, self.family, self.index))
        free = np.ix_(*[np.flatnonzero(np.diag(self.bread))] * 2)
        bread = np.zeros_like(self.bread)
        bread[free] = np.linalg.inv(observed[free])
        return bread


@dataclass(frozen=True)
class MaximumLikelihood(NonlinearEstimator):
    """With `is_penalised`, or if the likelihood has no maximum, Firth's (1993) adjustment keeps it finite.

    That adds h / 2 events to a row of leverage h, and for a share as many non-events.
    """

    family: Family
    outcome: OutcomeSummary
    is_penalised: bool = False

    @property
    def informative_share(self) -> float:
        return self.outcome.informative_share

    def for_bands(self) -> "MaximumLikelihood":
        return replace(self, is_penalised=True) if self.family.allows_zero else self

    def fit(self, problem: Problem, terms: Sequence[Term], beside: Sequence[Slot] = ()) -> GLMEstimate:
        newton = _Newton(self, problem, terms, beside)
        if self.is_penalised:
            return newton.penalised()
        try:
            return newton.estimate(newton.maximum(newton.raw, newton.start))
        except Separated as separated:
            return replace(newton.penalised(), runaway=separated.step)


class _Newton:
    """The fit of one design."""

    def __init__(
        self, estimator: MaximumLikelihood, problem: Problem, terms: Sequence[Term], beside: Sequence[Slot]
    ) -> None:
        self.estimator, self.family, self.outcome = estimator, estimator.family, estimator.outcome
        self.problem, self.terms, self.beside = problem, terms, beside
        self.layout = layout = problem.layout(terms, beside)
        self.raw: Source[BinnedDesign] = problem.source.map(partial(BinnedDesign, layout))
        self.free = free_columns(layout, terms)
        # Whether the rows determine the coefficients does not depend on the working weights.
        designs = self.raw.map(partial(self._absorbed, problem.effects, problem.nested_term))
        self.gram = designs.sum(lambda design: design.gram(design.weights))
        self.bread, self.rank = Identification(problem, layout, designs, self.gram).bread(terms)
        self.designs = designs

    @staticmethod
    def _absorbed(effects: Effects | None, nested_term: int | None, design: BinnedDesign) -> Design:
        if effects is None:
            return design
        if design.weights is not design.rows.weights:
            effects = Effects(effects.codes, design.weights)
        result = AbsorbedDesign(effects, design, None if nested_term is None else design.rows.by[nested_term])
        return result.reweighted(result.y, design.weights)

    def _constant(self, group: int | None = None, number: int = 0) -> Array:
        result = np.zeros(self.layout.size)
        result[self.layout.columns(number)] = self.terms[number].constant(group)
        return result

    @cached_property
    def start(self) -> Index:
        problem, flat = self.problem, Index(self.outcome.level * self._constant())
        widest = problem.nobs * self.outcome.informative_share // _START_ROWS
        stride = int(min(widest, max(16, problem.nobs // _MOST_START_ROWS + 1)))
        if stride < 4 or problem.effects is not None or problem.nobs / stride > _MOST_START_ROWS:
            return flat
        few = Rows.gathered(problem.source.sum(lambda rows: [rows.take(slice(None, None, stride))]))
        try:
            return self.maximum(InMemory(lambda: BinnedDesign(self.layout, few)), flat)
        except (Separated, ValueError):
            return flat

    def _working(self, raw: Source[BinnedDesign], working: "partial[BinnedDesign]") -> Source[Design]:
        return raw.map(working).map(partial(self._absorbed, self.problem.effects, self.problem.nested_term))

    def maximum(self, raw: Source[BinnedDesign], index: Index) -> Index:
        """The maximum of the likelihood of the designs' outcomes. A step that overshoots is shortened."""
        step, rise, size, share = Index(np.zeros(self.layout.size)), 0.0, 0.0, 1.0
        for _ in range(_MAX_STEPS):
            designs = self._working(raw, partial(_for_newton, self.family, trial := index.moved(step, share)))
            with np.errstate(all="ignore"):
                hessian, gradient = designs.sum(_trial_sums)
                slope = self._slope(designs, gradient, step)
            if not (np.isfinite(hessian).all() and slope >= -0.1 * rise):
                share *= np.clip(rise / (rise - slope), 0.25, 0.9) if np.isfinite(slope) else 0.25
                continue
            try:
                following = self._step(designs, self._inverse(hessian) @ gradient)
            except Unidentified:  # the weights of some rows have vanished
                raise self._failure(step) from None
            index, step, last, share = trial, following, share * size, 1.0
            rise, size = self._slope(designs, gradient, step), self._size(step, index)
            # Each step is about a constant times the square of the last.
            if size < _TOLERANCE or size**3 < _NEGLIGIBLE * min(last, 1) ** 2:
                return index.moved(step)
            if rise < 1e-11 * self.outcome.event and size > 1e-3 and self.family.allows_zero:
                raise Separated(step)
        raise self._not_converged()

    def _inverse(self, hessian: Array) -> Array:
        return inverse_on(hessian, self.free, np.sqrt(np.abs(np.diag(hessian))), str)

    def _step(self, designs: Source[Design], coefficients: Array) -> Index:
        if self.problem.effects is None:
            return Index(coefficients)
        design = only_block(designs)
        assert isinstance(design, AbsorbedDesign)
        return Index(coefficients, design.raw.residuals(coefficients) - design.residuals(coefficients))

    def _slope(self, designs: Source[Design], gradient: Array, step: Index) -> float:
        """Of the log likelihood, along a step."""
        if not np.ndim(step.effects):
            return float(gradient @ step.coefficients)
        design = only_block(designs)
        assert isinstance(design, AbsorbedDesign)
        return float(design.raw.weighted(design.raw.y) @ (design.raw.apply(step.coefficients) + step.effects))

    def _size(self, step: Index, index: Index) -> float:
        unit = self.outcome.index_unit
        return max(float(np.max(np.abs(each) / (unit + 0.01 * np.abs(at)))) for each, at in zip(step, index))

    def _failure(self, step: Index) -> Exception:
        can_separate = self.family.allows_zero and self.family.has_pure_index
        return Separated(step) if can_separate else self._not_converged()

    def _not_converged(self) -> ValueError:
        remedy = "a log or logit link, which keeps the mean within its range"
        return ValueError(
            f"The fit of {self.problem.outcome} ({self.family.words}) did not converge. Try "
            + ("fewer bins or controls, and look for outliers" if self.family.has_pure_index else remedy)
            + "."
        )

    def penalised(self) -> GLMEstimate:
        """The first pseudo-outcomes come from the leverage of least squares, later ones from the last fit."""
        has_many = self.problem.nobs * self.outcome.informative_share > _MANY_EVENTS * len(self.free)
        designs, bread, index = self.designs, self.bread, self.start
        for _ in range(1 if has_many else _ROUNDS):
            raw = designs.map(partial(_with_pseudo_outcomes, self.family, self.outcome.event, bread))
            try:
                estimate = self.estimate(index := self.maximum(raw, index))
            except (Separated, Unidentified):
                raise Unidentified(
                    f"{self.problem.outcome} has too few events to fit {len(self.free):,} coefficients. Use "
                    "fewer bins, a lower degree or fewer controls."
                ) from None
            designs, bread = estimate.designs, estimate.bread
        return replace(estimate, is_shrunk=self.outcome.is_binary)

    def estimate(self, index: Index) -> GLMEstimate:
        problem, index = self.problem, self._levelled(index)
        designs = self._working(self.raw, partial(_at_estimate, self.family, self.outcome.is_binary, index))
        hessian, moments = designs.sum(normal_equations)
        try:
            bread = self._inverse(hessian)
        except Unidentified:
            raise self._failure(index) from None
        sample = problem.nobs, self.rank, True, self.gram if problem.effects is None else None
        estimate = self.layout, designs, hessian, moments, bread, index.coefficients, *sample
        return GLMEstimate(*estimate, family=self.family, index=index)

    def _levelled(self, index: Index) -> Index:
        """With the effects scaled so that leaving them out keeps the total of the fitted counts."""
        if self.problem.effects is None:
            return index
        raw, number = only_block(self.raw), self.problem.nested_term
        groups = np.zeros(len(raw.rows), dtype=np.intp) if number is None else np.asarray(raw.rows.by[number])
        totals = [
            np.bincount(groups, raw.rows.weighted(self.family.response(each.of(raw)).mean))
            for each in (index, Index(index.coefficients))
        ]
        shifts = np.log(totals[0] / totals[1])
        constants = [self._constant(None if number is None else g, number or 0) for g in range(len(shifts))]
        return index.moved(Index(shifts @ np.array(constants), -shifts[groups]))


def _observed(family: Family, index: Array, y: Array) -> tuple[Array, Array, Array]:
    """Each row's score, and its expected and observed information, before sampling weights."""
    at = family.response(index)
    if family.is_canonical:
        return y - at.mean, at.slope, at.slope
    ratio = at.slope / at.variance
    score, expected = (y - at.mean) * ratio, at.slope * ratio
    bend = family.curvature(index, at) / at.slope - family.variance_slope(at.mean) * ratio
    low, high = family.range
    score[(at.mean < low) | (at.mean > high)] = np.nan
    return score, expected, expected - score * bend


# A trial step may overflow, and is then shortened. Dask's workers do not inherit the caller's error state.
def _trial_sums(design: Design) -> tuple[Array, Array]:
    with np.errstate(all="ignore"):
        return normal_equations(design)


def _binned(design: Design) -> BinnedDesign:
    raw = design.raw if isinstance(design, AbsorbedDesign) else design
    assert isinstance(raw, BinnedDesign)
    return raw


def _times(values: Array, weights: Array | None) -> Array:
    return values if weights is None else values * weights


def _for_newton(family: Family, index: Index, design: BinnedDesign) -> BinnedDesign:
    """The regression whose coefficients are Newton's step."""

    def working(piece: Piece) -> tuple[Array, Array]:
        y, weights = design.outcome_in(piece)
        with np.errstate(all="ignore"):
            score, expected, observed = _observed(family, index.within(piece, design.rows)[1], y)
            information = expected if family.is_canonical else np.maximum(observed, 0.01 * expected)
            return score / information, _times(information, weights)

    return WorkingDesign(design, working)


def _observed_information(family: Family, index: Index, design: Design) -> Array:
    assert isinstance(design, BinnedDesign)
    return design.gram(design.rows.weighted(_observed(family, index.of(design), design.rows.y)[2]))


def _at_estimate(family: Family, is_binary: bool, index: Index, design: BinnedDesign) -> BinnedDesign:
    """The working outcome leaves out absorbed effects, since the absorbed design keeps its mean."""

    def working(piece: Piece) -> tuple[Array, Array]:
        (y, weights), (own, values) = design.outcome_in(piece), index.within(piece, design.rows)
        at = family.response(values)
        information = at.slope if family.is_canonical else at.slope**2 / at.variance
        return (y - at.mean) / at.slope + own, _times(information, weights)

    return WorkingDesign(design, working, gives_variance=is_binary)


def _with_pseudo_outcomes(family: Family, event: float, bread: Array, design: Design) -> BinnedDesign:
    raw, added = _binned(design).original, design.leverage(bread)
    added *= event
    np.maximum(added, 0, out=added)

    def working(piece: Piece) -> tuple[Array, Array]:
        (y, weights), extra = raw.outcome_in(piece), piece.of(added)
        totals = (1 if weights is None else weights) + (family.name == "Binomial") * extra
        return (_times(y, weights) + extra / 2) / totals, totals

    return WorkingDesign(raw, working)


def index_of(index: Index, block: FittedBlock) -> Array:
    """Each row's linear index, with its offset and absorbed effects."""
    return index.of(_binned(block.design))


def with_offset(offset: Array, rows: Rows) -> Rows:
    return replace(rows, offset=offset[rows.order])
