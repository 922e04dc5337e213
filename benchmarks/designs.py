"""The simulated designs of the coverage benchmark: how x and the error are drawn, and how they are fitted."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
HAC = {"cov_type": "HAC"}


@dataclass(frozen=True)
class Design:
    words: str
    draw: Callable[[np.random.Generator], dict[str, Any]]
    fit: dict[str, Any] = field(default_factory=dict)
    model: dict[str, Any] = field(default_factory=dict)
    deriv: int = 0
    truth: Callable[[Any], Any] = np.sin
    formula: str | None = None  # in place of the estimator's

    def sample(self, rng: np.random.Generator, truth: Callable[[Any], Any]) -> pd.DataFrame:
        data = pd.DataFrame(self.draw(rng))
        return data if "y" in data else data.assign(y=truth(data["x"]) + data["error"])


def beta(n: int, rng: np.random.Generator) -> dict[str, Any]:
    x = rng.beta(2, 4, n)
    return {"x": x, "error": (0.5 + 2 * x) * rng.standard_normal(n)}


def clustered(sizes: Any, rng: np.random.Generator) -> dict[str, Any]:
    g = np.repeat(np.arange(len(sizes)), sizes)
    x, error = rng.standard_normal((2, len(sizes)))[:, g] + rng.standard_normal((2, len(g)))
    return {"x": x, "error": error, "g": g}


def ar1(rho: float, shape: Any, rng: np.random.Generator) -> Any:
    """A stationary AR(1) with unit variance, along the last axis."""
    shocks = rng.standard_normal(shape)
    shocks[..., 1:] *= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], shocks)


def autoregressive(n: int, of_x: float, of_error: float, rng: np.random.Generator) -> dict[str, Any]:
    return {"x": ar1(of_x, n, rng), "error": ar1(of_error, n, rng)}


def student(rng: np.random.Generator) -> dict[str, Any]:
    return {"x": rng.standard_normal(500), "error": rng.standard_t(3, 500)}


def lognormal(rng: np.random.Generator) -> dict[str, Any]:
    return {"x": rng.lognormal(0, 0.5, 500), "error": rng.standard_normal(500)}


def garch(rng: np.random.Generator) -> dict[str, Any]:
    shocks, errors, variance = rng.standard_normal(700), np.empty(700), 1.0
    for t, shock in enumerate(shocks):
        errors[t] = np.sqrt(variance) * shock
        variance = 0.05 + 0.15 * errors[t] ** 2 + 0.8 * variance
    return {"x": ar1(0.8, 500, rng), "error": errors[200:]}


def weighted(rng: np.random.Generator) -> dict[str, Any]:
    return beta(500, rng) | {"w": rng.lognormal(0, 1, 500)}


def two_way(rng: np.random.Generator) -> dict[str, Any]:
    g, t = np.divmod(np.arange(900), 30)
    x, error = (
        rng.standard_normal((2, 30))[:, g]
        + rng.standard_normal((2, 30))[:, t]
        + rng.standard_normal((2, 900))
    )
    return {"x": x / np.sqrt(1.5), "error": error, "g": g, "t": t}


def panel(rng: np.random.Generator, common: bool = False) -> dict[str, Any]:
    """20 entities for 50 periods, each with its own AR(1) terms, and if asked with shared ones."""
    g, t = np.divmod(np.arange(1000), 50)
    x, error = ar1(0.7, (20, 50), rng), ar1(0.5, (20, 50), rng)
    if common:
        x, error = (x + ar1(0.7, 50, rng)) / np.sqrt(2), error + ar1(0.5, 50, rng)
    return {"x": x.ravel(), "error": error.ravel(), "g": g, "t": t}


def fixed_effects(rng: np.random.Generator) -> dict[str, Any]:
    """Effects that move with x and average zero, as the curve is shown at the average effect."""
    data = clustered([10] * 60, rng)
    effects = pd.Series(data["x"]).groupby(data["g"]).transform("mean").to_numpy()
    return data | {"error": effects - effects.mean() + rng.standard_normal(600)}


def crossed_effects(rng: np.random.Generator) -> dict[str, Any]:
    """The period effects cut across the clusters, so the jackknife cannot leave them out."""
    g, t = np.divmod(np.arange(480), 12)
    error = ar1(0.5, (40, 12), rng).ravel()
    return {"x": ar1(0.7, (40, 12), rng).ravel(), "error": error - error.mean(), "g": g, "t": t}


def short_persistent(rng: np.random.Generator) -> dict[str, Any]:
    return autoregressive(100, 0.95, 0.95, rng)


def kink(x: Any) -> Any:
    return 4 * np.abs(x - 0.3)


def uniform(rng: np.random.Generator) -> dict[str, Any]:
    return {"x": rng.random(8000), "error": rng.standard_normal(8000)}


def zeros(share: float, rng: np.random.Generator) -> dict[str, Any]:
    x = np.where(rng.random(5000) < share, 0, rng.lognormal(0, 1, 5000))
    return {"x": x, "error": 0.3 * rng.standard_normal(5000)}


def top_coded(rng: np.random.Generator) -> dict[str, Any]:
    return {"x": np.minimum(rng.uniform(0, 60, 5000), 6), "error": 0.3 * rng.standard_normal(5000)}


def probability(x: Any) -> Any:
    return expit(-6 + 7 * x)


def binary(rng: np.random.Generator) -> dict[str, Any]:
    x = rng.random(2000)
    return {"x": x, "y": 1.0 * (rng.random(2000) < probability(x))}


def rate(x: Any) -> Any:
    return np.exp(-5 + 4 * x)


def counts(rng: np.random.Generator) -> dict[str, Any]:
    x = rng.random(1000)
    return {"x": x, "y": rng.poisson(rate(x))}


PANEL = {"entity": "g", "time": "t"}

# The calibration was worked out on these.
TUNING = {
    "A": Design("x ~ Beta(2, 4), error sd 0.5 + 2x, n = 200", partial(beta, 200)),
    "B": Design("the same, n = 1,000", partial(beta, 1000)),
    "C": Design("20 clusters of 30", partial(clustered, [30] * 20), CLUSTERED),
    "D": Design("50 clusters of 30", partial(clustered, [30] * 50), CLUSTERED),
    "E": Design("AR(1) x and error, 0.8 and 0.5, n = 200", partial(autoregressive, 200, 0.8, 0.5), HAC),
    "F": Design("the same, n = 500", partial(autoregressive, 500, 0.8, 0.5), HAC),
    "G": Design("AR(1) with 0.9 and 0.8, n = 500", partial(autoregressive, 500, 0.9, 0.8), HAC),
}
# Nothing was tuned on these.
HELD_OUT = {
    "student": Design("Student t(3) errors, n = 500", student),
    "lognormal": Design("lognormal x, n = 500", lognormal),
    "unequal": Design(
        "30 clusters of 3 to 200", partial(clustered, np.geomspace(3, 200, 30).astype(int)), CLUSTERED
    ),
    "garch": Design("GARCH(1, 1) errors, AR(1) x, n = 500", garch, HAC),
    "derivative": Design("first derivative, design B", partial(beta, 1000), deriv=1),
    "weights": Design("lognormal weights, n = 500", weighted, model={"weights": "w"}),
    "two-way": Design(
        "30 x 30 two-way clusters", two_way, {"cov_type": "cluster", "cov_kwds": {"groups": ["g", "t"]}}
    ),
    "hac-panel": Design("20 entities x 50 periods, hac-panel", panel, {"cov_type": "hac-panel"}, PANEL),
    "groupsum": Design(
        "the same with common shocks, hac-groupsum",
        partial(panel, common=True),
        {"cov_type": "hac-groupsum"},
        PANEL,
    ),
    "absorbed": Design("60 absorbed effects of 10, clustered", fixed_effects, CLUSTERED, {"absorb": "g"}),
}
# Rough curves, and outcomes and x that are far from Gaussian.
AWKWARD = {
    "kink": Design("truth 4 abs(x - 0.3), design B with n = 20,000", partial(beta, 20_000), truth=kink),
    "hard kink": Design("the same truth, uniform x, unit noise, n = 8,000", uniform, truth=kink),
    "adaptive": Design(
        "the same with nbins='adaptive'", uniform, truth=kink, formula="y ~ s(x, nbins='adaptive')"
    ),
    "skewed": Design(
        "lognormal errors, n = 200",
        lambda rng: {"x": rng.random(200), "error": rng.lognormal(0, 1, 200) - np.exp(0.5)},
    ),
    "half zeros": Design("x is zero in 50% of 5,000 rows", partial(zeros, 0.5), truth=np.log1p),
    "most zeros": Design("x is zero in 80% of 5,000 rows", partial(zeros, 0.8), truth=np.log1p),
    "top-coded": Design("x is top-coded in 90% of 5,000 rows", top_coded),
    "binary": Design("probability logistic(-6 + 7x), n = 2,000", binary, truth=probability),
    "counts": Design("Poisson with mean exp(-5 + 4x), n = 1,000", counts, truth=rate),
}
# Built to make it fail.
HARD = {
    "near unit root": Design("AR(1) with 0.95 and 0.95, n = 100", short_persistent, HAC),
    "few clusters": Design("5 clusters of 100", partial(clustered, [100] * 5), CLUSTERED),
    "crossed effects": Design(
        "40 x 12 absorbed effects, clustered by the first",
        crossed_effects,
        CLUSTERED,
        {"absorb": ["g", "t"]},
    ),
}
DESIGNS = TUNING | HELD_OUT | AWKWARD | HARD
