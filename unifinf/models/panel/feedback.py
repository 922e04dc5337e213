"""Which regressors respond to past errors, and so are predetermined rather than strictly exogenous.

If a regressor is strictly exogenous, its coming changes are unrelated to the error. The power of that test
grows as the root of N T, and the harm of overlooked feedback as the root of N / T, so feedback that
escapes the test does little harm.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from unifinf._typing import Array
from unifinf.estimators.estimate import Estimate
from unifinf.models.panel.panel_problem import PanelProblem
from unifinf.rows.blocks import only_block

_LEVEL = 0.01  # of all the tests together
_LEADS = 2


def responds(
    problem: PanelProblem, fit: Estimate, influences: Array, regressors: Sequence[Array]
) -> list[bool]:
    """For each regressor, given with a row for each variable, which `fit` takes as strictly exogenous."""
    critical = -special.ndtri(_LEVEL / (2 * _LEADS * sum(map(len, regressors))))
    following, rows = np.arange(problem.nobs), problem.in_time_order
    continues = problem.places[rows[1:]] > 0
    following[rows[:-1][continues]] = rows[1:][continues]  # an entity's last row follows itself
    leads, block = [following, following[following]], only_block(fit.blocks)

    def statistics(values: Array) -> Array:
        changes = problem.within(np.column_stack([row[later] - row for row in values for later in leads]))
        plain = problem.by_entity(changes, block.resid)
        sums = plain - influences @ block.design.project(changes.T)
        # The coming changes of a period's dummy are themselves regressors, which leaves nothing to test.
        noise = np.linalg.norm(sums, axis=0) + 1e-6 * np.std(block.resid) * np.linalg.norm(
            values - values.mean()
        )
        return plain.sum(axis=0) / np.maximum(noise, np.finfo(float).tiny)

    return [bool(np.abs(statistics(values)).max() > critical) for values in regressors]
