"""Two-stage least squares on smooth terms, with splines in the instruments (Newey and Powell 2003).

The instruments are further columns of one binned design, so no matrix of rows by columns is formed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from unifinf._checks import listing
from unifinf._linalg import dense, diagonal_scale, inverse_root
from unifinf._typing import Array
from unifinf.basis.family import GroupedBasis
from unifinf.basis.marginal import SortedValues
from unifinf.basis.terms import Term, with_defaults
from unifinf.data.exclusions import Exclusions
from unifinf.data.formulas.smooth import Smooth
from unifinf.estimators.estimate import Estimate
from unifinf.estimators.identification import Identification, free_columns, inverse_on
from unifinf.exceptions import Unidentified
from unifinf.rows.absorbed import AbsorbedDesign
from unifinf.rows.blocks import InMemory, Rows, only_block
from unifinf.rows.design import Design, Layout, Slot
from unifinf.rows.problem import Problem, require_rows

# An instrument's spline has this many times the curve's bins, and one degree more (Chen, Christensen and
# Kankanala 2024).
_BINS_FACTOR = 4
_LEAST_CORRELATION = 1e-5


class CombinedDesign(Design):
    """Linear combinations of a wider design's columns. Residuals are `y` less the `actual` combinations."""

    def __init__(
        self, layout: Layout, rows: Rows, wide: Design, mixing: Array, actual: Array, y: Array
    ) -> None:
        super().__init__(layout, rows)
        self.effects, self.groups, self.y = wide.effects, wide.groups, y
        self._wide, self._mixing, self._actual = wide, mixing, actual

    def gram(self, weights: Array | None) -> Array:
        return self._mixing.T @ self._wide.gram(weights) @ self._mixing

    def project(self, values: Array) -> Array:
        return self._mixing.T @ self._wide.project(values)

    def residuals(self, coefficients: Array) -> Array:
        return self.y - self._wide.y + self._wide.residuals(self._actual @ coefficients)

    def leverage(self, bread: Array) -> Array:
        return self._wide.leverage(self._mixing @ bread @ self._mixing.T)

    def take(self, rows: Array, *, often: bool = False) -> Array:
        return dense(self._wide.take(rows, often=often) @ self._mixing)

    def sums_by(self, codes: Array, count: int, values: Array) -> Array:
        return dense(self._wide.sums_by(codes, count, values) @ self._mixing)

    def within(self, values: Array) -> Array:
        return self._wide.within(values)


@dataclass(frozen=True, eq=False)
class InstrumentSpace:
    """One design with the regressors and the instruments, and orthonormal combinations of its columns."""

    wide: Design
    gram: Array
    moments: Array  # of the outcome
    regressors: Array  # the columns of the model's own layout
    exogenous: Array  # combinations that span the exogenous regressors
    excluded: Array  # and what the instruments add to those

    @property
    def span(self) -> Array:
        return np.hstack([self.exogenous, self.excluded])


@dataclass(frozen=True, eq=False, kw_only=True)
class InstrumentedEstimate(Estimate):
    space: InstrumentSpace
    correlation: float  # the smallest canonical correlation of the regressors with the instruments


@dataclass(frozen=True, eq=False)
class InstrumentedSeries:
    """The Hessian, leverage and scores are those of the first stage's fit, as in `two_stage`."""

    exclusions: Exclusions  # in the order of the problem's rows
    is_endogenous: Array  # for each control
    _controls: WeakKeyDictionary[Rows, Array] = field(default_factory=WeakKeyDictionary)

    @cached_property
    def _instruments(self) -> list[tuple[Smooth, Term]]:
        return [
            (
                each,
                Term(
                    with_defaults(each.spec), each.scales, [tuple(map(SortedValues, each.spec.names, each.x))]
                ),
            )
            for each in self.exclusions.as_smooths()
        ]

    @cached_property
    def _standardized_instruments(self) -> list[Array]:
        """All as they were given, those that enter only so, and those that are one number."""
        each = self.exclusions
        parts = np.cumsum([len(each.numbers), len(each.columns)])
        numbers, columns, _ = np.split(linear := _standardized(each.linear), parts)
        return [linear, columns, numbers]

    def _with_instruments(self, rows: Rows) -> Array:
        """The controls, and the instruments that are columns. Fits with any bins share these."""
        if rows not in self._controls:
            self._controls[rows] = np.vstack([rows.controls, *self._standardized_instruments[1:]])
        return self._controls[rows]

    def _splines(self, nbins: int, degree: int) -> list[Term]:
        """For a curve of these bins and degree. Several instruments share the bins between them."""
        found = []
        for number, (smooth, term) in enumerate(self._instruments):
            if (nbins, degree) == (1, 1) and number >= len(self.exclusions.smooths):
                # A straight line takes a plain instrument as it is, as in textbook two-stage least squares.
                found.append(replace(term, spec=with_defaults(smooth.spec, 1)).binned([1]))
                continue
            spec = with_defaults(smooth.spec, degree + 1)
            count = math.ceil((_BINS_FACTOR * nbins / len(self._instruments)) ** (1 / term.ndim))
            values = term.marginals[0][0].ndistinct
            if spec.is_automatic and term.ndim == 1 and values <= count + degree + 1:  # a dummy for each
                spec, count = replace(spec, basis="bspline", degree=0, smoothness=0, knots="quantile"), values
            term = replace(term, spec=spec, avoids_heaps=spec.is_automatic)
            found.append(term.binned([count] if spec.is_automatic else None))
        return found

    def _widened(self, problem: Problem, terms: Sequence[Term]) -> tuple[Rows, list[Slot]]:
        """The rows with the instruments among their variables and controls, and the instruments' slots."""
        rows, exclusions, added = only_block(problem.source), self.exclusions, list[Slot]()
        as_given, columns, _ = self._standardized_instruments
        linear = {f"instrument {k}": each[None] for k, each in enumerate(as_given)}
        x, by, partners = list(rows.x), list(rows.by), {**rows.partners, **linear}
        products: list[Array] = []

        def add_splines(nbins: int, degree: int, groups: Array | None, count: int, times: str | None) -> None:
            for (smooth, _), spline in zip(self._instruments, self._splines(nbins, degree)):
                added.append(Slot(len(x), GroupedBasis(spline.bases * count, times)))
                x.append(smooth.x)
                by.append(groups)

        for number, term in enumerate(terms):
            groups, count = rows.by[number], len(term.marginals)
            for times in list(linear) if exclusions.is_endogenous(term.spec.times) else [term.spec.times]:
                if exclusions.is_endogenous(*term.spec.variables):
                    add_splines(
                        max(bins.nbins for (bins,) in term.partitions), term.degree, groups, count, times
                    )
                    members = np.ones((1, 1)) if groups is None else groups == np.arange(count)[:, None]
                    factors = members * (1 if times is None else partners[times])
                    products += [each * factor for each in columns for factor in factors] * (factors.size > 1)
                elif times != term.spec.times:
                    added.append(Slot(number, GroupedBasis(term.bases, times)))
        if not any(exclusions.is_endogenous(*term.spec.variables) for term in terms):
            add_splines(1, 2, None, 1, None)
            del added[len(added) - len(exclusions.numbers) :]  # without a curve to fit, a number is a line
        wide = (
            np.vstack([self._with_instruments(rows), *products]) if products else self._with_instruments(rows)
        )
        return replace(rows, x=tuple(x), by=tuple(by), controls=wide, partners=partners), added

    def _space(self, problem: Problem, terms: Sequence[Term]) -> InstrumentSpace:
        (rows, added), own = self._widened(problem, terms), problem.layout(terms)
        widened = replace(problem, source=InMemory(lambda: rows), control_names=[""] * len(rows.controls))
        layout = widened.layout(terms, added)
        design = only_block(widened.designs(layout))
        (gram, moments), unit = design.normal_equations(), np.eye(layout.size)
        regressors = unit[:, np.r_[: own.starts[-1], layout.controls[: own.ncontrols]]]
        raw = design.raw_gram if isinstance(design, AbsorbedDesign) else gram
        exogenous = regressors @ self._exogenous(problem, own, terms)
        exogenous = _orthonormal(exogenous, exogenous, gram, raw)
        others = unit[:, ~regressors.any(axis=1)]
        excluded = _orthonormal(others - exogenous @ (exogenous.T @ gram @ others), others, gram, raw)
        return InstrumentSpace(design, gram, moments, regressors, exogenous, excluded)

    def _exogenous(self, problem: Problem, layout: Layout, terms: Sequence[Term]) -> Array:
        """The exogenous regressors, as combinations of the columns. An endogenous curve's level is one."""
        unit, found = np.eye(layout.size), []
        for number, term in enumerate(terms):
            columns = unit[:, layout.columns(number)]
            if not self.exclusions.moves(term.spec):
                found.append(columns)
            elif not self.exclusions.is_endogenous(term.spec.times):
                found += [columns @ term.constant(group)[:, None] for group in range(len(term.marginals))]
        as_given = np.linalg.inv(problem.scaling.whitening)[~self.is_endogenous]
        return np.hstack([*found, unit[:, layout.controls] @ as_given.T])

    def fit(
        self, problem: Problem, terms: Sequence[Term], beside: Sequence[Slot] = ()
    ) -> InstrumentedEstimate:
        if beside:
            raise ValueError("With instruments, bias_correction must be 'auto', 'higher_order' or None.")
        layout, space = problem.layout(terms), self._space(problem, terms)
        own = space.regressors.T @ space.gram @ space.regressors
        _, rank = Identification(problem, layout, problem.designs(layout), own).bread(terms)
        span, free = space.span, free_columns(layout, terms)
        require_rows(problem.nobs, span.shape[1] + problem.absorbed_rank)
        first_stage = span.T @ space.gram @ space.regressors
        hessian, mixing = first_stage.T @ first_stage, span @ first_stage
        whitened = first_stage[:, free] @ inverse_root(own[np.ix_(free, free)], 0)
        correlation = np.linalg.svd(whitened, compute_uv=False)[-1] * (span.shape[1] >= len(free))
        message = self._too_few(problem, terms, len(free), space)
        if correlation < _LEAST_CORRELATION:
            raise Unidentified(message)
        bread = inverse_on(hessian, free, diagonal_scale(hessian), lambda column: message)
        rows = only_block(problem.source)
        design: Design = CombinedDesign(layout, rows, space.wide, mixing, space.regressors, space.wide.y)
        moments = mixing.T @ space.moments
        fitted = layout, InMemory(lambda: design), hessian, moments, bread, bread @ moments
        sample = problem.nobs, rank, problem.is_weighted
        return InstrumentedEstimate(*fitted, *sample, space=space, correlation=float(correlation))

    def _too_few(self, problem: Problem, terms: Sequence[Term], size: int, space: InstrumentSpace) -> str:
        labels = [term.spec.label for term in terms if self.exclusions.moves(term.spec)]
        labels += [name for name, needs in zip(problem.control_names, self.is_endogenous) if needs]
        needed, given = size - space.exogenous.shape[1], space.excluded.shape[1]
        return (
            f"Too few instruments: {' and '.join(labels)} {'have' if labels[1:] else 'has'} {needed} "
            f"coefficients beyond the exogenous ones, and {listing(self.exclusions.names)} can identify "
            f"{given if given < needed else 'fewer'}. Add instruments, or fit fewer bins or a lower degree: "
            "an instrument with two values identifies only a line, s(x, degree=1, nbins=1)."
        )


def _standardized(values: Array) -> Array:
    spread = values.std(axis=1, keepdims=True)
    return (values - values.mean(axis=1, keepdims=True)) / np.where(spread > 0, spread, 1)


def _orthonormal(columns: Array, before: Array, gram: Array, raw: Array) -> Array:
    """A basis of the combinations, without those that kept only rounding error of what they were `before`."""
    scale = diagonal_scale(before.T @ raw @ before)
    values, vectors = np.linalg.eigh(columns.T @ gram @ columns / np.outer(scale, scale))
    kept = values > 1e-10
    return columns @ (vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None])
