"""The policy propensity score: a logit or probit, and the checks that it can carry a test."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import special

from unifinf._checks import listing
from unifinf._typing import Array

Link = Literal["logit", "probit"]

CDFS: dict[str, Any] = {"logit": special.expit, "probit": special.ndtr}

MIN_EVENTS = 3

# A fitted probability this near to 0 or 1 leaves no room for a policy surprise.
CERTAIN = 1e-10

# Linear predictors within these limits give scores above one in a million.
_CLEAR_OF_CERTAIN = {"logit": 12, "probit": 4.5}

# Below this, a column is a combination of others up to rounding.
_COLLINEAR = 1e-9


@dataclass(frozen=True)
class Score:
    """A fitted propensity score, with one entry or row per period."""

    policy: Array
    params: Array
    index: Array  # the linear predictor
    probability: Array
    std: Array  # of the policy, given the covariates
    basis: Array  # orthogonal columns that span the regressors
    directions: Array  # the probability's gradient over std, in any basis

    def standardize(self, policies: Array) -> Array:
        """The surprises in each column of policies, scaled to unit variance."""
        return (policies - self.probability[:, None]) / self.std[:, None]

    @property
    def certain(self) -> Array:
        """Marks the periods whose score is 0 or 1 for all practical purposes."""
        return np.minimum(self.probability, 1 - self.probability) < CERTAIN


def fit_score(policy: Array, exog: Array, names: Sequence[str], link: Link) -> Score:
    """Fit the score by maximum likelihood, or say why it has no maximum."""
    if (column := first_redundant(exog)) is not None:
        raise ValueError(
            f"The term {names[column]!r} is constant or a combination of the terms before it, "
            "on the rows that are used. Remove it from the formula."
        )
    basis, to_basis = orthogonalize(exog)
    fit = fit_binary(policy, basis, link)
    if fit is None:
        raise ValueError(_separation_message(policy, exog, names))
    params = np.linalg.solve(to_basis, fit.params)
    # Unlike a matrix product, this gives equal rows exactly equal values, so ties stay ties.
    index = (exog * params).sum(axis=1)
    cdf = CDFS[link]
    variance = cdf(index) * cdf(-index)
    density = variance if link == "logit" else np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi)
    std = np.sqrt(np.maximum(variance, CERTAIN**2))
    return Score(policy, params, index, cdf(index), std, basis, basis * (density / std)[:, None])


def check_events(policy: Array, name: str, where: str = "") -> None:
    """Refuse a policy that hardly ever happens, or hardly ever fails to."""
    events = int(policy.sum())
    if min(events, len(policy) - events) < MIN_EVENTS:
        raise ValueError(
            f"Too few events: the policy {name!r} happens in {events} of the {len(policy)} usable periods"
            f"{where}. The test needs at least {MIN_EVENTS} periods with it and {MIN_EVENTS} without. "
            "Use a longer sample, shorter lags and leads, or a broader definition of the policy."
        )


def first_redundant(exog: Array) -> int | None:
    """The first column that those before it span, if any."""
    lengths = np.linalg.norm(exog, axis=0)
    new = np.zeros(exog.shape[1])
    new[: len(exog)] = np.abs(np.diag(np.linalg.qr(exog, mode="r")))
    redundant = np.flatnonzero(new <= _COLLINEAR * lengths)
    return int(redundant[0]) if len(redundant) else None


def orthogonalize(exog: Array) -> tuple[Array, Array]:
    """Orthogonal columns of unit mean square, on which a fit converges in any units, and the map to them."""
    basis, triangle = np.linalg.qr(exog)
    return basis * np.sqrt(len(exog)), triangle / np.sqrt(len(exog))


def maximize(policy: Any, exog: Any, link: Link, **options: Any) -> Any:
    """statsmodels' logit or probit results, without its warnings: `fit_binary` makes the checks."""
    from statsmodels.discrete.discrete_model import Logit, Probit

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return (Logit if link == "logit" else Probit)(policy, exog).fit(disp=False, **options)


def fit_binary(policy: Array, basis: Array, link: Link) -> Any:
    """The fit on orthogonal columns, or None under separation, where the likelihood has no maximum."""
    fit = _newton(policy, basis, link)
    # Converged scores that all stay clear of 0 and 1 show that there is a maximum, and spare the program.
    if fit is not None and np.abs(basis @ fit.params).max() < _CLEAR_OF_CERTAIN[link]:
        return fit
    if _separable(policy, basis):
        return None
    if fit is None:  # Newton's full steps can overshoot from afar
        fit = _newton(policy, basis, link, maximize(policy, basis, link, method="bfgs", maxiter=1000).params)
    if fit is None:
        raise ValueError(
            f"The {link} of the policy did not converge, as its scores come too near to 0 or 1. "
            "Look for outliers in the covariates, or use fewer terms."
        )
    return fit


def _newton(policy: Array, basis: Array, link: Link, start: Array | None = None) -> Any:
    try:
        fit = maximize(policy, basis, link, start_params=start)
    except np.linalg.LinAlgError:
        return None
    return fit if fit.mle_retvals["converged"] and np.isfinite(fit.params).all() else None


def _separable(policy: Array, exog: Array) -> bool:
    """Whether some combination of the columns is never on the wrong side of zero, and not always on it."""
    from scipy.optimize import linprog

    signed = orthogonalize(exog)[0] * (2 * policy - 1)[:, None]
    best = linprog(-signed.sum(axis=0), A_ub=-signed, b_ub=np.zeros(len(signed)), bounds=(-1, 1))
    return bool(best.success and -best.fun > 1e-3)


def _separation_message(policy: Array, exog: Array, names: Sequence[str]) -> str:
    varying = [column for column in range(exog.shape[1]) if np.ptp(exog[:, column]) > 0]
    needed = list(range(exog.shape[1]))
    for column in reversed(varying):
        rest = [other for other in needed if other != column]
        if rest and _separable(policy, exog[:, rest]):
            needed = rest
    culprits = listing(names[column] for column in needed if column in varying)
    return (
        f"Perfect separation: the policy is predicted without error, in some or all periods, by {culprits}. "
        "Those scores tend to 0 or 1 and the estimates do not exist. Remove or coarsen these terms, "
        "or use subset to leave out the periods in which the policy was certain."
    )
