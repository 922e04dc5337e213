"""The columns of a regression, and the sums over a block of rows that every estimator is built from."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Container, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from unifinf._typing import Array, Matrix, Orders, Selection
from unifinf.basis.family import GroupedBasis
from unifinf.basis.terms import Term
from unifinf.rows.blocks import Rows
from unifinf.rows.effects import Effects

AnyDesign = TypeVar("AnyDesign", bound="Design")


class Slot(NamedTuple):
    """Adjacent columns: a family of functions of one smooth term's variables."""

    term: int
    family: GroupedBasis


@dataclass(frozen=True, eq=False)
class Layout:
    """The order of the columns: the slots, then the controls."""

    slots: Sequence[Slot]
    ncontrols: int

    @cached_property
    def starts(self) -> Array:
        return np.cumsum([0] + [slot.family.size for slot in self.slots])

    @property
    def size(self) -> int:
        return int(self.starts[-1]) + self.ncontrols

    def width_within(self, terms: Container[int] = (0,)) -> int:
        """The columns that one row is given: those of some terms within a cell, and all the others."""
        each = [family.columns.shape[1] if term in terms else family.size for term, family in self.slots]
        return sum(each) + self.ncontrols

    @cached_property
    def controls(self) -> Array:
        return np.arange(self.starts[-1], self.size)

    def columns(self, slot: int, group: int | None = None) -> Array:
        if group is None:
            return np.arange(self.starts[slot], self.starts[slot + 1])
        return self.starts[slot] + np.arange(*self.slots[slot].family.starts[group : group + 2])

    def of_term(self, term: int, group: int | None = None) -> Array:
        return np.concatenate(
            [self.columns(j, group) for j, slot in enumerate(self.slots) if slot.term == term]
        )

    def term_matrix(
        self, term: int, x: Array, by: Array | None, deriv: Orders | None = None
    ) -> sparse.csr_array:
        """One term's functions at any points, with zeros in all the other columns."""
        parts = [
            slot.family.matrix(x, by, deriv or (0,) * len(x))
            if slot.term == term
            else sparse.csr_array((x.shape[1], slot.family.size))
            for slot in self.slots
        ]
        return sparse.csr_array(
            sparse.hstack([*parts, sparse.csr_array((x.shape[1], self.ncontrols))], "csr")
        )


def slots(terms: Sequence[Term]) -> list[Slot]:
    return [Slot(number, term.family) for number, term in enumerate(terms)]


class Design(ABC):
    """The regressors X and the outcome y on one block of rows, known by their products.

    `rows.weights` are the sampling weights. `weights` are those of the normal equations, X'W(y - Xb) = 0:
    the same for least squares, and times the working weights for an estimator that iterates.
    """

    effects: Effects | None = None  # absorbed
    groups: Array | None = None  # sets of whole absorbed levels, each of which keeps its own mean
    score_variance: Array | None = None  # of each row, if the model itself gives it
    is_working = False  # whether y and the weights are an iteration's, and not the rows' own

    def __init__(self, layout: Layout, rows: Rows) -> None:
        self.layout, self.rows, self.y, self.weights = layout, rows, rows.y, rows.weights

    @abstractmethod
    def gram(self, weights: Array | None) -> Array:
        """X' diag(weights) X."""

    @abstractmethod
    def project(self, values: Array) -> Array:
        """X'v, for one variable or for several (a row each)."""

    @abstractmethod
    def residuals(self, coefficients: Array) -> Array:
        """The outcome less the fit."""

    @abstractmethod
    def leverage(self, bread: Array) -> Array:
        """The diagonal of the hat matrix, X bread X'W."""

    @abstractmethod
    def take(self, rows: Array, *, often: bool = False) -> Matrix:
        """Some rows of X. `often` says that most of the others will be taken too."""

    @abstractmethod
    def sums_by(self, codes: Array, count: int, values: Array) -> Matrix:
        """A row for each code: the sum over its rows of the regressors times a value."""

    def normal_equations(self) -> tuple[Array, Array]:
        """X'WX and X'Wy."""
        return self.gram(self.weights), self.project(self.weighted(self.y))

    def reweighted(self: AnyDesign, y: Array, weights: Array | None) -> AnyDesign:
        """The same regressors, with a working outcome and its weights."""
        result = copy.copy(self)
        result.y, result.weights, result.is_working = y, weights, True
        return result

    def within(self, values: Array) -> Array:
        """Further variables (a row each), with any effects absorbed as they were from the regressors."""
        return values

    @property
    def each_weight(self) -> Array:
        """The weights, or ones that take no memory."""
        return np.broadcast_to(1.0, len(self.rows)) if self.weights is None else self.weights

    def weighted(self, values: Array) -> Array:
        return values if self.weights is None else values * self.weights

    def cells(self, term: int, rows: Selection = slice(None)) -> tuple[Array, int]:
        """The cell of each row in a term, and the number of cells."""
        family = next(slot.family for slot in self.layout.slots if slot.term == term)
        by = self.rows.by[term]
        return family.cells(self.rows.x[term][:, rows], None if by is None else by[rows]), family.ncells
