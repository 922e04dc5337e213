"""The policy propensity score p(z): a logit or probit of the policy D on its covariates z."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from scipy import special

from unifinf._checks import listing
from unifinf._typing import Array

if TYPE_CHECKING:
    from statsmodels.discrete.discrete_model import BinaryResults

Link = Literal["logit", "probit"]

CDFS: dict[str, Callable[[Array], Array]] = {"logit": special.expit, "probit": special.ndtr}

MIN_EVENTS = 3

# A fitted probability this near to 0 or 1 counts as certain: the policy has no innovation there.
CERTAIN = 1e-10

# A linear predictor smaller than this in absolute value keeps the score over 1e-6 from both 0 and 1.
_SAFE_INDEX = {"logit": 12, "probit": 4.5}

# A column is collinear if its residual on the earlier columns is at most this share of its length.
_COLLINEAR = 1e-9


@dataclass(frozen=True)
class PropensityScore:
    """A fitted propensity score, with one entry or row per period."""

    policy: Array
    params: Array
    index: Array  # the linear predictor
    probability: Array
    std: Array  # the policy's standard deviation given the covariates: the root of p (1 - p)
    basis: Array  # orthogonal columns that span the regressors
    gradient: Array  # the derivative of p in the coefficients of `basis`, divided by `std`

    def standardize(self, policies: Array) -> Array:
        """The standardised innovations (D - p) / sqrt(p (1 - p)) of each column of policies."""
        return (policies - self.probability[:, None]) / self.std[:, None]

    @property
    def certain(self) -> Array:
        """True for the periods whose score is within 1e-10 of 0 or 1."""
        return np.minimum(self.probability, 1 - self.probability) < CERTAIN


def fit_score(policy: Array, exog: Array, names: Sequence[str], link: Link) -> PropensityScore:
    """Fit the score by maximum likelihood, or say why it has no maximum."""
    if (column := first_collinear(exog)) is not None:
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
    return PropensityScore(policy, params, index, cdf(index), std, basis, basis * (density / std)[:, None])


def sims_test(policy: Array, exog: Array, outcome: Array, link: Link) -> tuple[float, float]:
    """The parametric Sims test: the future outcome's coefficient and standard error in the score.

    These are the logit columns of Angrist and Kuersteiner (2004, Table 4). Both are NaN under separation.
    """
    while (column := first_collinear(exog)) is not None:  # a dummy may be all zero on a lead's rows
        exog = np.delete(exog, column, axis=1)
    basis, to_basis = orthogonalize(np.column_stack([exog, outcome]))
    fit = fit_binary(policy, basis, link)
    if fit is None:
        return np.nan, np.nan
    # The map is triangular, so the last coefficient only changes its scale.
    return float(fit.params[-1] / to_basis[-1, -1]), float(fit.bse[-1] / abs(to_basis[-1, -1]))


def check_events(policy: Array, name: str, where: str = "") -> None:
    """Refuse a policy that happens, or fails to happen, in fewer than 3 periods."""
    events = int(policy.sum())
    if min(events, len(policy) - events) < MIN_EVENTS:
        raise ValueError(
            f"Too few events: the policy {name!r} happens in {events} of the {len(policy)} usable periods"
            f"{where}. The test needs at least {MIN_EVENTS} periods with it and {MIN_EVENTS} without. "
            "Use a longer sample, shorter lags and leads, or a broader definition of the policy."
        )


def first_collinear(exog: Array) -> int | None:
    """The position of the first column that is a linear combination of earlier ones, if any."""
    lengths = np.linalg.norm(exog, axis=0)
    new = np.zeros(exog.shape[1])
    new[: len(exog)] = np.abs(np.diag(np.linalg.qr(exog, mode="r")))
    redundant = np.flatnonzero(new <= _COLLINEAR * lengths)
    return int(redundant[0]) if len(redundant) else None


def orthogonalize(exog: Array) -> tuple[Array, Array]:
    """B and R with exog = B R, where R is triangular and B has orthogonal columns of unit mean square.

    A fit on B converges whatever the units of the regressors.
    """
    basis, triangle = np.linalg.qr(exog)
    return basis * np.sqrt(len(exog)), triangle / np.sqrt(len(exog))


def maximize(
    policy: Array | pd.Series, exog: Array | pd.DataFrame, link: Link, **options: object
) -> "BinaryResults":
    """statsmodels' logit or probit results, without its warnings: `fit_binary` makes the checks."""
    from statsmodels.discrete.discrete_model import Logit, Probit

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return (Logit if link == "logit" else Probit)(policy, exog).fit(disp=False, **options)


def fit_binary(policy: Array, basis: Array, link: Link) -> "BinaryResults | None":
    """The fit on orthogonal columns, or None under separation, where the likelihood has no maximum."""
    fit = _newton(policy, basis, link)
    # If the scores converge away from 0 and 1 there is a maximum, and the linear program is not needed.
    if fit is not None and np.abs(basis @ fit.params).max() < _SAFE_INDEX[link]:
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


def _newton(policy: Array, basis: Array, link: Link, start: Array | None = None) -> "BinaryResults | None":
    """The fit by Newton's method, or None if that does not converge."""
    try:
        fit = maximize(policy, basis, link, start_params=start)
    except np.linalg.LinAlgError:
        return None
    return fit if fit.mle_retvals["converged"] and np.isfinite(fit.params).all() else None


def _separable(policy: Array, exog: Array) -> bool:
    """Whether the columns separate the policy, completely or in part, by a linear program.

    They do if some nonzero combination is at least 0 wherever D = 1 and at most 0 wherever D = 0.
    """
    from scipy.optimize import linprog

    signed = orthogonalize(exog)[0] * (2 * policy - 1)[:, None]
    best = linprog(-signed.sum(axis=0), A_ub=-signed, b_ub=np.zeros(len(signed)), bounds=(-1, 1))
    return bool(best.success and -best.fun > 1e-3)


def _separation_message(policy: Array, exog: Array, names: Sequence[str]) -> str:
    """The error for separation. It names the terms left after dropping all that are not needed for it."""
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
