"""The summaries of a causality test and of its Granger regression."""

import math
from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from unifinf._typing import Facts
from unifinf.models.causality.procedure import Procedure
from unifinf.report.summary import Summary, Table, number

_STATISTICS = {"vm": "von Mises", "ks": "Kolmogorov-Smirnov"}
_FEW_EVENTS = 10
_MOST_ORDERINGS_SHOWN = 6


def row_name(outcome: str, lead: int) -> str:
    return f"{outcome}(t+{lead})" if lead else f"{outcome}(t)"


def _pvalue(value: float) -> str:
    return "n/a" if math.isnan(value) else f"{value:.4f}"


def summarize(
    tests: pd.DataFrame,
    orderings: pd.DataFrame | None,
    score: Table,
    sample_facts: Facts,
    *,
    procedure: Procedure,
    reason: str,
    link: str,
    nsims: int,
    joint_pvalue: float,
) -> Summary:
    """One row per outcome and lead, as in Angrist and Kuersteiner's Table 4; then the score."""
    facts = [
        *sample_facts,
        ("Method", procedure.method + (" (auto)" if reason else "")),
        ("Statistic", _STATISTICS[procedure.statistic]),
        ("Simulations", f"{nsims:,}"),
        *([("Joint p-value", _pvalue(joint_pvalue))] if len(tests) > 1 else []),
        ("Null", f"the policy does not affect {_tested(procedure.moment)}, given the covariates"),
    ]
    tables = [_tests_table(tests, procedure, link)]
    notes = _notes(tests, procedure, reason, link, ncovariates=len(score.rows) - 1)
    if orderings is not None and orderings.shape[1] <= _MOST_ORDERINGS_SHOWN:
        labels = [f"d{j + 1}" for j in range(orderings.shape[1])]
        rows = [[row_name(*test), *map(number, d)] for test, d in zip(tests.index, orderings.to_numpy())]
        tables.append(Table(["", *labels], rows, "The statistic in each ordering of the variables"))
        notes.append("; ".join(f"{label}: {order}" for label, order in zip(labels, orderings)) + ".")
    tables.append(replace(score, title=f"Propensity score ({link})"))
    return Summary("Policy Causality Tests", facts, tables, notes)


def _tested(moment: int | None) -> str:
    if moment is None:
        return "the outcome's distribution"
    return "the outcome's mean" if moment == 1 else f"moment {moment} of the outcome"


def _tests_table(tests: pd.DataFrame, procedure: Procedure, link: str) -> Table:
    pvalues = {"pvalue": "p-value", "bound_pvalue": "k! bound", "parametric_pvalue": f"{link} p"}
    pvalues = {column: label for column, label in pvalues.items() if column in tests}
    statistic = "md" if procedure.method == "rosenblatt" else procedure.statistic.upper()
    rows = [
        [
            row_name(*test),
            f"{row['nobs']:,.0f}",
            number(row["statistic"], 4),
            number(row["critical_value"], 4),
            *(_pvalue(row[column]) for column in pvalues),
        ]
        for test, row in tests.iterrows()
    ]
    return Table(["Future outcome", "N", statistic, "5% crit.", *pvalues.values()], rows)


def _notes(tests: pd.DataFrame, procedure: Procedure, reason: str, link: str, ncovariates: int) -> list[str]:
    notes = [f"The method is {procedure.method} because {reason}."] if reason else []
    if procedure.conditions_on_score(ncovariates):
        notes.append(f"The test conditions on the fitted score, in place of its {ncovariates} covariates.")
    if procedure.method == "rosenblatt":
        notes.append("md is the largest statistic over the k! orderings. The k! bound is conservative.")
    notes.append(f"{link} p: the parametric Sims test, of the future outcome added to the score.")
    if tests["parametric_pvalue"].isna().any():
        notes.append("n/a: the score with that outcome predicts the policy perfectly.")
    if len(tests) > 1:
        rows = "both rows" if len(tests) == 2 else f"all {len(tests)} rows"
        notes.append(f"Each row's p-value is for that row alone. The joint p-value is for {rows} together.")
    rarer = min(tests["events"].min(), (tests["nobs"] - tests["events"]).min())
    if rarer < _FEW_EVENTS:
        notes.append(f"The rarer decision is taken only {rarer} times, so only large effects can show.")
    return notes


def summarize_granger(
    facts: Facts, coefficients: pd.DataFrame, tests: Mapping[str, tuple[float, float]], df: tuple[int, int]
) -> Summary:
    """The policy's lags and the F tests, as in Angrist and Kuersteiner's Table 3."""
    lags = [
        [f"lag {lag}", number(coef, 4), number(se, 4), _pvalue(p), number(robust_se, 4), _pvalue(robust_p)]
        for lag, coef, se, p, robust_se, robust_p in coefficients.itertuples()
    ]
    joint = [[name, number(statistic), _pvalue(p)] for name, (statistic, p) in tests.items()]
    tables = [
        Table(["Policy", "coef", "std err", "p-value", "robust se", "robust p"], lags),
        Table(["All lags", f"F({df[0]}, {df[1]})", "p-value"], joint),
    ]
    note = (
        "Robust: White's covariance (HC1). With few events it is too small, and its tests reject too often."
    )
    return Summary("Granger Causality Test", facts, tables, [note], _columns=1)
