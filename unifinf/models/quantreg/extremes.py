"""Whether the rows can show a quantile: enough must lie beyond it, and few may be tied at it."""

import math

import numpy as np

from unifinf._checks import check_share
from unifinf.curves.fit import SeriesFit
from unifinf.data.dataset import Dataset
from unifinf.estimators.check_loss import QuantileEstimate
from unifinf.rows.prepared import InMemorySample, PreparedSample
from unifinf.rows.problem import Problem

# Rows beyond the quantile: the fewest in a group, and the fewest for each coefficient without a warning.
_FEWEST_BEYOND, _BEYOND_PER_COEFFICIENT = 5, 3
# A tie matters once it holds two standard errors of the quantile's level, within these limits.
_TIE_LIMITS = 0.03, 0.1


def check_quantile(q: object) -> float:
    if isinstance(q, int | float) and 1 < q < 100:
        raise ValueError(f"q is a share between 0 and 1, not a percentage. Write q={q / 100:g}.")
    return check_share("q", q)


def require_no_effects(dataset: object) -> None:
    if isinstance(dataset, Dataset) and dataset.absorbed:
        raise ValueError(
            "Fixed effects cannot be absorbed in a quantile regression: each is estimated from few rows, and "
            "its error biases the curve (the incidental parameters problem). Write effects with many rows in "
            "each level as C(...), or use series for the mean."
        )


def require_tail(q: float, problem: Problem) -> None:
    scaling = problem.scaling
    may_be_constant = scaling.y_squares <= 1e-20 * scaling.total_weight * scaling.y_mean**2
    if may_be_constant and np.ptp(problem.source.sum(lambda rows: [rows.y.min(), rows.y.max()])) == 0:
        raise ValueError(f"{problem.outcome} is constant in the rows used, so there is no curve to estimate.")
    for term in problem.terms:
        for group, (marginal, *_) in enumerate(term.marginals):
            if (beyond := marginal.size * min(q, 1 - q)) < _FEWEST_BEYOND - 1e-9:
                raise ValueError(
                    f"q={q:g} is too extreme for the {marginal.size:,} rows{term.in_group(group)}: "
                    f"only about {beyond:.2g} lie beyond it, and a curve needs {_FEWEST_BEYOND}. Use a "
                    "quantile nearer the median, or more rows."
                )


def quantile_warnings(fit: SeriesFit, data: PreparedSample) -> list[str]:
    estimate = fit.reported.estimate
    assert isinstance(estimate, QuantileEstimate)
    q, outcome, found = estimate.errors.q, fit.problem.outcome, []
    if (beyond := estimate.nobs * min(q, 1 - q)) < _BEYOND_PER_COEFFICIENT * estimate.rank:
        found.append(
            f"q={q:g} is extreme for this sample: about {beyond:.0f} rows lie beyond it, for {estimate.rank} "
            "coefficients, so the fit is biased toward the median and its band may miss. Use fewer bins or "
            "controls, or a quantile nearer the median."
        )
    level_error = math.sqrt(q * (1 - q) * estimate.rank / estimate.nobs)
    if (tied := _tied_share(estimate, data)) > np.clip(2 * level_error, *_TIE_LIMITS):
        found.append(
            f"{outcome} is heaped at its {q:g} quantile: about {tied:.0%} of the rows at a given x share one "
            "value there. The quantile has no density and moves in steps, so standard errors and bands are "
            f"not valid. Fit the share above a threshold with glm, or the mean, or jitter {outcome}."
        )
    return found


def _tied_share(estimate: QuantileEstimate, data: PreparedSample) -> float:
    """How often a row near the quantile has the very outcome of a neighbour in x."""
    rows, distinct = (
        estimate.rows,
        data.sample.distinct_rows if isinstance(data, InMemorySample) else slice(None),
    )
    if not isinstance(distinct, slice):  # the copies that frequency weights make are no ties
        distinct = np.isin(rows.order, distinct)
    x, y, is_near = (each[distinct] for each in (rows.x[0][0], rows.y, estimate.errors.is_near))
    if not is_near.any():
        return 0.0
    # Rows with one value of x may come sorted by the outcome, so such neighbours are drawn at random.
    places = np.flatnonzero(is_near)[:: int(is_near.sum()) // 5000 + 1]
    bounds = np.flatnonzero(np.r_[True, x[1:] != x[:-1], True])
    after = np.searchsorted(bounds, places, side="right")
    low, high = bounds[after - 1], bounds[after]
    others = np.random.default_rng(0).integers(
        np.maximum(low - 10, 0), np.minimum(high + 10, len(y)), (10, len(low))
    )
    return float(np.mean((y[others] == y[places])[others != places]))
