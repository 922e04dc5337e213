"""The within estimator's equation for the outcome's lags, less its exact expectation.

An error moves later lags by amounts that the coefficients imply, so that expectation is a weighted sum of
the errors' variances (Breitung, Kripfganz and Hayakawa 2022). Each variance is estimated without bias from
its own entity, so they may differ over entities and periods, and nothing is assumed of how a panel starts.

What else moves the outcome and depends on past errors, such as the bend of a curve, has a response that is
not known. Its part in the lags is taken out of the instrument, which keeps the equation exact.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from unifinf._typing import Array
from unifinf.models.panel.forward import ForwardDeviations
from unifinf.models.panel.outcome_lags import OutcomeLags
from unifinf.models.panel.panel_problem import PanelProblem

SHORTEST_SPELL = 3  # two rows cannot tell their variances apart


class _Spells(NamedTuple):
    """Spells of one length, with a row each. A pair holds a value at persistence 0, and its slope."""

    rows: Array
    resid: Array  # a pair, less each spell's mean
    rest: Array | None  # a pair: what predetermined regressors add to the linear lags, since the spell began
    lag: Array  # the combination of the lags that moves with the persistence, less each spell's mean


def usable_spells(problem: PanelProblem) -> list[Array]:
    return [rows for rows in problem.spells if rows.shape[1] >= SHORTEST_SPELL]


def lag_slopes(forward: ForwardDeviations, lags: OutcomeLags, readers: Array) -> tuple[Array, Array]:
    """The lags less their effects, and the map from the coefficients to the nearest linear slopes on them."""
    values = forward.problem.within(np.column_stack([lag.values - lag.values.mean() for lag in lags.lags]))
    sizes = np.linalg.norm(values, axis=0)
    gram, cross = values.T @ values / np.outer(sizes, sizes), (values.T @ forward.regressors) / sizes[:, None]
    return values, np.linalg.lstsq(gram, cross * readers, rcond=1e-10)[0] / sizes[:, None] @ forward.to_raw


class WithinMoment:
    """The equation along a `line` of coefficients: a pair, at persistence 0 and per unit of it."""

    def __init__(
        self, forward: ForwardDeviations, lags: OutcomeLags, values: Array, slopes: Array, line: Array
    ) -> None:
        problem, raw = forward.problem, line @ forward.to_raw.T
        self._forward, self._theta = forward, line @ slopes.T
        resid = -raw @ forward.regressors.T
        resid[0] += problem.within(problem.rows.y[:, None].copy())[:, 0]
        rest = (raw * forward.predetermined) @ forward.regressors.T - self._theta @ values.T
        lag = values @ self._theta[1]
        is_linear = np.abs(rest).max() <= 1e-9 * np.abs(lag).max()
        self.resid = resid
        self._spells = [
            _Spells(
                rows,
                _demeaned(resid[:, rows]),
                None if is_linear else rest[:, rows] - rest[:, rows[:, :1]],
                _demeaned(lag[rows]),
            )
            for rows in usable_spells(problem)
        ]
        self._entity = np.concatenate([problem.entity[each.rows[:, 0]] for each in self._spells])
        periods = np.arange(self._spells[-1].rows.shape[1])
        self._responses = lags.responses(len(periods))
        # An error moves no lag in its own period, so distance 0 also serves the upper triangle.
        self._distance = np.maximum(periods[:, None] - periods, 0)

    def _response(self, persistence: float) -> Array:
        """The matrix that carries the errors of a spell into the lag."""
        feedback = (_at(self._theta, persistence) @ self._responses)[self._distance]
        path, _ = linalg.lapack.dtrtrs(-feedback, self._theta[1] @ self._responses, lower=True, unitdiag=True)
        return path[self._distance]

    def _parts(self, persistence: float) -> Iterator[tuple[_Spells, Array, Array, Array, Array]]:
        """For each length: the spells, the response, the residuals, the instrument and its correction."""
        longest = self._response(persistence)
        for spells in self._spells:
            length = spells.rows.shape[1]
            response, resid = longest[:length, :length], _at(spells.resid, persistence)
            lag = (
                spells.lag if spells.rest is None else spells.lag - _at(spells.rest, persistence) @ response.T
            )
            # The expectation is `of_variance` times the variances; `of_square` is that for squared residuals.
            of_variance = -response.sum(axis=0) / length
            of_square = (length * of_variance - of_variance.sum() / (length - 1)) / (length - 2)
            yield spells, response, resid, lag, resid * of_square

    def by_entity(self, persistence: float) -> Array:
        sums = [np.einsum("ij,ij->i", lag - less, resid) for *_, resid, lag, less in self._parts(persistence)]
        return np.bincount(self._entity, np.concatenate(sums), len(self._forward.problem.lengths))

    def instrument(self, persistence: float) -> Array:
        """What multiplies each row's residual in the equation."""
        result = np.zeros(self._forward.problem.nobs)
        for spells, _, _, lag, less in self._parts(persistence):
            result[spells.rows] = _demeaned(lag - less)
        return result

    def jacobian(self, persistence: float) -> Array:
        """How fast the equation falls with each coefficient, in the residuals and in the instrument."""
        forward = self._forward
        rows = np.zeros((2, forward.problem.nobs))
        for spells, response, resid, lag, less in self._parts(persistence):
            later = resid @ response
            later[:, 0] -= later.sum(axis=1)
            rows[0][spells.rows], rows[1][spells.rows] = _demeaned(lag - 2 * less), later
        of_resid, of_instrument = rows @ forward.regressors
        return (of_resid + of_instrument * forward.predetermined) @ forward.to_raw


def _at(pair: Array, persistence: float) -> Array:
    return pair[0] + persistence * pair[1]


def _demeaned(values: Array) -> Array:
    return values - values.mean(axis=-1, keepdims=True)
