"""What a generalised linear model needs to know of its outcome before it is fitted."""

from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from unifinf._typing import Array
from unifinf.estimators.families import Family
from unifinf.rows.blocks import Rows, add, by_runs, runs
from unifinf.rows.problem import Problem


@dataclass(frozen=True)
class OutcomeSummary:
    level: float  # the index of a flat curve at the mean
    index_unit: float  # a large change in the index
    event: float  # the weight of one event: the least outcome off the edge, times the typical weight
    informative_share: float  # twice the share of the rows that are off the more common edge, at most 1
    is_binary: bool

    @classmethod
    def of(cls, family: Family, problem: Problem) -> tuple["OutcomeSummary", Problem]:
        """Also the problem with its outcome as it was given, and not centred. A wrong outcome is refused."""
        scaling, source = problem.scaling, problem.source.map(partial(_uncentred, problem.scaling.y_mean))
        ranges, (at_low, at_high, squares, exposure, offset) = source.sum(partial(_outcome_sums, family))
        least, minus_greatest, gap = np.min(ranges, axis=0)
        _require_range(family, problem.outcome, least, -minus_greatest)
        with np.errstate(all="ignore"):
            level = family.index(np.array([scaling.y_mean]))
            at = family.response(level)
        if not np.isfinite(level).all() or not np.allclose(at.mean, scaling.y_mean):
            raise ValueError(
                f"The mean of {problem.outcome}, {scaling.y_mean:g}, is outside what the "
                f"{family.link.lower()} link can fit. Use another link."
            )
        weight, sd = scaling.total_weight, np.sqrt(scaling.y_squares / scaling.total_weight)
        summary = cls(
            level[0] - (np.log(exposure / weight) if family.link == "Log" else offset / weight),
            1.0 if family.has_pure_index else abs(sd / at.slope[0]),
            gap * squares / weight,
            min(2 * (1 - max(at_low, at_high) / problem.nobs), 1.0),
            family.name == "Binomial" and at_low + at_high == problem.nobs,
        )
        # Tolerances are in units of the squares, which must be those of the working outcome.
        scaling = replace(scaling, y_mean=0.0, y_squares=scaling.y_squares / at.variance[0])
        return summary, replace(problem, source=source, scaling=scaling)


def _uncentred(mean: float, rows: Rows) -> Rows:
    """Whole numbers come back exactly, since the edges of the range are told by equality."""

    def restored(run: slice) -> Array:
        y = rows.y[run] + mean
        whole = np.rint(y)
        return np.where(np.abs(y - whole) <= 4e-16 * np.abs(rows.y[run]), whole, y)

    return replace(rows, y=by_runs(restored, len(rows)))


def _outcome_sums(family: Family, rows: Rows) -> tuple[list[list[float]], Array]:
    return reduce(add, (_run_sums(family, rows.take(run)) for run in runs(len(rows))))


def _run_sums(family: Family, rows: Rows) -> tuple[list[list[float]], Array]:
    (low, high), y, weights = family.range, rows.y, rows.weighted(np.ones(len(rows)))
    gap = min(np.where(each > 0, each, np.inf).min() for each in (y - low, high - y))
    offset = np.zeros(len(rows)) if rows.offset is None else rows.offset
    exposure = weights.sum() if rows.offset is None else weights @ np.exp(np.minimum(offset, 600))
    sums = [np.sum(y == low), np.sum(y == high), weights @ weights, exposure, weights @ offset]
    return [[y.min(), -y.max(), gap]], np.array(sums)


def _require_range(family: Family, name: str, least: float, greatest: float) -> None:
    low, high = family.range
    if least < low or greatest > high or (least == low and not family.allows_zero):
        allowed = "lie in [0, 1]" if high == 1 else "not be negative" if family.allows_zero else "be positive"
        remedy = "Recode it as 0 and 1, or as a share" if high == 1 else "Use another family, or series"
        raise ValueError(
            f"With the {family.name} family the outcome must {allowed}, but {name} runs from {least:g} to "
            f"{greatest:g}. {remedy}."
        )
    if least == greatest:
        raise ValueError(f"{name} is {least:g} in every row used, so there is no curve to estimate.")
