"""The methods of a causality test: which one runs, on what data it can, and what it returns.

Saved files hold the fields of the three classes here by name.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from unifinf._checks import listing
from unifinf._typing import Array, State

CausalityMethod = Literal["auto", "khmaladze", "rosenblatt", "bootstrap"]
Statistic = Literal["vm", "ks"]

# With more covariates than this, an orthant holds too few rows to show an effect.
MAX_COVARIATES = 2

# The Rosenblatt transform's limits: it runs k! orderings of k variables, and compares all pairs of rows.
MAX_ORDERED_VARIABLES = 5
MAX_KERNEL_ROWS = 100_000


@dataclass(frozen=True)
class Procedure:
    """The method, the statistic, and the moment of the outcome that is tested (None for its distribution)."""

    method: CausalityMethod
    statistic: Statistic
    moment: int | None

    @property
    def redraws_policy(self) -> bool:
        """Whether the null is simulated by redrawing the policy from its score, not by normal multipliers.

        The statistic is then studentised, for two reasons. The draws differ in their number of events,
        which would otherwise make the test conservative. And a policy that moves only the outcome's spread
        would otherwise change the scale of a test of its mean.
        """
        return self.method == "bootstrap" or self.moment is not None

    def conditions_on_score(self, ncovariates: int) -> bool:
        """Whether the fitted score stands in for the covariates in the orthants."""
        return self.method == "bootstrap" and ncovariates > MAX_COVARIATES


@dataclass(frozen=True)
class LeadTests:
    """The results of the tests, with one entry or row for each outcome and lead."""

    statistic: Array
    pvalue: Array
    critical_value: Array  # at 5%
    joint_pvalue: float
    orderings: list[tuple[int, ...]]  # of the variables in the Rosenblatt transform; else empty
    by_ordering: Array  # the statistic d, with a column for each ordering
    bound_pvalue: Array  # the Bonferroni bound over the k! orderings (the paper's section 5)


@dataclass(frozen=True)
class CausalityFit:
    """All that a fit computed."""

    procedure: Procedure
    evidence: LeadTests
    reason: str  # why the method was chosen; empty if the user chose it
    nsims: int
    params: Array  # of the propensity score
    sims: Array  # Sims's parametric test: a row for each outcome and lead, of coefficient and standard error

    @classmethod
    def from_state(cls, state: State) -> "CausalityFit":
        procedure, evidence = Procedure(**state["procedure"]), LeadTests(**state["evidence"])
        return cls(procedure, evidence, state["reason"], state["nsims"], state["params"], state["sims"])


def is_discrete(values: Array) -> bool:
    """True if a variable has ties, and either at most 10 values or one in over a quarter of the rows."""
    counts = np.unique(values, return_counts=True)[1]
    return bool(counts.max() > 1 and (len(counts) <= 10 or counts.max() > len(values) / 4))


def choose_method(
    ncovariates: int, discrete_outcome: bool, moment: int | None
) -> tuple[CausalityMethod, str]:
    """The method that "auto" stands for, and the reason in words.

    It is the one with the best size and power in the designs of benchmarks/causality_methods.py.
    """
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
