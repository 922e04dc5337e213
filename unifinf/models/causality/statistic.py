"""The test statistic of one outcome at one lead, by any of the three methods."""

from collections.abc import Callable, Sequence

import numpy as np

from unifinf._typing import Array
from unifinf.models.causality.orthants import CubeSums, OrthantSums, grid_side, norm, orthant_indicators
from unifinf.models.causality.procedure import Procedure, is_discrete
from unifinf.models.causality.propensity import Score
from unifinf.models.causality.transforms import Khmaladze, rosenblatt

Sums = CubeSums | OrthantSums


class LeadStatistic:
    """The statistic for one outcome at one lead, as a function of standardized policy surprises.

    The observed and the simulated surprises pass through the same steps, so the simulated null
    reflects the sample's own points, grid, ties and trimming.
    """

    def __init__(
        self,
        procedure: Procedure,
        score: Score,
        covariates: Array,
        outcome: Array,
        tick: Callable[[], object] = lambda: None,
    ) -> None:
        self._procedure = procedure
        self._rows = rows = np.flatnonzero(~np.isnan(outcome))
        self._directions = _orthonormal(score.directions[rows])
        if procedure.conditions_on_score(covariates.shape[1]):
            # Orthants open towards the rarer decision, whose few periods carry the evidence.
            covariates = score.index[:, None] * (-1 if score.policy.mean() <= 0.5 else 1)
        variables, marks = covariates[rows], np.ones(len(rows))
        if procedure.moment is None:
            variables = np.column_stack([outcome[rows], variables])
        else:
            # The outcome stays out of the orthants, and so out of the Khmaladze transform, which
            # would otherwise pick up changes anywhere in its distribution.
            marks = _moment_marks(outcome[rows], score.basis[rows], procedure.moment)
        weights = marks / np.sqrt(len(rows))
        self.orderings: list[tuple[int, ...]] = []
        # Each transform of the surprises, with the sums that are taken of its result.
        self._stages: list[tuple[Callable[[Array], Array], Sequence[Sums]]] = []
        if procedure.method == "rosenblatt":
            self._add_orderings(variables, weights, tick)
            return
        redraws_distribution = procedure.method == "bootstrap" and procedure.moment is None
        loadings = orthant_indicators(variables, redraws_distribution and is_discrete(outcome[rows]))
        loadings *= (weights * score.std[rows])[:, None]
        if procedure.method == "khmaladze":
            self._stages.append((Khmaladze(self._directions, variables[:, 0]), [OrthantSums(loadings)]))
        else:
            self._stages.append((np.asarray, [OrthantSums(self._project(loadings))]))

    def __call__(self, surprises: Array) -> Array:
        """The statistic of each column of surprises, with one row per ordering (or just one)."""
        residuals = self._project(surprises[self._rows])
        values = []
        for transform, all_sums in self._stages:
            transformed = transform(residuals)
            values += [self._norm(sums, transformed, residuals) for sums in all_sums]
        return np.array(values)

    def _add_orderings(self, variables: Array, weights: Array, tick: Callable[[], object]) -> None:
        cubes = rosenblatt(variables, tick)
        side = grid_side(variables.shape[1])
        for first, scan in enumerate(variables.T):
            orderings = [order for order in cubes if order[0] == first]
            sums = [CubeSums(cubes[order], weights, side) for order in orderings]
            self._stages.append((Khmaladze(self._directions, scan), sums))
            self.orderings += orderings

    def _project(self, columns: Array) -> Array:
        """Remove the score's directions in place, as its estimation does from the observed surprises."""
        columns -= self._directions @ (self._directions.T @ columns)
        return columns

    def _norm(self, sums: Sums, transformed: Array, residuals: Array) -> Array:
        process = sums(transformed)
        if self._procedure.redraws_policy:
            scale = np.sqrt(sums.mean_square @ residuals**2)
            process /= np.where(scale > 0, scale, 1)
        return norm(process, self._procedure.statistic)


def _moment_marks(outcome: Array, regressors: Array, moment: int) -> Array:
    """A power of the outcome, net of what the score's regressors predict, at unit variance.

    Any function of the covariates may be subtracted under the null. Left in, it only adds noise.
    """
    basis = _orthonormal(regressors)
    residual = outcome - outcome.mean()
    residual -= basis @ (basis.T @ residual)
    power = (residual / residual.std()) ** moment
    power -= basis @ (basis.T @ power)
    if power.std() < 1e-9:
        raise ValueError(f"With moment={moment} the outcome's power is constant. Use moment=1 or None.")
    return power / power.std()


def _orthonormal(columns: Array) -> Array:
    """A basis of the columns' span, which a lead's rows may leave short of full rank."""
    basis, singular, _ = np.linalg.svd(columns, full_matrices=False)
    return basis[:, singular > 1e-10 * singular[0]]
