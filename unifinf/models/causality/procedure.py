"""What to compute, the automatic choice of a method, and what each method can be run on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from unifinf._checks import listing
from unifinf._typing import Array
from unifinf.models.causality.orthants import Statistic

CausalityMethod = Literal["auto", "khmaladze", "rosenblatt", "bootstrap"]

# With more covariates than this, an orthant holds too few rows to show an effect.
MAX_COVARIATES = 2

MAX_ORDERED_VARIABLES = 5
MAX_KERNEL_ROWS = 100_000


@dataclass(frozen=True)
class Procedure:
    """What to compute."""

    method: CausalityMethod
    statistic: Statistic
    moment: int | None

    @property
    def redraws_policy(self) -> bool:
        """Whether the null is simulated by redrawing the policy, rather than by normal multipliers.

        The statistic is then divided by an estimate of its scale. The draws vary in their number of
        events, which would make the test conservative. And a policy that moves only the spread of
        the outcome changes the scale of a test of its mean.
        """
        return self.method == "bootstrap" or self.moment is not None

    def conditions_on_score(self, ncovariates: int) -> bool:
        """Whether the fitted score stands in for the covariates in the orthants."""
        return self.method == "bootstrap" and ncovariates > MAX_COVARIATES


def is_discrete(values: Array) -> bool:
    """Whether a variable takes few values, or one value in over a quarter of the rows."""
    counts = np.unique(values, return_counts=True)[1]
    return bool(counts.max() > 1 and (len(counts) <= 10 or counts.max() > len(values) / 4))


def choose_method(
    ncovariates: int, discrete_outcome: bool, moment: int | None
) -> tuple[CausalityMethod, str]:
    """The method that measured best in such designs (benchmarks/causality_methods.py), and the reason."""
    if moment is not None:
        return "bootstrap", "a moment is tested"
    if discrete_outcome:
        return "bootstrap", "an outcome is discrete"
    if ncovariates > MAX_COVARIATES:
        return "bootstrap", f"there are more than {MAX_COVARIATES} covariates"
    return "khmaladze", f"the outcome is continuous and there are at most {MAX_COVARIATES} covariates"


def check_feasible(procedure: Procedure, nobs: int, ncovariates: int, discrete: Sequence[str]) -> None:
    """Refuse a method that cannot be run on these variables."""
    nvars = ncovariates + (procedure.moment is None)
    if procedure.method != "bootstrap" and nvars == 0:
        raise ValueError(
            f"With moment={procedure.moment} and no covariates, method={procedure.method!r} has no "
            "variable to transform. Use method='bootstrap'."
        )
    if procedure.method != "rosenblatt":
        return
    if nvars > MAX_ORDERED_VARIABLES:
        raise ValueError(
            f"method='rosenblatt' would run {math.factorial(nvars):,} permutations of {nvars} variables, "
            f"and its limit is {MAX_ORDERED_VARIABLES} variables, the outcome included. "
            "Use method='bootstrap', which needs none, or fewer covariates."
        )
    if discrete:
        raise ValueError(
            f"method='rosenblatt' needs continuous variables, and these are discrete: {listing(discrete)}. "
            "Use method='bootstrap'."
        )
    if nobs > MAX_KERNEL_ROWS:
        raise ValueError(
            f"method='rosenblatt' compares every pair of periods, and {nobs:,} periods are above its limit "
            f"of {MAX_KERNEL_ROWS:,}. Use method='khmaladze' or 'bootstrap'."
        )
