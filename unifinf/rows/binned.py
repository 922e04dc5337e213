"""The regressors on a block of rows, held bin by bin and never as one dense matrix."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from unifinf._linalg import indicator, rows_to_csr
from unifinf._typing import Array, Matrix, Orders, Selection, Sparse
from unifinf.rows.blocks import Rows, taken
from unifinf.rows.design import Design, Layout
from unifinf.rows.pieces import PIECE_ELEMENTS, Piece, Plan, Products

# Pieces are kept only up to this many numbers in all.
_KEPT_ELEMENTS = 2**24


class BinnedDesign(Design):
    """The basis functions and the controls. `derivs` asks for a derivative of each term in its place."""

    def __init__(self, layout: Layout, rows: Rows, derivs: Sequence[Orders] | None = None) -> None:
        super().__init__(layout, rows)
        self._derivs = derivs or [(0,) * len(x) for x in rows.x]
        self._kept: list[Piece] | None = None

    @property
    def original(self) -> "BinnedDesign":
        """The design with the rows' own outcome and weights."""
        return self

    @cached_property
    def _plan(self) -> Plan:
        return Plan.of(self)

    @property
    def width(self) -> int:
        """The columns of a piece."""
        return self.original._plan.width

    def pieces(self) -> Iterable[Piece]:
        if self._kept is None and self.width * len(self.rows) <= _KEPT_ELEMENTS:
            self._kept = list(self._computed_pieces())
        return self._computed_pieces() if self._kept is None else self._kept

    def _computed_pieces(self) -> Iterator[Piece]:
        return (self._piece(cells, rows) for cells, rows in self._plan.runs)

    def _piece(self, cells: dict[int, Array], rows: Selection) -> Piece:
        flat, count = rows if isinstance(rows, slice) else rows.ravel(), len(cells[0])
        controls, done = taken(self.rows.controls, flat), 0
        columns = np.empty((count, self.width), dtype=np.intp)
        values = np.empty((self.width, controls.shape[1]))
        for (term, family), start in zip(self.layout.slots, self.layout.starts):
            x, by, deriv = taken(self.rows.x[term], flat), self.rows.by[term], self._derivs[term]
            if term in cells:
                own, part = family.columns[cells[term]], family.in_cells(x, cells[term], deriv)
            else:
                own = np.arange(family.size)
                part = family.matrix(x, None if by is None else by[flat], deriv).toarray().T
            if family.times is not None:
                part = part * taken(self.rows.partners[family.times], flat)
            columns[:, done : done + len(part)], values[done : done + len(part)] = start + own, part
            done += len(part)
        columns[:, done:], values[done:] = self.layout.controls, controls
        return Piece(rows, columns, values.reshape(self.width, count, -1).swapaxes(0, 1))

    def gram(self, weights: Array | None) -> Array:
        total = Products(self.layout.size)
        for piece in self.pieces():
            total.add(piece, None if weights is None else piece.of(weights))
        return total.gram

    def _pieces_for_one_use(self) -> Iterable[Piece]:
        """Many a large design gives only its normal equations, so its pieces are not yet kept."""
        is_small = self.width * len(self.rows) <= 2**20
        return self.pieces() if is_small or self._kept is not None else self._computed_pieces()

    def outcome_in(self, piece: Piece) -> tuple[Array, Array | None]:
        """y and the weights, by cell and row."""
        return piece.of(self.y), None if self.weights is None else piece.of(self.weights)

    def normal_equations(self) -> tuple[Array, Array]:
        total = Products(self.layout.size)
        for piece in self._pieces_for_one_use():
            y, weights = self.outcome_in(piece)
            total.add(piece, weights, y)
        return total.gram, total.moments

    def half_grams(self, codes: Array, count: int, weights: Array) -> Sparse:
        """For each code a flattened H, with H + H' the Gram matrix of its rows. A cell should meet few."""
        size, (first, second), found = self.layout.size, np.triu_indices(self.width), []
        for piece in self.pieces():
            each = zip(piece.columns, piece.values, piece.of(codes), piece.of(weights))
            for columns, values, labels, factors in each:
                entries, order = size * columns[first] + columns[second], np.argsort(labels, kind="stable")
                for rows in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
                    own = values.take(rows, axis=1)
                    found.append((labels[rows[0]], entries, (own * factors[rows] @ own.T)[first, second]))
        labels, entries, sums = map(np.array, zip(*found))
        places = np.array([labels.repeat(len(first)), entries.ravel()], np.int32)
        return sparse.csr_array(((sums / (1 + (first == second))).ravel(), places), (count, size * size))

    def project(self, values: Array) -> Array:
        several = np.atleast_2d(values)
        total = np.zeros((self.layout.size, len(several)))
        for piece in self.pieces():
            np.add.at(total, piece.columns, piece.values @ piece.of(several).transpose(1, 2, 0))
        return total if values.ndim > 1 else total[:, 0]

    def residuals(self, coefficients: Array) -> Array:
        fitted = self.apply(coefficients)
        return np.subtract(self.y, fitted, out=fitted)

    def apply(self, coefficients: Array) -> Array:
        """X times the coefficients."""
        result = np.empty(len(self.rows))
        for piece in self.pieces():
            piece.put(result, piece.times(coefficients))
        return result

    def leverage(self, bread: Array) -> Array:
        result = np.empty(len(self.rows))
        for piece in self.pieces():
            _, columns, values = piece
            through = bread[columns[:, :, None], columns[:, None]] @ values
            piece.put(result, np.einsum("cij,cij->cj", through, values))
        return result if self.weights is None else np.multiply(result, self.weights, out=result)

    @cached_property
    def _sparse(self) -> Sparse:
        """All the regressors in CSR form, with one row for each row."""
        values = np.empty((len(self.rows), self.width))
        columns = np.empty(values.shape, dtype=np.int32)
        for piece in self.pieces():
            piece.put(values, piece.values.swapaxes(1, 2))
            piece.put(columns, piece.columns[:, None])
        return rows_to_csr(values, columns, self.layout.size)

    def take(self, rows: Array, *, often: bool = False) -> Sparse:
        if often or 20 * len(rows) > len(self.rows) or "_sparse" in vars(self):
            return self._sparse[rows]
        matrix = sparse.hstack(
            [sparse.csr_array((len(rows), self.layout.starts[-1])), self.rows.controls[:, rows].T]
        )
        for term, (x, by) in enumerate(zip(self.rows.x, self.rows.by)):
            values = self.layout.term_matrix(term, x[:, rows], None if by is None else by[rows])
            family = next(slot.family for slot in self.layout.slots if slot.term == term)
            matrix = matrix + family.multiplied(values, self.rows.partners, rows)
        return sparse.csr_array(matrix)

    def has_sparse_sums(self, count: int) -> bool:
        """Whether the sums by so many codes would be mostly zeros."""
        return count * self.layout.size > max(self.width * len(self.rows), PIECE_ELEMENTS)

    def sums_by(self, codes: Array, count: int, values: Array) -> Matrix:
        if self.has_sparse_sums(count):
            return indicator(codes, count, values) @ self._sparse
        total = np.zeros(self.layout.size * count)
        for piece in self.pieces():
            labels, factors = piece.of(codes), piece.of(values)
            if len(labels) == 1 and (labels[0, 1:] >= labels[0, :-1]).all():  # runs add up much faster
                starts = np.flatnonzero(np.r_[True, labels[0, 1:] != labels[0, :-1]])
                sums = np.add.reduceat(piece.values[0] * factors, starts, axis=1)
                total[count * piece.columns.T + labels[0, starts]] += sums
                continue
            for columns, regressors in zip(piece.columns.T, piece.values.swapaxes(0, 1)):
                np.add.at(total, (count * columns[:, None] + labels).ravel(), (regressors * factors).ravel())
        return total.reshape(self.layout.size, count).T
