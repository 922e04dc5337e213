"""What to write in place of an option that belongs to another package, or to another step of this one."""

import functools
import inspect
from collections.abc import Callable, Collection
from typing import ParamSpec, TypeVar

from unifinf._checks import listing, suggestion
from unifinf._progress import Work

P = ParamSpec("P")
R = TypeVar("R")

_CLUSTER = "For clustered errors, write fit('cluster', cov_kwds={'groups': 'firm'})."
_HAC = "For Newey-West errors, write fit('HAC', cov_kwds={'maxlags': 4})."
_COVARIANCE = (
    "The covariance is chosen as in statsmodels: fit('HC1'), fit('HAC'), or "
    "fit('cluster', cov_kwds={'groups': 'firm'})."
)
_HINTS = {
    "nbins degree smoothness basis knots binspos": "It goes in the formula, as in 'y ~ s(x, {name}=...)'.",
    "bins n_bins nq nquantiles k df": "The number of bins goes in the formula: 'y ~ s(x, nbins=20)'.",
    "by hue": "For a curve in each group, write 'y ~ s(x, by=g)'.",
    "x y w controls": "Variables go in the formula, as in 'y ~ s(x) + w'.",
    "cluster clusters cluster_entity groups": _CLUSTER,
    "maxlags lag lags kernel": _HAC,
    "vcov vce se robust cov cov_type cov_kwds": _COVARIANCE,
    "fe fixef effects entity_effects": "For fixed effects, give the model absorb='firm'.",
    "weights weight absorb subset entity time": "Give it to the model, beside the formula and the data.",
    "level conf_level confidence ci": "Give the error rate to the band or the test: alpha=0.05 for 95%.",
    "alpha": "Give it to band(), a test or summary().",
    "seed simsseed random_state": "The seed of a band or a test is rng=.",
    "reps nsim n_boot": "The number of draws of a band or a test is nsims=.",
    "derivative order deriv": "For a slope, write band(deriv=1).",
    "line cb dots": "The line and the band are drawn by fit().plot(); curve=(3, 3) sets their spline.",
    "endogenous instruments instrument": "Write series(..., endogenous='x', instruments='z').",
    "quantile tau": "The quantile is q=, as in quantreg(formula, data).fit(q=0.9).",
}


def refuse_unknown(call: str, given: Collection[str], known: Collection[str]) -> None:
    """Raise a TypeError, with advice, for the first of the keywords that the call does not take."""
    for name in (name for name in given if name not in known):
        hint = next((text for names, text in _HINTS.items() if name in names.split()), None)
        advice = f" {hint.replace('{name}', name)}" if hint else suggestion(name, known)
        raise TypeError(
            f"{call}() got an unexpected keyword argument {name!r}."
            + (advice or f" It takes {listing(known, 30)}.")
        )


def hinted(function: Callable[P, R], name: str | None = None) -> Callable[P, R]:
    """The function, with advice in the error for a keyword that it does not take, and a progress bar."""
    parameters = inspect.signature(function).parameters
    known = [each for each in parameters if each not in ("self", "cls")]
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        refuse_unknown(name or function.__name__, () if takes_any else kwargs, known)
        with Work(name or function.__name__):
            return function(*args, **kwargs)

    return checked


def named(name: str, from_formula: Callable[P, R]) -> Callable[P, R]:
    """A model's ``from_formula`` as a function that help() and errors call by its public name."""
    function = hinted(from_formula, name)
    function.__name__ = function.__qualname__ = name
    return function
