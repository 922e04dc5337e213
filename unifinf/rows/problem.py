"""A sample made ready for least squares, and the fits of any terms on it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from unifinf._checks import listing
from unifinf._typing import Array
from unifinf.basis.marginal import Marginal, SortedValues
from unifinf.basis.product import TensorProduct
from unifinf.basis.terms import Term, require_size, with_defaults
from unifinf.data.formulas.smooth import Smooth
from unifinf.data.sample import Sample
from unifinf.estimators.estimate import LinearFit, inverse_on
from unifinf.exceptions import Unidentified
from unifinf.rows.absorbed import AbsorbedDesign
from unifinf.rows.blocks import InMemory, Rows, Source
from unifinf.rows.design import Design, Layout, Slot
from unifinf.rows.effects import Effects
from unifinf.rows.scaling import Scaling


@dataclass(frozen=True, eq=False)
class Problem:
    """The rows, centred and whitened, with what is known of them as a whole."""

    source: Source[Rows]
    scaling: Scaling
    nobs: int
    outcome: str
    control_names: list[str]
    terms: Sequence[Term]  # not yet binned
    control_medians: Callable[[], Array]
    is_weighted: bool = False
    effects: Effects | None = None
    effect_names: tuple[str, ...] = ()
    # A term whose groups are sets of whole levels of an effect. Each curve is at its group's average effect.
    nested_term: int | None = None

    @classmethod
    def of(cls, sample: Sample, degree: int | None = None) -> "Problem":
        """From a sample in memory. `degree` is the model's default for its smooth terms."""
        _require_rows(sample.nobs, len(sample.control_names) + 1)
        rows = Rows.sorted(
            sample.y,
            tuple(smooth.x for smooth in sample.smooths),
            tuple(None if smooth.by is None else smooth.by.codes for smooth in sample.smooths),
            sample.controls,
            tuple(labels.codes for labels in sample.groups),
            weights=sample.weights,
            entity=None if sample.entity is None else sample.entity.codes,
            time=None if sample.timeline is None else sample.timeline.periods,
        )
        terms = [_term(smooth, x, by, degree) for smooth, x, by in zip(sample.smooths, rows.x, rows.by)]
        scaling = Scaling.learn(InMemory(lambda: rows), sample.control_names)
        rows = scaling.apply(rows)
        codes = [labels.codes[rows.order] for labels in sample.absorbed]
        effects = Effects(codes, rows.weights) if codes else None
        nested = [k for k, by in enumerate(rows.by) if effects and by is not None and effects.within(by)]
        return cls(
            InMemory(lambda: rows),
            scaling,
            sample.nobs,
            sample.outcome,
            sample.control_names,
            terms,
            partial(_medians, sample.controls, sample.weights),
            sample.weights is not None,
            effects,
            tuple(labels.name for labels in sample.absorbed),
            nested[0] if nested else None,
        )

    def layout(self, *families: Sequence[Slot]) -> Layout:
        layout = Layout([slot for slots in families for slot in slots], len(self.control_names))
        require_size(layout.size, "The model")
        return layout

    def designs(self, layout: Layout) -> Source[Design]:
        if self.effects is None:
            return self.source.map(partial(Design, layout))
        effects, term = self.effects, self.nested_term
        return self.source.map(
            lambda rows: AbsorbedDesign(effects, layout, rows, None if term is None else rows.by[term])
        )

    def least_squares(self, terms: Sequence[Term]) -> LinearFit:
        return NormalEquations(self, self.layout(slots(terms))).solve(terms)

    @property
    def absorbed_rank(self) -> int:
        """The coefficients that the effects add to the levels that the terms have."""
        levels = bool(self.terms) if self.nested_term is None else len(self.terms[self.nested_term].marginals)
        return 0 if self.effects is None else self.effects.rank - levels


def slots(terms: Sequence[Term]) -> list[Slot]:
    return [Slot(number, term.family) for number, term in enumerate(terms)]


def free_columns(layout: Layout, terms: Sequence[Term], first_slot: int = 0) -> Array:
    """The terms' columns and the controls. Later terms give up the constants that earlier ones have."""
    kept = []
    for number, term in enumerate(terms):
        shared = any(earlier.by == term.by for earlier in terms[:number])
        repeated = term.family.starts[: len(term.bases) if shared else min(number, 1)]
        kept.append(np.delete(layout.columns(first_slot + number), repeated))
    return np.concatenate([*kept, layout.controls])


class NormalEquations:
    """One pass over the rows, from which any of a layout's columns can be regressed on."""

    def __init__(self, problem: Problem, layout: Layout, designs: Source[Design] | None = None) -> None:
        self.problem, self.layout = problem, layout
        self.designs = problem.designs(layout) if designs is None else designs

    @cached_property
    def _sums(self) -> tuple[Array, Array]:
        return self.designs.sum(lambda design: design.normal_equations())

    @property
    def gram(self) -> Array:
        return self._sums[0]

    @cached_property
    def raw_gram(self) -> Array:
        """Before any effects were absorbed."""
        if self.problem.effects is None:
            return self.gram
        return self.designs.sum(lambda design: Design.gram(design, design.rows.weights))

    def inverse(self, terms: Sequence[Term], first_slot: int = 0) -> tuple[Array, int]:
        """The bread of least squares on the terms that start at a slot, and the rank of that fit."""
        free = free_columns(self.layout, terms, first_slot)
        rank = len(free) + self.problem.absorbed_rank
        _require_rows(self.problem.nobs, rank)
        for slot, term in enumerate(terms, start=first_slot):
            for group in filter(term.needs_steadying, range(len(term.marginals))):
                self._require_own_values(term, slot, group, steady=True)
        explain = partial(self._why_unidentified, terms, first_slot)
        return inverse_on(self.gram, free, np.sqrt(np.diag(self.raw_gram)), explain), rank

    def fit(self, bread: Array, rank: int) -> LinearFit:
        return LinearFit(
            self.layout,
            self.designs,
            self.gram,
            bread,
            bread @ self._sums[1],
            self.problem.nobs,
            rank,
            self.problem.is_weighted,
        )

    def solve(self, terms: Sequence[Term]) -> LinearFit:
        return self.fit(*self.inverse(terms))

    def _require_own_values(self, term: Term, slot: int, group: int, *, steady: bool = False) -> None:
        """Refuse a basis that its own variables do not determine, whatever else is in the model."""
        own = self.layout.columns(slot, group)
        gram = self.raw_gram[np.ix_(own, own)]

        def explain(column: int = 0) -> str:
            distinct = " and ".join(
                f"{m.ndistinct:,} distinct values of {m.name}" for m in term.marginals[group]
            )
            return (
                f"{term.spec.label}{term.in_group(group)}, of degree {term.degree} with {len(own):,} "
                f"coefficients, is not identified: some bin has too few of the {distinct}. Use fewer bins or "
                + ("a lower degree; with very few values, degree=0." if term.degree else "quantile knots.")
            )

        inverse = inverse_on(gram, np.arange(len(own)), np.sqrt(np.diag(gram)), explain)
        if steady and _swings(
            term.bases[group], inverse * self.problem.scaling.total_weight / self.problem.nobs
        ):
            raise Unidentified(explain())

    def _why_unidentified(self, terms: Sequence[Term], first_slot: int, column: int) -> str:
        layout, problem = self.layout, self.problem
        absorbed = f"the absorbed effects ({listing(problem.effect_names)})"
        if column >= layout.starts[-1]:
            number, block = column - layout.starts[-1], np.ix_(layout.controls, layout.controls)
            name, as_given = problem.control_names[number], np.linalg.inv(problem.scaling.whitening)[number]
            if as_given @ self.gram[block] @ as_given < 1e-9 * (as_given @ self.raw_gram[block] @ as_given):
                return f"The control {name} is absorbed: it does not vary within {absorbed}. Remove it."
            others = [term.spec.label for term in terms] + [absorbed] * bool(problem.effect_names)
            return (
                f"The control {name} is collinear with {' and '.join([*others, 'the other controls'])}. "
                "Remove it: a smooth term already holds a line in its variable, and a level for each group."
            )
        slot = int(np.searchsorted(layout.starts, column, side="right")) - 1
        term = terms[slot - first_slot]
        group = int(np.searchsorted(term.family.starts, column - layout.starts[slot], side="right")) - 1
        self._require_own_values(term, slot, group)
        what = f"{term.spec.label}{term.in_group(group)}"
        others = [absorbed] * bool(problem.effect_names) + ["the other smooth terms"] * (len(terms) > 1)
        return (
            f"{what} is collinear with {' or '.join(others)}. Its variables and groups must vary within "
            "those."
        )


def _swings(basis: TensorProduct, inverse: Array) -> bool:
    """Whether some bin is far less sure inside than at its edges, although many rows pin those down."""
    (line,) = basis.lines
    bins, places = np.repeat(np.arange(line.nbins), 5), np.tile(np.linspace(0, 1, 5), line.nbins)
    values, columns = line.values(line.knots[bins] + places * line.width(bins), bins, 0), line.columns[bins]
    leverage = np.einsum(
        "in,nij,jn->n", values, inverse[columns[:, :, None], columns[:, None]], values
    ).reshape(-1, 5)
    edges = leverage[:, [0, -1]].max(axis=1)
    return bool(((leverage.max(axis=1) > 16 * edges) & (edges < 0.1)).any())


def _require_rows(nobs: int, rank: int) -> None:
    if rank >= nobs:
        raise Unidentified(
            f"The model has {rank:,} coefficients but only {nobs:,} rows, which leaves no residuals. "
            "Use fewer "
            "bins, a lower degree or fewer controls."
        )


def _term(smooth: Smooth, x: Array, by: Array | None, degree: int | None) -> Term:
    spec = with_defaults(smooth.spec, degree)

    def marginals(values: Array) -> tuple[Marginal, ...]:
        return tuple(map(SortedValues, spec.names, values))

    if smooth.by is None:
        return Term(spec, smooth.scales, [marginals(x)])
    require_size(len(smooth.by.levels) * ((spec.degree or 0) + 2), f"{spec.label}, by {smooth.by.name},")
    by_group = [marginals(x[:, by == code]) for code in range(len(smooth.by.levels))]
    return Term(spec, smooth.scales, by_group, smooth.by.name, smooth.by.levels)


def _medians(controls: Array, weights: Array | None) -> Array:
    if weights is None:
        return np.median(controls, axis=1)
    medians = []
    for values in controls:
        order = np.argsort(values)
        shares = np.cumsum(weights[order]) / weights.sum()
        middle = np.searchsorted(shares, [0.5 - 1e-12, 0.5 + 1e-12])
        medians.append(values[order[middle]].mean())
    return np.array(medians)
