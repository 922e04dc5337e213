"""Inverting a Hessian, or saying which column the rows do not determine and why."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from unifinf._checks import listing
from unifinf._linalg import first_dependent, triangular_inverse
from unifinf._typing import Array
from unifinf.basis.product import TensorProduct
from unifinf.basis.terms import Term
from unifinf.exceptions import Collinear, Unidentified
from unifinf.rows.absorbed import AbsorbedDesign
from unifinf.rows.blocks import Source, only_block
from unifinf.rows.design import Design, Layout
from unifinf.rows.problem import Problem, require_rows

# A column is taken to be explained by the others once they inflate its variance this much. Beyond that,
# rounding would reach the standard errors of everything else.
_MAX_INFLATION = 1e10


def free_columns(layout: Layout, terms: Sequence[Term], first_slot: int = 0) -> Array:
    """The terms' columns and the controls. Later terms give up the constants that earlier ones have.

    The constant of s(x):d is d, which no other term has.
    """
    kept = []
    for number, term in enumerate(terms):
        shared = any(earlier.by == term.by for earlier in terms[:number])
        repeated = term.family.starts[: len(term.bases) if shared else min(number, 1)]
        kept.append(np.delete(layout.columns(first_slot + number), [] if term.spec.times else repeated))
    return np.concatenate([*kept, layout.controls])


def inverse_on(
    gram: Array,
    free: Array,
    scale: Array,
    explain: Callable[[int], str],
    error: type[Unidentified] = Unidentified,
) -> Array:
    """The inverse of the Gram matrix of the free columns, with zeros for the others.

    `scale` has the columns' lengths before any effects were absorbed, and `explain` the message for
    a column that the earlier ones determine.
    """
    scale = np.where(scale[free] > 0, scale[free], 1)
    scales = np.outer(scale, scale)
    block: Any = np.s_[:, :] if len(free) == len(gram) else np.ix_(free, free)
    scaled = gram[block] / scales
    root, dependent = first_dependent(scaled, 1 / _MAX_INFLATION)
    if dependent is not None:
        raise error(explain(int(free[dependent])))
    inverse_root = triangular_inverse(root)
    inflated = inverse_root.T @ inverse_root
    if inflated.diagonal().max() > _MAX_INFLATION:
        raise error(explain(int(free[np.argmax(inflated.diagonal())])))
    inverse = np.zeros(gram.shape)
    inverse[block] = inflated / scales
    return inverse


@dataclass(frozen=True, eq=False)
class Identification:
    """A Hessian, from which any of its layout's terms can be fitted."""

    problem: Problem
    layout: Layout
    designs: Source[Design]
    hessian: Array

    @cached_property
    def raw_gram(self) -> Array:
        """The Hessian before any effects were absorbed."""
        if self.problem.effects is None:
            return self.hessian
        design = only_block(self.designs)
        return design.raw_gram if isinstance(design, AbsorbedDesign) else self.hessian

    def bread(self, terms: Sequence[Term], first_slot: int = 0) -> tuple[Array, int]:
        """The inverse Hessian of the controls and the terms that start at a slot, and that fit's rank."""
        free = free_columns(self.layout, terms, first_slot)
        rank = len(free) + self.problem.absorbed_rank
        require_rows(self.problem.nobs, rank)
        for slot, term in enumerate(terms, start=first_slot):
            for group in filter(term.is_heaped, range(len(term.marginals))):
                self._require_own_values(term, slot, group, steady=True)
        explain = partial(self._why_unidentified, terms, first_slot)
        return inverse_on(self.hessian, free, np.sqrt(np.diag(self.raw_gram)), explain, Collinear), rank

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
        if steady and _has_loose_bin(
            term.bases[group], inverse * self.problem.scaling.total_weight / self.problem.nobs
        ):
            raise Unidentified(explain())

    def _why_unidentified(self, terms: Sequence[Term], first_slot: int, column: int) -> str:
        layout, problem = self.layout, self.problem
        absorbed = f"the absorbed effects ({listing(problem.effect_names)})"
        if column >= layout.starts[-1]:
            number, block = column - layout.starts[-1], np.ix_(layout.controls, layout.controls)
            name, as_given = problem.control_names[number], np.linalg.inv(problem.scaling.whitening)[number]
            if as_given @ self.hessian[block] @ as_given < 1e-9 * (
                as_given @ self.raw_gram[block] @ as_given
            ):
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


def _has_loose_bin(basis: TensorProduct, inverse: Array) -> bool:
    """True if the leverage inside a bin is over 16 times that at its knots, and that is below 0.1.

    A spline through heaped values is then pinned at the heaps and swings between them.
    """
    (line,) = basis.lines
    bins, places = np.repeat(np.arange(line.nbins), 5), np.tile(np.linspace(0, 1, 5), line.nbins)
    values, columns = line.values(line.knots[bins] + places * line.width(bins), bins, 0), line.columns[bins]
    leverage = np.einsum(
        "in,nij,jn->n", values, inverse[columns[:, :, None], columns[:, None]], values
    ).reshape(-1, 5)
    edges = leverage[:, [0, -1]].max(axis=1)
    return bool(((leverage.max(axis=1) > 16 * edges) & (edges < 0.1)).any())
