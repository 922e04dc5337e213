"""Two-stage least squares in forward orthogonal deviations (Arellano and Bover 1995).

A row less the mean of its entity's later rows has no effect and no earlier error, so whatever is known in
that row's period is a valid instrument. Each predetermined regressor gets two, however long the panel:
its distance from its mean so far, which makes the estimator efficient in long panels (Hayakawa 2009), and
that mean over the number of rows behind it, which matters in the first few periods.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg

from unifinf._checks import check_size
from unifinf._linalg import dense, inverse_root
from unifinf._typing import Array
from unifinf.basis.terms import Term
from unifinf.estimators.estimate import Estimate
from unifinf.estimators.identification import inverse_on
from unifinf.estimators.two_stage import FirstStage
from unifinf.models.panel.level import AverageEffect
from unifinf.models.panel.panel_problem import PanelProblem

_BLOCK_ELEMENTS = 2**20


class ForwardDeviations:
    """The instruments, carried back to the rows in levels. `predetermined` has a flag for each column."""

    def __init__(
        self, problem: PanelProblem, within: Estimate, terms: Sequence[Term], predetermined: Array
    ) -> None:
        self.problem, self.within, self.predetermined = problem, within, predetermined
        size, nexogenous = len(predetermined), int(np.count_nonzero(~predetermined))
        check_size("The instruments", problem.nobs * (2 * size - nexogenous), "Use fewer bins or controls.")
        raw = np.hstack([dense(part) for part in problem.raw_regressors(terms)])
        sizes = np.sqrt(np.einsum("ij,ij->j", raw, raw))
        raw -= raw.mean(axis=0)
        self.instruments = np.empty((problem.nobs, 2 * size - nexogenous))
        for rows in problem.histories:
            matrices = _instrument_matrices(rows.shape[1])
            for some in np.array_split(rows, -(-rows.size * size // _BLOCK_ELEMENTS)):
                values = raw[some][..., predetermined]
                self.instruments[some, nexogenous:] = np.concatenate([m @ values for m in matrices], axis=2)
        if len(problem.effect_names) > 1:
            problem.within(self.instruments[:, nexogenous:])
        self.regressors = problem.within(raw)
        self.instruments[:, :nexogenous] = self.regressors[:, ~predetermined]
        # A column that the effects absorb is left as rounding error, which must not be scaled up.
        gram = self.instruments.T @ self.instruments
        floor = 1e-4 * np.r_[sizes[~predetermined], sizes[predetermined], sizes[predetermined]]
        self.root = inverse_root(gram, scale=np.hypot(np.sqrt(np.diag(gram)), floor))
        self.to_raw = problem.to_raw(size)

    @cached_property
    def cross(self) -> Array:
        """The products of the orthonormal instruments with the regressors."""
        return self.root.T @ (self.instruments.T @ self.regressors) @ self.to_raw

    def weights(self) -> Array:
        """The weight of each row in each coefficient."""
        level, within = AverageEffect(self.problem, self.within), self.within
        gram = self.cross.T @ self.cross + level.means.T * level.sizes @ level.means
        bread = inverse_on(
            gram, np.flatnonzero(np.diag(within.bread)), np.sqrt(np.diag(within.hessian)), _weak
        )
        return level.impose(self.instruments @ (self.root @ self.cross @ bread))

    def first_stage(self, known: Array | None) -> FirstStage:
        """Cragg and Donald's (1993) statistic, if the combination `known` of the coefficients is given."""
        count, regressors = (
            len(self.cross),
            self.to_raw.T @ (self.regressors.T @ self.regressors) @ self.to_raw,
        )
        whitening = inverse_root(regressors, scale=np.sqrt(np.diag(self.within.hessian)))
        if known is not None:
            whitening = whitening @ linalg.null_space((known @ whitening)[None])
        shares = linalg.svdvals(self.cross @ whitening) ** 2 if whitening.size else np.ones(1)
        if (share := shares.min()) > 1 - 1e-8:
            return FirstStage(count, np.inf)
        spare_rows = max(self.within.df_resid + len(shares) - count, 0)
        return FirstStage(count, spare_rows * share / (1 - share) / max(count - len(shares) + 1, 1))


def _instrument_matrices(length: int) -> tuple[Array, Array]:
    """What turns an entity's values of a regressor into each of its two instruments, in levels."""
    so_far, identity = np.arange(1, length + 1)[:, None], np.eye(length)
    later = length - so_far
    mean_so_far = np.tri(length) / so_far
    # The deviations and their instruments each have the factor sqrt(later / (later + 1)).
    deviations = (identity - (1 - np.tri(length)) / np.maximum(later, 1)) * later / (later + 1)
    return deviations.T @ (identity - mean_so_far), deviations.T @ (mean_so_far / so_far)


def _weak(column: int) -> str:
    return (
        "The regressors' past values do not identify the model. Use fewer bins or a lower degree, or "
        "method='within'."
    )
