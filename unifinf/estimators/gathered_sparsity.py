"""The errors' density for rows that live elsewhere: that of `sparsity`, as a function of a row.

The scale comes from a sample. The shape needs every residual near the quantile, so it comes from histograms.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from unifinf._typing import Array
from unifinf.basis.marginal import Marginal
from unifinf.basis.terms import Term
from unifinf.estimators.sparsity import ErrorLaw, Window
from unifinf.rows.binned import BinnedDesign
from unifinf.rows.blocks import Rows, Source

# The histograms' cuts are the sample's quantiles at these levels.
_LEVELS = special.ndtr(np.linspace(-4.5, 4.5, 1501))
_POINTS = 1000  # of x, at which the shape is tabulated
_MOST_VALUES = 200_000  # that stand for a histogram


@dataclass(frozen=True, eq=False)
class RowSparsity:
    """A scale, times a shape that moves with the first smooth variable."""

    scale: Callable[[Rows], Array]
    shapes: Sequence[tuple[Array, Array]]  # for each group: values of x, and the log of the shape at them

    def __call__(self, rows: Rows) -> Array:
        logs, x = np.empty(len(rows)), rows.x[0][0]
        for members, table in zip(_members(rows, len(self.shapes)), self.shapes):
            logs[members] = np.interp(x[members], *table)
        return self.scale(rows) * np.exp(logs)


def _members(rows: Rows, ngroups: int) -> list[Array]:
    by = rows.by[0]
    return [np.arange(len(rows))] if by is None else [np.flatnonzero(by == g) for g in range(ngroups)]


def of_all_rows(errors: ErrorLaw, scale: Callable[[Rows], Array], rows: Rows, ngroups: int) -> RowSparsity:
    """From the law of the whole sample."""
    logs, shapes = np.log(errors.sparsity / scale(rows)), []
    for members in _members(rows, ngroups):
        x, firsts = np.unique(rows.x[0][0][members], return_index=True)
        shapes.append((x, logs[members[firsts]]))
    return RowSparsity(scale, shapes)


@dataclass(frozen=True, eq=False)
class Histograms:
    """Of the standardised residuals, by stretches of the first smooth variable."""

    coefficients: Array
    scale: Callable[[Rows], Array]
    cuts: Array
    edges: Sequence[Array]  # for each group, the largest x in each stretch

    @classmethod
    def planned(
        cls,
        window: Window,
        term: Term,
        sample: BinnedDesign,
        coefficients: Array,
        scale: Callable[[Rows], Array],
    ) -> "Histograms":
        errors, edges = sample.residuals(coefficients) / scale(sample.rows), []
        for marginal, *_ in term.marginals:
            count = max(math.ceil(marginal.size / window.stretch - 0.5), 1)
            edges.append(
                np.unique(marginal.order_statistics(np.arange(1, count + 1) * marginal.size // count - 1))
            )
        # Cuts on both sides of each quantile give a heap a bin of its own.
        cuts, hair = np.quantile(errors, _LEVELS), 1e-8 * np.median(np.abs(errors)) + 1e-150
        heaps = cuts[1:][np.diff(cuts) < hair]
        return cls(coefficients, scale, np.unique(np.r_[cuts, heaps - hair, heaps + hair]), edges)

    def counts(self, design: BinnedDesign) -> Array:
        rows, width, found = design.rows, len(self.cuts) - 1, []
        bins = np.searchsorted(self.cuts[1:-1], design.residuals(self.coefficients) / self.scale(rows))
        for members, edges in zip(_members(rows, len(self.edges)), self.edges):
            codes = np.searchsorted(edges[:-1], rows.x[0][0][members]) * width + bins[members]
            found.append(np.bincount(codes, None, len(edges) * width).reshape(-1, width))
        return np.vstack(found).astype(float)

    def values(self, counts: Array) -> Array:
        """Sorted errors that have a histogram's counts, evenly spread within each bin."""
        total = counts.sum()
        number = int(min(total, _MOST_VALUES))
        return np.interp((np.arange(number) + 0.5) * (total / number), np.r_[0, np.cumsum(counts)], self.cuts)


def of_histograms(
    errors: ErrorLaw,
    window: Window,
    histograms: Histograms,
    designs: Source[BinnedDesign],
    unseen: BinnedDesign,
    term: Term,
    is_iid: bool,
) -> tuple[ErrorLaw, RowSparsity]:
    """`errors` is the sample's law, and `unseen` has one row on the fit for each coefficient."""
    # A residual of zero may be rounded into the next bin, so a count could otherwise fall below zero.
    counts = np.maximum(designs.sum(histograms.counts) - histograms.counts(unseen), 0)
    ordered = histograms.values(counts.sum(axis=0))
    overall, shapes = window.quotient(ordered), []
    by_group = np.split(counts, np.cumsum([len(each) for each in histograms.edges])[:-1])
    for (marginal, *_), edges, own in zip(term.marginals, histograms.edges, by_group):
        logs = np.full(len(own), math.log(overall))
        if not is_iid and marginal.size > window.stretch / 2:
            for place in np.flatnonzero(own.sum(axis=1) > 0):
                logs[place] = window.local_shape(overall, histograms.values(own[place]))
        shapes.append(_tabulated(marginal, edges, logs))
    law = replace(errors, standardised=ordered / overall, df=window.df(is_iid))
    return law, RowSparsity(histograms.scale, shapes)


def _tabulated(marginal: Marginal, edges: Array, logs: Array) -> tuple[Array, Array]:
    """The shape is linear in the rank of x, between the middles of the stretches."""
    x = np.unique(marginal.order_statistics(np.linspace(0, marginal.size - 1, _POINTS).astype(np.int64)))
    below, up_to, ends = np.split(
        marginal.count_up_to(np.r_[np.nextafter(x, -np.inf), x, edges]), [len(x), 2 * len(x)]
    )
    return x, np.interp((below + up_to) / 2, ends - np.diff(ends, prepend=0) / 2, logs)
