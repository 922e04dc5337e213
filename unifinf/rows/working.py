"""The regression that one step of an iteration solves."""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from unifinf._typing import Array
from unifinf.rows.binned import BinnedDesign
from unifinf.rows.pieces import Piece


class WorkingDesign(BinnedDesign):
    """The regressors of another design, with an outcome and weights that are computed piece by piece.

    Most steps need only the normal equations, and so never hold a value for each row. With
    `gives_variance`, a score's variance is its weight times its sampling weight.
    """

    is_working = True

    def __init__(
        self, raw: BinnedDesign, working: Callable[[Piece], tuple[Array, Array]], gives_variance: bool = False
    ) -> None:
        self.layout, self.rows = raw.layout, raw.rows
        self._raw, self._working, self._gives_variance = raw.original, working, gives_variance

    @property
    def original(self) -> BinnedDesign:
        return self._raw

    def pieces(self) -> Iterable[Piece]:
        return self._raw.pieces()

    def _pieces_for_one_use(self) -> Iterable[Piece]:
        return self.pieces()

    def outcome_in(self, piece: Piece) -> tuple[Array, Array | None]:
        return super().outcome_in(piece) if "y" in vars(self) else self._working(piece)

    def _of_all_rows(self, function: Callable[[Piece], Array]) -> Array:
        result = np.empty(len(self.rows))
        for piece in self.pieces():
            piece.put(result, function(piece))
        return result

    @cached_property
    def y(self) -> Array:  # type: ignore[override]
        return self._of_all_rows(lambda piece: self._working(piece)[0])

    @cached_property
    def weights(self) -> Array:  # type: ignore[override]
        return self._of_all_rows(lambda piece: self._working(piece)[1])

    def residuals(self, coefficients: Array) -> Array:
        return self._of_all_rows(lambda piece: self.outcome_in(piece)[0] - piece.times(coefficients))

    @cached_property
    def score_variance(self) -> Array | None:  # type: ignore[override]
        return self.rows.weighted(self.weights) if self._gives_variance else None
