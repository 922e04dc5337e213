"""The variables of a panel that are exact linear functions of the outcome's past, found by their values."""

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from typing import Literal, NamedTuple, get_args

import numpy as np

from unifinf._typing import Array
from unifinf.data.formulas.expressions import names_in
from unifinf.data.formulas.parsing import parse_formula
from unifinf.data.sample import Sample
from unifinf.models.panel.panel_problem import PanelProblem
from unifinf.models.panel.roles import Roles, as_roles, has_lag, regressors

_DEEPEST = 13  # a year of months, and its change
_SCREENED_ROWS, _FEWEST_PAIRS = 500, 4
_ROUNDING = 1e-8  # the share of variance that an exact relation may leave

Relation = Literal["same", "change", "level"]


class Lag(NamedTuple):
    """A variable that is `slope` times the outcome `steps` periods back, or times the outcome's change then.

    In the relation "level" it is the variable's change that equals the outcome, as in diff(y) ~ lag(y).
    """

    regressor: int
    values: Array
    relation: Relation
    steps: int
    slope: float

    def response(self, length: int) -> Array:
        """How the variable moves 0, 1, ... periods after the outcome is one higher for one period."""
        since = np.arange(length) - self.steps
        paths = {"same": since == 0, "change": 1.0 * (since == 0) - (since == 1), "level": since >= 0}
        return self.slope * paths[self.relation]


@dataclass(frozen=True, eq=False)
class OutcomeLags:
    """With `theta` their coefficients, the lags make the outcome a linear autoregression."""

    lags: list[Lag]
    readers: Roles  # the regressors that read the outcome's past, in any form

    @classmethod
    def of(cls, sample: Sample, problem: PanelProblem) -> "OutcomeLags":
        every, previous = regressors(sample), np.append(problem.previous, -1)
        lags = [
            Lag(number, values, *relation)
            for number, each in enumerate(every)
            for values in each.values[:, problem.rows.order]
            if (relation := _relation(values, problem.rows.y, previous))
        ]
        linear = {lag.regressor for lag in lags}
        # A lag that was made by hand is a variable of its own, which other terms may read too.
        by_hand = {
            name
            for each in (every[number] for number in linear)
            if not has_lag(each) and len(each.variables) == 1
            for name in each.variables
        }
        of_outcome = names_in(parse_formula(sample.formula).outcome)[0]
        flags = (
            number in linear or bool(each.variables & (by_hand | of_outcome if has_lag(each) else by_hand))
            for number, each in enumerate(every)
        )
        return cls(lags, as_roles(sample, flags))

    @property
    def is_integrated(self) -> bool:
        """Whether the outcome is the change of a level that is among the lags."""
        return any(lag.relation == "level" for lag in self.lags)

    @cached_property
    def loadings(self) -> Array:
        """The persistence is `is_integrated` plus these times theta. At 1 there is a unit root.

        Beside a lagged level, lagged changes add nothing to it, as in a Dickey-Fuller regression.
        """
        counted = "level" if self.is_integrated else "same"
        return np.array([lag.slope * (lag.relation == counted) for lag in self.lags])

    def responses(self, length: int) -> Array:
        return np.array([lag.response(length) for lag in self.lags])


def _relation(values: Array, y: Array, previous: Array) -> tuple[Relation, int, float] | None:
    """The relation that holds on all rows. A few rows, spread over the sample, rule out the others."""
    values, y, rows = np.append(values, np.nan), np.append(y, np.nan), np.arange(len(y))

    def slope(relation: Relation, steps: int, now: Array) -> float:
        then = reduce(lambda rows, _: previous[rows], range(steps), now)
        variable = values[now] - values[previous[now]] if relation == "level" else values[now]
        return _exact_slope(variable, y[then] - y[previous[then]] if relation == "change" else y[then])

    few = rows[:: -(-len(rows) // _SCREENED_ROWS)]
    for steps, relation in product(range(1, _DEEPEST + 1), get_args(Relation)):
        if slope(relation, steps, few) and (found := slope(relation, steps, rows)):
            return relation, steps, found
    return None


def _exact_slope(variable: Array, source: Array) -> float:
    """The slope if the variable is a straight line in the source where both are known, and otherwise 0."""
    known = ~np.isnan(variable + source)
    variable, source = variable[known], source[known]
    if len(source) < _FEWEST_PAIRS or np.ptp(source) == 0 or np.ptp(variable) == 0:
        return 0.0
    variable, source = variable - variable.mean(), source - source.mean()
    slope = float(variable @ source / (source @ source))
    return slope if np.sum((variable - slope * source) ** 2) <= _ROUNDING * (variable @ variable) else 0.0
