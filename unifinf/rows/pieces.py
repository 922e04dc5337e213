"""Rows that share their bins, on which the regressors are a small dense matrix."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from unifinf._typing import Array, Selection
from unifinf.rows.blocks import taken
from unifinf.rows.design import Design

# Pieces stay small enough for the processor's cache.
PIECE_ELEMENTS = 2**17
# Up to this many rows, a cell by itself would cost more in calls than in arithmetic.
_SMALL_CELL = 1000
# A later term cuts the cells further if that leaves them this many rows on average.
_ROWS_TO_CUT = 500


class Piece(NamedTuple):
    """Equally many rows from each of some cells, dense on the columns that they use."""

    rows: Selection  # a slice or positions for one cell; a row of positions for each of several
    columns: Array  # cell, column
    values: Array  # cell, column, row

    def of(self, values: Array) -> Array:
        """Values for each row (the last axis), by cell and row."""
        return taken(values, self.rows).reshape(*values.shape[:-1], len(self.columns), -1)

    def put(self, target: Array, values: Array) -> None:
        """Set the rows (the first axis) from values by cell and row."""
        target[self.rows] = values if len(self.columns) > 1 else values[0]

    def times(self, coefficients: Array) -> Array:
        """X times the coefficients, by cell and row."""
        return (coefficients[self.columns][:, None] @ self.values)[:, 0]


class Products:
    """X'WX and X'Wy, added up piece by piece."""

    def __init__(self, size: int) -> None:
        self.gram, self.moments = np.zeros((size, size)), np.zeros(size)

    def add(self, piece: Piece, weights: Array | None, y: Array | None = None) -> None:
        """The weights and y are by cell and row."""
        _, columns, values = piece
        # Without the copy numpy calls BLAS's symmetric product, which is slow on so few rows.
        weighted = values.copy() if weights is None else values * weights[:, None]
        entries = len(self.gram) * columns[:, :, None] + columns[:, None]
        np.add.at(self.gram.reshape(-1), entries.ravel(), (weighted @ values.swapaxes(1, 2)).ravel())
        if y is not None:
            np.add.at(self.moments, columns, (weighted @ y[:, :, None])[:, :, 0])


class Plan(NamedTuple):
    """How a design's rows are cut into pieces.

    The first term always cuts them. A term that does not has all its columns in every piece.
    """

    width: int  # the columns of a piece
    runs: list[tuple[dict[int, Array], Selection]]  # each piece's cells, by cutting term, and its rows

    @classmethod
    def of(cls, design: Design) -> "Plan":
        cells, counts = _joint_cells(design)
        slots, count = design.layout.slots, math.prod(counts.values())
        width = design.layout.width_within(counts)
        is_sorted = (cells[1:] >= cells[:-1]).all()
        order = None if is_sorted else np.argsort(cells.astype(np.min_scalar_type(count)), kind="stable")
        bounds = np.searchsorted(cells, np.arange(count + 1), sorter=order)
        step = max(PIECE_ELEMENTS // width, 1024)
        group_starts = slots[0].family.first_cells if slots else np.zeros(1)
        few = min(_SMALL_CELL, step) if len(counts) == 1 else 0  # joint cells may differ in any term's group
        runs = []
        for some, run in _runs(bounds, group_starts, step, few):
            by_term = dict(zip(counts, np.unravel_index(some, [*counts.values()])))
            runs.append((by_term, run if order is None else order[run]))
        return cls(width, runs)


def _joint_cells(design: Design) -> tuple[Array, dict[int, int]]:
    """Each row's cell among those that the cutting terms make together, and each such term's own count."""
    nrows, counts = len(design.rows), {slot.term: slot.family.ncells for slot in design.layout.slots}
    cells, cutting = design.cells(0)[0] if counts else np.zeros(nrows, dtype=int), {0: counts.pop(0, 1)}
    for term, count in counts.items():
        if max(count, cutting[0]) * _ROWS_TO_CUT <= nrows and count * math.prod(cutting.values()) <= nrows:
            joint = design.cells(term)[0]
            joint += count * cells
            if np.count_nonzero(np.bincount(joint)) * _ROWS_TO_CUT <= nrows:
                cells, cutting[term] = joint, count
    return cells, cutting


def _runs(bounds: Array, group_starts: Array, step: int, few: int) -> Iterator[tuple[Array, Selection]]:
    """Cells with their rows, at most `step` at a time. Those of a `few` rows go by size and group."""
    sizes = np.diff(bounds)
    is_small = sizes <= few
    for cell in np.flatnonzero(~is_small):
        for start in range(bounds[cell], bounds[cell + 1], step):
            yield np.array([cell]), slice(start, min(start + step, bounds[cell + 1]))
    small = np.flatnonzero(is_small & (sizes > 0))
    kinds = np.searchsorted(group_starts, small, side="right") * (_SMALL_CELL + 1) + sizes[small]
    for kind in np.unique(kinds):
        alike, size = small[kinds == kind], kind % (_SMALL_CELL + 1)
        for start in range(0, len(alike), step // size):
            cells = alike[start : start + step // size]
            rows = bounds[cells, None] + np.arange(size)
            yield cells, rows if len(cells) > 1 else slice(rows[0, 0], rows[0, -1] + 1)
