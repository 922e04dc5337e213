"""The policy's average effect at each lead, by propensity weights (Angrist, Jorda and Kuersteiner 2018)."""

from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from unifinf._checks import check_share, require
from unifinf._linalg import diagonal_scale, inverse_root
from unifinf._typing import Array, Seed
from unifinf.covariance.hac_kernels import kernel_sum, lag_weights_of
from unifinf.covariance.sampling import Sampling
from unifinf.exceptions import InferenceWarning, warn
from unifinf.inference.band import Band, interval_columns
from unifinf.inference.process import Process
from unifinf.inference.simulation import null_law
from unifinf.models.causality.policy_data import PolicyData
from unifinf.models.causality.propensity import PropensityScore, check_events
from unifinf.report.plots import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Periods = Literal["all", "policy"]

# The variance of all periods' residuals is worth this many degrees of freedom beside that of the few events.
_PRIOR_DF = 4
# Overlap is poor where a choice is this many times less likely than on average, if that holds in this share
# of the periods, or in one where the choice was made all the same.
_UNLIKELY, _UNLIKELY_SHARE = 20, 0.02


class _ResponseBand(Band):
    """A band over leads, whose figure has whole periods and a line at no effect."""

    def plot(self, *, pointwise: bool | None = None, ax: "Axes | None" = None, **look: Any) -> "Figure":
        ax = axes_or_new(ax)
        figure = super().plot(pointwise=pointwise, ax=ax, **look)
        ax.axhline(0, color="0.35", linewidth=0.8, zorder=1)
        ax.xaxis.set_major_locator(
            require("matplotlib.ticker", "plot").MaxNLocator(integer=True, min_n_ticks=1)
        )
        return figure


class _Lead(NamedTuple):
    """One lead's estimate, with an entry for each period in the arrays."""

    effect: float
    loadings: Array  # the effect is their product with the outcome
    resid: Array
    influence: Array


def _weights(score: PropensityScore, periods: Periods) -> tuple[Array, Array]:
    """Each period's weight in its own arm, and the derivative of its logarithm in the probability."""
    p = np.clip(score.probability, 1e-12, 1 - 1e-12)
    if periods == "all":
        weights = np.where(score.policy == 1, 1 / p, 1 / (1 - p))
        return weights, weights * (1 - 2 * score.policy)
    return (p / (1 - p)) ** (1 - score.policy), (1 - score.policy) / (p * (1 - p))


def _lead(score: PropensityScore, outcome: Array, periods: Periods) -> _Lead:
    """The gap between two weighted means of the outcome, once its regression on the covariates is out."""
    known, policy = ~np.isnan(outcome), score.policy
    y = np.where(known, outcome - np.nanmean(outcome), 0)
    weights, slopes = _weights(score, periods)
    arms = np.array([1 - policy, policy]) * known
    shares = arms * weights / (arms @ weights)[:, None]
    contrast, covariates = shares[1] - shares[0], score.basis[:, 1:] * known[:, None]
    covariates = covariates - arms.T @ (arms @ covariates / arms.sum(axis=1)[:, None])
    root = inverse_root(covariates.T @ covariates, scale=np.full(covariates.shape[1], np.sqrt(len(y))))
    fitted = score.basis[:, 1:] @ root @ ((covariates @ root).T @ y)
    imbalance = covariates @ root @ (root.T @ (contrast @ score.basis[:, 1:]))
    adjusted = known * (y - fitted)
    gaps = adjusted - (shares @ adjusted) @ arms
    resid = adjusted - (arms @ adjusted / arms.sum(axis=1)) @ arms
    # The error of the score's coefficients, times the effect's derivative in them.
    derivative = (contrast * gaps * slopes * score.std) @ score.gradient
    of_score = score.gradient @ np.linalg.lstsq(score.gradient.T @ score.gradient, derivative, rcond=None)[0]
    # A period pulls its arm's mean toward itself, and so hides this much of its own noise.
    seen = np.maximum(1 - 2 * shares.sum(axis=0) + (shares**2).sum(axis=1) @ arms, 1e-12)
    influence = contrast * gaps / np.sqrt(seen) - imbalance * resid
    influence += of_score * score.standardize(policy[:, None])[:, 0]
    resid /= np.sqrt(max(known.sum() - 2 - root.shape[1], 1))
    return _Lead(float(contrast @ adjusted), contrast - imbalance, resid, influence)


def _sampling(leads: list[_Lead], times: Array, longest: int) -> Sampling:
    """Newey and West's covariance, since the leads of nearby periods overlap, moderated as by Smyth (2004).

    A few events decide the effect, and their own variance is then very noisy.
    """
    loadings, resid, influence = (np.column_stack(each) for each in list(zip(*leads))[1:])
    kernel = lag_weights_of("bartlett", max(longest, int(4 * (len(times) / 100) ** (2 / 9))))
    own = kernel_sum(influence.__getitem__, times, kernel, len(leads))
    pooled = (loadings.T @ loadings) * (resid.T @ resid)
    squares = loadings**2 / (loadings**2).sum(axis=0)
    df = 1 / np.diag(kernel_sum(squares.__getitem__, times, kernel**2, len(leads))) - 1
    variance = (df * np.diag(own) + _PRIOR_DF * np.diag(pooled)) / (df + _PRIOR_DF)
    scale = np.sqrt(variance) / diagonal_scale(own + pooled)
    return Sampling((own + pooled) * np.outer(scale, scale), lambda loadings: df + _PRIOR_DF)


def impulse_band(
    data: PolicyData,
    score: PropensityScore,
    outcomes: list[str],
    periods: Periods,
    cumulative: bool,
    alpha: float,
    nsims: int,
    rng: Seed,
) -> Band:
    """`score` has the periods in the order of time."""
    rows, alpha = data.chronological, check_share("alpha", alpha)
    tests = [test for test in data.tests if test[0] in outcomes]
    future = data.future()[rows][:, [data.tests.index(test) for test in tests]]
    future = _summed(future, data.leads) if cumulative else future
    times = data.timeline.periods[data.sample.positions][rows]
    _warn_of_overlap(data, score, periods)
    for (name, lead), outcome in zip(tests, future.T):
        check_events(score.policy[~np.isnan(outcome)], data.sample.outcome, f" of {name} at lead {lead}")
    leads = [_lead(score, outcome, periods) for outcome in future.T]
    effects = np.array([each.effect for each in leads])
    process = Process(effects, effects, np.eye(len(leads)), _sampling(leads, times, max(data.leads)))
    law = null_law(process, np.zeros(len(leads), dtype=int), nsims=nsims, rng=rng)
    index = pd.MultiIndex.from_tuples(tests, names=["outcome", "lead"])
    critical_value = law.critical_value(alpha)
    frame = interval_columns(process, alpha, critical_value)
    frame = frame.set_axis(index if len(outcomes) > 1 else index.droplevel("outcome"))
    quantity = "cumulative " * cumulative + f"effect of {data.sample.outcome}"
    quantity += f" on {outcomes[0]}" * (len(outcomes) == 1)
    return _ResponseBand(frame, critical_value, alpha, quantity, len(outcomes) > 1)


def _summed(future: Array, leads: tuple[int, ...]) -> Array:
    """Each outcome's sum up to each lead."""
    if (np.diff(leads) != 1).any():
        raise ValueError(f"cumulative=True needs consecutive leads, such as range(1, 9), not {list(leads)}.")
    return future.reshape(len(future), -1, len(leads)).cumsum(axis=2).reshape(future.shape)


def _warn_of_overlap(data: PolicyData, score: PropensityScore, periods: Periods) -> None:
    p, policy, rows = score.probability, score.policy, data.chronological
    rare = (p < policy.mean() / _UNLIKELY) & (periods == "all")
    sure = 1 - p < (1 - policy.mean()) / _UNLIKELY
    surprises = np.where(policy == 1, rare, sure)
    unlikely = (rare | sure) if periods == "all" else sure
    share = unlikely.mean() if periods == "all" else unlikely[policy == 1].mean()
    if share < _UNLIKELY_SHARE and not surprises.any():
        return
    timeline = data.timeline
    labels = data.sample.index if timeline.step.unit == "row" else timeline.times[data.sample.positions]
    labels = labels[rows].to_flat_index().astype(str)
    what = " or ".join(["impossible"] * int(rare.any()) + ["certain"] * int(sure.any()))
    warn(
        f"Overlap is poor: the score makes the policy nearly {what} in {unlikely.sum():,} of the {len(p):,} "
        f"periods ({_spans(labels, unlikely)}). The effect there is extrapolated, and the band may miss it. "
        + f"The score was wrong in {_spans(labels, surprises)}, where the weights are extreme. "
        * int(surprises.any())
        + "Leave such periods out with subset="
        + (", or pass periods='policy' for the effect when the policy was used." if rare.any() else "."),
        InferenceWarning,
    )


def _spans(labels: pd.Index, chosen: Array, most: int = 8) -> str:
    places = np.flatnonzero(chosen)
    runs = np.split(places, np.flatnonzero(np.diff(places) > 1) + 1)
    words = [labels[run[0]] + f" to {labels[run[-1]]}" * (len(run) > 1) for run in runs[:most] if len(run)]
    return ", ".join(words) + " and more" * (len(runs) > most)
