"""Simulated series for the tests of the trend."""

import numpy as np
import pandas as pd
from scipy import signal

N = 200


def simulate(n=N, trend=lambda t: np.sin(2 * np.pi * t), rho=0.5, slope=1.0, seed=0):
    """y is the trend, plus slope times x, plus AR(1) errors. w has no effect."""
    rng = np.random.default_rng(seed)
    x, w = 2 + signal.lfilter([1], [1, -0.5], rng.standard_normal((2, n)))
    errors = signal.lfilter([0.4], [1, -rho], rng.standard_normal(n))
    y = trend(np.arange(n) / n) + slope * x + errors
    return pd.DataFrame({"t": np.arange(n), "y": y, "x": x, "w": w})


def autoregressive(coefficients, shape, seed=0):
    """Series along the last axis with unit innovations, after 100 periods of burn-in."""
    noise = np.random.default_rng(seed).standard_normal((*shape[:-1], shape[-1] + 100))
    return signal.lfilter([1], np.append(1, np.negative(coefficients)), noise)[..., 100:]
