"""A sample made ready for estimation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from unifinf._typing import Array
from unifinf.basis.marginal import Marginal, SortedValues
from unifinf.basis.terms import Term, require_size, with_defaults
from unifinf.data.formulas.coding import medians
from unifinf.data.formulas.smooth import Smooth
from unifinf.data.sample import Sample
from unifinf.exceptions import Unidentified
from unifinf.rows.absorbed import AbsorbedDesign
from unifinf.rows.binned import BinnedDesign
from unifinf.rows.blocks import InMemory, Rows, Source
from unifinf.rows.design import Design, Layout, Slot, slots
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
        require_rows(sample.nobs, len(sample.control_names) + 1)
        rows = Rows.sorted(
            sample.y,
            tuple(smooth.x for smooth in sample.smooths),
            tuple(None if smooth.by is None else smooth.by.codes for smooth in sample.smooths),
            sample.controls,
            tuple(labels.codes for labels in sample.groups),
            weights=sample.weights,
            entity=None if sample.entity is None else sample.entity.codes,
            time=None if sample.timeline is None else sample.timeline.periods,
            partners=sample.partners,
        )
        terms = [_term(smooth, x, by, degree) for smooth, x, by in zip(sample.smooths, rows.x, rows.by)]
        scaling = Scaling.learn(InMemory(lambda: rows), sample.control_names)
        scaling.overwrite(rows)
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
            partial(medians, sample.controls, sample.weights),
            sample.weights is not None,
            effects,
            tuple(labels.name for labels in sample.absorbed),
            nested[0] if nested else None,
        )

    def layout(self, terms: Sequence[Term], beside: Sequence[Slot] = ()) -> Layout:
        """The columns of the terms, of any further functions of their variables, and of the controls."""
        layout = Layout([*slots(terms), *beside], len(self.control_names))
        require_size(layout.size, "The model")
        return layout

    def designs(self, layout: Layout) -> Source[Design]:
        """The regressors of each block, with the effects absorbed."""
        effects, term = self.effects, self.nested_term
        if effects is None:
            return self.source.map(partial(BinnedDesign, layout))
        return self.source.map(
            lambda rows: AbsorbedDesign(
                effects, BinnedDesign(layout, rows), None if term is None else rows.by[term]
            )
        )

    @property
    def absorbed_rank(self) -> int:
        """The coefficients that the effects add to the levels that the terms have."""
        levels = bool(self.terms) if self.nested_term is None else len(self.terms[self.nested_term].marginals)
        return 0 if self.effects is None else self.effects.rank - levels


def require_rows(nobs: int, rank: int) -> None:
    if rank >= nobs:
        raise Unidentified(
            f"The model has {rank:,} coefficients but only {nobs:,} rows, which leaves no residuals. "
            "Use fewer bins, a lower degree or fewer controls."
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
