"""Independent rows."""

from functools import partial

import numpy as np

from unifinf._typing import Array, Matrix
from unifinf.basis.terms import Term
from unifinf.covariance.dependence import Dependence
from unifinf.covariance.freedom import DegreesOfFreedom, Directions, shares_from_rows
from unifinf.covariance.influences import SetInfluences
from unifinf.covariance.leave_out import exactly_fitted_rows, unseen_noise, weighted_rows
from unifinf.covariance.sampling import Sampling
from unifinf.estimators.estimate import Estimate, FittedBlock, inflation
from unifinf.rows.blocks import InMemory, Rows, by_runs

# Up to this many rows times columns every row counts in the degrees of freedom; beyond, only those whose
# leverage is above _HEAVY_ROW.
_EXACT_ROWS = 5e5
_HEAVY_ROW = 0.006


class _Unclustered(Dependence):
    is_independent = True

    def sets(self, rows: Rows) -> tuple[Array, int]:
        return np.arange(len(rows)), len(rows)

    def influences(self, estimate: Estimate, small_sample: bool) -> SetInfluences:
        if not isinstance(estimate.blocks, InMemory):
            raise ValueError("On Dask, method='wild' needs clusters. Leave method out, or compute the frame.")
        return super().influences(estimate, small_sample)


class Homoskedastic(_Unclustered):
    """cov_type "nonrobust": errors with one variance."""

    calibration_words = "Student's t with the residual degrees of freedom"

    def pools(self, term: Term) -> bool:
        return False

    def meat(self, estimate: Estimate) -> Array:
        return estimate.scale * estimate.hessian

    def published(self, estimate: Estimate) -> Array:
        return estimate.sandwich(self.meat(estimate))

    def calibrated(self, estimate: Estimate) -> Sampling:
        return Sampling(self.published(estimate), estimate.df_resid)


class Heteroskedastic(_Unclustered):
    """cov_type "HC0" to "HC3" (MacKinnon and White 1985). The calibration is HC2, unless HC3 is asked for."""

    @property
    def calibration_words(self) -> str:
        return f"{'HC3' if self.options.kind == 'HC3' else 'HC2'}, with degrees of freedom for each x"

    def meat(self, estimate: Estimate) -> Array:
        kind = self.options.kind
        meat = estimate.blocks.sum(partial(_row_meat, {"HC2": 1, "HC3": 2}.get(kind, 0)))
        return estimate.hc1_factor * meat if kind == "HC1" else meat

    def calibrated(self, estimate: Estimate) -> Sampling:
        exact = estimate.nobs * estimate.layout.size <= _EXACT_ROWS
        least, power = -np.inf if exact else _HEAVY_ROW, 2 if self.options.kind == "HC3" else 1

        def sums(block: FittedBlock) -> tuple[tuple[Array, float, list[Array]], Matrix]:
            is_heavy = block.leverage > least
            light = float(np.linalg.norm(block.leverage[~is_heavy]) ** 2)
            regressors = weighted_rows(block, np.flatnonzero(is_heavy))
            return (_row_meat(power, block), light, exactly_fitted_rows(block)), regressors

        def shares(directions: Directions) -> Array:
            return heavy.sum(lambda regressors: shares_from_rows(directions, regressors, None))

        # The degrees of freedom will need the squared Gram matrix, which can share this pass.
        blocks = estimate.blocks
        found, _ = blocks.together(lambda: blocks.sum_and_keep(sums), lambda: estimate.squared_gram)
        (meat, light, unseen), heavy = found
        df = DegreesOfFreedom(estimate, shares, light / estimate.layout.size, unseen, exact)
        return Sampling(estimate.sandwich(meat + unseen_noise(estimate, unseen)), df)


def _row_meat(power: int, block: FittedBlock) -> Array:
    """The sum of x x' times the squared score, over a power of one less the leverage."""
    leverage = block.total_leverage if power else None

    def squares(run: slice) -> Array:
        scores = block.weights[run] * block.resid[run]
        return scores * scores if leverage is None else scores * scores * inflation(leverage[run]) ** power

    return block.design.gram(by_runs(squares, len(block.rows)))
