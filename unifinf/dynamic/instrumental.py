"""The two-stage estimator in first differences (Lee, section 4.2), for short panels.

Equation 17 weights the differenced equations by the inverse of their covariance. That pairs each
instrument with earlier errors, on which it depends, so the estimator is inconsistent. Here that
covariance weights the moments instead, as in the first step of Arellano and Bond (1991).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from unifinf._checks import check_size
from unifinf._typing import Array
from unifinf.basis import partition
from unifinf.basis.family import Family
from unifinf.basis.line import Spline
from unifinf.basis.marginal import SortedValues
from unifinf.basis.product import Product
from unifinf.dynamic.problem import PanelProblem, Roles
from unifinf.dynamic.weighted import Level, blocks, no_weights, weighted_fit
from unifinf.estimation.design import dense, indicator
from unifinf.estimation.linear import LinearFit, Unidentified, inverse_on
from unifinf.estimation.terms import Term

# The lags of each regressor that serve as its instruments, however long the panel.
DEPTH = 3
WEAK = 10.0


@dataclass(frozen=True)
class Instruments:
    """Which regressors need instruments, and the outside ones, with a row each."""

    dynamic: Roles
    endogenous: Roles
    outside: Array

    def first_valid_lag(self, dynamic: bool, endogenous: bool) -> int | None:
        """The first lag of a regressor that is unrelated to the differenced error, if its lags are used."""
        if dynamic:
            return 1
        return 2 if endogenous and len(self.outside) == 0 else None


class FirstStage(NamedTuple):
    count: int  # of linearly independent instruments
    strength: float  # the F statistic of the worst predicted combination of the regressors


def instrumental(level: Level, terms: Sequence[Term], given: Instruments) -> tuple[LinearFit, FirstStage]:
    """Two-stage least squares on the levels, with instruments that sum to zero in each entity."""
    within, equations = level.within, _Differences(level.problem, terms, given)
    regressors = equations.difference @ equations.regressors
    instruments, periods = equations.instruments(), equations.period_dummies
    check_size("The instruments", 4 * instruments.shape[1] ** 2, "Use fewer bins, or method='within'.")
    in_levels = sparse.csr_array(equations.difference.T @ instruments)
    root = _inverse_root(dense(in_levels.T @ in_levels))
    moments, of_periods = (root.T @ dense(instruments.T @ each) for each in (regressors, periods))
    moments = _less_projection(moments, of_periods)
    gram = moments.T @ moments + level.means.T * level.sizes @ level.means
    free = np.flatnonzero(np.diag(within.bread))
    bread = inverse_on(gram, free, np.sqrt(np.diag(within.gram)), _too_few)
    weights, mixing = no_weights(within), root @ moments @ bread
    for run in blocks(within.nobs):
        weights[run] = in_levels[run] @ mixing
    return weighted_fit(level, weights), _first_stage(regressors, instruments, periods)


def _too_few(column: int) -> str:
    return (
        "The instruments do not identify the model. Each endogenous regressor needs an outside instrument "
        "or two earlier periods, and an endogenous curve needs instruments with many values. Add "
        "instruments=, or use fewer bins or a lower degree."
    )


@dataclass(frozen=True, eq=False)
class _Differences:
    """One equation for each row whose entity is also observed in the period before."""

    problem: PanelProblem
    terms: Sequence[Term]
    given: Instruments

    @cached_property
    def rows(self) -> Array:
        return np.flatnonzero(self.problem.earlier(1) >= 0)

    @cached_property
    def lags(self) -> list[Any]:
        """For each lag, the matrix that picks that row for each equation, or zeros where there is none."""
        shape, picked = (len(self.rows), self.problem.nobs), []
        for lag in range(DEPTH + 2):
            earlier = self.problem.earlier(lag)[self.rows]
            known = np.flatnonzero(earlier >= 0)
            picked.append(sparse.csr_array((np.ones(len(known)), (known, earlier[known])), shape))
        return picked

    @cached_property
    def difference(self) -> Any:
        return self.lags[0] - self.lags[1]

    @cached_property
    def bases(self) -> list[Any]:
        rows = self.problem.rows
        return [term.family.matrix(x, by, (0,) * len(x)) for term, x, by in zip(self.terms, rows.x, rows.by)]

    @property
    def regressors(self) -> Any:
        return _side_by_side([*self.bases, self.problem.rows.controls.T])

    @cached_property
    def period_dummies(self) -> Any:
        if len(self.problem.effect_names) == 1:
            return sparse.csr_array((len(self.rows), 0))
        periods, codes = np.unique(self.problem.time[self.rows], return_inverse=True)
        return indicator(codes, len(periods)).T

    def instruments(self) -> Any:
        given = self.given
        columns = [*self.bases, *(sparse.csr_array(c[:, None]) for c in self.problem.raw_controls())]
        dynamic, endogenous = ([*each.terms, *each.controls] for each in (given.dynamic, given.endogenous))
        parts = [self.period_dummies]
        for values, *roles in zip(columns, dynamic, endogenous):
            if (first := given.first_valid_lag(*roles)) is not None:
                parts += [picking @ values for picking in self.lags[first : first + DEPTH]]
            elif not any(roles):
                parts.append(self.difference @ values)
        parts += [picking @ values for values in self._outside() for picking in self.lags[:2]]
        return _side_by_side(parts)

    def _outside(self) -> Iterator[Any]:
        """Each outside instrument, or for endogenous curves a spline in it with as many terms as they."""
        curves = [number for number, flag in enumerate(self.given.endogenous.terms) if flag]
        for values in self.given.outside:
            yield sparse.csr_array((values - values.mean())[:, None])
            for number in curves if np.ptp(values) else ():
                term = self.terms[number]
                bins = partition.quantile(SortedValues("", values), max(term.bases[0].size - 3, 1))
                family = Family([Product([Spline(bins.knots, 3, 3)])] * len(term.bases))
                yield family.matrix(values[None], self.problem.rows.by[number], (0,))


def _side_by_side(parts: list[Any]) -> Any:
    return sparse.csr_array(sparse.hstack([sparse.csr_array(part) for part in parts], "csr"))


def _inverse_root(gram: Array) -> Array:
    """R with R R' a generalized inverse, and as many columns as the rank: instruments repeat each other."""
    scale = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    kept = values > 1e-11 * values.max(initial=0)
    return vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]


def _less_projection(values: Array, on: Array) -> Array:
    basis = on @ _inverse_root(on.T @ on)
    return values - basis @ (basis.T @ values)


def _first_stage(regressors: Any, instruments: Any, periods: Any) -> FirstStage:
    """Cragg and Donald's (1993) statistic, over the instruments that the other regressors leave spare."""
    root = _inverse_root(dense(instruments.T @ instruments))
    by_period = dense(periods.T @ regressors) / np.sqrt(np.ravel(periods.sum(axis=0)))[:, None]
    explained = root.T @ dense(instruments.T @ regressors)
    whitening = _inverse_root(dense(regressors.T @ regressors) - by_period.T @ by_period)
    shares = linalg.eigvalsh(whitening.T @ (explained.T @ explained - by_period.T @ by_period) @ whitening)
    count, spare_rows = root.shape[1] - periods.shape[1], regressors.shape[0] - root.shape[1]
    if spare_rows < 1:
        raise Unidentified(
            f"There are {root.shape[1]:,} instruments for {regressors.shape[0]:,} differenced rows. Use "
            "fewer bins or a lower degree."
        )
    share = float(np.clip(shares[0], 0, 1 - 1e-12))
    return FirstStage(count, spare_rows * share / (1 - share) / max(count - len(shares) + 1, 1))
