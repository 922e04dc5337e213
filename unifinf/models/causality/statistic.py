"""The test statistic of one outcome at one lead, after Angrist and Kuersteiner (2004).

It is a norm of the process V(v) = sum over t of (D[t] - p[t]) 1{U[t] <= v} / sqrt(n) of their section 3,
where D is the policy, p its propensity score, and U the future outcome and the covariates. The methods
differ in how they allow for the estimation of p: "khmaladze" by equation 9, "rosenblatt" by equation 12,
and "bootstrap" by projecting the score's gradient out of the indicators.
"""

from collections.abc import Callable, Sequence

import numpy as np

from unifinf._typing import Array
from unifinf.models.causality.orthants import CubeSums, OrthantSums, grid_side, orthant_indicators
from unifinf.models.causality.procedure import Procedure, is_discrete
from unifinf.models.causality.propensity import PropensityScore
from unifinf.models.causality.transforms import Khmaladze, rosenblatt

Sums = CubeSums | OrthantSums


class LeadStatistic:
    """The statistic for one outcome at one lead, as a function of standardised policy innovations.

    The observed and the simulated innovations pass through the same steps, so the simulated null reflects
    the sample's own points, grid, ties and trimming. `progress` is called during long set-ups.
    """

    def __init__(
        self,
        procedure: Procedure,
        score: PropensityScore,
        covariates: Array,
        outcome: Array,
        progress: Callable[[], object] = lambda: None,
    ) -> None:
        self._procedure = procedure
        self._rows = rows = np.flatnonzero(~np.isnan(outcome))
        self._gradient = _orthonormal(score.gradient[rows])
        if procedure.conditions_on_score(covariates.shape[1]):
            # The sign puts the periods most likely to see the rarer decision in the most orthants.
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
        # Pairs of a transform of the innovations and the orthant sums to take of its result.
        self._transforms: list[tuple[Callable[[Array], Array], Sequence[Sums]]] = []
        if procedure.method == "rosenblatt":
            self._add_orderings(variables, weights, progress)
            return
        discrete = procedure.method == "bootstrap" and procedure.moment is None and is_discrete(outcome[rows])
        loadings = orthant_indicators(variables, discrete_first=discrete)
        loadings *= (weights * score.std[rows])[:, None]
        if procedure.method == "khmaladze":
            self._transforms.append((Khmaladze(self._gradient, variables[:, 0]), [OrthantSums(loadings)]))
        else:
            self._transforms.append((np.asarray, [OrthantSums(self._project(loadings))]))

    def __call__(self, innovations: Array) -> Array:
        """The statistic of each column of innovations, with one row per ordering (or just one)."""
        residuals = self._project(innovations[self._rows])
        values = []
        for transform, all_sums in self._transforms:
            transformed = transform(residuals)
            values += [self._norm(sums, transformed, residuals) for sums in all_sums]
        return np.array(values)

    def _add_orderings(self, variables: Array, weights: Array, progress: Callable[[], object]) -> None:
        """Set up every ordering. Those with the same first variable share one Khmaladze transform."""
        cubes = rosenblatt(variables, progress)
        side = grid_side(variables.shape[1])
        for first, scan in enumerate(variables.T):
            orderings = [order for order in cubes if order[0] == first]
            sums = [CubeSums(cubes[order], weights, side) for order in orderings]
            self._transforms.append((Khmaladze(self._gradient, scan), sums))
            self.orderings += orderings

    def _project(self, columns: Array) -> Array:
        """Project the score's gradient out of the columns in place, as estimating the score does to D - p."""
        columns -= self._gradient @ (self._gradient.T @ columns)
        return columns

    def _norm(self, sums: Sums, transformed: Array, residuals: Array) -> Array:
        """The von Mises or the Kolmogorov-Smirnov statistic of each column (equations 13 and 14)."""
        process = sums(transformed)
        if self._procedure.redraws_policy:
            scale = np.sqrt(sums.mean_square @ residuals**2)
            process /= np.where(scale > 0, scale, 1)
        if self._procedure.statistic == "vm":
            return np.einsum("gb,gb->b", process, process) / len(process)
        return np.maximum(process.max(axis=0), -process.min(axis=0))


def _moment_marks(outcome: Array, regressors: Array, moment: int) -> Array:
    """What multiplies each innovation in a test of a moment: a power of the outcome, at unit variance.

    The score's regressors are partialled out before and after the power is taken. Under the null any
    function of the covariates may be subtracted, and leaving it in would only add noise.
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
    """An orthonormal basis of the columns' span. On a lead's rows they may be short of full rank."""
    basis, singular, _ = np.linalg.svd(columns, full_matrices=False)
    return basis[:, singular > 1e-10 * singular[0]]
