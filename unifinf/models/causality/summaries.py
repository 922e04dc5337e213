"""The summary of a causality test, laid out as Table 4 of Angrist and Kuersteiner (2004)."""

from dataclasses import replace

import pandas as pd

from unifinf.data.sample import sample_facts
from unifinf.models.causality.policy_data import PolicyData
from unifinf.models.causality.procedure import CausalityFit, Procedure
from unifinf.report.summary import Summary, Table, number, pvalue

_STATISTICS = {"vm": "von Mises", "ks": "Kolmogorov-Smirnov"}
# A note warns of low power if the policy happens, or fails to, in fewer periods than this.
_FEW_EVENTS = 10
_MOST_ORDERINGS_SHOWN = 6


def row_name(outcome: str, lead: int) -> str:
    return f"{outcome}(t+{lead})" if lead else f"{outcome}(t)"


def summarize(data: PolicyData, link: str, fit: CausalityFit, tests: pd.DataFrame, score: Table) -> Summary:
    """The tests, indexed by outcome and lead, followed by the table of the score's coefficients."""
    procedure, (_, nobs, *sample) = fit.procedure, sample_facts(data.sample)
    facts = [
        ("Policy", data.event_words),
        nobs,
        ("Events", f"{data.nevents:,}"),
        *sample,
        ("Method", procedure.method + (" (auto)" if fit.reason else "")),
        ("Statistic", _STATISTICS[procedure.statistic]),
        ("Simulations", f"{fit.nsims:,}"),
        *([("Joint p-value", pvalue(fit.evidence.joint_pvalue, 4))] if len(tests) > 1 else []),
        ("Null", f"the policy does not affect {_tested(procedure.moment)}, given the covariates"),
    ]
    tables = [_tests_table(tests, procedure, link)]
    notes = _notes(tests, procedure, fit.reason, link, ncovariates=len(score.rows) - 1)
    orderings = ordering_names(data, fit)
    if 0 < len(orderings) <= _MOST_ORDERINGS_SHOWN:
        labels = [f"d{j + 1}" for j in range(len(orderings))]
        rows = [[row_name(*test), *map(number, d)] for test, d in zip(data.tests, fit.evidence.by_ordering)]
        tables.append(Table(["", *labels], rows, "The statistic in each ordering of the variables"))
        notes.append("; ".join(f"{label}: {order}" for label, order in zip(labels, orderings)) + ".")
    tables.append(replace(score, title=f"Propensity score ({link})"))
    return Summary("Policy Causality Tests", facts, tables, notes)


def ordering_names(data: PolicyData, fit: CausalityFit) -> list[str]:
    """Each ordering of the Rosenblatt transform as its variables' names; empty for the other methods."""
    outcome = next(iter(data.outcomes)) if len(data.outcomes) == 1 else "outcome"
    names = [outcome] * (fit.procedure.moment is None) + data.sample.control_names
    return [", ".join(names[variable] for variable in order) for order in fit.evidence.orderings]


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
            *(pvalue(row[column], 4) for column in pvalues),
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
