"""The two-stage estimator in first differences (Lee, section 4.2), for short panels.

Equation 17 weights the differenced equations by the inverse of their covariance. That pairs each
instrument with earlier errors, on which it depends, so the estimator is inconsistent. Here that
covariance weights the moments instead, as in the first step of Arellano and Bond (1991).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy import linalg

from unifinf._checks import check_size
from unifinf._linalg import dense, diagonal_scale, indicator, inverse_root
from unifinf._typing import Array, Matrix
from unifinf.basis import partition
from unifinf.basis.family import GroupedBasis
from unifinf.basis.line import Spline
from unifinf.basis.marginal import SortedValues
from unifinf.basis.product import TensorProduct
from unifinf.basis.terms import Term
from unifinf.estimators.estimate import Estimate
from unifinf.estimators.identification import inverse_on
from unifinf.estimators.two_stage import FirstStage, TwoStageEstimate
from unifinf.exceptions import Unidentified
from unifinf.models.panel.level import AverageEffect
from unifinf.models.panel.panel_problem import PanelProblem
from unifinf.models.panel.roles import Roles
from unifinf.models.panel.specification import MomentConditions
from unifinf.rows.blocks import add, only_block

# The lags of each regressor that serve as its instruments, however long the panel.
DEPTH = 3
WEAK = 10.0
_BLOCK_ELEMENTS = 2**18


@dataclass(frozen=True)
class Instruments:
    """Which regressors need instruments, and the outside ones, with a row each."""

    dynamic: Roles
    endogenous: Roles
    outside: Array

    def first_valid_lag(self, dynamic: bool, endogenous: bool) -> int | None:
        """The first lag of a regressor that is unrelated to the differenced error, if its lags are used."""
        if endogenous:
            return 2 if dynamic or len(self.outside) == 0 else None
        return 1 if dynamic else None

    @property
    def has_products(self) -> bool:
        """Whether a regressor combines a lag with an endogenous variable, as lag(y):x does."""
        return any(map(all, zip(self.dynamic.flags, self.endogenous.flags)))


class _InstrumentSums(NamedTuple):
    """Sums over the differenced equations. The first instruments are the dummies of the periods."""

    instruments: Array
    in_levels: Array  # the same, weighted by the covariance of differenced white noise
    cross: Array
    regressors: Array


def arellano_bond(
    problem: PanelProblem, given: Instruments, within: Estimate, terms: Sequence[Term]
) -> tuple[Array, FirstStage]:
    """The best combination of the instruments for each coefficient, carried back to the rows in levels."""
    level, equations = AverageEffect(problem, within), _Differences(problem, terms, given)
    sums = equations.moments()
    root = inverse_root(sums.in_levels)
    moments = _less_projection(root.T @ sums.cross, root.T @ sums.instruments[:, : equations.nperiods])
    gram = moments.T @ moments + level.means.T * level.sizes @ level.means
    free = np.flatnonzero(np.diag(within.bread))
    bread = inverse_on(gram, free, np.sqrt(np.diag(within.hessian)), _too_few)
    first_stage = _first_stage(sums, equations.nperiods, len(equations.rows))
    weights, mixing = level.no_weights(problem.nobs), root @ moments @ bread
    for run in equations.runs:
        in_differences = equations.instruments(run) @ mixing
        weights[equations.rows[run]] += in_differences
        weights[equations.earlier[1, run]] -= in_differences
    return level.impose(weights), first_stage


def moment_conditions(
    problem: PanelProblem, given: Instruments, fit: TwoStageEstimate, terms: Sequence[Term]
) -> MomentConditions:
    """The instruments times the differenced residuals, with any period effects as further coefficients."""
    equations = _Differences(problem, terms, given)
    sums, resid = equations.moments(), only_block(fit.blocks).resid
    errors, periods = (
        resid[equations.rows] - resid[equations.earlier[1]],
        sums.instruments[:, : equations.nperiods],
    )
    if equations.nperiods:  # the residuals are net of the within estimates of these, not of this estimator's
        root = inverse_root(sums.in_levels)
        total = sum(errors[run] @ equations.instruments(run) for run in equations.runs)
        errors -= np.linalg.lstsq(root.T @ periods, total @ root, rcond=None)[0][equations.periods]
    entity, by_entity = problem.entity[equations.rows], np.zeros((len(problem.lengths), len(periods)))
    for run in equations.runs:
        first, last = entity[run][[0, -1]]
        summing = indicator(entity[run] - first, last + 1 - first, errors[run])
        by_entity[first : last + 1] += summing @ equations.instruments(run)
    scale = np.r_[np.sqrt(np.diag(periods)), diagonal_scale(fit.least_squares.hessian)]
    return MomentConditions(by_entity, np.hstack([periods, sums.cross]), scale)


def _too_few(column: int) -> str:
    return (
        "The instruments do not identify the model. Each endogenous regressor needs an outside instrument "
        "or two earlier periods, and an endogenous curve needs instruments with many values. Add "
        "instruments=, or use fewer bins or a lower degree."
    )


class _Differences:
    """One equation for each row whose entity is also observed in the period before, in time order."""

    def __init__(self, problem: PanelProblem, terms: Sequence[Term], given: Instruments) -> None:
        self.problem, self.terms, self.given = problem, terms, given
        self.rows = problem.in_time_order[problem.earlier(1)[problem.in_time_order] >= 0]
        self.earlier = np.array([problem.earlier(lag)[self.rows] for lag in range(DEPTH + 2)])
        periods, self.periods = np.unique(problem.time[self.rows], return_inverse=True)
        self.nperiods = len(periods) if len(problem.effect_names) > 1 else 0
        self.widths = [term.family.size for term in terms] + [1] * len(problem.control_names)

    @cached_property
    def values(self) -> Array:
        """The regressors, then the outside instruments. The last row, which -1 picks, is zero."""
        rows = self.problem.rows
        parts = [*self.problem.raw_regressors(self.terms), *self._outside()]
        starts = np.cumsum([0] + [part.shape[1] for part in parts])
        check_size("The instruments", len(rows) * starts[-1], "Use fewer bins or instruments.")
        values = np.zeros((len(rows) + 1, starts[-1]))
        for part, start, stop in zip(parts, starts, starts[1:]):
            values[:-1, start:stop] = dense(part)
        return values

    def _outside(self) -> Iterator[Matrix]:
        """Each outside instrument, and for endogenous curves a spline in it with as many terms as they."""
        curves = [number for number, flag in enumerate(self.given.endogenous.terms) if flag]
        for values in self.given.outside:
            yield (values - values.mean())[:, None]
            for number in curves if np.ptp(values) else ():
                term = self.terms[number]
                bins = partition.quantile(SortedValues("", values), max(term.bases[0].size - 3, 1))
                family = GroupedBasis([TensorProduct([Spline(bins.knots, 3, 3)])] * len(term.bases))
                yield family.matrix(values[None], self.problem.rows.by[number], (0,))

    @cached_property
    def _uses(self) -> tuple[Array, list[Array]]:
        """The columns that are their own instruments, and for each lag those whose levels serve."""
        given, exogenous = self.given, list[int]()
        by_lag: list[list[int]] = [[] for _ in self.earlier]
        starts = np.cumsum([0, *self.widths])
        for start, stop, *roles in zip(starts, starts[1:], given.dynamic.flags, given.endogenous.flags):
            if (first := given.first_valid_lag(*roles)) is not None:
                for columns in by_lag[first : first + DEPTH]:
                    columns += range(start, stop)
            elif not any(roles):
                exogenous += range(start, stop)
        for columns in by_lag[:2]:
            columns += range(starts[-1], self.values.shape[1])
        return np.array(exogenous, dtype=int), [np.array(columns, dtype=int) for columns in by_lag]

    @cached_property
    def _multipliers(self) -> Array:
        """The variables of the predetermined regressors, a period back, to multiply outside instruments by.

        The instruments alone say little of a product such as lag(y):x.
        """
        given, problem = self.given, self.problem
        if not (given.has_products and len(given.outside)):
            return np.zeros((len(self.rows), 0))
        roles = zip(
            [*problem.rows.x, *problem.raw_controls()[:, None]], given.dynamic.flags, given.endogenous.flags
        )
        lags = [
            row - row.mean() for x, dynamic, endogenous in roles if dynamic and not endogenous for row in x
        ]
        return np.reshape(lags, (-1, problem.nobs)).T[self.earlier[1]]

    def _products(self, run: slice) -> list[Array]:
        if self._multipliers.size == 0:
            return []
        return [
            (values[rows] - values.mean())[:, None] * self._multipliers[run]
            for values in self.given.outside
            for rows in self.earlier[:2, run]
        ]

    @cached_property
    def runs(self) -> list[slice]:
        count = self.instruments(slice(0, 1)).shape[1]
        check_size("The instruments", 8 * count**2, "Use fewer bins, or method='within'.")
        step = max(_BLOCK_ELEMENTS // count, 1024)
        return [slice(start, start + step) for start in range(0, len(self.rows), step)]

    def differences(self, run: slice) -> Array:
        return self.values[self.rows[run]] - self.values[self.earlier[1, run]]

    def instruments(self, run: slice) -> Array:
        exogenous, by_lag = self._uses
        parts = [self.periods[run, None] == np.arange(self.nperiods), self.differences(run)[:, exogenous]]
        parts += [self.values[rows][:, used] for rows, used in zip(self.earlier[:, run], by_lag) if len(used)]
        return np.hstack(parts + self._products(run))

    def moments(self) -> _InstrumentSums:
        squares, neighbours, cross, regressors = reduce(add, map(self._sums, self.runs))
        scaled = self.problem.to_raw(sum(self.widths))
        in_levels = 2 * squares - neighbours - neighbours.T
        return _InstrumentSums(squares, in_levels, cross @ scaled, scaled.T @ regressors @ scaled)

    def _sums(self, run: slice) -> tuple[Array, ...]:
        changes, longer = self.differences(run)[:, : sum(self.widths)], slice(run.start, run.stop + 1)
        with_next = self.instruments(longer)
        own, follows = with_next[: len(changes)], self.earlier[1, longer][1:] == self.rows[longer][:-1]
        return (
            own.T @ own,
            with_next[:-1].T @ (with_next[1:] * follows[:, None]),
            own.T @ changes,
            changes.T @ changes,
        )


def _less_projection(values: Array, on: Array) -> Array:
    basis = on @ inverse_root(on.T @ on)
    return values - basis @ (basis.T @ values)


def _first_stage(sums: _InstrumentSums, nperiods: int, nrows: int) -> FirstStage:
    """Cragg and Donald's (1993) statistic, over the instruments that the other regressors leave spare."""
    root = inverse_root(sums.instruments)
    if (spare_rows := nrows - root.shape[1]) < 1:
        raise Unidentified(
            f"The instruments fit all {nrows:,} differenced rows exactly. Use fewer bins or a lower degree."
        )
    by_period = sums.cross[:nperiods] / np.sqrt(np.diag(sums.instruments)[:nperiods, None])
    explained, of_periods = root.T @ sums.cross, by_period.T @ by_period
    whitening = inverse_root(sums.regressors - of_periods)
    shares = linalg.eigvalsh(whitening.T @ (explained.T @ explained - of_periods) @ whitening)
    share, count = float(np.clip(shares[0], 0, 1 - 1e-12)), root.shape[1] - nperiods
    return FirstStage(count, spare_rows * share / (1 - share) / max(count - len(shares) + 1, 1))
