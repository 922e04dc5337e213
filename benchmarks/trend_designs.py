"""Simulated series for trend_coverage.py: a trend, plus a regressor's part, plus errors."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import ndimage, signal

BURN_IN = 200
TRENDS = {
    "flat": lambda t: 0 * t,
    "line": lambda t: t,
    "sine": lambda t: np.sin(2 * np.pi * t),
    "cosine": lambda t: np.cos(2 * np.pi * t),
    "three waves": lambda t: np.cos(6 * np.pi * t),
    "narrow bump": lambda t: 2 * np.exp(-((t - 0.5) ** 2) / 0.005),
}
# The standard deviation of the innovations, as a multiple of 0.5.
VOLATILITIES = {
    "constant": np.ones_like,
    "halves midway": lambda t: np.where(t > 0.5, 1 / 2, 1),
    "falls to a third midway": lambda t: np.where(t > 0.5, 1 / 3, 1),
    "triples for the middle fifth": lambda t: np.where((t > 0.4) & (t <= 0.6), 3, 1),
    "falls to a third after 20%": lambda t: np.where(t > 0.2, 1 / 3, 1),
    "triples for the last tenth": lambda t: np.where(t > 0.9, 3, 1),
    "doubles gradually": lambda t: np.sqrt(1 + 3 * t),
    "US output growth": lambda t: rolling_sd(changes("realgdp"), t),
    "US interest rate": lambda t: rolling_sd(changes("tbilrate"), t),
}


@cache
def macrodata():
    return sm.datasets.macrodata.load_pandas().data


@cache
def changes(name):
    """Quarterly changes of a US series from 1959 to 2009, in logs but for the interest rate, with sd 1."""
    levels = macrodata()[name].to_numpy()
    found = np.diff(levels if name == "tbilrate" else np.log(levels))
    return (found - found.mean()) / found.std()


def rolling_sd(values, t):
    """The standard deviation over three years, stretched to the sample's length."""
    return np.interp(t, np.linspace(0, 1, len(values)), np.sqrt(ndimage.uniform_filter1d(values**2, 12)))


def garch(shocks, arch=0.13, persistence=0.98):
    """GARCH(1, 1) with a mean variance of 1."""
    result, variance = np.empty_like(shocks), 1
    for t, shock in enumerate(shocks):
        result[t] = shock * np.sqrt(variance)
        variance = 1 - persistence + arch * result[t] ** 2 + (persistence - arch) * variance
    return result


def unemployment(nobs):
    """US unemployment: the last quarters, or the annual means if `nobs` is no more than their number."""
    annual = macrodata().query("year < 2009").groupby("year")["unemp"].mean()
    return (annual if nobs <= len(annual) else macrodata()["unemp"]).to_numpy()[-nobs:]


@dataclass(frozen=True)
class Design:
    trend: str = "sine"
    ar: float = 0.6
    volatility: str = "constant"  # one of VOLATILITIES, "GARCH", or "real shocks" to inflation
    ma: float = 0
    hidden: tuple[float, float] = (0, 0)  # the root and the innovations' sd of an AR(1) added to the errors
    nobs: int = 500
    missing: float = 0
    slope: float = 1
    regressor_ar: float | None = 0.5  # None for US unemployment
    regressor_sd: float = 1  # of its innovations

    def truth(self, time):
        return TRENDS[self.trend](time / self.nobs)

    def draw(self, seed):
        rng = np.random.default_rng(seed)
        time = np.arange(1, self.nobs + 1)
        shocks = rng.standard_normal((2, self.nobs + BURN_IN))
        kept = rng.random(self.nobs) >= self.missing
        errors = signal.lfilter([0.5, 0.5 * self.ma], [1, -self.ar], self._innovations(shocks[1], time))
        errors += signal.lfilter([self.hidden[1]], [1, -self.hidden[0]], rng.standard_normal(len(errors)))
        x = self._regressor(shocks[0])
        y = self.truth(time) + self.slope * x + errors[BURN_IN:]
        return pd.DataFrame({"time": time, "x": x, "y": y})[kept]

    def _regressor(self, shocks):
        if self.regressor_ar is None:
            return unemployment(self.nobs) - 6
        return 2 + signal.lfilter([self.regressor_sd], [1, -self.regressor_ar], shocks)[BURN_IN:]

    def _innovations(self, shocks, time):
        if self.volatility == "GARCH":
            return garch(shocks)
        if self.volatility == "real shocks":  # with random signs, and their own sizes and dates
            sizes = np.diff(changes("cpi"))[-self.nobs :]
            return np.sign(shocks) * np.pad(sizes / sizes.std(), (BURN_IN, 0), "edge")
        return shocks * np.pad(VOLATILITIES[self.volatility](time / self.nobs), (BURN_IN, 0), "edge")
