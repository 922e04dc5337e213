"""One basis for each group, side by side. A term without groups has one group."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from unifinf._linalg import rows_to_csr
from unifinf._typing import Array, Orders, Selection, Sparse
from unifinf.basis.product import Basis

_BLOCK = 2**16


class GroupedBasis:
    """Cells and functions are numbered through all the groups.

    In a regression the functions are multiplied by the variable `times`, if there is one.
    """

    def __init__(self, bases: Sequence[Basis], times: str | None = None) -> None:
        self.bases, self.times = bases, times
        self.starts = np.cumsum([0] + [basis.size for basis in bases])
        self.first_cells = np.cumsum([0] + [len(basis.columns) for basis in bases])
        self.size, self.ncells = int(self.starts[-1]), int(self.first_cells[-1])
        self.columns = np.concatenate([basis.columns + start for basis, start in zip(bases, self.starts)])
        self._group_of_cell = np.repeat(np.arange(len(bases)), np.diff(self.first_cells))

    def cells(self, x: Array, by: Array | None) -> Array:
        if by is None:
            return self.bases[0].cells(x)
        cells = np.empty(x.shape[1], dtype=np.intp)
        for group, basis in enumerate(self.bases):
            rows = np.flatnonzero(by == group)
            cells[rows] = self.first_cells[group] + basis.cells(x[:, rows])
        return cells

    def in_cells(self, x: Array, cells: Array, deriv: Orders) -> Array:
        """The values of the cells' own functions at equally many points in each. They are in one group."""
        group = self._group_of_cell[cells[0]]
        own = cells - self.first_cells[group]
        return self.bases[group].values(
            x, own[0] if len(own) == 1 else own.repeat(x.shape[1] // len(own)), deriv
        )

    def matrix(self, x: Array, by: Array | None, deriv: Orders) -> sparse.csr_array:
        """All the functions at any points: one row per point."""
        cells = self.cells(x, by)
        values = np.empty((len(cells), self.columns.shape[1]))
        for group, basis in enumerate(self.bases):
            members = np.arange(len(cells)) if by is None else np.flatnonzero(by == group)
            for rows in np.split(members, range(_BLOCK, len(members), _BLOCK)):
                values[rows] = basis.values(x[:, rows], cells[rows] - self.first_cells[group], deriv).T
        return rows_to_csr(values, self.columns[cells], self.size)

    def multiplied(self, matrix: Sparse, partners: Mapping[str, Array], rows: Selection) -> Sparse:
        """From the functions' values in some rows of the data to the regressors."""
        if self.times is None:
            return matrix
        return sparse.csr_array(matrix.multiply(partners[self.times][0, rows, None]))
