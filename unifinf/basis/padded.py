"""A basis of low degree in the place of a higher one, for a group with too few values for that."""

import numpy as np

from unifinf._typing import Array
from unifinf.basis.line import BinNumbers, UnivariateBasis


class Padded(UnivariateBasis):
    """All groups need equally many functions in a bin, so the first is repeated with values of zero."""

    def __init__(self, own: UnivariateBasis, wanted: UnivariateBasis, where: str) -> None:
        self._own, self._where = own, where
        self._spare = wanted.columns.shape[1] - own.columns.shape[1]
        self.knots, self.degree, self.constant = own.knots, wanted.degree, own.constant
        self.columns = np.pad(own.columns, ((0, 0), (self._spare, 0)), "edge")

    def values(self, x: Array, bins: BinNumbers, deriv: int) -> Array:
        if self._own.refusal(deriv):
            raise ValueError(
                f"The curve{self._where} has too few values for derivative {deriv}. Ask for another group."
            )
        return np.pad(self._own.values(x, bins, deriv), ((self._spare, 0), (0, 0)))

    @property
    def to_public(self) -> Array:
        return self._own.to_public
