"""The designs of benchmarks/effects.py. Each draws a sample whose true effect is known."""

from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd
from designs import CLUSTERED, HAC, ar1
from populations import Function, monthly, population
from scipy.signal import lfilter
from scipy.special import expit, ndtr

Draw = tuple[pd.DataFrame, dict]  # x, error and perhaps g; and the options of fit


def errors(name: str, size: int, rng: np.random.Generator) -> Draw:
    """x and an error of about unit variance: simulated, or those of a real population."""
    if name == "uniform x":
        return pd.DataFrame({"x": rng.random(size), "error": rng.standard_normal(size)}), {}
    if name == "persistent x":
        return pd.DataFrame({"x": ndtr(ar1(0.9, size, rng)), "error": ar1(0.3, size, rng)}), HAC
    if name == "clusters of 20":
        g = np.repeat(np.arange(size), 20)
        x, error = (rng.standard_normal((2, size))[:, g] + rng.standard_normal((2, len(g)))) / np.sqrt(2)
        return pd.DataFrame({"x": ndtr(x), "error": error, "g": g}), CLUSTERED
    source = population(name)
    data = source.draw(rng, size)
    return data.assign(error=(data["y"] - source.truth(data["x"])) / source.sd), source.fit


@cache
def all_x(name: str) -> np.ndarray:
    """Stands for the population of x."""
    if name in ("uniform x", "persistent x", "clusters of 20"):
        return (np.arange(20_000) + 0.5) / 20_000
    size = 400 if "monthly" in name else 5000
    rng = np.random.default_rng(0)
    return np.concatenate([population(name).draw(rng, size)["x"] for _ in range(100)])


@cache
def place(name: str) -> Function:
    """x from 0 to 1 between its first and 99th percentiles."""
    low, high = np.quantile(all_x(name), [0.01, 0.99])
    return lambda x: (np.asarray(x) - low) / (high - low)


# Functions of the place, with where they are highest.
SHAPES: dict[str, tuple[Function, float | None]] = {
    "hump": (lambda u: 2 * np.exp(-(((u - 0.35) / 0.3) ** 2)), 0.35),
    "levels off": (lambda u: -3 * np.exp(-5 * u), np.inf),
    "plateau": (lambda u: -8 * np.minimum(u - 0.5, 0) ** 2, np.inf),
    "flat": (lambda u: 0 * u, None),
}

CURVES: dict[str, Function] = {
    "smooth": lambda u: 2 * np.sin(3 * u),
    "wavy": lambda u: np.sin(7 * u),
    "steep in the middle": lambda u: np.log(np.abs(16 * u - 8) + 1) * np.sign(u - 0.5),
}


def instrumented(name: str, size: int, strength: float, rng: np.random.Generator) -> Draw:
    """x keeps its distribution, but is made of an instrument z and a confounder, which enters the error."""
    data, fit = errors(name, size, rng)
    z, confounder = rng.standard_normal((2, len(data)))
    rank = ndtr(strength * z + np.sqrt(1 - strength**2) * confounder)
    x = np.sort(all_x(name))[(rank * len(all_x(name))).astype(int)]
    return data.assign(x=x, z=z, error=0.6 * confounder + 0.8 * data["error"]), fit


LEADS = range(1, 9)
RESPONSE = np.array([1.0, 1.5, 1.2, 0.8, 0.4, 0.2, 0, 0])


@cache
def _economy() -> tuple[np.ndarray, np.ndarray]:
    us = monthly()[["inflation", "output"]].dropna()
    return tuple(((us - us.mean()) / us.std()).to_numpy().T)  # type: ignore[return-value]


def policy(name: str, size: int, rate: float, rng: np.random.Generator) -> pd.DataFrame:
    """A policy that reacts to a persistent z, on which the outcome depends too. Its effect is RESPONSE."""
    if name == "inflation and output":
        z, noise = _economy()
        z = z[rng.integers(len(z) - size + 1) :][:size]
        noise = noise.take(rng.integers(len(noise)) + np.arange(size), mode="wrap")
    else:
        z, noise = ar1(0.8, size, rng), ar1(0.5, size, rng)
    d = rng.random(size) < expit(np.log(rate / (1 - rate)) + 0.7 * z)
    shocks: Callable[[], np.ndarray] = {
        "effect varies with z": lambda: d * (1 + z / 2),
        "policy adds noise": lambda: d * (1 + rng.standard_normal(size)),
    }.get(name, lambda: 1.0 * d)
    y = lfilter(np.r_[0, RESPONSE], [1], shocks()) + lfilter([0, 0.7], [1], z + z**2 / 4) + noise
    return pd.DataFrame({"d": d, "z": z, "y": y})
