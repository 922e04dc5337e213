"""Arellano and Bond's (1991) test for serial correlation, and Hansen's (1982) test of the instruments."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from unifinf._linalg import inverse_root
from unifinf._typing import Array
from unifinf.estimators.estimate import Estimate
from unifinf.models.panel.panel_problem import PanelProblem
from unifinf.report.summary import Summarized, Summary, Table, pvalue
from unifinf.rows.blocks import only_block


class Untestable(ValueError):
    """The panel or the estimator leaves nothing to test."""


@dataclass(frozen=True, repr=False)
class MomentTest(Summarized):
    """A test of a dynamic panel's assumptions.

    Attributes
    ----------
    statistic : float
        Standard normal under the null if `df` is None, and otherwise chi-squared.
    pvalue : float
    df : int or None
    name, null : str
        The test and its null hypothesis in words.
    """

    statistic: float
    pvalue: float
    df: int | None
    name: str
    null: str

    def summary(self) -> Summary:
        """The null hypothesis and the evidence, as a table.

        Examples
        --------
        >>> import numpy as np, statsmodels.api as sm, unifinf as uif
        >>> firms = sm.datasets.grunfeld.load_pandas().data.set_index(["firm", "year"])
        >>> res = uif.panel("invest ~ lag(invest) + value", np.log(firms), time_effects=True).fit()
        >>> "no correlation of order 2" in res.serial_test().summary().as_text()
        True
        """
        return Summary("Specification Test", [("Null", self.null)], [tests_table([self])], _columns=1)


def tests_table(tests: list[MomentTest]) -> Table:
    rows = [
        [t.name, "z" if t.df is None else f"chi2({t.df})", f"{t.statistic:.3f}", pvalue(t.pvalue)]
        for t in tests
    ]
    return Table(["Specification test", "law", "statistic", "p-value"], rows)


def serial_correlation(problem: PanelProblem, fit: Estimate, influences: Array, order: int) -> MomentTest:
    """Arellano and Bond's m statistic. `influences` has each entity's part in the coefficients' error."""
    block, previous = only_block(fit.blocks), problem.previous
    then = problem.earlier(order) if order < problem.time.max() else np.full(problem.nobs, -1)
    rows = np.flatnonzero((previous >= 0) & (then >= 0) & (previous[then] >= 0))
    if len(np.unique(problem.entity[rows])) < 2:
        raise Untestable(
            f"The AR({order}) test needs entities with {order + 2} consecutive periods after lags are taken."
        )
    _require_noise(problem, fit)
    changes = block.resid - block.resid[previous]
    earlier, in_levels = changes[then[rows]], np.zeros(problem.nobs)
    sums = np.bincount(problem.entity[rows], changes[rows] * earlier, len(influences))
    in_levels[rows] += earlier
    in_levels[previous[rows]] -= earlier
    z = float(sums.sum() / np.linalg.norm(sums - influences @ block.design.project(in_levels)))
    null = f"the differenced errors have no correlation of order {order}"
    return MomentTest(z, float(2 * special.ndtr(-abs(z))), None, f"Arellano-Bond AR({order})", null)


def _require_noise(problem: PanelProblem, fit: Estimate) -> None:
    if fit.ssr <= 1e-18 * problem.scaling.y_squares:
        raise Untestable("The fit is exact, so there are no errors to test.")


class MomentConditions(NamedTuple):
    """Moment conditions at a consistent estimate."""

    by_entity: Array  # with a column for each condition
    jacobian: Array  # how fast their totals fall with the coefficients
    scale: Array  # the size of each coefficient's regressor, against which a slope counts as rounding error


def hansen(problem: PanelProblem, fit: Estimate, moments: MomentConditions) -> MomentTest:
    """The least value of the two-step GMM objective, with weights that are clustered by entity."""
    _require_noise(problem, fit)
    root = inverse_root(moments.by_entity.T @ moments.by_entity)
    if root.shape[1] >= len(moments.by_entity) - 1:
        raise Untestable(
            f"Hansen's test needs more entities than instruments, and has {len(moments.by_entity):,}."
        )
    spare = linalg.null_space(moments.jacobian.T @ root / moments.scale[:, None], 1e-9)
    if (df := spare.shape[1]) == 0:
        raise Untestable("Hansen's test needs more instruments than coefficients. Each is used to fit one.")
    statistic = float(np.sum((moments.by_entity.sum(axis=0) @ root @ spare) ** 2))
    return MomentTest(
        statistic, float(special.chdtrc(df, statistic)), df, "Hansen J", "all the instruments are valid"
    )
