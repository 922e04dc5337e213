"""t and Wald tests of linear restrictions: statsmodels' results, with a summary in every format."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.stats.contrast import ContrastResults

from unifinf._checks import check_share, listing
from unifinf._linalg import scaled_eigh
from unifinf._typing import Array
from unifinf.report.summary import Summarized, Summary, Table, coefficient_table, number


@dataclass(frozen=True)
class Restrictions:
    """Combinations of the coefficients, their values under the null, and their covariance."""

    effect: Array
    target: Array
    cov: Array
    words: list[str]

    @classmethod
    def of(cls, r_matrix: object, params: pd.Series, cov: Array) -> "Restrictions":
        try:
            constraint = patsy.DesignInfo(list(params.index)).linear_constraint(r_matrix)
        except (patsy.PatsyError, ValueError) as error:
            raise ValueError(
                f"Cannot read the restriction: {error}\nThe coefficients are {listing(params.index, 30)}."
            ) from error
        matrix, target = constraint.coefs, constraint.constants.ravel()
        words = [f"{_combination(row, params.index)} = {value + 0:g}" for row, value in zip(matrix, target)]
        return cls(matrix @ params.to_numpy(), target, matrix @ cov @ matrix.T, words)


def _combination(weights: Array, names: pd.Index) -> str:
    terms = [
        ("- " if weight < 0 else "+ ") + (name if abs(weight) == 1 else f"{abs(weight):g} {name}")
        for weight, name in zip(weights, names)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ")


class Contrasts(Summarized, ContrastResults):
    """The result of a test of linear restrictions."""

    def __init__(self, words: list[str], **results: Any) -> None:
        super().__init__(**results)
        self._words = words

    def summary(
        self, xname: Sequence[str] | None = None, alpha: float = 0.05, title: str | None = None
    ) -> Summary:
        """The test as a table. `xname` names the restrictions, and `alpha` sets a t test's intervals."""
        names = self._words if xname is None else [str(name) for name in xname]
        if len(names) != len(self._words):
            raise ValueError(f"xname needs one name for each of the {len(self._words)} restrictions.")
        facts = [("Distribution", self._distribution())]
        if self.effect is not None:
            table = self._table(names, check_share("alpha", alpha))
            return Summary("Test for Constraints" if title is None else title, facts, [table])
        statistic, pvalue = np.asarray(self.statistic).item(), float(self.pvalue)
        facts = [
            ("Null", ", ".join(names)),
            *facts,
            ("Statistic", number(statistic)),
            ("P-value", f"{pvalue:.3f}"),
        ]
        return Summary("Wald Test" if title is None else title, facts, (), (), 1)

    def _distribution(self) -> str:
        if self.distribution == "norm":
            return "normal"
        return f"{self.distribution}({', '.join(f'{df:.10g}' for df in self.dist_args)})"

    def _table(self, names: list[str], alpha: float) -> Table:
        columns = zip(
            self.effect, self.sd, self.statistic, np.atleast_1d(self.pvalue), *self.conf_int(alpha).T
        )
        return coefficient_table(names, columns, alpha, use_t=self.distribution == "t")


def t_test(restrictions: Restrictions, df: float, use_t: bool) -> Contrasts:
    effect, sd = restrictions.effect, np.sqrt(np.diag(restrictions.cov))
    statistic = (effect - restrictions.target) / sd
    options = {"t": statistic} if use_t else {"statistic": statistic, "distribution": "norm"}
    return Contrasts(restrictions.words, effect=effect, sd=sd, df_denom=df, **options)


def wald_test(restrictions: Restrictions, df: float, use_f: bool, scalar: bool) -> Contrasts:
    wald, words = _wald(restrictions.effect - restrictions.target, restrictions.cov), restrictions.words
    statistic, count = wald if scalar else np.array([[wald]]), len(words)
    if use_f:
        return Contrasts(words, F=statistic / count, df_denom=df, df_num=count)
    return Contrasts(words, df_denom=count, statistic=statistic, distribution="chi2", dist_args=(count,))


def _wald(distance: Array, cov: Array) -> float:
    scale, values, vectors = scaled_eigh(cov)
    if values[0] <= 1e-12 * values[-1]:
        raise ValueError(
            "The restrictions cannot be tested jointly: some repeat others, or there are more of them than "
            "the covariance (with its number of clusters) can support. Test fewer."
        )
    return float(((distance / scale) @ vectors) ** 2 @ (1 / values))
