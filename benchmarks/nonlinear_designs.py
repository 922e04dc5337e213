"""Populations with known quantile curves, probabilities and expected counts: simulated and real."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from designs import CLUSTERED, HAC, ar1
from populations import Function, R, W, central, population
from scipy import stats
from scipy.interpolate import BSpline
from scipy.special import expit, ndtr, ndtri

QUANTILES = [0.1, 0.5, 0.9]


@dataclass(frozen=True)
class Case:
    family: str | None  # None for quantiles
    draw: Callable[[np.random.Generator], pd.DataFrame]
    truth: Callable[..., Any]  # of x, and for quantiles of q
    fit: dict[str, Any] = field(default_factory=dict)


def independent(n: int, rng: np.random.Generator) -> tuple[Any, Any, dict[str, Any]]:
    """Standard normal scores for x and for the error, and any further columns."""
    return *rng.standard_normal((2, n)), {}


def in_clusters(rng: np.random.Generator) -> tuple[Any, Any, dict[str, Any]]:
    """50 clusters of 40 rows, which share 30% of the variance of both."""
    g = np.repeat(np.arange(50), 40)
    return *(0.3**0.5 * rng.standard_normal((2, 50))[:, g] + 0.7**0.5 * rng.standard_normal((2, 2000))), {
        "g": g
    }


def in_time(rng: np.random.Generator) -> tuple[Any, Any, dict[str, Any]]:
    """1,000 periods, in which both have an autocorrelation of 0.6."""
    return *ar1(0.6, (2, 1000), rng), {}


def wave(x: Any) -> Any:
    return np.sin(2 * np.pi * x)


def counts(mean: Any, u: Any) -> Any:
    """Negative binomial, with the variance mean + mean^2."""
    return stats.nbinom.ppf(u, 1, 1 / (1 + mean))


# The family, and the truth.
MODELS: dict[str, tuple[str | None, Callable[..., Any]]] = {
    "quantiles": (None, lambda x, q: wave(x) + (0.5 + 2 * x) * ndtri(q)),
    "skewed quantiles": (None, lambda x, q: wave(x) + (0.5 + 2 * x) * np.exp(ndtri(q))),
    "logit": ("logit", lambda x: expit(wave(x))),
    "probit": ("probit", lambda x: ndtr(2 * x - 1 + wave(x) / 2)),
    "rare events": ("logit", lambda x: expit(-4 + wave(x))),
    "Poisson": ("poisson", lambda x: np.exp(0.5 + wave(x))),
}
SAMPLING = {
    "n=500": (partial(independent, 500), {}),
    "n=5,000": (partial(independent, 5000), {}),
    "50 clusters": (in_clusters, CLUSTERED),
    "time series": (in_time, HAC),
}


def simulated(model: str, sampling: str) -> Case:
    """x is Beta(2, 4). Dependence enters through normal scores, so it leaves the truth as it is."""
    (family, truth), (scores, fit) = MODELS[model], SAMPLING[sampling]

    def draw(rng: np.random.Generator) -> pd.DataFrame:
        first, second, others = scores(rng)
        x, u = stats.beta.ppf(ndtr(first), 2, 4), ndtr(second)
        y = truth(x, u) if family is None else counts(truth(x), u) if family == "poisson" else u < truth(x)
        return pd.DataFrame({"x": x, "y": 1.0 * y, **others})

    return Case(family, draw, truth, fit)


def _spline(x: Any, nbins: int, fit: Callable[[Any], Any]) -> Function:
    knots = np.r_[[x.min()] * 4, np.unique(np.quantile(x, np.arange(1, nbins) / nbins)), [x.max()] * 4]
    return BSpline(knots, fit(BSpline.design_matrix(x, knots, 3).toarray()).params, 3)


def _by_stratum(
    x: Any, errors: Any, centred: Function, outcome: Callable[[Any, Any], Any], n: int
) -> Function:
    """Real x, each with a real error from its own twentieth of x."""
    strata = pd.qcut(x, 20, labels=False, duplicates="drop")
    pools = {stratum: centred(errors[strata == stratum]) for stratum in np.unique(strata)}

    def draw(rng: np.random.Generator) -> pd.DataFrame:
        chosen, drawn = rng.integers(len(x), size=n), np.empty(n)
        for stratum, pool in pools.items():
            drawn[strata[chosen] == stratum] = rng.choice(pool, np.sum(strata[chosen] == stratum))
        return pd.DataFrame({"x": x[chosen], "y": outcome(x[chosen], drawn)})

    return draw


def _scored(y: Any, low: Any, middle: Any, high: Any) -> Any:
    """With the three quantiles moved to -1, 0 and 1."""
    return (y - middle) / np.where(y < middle, middle - low, high - middle)


def real_quantiles(source: pd.DataFrame, y: str, x: str, nbins: int, n: int) -> Case:
    """The true quantiles are splines fitted to all the data, and errors keep their place among those."""
    outcomes, values = central(source, y, x).to_numpy().T
    curves = {q: _spline(values, nbins, lambda z, q=q: sm.QuantReg(outcomes, z).fit(q)) for q in QUANTILES}

    def outcome(at: Any, errors: Any) -> Any:
        low, middle, high = (curve(at) for curve in curves.values())
        assert (low < middle).all() and (middle < high).all()
        return middle + errors * np.where(errors < 0, middle - low, high - middle)

    errors = _scored(outcomes, *(curve(values) for curve in curves.values()))
    draw = _by_stratum(values, errors, lambda e: _scored(e, *np.quantile(e, QUANTILES)), outcome, n)
    return Case(None, draw, lambda at, q: curves[q](at))


def real_counts(source: pd.DataFrame, y: str, x: str, nbins: int, n: int) -> Case:
    """The true log mean is a spline fitted to all the data, and errors are the real ratios to it."""
    outcomes, values = central(source, y, x).to_numpy().T
    index = _spline(values, nbins, lambda z: sm.GLM(outcomes, z, sm.families.Poisson()).fit())
    ratios = outcomes / np.exp(index(values))
    draw = _by_stratum(values, ratios, lambda e: e / e.mean(), lambda at, e: np.exp(index(at)) * e, n)
    return Case("poisson", draw, lambda at: np.exp(index(at)))


def real_events(name: str, n: int) -> Case:
    source = population(name)
    return Case("logit", lambda rng: source.draw(rng, n), source.truth)


# The method was worked out on the simulated designs and on these.
TUNING: dict[str, Callable[[int], Case]] = {
    "wages": lambda n: real_quantiles(R("AER", "CPS1988"), "wage", "experience", 4, n),
    "401(k) participation": partial(real_events, "401(k) participation"),
    "card default": partial(real_events, "card default"),
    "doctor visits": lambda n: real_counts(R("AER", "NMES1988"), "visits", "age", 1, n),
    "medical spending": lambda n: real_counts(R("Ecdat", "MedExp"), "med", "ndisease", 2, n),
}
# These were first run once it was fixed.
HELD_OUT: dict[str, Callable[[int], Case]] = {
    "food share": lambda n: real_quantiles(R("Ecdat", "BudgetFood"), "wfood", "totexp", 4, n),
    "net assets": lambda n: real_quantiles(W("401ksubs"), "nettfa", "inc", 2, n),
    "arrests": lambda n: real_counts(W("crime1"), "narr86", "inc86", 2, n),
}
CASES = [
    *((model, each) for model in ("quantiles", "logit", "rare events", "Poisson") for each in SAMPLING),
    ("skewed quantiles", "n=500"),
    ("probit", "n=500"),
    *((name, size) for name in TUNING | HELD_OUT for size in ("n=500", "n=5,000")),
]


@cache
def case(name: str, sampling: str) -> Case:
    if name in MODELS:
        return simulated(name, sampling)
    return (TUNING | HELD_OUT)[name](int(sampling.removeprefix("n=").replace(",", "")))
